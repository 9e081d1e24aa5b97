"""Gets the raw samples of a known lattice back from the delivered pixels.

They are the samples that, regridded as the provider did it, give the pixels. A fixed number of
steps solves for them, so that a sample depends only on the pixels near it. Samples are kept as
(v, u), lines by detectors, which runs through memory much as the pixels do.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cv2
import numpy as np

from srstac.imaging.arrays import Floats, Mask
from srstac.imaging.compiling import takes_loops
from srstac.imaging.filters import convolve, filled_by
from srstac.imaging.lattice import regridding_arrays
from srstac.imaging.lattice.proof import Module
from srstac.imaging.lattice.spectrum import CELL_PX
from srstac.imaging.observations import RawSamples
from srstac.windows import Window

# No measurement is on record for these.
REACH_PX = 6  # pixels further from a sample hardly change it
FILL_SIGMAS_PX = (1.2, 0.6)  # only the rim of a gap matters to the samples beside it
RIM_SAMPLES = 3  # around those that any pixel lies between
INVERSION_STEPS = 3  # each cuts the error of a place by the slope of the bend, a tenth at most


@dataclass(frozen=True, eq=False)
class _Undoing:
    """How one kernel's regridding is undone."""

    polynomials: Floats  # (power, tap): each tap's weight as a cubic of the place's fraction
    sharpening: float  # of the pixels, which are then read bilinearly for a first guess
    steps: Sequence[float]
    is_prefiltered: bool  # whether the kernel weights a spline's coefficients, or the samples


# Sharpening and steps were fitted on simulated lattices. They leave a quarter of the error of
# spline interpolation, or half with Landsat's kernel. Two more steps gain 0.05 dB on real pairs.
_UNDOINGS = {
    "cubic-spline": _Undoing(
        np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]], np.float32) / 6,
        sharpening=0.5,
        steps=(0.94, 3.5, 1.5),
        is_prefiltered=True,
    ),
    "cubic-convolution": _Undoing(
        np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]], np.float32) / 2,
        sharpening=0.15,
        steps=(1.08, 2.9, 1.3),
        is_prefiltered=False,
    ),
}

_PREFILTER = np.sqrt(3) * (np.sqrt(3) - 2) ** np.abs(np.arange(-6, 7))
_PREFILTER_TWICE = np.convolve(_PREFILTER, _PREFILTER, "same").astype(np.float32)
_SPLINE_AT_SAMPLES = np.array([1, 4, 1], np.float32) / 6
_NEIGHBOURS = np.ones((3, 3), np.uint8)


class DeliveredBand(NamedTuple):
    """The pixels of one band, ready for all the modules and blocks that they touch."""

    filled: Floats  # (y, x), without gaps
    is_sound: Mask  # beside a gap, a sample lacks some of the pixels that it went into


def delivered_bands(pixels: Floats) -> list[DeliveredBand]:
    """Prepares the bands (band, y, x) of a frame, which are NaN in gaps."""
    is_clear = np.isfinite(pixels)
    if np.isinf(pixels).any():
        pixels = np.where(is_clear, pixels, np.nan)
    filled = filled_by(pixels, FILL_SIGMAS_PX)
    is_sound = [cv2.erode(band.view(np.uint8), _NEIGHBOURS).view(bool) for band in is_clear]
    return list(map(DeliveredBand, filled, is_sound))


def place_samples(
    module: Module,
    band: DeliveredBand,
    extent: Window,
    shift_px: Floats,
    window: Window,
    target: RawSamples,
) -> None:
    """Puts a module's raw samples in the place of the delivered pixels that it claims.

    Args:
        module: The lattice.
        band: The delivered pixels of its band.
        extent: Where they lie in the module's block.
        shift_px: The frame's motion over `window`, (2, y or 1, x or 1).
        window: The ground that is wanted, in the same block.
        target: One band of one frame over that window, which is overwritten.
    """
    down, across = np.rint(shift_px.mean(axis=(1, 2))).astype(int).tolist()
    block = Window(0, 0, *module.claim.shape).scaled(CELL_PX)
    source = window.moved(-down, -across).grown(REACH_PX).overlap(extent).overlap(block)
    if min(source.shape) < REACH_PX:
        return
    is_sound = band.is_sound[source.slices(extent)] & _claimed(module, source)
    seen = source.moved(down, across)
    shared = seen.grown(-1).overlap(window)  # an edge is like a gap
    is_claimed = np.zeros(window.shape, bool)
    is_claimed[shared.slices(window)] = is_sound[shared.slices(seen)]
    is_claimed &= np.isfinite(target.values)
    if not is_claimed.any():
        return

    pixels = np.ascontiguousarray(band.filled[source.slices(extent)])
    samples, places_px = recover(pixels, source, module)
    places_px += np.subtract(source.origin, window.origin, dtype=np.float32)[:, None, None]
    np.copyto(target.worth, 0, where=is_claimed)
    shift_px = np.ascontiguousarray(shift_px)
    _steps_for(pixels).bin_samples(samples, places_px, shift_px, is_claimed, *target)


