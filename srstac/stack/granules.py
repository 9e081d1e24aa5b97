"""A granule is one view in one item, with the wanted bands found in it and ready to open.

Each acquisition counts once: copies are dropped, and the granules of one overpass are joined.
"""

import math
import re
import uuid
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from difflib import get_close_matches
from functools import cache, cached_property, partial
from itertools import takewhile
from typing import Any

import numpy as np
import pystac
import shapely
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from srstac.catalog.area import Area
from srstac.catalog.bands import (
    StoredBand,
    common_name_of,
    find_band,
    find_mask,
    labels,
    stored_bands,
)
from srstac.catalog.calibration import baseline_of, choose_conversion, number
from srstac.catalog.conversion import BandFacts, Linear
from srstac.catalog.items import footprint, period_of
from srstac.catalog.period import AmbiguousDateError, Period, as_utc
from srstac.catalog.sensors import (
    VIEW_FIELDS,
    MaskProfile,
    Product,
    Sensor,
    choose_mask,
    product_of,
)
from srstac.catalog.sentinel1 import POLARISATIONS, incidence
from srstac.errors import NoFramesError, ReadError, TransientError, UsageError
from srstac.io.access import Access, locate
from srstac.io.hrefs import is_remote
from srstac.io.remote import RemoteFile
from srstac.parallel import reader_threads
from srstac.progress import counted
from srstac.raster.file import Raster
from srstac.raster.grid import crs_of, extent_of
from srstac.raster.layers import BandLayer, MaskLayer, Plane, looks_like_alpha

INCIDENCE = "incidence_deg"
_INCIDENCE_BANDS = (INCIDENCE, "local_incidence_angle", "incidence_angle", "angle")

_PROCESSING_TIMES = (
    "s2:generation_time", "processing:datetime", "landsat:product_generated",
    "s1:processing_datetime", "odc:processing_datetime", "created",
)  # fmt: skip
_CRS_FIELDS = ("proj:code", "proj:epsg", "proj:wkt2")

# No measurement is on record for any of these.
_WITNESSES = 3  # files that are tried, of those whose items state the same place
_NEAR_TIE = 0.8  # a CRS with this much of the best one's share of the area is as good
_SAME_TILE_OVERLAP = 0.9  # footprints of one pass that overlap by more are copies of one tile
_OTHER_TILE_OVERLAP = 0.5  # of an unknown sensor, those that overlap by less may be one pass
_SLIVER_SHARE = 1e-6  # a tile that adds less of the area is not needed


@dataclass(frozen=True)
class ReadOptions:
    """The choices of one load that bear on every file."""

    mask: bool = True
    radiometry: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    decibels: bool = False
    access: Access = field(default_factory=Access)
    reader: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass(eq=False)
