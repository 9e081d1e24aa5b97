"""Lazy xarray variables: indexing one reads just that window of just those planes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from odc.geo.geobox import GeoBox
from xarray.backends import BackendArray
from xarray.core import indexing

from srstac.catalog.conversion import Pixels
from srstac.imaging import block_repeat
from srstac.stack.grid import Aligned, Placed, Slices, read_for
from srstac.stack.layers import grow_cache

PlaneReader = Callable[[slice, slice], np.ndarray]  # rows and columns, never empty


def lazy_planes(
    dims: Sequence[str], planes: Sequence[PlaneReader], shape: tuple[int, int], dtype: DTypeLike
) -> xr.Variable:
    """With three `dims` all the planes, and with two the first."""
    indexed: Any = indexing.LazilyIndexedArray(_Planes(planes, shape, np.dtype(dtype)))
    lazy = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(indexed))
    return xr.Variable(dims, lazy) if len(dims) == 3 else xr.Variable(("plane", *dims), lazy)[0]


@dataclass(frozen=True)
class Repeated:
    """A plane with each pixel repeated, `factor` times along both axes."""

    plane: PlaneReader
    factor: int

    def __call__(self, rows: slice, cols: slice) -> np.ndarray:
        factor = self.factor
        coarse = self.plane(*(slice(s.start // factor, -(-s.stop // factor)) for s in (rows, cols)))
        fine = block_repeat(coarse, factor)
        top, left = rows.start % factor, cols.start % factor
        return fine[top : top + rows.stop - rows.start, left : left + cols.stop - cols.start]


@dataclass
class _Planes(BackendArray):
    planes: Sequence[PlaneReader]
    plane_shape: tuple[int, int]
    dtype: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.planes), *self.plane_shape

    def __deepcopy__(self, memo: object) -> "_Planes":
        return self  # it never changes

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> np.ndarray:
        spans = [k if isinstance(k, slice) else slice(k, k + 1 or None) for k in key]
        planes, rows, cols = (range(n)[span] for n, span in zip(self.shape, spans, strict=True))
        values = np.empty((len(planes), len(rows), len(cols)), self.dtype)
        for plane, index in zip(values, planes if values.size else (), strict=False):
            plane[:] = _sampled(self.planes[index], rows, cols)
        return np.asarray(values[*(slice(None) if isinstance(k, slice) else 0 for k in key)])


def _sampled(plane: PlaneReader, rows: range, cols: range) -> np.ndarray:
    if isinstance(plane, Repeated) and (factor := plane.factor) == rows.step == cols.step:
        return plane.plane(*(slice(r[0] // factor, r[-1] // factor + 1) for r in (rows, cols)))
    return plane(*(slice(r[0], r[-1] + 1) for r in (rows, cols)))[:: rows.step, :: cols.step]


class BandArray(BackendArray):
    """(frame, row, column). Each frame is a mosaic in which the first valid pixel counts."""

    def __init__(
        self, grid: GeoBox, frames: dict[str, list[Placed]], connections: int, cache_bytes: int
    ) -> None:
        self.grid, self.frames, self.connections = grid, frames, connections
        self.cache_bytes = cache_bytes  # for a frame with all its bands, which are read in turn
        self.shape = (len(frames), *grid.shape.yx)
        self.dtype = np.dtype(np.float32)

    def lazily(self) -> Any:
        lazy: Any = indexing.LazilyIndexedArray(self)
        return indexing.CopyOnWriteArray(lazy)

    def __deepcopy__(self, memo: dict[int, Any]) -> "BandArray":
        return self  # it never changes

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        if not isinstance(key, indexing.VectorizedIndexer):
            return self._select(key.tuple)
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._select)

    def _select(self, key: tuple[Any, ...]) -> Pixels:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        frames, rows, cols = map(np.atleast_1d, picks)
        shape = tuple(pick.size for pick in picks if pick.ndim)
        if 0 in shape:
            return np.empty(shape, np.float32)
        known = list(self.frames.items())
        values = self._load([known[index] for index in frames], (_span(rows), _span(cols)))
        for axis, pick in ((1, rows), (2, cols)):
            if (np.diff(pick) != 1).any():
                values = values.take(pick - pick.min(), axis)
        return values.reshape(shape)

    def _load(self, frames: list[tuple[str, list[Placed]]], window: Slices) -> Pixels:
        grow_cache(self.cache_bytes * len(frames))
        files = [placed for _, tiles in frames for placed in tiles]
        is_plain = all(len(tiles) == 1 and isinstance(tiles[0], Aligned) for _, tiles in frames)
        if is_plain and not _any_remote(files):
            # Nothing to join or to wait for, and odc's bookkeeping would double the time.
            shape = (len(frames), *(span.stop - span.start for span in window))
            values = np.full(shape, np.nan, np.float32)
            for plane, (name, tiles) in zip(values, frames, strict=True):
                where, pixels = read_for(name, tiles[0], window)
                plane[where] = pixels
            return values
        from srstac.stack.mosaic import load_window

        return load_window(frames, self.grid, window, self.connections * _any_remote(files))


def _any_remote(files: Iterable[Placed]) -> bool:
    return any(placed.layer.is_remote for placed in files)


def _span(indices: Any) -> slice:
    return slice(int(indices.min()), int(indices.max()) + 1)
