"""GDAL's cache of decoded blocks. By default it would grow with the area, to 5% of the memory."""

import math
import os
from collections.abc import Iterable

import numpy as np
import rasterio

from srstac.stack.layers import Plane

LEAST_BYTES, MOST_BYTES = 32 * 2**20, 1536 * 2**20
NEIGHBOURHOOD_PX = 640  # two tiles and their halos, which are read at about the same time

_limit_bytes = 0  # until it is set


def limit_cache(size_bytes: int = LEAST_BYTES) -> None:
    """For the whole process, unless the user has set it."""
    global _limit_bytes
    _limit_bytes = size_bytes
    if "GDAL_CACHEMAX" not in os.environ:
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", size_bytes)


def grow_cache(working_bytes: int) -> None:
    size_bytes = min(LEAST_BYTES + working_bytes, MOST_BYTES)
    if size_bytes > _limit_bytes:
        limit_cache(size_bytes)


def working_set_bytes(planes: Iterable[Plane]) -> int:
    """Enough that neighbouring tiles do not fetch and decode a block of these files again."""
    total = 0
    for plane in planes:
        raster = plane.raster
        sides = (
            min((math.ceil(NEIGHBOURHOOD_PX / block) + 1) * block, math.ceil(size / block) * block)
            for size, block in zip(raster.shape, raster.block_shape, strict=True)
        )
        total += math.prod(sides) * np.dtype(raster.bands[plane.index - 1].dtype).itemsize
    return total
