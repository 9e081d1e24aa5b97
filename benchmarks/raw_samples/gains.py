"""The real cases with and without the sensor's raw samples, in dB over cubic interpolation.

python -m benchmarks.raw_samples.gains [--cases TEXT] [--trials COUNT]

A full run rewrites its table in docs/raw-samples.md.
"""

import logging
import tempfile
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import click
import numpy as np
import xarray as xr

import srstac
from benchmarks import cases
from benchmarks.imagery import DATA
from benchmarks.tables import rewrite_table, signed, table
from benchmarks.training_set import BANDS_20M, reflectance
from srstac.validation.scores import RealTruth
from testkit.builders import SENTINEL2

REFERENCE = "frame-0"
COLUMNS = {
    "`auto` without": {"method": "auto", "raw_samples": False},
    "`auto`": {"method": "auto"},
    "`abtv` without": {"method": "abtv", "raw_samples": False},
    "`abtv`": {"method": "abtv"},
    "`fourier`": {"method": "fourier"},
    "`rbf`": {"method": "rbf"},
    "`scsr`": {"method": "scsr"},
}
SINGLE_FRAME = {"`scsr`"}
LENT_TO = {
    "`auto`",
    "`abtv`",
    "`fourier`",
    "`rbf`",
}  # whose series are compared with the reference alone


@dataclass(frozen=True)
class StackTrial:
    """A trial whose input has no helper bands."""

    stack: xr.Dataset
    truth: RealTruth

    @property
    def is_series(self):
        return self.stack.sizes["time"] > 1

    def reference_alone(self):
        return replace(self, stack=self.stack.isel(time=self.stack["id"].values == REFERENCE))

    def gain_db(self, **settings):
        result = srstac.super_resolve(self.stack, **settings)
        return self.truth.gain_db(cases.pixels_of(result, list(self.stack)))


@dataclass(frozen=True)
class RunTrial:
    """A trial of B07 and B8A through `srstac.run`, which alone reads helper bands."""

    items: list  # the reference first
    truth: RealTruth
    helper_bands: bool

    @property
    def is_series(self):
        return len(self.items) > 1

    def reference_alone(self):
        return replace(self, items=self.items[:1])

    def gain_db(self, **settings):
        bands = list(cases.NEAR_INFRARED)
        choice = {"bands": bands, "reference": REFERENCE, "helper_bands": self.helper_bands}
        with tempfile.TemporaryDirectory() as out:
            srstac.run(self.items, out, **choice, **settings)
            return self.truth.gain_db(cases.pixels_of(srstac.open(out), bands))


def town(count, helper_bands):
    """Yields three references of each town against B08, each with this many dates in all."""
    scored = [BANDS_20M.index(name) for name in cases.NEAR_INFRARED]
    for folder in sorted(DATA.glob("towns/*")):
        paths = sorted(folder.glob("*_20m.tif"))
        dates = np.array([reflectance(path) for path in paths])
        for order in cases.nearest_dates(dates):
            shown = paths[order[0]]
            finer = shown.with_name(shown.name.replace("20m", "10m"))
            b08 = cases.last_band_under(shown, finer, dates.shape[2:])
            truth = RealTruth.of(dates[order[0], scored], b08)
            items = cases.items_of(dates[order[:count]], BANDS_20M, 20, SENTINEL2)
            yield RunTrial(items, truth, helper_bands)


def stack_trials(make, *arguments):
    """Yields the trials of one of the cases of `benchmarks.quality.methods`."""
    return (StackTrial(trial.stack, trial.truth) for trial in make(*arguments))


CASES = {
    "Town, one date": partial(town, 1, helper_bands=False),
    "Town, with helper bands": partial(town, 1, helper_bands=True),
    "Town, with them and twelve dates": partial(town, cases.SERIES_DATES, helper_bands=True),
    "Sentinel-2, one date": partial(stack_trials, cases.sentinel2_pairs, False),
    "Sentinel-2, series": partial(stack_trials, cases.series, "sentinel2"),
    "Landsat, one date": partial(stack_trials, cases.landsat_pairs),
    "Landsat, series": partial(stack_trials, cases.series, "landsat"),
}


def rows_of(name, trials):
    """Returns a case's mean gains, and for a series its least gains over the reference alone."""
    is_series = trials[0].is_series
    means, margins = dict.fromkeys(COLUMNS, ""), dict.fromkeys(COLUMNS, "")
    for column, settings in COLUMNS.items():
        if is_series and column in SINGLE_FRAME:
            continue
        gains_db = np.array([trial.gain_db(**settings) for trial in trials])
        click.echo(f"{name}, {column}: {gains_db.round(2)}", err=True)
        means[column] = signed(gains_db.mean())
        if is_series and column in LENT_TO:
            alone_db = [trial.reference_alone().gain_db(**settings) for trial in trials]
            margins[column] = signed(min(gains_db - alone_db))
    rows = [[name, *means.values()]]
    if is_series:
        rows.append(["… its worst trial, over the reference alone", *margins.values()])
    return rows


@click.command(help=__doc__)
@click.option("--cases", "text", default="", help="Only the cases whose names hold this.")
@click.option("--trials", type=click.IntRange(1), help="At most so many of each case.")
def main(text, trials):
    logging.disable(logging.WARNING)
    chosen = {name: make for name, make in CASES.items() if text.lower() in name.lower()}
    if not chosen:
        raise click.UsageError(f"No case has {text!r} in its name. They are: {'; '.join(CASES)}.")
    rows = []
    for name, make in chosen.items():
        rows += rows_of(name, list(islice(make(), trials)))
    click.echo(scores := table(["Case", *COLUMNS], rows))
    if not (text or trials):
        rewrite_table("raw-samples.md", "real", "raw_samples.gains", scores)


if __name__ == "__main__":
    main(prog_name="python -m benchmarks.raw_samples.gains")