class Granule:
    """One view in one item. It opens a file when a band is first asked for, and keeps it."""

    name: str
    item: pystac.Item
    sensor: Sensor
    options: ReadOptions
    _rasters: dict[str, Raster] = field(default_factory=dict)
    _layers: dict[str, BandLayer] = field(default_factory=dict)
    _mask_layer: MaskLayer | None = None

    @cached_property
    def product(self) -> Product:
        return product_of(self.item)

    @cached_property
    def bands(self) -> list[StoredBand]:
        return stored_bands(self.item)

    @cached_property
    def footprint(self) -> shapely.Geometry | None:
        return footprint(self.item)

    @property
    def time(self) -> datetime:
        return as_utc(self.item.datetime or period_of(self.item).start)

    def find(self, name: str) -> StoredBand | None:
        """Finds a band by its common name, native name or asset key. None means it is lacking."""
        return find_band(self.bands, self.sensor, name)

    def is_remote(self, name: str) -> bool:
        band = self.find(name)
        return band is not None and is_remote(self.item.assets[band.key].href)

    def fetch_headers(self, names: Sequence[str]) -> None:
        """Starts to download what opening these bands needs."""
        for key in {band.key for band in map(self.find, names) if band} - self._rasters.keys():
            with suppress(ReadError, UsageError):  # opening will say so
                if is_remote(self.item.assets[key].href):
                    location = locate(self.item, key, self.options.access)
                    RemoteFile.of(location, self.options.reader).fetch_header()

    def common_name(self, name: str) -> str | None:
        band = self.find(name)
        return common_name_of(band, self.sensor) if band else None

    def layer(self, name: str) -> BandLayer:
        """Opens a band as physical values, with its cloud mask."""
        if name not in self._layers:
            evidence = self._evidence(name)
            override = self.options.radiometry.get(name)
            if name not in _INCIDENCE_BANDS:
                override = override or self.options.radiometry.get("*")
            conversion = choose_conversion(evidence, override, self.options.decibels)
            self._layers[name] = BandLayer(self.plane(name), conversion, self.mask_layer)
            mask = self.mask_layer
            if mask is not None and mask.plane.raster.crs != self.plane(name).raster.crs:
                raise ReadError(
                    f"Its mask and its {name} differ in CRS. "
                    "Turn the mask off (--no-mask, or mask=False)."
                )
        return self._layers[name]

    def read_as(self, name: str, plane: Plane) -> None:
        """Makes a band's layer read this view of its file from now on."""
        self._layers[name] = replace(self.layer(name), plane=plane)

    def incidence_layer(self, beside: str) -> BandLayer | None:
        """Opens a radar's incidence angle, from a band of its own or from the calibration."""
        if self.common_name(beside) not in POLARISATIONS:
            return None
        if name := next(filter(self.find, _INCIDENCE_BANDS), None):
            scaled = self.layer(name).conversion
            if isinstance(scaled, Linear):
                return BandLayer(self.plane(name), scaled)
        elif angle := incidence(self._evidence(beside)):
            return BandLayer(self.plane(beside), angle)
        return None

    @cached_property
    def mask_band(self) -> tuple[StoredBand, list[MaskProfile]] | None:
        """The cloud mask's band and the kinds that it may be, unless there is none or it is off."""
        return find_mask(self.item, self.bands) if self.options.mask else None

    @property  # a cached one would hold one lock for all granules, before Python 3.12
    def mask_layer(self) -> MaskLayer | None:
        if self._mask_layer is None and self.mask_band is not None:
            band, masks = self.mask_band
            plane = Plane(self._raster(band), band.index)
            profile, doubt = choose_mask(band.label, masks, plane.sample)
            self._mask_layer = MaskLayer(plane, profile, doubt)
        return self._mask_layer

    def plane(self, name: str) -> Plane:
        """Opens a band as stored values, with all that marks its missing pixels."""
        band = self.find(name)
        assert band is not None
        raster = self._raster(band)
        stated = [raster.nodata[band.index - 1], band.fields.get("nodata")]
        nodata = {number(value, "nodata") for value in stated if value is not None}
        if not nodata and raster.gcps is not None and self.sensor.name == "sentinel-1":
            nodata = {0}
        if not nodata and self.product.nodata is not None:
            nodata = {self.product.nodata}
        kind = np.dtype(raster.bands[band.index - 1].dtype).kind
        codes = () if band.is_picture else self.product.missing
        if kind == "f" and nodata - {0}:  # someone's own values, in which 0 may be one
            codes = tuple(filter(None, codes))
        if self.common_name(name) in POLARISATIONS and kind != "i":  # which would hold dB
            codes += (0,)
        alpha = self._transparency(band, raster)
        is_declared = bool(nodata or alpha or raster.masks[band.index - 1])
        may_have_collar = not is_declared and (raster.crs is not None or kind != "f")
        finite = tuple(filter(math.isfinite, nodata))
        return Plane(raster, band.index, finite, codes, alpha, may_have_collar)

    def _transparency(self, band: StoredBand, raster: Raster) -> int | None:
        """Returns the index of the file's alpha band, if it has a true one beside this band.

        GDAL tags the fourth band of any 8-bit GeoTIFF as alpha, NAIP's near infrared too.
        """
        if raster.alpha in (None, band.index) or self.sensor.name == "naip":
            return None
        for listed in self.bands:
            if (listed.key, listed.index) != (band.key, raster.alpha):
                continue
            if named := {*listed.own_names, listed.declared_common_name} - {""}:
                return raster.alpha if named & {"alpha", "mask"} else None
        return raster.alpha if looks_like_alpha(raster) else None

    def _raster(self, band: StoredBand) -> Raster:
        """Opens a band's file, and checks it against what the item says."""
        if band.key not in self._rasters:
            location = locate(self.item, band.key, self.options.access)
            self._rasters[band.key] = Raster.open(location, self.options.reader, band.fields)
        raster = self._rasters[band.key]
        count = len(raster.bands)
        if not 1 <= band.index <= count:
            raise ReadError(f"{raster.location} has no band {band.index}. Correct the item.")
        if band.is_inherited and band.count not in (count, count - bool(raster.alpha)):
            raise ReadError(
                f"{raster.location} has {counted(count, 'band')}, and its item lists {band.count}. "
                "List each asset's own bands."
            )
        if count > 1 and not band.count:
            raise UsageError(
                f"The asset {band.key} holds {count} bands, which its item does not name. "
                f"Choose among {band.key}.1 to {band.key}.{count} as the bands (--bands)."
            )
        if raster.bands[band.index - 1].dtype.startswith("complex"):
            raise ReadError(f"{raster.location} holds complex values. Use a GRD or RTC product.")
        return raster

    def _evidence(self, name: str) -> BandFacts:
        """Gathers all that may tell how a band's stored values become physical ones."""
        band, plane = self.find(name), self.plane(name)
        assert band is not None

        @cache
        def sample(other: str | None) -> NDArray[Any]:
            try:
                if other and self.find(other):
                    return self.plane(other).sample()
                return plane.sample()
            except TransientError:
                raise
            except ReadError:  # a band that was not asked for need not be readable
                return plane.sample()

        return BandFacts(
            self.item,
            self.sensor,
            self.product,
            band,
            self.common_name(name),
            plane.raster.bands[plane.index - 1],
            self.options.access,
            sample,
        )


