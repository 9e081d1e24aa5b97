"""Real radar series: half of the dates at half the size, against the mean of the other half.

Each date is averaged over 2 × 2 pixels at a phase of its own. With `stated`, its file says which.
"""

import logging
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
from scipy import ndimage

import srstac
from benchmarks.imagery import DATA, read
from benchmarks.tables import print_table
from testkit.builders import CORNER, write_raster

BANDS = ("vv", "vh")
NAME = "OPERA_L2_RTC-S1_T001-1-IW1_202401{:02}T000000Z_v1.0_{}.tif"
PHASES = [(0, 0), (1, 1), (0, 1), (1, 0)]
INNER = np.s_[..., 4:-4, 4:-4]
BRIGHT_DB = 8  # a target stands this far above the median around it


def dates_of(folder):
    """(date, band, y, x) in linear power."""
    paths = [sorted(folder.glob(f"*_{band.upper()}.tif")) for band in BANDS]
    return np.array([[read(path)[0] for path in date] for date in zip(*paths, strict=True)])


def reduced(dates):
    size = min(dates.shape[2:]) // 2 - 1
    phases = [PHASES[n % len(PHASES)] for n in range(len(dates))]
    frames = [
        x[:, top:, left:][:, : 2 * size, : 2 * size]
        for x, (top, left) in zip(dates, phases, strict=True)
    ]
    return np.reshape(frames, (len(dates), -1, size, 2, size, 2)).mean(axis=(3, 5)), phases


def fused(frames, phases, stated):
    """Its pixels and uncertainty on the grid of the first frame, and the record."""
    with tempfile.TemporaryDirectory() as scratch:
        for day, (frame, (top, left)) in enumerate(zip(frames, phases, strict=True), 1):
            corner = (CORNER[0] + 30 * left * stated, CORNER[1] - 30 * top * stated)
            for band, values in zip(BANDS, frame, strict=True):
                path = Path(scratch, NAME.format(day, band.upper()))
                write_raster(path, values, gsd=60, corner=corner)
        stack = srstac.load(srstac.import_files(scratch, Path(scratch, "catalog")))
        result = srstac.super_resolve(stack, "fourier").load()
    record = result.sr.record
    # A composite lies where its frames do in the median, and may have a grid of any of them.
    shifts = np.array([frame.shift_px["vv"] for frame in record.frames])
    days = [int(frame.id.partition("_202401")[2][:2]) - 1 for frame in record.frames]
    offset = np.mean(np.array(phases)[days] - 2 * shifts, axis=0)
    if stated:
        offset = (
            (CORNER[1] - result.y[0].item() - 15) / 30,
            (result.x[0].item() - 15 - CORNER[0]) / 30,
        )
    size = 2 * frames.shape[-1]

    def placed(images):
        logs = np.log(np.nan_to_num(images, nan=np.nanmedian(images)))
        return np.exp(ndimage.shift(logs, (0, *offset), mode="nearest")[:, :size, :size])

    return placed(result[list(BANDS)].to_array().values), placed(result.uncertainty.values), record


def enlarged(frames, phases):
    """The mean of the frames' cubic splines through dB, each at its place."""
    splines = [ndimage.zoom(np.log(x), (1, 2, 2), mode="nearest", grid_mode=True) for x in frames]
    placed = [
        ndimage.shift(x, (0, *phase), mode="nearest")
        for x, phase in zip(splines, phases, strict=True)
    ]
    return np.exp(placed).mean(axis=0)


def upsampled_mean(frames, phases):
    """Of the frames as they are, at their mean place."""
    return enlarged([frames.mean(axis=0)], [np.mean(phases, axis=0)])


def decibels(power):
    return 10 * np.log10(power)[INNER]


def rms_db(image, truth):
    return np.sqrt(np.mean((decibels(image) - decibels(truth)) ** 2))


def ring_db(image, truth):
    """The mean error two to four pixels from bright targets; a ring makes it negative."""
    levels = decibels(truth)
    is_bright = levels - ndimage.median_filter(levels, (1, 9, 9)) > BRIGHT_DB
    distance = np.array([ndimage.distance_transform_edt(~band) for band in is_bright])
    errors = decibels(image) - levels
    return min(errors[distance.round() == px].mean() for px in (2, 3, 4))


def scores(given, hidden, stated):
    frames, phases = reduced(given)
    size = 2 * frames.shape[-1]
    own, truth = (dates.mean(axis=0)[:, :size, :size] for dates in (given, hidden))
    image, uncertainty, record = fused(frames, phases, stated)

    def level(power):
        return power[INNER].mean(axis=(1, 2), keepdims=True)

    def gain_db(power, truth=truth):
        return 20 * np.log10(rms_db(upsampled_mean(frames, phases), truth) / rms_db(power, truth))

    levelled = truth * level(own) / level(truth)  # a few wet dates set the halves up to 1 dB apart
    looks = record.facts["equivalent_looks"]["vv"]
    # The truth has speckle of its own.
    dates = hidden[..., :size, :size] / hidden.mean(axis=(2, 3), keepdims=True) * level(own)
    spread = np.sqrt(uncertainty**2 + dates.var(axis=0, ddof=1) / len(dates))
    is_within = (np.abs(image - levelled) < 2 * spread)[INNER]
    return {
        "Frames": len(record.frames),
        "Aligned mean": gain_db(enlarged(frames, phases)),
        "fourier": gain_db(image),
        "Levelled": gain_db(image, levelled),
        "Unreduced": gain_db(own),
        "Bias": max(10 * np.log10(level(image) / level(own)).ravel(), key=abs),
        "Ring": ring_db(image, levelled),
        "Looks before": looks["before"],
        "Looks after": looks["after"],
        "Within 2σ, %": 100 * is_within.mean(),
    }


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    rows = []
    for chip in sorted(DATA.glob("sentinel1/opera/*")):
        dates = dates_of(chip)
        for first, is_stated in product((0, 1), (True, False)):
            found = scores(dates[first::2], dates[1 - first :: 2], is_stated)
            label = chip.name, ("odd", "even")[first], "stated" if is_stated else "measured"
            rows.append([*label, *(f"{round(value, 2):g}" for value in found.values())])
    means = np.array([row[3:] for row in rows], float).mean(axis=0)
    rows.append(["Mean", "", "", *(f"{round(value, 2):g}" for value in means)])
    print_table(["Burst", "Dates", "Phases", *found], rows)
