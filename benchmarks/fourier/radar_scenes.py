"""Radar-like series with a known truth, made of training ground, which has no real radar."""

import numpy as np
from scipy import ndimage

from benchmarks.imagery import DATA, middle, read
from srstac.validation.optics import speckled
from testkit.shifted import MTF, shoot

SIZE_PX = 112
TARGET_SHARE, TARGET_DB = 0.001, (8, 28)
MOISTURE_DB = 0.7


def series(count, scale=2, places=6):
    """Frames (date, band, y, x) in linear power, and the ground's mean backscatter."""
    for frames, truths, _ in dates(count, SIZE_PX, scale, places):
        # What a like radar with the finer pixels would record, without speckle.
        yield frames, ndimage.gaussian_filter(truths.mean(axis=0), (0, 0.5, 0.5))


def dates(count, size_px, scale=2, places=6, unshifted=0):
    """Yields each place's frames, each date's fine backscatter, and the frames' shifts.

    The ground is mirrored to fill `size_px` fine pixels. The first `unshifted` dates have no shift.
    """
    paths = [
        p for p in sorted(DATA.glob("training/chips/*_10m.tif")) if read(p).shape[1] >= SIZE_PX
    ]
    for seed, path in enumerate(paths[:: len(paths) // places][:places]):
        rng = np.random.default_rng(seed)
        ground = middle(read(path)[[3, 2]], SIZE_PX).clip(50)
        ground = np.pad(ground, [(0, 0), *[(0, size_px - SIZE_PX)] * 2], "symmetric")
        power = (ground / ground.mean(axis=(1, 2), keepdims=True)) ** 1.5 * [[[0.1]], [[0.02]]]
        is_target = rng.random(power.shape[1:]) < TARGET_SHARE * (seed % 3)
        power *= 10 ** (is_target * rng.uniform(*TARGET_DB, is_target.shape) / 10)
        wet = ndimage.gaussian_filter(rng.normal(size=(count, 1, *is_target.shape)), (0, 0, 5, 5))
        truths = power * 10 ** (wet / wet.std() * MOISTURE_DB / 10)
        looks, shifts = rng.uniform(4, 16), rng.uniform(-0.5, 0.5, (count, 2))
        shifts -= np.median(shifts, axis=0)
        shifts[:unshifted] = 0
        frames = [
            # A point target does not fade.
            shoot(np.where(is_target, x, speckled(x, looks, MTF, scale, rng)), scale, shift)
            for x, shift in zip(truths, shifts, strict=True)
        ]
        yield np.clip(frames, 1e-6, None), truths, shifts
