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

CHUNK_PX = 1024  # the side of a Dask chunk; not measured


@dataclass(frozen=True, eq=False)
class LazyArray(BackendArray):
    """An array (plane, y, x) that is read when it is indexed.

    `read` is given the planes, and slices with a start, a stop and a step.
    """

    read: Callable[[Sequence[int], slice, slice], np.ndarray]
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]

    def lazily(self) -> Any:
        """Wraps it as the data of a variable, so that indexing that variable reads nothing yet."""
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
        """Reads the selection that an integer, a slice or a list for each axis makes."""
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
    """Makes a lazy variable: of all the planes with three `dims`, and of the first with two."""
    array = LazyArray(partial(_read_planes, planes, dtype), (len(planes), *shape), np.dtype(dtype))
    lazy = indexing.MemoryCachedArray(array.lazily())
    if len(dims) == 3:
        return xr.Variable(dims, lazy)
    return xr.Variable(("plane", *dims), lazy)[0]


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
    """Backs a dataset with Dask, unless `chunks` is None. Sizes for y and x hold for every grid."""
    if chunks is None:
        return data
    given = dict(chunks) if isinstance(chunks, Mapping) else {"y": chunks, "x": chunks}
    if unknown := given.keys() - data.sizes.keys():
        raise UsageError(f"There is no dimension {min(unknown)!r} to chunk. Use time, y and x.")
    sizes = {"y": CHUNK_PX, "x": CHUNK_PX} | given

    def size_along(dim: str) -> int | str:
        axis = dim.split("_")[0]  # y for y_20m
        return sizes.get(dim, sizes.get(axis, 1))

    def in_chunks(name: Hashable, array: xr.Variable) -> xr.Variable:
        own = {dim: size_along(str(dim)) for dim in array.dims}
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
    """Returns a slice that holds these indices, with their step if they rise evenly."""
    steps = np.unique(np.diff(pick))
    rises_evenly = len(steps) == 1 and steps[0] > 0
    step = int(steps[0]) if rises_evenly else 1
    return slice(int(pick.min()), int(pick.max()) + 1, step)
