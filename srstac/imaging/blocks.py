"""What the motion estimators share. Each measures shifts in blocks of a pair of windows."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from threading import Lock

import cv2
import numpy as np

from srstac.imaging.arrays import Floats
from srstac.imaging.motion import Motion, fit_motion

SCENE_SEARCH_PX = 32  # the largest shift between frames that is found; not measured


@dataclass(frozen=True, eq=False)
class WindowPair:
    """The same window of two images, each (band, y, x) with NaN in its gaps. Do not change them."""

    fixed: Floats
    moving: Floats
    origin: tuple[int, int]  # the window's first row and column in the scene


def frozen(images: Floats) -> Floats:
    """Returns a read-only copy, for a fixed image that many others are matched to."""
    copy = np.array(images)
    copy.flags.writeable = False
    return copy


def once_if_frozen(function: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
    """Keeps the result for a `frozen` image, for as long as that image lives."""
    results: dict[int, Floats] = {}
    lock = Lock()

    @wraps(function)
    def remembering(images: Floats) -> Floats:
        if images.flags.writeable or not images.flags.owndata:
            return function(images)
        with lock:
            if id(images) not in results:
                results[id(images)] = frozen(function(images))
                weakref.finalize(images, results.pop, id(images))
            return results[id(images)]

    return remembering


def search_reach_px(shape: Sequence[int]) -> int:
    """Returns how far to look for the whole-pixel shift of windows of this shape."""
    return min(SCENE_SEARCH_PX, *(n // 4 for n in shape))


def inland(detail: Floats, distance_px: int) -> Floats:
    """Returns a plane (1, y, x) that is 1 away from the gaps, and 0 within this distance of one.

    The gaps are where the detail (band, y, x) is 0. Near them it is lopsided.
    """
    seen = (detail != 0).any(axis=0).astype(np.uint8)
    return cv2.erode(seen, np.ones((2 * distance_px + 1,) * 2, np.uint8)).astype(np.float32)[None]


def clear_border(weights: Floats, shifts_px: Floats) -> None:
    """Zeroes the pixels that these shifts bring in from beyond the window."""
    rim = int(np.abs(shifts_px).max()) + 2
    weights[:, :rim] = weights[:, -rim:] = weights[..., :rim] = weights[..., -rim:] = 0


def fit_blocks(tables: Sequence[Floats], shape: tuple[int, int]) -> Motion | None:
    """Fits a motion to a table for each window, whose rows begin with y, x, dy, dx and error."""
    table = np.concatenate(tables)
    return fit_motion(table[:, :2], table[:, 2:4], table[:, 4], shape)


def quadratic_peak(surface: Floats) -> tuple[float, float] | None:
    """Returns the (row, column) of a surface's peak, between its samples.

    That is the top of the paraboloid through the highest sample and its neighbours. It is None if
    that sample lies on the rim, or if the paraboloid has no top.
    """
    row, col = np.unravel_index(surface.argmax(), surface.shape)
    if not (0 < row < surface.shape[0] - 1 and 0 < col < surface.shape[1] - 1):
        return None
    near = surface[row - 1 : row + 2, col - 1 : col + 2].astype(float)
    gy = (near[2, 1] - near[0, 1]) / 2
    gx = (near[1, 2] - near[1, 0]) / 2
    yy = near[2, 1] + near[0, 1] - 2 * near[1, 1]
    xx = near[1, 2] + near[1, 0] - 2 * near[1, 1]
    yx = (near[2, 2] + near[0, 0] - near[2, 0] - near[0, 2]) / 4
    determinant = yy * xx - yx**2
    if determinant <= 0:
        return None
    return row - (xx * gy - yx * gx) / determinant, col - (yy * gx - yx * gy) / determinant
