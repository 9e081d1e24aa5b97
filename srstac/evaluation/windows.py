"""Reading a result, or a truth, a window at a time."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import xarray as xr

from srstac.engine.tiles import Tiling, Window
from srstac.imaging import Floats

T = TypeVar("T")

TILE_PX = 512
THREADS = min(os.cpu_count() or 1, 4)


def band_names(data: xr.Dataset) -> list[str]:
    """Without the layers."""
    return [
        str(name)
        for name, array in data.items()
        if not array.attrs.get("auxiliary") and "band" not in array.dims
    ]


def read_plane(band: xr.Variable, window: Window) -> Floats:
    """NaN in gaps and beyond the image."""
    plane = np.full(window[2:], np.nan, np.float32)
    inside = window.overlap(Window(0, 0, *band.shape))
    if inside.height and inside.width:
        plane[inside.slices(window)] = band[inside.slices()].values
        plane[np.isinf(plane)] = np.nan
    return plane


def read_bands(data: xr.Dataset, names: Sequence[str], window: Window) -> Floats:
    return np.stack([read_plane(data[name].variable, window) for name in names])


def tiles_of(area: Window) -> list[Window]:
    tiling = Tiling(area[2:], (TILE_PX, TILE_PX))
    return [tile.overlap(area) for tile in tiling.touching(area)]


def map_tiles(work: Callable[[Window], T], tiles: Sequence[Window]) -> Iterator[T]:
    with ThreadPoolExecutor(THREADS) as pool:
        yield from pool.map(work, tiles)
