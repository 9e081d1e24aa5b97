"""Each acquisition counts once: copies are dropped, and the granules of a pass are joined."""

import re
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from srstac.catalog.area import Area
from srstac.catalog.calibration import baseline_of
from srstac.catalog.items import period_of
from srstac.catalog.period import AmbiguousDateError, Period
from srstac.catalog.sensors import (
    VIEW_FIELDS,
)
from srstac.cores import reader_threads
from srstac.errors import NoFramesError, ReadError, UsageError
from srstac.raster.grid import crs_of, extent_of
from srstac.stack.granules import Granule, NotAmongItemsError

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
    if not one.footprint.intersects(other.footprint):  # most pairs of an export's many tiles
        return 0.0
    return float((one.footprint & other.footprint).area / (one.footprint | other.footprint).area)


def _share(granule: Granule, part: shapely.Geometry, whole: shapely.Geometry) -> float:
    """Returns what a granule covers of `part`, as a share of `whole`."""
    if granule.footprint is not None:
        part = part & granule.footprint
    return float(part.area / whole.area)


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
