"""Images that are read a window at a time, as lazy xarray variables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike
from xarray.backends import BackendArray
from xarray.core import indexing

from srstac.imaging import block_repeat

Plane = Callable[[slice, slice], np.ndarray]  # rows and columns, never empty


def lazy_planes(
    dims: Sequence[str], planes: Sequence[Plane], shape: tuple[int, int], dtype: DTypeLike
) -> xr.Variable:
    """With three `dims` all the planes, and with two the first."""
    indexed: Any = indexing.LazilyIndexedArray(_Planes(planes, shape, np.dtype(dtype)))
    lazy = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(indexed))
    return xr.Variable(dims, lazy) if len(dims) == 3 else xr.Variable(("plane", *dims), lazy)[0]


@dataclass(frozen=True)
class Enlarged:
    """A plane with each pixel repeated, `factor` times along both axes."""

    plane: Plane
    factor: int

    def __call__(self, rows: slice, cols: slice) -> np.ndarray:
        factor = self.factor
        coarse = self.plane(*(slice(s.start // factor, -(-s.stop // factor)) for s in (rows, cols)))
        fine = block_repeat(coarse, factor)
        top, left = rows.start % factor, cols.start % factor
        return fine[top : top + rows.stop - rows.start, left : left + cols.stop - cols.start]


@dataclass
class _Planes(BackendArray):
    planes: Sequence[Plane]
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


def _sampled(plane: Plane, rows: range, cols: range) -> np.ndarray:
    if isinstance(plane, Enlarged) and (factor := plane.factor) == rows.step == cols.step:
        return plane.plane(*(slice(r[0] // factor, r[-1] // factor + 1) for r in (rows, cols)))
    return plane(*(slice(r[0], r[-1] + 1) for r in (rows, cols)))[:: rows.step, :: cols.step]
