"""The loops over a tilted lattice. Imports numba."""

from collections.abc import Callable

import numpy as np

from srstac.imaging.arrays import Floats, Mask
from srstac.imaging.compiling import compiled_loop
from srstac.imaging.lanes import add_up, load, repeat, store
from srstac.imaging.lattice.spectrum import CELL_PX

f32 = np.float32  # a plain number would make numba compute in double precision
# A row is spread in so many turns: neighbours overlap, and each would wait for the last. No
# measurement of the number is on record.
TURNS = 6


@compiled_loop
def on_plane(heights: Floats, matrix: Floats) -> Floats:
    """Returns heights (2, row, column) plus `matrix @ (row, column)`."""
    sums: Floats = np.empty(heights.shape, f32)
    for plane in range(2):
        down, across = f32(matrix[plane, 0]), f32(matrix[plane, 1])
        for row in range(sums.shape[1]):
            start = down * f32(row)
            for col in range(sums.shape[2]):
                sums[plane, row, col] = heights[plane, row, col] + start + across * f32(col)
    return sums


@compiled_loop
def invert(bend: Floats, inverse: Floats, rows: int, cols: int, steps: int) -> Floats:
    """Finds where every fourth raw sample lies among the cells.

    Args:
        bend: The index less `vectors @ place` on the cells, (2, row, column).
        inverse: The inverse of those vectors.
        rows: For how many lines of samples.
        cols: For how many detectors.
        steps: How often the bend is read anew, at the places found so far.

    Returns:
        The places, (2, rows, cols), in cells.
    """
    straight = on_plane(np.zeros((2, rows, cols), f32), inverse)
    cells: Floats = np.empty_like(straight)
    first = np.full((rows, cols), bend[0].mean(), f32)
    second = np.full((rows, cols), bend[1].mean(), f32)
    for step in range(steps + 1):
        if step:
            first, second = read_bilinearly(bend[0], cells), read_bilinearly(bend[1], cells)
        for axis in range(2):
            one, other = f32(inverse[axis, 0] / CELL_PX), f32(inverse[axis, 1] / CELL_PX)
            for i in range(rows):
                for j in range(cols):
                    bent = one * first[i, j] + other * second[i, j]
                    cells[axis, i, j] = straight[axis, i, j] - bent
    return cells


