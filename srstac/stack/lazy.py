"""Lazy xarray variables: indexing one reads just that window of just those planes."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from xarray.backends import BackendArray
from xarray.core import indexing

from srstac.errors import UsageError
from srstac.imaging import block_repeat
from srstac.windows import Window

PlaneReader = Callable[[Window], np.ndarray]  # the window is never empty
Chunks = Mapping[str, int | str] | int | str

CHUNK_PX = 1024


@dataclass(frozen=True, eq=False)
class LazyArray(BackendArray):
    """(plane, y, x). `read` is given the planes, and slices with a start, a stop and a step."""

    read: Callable[[Sequence[int], slice, slice], np.ndarray]
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]

    def lazily(self) -> Any:
        lazy: Any = indexing.LazilyIndexedArray(self)
        return indexing.CopyOnWriteArray(lazy)

    def __deepcopy__(self, memo: object) -> "LazyArray":
        return self  # it never changes

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        if not isinstance(key, indexing.VectorizedIndexer):
            return self._select(key.tuple)
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._select)

    def _select(self, key: tuple[Any, ...]) -> np.ndarray:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        planes, rows, cols = map(np.atleast_1d, picks)
        shape = tuple(pick.size for pick in picks if pick.ndim)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        spans = _span(rows), _span(cols)
        values = self.read(planes.tolist(), *spans)
        for axis, pick, span in zip((1, 2), (rows, cols), spans, strict=True):
            if (np.diff(pick) != span.step).any():
                values = values.take(pick - span.start, axis)
        return values.reshape(shape)


def lazy_planes(
    dims: Sequence[str], planes: Sequence[PlaneReader], shape: tuple[int, int], dtype: DTypeLike
) -> xr.Variable:
    """With three `dims` all the planes, and with two the first."""
    array = LazyArray(partial(_read_planes, planes, dtype), (len(planes), *shape), np.dtype(dtype))
    lazy = indexing.MemoryCachedArray(array.lazily())
    return xr.Variable(dims, lazy) if len(dims) == 3 else xr.Variable(("plane", *dims), lazy)[0]


@dataclass(frozen=True)
class Repeated:
    """A plane with each pixel repeated, `factor` times along both axes."""

    plane: PlaneReader
    factor: int

    def __call__(self, window: Window) -> np.ndarray:
        coarse = window.coarsened(self.factor)
        fine = block_repeat(self.plane(coarse), self.factor)
        return fine[window.slices(coarse.scaled(self.factor))]


def chunked(data: xr.Dataset, chunks: Chunks | None) -> xr.Dataset:
    """Backed by Dask, unless `chunks` is None. Sizes for y and x hold for every grid."""
    if chunks is None:
        return data
    given = dict(chunks) if isinstance(chunks, Mapping) else {"y": chunks, "x": chunks}
    if unknown := given.keys() - data.sizes.keys():
        raise UsageError(f"There is no dimension {min(unknown)!r} to chunk. Use time, y and x.")
    sizes = {"y": CHUNK_PX, "x": CHUNK_PX} | given

    def in_chunks(name: Hashable, array: xr.Variable) -> xr.Variable:
        own = {dim: sizes.get(str(dim), sizes.get(str(dim).split("_")[0], 1)) for dim in array.dims}
        # Without a name, Dask would make one by hashing all that the readers know.
        return array.chunk(own, name=f"{name}-{uuid4().hex}")

    return data.assign({name: in_chunks(name, array.variable) for name, array in data.items()})


def _read_planes(
    planes: Sequence[PlaneReader], dtype: DTypeLike, chosen: Sequence[int], rows: slice, cols: slice
) -> np.ndarray:
    def sampled(plane: PlaneReader) -> np.ndarray:
        if isinstance(plane, Repeated) and plane.factor == rows.step == cols.step:
            return plane.plane(Window.of(rows, cols).coarsened(plane.factor))
        return plane(Window.of(rows, cols))[:: rows.step, :: cols.step]

    return np.array([sampled(planes[index]) for index in chosen], dtype)


def _span(pick: np.ndarray) -> slice:
    steps = np.unique(np.diff(pick))
    step = int(steps[0]) if len(steps) == 1 and steps[0] > 0 else 1
    return slice(int(pick.min()), int(pick.max()) + 1, step)
