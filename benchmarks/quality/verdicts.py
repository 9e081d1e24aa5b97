"""The stated gain and the findings, which need no truth, against the real finer bands.

python -m benchmarks.quality.verdicts [--fit]

`--fit` prints the estimate's weights, from the training scenes alone. Otherwise it runs on the
other scenes, fails if it misses a target, and rewrites its table in docs/quality.md.
"""

import logging
import tempfile
from contextlib import suppress
from itertools import combinations, islice
from typing import NamedTuple
from unittest.mock import patch

import click
import numpy as np
from scipy.stats import spearmanr

import srstac
from benchmarks import cases
from benchmarks.imagery import DATA, read
from benchmarks.tables import rewrite_table, table
from benchmarks.training_set import BANDS_10M, BANDS_20M, reflectance
from srstac.engine.lattices import SampleReader
from srstac.imaging import Motion
from srstac.quality import hidden_band
from srstac.quality.findings import findings
from srstac.schema import Record
from srstac.validation.scores import RealTruth
from testkit.builders import SENTINEL2

SIDE_PX, DATES, PROBAV_SCENES = 120, 8, 20
APART_DB, GOOD_DB = 0.3, 1.0  # two methods truly differ by the first; a good result gains more
LEAST_CORRELATION, LEAST_ORDERED = 0.7, 0.8
METHODS = {
    "auto": {},
    "abtv": {"method": "abtv"},
    "fourier": {"method": "fourier"},
    "rbf": {"method": "rbf"},
    "scsr": {"method": "scsr"},
    "bicubic": {"method": "bicubic"},
    "auto without raw samples": {"raw_samples": False},
    "rbf without raw samples": {"method": "rbf", "raw_samples": False},
}


class Place(NamedTuple):
    items: list  # the reference first
    bands: tuple
    guide: tuple
    truth: RealTruth


class Run(NamedTuple):
    true_db: float
    record: Record

    @property
    def stated_db(self):
        gain = self.record.quality.gain
        return 0 if self.record.method == "bicubic" else gain and gain.db

    @property
    def poor(self):
        return [finding.key for finding in findings(self.record) if finding.verdict == "poor"]


def sentinel2(paths, with_helpers=False, is_guided=False):
    dates = np.array([reflectance(path)[:, :SIDE_PX, :SIDE_PX] for path in paths])
    finer = paths[0].with_name(paths[0].name.replace("20m", "10m"))
    truth = RealTruth.of(dates[0, 2:4], cases.last_band_under(paths[0], finer, dates.shape[2:]))
    names, kept = (BANDS_20M, dates) if with_helpers else (cases.NEAR_INFRARED, dates[:, 2:4])
    guide = {}
    if is_guided:
        visible = reflectance(finer)[:3, : 2 * dates.shape[2], : 2 * dates.shape[3]]
        guide = dict(zip(BANDS_10M, visible, strict=False))
    items = cases.items_of(kept, names, 20, SENTINEL2, guide)
    return Place(items, cases.NEAR_INFRARED, tuple(guide), truth)


def landsat(dates, pan):
    """Takes dates of blue, green and red, and the first one's pan band."""
    items = cases.items_of(dates, ("blue", *cases.GREEN_AND_RED), 30, cases.LANDSAT)
    return Place(items, cases.GREEN_AND_RED, (), RealTruth.of(dates[0, 1:], pan))


