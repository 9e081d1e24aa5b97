"""Where EDRBF gains over RBF, and what rbf makes of rotated grids and Landsat 7's stripes."""

import logging
import tempfile

import numpy as np
from scipy import ndimage

from benchmarks.imagery import DATA, read, sentinel2
from benchmarks.tables import print_table
from benchmarks.training_set import make_stack
from srstac import load, super_resolve
from srstac.imaging import block_repeat, fill_gaps
from testkit.shifted import (
    MTF,
    SPREAD,
    cubic,
    frames_of,
    gain_db,
    pixels_of,
    rms,
    rotated_items,
    stack_of,
)

PERIOD_PX, STRIPE_PX, DATES = 32, 8, 6


def kinds_of(truth):
    """By the structure tensor: strong and straight, strong without a direction, and the rest."""
    gy, gx = np.gradient(truth.mean(axis=0))
    tensor = np.array([gx**2 + gy**2, gx**2 - gy**2, 2 * gx * gy])
    energy, *axes = ndimage.gaussian_filter(tensor, (0, 2, 2))
    is_strong, is_straight = energy > np.quantile(energy, 0.8), np.hypot(*axes) > 0.7 * energy
    inner = np.pad(np.ones(np.subtract(energy.shape, 16), bool), 8)
    return [
        x & inner for x in (is_strong & is_straight, is_strong & ~is_straight, ~is_strong, inner)
    ]


def edge_gains(truth, count):
    """(algorithm, kind), over cubic interpolation."""
    frames = frames_of(truth, 2, SPREAD[:count], 0.001)
    images = [
        pixels_of(super_resolve(stack_of(frames), "rbf", reference=0, options={"algorithm": name}))
        for name in ("rbf", "edrbf")
    ]
    errors = np.array([cubic(frames[0], 2), *images]) - truth
    levels = 20 * np.log10([[rms(x[:, kind]) for kind in kinds_of(truth)] for x in errors])
    return levels[0] - levels[1:]


def rotation_gains(truth, count, turned):
    """Over cubic interpolation: resampled, as a computed stack is, and from the files' samples."""
    with tempfile.TemporaryDirectory() as folder:
        items = rotated_items(folder, truth, count, turned, 0.001)
        stack = load(items, [f"b{band}" for band in range(len(truth))], reference="f0")
        plain = cubic(stack.isel(time=0).to_array().values, 2)
        results = (super_resolve(x, "rbf", mtf=MTF) for x in (stack.compute(), stack))
        return [gain_db(pixels_of(result), plain, truth) for result in results]


def stripe_gains(folder):
    """Over cubic interpolation across the stripes, against the same run without stripes."""
    dates = np.array([read(path) for path in sorted(folder.glob("*_10m.tif"))]) / 1e4
    dates = dates[np.argsort((dates == 0).mean(axis=(1, 2, 3)), kind="stable")[:DATES]]
    dates[dates == 0] = np.nan
    rows, cols = np.indices(dates.shape[2:])
    starts = np.random.default_rng(0).integers(PERIOD_PX, size=(DATES, 1, 1, 1))
    stripes = (rows + cols // 7 + starts) % PERIOD_PX < STRIPE_PX

    def run(frames, reference):
        grid = ("blue", "green", "red", "nir"), 30, frames
        stack = make_stack(grid, reference=reference, platform="landsat-7")
        return pixels_of(super_resolve(stack, "rbf"))

    striped = np.where(stripes, np.nan, dates)
    for reference in range(DATES):
        whole, mended = run(dates, reference), run(striped, reference)
        inside = block_repeat(stripes[reference, 0], 2) & np.isfinite(whole[0])
        across = cubic(fill_gaps(striped[reference]), 2)
        errors = (
            np.where(np.isnan(mended), np.nan, x - whole)[:, inside] for x in (across, mended)
        )
        gain = np.mean([20 * np.log10(rms(a) / rms(b)) for a, b in zip(*errors, strict=True)])
        yield gain, 100 * np.isfinite(mended[0, inside]).mean()


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    table = []
    for frame_count in (1, 4):
        gains = np.mean([edge_gains(truth, frame_count) for truth in sentinel2(192)], axis=0)
        for label, row in zip(("rbf", "edrbf"), gains, strict=True):
            table.append([f"`{label}`, {frame_count}", *(f"{gain:+.2f}" for gain in row)])
    print_table(["Frames", "Straight edges", "Corners and spots", "Calm ground", "All"], table)

    table = []
    for counts in ((2, 1), (4, 2), (8, 4), (8, 0)):
        gains = np.mean([rotation_gains(truth, *counts) for truth in sentinel2(192)], axis=0)
        table.append([*counts, *(f"{gain:+.2f}" for gain in gains)])
    print_table(["Frames", "Rotated", "Resampled", "As they lie"], table)

    table = []
    for place in [*DATA.glob("series/sentinel2-*"), *sorted(DATA.glob("training/series/*"))]:
        gains, shares = np.transpose(list(stripe_gains(place)))
        table.append(
            [place.name, f"{shares.mean():.1f}", *(f"{f(gains):+.1f}" for f in (np.mean, min))]
        )
    print_table(["Stripes", "Filled, %", "Gain, dB", "At worst"], table)
