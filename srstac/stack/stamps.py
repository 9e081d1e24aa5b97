"""Cheap marks of which files a scene reads, so that a later run sees when they have changed."""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from srstac.catalog.hrefs import is_remote, redact
from srstac.stack.layers import Plane
from srstac.stack.scenes import Scene

MAX_HASHED_BYTES = 16 * 2**20


def file_stamps(scene: Scene, bands: Sequence[str]) -> list[Any]:
    planes = [scene.plane(band) for band in bands]
    if scene.mask_layer:
        planes.append(scene.mask_layer.plane)
    return [[plane.index, plane.nodata, _stamp(plane, scene)] for plane in planes]


def _stamp(plane: Plane, scene: Scene) -> Any:
    """A small file's content, a large one's size and time, or a remote one's address and date."""
    href = plane.raster.location.href
    if is_remote(href):
        return redact(href), str(scene.item.properties.get("updated"))
    try:
        status = Path(href).stat()
        if status.st_size <= MAX_HASHED_BYTES:
            return status.st_size, zlib.crc32(Path(href).read_bytes())
    except OSError:  # one of GDAL's own kinds of path
        return href
    return status.st_size, status.st_mtime_ns
