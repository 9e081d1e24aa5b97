"""`load`: chooses the bands, frames and grids of a stack, and warns of what it leaves out."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from fractions import Fraction
from typing import Any

import pystac
import xarray as xr

from srstac.catalog.aoi import area_from
from srstac.catalog.area import BboxLike, bbox_around
from srstac.catalog.bands import all_bands, usual_bands
from srstac.catalog.indices import may_be_index
from srstac.catalog.items import cloud_percent
from srstac.catalog.search import checked_percent, names
from srstac.catalog.sensors import Sensor, sensor_of, split_views
from srstac.catalog.sentinel1 import NOT_TERRAIN_CORRECTED
from srstac.errors import NoFramesError, TransientError, UsageError
from srstac.io.access import Access
from srstac.plugin.profiles import profiles
from srstac.raster.block_cache import clear_cache
from srstac.raster.grid import (
    crs_of,
)
from srstac.stack.assembly import assemble, source_of
from srstac.stack.frames import OUTSIDE, Acquisition, FrameSelector
from srstac.stack.granules import Granule, ReadOptions, unknown_band
from srstac.stack.grids import choose_grids
from srstac.stack.lazy import Chunks, chunked
from srstac.stack.model import (
    SOURCE,
    StackMetadata,
    source_coordinate,
)
from srstac.stack.overpasses import group_overpasses
from srstac.stack.partition import MARGIN_PX, Partition
from srstac.stack.places import are_own_files, beyond, left_out_warning, outline_of, some_names
from srstac.stack.repeats import repeats_warning

logger = logging.getLogger(__name__)

Scaling = tuple[float, float]

MAX_FRAMES = 32  # by default; no measurement is on record
RGB = ("red", "green", "blue")
COORDINATES = {"time", "id", "clear", SOURCE, "x", "y", "spatial_ref", "offset_x", "offset_y"}


_NEWEST_ITEMS = 20  # that are searched for one with an image; not measured


@dataclass(frozen=True, eq=False)
class LoadedStack:
    """A stack, with the acquisitions that it is read from."""

    stack: xr.Dataset
    frames: Sequence[Acquisition]  # in the stack's order
    lead: Granule  # of the reference, or of the best frame
    needs_all_frames: bool = False  # whether the best one lacks ground that is to be covered
    coarseness: Fraction = Fraction(1)  # as in `ChosenGrids`

    @property
    def granules(self) -> list[Granule]:
        return [granule for frame in self.frames for granule in frame.granules]


def load(
    items: pystac.Item | Iterable[pystac.Item],
    bands: str | Sequence[str] | None = None,
    *,
    bbox: BboxLike | None = None,
    aoi: Any = None,
    point: str | Sequence[float] | None = None,
    size: str | float | None = None,
    reference: str | date | None = None,
    max_frames: int = MAX_FRAMES,
    max_cloud: float | None = None,
    mask: bool = True,
    radiometry: Scaling | Mapping[str, Scaling] | None = None,
    decibels: bool = False,
    access: Access | None = None,
    chunks: Chunks | None = None,
) -> xr.Dataset:
    """Loads the clearest acquisitions as physical values on their native grid.

    Only file headers and cloud masks are read now. Pixels are read when they are indexed.

    Args:
        items: What `search` found, or any STAC items.
        bands: Common names, native names or asset keys, "rgb", "all" or Sentinel-2's "surface".
            Default: the usual ones.
        bbox: West, south, east and north in degrees.
        aoi: Polygons, as for `search`. Without an area, the reference's grid or the best frame's,
            and of imported files the ground of its tiles and neighbours too.
        point: Longitude and latitude of the middle of a square area.
        size: That square's side, in metres or as "5km", which is the default.
        reference: The id or date of the acquisition that the result should show.
        max_frames: How many acquisitions to keep.
        max_cloud: The most cloud inside the area, in percent. The reference is exempt.
        mask: Whether to mask clouds and their shadows.
        radiometry: (scale, offset) in place of what items declare, for all bands or by band.
            The key "*" stands for all other bands.
        decibels: Radar in dB instead of linear power.
        access: Headers and consent to costs.
        chunks: Makes the stack Dask-backed, as in xarray. `{}` is a frame by 1024 × 1024 pixels.

    Returns:
        The stack. Each band is a float32 variable (time, y, x), oldest first, with NaN where it is
        missing or masked. `srstac.stack.model` describes the rest.

    Raises:
        NoFramesError: No frame is usable.
        ReadError: The reference, or every frame, cannot be read. Indexing raises it too.

    >>> srstac.load(srstac.search(SAMPLE), ["red", "swir16"], chunks={}).red.dims
    ('time', 'y', 'x')
    """
    items = [items] if isinstance(items, pystac.Item) else list(items)
    for name in filter(may_be_index, names(bands)):
        if not any(granule.find(name) for granule in granules_of(items, ReadOptions())):
            raise only_run_computes(name)
    loaded = load_frames(
        items, bands, bbox=bbox, aoi=aoi, point=point, size=size, reference=reference,
        max_frames=max_frames, max_cloud=max_cloud, mask=mask, radiometry=radiometry,
        decibels=decibels, access=access,
    )  # fmt: skip
    return chunked(loaded.stack, chunks)


def only_run_computes(index: str) -> UsageError:
    """Makes the error for an index where a stack of measured bands is wanted."""
    return UsageError(
        f"{index} is an index, which only `run` computes, from the sharpened bands. "
        "Here, name the bands that it is made of."
    )


def load_frames(
    items: pystac.Item | Iterable[pystac.Item],
    bands: str | Sequence[str] | None,
    *,
    bbox: BboxLike | None = None,
    aoi: Any = None,
    point: str | Sequence[float] | None = None,
    size: str | float | None = None,
    reference: str | date | None = None,
    max_frames: int = MAX_FRAMES,
    max_cloud: float | None = None,
    mask: bool = True,
    radiometry: Scaling | Mapping[str, Scaling] | None = None,
    decibels: bool = False,
    access: Access | None = None,
    at_own_size: bool = False,
    are_default_bands: bool = False,
) -> LoadedStack:
    """Does the work of `load`, and keeps the acquisitions, so that a run can read more of them.

    With `at_own_size`, bands that an export repeated onto a finer grid get their own grid back.
    `are_default_bands` says that the user did not choose `bands`.
    """
    if max_frames < 1:
        raise UsageError(f"max_frames is {max_frames}. Give 1 or more.")
    listed = [items] if isinstance(items, pystac.Item) else list(items)
    part = items if isinstance(items, Partition) else Partition("", listed)
    asked = area_from(bbox_around(point, size, bbox, aoi), aoi)
    area = asked or part.extent
    wanted = wanted_bands(bands, listed)
    overrides = _overrides(radiometry, wanted)
    options = ReadOptions(mask, overrides, decibels, access or Access(), part.reader)
    dropped: dict[str, str] = {}
    found = granules_of(listed, options)
    granules = _with_bands(found, wanted, dropped)

    clear_cache()
    border = part.border
    reach = border.reach if border else area
    selector = FrameSelector(wanted, reach, max_frames, checked_percent(max_cloud), dropped)
    selector.covers_all = asked is None and are_own_files(found)
    if part.anchor:
        selector.crs = part.anchor.plane(part.anchor_band or wanted[0]).raster.crs
    if isinstance(reference, date):
        reference = reference.isoformat()
    lead, *others = selector.choose(granules, reference)
    frames = sorted([lead, *others], key=lambda frame: frame.time)
    if not border:
        area = selector.area
    assert area is not None

    chosen = choose_grids(part, [lead, *others], wanted, selector.crs, area, at_own_size)
    grids, repeated = chosen.grids, chosen.repeated
    margin_px = MARGIN_PX if border else 0
    stack, resampled = assemble(frames, lead.granules[0], grids, margin_px)

    warnings = list(dict.fromkeys(_warnings(frames, list(grids), resampled)))
    if repeated:
        warnings.append(repeats_warning(list(repeated), next(iter(repeated.values()))))
    if are_default_bands or not names(bands):
        warnings += _band_warnings(found, wanted)
    if asked is None:
        given = _pass_of(lead.granules[0], found) if part.reference else found
        warnings += _ground_warnings(selector, [lead, *others], given, bool(reference))
    for error in dict.fromkeys(selector.unreadable.values()):
        logger.warning("Dropping %s", error)
    if dropped:
        used = len(found) - len(dropped)
        logger.info("Using %d of %d items; `srstac run --dry-run` says why.", used, len(found))
    for warning in warnings:
        logger.warning("%s", warning)

    metadata = StackMetadata(
        frames={frame.name: source_of(frame, wanted, frame.name in resampled) for frame in frames},
        dropped=dropped,
        unreadable=list(selector.unreadable),
        transient=[k for k, e in selector.unreadable.items() if isinstance(e, TransientError)],
        warnings=warnings,
    )
    crs = crs_of(grids[wanted[0]])
    if reference:
        metadata.reference = lead.name
    if aoi is not None:
        metadata.aoi = area.on(crs).wkt
    if border and area.crs == crs:
        metadata.tie_points = border.tie_points
    stack.coords[SOURCE] = source_coordinate(metadata.frames.values())
    stack.attrs |= metadata.as_attributes()
    needs_all_frames = False
    if selector.covers_all and not reference:
        beside = (granule for frame in others for granule in frame.granules)
        needs_all_frames = bool(beyond(outline_of(lead.granules), beside))
    return LoadedStack(stack, frames, lead.granules[0], needs_all_frames, chosen.coarseness)


def wanted_bands(bands: str | Sequence[str] | None, items: Sequence[pystac.Item]) -> list[str]:
    """Lists the bands asked for, with the names of sets spelled out, or else the usual ones."""
    asked = names(bands)
    if not asked:
        newest = _newest(items)
        return usual_bands(newest.item, newest.sensor)
    spelled = []
    for name in asked:
        if not (name.lower() == "rgb" or is_set(name)) or name in _newest(items).item.assets:
            spelled.append(name)
        elif name.lower() == "rgb":
            spelled += RGB
        else:
            spelled += _bands_of_set(name.lower(), _newest(items))
    return list(dict.fromkeys(spelled))


def is_set(name: str) -> bool:
    """Tells whether a name is "all", or that of another of any sensor's sets of bands."""
    sensors = profiles("sensors", Sensor).values()
    return name.lower() == "all" or any(name.lower() in sensor.sets for sensor in sensors)


