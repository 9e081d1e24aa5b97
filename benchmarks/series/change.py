"""How much of a change shows on the other dates of a series, for changes laid over real ground.

python -m benchmarks.series.change [--training] [--method NAME]

The series is run with and without the changes, and the results of the unchanged dates are compared.
It fails if a change leaks 5% of its contrast. A full run rewrites its table in docs/series.md.
"""

import logging
import tempfile
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
from scipy import ndimage

import srstac
from benchmarks.cases import SERIES_DATES, items_of
from benchmarks.imagery import DATA
from benchmarks.tables import rewrite_table, table
from benchmarks.training_set import BANDS_10M, reflectance
from testkit.builders import SENTINEL2

SIDE_PX, SCALE = 200, 2
DRAWN = 8  # pixels of a drawn change to an input pixel
SENSOR_SIGMA_PX = 0.5  # about Sentinel-2's blur
AROUND_PX = 2  # beyond a change, where a leak is still looked for
MAX_LEAK = 0.05
DATES = {"One date": [5], "Half of the dates": list(range(6, SERIES_DATES))}


class Change(NamedTuple):
    size_px: tuple[float, float]
    reflectance: tuple[float, ...]  # of what takes the ground's place, by band


CHANGES = {
    "A harvested field": Change((14, 22), (0.16, 0.19, 0.26, 0.3)),
    "A new roof": Change((2, 3), (0.4, 0.42, 0.45, 0.45)),
    "A ship": Change((1.2, 5), (0.6, 0.6, 0.6, 0.6)),
    "A flood": Change((24, 30), (0.09, 0.07, 0.04, 0.02)),
}
CENTRES_PX = [(y + 0.3, x + 0.6) for y in range(25, SIDE_PX, 50) for x in range(25, SIDE_PX, 50)]
PLACED = [(name, centre) for k, name in enumerate(CHANGES) for centre in CENTRES_PX[k::4]]


def cover(change, centre_px):
    """Returns the share (y, x) of each input pixel that the sensor sees of a tilted rectangle."""
    rows, cols = (np.indices((SIDE_PX * DRAWN,) * 2) + 0.5) / DRAWN
    turned = ((rows - centre_px[0]) + 1j * (cols - centre_px[1])) * np.exp(0.4j)
    height_px, width_px = change.size_px
    inside = (abs(turned.real) < height_px / 2) & (abs(turned.imag) < width_px / 2)
    blurred = ndimage.gaussian_filter(inside.astype("f4"), SENSOR_SIGMA_PX * DRAWN)
    return blurred[DRAWN // 2 :: DRAWN, DRAWN // 2 :: DRAWN]


def sharpened(dates, method):
    """Returns the series (date, band, y, x) that a run makes, and how far it moves each date."""
    with tempfile.TemporaryDirectory() as out:
        items = items_of(dates, BANDS_10M, 10, SENTINEL2)
        srstac.run(items, out, bands=BANDS_10M, method=method, scale=SCALE, every="acquisition")
        cube = srstac.open_series(out)
        frames = srstac.open(next(Path(out).glob("*/*/*-x2-*.json"))).sr.record.frames
        shifts_px = [frame.shift_px["red"] for frame in frames]
        return cube[list(BANDS_10M)].to_array().transpose("time", ...).values, shifts_px


def leaks(dates, changed_dates, unchanged, covers, method):
    """Returns for each kind of change the worst of two leaks, as shares of its contrast.

    The first is the change's own shape in another date, and the second any difference there.
    """
    unchanged_result, shifts_px = unchanged
    changed = dates.copy()
    for (name, _), share in zip(PLACED, covers, strict=True):
        cover_reflectance = np.array(CHANGES[name].reflectance)[:, None, None]
        for date in changed_dates:
            seen = ndimage.shift(share, np.negative(shifts_px[date]))  # where that date has it
            changed[date] += seen * (cover_reflectance - changed[date])
    moved = sharpened(changed, method)[0] - unchanged_result
    own = np.nan_to_num(moved[changed_dates]).mean(axis=0)
    others = np.nan_to_num(np.delete(moved, changed_dates, axis=0))
    worst = dict.fromkeys(CHANGES, np.zeros(2))
    for (name, _), share in zip(PLACED, covers, strict=True):
        is_near = ndimage.binary_dilation(share > 0.1, iterations=AROUND_PX)
        is_near = is_near.repeat(SCALE, 0).repeat(SCALE, 1)
        shape, leaked = own[:, is_near], others[:, :, is_near]
        shown = np.abs((leaked * shape).sum(axis=(1, 2))).max() / (shape**2).sum()
        differs = np.sqrt((leaked**2).sum(axis=(1, 2)).max() / (shape**2).sum())
        worst[name] = np.maximum(worst[name], [shown, differs])
    return worst


def all_leaks(folder, method):
    paths = sorted(folder.glob("towns/*/*_10m.tif"))[:SERIES_DATES]
    dates = np.array([reflectance(path)[:, :SIDE_PX, :SIDE_PX] for path in paths])
    covers = [cover(CHANGES[name], centre_px) for name, centre_px in PLACED]
    unchanged = sharpened(dates, method)
    return [leaks(dates, changed, unchanged, covers, method) for changed in DATES.values()]


@click.command(help=__doc__)
@click.option("--training", is_flag=True, help="Take the training town, for tuning.")
@click.option("--method", default="auto")
def main(training, method):
    logging.disable(logging.WARNING)
    found = all_leaks(DATA / "training" if training else DATA, method)
    rows = [[name, *(f"{x:.1%}" for each in found for x in each[name])] for name in CHANGES]
    header = [text for dates in DATES for text in (dates, "Any difference")]
    click.echo(text := table(["Change", *header], rows))
    if not training and method == "auto":
        rewrite_table("series.md", "change", "series.change", text)
    if any(shown > MAX_LEAK for each in found for shown, _ in each.values()):
        raise click.ClickException(f"A change leaks over {MAX_LEAK:.0%} of its contrast.")


if __name__ == "__main__":
    main(prog_name="python -m benchmarks.series.change")