def landsat_windows(folder):
    counts = np.concatenate([read(folder / f"B{number}.tif") for number in (2, 3, 4)])
    pan = cases.last_band_under(folder / "B4.tif", folder / "B8.tif", counts.shape[1:])
    for top, left in np.ndindex(*(min(n // SIDE_PX, 3) for n in counts.shape[1:])):
        rows, cols = (np.s_[k * SIDE_PX : (k + 1) * SIDE_PX] for k in (top, left))
        fine = pan[2 * rows.start : 2 * rows.stop, 2 * cols.start : 2 * cols.stop]
        if (top + left) % 2 == 0:
            yield landsat, counts[None, :, rows, cols] * 2e-5 - 0.1, fine


def references(paths, step):
    """Yields every so many of the dates alone, and then with their nearest."""
    for shown in range(step // 2, len(paths), step):
        nearest = sorted(paths, key=lambda path: abs(paths.index(path) - shown))
        yield from (nearest[:1], nearest[:DATES])


def recipes(folder):
    """Yields a function for each place in the data's folder, with its arguments."""
    chips = sorted(folder.glob("chips/*_20m.tif"))[::3]
    for number, path in enumerate(chips):
        yield sentinel2, [path], number % 2, number % 5 == 0
    for path in sorted(folder.glob("sentinel2/*_20m.tif")):
        yield from ((sentinel2, [path], *flags) for flags in ((0, 0), (1, 0), (0, 1)))
    for place in sorted([*folder.glob("towns/*"), *folder.glob("series/sentinel2-flanders")]):
        for number, paths in enumerate(references(sorted(place.glob("*_20m.tif")), 6)):
            yield sentinel2, paths, number // 2 % 2
    for place in sorted(folder.glob("landsat/*")):
        yield from landsat_windows(place)
    for place in sorted(folder.glob("series/landsat-*")):
        for paths in references(sorted(place.glob("*_30m.tif")), 4):
            dates = np.array([reflectance(path)[:3] for path in paths])
            pan = paths[0].with_name(paths[0].name.replace("30m", "15m"))
            yield landsat, dates, cases.last_band_under(paths[0], pan, dates.shape[2:])


def places(folder):
    for make, *arguments in recipes(folder):
        with suppress(srstac.UsageError):  # its finer band is cloudy, or shows other ground
            yield make(*arguments)


def run(place, **settings):
    """Returns the run, or None if the method refuses the place."""
    choice = {"bands": place.bands, "guide": place.guide, "reference": "frame-0"}
    if settings.get("method") == "bicubic":
        del choice["guide"]
    with tempfile.TemporaryDirectory() as out, suppress(srstac.UsageError):
        srstac.run(place.items, out, **choice, **settings)
        result = srstac.open(out)
        return Run(place.truth.gain_db(cases.pixels_of(result, place.bands)), result.sr.record)
    return None


def with_wrong_lattice(place):
    """Every second band's samples are put half a pixel from where they were taken."""
    added_to = SampleReader.added_to

    def misplaced(*arguments):
        frames = added_to(*arguments)
        offsets_px = frames.samples.offsets_px[:, ::2]
        offsets_px[:] = offsets_px % 1 - 0.5
        return frames

    with patch.object(SampleReader, "added_to", misplaced):
        return run(place, method="rbf")


def with_wrong_shift(place):
    """The other dates are registered up to a pixel wrong, and fused without raw samples."""
    if len(place.items) == 1:
        return None
    rng = np.random.default_rng(0)

    def wrong(_, pairs, shape):
        return Motion.shift(rng.uniform(-1, 1, 2), shape)

    with patch.object(srstac.plugin.Method, "estimate_motion", wrong):
        return run(place, method="rbf", raw_samples=False)


def bad_runs(place):
    found = {
        "A wrong blur": run(place, method="rbf", mtf=0.1),
        "A wrong shift": with_wrong_shift(place),
        "A wrong lattice": with_wrong_lattice(place),
    }
    return {name: each for name, each in found.items() if each}


def fit():
    """Prints the weights of the terms by least squares, and twice the RMS error that is left."""
    rows, true_db = [], []
    terms_of = hidden_band.gain_terms
    with patch.object(hidden_band, "gain_terms", side_effect=terms_of) as called:
        for place in places(DATA / "training"):
            for name in ("auto", "rbf", "auto without raw samples", "rbf without raw samples"):
                if (found := run(place, **METHODS[name])) and found.record.quality.gain:
                    rows.append(terms_of(*called.call_args.args, **called.call_args.kwargs))
                    true_db.append(found.true_db)
    design = np.array([list(row.values()) for row in rows])
    weights = np.linalg.lstsq(design, true_db)[0]
    click.echo(dict(zip(rows[0], weights.round(2).tolist(), strict=True)))
    click.echo(f"Margin: {2 * np.std(design @ weights - true_db):.1f} dB, in {len(rows)} runs")


def share(flags):
    flags = list(flags)
    return f"{sum(flags)} of {len(flags)}"


def judged(by_place, bad):
    """Returns the rows of the table, and whether all targets are met."""
    default = [runs["auto"] for runs in by_place if runs["auto"].stated_db is not None]
    stated_db, true_db = np.transpose([(x.stated_db, x.true_db) for x in default])
    correlation = spearmanr(stated_db, true_db).statistic
    ordered = [
        (one.stated_db - other.stated_db) * (one.true_db - other.true_db) > 0
        for runs in by_place
        for one, other in combinations(runs.values(), 2)
        if None not in (one.stated_db, other.stated_db)
        and abs(one.true_db - other.true_db) > APART_DB
    ]
    everything = [each for runs in [*by_place, *bad] for each in runs.values()]
    alarms = [bool(x.poor) for runs in by_place for x in runs.values() if x.true_db > GOOD_DB]
    worse = [x for x in everything if x.true_db < 0 and x.record.method != "bicubic"]
    rows = [
        ["Places with a stated gain, by `auto`", f"{len(default)} of {len(by_place)}"],
        ["Its rank correlation with the true gain", f"{correlation:.2f}"],
        ["True gains within its margin", share(abs(stated_db - true_db) <= hidden_band.MARGIN_DB)],
        [f"Pairs of methods {APART_DB} dB apart that it orders rightly", share(ordered)],
        [f"Results that gain over {GOOD_DB:g} dB and have a poor finding", share(alarms)],
        ["Results worse than cubic that have one", share(bool(x.poor) for x in worse)],
    ]
    is_ranked = correlation >= LEAST_CORRELATION and np.mean(ordered) >= LEAST_ORDERED
    return rows, is_ranked and not any(alarms) and all(x.poor for x in worse)


def all_runs(folder):
    by_place, bad = [], []
    for place in places(folder):
        runs = {name: run(place, **settings) for name, settings in METHODS.items()}
        by_place.append({name: each for name, each in runs.items() if each})
        bad.append(bad_runs(place))
    for trial in islice(cases.probav(folder), PROBAV_SCENES):  # composites, without a lattice
        results = {x: srstac.super_resolve(trial.stack, x, scale=3) for x in ("auto", "fourier")}
        by_place.append({k: Run(trial.score(x)[0], x.sr.record) for k, x in results.items()})
    return by_place, bad


@click.command(help=__doc__)
@click.option("--fit", "fits", is_flag=True)
def main(fits):
    logging.disable(logging.WARNING)
    if fits:
        fit()
        return
    rows, is_met = judged(*all_runs(DATA))
    click.echo(text := table(["On the real cases", "Found"], rows))
    rewrite_table("quality.md", "verdicts", "quality.verdicts", text)
    if not is_met:
        raise click.ClickException("The verdicts missed a target.")


if __name__ == "__main__":
    main(prog_name="python -m benchmarks.quality.verdicts")
