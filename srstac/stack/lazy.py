"""A band as a lazy array: indexing it reads just that window of just those frames."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox
from xarray.backends import BackendArray
from xarray.core import indexing

from srstac.sensors.conversion import Pixels
from srstac.stack.block_cache import grow_cache
from srstac.stack.placement import Pasted, Placed, Window, read_for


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

    def _load(self, frames: list[tuple[str, list[Placed]]], window: Window) -> Pixels:
        grow_cache(self.cache_bytes * len(frames))
        files = [placed for _, tiles in frames for placed in tiles]
        is_plain = all(len(tiles) == 1 and isinstance(tiles[0], Pasted) for _, tiles in frames)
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
