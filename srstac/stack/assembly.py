"""Building the stack from the chosen frames: grids, lazy bands, coordinates and lineage."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import shapely
import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.catalog.area import Area
from srstac.catalog.hrefs import redact
from srstac.catalog.items import cloud_percent
from srstac.errors import ReadError
from srstac.record import digest_of
from srstac.sensors.cameras import VIEW_FIELDS
from srstac.sensors.sentinel1 import NOT_TERRAIN_CORRECTED
from srstac.stack.block_cache import working_set_bytes
from srstac.stack.files import readers
from srstac.stack.frames import Frame, connections
from srstac.stack.grids import dimension_suffixes, extent_of, stack_grids
from srstac.stack.layers import BandLayer
from srstac.stack.lazy import BandArray
from srstac.stack.model import FrameSource, grid_coords
from srstac.stack.placement import Offset, Placed, Resampled, crs_of, phase_on, place
from srstac.stack.scenes import INCIDENCE, Scene
from srstac.stack.stamps import file_stamps
from srstac.stack.volume import bytes_to_read

_KEPT_PROPERTIES = (
    "platform", "constellation", "instruments", "gsd", "sat:orbit_state", "sat:relative_orbit",
    "view:sun_elevation", "view:sun_azimuth", *VIEW_FIELDS,
)  # fmt: skip


def assemble(
    frames: Sequence[Frame], lead: Scene, bands: Sequence[str], area: Area
) -> tuple[xr.Dataset, list[str]]:
    """The stack on the lattices of `lead`, and what the user should know about it."""
    layers = {band: [[s.layer(band) for s in frame.scenes] for frame in frames] for band in bands}
    grids = _grids(frames, lead, bands, area)
    attributes = {band: _attributes(lead, band) for band in bands}
    if INCIDENCE not in bands and (angles := _incidence(frames, lead, bands[0])):
        layers[INCIDENCE], grids[INCIDENCE] = angles, grids[bands[0]]
        attributes[INCIDENCE] = {"units": "degrees", "auxiliary": 1}

    coords: dict[str, Any] = {
        "time": np.array([frame.time.replace(tzinfo=None) for frame in frames], "datetime64[us]"),
        "id": ("time", [frame.name for frame in frames]),
        "clear": ("time", [min(frame.clarity.clear, 1.0) for frame in frames]),
    }
    cache_bytes = working_set_bytes(map(lead.plane, bands))
    variables, offsets, resampled = {}, {}, set()
    for band, suffix in dimension_suffixes(grids).items():
        grid, dims = grids[band], ("time", f"y{suffix}", f"x{suffix}")
        if suffix not in offsets:
            offsets[suffix] = [_offset(tiles, grid) for tiles in layers[band]]
            coords |= grid_coords(grid, suffix)
            for dim, along in zip(dims[1:], np.transpose(offsets[suffix]), strict=True):
                coords[f"offset_{dim}"] = ("time", along)
        placed = {
            frame.name: [place(layer, grid, offset) for layer in tiles]
            for frame, tiles, offset in zip(frames, layers[band], offsets[suffix], strict=True)
        }
        resampled |= {name for name in placed if any(map(_is_regridded, placed[name]))}
        array = BandArray(grid, placed, connections(frames), cache_bytes)
        encoding = {"grid_mapping": f"spatial_ref{suffix}"} if grid.crs else {}
        variables[band] = xr.Variable(dims, array.lazily(), attributes[band], encoding)
        variables[band].encoding["bytes_to_read"] = bytes_to_read(array)
    warnings = list(dict.fromkeys(_warnings(frames, bands, resampled)))
    return xr.Dataset(variables, coords), warnings


def source_of(frame: Frame, bands: Sequence[str]) -> FrameSource:
    def radiometry(band: str) -> dict[str, Any]:
        first, *others = (scene.layer(band).conversion.record() for scene in frame.scenes)
        differing = {s.name: r for s, r in zip(frame.scenes[1:], others, strict=True) if r != first}
        return first | ({"other_items": differing} if differing else {})

    items = [scene.item for scene in frame.scenes]
    fields = items[0].properties
    return FrameSource(
        items=[item.id for item in items],
        hrefs=[redact(href) for item in items if (href := item.get_self_href())],
        files_digest=digest_of([file_stamps(scene, bands) for scene in frame.scenes]),
        until=None if items[0].datetime else items[0].common_metadata.end_datetime,
        radiometry={band: radiometry(band) for band in bands},
        properties={name: fields[name] for name in _KEPT_PROPERTIES if name in fields},
    )


def _grids(
    frames: Sequence[Frame], lead: Scene, bands: Sequence[str], area: Area
) -> dict[str, GeoBox]:
    lattices = {band: lead.plane(band).raster.grid for band in bands}
    if len({lattice.crs for lattice in lattices.values()}) > 1:
        raise ReadError(f"The bands of {lead.name} differ in CRS. Load them one by one.", lead.name)
    crs = crs_of(lattices[bands[0]])
    extents = {s.plane(bands[0]).raster.grid for frame in frames for s in frame.scenes}
    seen = shapely.union_all([extent_of(grid).to(crs) for grid in extents])
    return stack_grids(lattices, (area.to(crs) & seen).bounds)


def _offset(tiles: list[BandLayer], grid: GeoBox) -> Offset:
    phases = (phase_on(layer.plane.raster, grid) for layer in tiles)
    return next(filter(None, phases), (0.0, 0.0))


def _is_regridded(placed: Placed) -> bool:
    """Whether a file that had a grid of its own is resampled."""
    return isinstance(placed, Resampled) and placed.layer.plane.raster.gcps is None


def _attributes(lead: Scene, band: str) -> dict[str, Any]:
    common_name = lead.common_name(band)
    known = {"common_name": common_name, "units": lead.layer(band).conversion.units}
    blur, stored = lead.sensor.blur(common_name), lead.find(band)
    if stored and isinstance(mtf := stored.fields.get("srstac:mtf"), float):
        blur = {"mtf": mtf, "mtf_source": "given"}
    return {key: value for key, value in known.items() if value} | blur


def _incidence(frames: Sequence[Frame], lead: Scene, band: str) -> list[list[BandLayer]] | None:
    def angles(frame: Frame) -> list[BandLayer]:
        try:
            return [layer for s in frame.scenes if (layer := s.incidence_layer(band))]
        except ReadError:  # the backscatter is of use without it
            return []

    found = list(readers(connections(frames)).map(angles, frames))
    return found if any(found) else None


def _warnings(frames: Sequence[Frame], bands: Sequence[str], resampled: set[str]) -> Iterator[str]:
    scenes = [scene for frame in frames for scene in frame.scenes]
    for scene in scenes:
        for layer in map(scene.layer, bands):
            if layer.conversion.warning:
                yield layer.conversion.warning
            if layer.plane.raster.gcps is not None and scene.sensor.name == "sentinel-1":
                yield NOT_TERRAIN_CORRECTED
            if layer.plane.raster.contradicts_item:
                yield "Some items state another grid than their files have. The files' is used."
        if scene.item.properties.get("srstac:simulated"):
            yield "The frames are simulated, not observed."
        if scene.reading.mask and scene.mask_band is None and cloud_percent(scene.item):
            yield "Some items report cloud but have no cloud mask, so their clouds stay in."
    if resampled:
        yield (
            f"{len(resampled)} of {len(frames)} frames lie on another projection or lattice and "
            "are resampled, which costs some of their detail."
        )
