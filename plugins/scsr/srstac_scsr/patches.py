"""Square patches as rows of a matrix, their gradient features, and their symmetries."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from srstac.imaging import Floats, Mask

FAMILY = 8  # the rotations and reflections of a square
PATCH_PX = 5  # coarse pixels of anchored regression, as its shipped dictionaries were learned
VALUES = PATCH_PX**2

TINY = np.float32(1e-30)
MARGIN_PX = 3  # input pixels around the data whose patches still matter; not measured
# The first and second differences, by their reach in pixels. Those of 2 are the paper's.
_DIFFERENCES = {1: ([0, -1, 1], [1, -2, 1]), 2: ([-1, 0, 1], [1, 0, -2, 0, 1])}


def gradients(images: Floats, reach_px: int = 2) -> Floats:
    """Returns the first and second differences across and down: (4, ..., y, x).

    With a reach of 2 they are [−1, 0, 1] and [1, 0, −2, 0, 1], made for an enlarged image.
    """
    filters = _DIFFERENCES[reach_px]
    return np.stack(
        [ndimage.correlate1d(images, f, axis, mode="nearest") for axis in (-1, -2) for f in filters]
    )


def patches_of(images: Floats, size: int) -> Floats:
    """Returns a view (y, x, ..., size, size) of the patch whose first pixel is at (y, x)."""
    return np.moveaxis(sliding_window_view(images, (size, size), (-2, -1)), (-4, -3), (0, 1))


def as_rows(patches: Floats) -> Floats:
    """Flattens patches (y, x, ...) into (patch, value)."""
    return patches.reshape(patches.shape[0] * patches.shape[1], -1)


def centred(rows: Floats) -> Floats:
    """Returns each row less its mean."""
    return np.asarray(rows - rows @ np.full((rows.shape[1], 1), 1 / rows.shape[1], np.float32))


def lengths(rows: Floats) -> Floats:
    """Returns the lengths along the last axis, which is kept. They are never quite zero."""
    return np.asarray(np.sqrt(np.einsum("...i,...i", rows, rows))[..., None] + TINY)


def unit(rows: Floats) -> Floats:
    """Scales each row to a length of 1."""
    return rows / lengths(rows)


def turns(size: int) -> np.ndarray:
    """Returns the eight rotations and reflections of a square patch, as orders of its pixels."""
    index = np.arange(size * size).reshape(size, size)
    return np.array([np.rot90(side, k).ravel() for side in (index, index.T) for k in range(4)])


def data_box(seen: Mask, scale: int) -> tuple[slice, slice]:
    """Returns the fine rows and columns whose patches matter to a (band, y, x) tile's data."""
    rows, cols = (np.flatnonzero(seen.any(axis=(0, across))) for across in (2, 1))
    down, along = (
        slice(max(found[0] - MARGIN_PX, 0) * scale, (found[-1] + 1 + MARGIN_PX) * scale)
        for found in (rows, cols)
    )
    return down, along
