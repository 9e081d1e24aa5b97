"""Every date of the real series against its own finer band, together and alone, and their places.

python -m benchmarks.series.dates

A full run rewrites its table in docs/series.md.
"""

import logging
import tempfile
from itertools import combinations

import click
import numpy as np
from scipy import ndimage

import srstac
from benchmarks import cases
from benchmarks.imagery import DATA
from benchmarks.tables import rewrite_table, signed, table
from benchmarks.training_set import BANDS_20M, reflectance
from srstac.errors import UsageError
from srstac.imaging import WindowPair, block_mean, estimate_motion, fill_gaps
from srstac.validation.scores import RealTruth
from testkit.builders import SENTINEL2

SCALE = 2
# The files' pixel size, the finer files' ending, all their bands, the scored ones, the sensor.
SENTINEL2_FILES = 20, "10m", BANDS_20M, cases.NEAR_INFRARED, SENTINEL2
LANDSAT_FILES = 30, "15m", ("blue", "green", "red", "nir08"), cases.GREEN_AND_RED, cases.LANDSAT


def in_own_place(done, bands):
    """Returns an item's pixels, moved back to where its date's files have them."""
    result = srstac.open(done.item)
    record = result.sr.record
    own = next(frame for frame in record.frames if record.reference in (None, frame.id))
    shift_px = -SCALE * np.array(own.shift_px[bands[0]])
    pixels = fill_gaps(cases.pixels_of(result, bands))
    return ndimage.shift(pixels, (0, *shift_px), order=5, mode="nearest")


def apart_px(frames):
    """Returns the median and the ninth decile of the shift between the frames that match."""
    pairs = (WindowPair(*pair, (0, 0)) for pair in combinations(frames.astype("f4"), 2))
    motions = (estimate_motion([pair], frames.shape[2:]) for pair in pairs)
    shifts_px = [np.hypot(*motion.mean_px) for motion in motions if motion]
    return f"{np.median(shifts_px):.2f} ({np.quantile(shifts_px, 0.9):.2f})"


def row_of(folder):
    files = LANDSAT_FILES if folder.name.startswith("landsat") else SENTINEL2_FILES
    gsd_m, finer, names, bands, properties = files
    paths = sorted(folder.glob(f"*_{gsd_m}m.tif"))[:16]
    dates = np.array([reflectance(path) for path in paths])
    scored = dates[:, [names.index(band) for band in bands]]
    items = cases.items_of(dates, names, gsd_m, properties)
    gains_db = []
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryDirectory() as alone:
        together = srstac.run(items, out, bands=bands, every="acquisition")
        for path, pixels, item, done in zip(paths, scored, items, together, strict=True):
            fine_path = path.with_name(path.name.replace(f"{gsd_m}m", finer))
            fine = cases.last_band_under(path, fine_path, pixels.shape[1:])
            try:
                truth = RealTruth.of(pixels, fine)
            except UsageError:  # too cloudy to score
                continue
            results = srstac.run(item, alone, bands=bands)[0], done
            gains_db.append([truth.gain_db(in_own_place(x, bands)) for x in results])
        cube = srstac.open_series(out)[list(bands)].to_array().transpose("time", ...).values
    alone_db, together_db = np.transpose(gains_db)
    gains = alone_db.mean(), together_db.mean(), min(together_db - alone_db)
    places = apart_px(scored), apart_px(block_mean(cube, SCALE))
    return [folder.name, len(gains_db), *map(signed, gains), *places]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    folders = [*sorted(DATA.glob("towns/*")), *sorted(DATA.glob("series/*"))]
    header = ["Place", "Dates", "Alone", "Together", "Worst date's gain", "Apart before", "After"]
    click.echo(text := table(header, map(row_of, folders)))
    rewrite_table("series.md", "dates", "series.dates", text)