def _bands_of_set(name: str, granule: Granule) -> list[str]:
    """Lists the bands of a set that a granule has."""
    if name == "all":
        return all_bands(granule.item, granule.sensor)
    if granule.find(name):  # a band of the user's own
        return [name]
    members = granule.sensor.sets.get(name, ())
    found = [band for band in members if granule.find(band)]
    if not found:
        raise UsageError(
            f"{granule.name} has no set of bands called {name!r}. "
            "Name all, or single bands (--bands)."
        )
    return found


def guide_of_wide(bands: Sequence[str], items: Sequence[pystac.Item], is_all: bool) -> list[str]:
    """Lists the bands on which the wide ones among `bands` are regressed, as the items have them.

    Unless `is_all`, only thermal bands bring a guide. At night they have none.
    """
    newest = _newest(items)
    sun_elevation = newest.item.properties.get("view:sun_elevation")
    if isinstance(sun_elevation, int | float) and sun_elevation <= 0:
        return []
    known = (newest.sensor.bands.get(newest.common_name(name) or "") for name in bands)
    offered = (name for x in known if x and (x.thermal or is_all) for name in x.guided_by)
    spelled = {newest.common_name(name): name for name in bands}
    found = (name for name in dict.fromkeys(offered) if newest.find(name))
    return [spelled.get(newest.common_name(name), name) for name in found]