def unknown_band(name: str, granules: Sequence[Granule]) -> UsageError:
    """Makes the error for a band that no granule has, with the bands of the first."""
    granule = granules[0]
    data = [band for band in granule.bands if not band.is_picture] or granule.bands
    commons = [common_name_of(band, granule.sensor) for band in data]
    others = labels(band for band, common in zip(data, commons, strict=True) if not common)
    known = list(dict.fromkeys([*filter(None, commons), *others]))
    sentences = [f"No item has a band {name!r}."]
    if close := get_close_matches(name.lower(), known, 1):
        sentences.append(f"Did you mean {close[0]}?")
    sentences.append(f"{granule.name} has: {', '.join(known) or 'no image asset'}.")
    return NotAmongItemsError(" ".join(sentences))


def group_overpasses(granules: Iterable[Granule]) -> list[list[Granule]]:
    """Groups granules by acquisition, oldest first; within each, the newest processing first."""
    overpasses: list[list[Granule]] = []
    for granule in sorted(granules, key=lambda granule: granule.time):
        recent = takewhile(partial(_is_recent, granule), reversed(overpasses))
        if members := next(filter(partial(_belongs, granule), recent), None):
            members.append(granule)
        else:
            overpasses.append([granule])
    return [sorted(members, key=_newness, reverse=True) for members in overpasses]


def cover(
    members: list[Granule],
    area: Area | None,
    first: Granule | None,
    dropped: dict[str, str],
    foreign: Container[Granule] = (),
) -> list[Granule]:
    """Picks the granules of one pass that the area needs, by their footprints.

    Args:
        members: The granules of the pass. Of two copies, the earlier one is taken.
        area: The ground to cover. Without one, only copies are left out.
        first: The granule that has to lead, if any.
        dropped: The reasons by granule name, to which those left out are added.
        foreign: The granules in another CRS, which come last.
    """
    tiles: list[Granule] = []
    for granule in sorted(members, key=lambda granule: (granule is not first, granule in foreign)):
        twin = next((tile for tile in tiles if _overlap(tile, granule) > _SAME_TILE_OVERLAP), None)
        if twin is None:
            tiles.append(granule)
        else:
            dropped[granule.name] = f"the same acquisition as {twin.name}"
    if area is None or area.crs is None or len(tiles) == 1:
        return tiles
    whole = rest = area.lonlat
    tiles.sort(
        key=lambda tile: (tile is not first, tile in foreign, -round(_share(tile, whole, whole), 2))
    )
    needed: list[Granule] = []
    for tile in tiles:
        if needed and _share(tile, rest, whole) < _SLIVER_SHARE:
            dropped[tile.name] = f"the same acquisition as {needed[0].name}"
        else:
            needed.append(tile)
            rest = rest - tile.footprint
    return needed


def file_grids(
    granules: Sequence[Granule], band: str, *, only_if_mixed: bool = False
) -> dict[Granule, GeoBox]:
    """Returns the grid of each granule that has the band and can be read.

    Of those whose items state the same place, one file is asked. `only_if_mixed` asks none if all
    state one CRS.
    """
    places: dict[tuple[str, ...], list[Granule]] = {}
    for granule in granules:
        if stored := granule.find(band):
            crs = next((stored.fields[k] for k in _CRS_FIELDS if k in stored.fields), "")
            outline = granule.footprint and np.round(granule.footprint.bounds, 4)
            place = stored.fields.get("proj:transform") or outline
            key = str(crs), str(place), str(stored.fields.get("proj:shape"))
            places.setdefault(key, []).append(granule)
    stated = {crs for crs, *_ in places}
    if only_if_mixed and (len(places) == 1 or (len(stated) == 1 and "" not in stated)):
        return {}

    def ask(members: list[Granule]) -> GeoBox | None:
        for granule in members[:_WITNESSES]:
            with suppress(ReadError):  # loading will say so
                return granule.plane(band).raster.grid
        return None

    found = zip(places.values(), reader_threads().map(ask, places.values()), strict=True)
    return {granule: grid for members, grid in found if grid is not None for granule in members}


