"""Opening a truth, and finding the result's bands in it."""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlsplit

import pystac
import shapely
import xarray as xr

from srstac.catalog import search
from srstac.catalog.hrefs import absolute, is_remote, redact
from srstac.catalog.items import footprint
from srstac.errors import NoFramesError, UsageError
from srstac.evaluation.windows import band_names
from srstac.importer.images import is_image
from srstac.importer.items import Hints
from srstac.importer.loose import holds_images, image_items
from srstac.sensors.bands import common_name_of, find_band, labels, stored_bands
from srstac.sensors.profiles import sensor_of
from srstac.stack import load
from srstac.stack.grids import extent_of
from srstac.stack.model import Lineage, grid_of

NOTES = "notes"  # the attribute with what the user should know about the truth
_UNNAMED = {"gray", "channel1"}


def open_truth(
    place: str | os.PathLike[str],
    like: xr.Dataset,
    *,
    bands: Sequence[str] = (),
    radiometry: tuple[float, float] | None = None,
    nodata: float | None = None,
) -> xr.Dataset:
    """The bands that a truth shares with `like`, under its names, lazily and on their own grids.

    Args:
        place: An image file, a folder of its bands, a STAC item or catalog, or a simulation.
        like: A result, or the stack that it will be made from.
        bands: The names of a file's bands, in order.
        radiometry: (scale, offset) in place of what the truth declares.
        nodata: The stored value of a file's missing pixels.
    """
    wanted = {name: like[name].attrs.get("common_name") for name in band_names(like)}
    first = like[next(iter(wanted))]
    items, area = _near(_items(os.fspath(place), Hints(bands=tuple(bands), nodata=nodata)), first)
    own_names, notes = _own_names(items[-1], wanted)
    decibels = any(like[name].attrs.get("units") == "dB" for name in wanted)
    stack = _load(
        items, list(own_names.values()), bbox=area, radiometry=radiometry, decibels=decibels
    )
    notes += [f"On the truth: {_in_our_flags(text)}" for text in Lineage.of(stack).warnings]
    if len(items) > 1:
        notes.append(f"Of {len(items)} items, the truth is the acquisition {stack['id'].item()}.")
    return xr.Dataset({name: stack[own] for name, own in own_names.items()}, attrs={NOTES: notes})


def _load(items: list[pystac.Item], bands: list[str], **options: Any) -> xr.Dataset:
    """Quietly: the loader's warnings would seem to be about the result, and so become notes."""
    logger, silence = logging.getLogger(load.__module__), logging.Filter("nothing")
    logger.addFilter(silence)
    try:
        return load(items, bands, max_frames=1, **options).isel(time=0)
    except NoFramesError:
        raise UsageError(
            "The truth has no pixels with data: all are nodata or masked. Give another."
        ) from None
    finally:
        logger.removeFilter(silence)


def _in_our_flags(text: str) -> str:
    return re.sub(r"--(bands|radiometry)\b", r"--truth-\1", text)


def _items(place: str, hints: Hints) -> list[pystac.Item]:
    if is_remote(place) and is_image(Path(PurePosixPath(urlsplit(place).path).name)):
        raise UsageError(f"{redact(place)} is a remote image. Download it, or give its STAC item.")
    if holds_images(place):
        try:
            return image_items(place, hints)
        except UsageError as error:
            raise UsageError(_in_our_flags(str(error))) from None
    if hints != Hints():
        raise UsageError("--truth-bands and --truth-nodata are for image files, not for items.")
    items = list(search(place))
    if items[0].properties.get("srstac:simulated"):  # its frames, which are never the truth
        return list(search(absolute("./truth.json", items[0].self_href)))
    return items


def _near(
    items: list[pystac.Item], band: xr.DataArray
) -> tuple[list[pystac.Item], list[float] | None]:
    """The items that may show the band's ground, and its bbox if several have to be joined."""
    grid = grid_of(band)
    if grid.crs is None or any(footprint(item) is None for item in items):
        return items, None
    outline = extent_of(grid).lonlat
    if not (near := [item for item in items if outline.intersects(footprint(item))]):
        here, there = (_place(shape) for shape in (outline, footprint(items[0])))
        raise UsageError(
            f"The truth lies at {there} and the result at {here}, so they do not overlap. "
            "Give a truth of the same ground, or correct its CRS."
        )
    return near, list(outline.bounds) if len(near) > 1 else None


def _place(shape: shapely.Geometry) -> str:
    centre = shape.representative_point()
    return f"{abs(centre.y):.3f}°{'NS'[centre.y < 0]} {abs(centre.x):.3f}°{'EW'[centre.x < 0]}"


def _own_names(
    item: pystac.Item, wanted: dict[str, str | None]
) -> tuple[dict[str, str], list[str]]:
    """The truth's name for each of the result's bands that it has, and notes."""
    stored, sensor = stored_bands(item), sensor_of(item)
    offered = labels(stored)

    def own_name(name: str, common_name: str | None) -> str | None:
        if common_name and find_band(stored, sensor, common_name):
            return common_name
        band = find_band(stored, sensor, name)
        # B5 is red edge for one sensor and near infrared for another.
        is_other = band and common_name and common_name_of(band, sensor) not in (None, common_name)
        return name if band and not is_other else None

    found = {name: own for name, common in wanted.items() if (own := own_name(name, common))}
    if not found and len(wanted) == len(offered) == 1 and offered[0] in _UNNAMED:
        return dict.fromkeys(wanted, offered[0]), []
    if not found:
        raise UsageError(
            f"The result has {', '.join(wanted)} and the truth has {', '.join(offered)}. "
            "Give a truth with the same bands, or name a file's bands in order with --truth-bands."
        )
    missing = ", ".join(name for name in wanted if name not in found)
    return found, [f"The truth has no {missing}, so the scores leave that out."] * bool(missing)