def own_guide(items: Sequence[pystac.Item]) -> list[str]:
    """Lists the sensor's finer bands, as far as the items have them."""
    newest = _newest(items)
    return [name for name in newest.sensor.guide if newest.find(name)]


def has_coarse_band(bands: Sequence[str], items: Sequence[pystac.Item]) -> bool:
    """Tells whether the sensor records any of these bands more coarsely than its finest."""
    newest = _newest(items)
    profiles = (newest.sensor.bands.get(newest.common_name(name) or "") for name in bands)
    return any(profile and profile.pixel_size_m for profile in profiles)


def _newest(items: Sequence[pystac.Item]) -> Granule:
    """Returns the last granule that has any image."""
    for granule in reversed(granules_of(items[-_NEWEST_ITEMS:], ReadOptions())):
        if usual_bands(granule.item, granule.sensor):
            return granule
    raise NoFramesError("The items hold no image asset. Choose another collection.")


def granules_of(items: Sequence[pystac.Item], options: ReadOptions) -> list[Granule]:
    """Makes a granule of each view in the items, with a unique name. Repeated items count once."""
    if not items:
        raise NoFramesError("There are no items to load. Widen the search.")
    granules: dict[str, Granule] = {}
    for item in items:
        if not isinstance(item, pystac.Item):
            raise UsageError(f"Expected STAC items, not {type(item).__name__}. Use `search` first.")
        sensor = sensor_of(item)
        for name, view in split_views(item, sensor).items():
            twin = granules.get(name)
            if twin is None or _identity(twin.item) != _identity(view):
                if twin:
                    name = f"{name}-{len(granules)}"
                granules[name] = Granule(name, view, sensor, options)
    return list(granules.values())


def _identity(item: pystac.Item) -> tuple[Any, ...]:
    return item.collection_id, item.id, item.datetime


