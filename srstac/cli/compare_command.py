"""`srstac compare`"""

import json
import logging
from collections.abc import Sequence
from dataclasses import replace
from textwrap import fill
from typing import TYPE_CHECKING, Any

import click

from srstac.cli.console import printable, table
from srstac.cli.jobs import job_options
from srstac.cli.options import (
    Selection,
    Truth,
    parse_options,
    selection_options,
    settings_options,
    truth_options,
)
from srstac.errors import SrstacError, UsageError

if TYPE_CHECKING:
    import pystac
    import xarray as xr

    from srstac.evaluation import FinerBandCheck
    from srstac.schema import Comparison

logger = logging.getLogger(__name__)

COLUMNS = {
    "true_gain": "true gain",
    "cpsnr": "cPSNR",
    "ssim": "SSIM",
    "finer_band": "gain on the finer band",
    "held_out": "held-out gain",
    "time": "time",
}


@job_options
@click.command("compare")
@selection_options
@click.option(
    "--methods", metavar="NAME,...", multiple=True,
    help="NAME:LABEL runs a method again, with other options.  [default: all]",
)  # fmt: skip
@click.option(
    "-o", "--option", "options", multiple=True, metavar="[NAME.]KEY=VALUE", callback=parse_options,
    help="An option of one method, or of all that have it. Repeat for more.",
)  # fmt: skip
@settings_options
@truth_options
@click.option("--out", metavar="DIR|URL", required=True, help="The catalog to add the results to.")
@click.option("--json", "as_json", is_flag=True, help="Print the ranking as JSON.")
def command(
    selection: Selection,
    methods: tuple[str, ...],
    options: dict[str, str],
    truth: Truth | None,
    out: str,
    as_json: bool,
    **settings: Any,
) -> None:
    """Run several methods on the same frames, rank them, and write a report.

    Ranking takes a --truth, or frames with a finer band: Sentinel-2's B08, or Landsat's pan.
    Otherwise the methods are shown side by side with their times, and with what they gained on
    frames that they were not given.
    """
    from srstac.comparison import Judge, compare, contestants
    from srstac.engine.settings import Settings
    from srstac.output.html.page import write_report

    labels = [label.strip() for label in ",".join(methods).split(",") if label.strip()]
    chosen, recipe = contestants(labels, options), Settings(**settings)
    items = list(selection.search())
    stack, judge = selection.load(recipe.guide, items), None
    if truth is not None:
        exact = truth.open(stack.drop_vars(recipe.guide))
        judge = Judge(exact, truth.match_light, truth.register)
    comparison = compare(
        stack, chosen, recipe, out, judge or _finer_band(selection, items, recipe.guide)
    )
    if not any(entry.item for entry in comparison.entries):
        raise SrstacError(f"No method could run. {comparison.entries[0].error}")
    for warning in comparison.warnings:
        logger.warning("%s", warning)
    report = write_report(out)
    if as_json:
        click.echo(json.dumps(comparison.model_dump(mode="json") | {"report": report}, indent=2))
    else:
        click.echo(f"{ranking(comparison)}\n\nReport: {printable(report)}")
    if judge and not any(entry.truth for entry in comparison.entries):
        raise UsageError(judge.notes[0])


def _finer_band(
    selection: Selection, items: "list[pystac.Item]", guide: Sequence[str]
) -> "FinerBandCheck | None":
    from srstac.evaluation import FinerBandCheck, finer_band_of

    def load(bands: list[str]) -> "xr.Dataset":
        radiometry = tuple(pair for pair in selection.radiometry if pair[0] in ("", *bands))
        return replace(selection, bands=tuple(bands), radiometry=radiometry).load((), items)

    try:
        return FinerBandCheck.loaded(items[-1], guide, load) if finer_band_of(items[-1]) else None
    except SrstacError as error:
        logger.warning("The methods cannot be ranked by the finer band. %s", error)
        return None


def ranking(comparison: "Comparison") -> str:
    from srstac.schema import UNKNOWN

    done = [entry for entry in comparison.entries if entry.item]
    known = {key for entry in done for key, text in entry.figures().items() if text != UNKNOWN}
    columns = {key: title for key, title in COLUMNS.items() if key in known}
    header = ["method", *columns.values()]
    rows = [[entry.label, *(entry.figures()[key] for key in columns)] for entry in done]
    if comparison.basis:
        header.insert(0, "rank")
        rows = [[str(entry.rank or UNKNOWN), *row] for entry, row in zip(done, rows, strict=True)]
    failed = [f"{e.label} did not run. {e.error}" for e in comparison.entries if e.error]
    words = printable("\n".join([fill(comparison.explanation, 100), *failed]))
    return f"{table(header, rows)}\n\n{words}"