def recover(pixels: Floats, window: Window, module: Module) -> tuple[Floats, Floats]:
    """Solves for the raw samples under a window of a module's block.

    Args:
        pixels: The delivered pixels of the window, (y, x), contiguous and without gaps.
        window: Where they lie in the block.
        module: Their lattice.

    Returns:
        The samples (v, u), and their places (2, v, u) in the window, in pixels. Those beyond the
        window mean nothing.
    """
    steps = _steps_for(pixels)
    corner = (window.top % CELL_PX, window.left % CELL_PX)
    vectors = module.vectors[::-1]
    fractions = vectors @ np.subtract(window.origin, corner) % 1
    bend = _cells_under(module.bend, window)[::-1] + fractions.astype(np.float32)[:, None, None]
    nodes = steps.on_plane(bend, CELL_PX * vectors)
    origin = np.floor(nodes.min(axis=(1, 2), keepdims=True)) - RIM_SAMPLES
    nodes -= origin
    bend -= origin
    shape = nodes.max(axis=(1, 2)).astype(int) + RIM_SAMPLES + 1
    index = _between_nodes(nodes, corner, pixels.shape)
    rows, cols = (shape // CELL_PX + 2).tolist()
    cells = steps.invert(bend, np.linalg.inv(vectors), rows, cols, INVERSION_STEPS)
    corner_px = np.array(corner, np.float32)[:, None, None]
    places_px = _between_nodes(CELL_PX * cells - corner_px, (0, 0), shape)

    undoing = _UNDOINGS[module.kernel]
    side = undoing.sharpening
    sharpened = convolve(pixels, np.array([-side, 1 + 2 * side, -side], np.float32))
    coefficients = steps.read_bilinearly(sharpened, places_px)
    spread_misfit = steps.misfit_spreader(pixels, index, undoing.polynomials, coefficients.shape)
    for step in undoing.steps:
        spread = spread_misfit(coefficients)
        if undoing.is_prefiltered:
            spread = convolve(spread, _PREFILTER_TWICE)
        cv2.scaleAdd(spread, step, coefficients, coefficients)
    if undoing.is_prefiltered:
        return convolve(coefficients, _SPLINE_AT_SAMPLES), places_px
    return coefficients, places_px


def _steps_for(array: Floats) -> Any:
    """Returns the module of compiled loops, or the one of array operations that do the same."""
    if not takes_loops(array):
        return regridding_arrays
    from srstac.imaging.lattice import regridding_loops

    return regridding_loops


def _claimed(module: Module, window: Window) -> Mask:
    """Returns the pixels of a window of the module's block in which its lattice is proven."""
    claim = _cells_under(module.claim[None], window)
    if claim.min() > 0:
        return np.ones(window.shape, bool)
    corner = (window.top % CELL_PX, window.left % CELL_PX)
    return np.asarray(_between_nodes(claim, corner, window.shape)[0] > 0)


def _cells_under(cells: Floats, window: Window) -> Floats:
    """Cuts out the cells between which a window's pixels lie, repeating the outermost."""
    rows, cols = (
        slice(start // CELL_PX, (start + size - 1) // CELL_PX + 2)
        for start, size in zip(window.origin, window.shape, strict=True)
    )
    missing = max(rows.stop - cells.shape[1], 0), max(cols.stop - cells.shape[2], 0)
    if any(missing):
        cells = np.pad(cells, [(0, 0), (0, missing[0]), (0, missing[1])], "edge")
    return cells[:, rows, cols]


def _between_nodes(nodes: Floats, corner: Sequence[int], shape: Sequence[int]) -> Floats:
    """Interpolates planes bilinearly, four times finer, from so far past their first node."""
    planes = np.empty((len(nodes), *shape), np.float32)
    _steps_for(nodes).refine(np.ascontiguousarray(nodes), corner[0], corner[1], planes)
    return planes