def _with_bands(
    granules: list[Granule], bands: list[str], dropped: dict[str, str]
) -> list[Granule]:
    """Returns the granules that have all the bands. The others go into `dropped`."""
    if taken := set(bands) & COORDINATES:
        raise UsageError(f"{min(taken)!r} names a coordinate. Ask for it as {min(taken)}.1")
    for band in bands:
        lacking = [granule for granule in granules if granule.find(band) is None]
        if len(lacking) == len(granules):
            raise unknown_band(band, granules)
        dropped |= {granule.name: f"it has no band {band}" for granule in lacking}
        granules = [granule for granule in granules if granule.name not in dropped]
    return granules


def _overrides(
    radiometry: Scaling | Mapping[str, Scaling] | None, bands: list[str]
) -> dict[str, Scaling]:
    """Checks the user's scales and offsets, and returns them by band."""
    if radiometry is None:
        return {}
    by_band = dict(radiometry) if isinstance(radiometry, Mapping) else {"*": radiometry}
    if "*" in by_band:  # it stays, for helper bands
        by_band = dict.fromkeys(bands, by_band["*"]) | by_band
    if unknown := set(by_band) - {*bands, "*"}:
        raise UsageError(f"Radiometry is given for {min(unknown)}; the bands: {', '.join(bands)}.")
    for pair in by_band.values():
        if len(pair) != 2 or not pair[0] or not math.isfinite(sum(pair)):
            raise UsageError(f"The radiometry {pair} is not a scale other than 0 and an offset.")
    return {band: (float(scale), float(offset)) for band, (scale, offset) in by_band.items()}


def _warnings(
    frames: Sequence[Acquisition], bands: Sequence[str], resampled: set[str]
) -> Iterator[str]:
    granules = [granule for frame in frames for granule in frame.granules]
    for granule in granules:
        for layer in map(granule.layer, bands):
            if layer.conversion.warning:
                yield layer.conversion.warning
            if layer.plane.raster.gcps is not None and granule.sensor.name == "sentinel-1":
                yield NOT_TERRAIN_CORRECTED
            if layer.plane.raster.contradicts_item:
                yield "Some items state another grid than their files have. The files' is used."
        if granule.mask_layer and granule.mask_layer.warning:
            yield granule.mask_layer.warning
        if granule.item.properties.get("srstac:simulated"):
            yield "The frames are simulated, not observed."
        if granule.options.mask and granule.mask_band is None and cloud_percent(granule.item):
            yield "Some items report cloud but have no cloud mask, so their clouds stay in."
    if resampled:
        yield (
            f"{len(resampled)} of {len(frames)} frames lie on another projection or lattice and "
            "are resampled, which costs some of their detail with any method but rbf."
        )


def _band_warnings(granules: Sequence[Granule], bands: Sequence[str]) -> Iterator[str]:
    """Names the usual bands that some granules have, but which are not among these."""
    usual = dict.fromkeys(name for granule in granules for name in granule.sensor.usual)
    left_out = [
        name
        for name in usual
        if name not in bands and any(name in x.sensor.usual and x.find(name) for x in granules)
    ]
    if not left_out:
        return
    together = [name for name in usual if name in (*bands, *left_out)]
    if not any(all(map(granule.find, together)) for granule in granules):
        together = left_out[:1]
    yield (
        f"Leaving out {', '.join(left_out)}, which the newest item lacks and others have. To use "
        f"only those others, name the bands (--bands {','.join(together)})."
    )


def _pass_of(granule: Granule, granules: Sequence[Granule]) -> list[Granule]:
    return next(members for members in group_overpasses(granules) if granule in members)


def _ground_warnings(
    selector: FrameSelector,
    frames: Sequence[Acquisition],
    given: Sequence[Granule],
    has_reference: bool,
) -> Iterator[str]:
    """Tells of ground that the frames take from other passes, or lack. The lead is given first."""
    lead = frames[0]
    if lead.patches:
        yield (
            f"Ground beside {lead.name} comes from other acquisitions, so their borders may show: "
            f"{some_names(lead.patches)}."
        )
    if selector.area is None or selector.area.crs is None:
        return
    shown = selector.area.lonlat
    if selector.covers_all:  # the footprints are then those of the files
        shown_frames = [lead] if has_reference else frames
        shown &= outline_of(granule for frame in shown_frames for granule in frame.granules)
    elif lead.granules[0].footprint:  # which may be far wider than its files
        shown |= lead.granules[0].footprint
    reasons = {}
    if selector.covers_all and not has_reference:
        reasons = {name: why for name, why in selector.dropped.items() if why != OUTSIDE}
    if warning := left_out_warning(shown, given, reasons, has_reference):
        yield warning
