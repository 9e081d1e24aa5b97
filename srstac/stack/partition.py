"""Divides what a search found into the inputs of single items: by place, and by time.

An area that is larger than one source tile is cut into cells on the tiles' own projections.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import product

import numpy as np
import pyproj
import pystac
import shapely

from srstac.catalog.area import Area, polygons_of
from srstac.errors import ReadError
from srstac.stack.granules import Granule, cover, group_overpasses
from srstac.stack.grid import extent_of

LARGEST_SINGLE = 1.25  # in tiles; footprints are rough, and a small mosaic is better left whole

PERIODS = {"month": "%Y-%m", "week": "%G-W%V"}
CANDIDATES_PER_FRAME = 3  # the nearest acquisitions may be the cloudy ones


@dataclass(frozen=True, eq=False)
class GridCell:
    name: str | None  # None for an area that is not cut
    area: Area | None
    granules: Sequence[Granule]


def cut_into_cells(granules: Sequence[Granule], band: str, area: Area | None) -> list[GridCell]:
    """Squares of a round size, such as the 100 km of Sentinel-2's. They cover the area once."""
    whole = [GridCell(None, area, granules)]
    outlines = [granule.footprint for granule in granules]
    if area is None or area.crs is None or None in outlines:
        return whole
    wanted = polygons_of(area.lonlat & shapely.union_all(outlines))
    if wanted.is_empty or shapely.covers(shapely.envelope(outlines), wanted).any():
        return whole
    zones = _by_projection([granule for granule in granules if granule.find(band)], band)
    sides = {crs: _tile_side(members, band, crs) for crs, members in zones.items()}
    if all(_side(Area(wanted).to(crs)) <= LARGEST_SINGLE * sides[crs] for crs in zones):
        return whole
    return [
        cell
        for crs, share in _shares(zones, wanted).items()
        for cell in _squares(Area(share).to(crs), crs, _round_down(sides[crs]), zones[crs])
    ]


def _by_projection(granules: Sequence[Granule], band: str) -> dict[str, list[Granule]]:
    zones: dict[str, list[Granule]] = {}
    for granule in granules:
        try:
            if crs := granule.crs(band):
                zones.setdefault(crs, []).append(granule)
        except ReadError:  # every cell's load will say so
            continue
    return dict(sorted(zones.items()))


def _tile_side(granules: Sequence[Granule], band: str, crs: str) -> float:
    """In the projection's units. A footprint may be a sliver of its tile, so a file is asked."""
    for granule in sorted(granules, key=lambda granule: -shapely.area(granule.footprint)):
        try:
            return _side(extent_of(granule.plane(band).raster.grid).to(crs))
        except ReadError as error:
            failure = error
    raise failure


def _shares(
    zones: dict[str, list[Granule]], wanted: shapely.Geometry
) -> dict[str, shapely.Geometry]:
    """Where projections overlap, each takes the ground that it is meant for."""
    covered = {crs: shapely.union_all([s.footprint for s in group]) for crs, group in zones.items()}
    shares = dict.fromkeys(zones, shapely.Polygon())
    for is_home, crs in product((True, False), zones):
        share = polygons_of(wanted & covered[crs])
        if is_home and (home := pyproj.CRS(crs).area_of_use):
            share = polygons_of(share & Area.from_bbox(home.bounds).shape)
        shares[crs], wanted = shares[crs] | share, polygons_of(wanted - share)
    return {crs: share for crs, share in shares.items() if not share.is_empty}


def _squares(
    share: shapely.Geometry, crs: str, side: float, granules: Sequence[Granule]
) -> Iterator[GridCell]:
    west, south, east, north = np.array(share.bounds) / side
    outlines = shapely.STRtree([granule.footprint for granule in granules])
    rows, cols = (range(math.floor(a), math.ceil(b)) for a, b in ((south, north), (west, east)))
    for row, col in product(reversed(rows), cols):
        square = shapely.box(*np.array([col, row, col + 1, row + 1]) * side)
        area = Area(polygons_of(share & square), crs)
        if area.shape.area > 1e-7 * square.area:
            near = sorted(outlines.query(area.lonlat, "intersects"))
            label = crs if len(crs) < 20 else "cell"
            yield GridCell(
                f"{label} {col * side:.10g} {row * side:.10g}", area, [granules[i] for i in near]
            )


def _side(shape: shapely.Geometry) -> float:
    west, south, east, north = shape.bounds
    return math.inf if shape.is_empty else float(max(east - west, north - south))


def _round_down(length: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(length * (1 + 1e-9)))
    return max(step * power for step in (1, 2, 5) if step * power <= length * (1 + 1e-9))


@dataclass(frozen=True, eq=False)
class Partition:
    name: str  # for messages; empty if it is all that was found
    items: Sequence[pystac.Item]
    cell: Area | None = None  # in place of the area that was asked for
    reference: str | None = None
    period: str | None = None  # of a series


def partition(
    granules: Sequence[Granule], band: str, area: Area | None, every: str | None, max_frames: int
) -> list[Partition]:
    return [
        Partition(
            ", ".join(filter(None, (cell.name, period))),
            list({id(granule.item): granule.item for granule in members}.values()),
            cell.area if cell.name else None,
            reference,
            period,
        )
        for cell in cut_into_cells(granules, band, area)
        for period, members, reference in _periods(cell, every, max_frames)
    ]


def _periods(
    cell: GridCell, every: str | None, max_frames: int
) -> Iterator[tuple[str | None, Sequence[Granule], str | None]]:
    """Each period's name, its granules, and the one to show if it is not a composite."""
    if every is None:
        yield None, cell.granules, None
        return
    overpasses = group_overpasses(cell.granules)
    if every == "acquisition":
        for members in overpasses:
            shown = cover(members, cell.area, None, {})[0]
            nearest = _nearest(overpasses, members[0].time)[: CANDIDATES_PER_FRAME * max_frames]
            others = [granule for group in nearest if group is not members for granule in group]
            yield shown.name, [*members, *others], shown.name
        return
    periods: dict[str, list[Granule]] = {}
    for members in overpasses:
        periods.setdefault(members[0].time.strftime(PERIODS[every]), []).extend(members)
    for period, members in periods.items():
        yield period, members, None


def _nearest(overpasses: list[list[Granule]], time: datetime) -> list[list[Granule]]:
    return sorted(overpasses, key=lambda members: abs(members[0].time - time))
