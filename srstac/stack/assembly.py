"""Lays the files of chosen acquisitions onto grids as a lazy stack, and records their sources."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.catalog.sensors import GENERIC, VIEW_FIELDS
from srstac.errors import ReadError
from srstac.io.hrefs import redact
from srstac.raster.grid import (
    Offset,
    Placed,
    Resampled,
    dimension_suffixes,
    focused,
    phase_on,
    place,
)
from srstac.raster.layers import BandLayer, Plane
from srstac.raster.mosaic import BandReader
from srstac.schema import digest_of
from srstac.stack.band_files import band_read_by
from srstac.stack.fingerprints import fingerprint, fingerprints
from srstac.stack.frames import Acquisition, pool_for
from srstac.stack.granules import INCIDENCE, Granule
from srstac.stack.model import (
    FrameSource,
    grid_coords,
)

_KEPT_PROPERTIES = (
    "platform", "constellation", "instruments", "gsd", "sat:orbit_state", "sat:relative_orbit",
    "view:sun_elevation", "view:sun_azimuth", *VIEW_FIELDS,
)  # fmt: skip


def assemble(
    frames: Sequence[Acquisition], lead: Granule, grids: Mapping[str, GeoBox], margin_px: int
) -> tuple[xr.Dataset, set[str]]:
    """Returns the stack, and the names of the frames that are resampled onto its grid."""
    bands = list(grids)
    grids = dict(grids)
    layers = {band: [[x.layer(band) for x in frame.granules] for frame in frames] for band in bands}
    attributes = {band: band_attributes(lead, band) for band in bands}
    if INCIDENCE not in bands and (angles := _incidence(frames, lead, bands[0])):
        layers[INCIDENCE] = angles
        grids[INCIDENCE] = grids[bands[0]]
        attributes[INCIDENCE] = {"units": "degrees", "auxiliary": 1}

    coords: dict[str, Any] = {
        "time": np.array([frame.time.replace(tzinfo=None) for frame in frames], "datetime64[us]"),
        "id": ("time", [frame.name for frame in frames]),
        "clear": ("time", [min(frame.clear_fraction.clear, 1.0) for frame in frames]),
    }
    suffixes = dimension_suffixes(grids)
    offsets = {}  # by suffix, of each frame
    mosaics = {}  # by band, each frame's name and files
    for band, suffix in suffixes.items():
        grid = grids[band]
        if suffix not in offsets:
            offsets[suffix] = [_offset(tiles, grid) for tiles in layers[band]]
            coords |= grid_coords(grid, suffix)
            for axis, along in zip("yx", np.transpose(offsets[suffix]), strict=True):
                coords[f"offset_{axis}{suffix}"] = ("time", along)
        mosaics[band] = [
            (frame.name, _mosaic(tiles, grid, offset, margin_px))
            for frame, tiles, offset in zip(frames, layers[band], offsets[suffix], strict=True)
        ]
    placed = [(name, x) for mosaic in mosaics.values() for name, files in mosaic for x in files]
    planes = (
        plane for _, x in placed if isinstance(x.layer, BandLayer) for plane in x.layer.planes
    )
    cache_bytes = working_bytes(planes) // len(frames)
    variables = {}
    for band, suffix in suffixes.items():
        grid = grids[band]
        dims = ("time", f"y{suffix}", f"x{suffix}")
        reader = BandReader(grid, mosaics[band], cache_bytes, margin_px)
        encoding = {"grid_mapping": f"spatial_ref{suffix}"} if grid.crs else {}
        variables[band] = band_read_by(reader, dims, attributes[band], encoding)
    resampled = {name for name, each in placed if _is_regridded(each)}
    return xr.Dataset(variables, coords), resampled


def _mosaic(tiles: list[BandLayer], grid: GeoBox, offset: Offset, margin_px: int) -> list[Placed]:
    """Places the files of one band of one frame on the grid."""
    return [focused(x, grid, margin_px) for layer in tiles for x in place(layer, grid, offset)]


def _offset(tiles: list[BandLayer], grid: GeoBox) -> Offset:
    """Returns a frame's (dy, dx) in pixels: that of its first tile that needs no resampling."""
    phases = (phase_on(layer.plane.raster, grid) for layer in tiles)
    return next(filter(None, phases), (0.0, 0.0))


def _is_regridded(placed: Placed) -> bool:
    """Tells whether a file that had a grid of its own is resampled."""
    return isinstance(placed, Resampled) and placed.layer.plane.raster.gcps is None


def band_attributes(lead: Granule, band: str) -> dict[str, Any]:
    """Returns a band's attributes in the stack: its common name, its units and its blur."""
    common_name = lead.common_name(band)
    known: dict[str, Any] = {"common_name": common_name, "units": lead.layer(band).conversion.units}
    if profile := lead.sensor.bands.get(common_name or ""):
        known["footprint_m"] = profile.footprint_in(lead.item)
    blur = lead.sensor.blur(common_name)
    stored = lead.find(band)
    if stored and isinstance(stored.fields.get("srstac:mtf"), float):
        blur = {"mtf": stored.fields["srstac:mtf"], "mtf_source": "given"}
    return {key: value for key, value in known.items() if value} | blur


def _incidence(
    frames: Sequence[Acquisition], lead: Granule, band: str
) -> list[list[BandLayer]] | None:
    """Opens each frame's layers of incidence angles, or returns None if no frame has any."""
    found = list(pool_for(frames, band).map(lambda frame: _angles(frame.granules, band), frames))
    return found if any(found) else None


def _angles(granules: Sequence[Granule], band: str) -> list[BandLayer]:
    try:
        layers = [granule.incidence_layer(band) for granule in granules]
    except ReadError:  # the backscatter is of use without it
        return []
    return [layer for layer in layers if layer]


def working_bytes(planes: Iterable[Plane]) -> int:
    """Counts the bytes of decoded blocks to keep, so that neighbouring tiles decode none again."""
    sizes = {}
    for plane in planes:
        blocks = plane.raster.blocks
        for index in blocks.together or [plane.index]:
            size = np.dtype(plane.raster.bands[index - 1].dtype).itemsize
            sizes[blocks.location.href, index] = blocks.working_pixels() * size
    return sum(sizes.values())


def source_of(frame: Acquisition, bands: Sequence[str], is_resampled: bool) -> FrameSource:
    """Records where a frame came from, and how its values were converted."""

    def radiometry(band: str) -> dict[str, Any]:
        first, *others = (granule.layer(band).conversion.record() for granule in frame.granules)
        pairs = zip(frame.granules[1:], others, strict=True)
        if differing := {granule.name: record for granule, record in pairs if record != first}:
            return first | {"other_items": differing}
        return first

    def files(granule: Granule) -> list[Any]:
        angles = _angles([granule], bands[0])
        return [*fingerprints(granule, bands), *(fingerprint(x.plane, granule) for x in angles)]

    items = [granule.item for granule in frame.granules]
    hrefs = [item.get_self_href() for item in items]
    fields = items[0].properties
    sensor = frame.granules[0].sensor.name
    return FrameSource(
        items=[item.id for item in items],
        hrefs=[redact(href) for href in hrefs if href],
        files_digest=digest_of(list(map(files, frame.granules))),
        data_types={band: frame.granules[0].plane(band).data_type for band in bands},
        until=frame.until,
        radiometry={band: radiometry(band) for band in bands},
        properties={name: fields[name] for name in _KEPT_PROPERTIES if name in fields},
        sensor=None if sensor == GENERIC else sensor,
        is_resampled=is_resampled,
    )
