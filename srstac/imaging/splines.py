"""Reads quadratic B-splines at scattered samples, and spreads the samples' misfits back over them.

Compiled loops do that on the CPU. A sparse matrix does the same on a GPU, and in a small job.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from array_api_compat import array_namespace, device

from srstac.imaging.arrays import Array, Floats
from srstac.imaging.compiling import takes_loops
from srstac.imaging.device import mixed, sparse_for

MIN_FINE_PX = 4  # the loops read so many at once


@dataclass(frozen=True, eq=False)
class LoopSamples:
    """Samples that lie each somewhere in its pixel, over splines of a finer grid."""

    offsets_px: Floats  # (frame, band, 2, y, x)
    scale: int

    def read(self, splines: Floats) -> Floats:
        """Returns the values (frame, band, y, x) of splines (band, y × scale, x × scale)."""
        from srstac.imaging.spline_loops import read

        values = np.empty(self.offsets_px[:, :, 0].shape, np.float32)
        splines = np.ascontiguousarray(splines, np.float32)
        for frame, band in np.ndindex(values.shape[:2]):
            read(splines[band], self.offsets_px[frame, band], self.scale, values[frame, band])
        return values

    def spread_misfits(self, splines: Floats, values: Floats, weights: Floats) -> Floats:
        """Returns Aᵀ W (values − A splines), where A is `read`."""
        from srstac.imaging.spline_loops import spread_misfit

        self._check(values)
        splines = np.ascontiguousarray(splines, np.float32)
        weights = np.broadcast_to(weights, values.shape)
        sums = np.zeros_like(splines)
        for frame, band in np.ndindex(values.shape[:2]):
            samples = values[frame, band], weights[frame, band], self.offsets_px[frame, band]
            spread_misfit(splines[band], *samples, self.scale, sums[band])
        return sums

    def add_mixed_misfits(
        self, mix: Floats, values: Floats, weights: Floats, splines: Floats, sums: Floats
    ) -> None:
        """Adds to `sums` the misfits of one frame, whose bands are a mix (band, spline)."""
        from srstac.imaging.spline_loops import spread_mixed_misfit

        self._check(values)
        samples = values[0], weights[0], self.offsets_px[0]
        spread_mixed_misfit(splines, mix, *samples, self.scale, sums)

    def _check(self, values: Floats) -> None:
        """Refuses what would lead the loops beyond an array."""
        expected = (*values.shape[:2], 2, *values.shape[2:])
        if self.offsets_px.shape != expected:
            shape = self.offsets_px.shape
            raise ValueError(f"The offsets have the shape {shape}. Give {expected}.")


@dataclass(frozen=True, eq=False)
class MatrixSamples:
    """Does what `LoopSamples` does, on any device."""

    matrix: Any  # sparse, from all coefficients to all samples
    shape: tuple[int, ...]  # (frame, band, y, x)

    @classmethod
    def of(cls, offsets_px: Array, scale: int, fine_shape: Sequence[int]) -> "MatrixSamples":
        xp = array_namespace(offsets_px)
        frames, bands, _, height, width = offsets_px.shape
        fine_height, fine_width = fine_shape

        def counting(count: int) -> Array:
            return xp.arange(count, dtype=xp.float32, device=device(offsets_px))

        # Places are limited as in the loops, which read a spare column.
        down = counting(height)[:, None] + offsets_px[:, :, 0, ...]
        across = counting(width) + offsets_px[:, :, 1, ...]
        rows, row_taps = _first_and_taps(down, scale, fine_height - 2)
        cols, col_taps = _first_and_taps(across, scale, fine_width - 3)
        rows += fine_height * xp.astype(counting(bands), xp.int32)[:, None, None]
        matrix = reading_matrix(rows, cols, row_taps, col_taps, (bands * fine_height, fine_width))
        return cls(matrix, (frames, bands, height, width))

    def read(self, splines: Array) -> Array:
        xp = array_namespace(splines)
        coefficients = xp.reshape(xp.astype(splines, xp.float32, copy=False), (-1,))
        return xp.reshape(self.matrix @ coefficients, self.shape)

    def spread_misfits(self, splines: Array, values: Array, weights: Array) -> Array:
        xp = array_namespace(splines)
        misfits = weights * (values - self.read(splines))
        return xp.reshape(self.matrix.T @ xp.reshape(misfits, (-1,)), splines.shape)

    def add_mixed_misfits(
        self, mix: Floats, values: Array, weights: Array, splines: Array, sums: Array
    ) -> None:
        sums += mixed(mix.T, self.spread_misfits(mixed(mix, splines), values, weights))


def samples_at(
    offsets_px: Array, scale: int, fine_shape: Sequence[int]
) -> LoopSamples | MatrixSamples:
    """Places samples (frame, band, 2, y, x) over splines of so many rows and columns."""
    if min(fine_shape) < MIN_FINE_PX:
        raise ValueError(f"The fine image is too small. Give {MIN_FINE_PX} pixels or more a side.")
    if offsets_px.ndim != 5 or offsets_px.shape[2] != 2:
        raise ValueError("Give the offsets in the shape (frame, band, 2, y, x).")
    if takes_loops(offsets_px):
        return LoopSamples(offsets_px, scale)
    return MatrixSamples.of(offsets_px, scale, fine_shape)


def read_splines(splines: Array, offsets_px: Array, scale: int) -> Array:
    """Reads splines (band, y, x) at the samples (frame, band, 2, y, x) of coarser pixels."""
    return samples_at(offsets_px, scale, splines.shape[1:]).read(splines)


def reading_matrix(
    rows: Array,
    cols: Array,
    row_taps: Sequence[Array],
    col_taps: Sequence[Array],
    shape: Sequence[int],
) -> Any:
    """Builds the sparse matrix that reads a flattened image by a separable kernel.

    Args:
        rows: The first row that each sample reads, as int32.
        cols: Its first column, in the same shape.
        row_taps: The weights of that row and the next ones, each in that shape.
        col_taps: The same of the columns.
        shape: The rows and columns of the image.
    """
    xp = array_namespace(rows)
    place = device(rows)
    steps = [row * shape[1] + col for row, col in np.ndindex(len(row_taps), len(col_taps))]
    corners = xp.reshape(rows * shape[1] + cols, (-1, 1))
    indices = xp.reshape(corners + xp.asarray(steps, dtype=xp.int32, device=place), (-1,))
    weights = xp.stack([down * across for down in row_taps for across in col_taps], axis=-1)
    starts = xp.arange(0, indices.shape[0] + 1, len(steps), dtype=xp.int32, device=place)
    size = (corners.shape[0], prod(shape))
    return sparse_for(rows).csr_matrix((xp.reshape(weights, (-1,)), indices, starts), shape=size)


def _first_and_taps(places_px: Array, scale: int, last: int) -> tuple[Array, list[Array]]:
    """Returns along one axis each sample's first coefficient, and the weights of three."""
    xp = array_namespace(places_px)
    places = xp.astype(places_px, xp.float32) * scale + (scale - 1) / 2
    places = xp.where(places > 1, xp.minimum(places, last), 1)  # written so, NaN too ends inside
    middle = xp.round(places)
    rest = places - middle
    taps = [(0.5 - rest) ** 2 / 2, 0.75 - rest**2, (0.5 + rest) ** 2 / 2]
    return xp.astype(middle, xp.int32) - 1, taps
