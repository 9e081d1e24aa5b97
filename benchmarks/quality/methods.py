"""Every installed method on the real and the simulated cases, in dB over each case's baseline.

python -m benchmarks.quality.methods [--methods NAME,...] [--cases NAME,...]

A run of all methods on all cases rewrites the tables in docs/benchmarks.md.
"""

import logging

import click
import numpy as np

import srstac
from benchmarks.cases import REAL, SIMULATED
from benchmarks.tables import rewrite_table, signed, table
from srstac.plugin.registry import create_method, default_needs, discover

TABLES = {"real": REAL, "simulated": SIMULATED}


def labels_of(kind):
    """A paper's own recipe is scored where the blur is stated, as the papers assume."""
    for name in (name for name, x in discover().methods.items() if default_needs(x)):
        yield name
        if kind == "simulated" and "paper" in create_method(name, {}).options_model.presets:
            yield f"{name}:paper"


def gains(label, trials):
    """(trial, column), or None where the method would leave the other dates or the guide unused."""
    name, _, preset = label.partition(":")
    options = {"preset": preset} if preset else {}
    needs, first = create_method(name, options).needs, trials[0]
    is_series, is_guided = first.stack.sizes["time"] > 1, first.settings.get("guide")
    if (is_series and needs.single_frame) or (is_guided and needs.guide == "no"):
        return None
    try:
        run = srstac.super_resolve
        return np.array(
            [x.score(run(x.stack, name, options=options, **x.settings)) for x in trials]
        )
    except srstac.SrstacError as error:
        click.echo(f"{label} did not run: {error}", err=True)
        return None


def scored(cases, labels):
    rows = {label: [] for label in labels}
    for columns, make in cases.items():
        trials = list(make())
        for label, row in rows.items():
            if (found := gains(label, trials)) is None:
                row += [""] * len(columns)
                continue
            row += map(signed, found.mean(axis=0))
            for column, by_scene in zip(columns, found.T, strict=True):
                click.echo(f"{column}, {label}: {by_scene.round(2)}", err=True)
    named = (f"`{label.replace(':paper', '`, `preset=paper')}`" for label in rows)
    header = ["Method", *(column for columns in cases for column in columns)]
    return table(header, [[name, *row] for name, row in zip(named, rows.values(), strict=True)])


@click.command(help=__doc__)
@click.option("--methods", help="Such as abtv,abtv:paper. By default, all that are installed.")
@click.option("--cases", help="As in the tables' headers. By default, all.")
def main(methods, cases):
    logging.disable(logging.WARNING)
    known = {name.lower() for group in TABLES.values() for columns in group for name in columns}
    wanted = set(cases.lower().split(",")) if cases else known
    if unknown := wanted - known:
        raise click.UsageError(
            f"No case {min(unknown)!r}. Choose from: {', '.join(sorted(known))}."
        )
    for kind, group in TABLES.items():
        if chosen := {k: v for k, v in group.items() if wanted & set(map(str.lower, k))}:
            click.echo(text := scored(chosen, methods.split(",") if methods else labels_of(kind)))
            if not (methods or cases):
                rewrite_table("benchmarks.md", kind, "quality.methods", text)


if __name__ == "__main__":
    main(prog_name="python -m benchmarks.quality.methods")
