"""Reads a quadratic B-spline at scattered samples, and spreads samples over it. Imports numba.

`image` holds the spline's coefficients, contiguous, on a grid that is `scale` times finer than the
pixels. The sample of pixel (y, x) lies at (y, x) + offsets_px[:, y, x]. One that would reach beyond
the image is moved inside.
"""

from typing import Any

import numpy as np

from srstac.imaging.arrays import Floats
from srstac.imaging.compiling import compiled_loop, inlined_step
from srstac.imaging.lanes import add_up, first, load, repeat, store

f32 = np.float32  # a plain number would make numba compute in double precision

# By power, the three taps across as polynomials of the distance from the middle one, and a spare.
_TAPS = np.array([[0.125, 0.75, 0.125, 0], [-0.5, 0, 0.5, 0], [0.5, -1, 0.5, 0]], f32)

# No measurement is on record for these two.
# Samples are spread in so many turns. Neighbours overlap, and each would wait for the last.
TURNS = 4
STRIP_ROWS = 12  # of pixels; the mixed image over so many stays in the processor's cache


@compiled_loop
def read(image: Floats, offsets_px: Floats, scale: int, values: Floats) -> None:
    """Fills `values` (y, x) with the spline at the samples."""
    corners, places = _row_buffers(values.shape[1])
    for y in range(values.shape[0]):
        _locate_row(offsets_px, y, scale, image.shape, corners, places)
        for x in range(values.shape[1]):
            values[y, x] = first(_value(image, corners[x], _taps(places, x)))


@compiled_loop
def spread_misfit(
    image: Floats, values: Floats, weights: Floats, offsets_px: Floats, scale: int, sums: Floats
) -> None:
    """Spreads what the spline misses of the samples, times their weights, over `sums`."""
    corners, places = _row_buffers(values.shape[1])
    for y in range(values.shape[0]):
        _locate_row(offsets_px, y, scale, image.shape, corners, places)
        _spread_row_misfit(image, values[y], weights[y], corners, places, sums)


@compiled_loop
def spread_mixed_misfit(
    images: Floats,
    mix: Floats,
    values: Floats,
    weights: Floats,
    offsets_px: Floats,
    scale: int,
    sums: Floats,
) -> None:
    """Does as `spread_misfit`, for bands (band, y, x) that are a mix (band, image) of splines."""
    height, width = images.shape[1:]
    corners, places = _row_buffers(values.shape[2])
    strip = np.empty((scale * STRIP_ROWS + 4, width), f32)
    strip_sums = np.empty_like(strip)
    for first_row in range(0, values.shape[1], STRIP_ROWS):
        top = max(scale * first_row - 2, 0)
        rows = min(len(strip), height - top)
        for band in range(len(mix)):
            strip.fill(0)
            strip_sums.fill(0)
            for image in range(len(images)):
                _add_scaled(strip[:rows], images[image, top : top + rows], mix[band, image])
            for y in range(first_row, min(first_row + STRIP_ROWS, values.shape[1])):
                _locate_row(offsets_px[band], y, scale, (rows, width), corners, places, top)
                _spread_row_misfit(
                    strip, values[band, y], weights[band, y], corners, places, strip_sums
                )
            for image in range(len(images)):
                _add_scaled(sums[image, top : top + rows], strip_sums[:rows], mix[band, image])


@compiled_loop
def _add_scaled(target: Floats, source: Floats, factor: f32) -> None:
    """Adds `factor` × `source` to `target`. Both are contiguous."""
    flat_target, flat_source = target.reshape(-1), source.reshape(-1)
    for index in range(len(flat_target)):
        flat_target[index] += factor * flat_source[index]


@compiled_loop
def _spread_row_misfit(
    image: Floats,
    values: Floats,
    weights: Floats,
    corners: np.ndarray,
    places: Floats,
    sums: Floats,
) -> None:
    """Does as `spread_misfit` for one row of samples, which `_locate_row` has located."""
    for turn in range(TURNS):
        for x in range(turn, len(values), TURNS):
            taps = _taps(places, x)
            misfit = repeat(values[x]) - _value(image, corners[x], taps)
            _add(sums, corners[x], taps, misfit * repeat(weights[x]))


@compiled_loop
def _row_buffers(width: int) -> tuple[np.ndarray, Floats]:
    """Returns room for the corners and the places that `_locate_row` finds."""
    return np.empty(width, np.int32), np.empty((4, width), f32)


@compiled_loop
def _locate_row(
    offsets_px: Floats,
    y: int,
    scale: int,
    shape: tuple[int, int],
    corners: np.ndarray,
    places: Floats,
    top: int = 0,
) -> None:
    """Finds each sample's first coefficient, its three taps down, and its distance across.

    The image has this shape, and begins with the fine row `top`.
    """
    factor, centre, half = f32(scale), f32((scale - 1) / 2), f32(0.5)
    last_row, last_col = f32(shape[0] - 2), f32(shape[1] - 3)
    stride = np.int32(shape[1])
    downs, acrosses = offsets_px[0, y], offsets_px[1, y]
    for x in range(len(corners)):
        down = _within((f32(y) + downs[x]) * factor + centre - f32(top), last_row)
        across = _within((f32(np.int32(x)) + acrosses[x]) * factor + centre, last_col)
        row, col = np.rint(down), np.rint(across)
        corners[x] = np.int32(row - f32(1)) * stride + np.int32(col - f32(1))
        down -= row
        places[0, x] = half * (half - down) * (half - down)
        places[1, x] = f32(0.75) - down * down
        places[2, x] = half * (half + down) * (half + down)
        places[3, x] = across - col


@inlined_step
def _within(place: f32, last: f32) -> f32:
    """Limits a place to between 1 and `last`. Written so, NaN too ends up inside."""
    return min(place, last) if place > 1 else f32(1)


@inlined_step
def _taps(places: Floats, x: int) -> Any:
    """Returns the weights of a sample's three rows of coefficients."""
    t = repeat(places[3, x])
    across = load(_TAPS, 0) + t * (load(_TAPS, 4) + t * load(_TAPS, 8))
    return (
        across * repeat(places[0, x]),
        across * repeat(places[1, x]),
        across * repeat(places[2, x]),
    )


@inlined_step
def _value(image: Floats, corner: int, taps: Any) -> Any:
    """Returns the spline's value at a sample, in all four lanes."""
    stride = image.shape[1]
    top, middle = load(image, corner) * taps[0], load(image, corner + stride) * taps[1]
    return add_up(top + middle + load(image, corner + 2 * stride) * taps[2])


@inlined_step
def _add(image: Floats, corner: int, taps: Any, value: Any) -> None:
    """Spreads a value, given in all four lanes, over a sample's coefficients."""
    for row in range(3):
        at = corner + row * image.shape[1]
        store(image, at, load(image, at) + value * taps[row])
