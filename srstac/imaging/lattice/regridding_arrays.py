"""The steps over a tilted lattice as array operations, for jobs that are too small to compile.

Each does what its namesake in `regridding_loops.py` does, which describes it.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import ndimage

from srstac.imaging.arrays import Floats, Mask
from srstac.imaging.lattice.spectrum import CELL_PX
from srstac.imaging.splines import reading_matrix


def on_plane(heights: Floats, matrix: Floats) -> Floats:
    plane = np.tensordot(matrix, np.indices(heights.shape[1:]), 1)
    return np.asarray(heights + plane, np.float32)


def invert(bend: Floats, inverse: Floats, rows: int, cols: int, steps: int) -> Floats:
    straight = on_plane(np.zeros((2, rows, cols)), inverse)
    bend_cells = np.tensordot(inverse / CELL_PX, bend, 1).astype(np.float32)
    cells = straight - bend_cells.mean(axis=(1, 2), keepdims=True)
    for _ in range(steps):
        cells = straight - np.array([read_bilinearly(plane, cells) for plane in bend_cells])
    return np.asarray(cells)


def refine(nodes: Floats, top: int, left: int, planes: Floats) -> None:
    def tents(start: int, axis: int) -> Floats:
        cells = (start + np.arange(planes.shape[axis])) / CELL_PX
        distances = np.abs(cells[:, None] - np.arange(nodes.shape[axis]))
        return np.asarray(np.maximum(1 - distances, 0), np.float32)

    planes[:] = tents(top, 1) @ (nodes @ tents(left, 2).T)


def misfit_spreader(
    pixels: Floats, index: Floats, polynomials: Floats, shape: tuple[int, ...]
) -> Callable[[Floats], Floats]:
    whole = np.floor(index)
    fractions = index - whole
    taps = [polyval(fractions, cubic) for cubic in polynomials.T]
    lines, detectors = whole.astype(np.int32) - 1
    along, across = zip(*taps, strict=True)
    regridding = reading_matrix(lines, detectors, along, across, shape)

    def spread(coefficients: Floats) -> Floats:
        misfits = pixels.ravel() - regridding @ coefficients.ravel()
        return np.asarray(regridding.T @ misfits).reshape(shape)

    return spread


def read_bilinearly(image: Floats, places: Floats) -> Floats:
    return np.asarray(ndimage.map_coordinates(image, places, order=1, mode="nearest"))


def bin_samples(
    samples: Floats,
    places_px: Floats,
    shifts_px: Floats,
    is_claimed: Mask,
    values: Floats,
    offsets_px: Floats,
    worth: Floats,
) -> None:
    places_px = places_px.reshape(2, -1)
    last = np.array(shifts_px.shape[1:])[:, None] - 1
    near = places_px.astype(int).clip(0, last)
    ground_px = places_px + shifts_px[:, *near]
    ends_px = np.array(is_claimed.shape)[:, None] - 0.5
    (kept,) = ((ground_px > -0.5) & (ground_px < ends_px)).all(axis=0).nonzero()
    kept = kept[is_claimed[*np.rint(ground_px[:, kept]).astype(int)]]
    nearest = np.rint(ground_px[:, kept])
    rows, cols = nearest.astype(int)
    values[rows, cols] = samples.ravel()[kept]
    worth[rows, cols] = 1
    offsets_px[:, rows, cols] = ground_px[:, kept] - nearest
