"""Reading through odc-stac's loader, which chunks a window, reads in threads and joins tiles."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox, GeoboxTiles
from odc.loader import RasterGroupMetadata, RasterLoadParams, RasterSource, RioDriver, chunked_load

from srstac.catalog.conversion import Pixels
from srstac.stack.grid import Placed, Slices, read_for
from srstac.stack.raster import readers

_CHUNK_PIXELS = 2048  # bounds the working memory of a large read
_BAND = "band"


def load_window(
    frames: list[tuple[str, list[Placed]]], grid: GeoBox, window: Slices, threads: int
) -> Pixels:
    """(frame, row, column). With no threads, the caller's own does the reading."""
    sources: list[Any] = []
    members: list[list[int]] = []
    for name, tiles in frames:
        members.append(list(range(len(sources), len(sources) + len(tiles))))
        sources += [{_BAND: RasterSource(name, driver_data=_Reader(name, x, grid))} for x in tiles]
    chunks = GeoboxTiles(grid[window], (_CHUNK_PIXELS, _CHUNK_PIXELS))
    loaded = chunked_load(
        {_BAND: RasterLoadParams("float32", np.nan)},
        RasterGroupMetadata({}),
        sources,
        {(t, y, x): members[t] for t, y, x in np.ndindex(len(frames), *chunks.shape.yx)},
        chunks,
        [datetime(2000, 1, 1)] * len(frames),  # odc labels its result; only pixels are kept
        {},
        _Driver(),
        pool=readers(threads) if threads else None,
    )
    values: Pixels = loaded.variables[_BAND].data
    return values


@dataclass(frozen=True)
class _Reader:
    frame: str
    placed: Placed
    grid: GeoBox

    def read(self, cfg: Any, part: GeoBox, **options: Any) -> tuple[Slices, Pixels]:
        left, top = map(round, ~self.grid.transform @ (part.transform.c, part.transform.f))
        window = np.s_[top : top + part.height, left : left + part.width]
        return read_for(self.frame, self.placed, window)


class _Driver(RioDriver):
    """Hands odc our readers. Its own reopen the file for each window, and log signed URLs."""

    @contextmanager
    def restore_env(self, env: dict[str, Any], load_state: Any) -> Iterator[Any]:
        yield None

    def open(self, src: RasterSource, ctx: Any) -> Any:
        return src.driver_data
