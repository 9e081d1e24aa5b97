"""Items for commands that take an image file as readily as a catalog. Nothing is stored."""

import atexit
import os
import tempfile
from functools import cache
from pathlib import Path

import pystac

from srstac.catalog.hrefs import is_remote
from srstac.catalog.providers import providers
from srstac.importer.catalog import shots_of
from srstac.importer.images import find_files, is_image
from srstac.importer.items import Hints, make_item


def holds_images(place: str) -> bool:
    """Whether `place` is a local image, or a folder that is no catalog."""
    path = Path(place).expanduser()
    if is_remote(place) or place in providers():
        return False
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir may raise)
        return not any((path / name).exists() for name in ("catalog.json", "collection.json"))
    return is_image(path)


def image_items(place: str, hints: Hints) -> list[pystac.Item]:
    """An item for each acquisition, as `srstac import` would make it."""
    scratch = Path(tempfile.mkdtemp(dir=_scratch()))
    shots = shots_of(find_files([Path(place)], scratch), scratch, hints)
    return [make_item(images, hints) for images in shots.values()]


@cache
def _scratch() -> str:
    """Converted NetCDF is read lazily, so it stays until the process ends."""
    folder = tempfile.TemporaryDirectory(prefix="srstac-")
    atexit.register(folder.cleanup)
    return folder.name