@compiled_loop
def refine(nodes: Floats, top: int, left: int, planes: Floats) -> None:
    """Fills planes bilinearly from nodes on every fourth pixel, starting at (top, left)."""
    wide = np.empty((nodes.shape[1], planes.shape[2]), f32)
    for plane in range(len(nodes)):
        for row in range(len(wide)):
            for x in range(wide.shape[1]):
                col, rest = divmod(np.uint32(x + left), np.uint32(CELL_PX))
                before, after = nodes[plane, row, col], nodes[plane, row, col + 1]
                wide[row, x] = before + f32(rest) * f32(1 / CELL_PX) * (after - before)
        for y in range(planes.shape[1]):
            above, below = wide[(y + top) // CELL_PX], wide[(y + top) // CELL_PX + 1]
            share = f32((y + top) % CELL_PX / CELL_PX)
            line = planes[plane, y]
            for x in range(len(line)):
                line[x] = above[x] + share * (below[x] - above[x])


def misfit_spreader(
    pixels: Floats, index: Floats, polynomials: Floats, shape: tuple[int, ...]
) -> Callable[[Floats], Floats]:
    """Returns a function that regrids coefficients, and spreads their misfit back over the lattice.

    Args:
        pixels: The product, (y, x).
        index: Each pixel's place in the lattice, (2, y, x), at least 1 from its edges.
        polynomials: The kernel's four taps as cubics of the place's fraction, (power, tap).
        shape: That of the coefficients which the kernel weights, (v, u).
    """

    def spread(coefficients: Floats) -> Floats:
        sums = np.zeros(shape, f32)
        _spread_misfit(pixels, index, polynomials, coefficients, sums)
        return sums

    return spread


@compiled_loop
def _spread_misfit(
    pixels: Floats, index: Floats, polynomials: Floats, coefficients: Floats, spread: Floats
) -> None:
    width, stride = pixels.shape[1], coefficients.shape[1]
    p0, p1 = load(polynomials, 0), load(polynomials, 4)
    p2, p3 = load(polynomials, 8), load(polynomials, 12)
    corners, places = np.empty(width, np.int32), np.empty((5, width), f32)
    for y in range(pixels.shape[0]):
        _locate_row(index[0, y], index[1, y], polynomials, stride, corners, places)
        for turn in range(TURNS):
            for x in range(turn, width, TURNS):
                t = repeat(places[4, x])
                across = p0 + t * (p1 + t * (p2 + t * p3))
                value = repeat(0)
                for row in range(4):
                    line = load(coefficients, corners[x] + row * stride)
                    value = value + repeat(places[row, x]) * line
                misfit = across * (repeat(pixels[y, x]) - add_up(across * value))
                for row in range(4):
                    at = corners[x] + row * stride
                    store(spread, at, load(spread, at) + repeat(places[row, x]) * misfit)


@compiled_loop
def _locate_row(
    lines: Floats,
    detectors: Floats,
    polynomials: Floats,
    stride: int,
    corners: np.ndarray,
    places: Floats,
) -> None:
    """Finds each pixel's first coefficient, its four taps along track, and its fraction across."""
    for x in range(len(corners)):
        line, detector = np.int32(lines[x] - f32(1)), np.int32(detectors[x] - f32(1))
        corners[x] = line * np.int32(stride) + detector
        places[4, x] = detectors[x] - np.floor(detectors[x])
    for tap in range(4):
        p0, p1, p2, p3 = polynomials[:, tap]
        for x in range(len(corners)):
            t = lines[x] - np.floor(lines[x])
            places[tap, x] = p0 + t * (p1 + t * (p2 + t * p3))


@compiled_loop
def read_bilinearly(image: Floats, places: Floats) -> Floats:
    """Reads an image at places (2, rows, columns), and beyond its edge that edge."""
    values: Floats = np.empty(places.shape[1:], f32)
    last_row, last_col = f32(image.shape[0] - 1.001), f32(image.shape[1] - 1.001)
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            y = min(max(places[0, i, j], f32(0)), last_row)
            x = min(max(places[1, i, j], f32(0)), last_col)
            row, col = np.uint32(y), np.uint32(x)
            down, across = y - f32(row), x - f32(col)
            top = image[row, col] + across * (image[row, col + 1] - image[row, col])
            bottom = image[row + 1, col] + across * (image[row + 1, col + 1] - image[row + 1, col])
            values[i, j] = top + down * (bottom - top)
    return values


@compiled_loop
def bin_samples(
    samples: Floats,
    places_px: Floats,
    shifts_px: Floats,
    is_claimed: Mask,
    values: Floats,
    offsets_px: Floats,
    worth: Floats,
) -> None:
    """Writes each sample into the claimed pixel of a window that is nearest to its ground.

    Args:
        samples: The raw samples, (v, u).
        places_px: Their places in the window before the frame's motion, (2, v, u).
        shifts_px: The frame's motion over the window, (2, y or 1, x or 1).
        is_claimed: The pixels (y, x) that may be written.
        values: Gains the samples, (y, x).
        offsets_px: Gains their places from the pixels' centres, (2, y, x).
        worth: Gains a 1 for each of them, (y, x).
    """
    bottom, right = f32(is_claimed.shape[0] - 0.5), f32(is_claimed.shape[1] - 0.5)
    down, across = shifts_px[0, 0, 0], shifts_px[1, 0, 0]
    last_row, last_col = shifts_px.shape[1] - 1, shifts_px.shape[2] - 1
    for i in range(samples.shape[0]):
        for j in range(samples.shape[1]):
            y, x = places_px[0, i, j], places_px[1, i, j]
            if last_row or last_col:
                near = min(max(int(y), 0), last_row), min(max(int(x), 0), last_col)
                down, across = shifts_px[0, near[0], near[1]], shifts_px[1, near[0], near[1]]
            y, x = y + down, x + across
            if not (f32(-0.5) < y < bottom and f32(-0.5) < x < right):
                continue
            row, col = np.uint32(np.rint(y)), np.uint32(np.rint(x))
            if is_claimed[row, col]:
                values[row, col] = samples[i, j]
                worth[row, col] = 1
                offsets_px[0, row, col] = y - f32(row)
                offsets_px[1, row, col] = x - f32(col)
