"""`load`: from items to a lazy stack."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import Any

import pystac
import xarray as xr

from srstac.catalog.access import Access
from srstac.catalog.aoi import area_from
from srstac.catalog.area import BboxLike
from srstac.catalog.searching import checked_percent, names
from srstac.errors import NoFramesError, UsageError
from srstac.sensors.bands import usual_bands
from srstac.sensors.cameras import split_views
from srstac.sensors.profiles import sensor_of
from srstac.stack.assembly import assemble, source_of
from srstac.stack.block_cache import limit_cache
from srstac.stack.frames import Chooser
from srstac.stack.model import ATTRIBUTE, Lineage
from srstac.stack.scenes import Reading, Scene, unknown_band

log = logging.getLogger(__name__)

Scaling = tuple[float, float]

_COORDINATES = {"time", "id", "clear", "x", "y", "spatial_ref", "offset_x", "offset_y"}


def load(
    items: pystac.Item | Iterable[pystac.Item],
    bands: str | Sequence[str] | None = None,
    *,
    bbox: BboxLike | None = None,
    aoi: Any = None,
    reference: str | date | None = None,
    max_frames: int = 32,
    max_cloud: float | None = None,
    mask: bool = True,
    radiometry: Scaling | Mapping[str, Scaling] | None = None,
    decibels: bool = False,
    access: Access | None = None,
) -> xr.Dataset:
    """The clearest acquisitions as physical values on their native grid, read when indexed.

    Only file headers and cloud masks are read now. `srstac.stack.model` describes the result.

    Args:
        items: What `search` found, or any STAC items.
        bands: Common names, native names or asset keys. Default: the sensor's usual bands.
        bbox: West, south, east and north in degrees.
        aoi: Polygons, as for `search`. Without an area, the reference's grid or the best frame's.
        reference: The id or date of the acquisition that the result should show.
        max_frames: How many acquisitions to keep.
        max_cloud: The most cloud inside the area, in percent. The reference is exempt.
        mask: Whether to mask clouds and their shadows.
        radiometry: (scale, offset) in place of what items declare, for all bands or by band.
        decibels: Radar in dB instead of linear power.
        access: Headers and consent to costs.

    Raises:
        NoFramesError: No frame is usable.
        ReadError: The reference, or every frame, cannot be read. Indexing raises it too.
    """
    if max_frames < 1:
        raise UsageError(f"max_frames is {max_frames}. Give 1 or more.")
    area = area_from(bbox, aoi)
    items = [items] if isinstance(items, pystac.Item) else list(items)
    wanted = list(names(bands)) or default_bands(items)
    reading = Reading(mask, _overrides(radiometry, wanted), decibels, access or Access())
    dropped: dict[str, str] = {}
    found = scenes_of(items, reading)
    scenes = _with_bands(found, wanted, dropped)

    limit_cache()
    chooser = Chooser(wanted, area, max_frames, checked_percent(max_cloud), dropped)
    named = reference.isoformat() if isinstance(reference, date) else reference
    lead, *others = chooser.choose(scenes, named)
    frames = sorted([lead, *others], key=lambda frame: frame.time)
    assert chooser.area is not None
    stack, warnings = assemble(frames, lead.scenes[0], wanted, chooser.area)
    for error in dict.fromkeys(chooser.unreadable.values()):
        log.warning("Dropping %s", error)
    if dropped:
        log.info("Using %d of %d items; --dry-run says why.", len(found) - len(dropped), len(found))
    for warning in warnings:
        log.warning("%s", warning)
    crs = lead.scenes[0].plane(wanted[0]).raster.crs
    stack.attrs[ATTRIBUTE] = Lineage(
        frames={frame.name: source_of(frame, wanted) for frame in frames},
        dropped=dropped,
        reference=lead.name if named else None,
        aoi=None if aoi is None else chooser.area.to(crs).wkt,
        warnings=warnings,
    ).model_dump_json()
    return stack


def default_bands(items: Sequence[pystac.Item]) -> list[str]:
    """The usual bands of the newest item that has any."""
    for scene in reversed(scenes_of(items[-20:], Reading())):
        if bands := usual_bands(scene.item, scene.sensor):
            return bands
    raise NoFramesError("The items hold no image asset. Choose another collection.")


def scenes_of(items: Sequence[pystac.Item], reading: Reading) -> list[Scene]:
    if not items:
        raise NoFramesError("There are no items to load. Widen the search.")
    scenes: dict[str, Scene] = {}
    for item in items:
        if not isinstance(item, pystac.Item):
            raise UsageError(f"Expected STAC items, not {type(item).__name__}. Use `search` first.")
        sensor = sensor_of(item)
        for name, view in split_views(item, sensor).items():
            twin = scenes.get(name)
            if twin is None or _identity(twin.item) != _identity(view):
                name = f"{name}-{len(scenes)}" if twin else name
                scenes[name] = Scene(name, view, sensor, reading)
    return list(scenes.values())


def _identity(item: pystac.Item) -> tuple[Any, ...]:
    return item.collection_id, item.id, item.datetime


def _with_bands(scenes: list[Scene], bands: list[str], dropped: dict[str, str]) -> list[Scene]:
    if taken := set(bands) & _COORDINATES:
        raise UsageError(f"{min(taken)!r} names a coordinate. Ask for it as {min(taken)}.1")
    for band in bands:
        lacking = [scene for scene in scenes if scene.find(band) is None]
        if len(lacking) == len(scenes):
            raise unknown_band(band, scenes)
        dropped |= {scene.name: f"it has no band {band}" for scene in lacking}
        scenes = [scene for scene in scenes if scene.name not in dropped]
    return scenes


def _overrides(
    radiometry: Scaling | Mapping[str, Scaling] | None, bands: list[str]
) -> dict[str, Scaling]:
    if radiometry is None:
        return {}
    by_band = radiometry if isinstance(radiometry, Mapping) else dict.fromkeys(bands, radiometry)
    if unknown := set(by_band) - set(bands):
        raise UsageError(f"Radiometry is given for {min(unknown)}; the bands: {', '.join(bands)}.")
    for pair in by_band.values():
        if len(pair) != 2 or not pair[0] or not math.isfinite(sum(pair)):
            raise UsageError(f"The radiometry {pair} is not a scale other than 0 and an offset.")
    return {band: (float(scale), float(offset)) for band, (scale, offset) in by_band.items()}
