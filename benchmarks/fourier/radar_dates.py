"""Each date of a radar series: its own backscatter, the looks that it borrows, and leaks of change.

Twelve dates are simulated from training ground, or are those of an OPERA chip. Into both go a flood
and a ship on the first date, and a field that is harvested on half of the dates. The second date
has none of these. With the argument `simulated`, the OPERA chips are left out, as tuning requires.
"""

import logging
import sys
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from benchmarks.fourier.radar_scenes import dates
from benchmarks.fourier.radar_series import BANDS, dates_of
from benchmarks.imagery import DATA
from benchmarks.measures import cpu_timed
from benchmarks.tables import print_table
from srstac import super_resolve
from srstac.imaging import block_mean
from testkit.shifted import MTF, pixels_of, record_of, rms, shoot, stack_of

DATES, SIZE_PX, SCALE = 12, 100, 2
OPERA_MTF = 0.5  # as in the product's profile
OPERA_SIGMA_PX = 0.53  # in fine pixels; with the mean over an input pixel, it gives that MTF
FIELDS_PX = (5, 10, 20, 30)
FLOOD_DB, HARVEST_DB, SHIP_DB = -10, -4, 20
HARVESTED = [0, *range(7, DATES)]
WATER_LOOKS = 8
EDGE_PX = 2  # the width of the strips on either side of an outline
PARTS = ("middle", "inner edge", "outer edge")

ROWS, COLS = (np.indices((SIZE_PX * SCALE,) * 2) + 0.5) / SCALE
FLOOD = np.hypot(ROWS - 32, COLS - 32) < 16 + 3 * np.sin(5 * np.arctan2(ROWS - 32, COLS - 32))
FIELD = (np.abs(ROWS - 72) < 10) & (np.abs(COLS - 35) < 10)
SHIP = (np.abs(ROWS - 50.5) < 0.5) & (np.abs(COLS - 76) < 1)


@dataclass(frozen=True)
class Series:
    """Frames in linear power. The first two are not shifted."""

    frames: np.ndarray  # (date, band, y, x)
    shifts_px: np.ndarray  # (date, 2)
    truths: np.ndarray | None  # (date, band, fine y, fine x), of a simulation

    def record(self, fine, date=0):
        """Returns what this radar would record of a fine image, without speckle."""
        if self.truths is None:
            blurred = ndimage.gaussian_filter(fine, (0, OPERA_SIGMA_PX, OPERA_SIGMA_PX))
            return block_mean(blurred, SCALE)
        return shoot(fine, SCALE, self.shifts_px[date])

    def sharpened(self, date, only=slice(None)):
        mtf = OPERA_MTF if self.truths is None else MTF
        stack = stack_of(self.frames[only], BANDS, units="linear power", mtf=mtf)
        return super_resolve(stack, "fourier", reference=date).load()

    def changed(self):
        """Returns the series with the flood, the ship and the harvest, and the same speckle."""
        frames = self.frames.copy()
        level = np.median(frames[0], axis=(1, 2), keepdims=True)
        water, ship = level * 10 ** (FLOOD_DB / 10), level * 10 ** (SHIP_DB / 10)
        stubble = np.where(FIELD, 10 ** (HARVEST_DB / 10), 1)[None]
        for date in HARVESTED:
            frames[date] *= self.record(stubble, date)
        speckle = np.random.default_rng(0).gamma(WATER_LOOKS, 1 / WATER_LOOKS, frames[0].shape)
        frames[0] += self.record(1.0 * FLOOD[None]).clip(0, 1) * (water * speckle - frames[0])
        frames[0] += self.record(SHIP * ship).clip(0)
        if self.truths is None:
            return replace(self, frames=frames)
        truths = self.truths.copy()
        truths[0] = np.where(FLOOD, water, truths[0] * stubble) + SHIP * ship
        return replace(self, frames=frames, truths=truths)


def simulated():
    for frames, truths, shifts_px in dates(DATES, SIZE_PX * SCALE, SCALE, unshifted=2):
        yield Series(frames, shifts_px, truths)


def opera():
    """Yields each chip's first and last twelve dates. The very first one is wet."""
    for chip in sorted(DATA.glob("sentinel1/opera/*")):
        frames = dates_of(chip)
        for part in (frames[:DATES], frames[-DATES:]):
            yield Series(part, np.zeros((DATES, 2)), None)


def decibels(power):
    return 10 * np.log10(power)


def field_means(image, size_px):
    """Returns the mean power in dB of all squares of this size, at steps of one input pixel."""
    means = ndimage.uniform_filter(image, (1, size_px, size_px))
    inset = size_px // 2
    return decibels(means[:, inset:-inset, inset:-inset])


