"""Landsat over Reykjavik with Sentinel-2 as its guide, in dB over cubic on the detail.

Each of Sentinel-2's 10 m bands is hidden in turn, and is the truth of Landsat's like band. Then
the middle of the guide is turned round, as if that ground had changed, and is scored alone.
A cloud over it gives Landsat alone in the same position, to compare that with.
"""

import logging
import tempfile

import numpy as np

import srstac
from benchmarks.imagery import DATA, read
from benchmarks.tables import print_table, signed
from benchmarks.training_set import BANDS_10M, BANDS_20M
from srstac.imaging import interpolate
from srstac.output.reading import read_record
from srstac.validation.scores import RealTruth
from testkit.builders import make_item

FOLDER = DATA / "landsat-and-sentinel2"
CHANGED_M = 900, 1980  # from the corner, along both axes
SCORED_PX = np.s_[93:195, 93:195]  # that ground, but for one of Landsat's pixels at its rim


def turned(pixels):
    return pixels[:, ::-1, ::-1].copy()


def clouded(pixels):
    return np.nan


def bands_of(name, names, gsd, change=None):
    pixels = read(FOLDER / f"{name}_{gsd}m.tif") / 1e4
    if change:
        middle = slice(*(metres // gsd for metres in CHANGED_M))
        pixels[:, middle, middle] = change(pixels[:, middle, middle])
    return {band: (plane, gsd) for band, plane in zip(names, pixels, strict=True)}


def errors(band, with_guide=True, with_20m=True, change=None):
    """Returns the errors of a result's detail, and those of cubic interpolation in its place."""
    landsat = bands_of("landsat", BANDS_10M, 30)
    guide = bands_of("sentinel2", BANDS_10M, 10, change)
    del guide[band]
    if with_20m:
        guide |= bands_of("sentinel2", BANDS_20M, 20, change)
    with tempfile.TemporaryDirectory() as folder:
        items = [make_item(folder, "landsat", landsat, properties={"platform": "landsat-8"})]
        if with_guide:
            items.append(make_item(folder, "sentinel", guide, day=1))
        (done,) = srstac.run(items, f"{folder}/out", bands=band, reference="landsat", scale=3)
        result = srstac.open(done.item)[band].values[None]
    shift_px = np.reshape(read_record(done.item).frames[0].shift_px[band], (1, 2, 1, 1))
    moved = interpolate(landsat[band][0][None], -shift_px)
    truth = RealTruth.of(moved, bands_of("sentinel2", BANDS_10M, 10)[band][0])
    return truth.errors(result), truth.errors(truth.cubic)


def row(title, window=np.s_[:], **settings):
    gains_db = []
    for band in BANDS_10M:
        own, cubic = (np.nanmean(x[window] ** 2) for x in errors(band, **settings))
        gains_db.append(10 * np.log10(cubic / own))
    return title, *map(signed, [*gains_db[:3], np.mean(gains_db[:3]), gains_db[3]])


def main():
    logging.disable(logging.WARNING)
    rows = [
        row("Landsat alone", with_guide=False),
        row("With the other 10 m bands", with_20m=False),
        row("With those and the 20 m bands"),
        row("The middle, under a cloud in the guide", SCORED_PX, change=clouded),
        row("The middle, changed in the guide", SCORED_PX, change=turned),
    ]
    print_table(("", "Blue", "Green", "Red", "Visible", "Near infrared"), rows)


if __name__ == "__main__":
    main()