def usual_crs(grids: Mapping[Granule, GeoBox], area: Area | None) -> str | None:
    """Returns the CRS that most of the area is seen in. Near ties go by name, so runs agree."""
    shares: Counter[str | None] = Counter()
    for grid, count in Counter(grids.values()).items():
        seen = 1.0
        if area and area.crs and grid.crs:
            seen = (extent_of(grid).lonlat & area.lonlat).area / area.lonlat.area
        shares[crs_of(grid)] += round(1000 * seen) * count  # in thousandths of the area
    enough = _NEAR_TIE * max(shares.values())
    return min((crs for crs, share in shares.items() if share >= enough), key=str)


def _instrument(granule: Granule) -> tuple[Any, ...]:
    """Returns what the granules of one pass share: the sensor, the platform and maybe the view."""
    fields = granule.item.properties
    platform = re.sub(r"[\W_]", "", str(fields.get("platform", "")).lower())
    if not granule.sensor.pass_seconds:
        return granule.sensor.name, platform, *(str(fields.get(key)) for key in VIEW_FIELDS)
    if not platform and re.match(r"S[12][A-D]_", granule.item.id):
        platform = granule.item.id[:3]
    return granule.sensor.name, platform


def _is_recent(granule: Granule, members: list[Granule]) -> bool:
    """Tells whether a pass began so shortly before the granule that it may be the granule's."""
    return (granule.time - members[0].time).total_seconds() <= (granule.sensor.pass_seconds or 0)


def _belongs(granule: Granule, members: list[Granule]) -> bool:
    """Tells whether a granule is a tile or a copy in this recent pass."""
    if _instrument(granule) != _instrument(members[0]):
        return False
    # Of an unknown sensor, two pictures of one place may well share a date.
    return (
        granule.sensor.pass_seconds is not None
        or any(_files(member) == _files(granule) for member in members)
        or all(_overlap(member, granule) < _OTHER_TILE_OVERLAP for member in members)
    )


def _newness(granule: Granule) -> tuple[Any, ...]:
    """Returns a key that is greater for the better copy: surface values, then newer processing."""
    fields = granule.item.properties
    processed = next((str(fields[key]) for key in _PROCESSING_TIMES if key in fields), "")
    is_surface = "surface" in (granule.product.level or "")
    return is_surface, baseline_of(granule.item) or 0, processed, granule.name


def _files(granule: Granule) -> set[str]:
    return {asset.href for asset in granule.item.assets.values()}


def _overlap(one: Granule, other: Granule) -> float:
    """Returns the footprints' intersection over their union, or 1 if one is unknown."""
    if one.footprint is None or other.footprint is None:
        return 1.0
    return float((one.footprint & other.footprint).area / (one.footprint | other.footprint).area)


def _share(granule: Granule, part: shapely.Geometry, whole: shapely.Geometry) -> float:
    """Returns what a granule covers of `part`, as a share of `whole`."""
    if granule.footprint is not None:
        part = part & granule.footprint
    return float(part.area / whole.area)


class NotAmongItemsError(UsageError):
    """A band or a reference that no item has.

    In a grid or a series this is no mistake: a cell or a period may lack a pass or a band.
    """


def unusable_reference(name: str, dropped: dict[str, str]) -> NoFramesError:
    return NoFramesError(f"The reference {name} is unusable: {dropped[name]}. Choose another.")


def candidates_for(
    reference: str, granules: list[Granule], dropped: dict[str, str]
) -> list[Granule]:
    """Finds the granules that a reference may mean, by their name, item id or date."""
    if named := [granule for granule in granules if reference in (granule.name, granule.item.id)]:
        return named
    if reference in dropped:
        raise unusable_reference(reference, dropped)
    try:
        period = Period.parse(reference)
    except AmbiguousDateError:
        raise
    except UsageError:
        nearest = granules[:5]
    else:
        if dated := [granule for granule in granules if period.overlaps(period_of(granule.item))]:
            overpasses = group_overpasses(dated)
            return [tile for members in overpasses for tile in cover(members, None, None, {})]
        nearest = sorted(granules, key=lambda granule: abs(granule.time - period.start))[:5]
    choices = ", ".join(f"{granule.name} ({granule.time.date()})" for granule in nearest)
    raise NotAmongItemsError(f"No frame has the id or date {reference!r}. There are: {choices}.")