def parts_of(shape):
    """Splits a fine mask into input pixels: its middle, and the strips within and around it."""
    covered = block_mean(1.0 * shape, SCALE) > 0.5
    middle = ndimage.binary_erosion(covered, iterations=EDGE_PX)
    around = ndimage.binary_dilation(covered, iterations=EDGE_PX)
    return middle, covered & ~middle, around & ~covered


def apart_db(image, other, where):
    """Returns how far the mean powers of two images are apart there, for each band."""
    return decibels(image[:, where].mean(axis=1) / other[:, where].mean(axis=1))


def unchanged_scores(series, result):
    """Scores the second date, on the ground as it was."""
    pixels, own = pixels_of(result), series.frames[1]
    coarse = block_mean(pixels, SCALE)
    scores = {}
    for size in FIELDS_PX:
        apart = field_means(coarse, size) - field_means(own, size)
        scores[f"Fields of {size}² against the input, RMS dB"] = rms(apart)
        scores[f"Fields of {size}² within 0.2 dB, %"] = 100 * np.mean(np.abs(apart) < 0.2)
    looks = record_of(result)["facts"]["equivalent_looks"]["vv"]
    scores["Looks before"], scores["Looks after"] = looks["before"], looks["after"]
    if series.truths is None:
        return scores
    truth = series.truths[1]
    for name, image in {"Input's": own, "Result's": coarse}.items():
        apart = field_means(image, 5) - field_means(block_mean(truth, SCALE), 5)
        scores[f"{name} fields of 5² against the truth, RMS dB"] = rms(apart)
    scores["Error of a pixel, RMS dB"] = rms(decibels(pixels / like_radar(truth)))
    alone = pixels_of(series.sharpened(0, slice(1, 2)))
    scores["The same from one date"] = rms(decibels(alone / like_radar(truth)))
    return scores


def like_radar(truth):
    """Returns what a like radar with the finer pixels would record, without speckle."""
    return ndimage.gaussian_filter(truth, (0, 0.5, 0.5))


def kept_scores(series, pixels):
    """Scores the changed date. Its result is recorded again, as the input's edges are blurred."""
    own, recorded = series.frames[0], series.record(pixels)
    scores = {}
    for name, shape in {"Flood": FLOOD, "Harvest": FIELD}.items():
        for part, where in zip(PARTS, parts_of(shape), strict=True):
            scores[f"{name}, {part}, RMS dB"] = rms(apart_db(recorded, own, where))
    near_ship = ndimage.binary_dilation(block_mean(1.0 * SHIP, SCALE) > 0, iterations=EDGE_PX)
    scores["Ship, RMS dB"] = rms(apart_db(recorded, own, near_ship))
    if series.truths is not None:
        errors = decibels(pixels / like_radar(series.truths[0]))
        scores["Error of a pixel in the flood, RMS dB"] = rms(errors[:, FLOOD])
        scores["Error of a pixel in the harvest, RMS dB"] = rms(errors[:, FIELD])
    return scores


def leak_scores(before, after):
    """Measures how the change on other dates moves the second date, over its contrast in dB."""
    coarse = block_mean(after, SCALE), block_mean(before, SCALE)
    scores = {}
    for name, shape, contrast_db in [("flood", FLOOD, FLOOD_DB), ("harvest", FIELD, HARVEST_DB)]:
        moved_db = [apart_db(*coarse, where) for where in parts_of(shape)]
        scores[f"Leak of the {name}, %"] = 100 * np.abs(moved_db).max() / abs(contrast_db)
    scores["Leak of the ship, %"] = 100 * np.abs(apart_db(after, before, SHIP)).max() / SHIP_DB
    return scores


def scores_of(series):
    plain, changed = series.sharpened(1), series.changed()
    return {
        **unchanged_scores(series, plain),
        **kept_scores(changed, pixels_of(changed.sharpened(0))),
        **leak_scores(pixels_of(plain), pixels_of(changed.sharpened(1))),
    }


def summary(runs, name):
    """Formats the mean and the range of a score."""
    values = [run[name] for run in runs if name in run]
    if not values:
        return ""
    return f"{np.mean(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def print_times(series):
    """Times one date of a series of 500² pixels, with the other dates and without."""
    large = replace(series, frames=np.tile(series.frames, (1, 1, 5, 5)))
    rows = []
    for label, only in {"Alone": slice(1), f"With {DATES - 1} others": slice(None)}.items():
        rows.append([label, f"{cpu_timed(large.sharpened, 0, only, repeats=2)[1]:.2f}"])
    print_table(["One date of 500² pixels, VV and VH", "CPU s"], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    columns = {"Simulated": [scores_of(series) for series in simulated()]}
    if sys.argv[1:] != ["simulated"]:
        columns["OPERA"] = [scores_of(series) for series in opera()]
        print_times(next(opera()))
    names = columns["Simulated"][0]
    rows = [[name, *(summary(runs, name) for runs in columns.values())] for name in names]
    print_table(["Mean and range", *columns], rows)
