"""Divides what a search found into the inputs of single items: by place, and by time.

An area that is larger than one source tile is cut into cells on the tiles' own projections.
Without an area, a user's own files are divided only where they lie far apart.
"""

import math
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import accumulate, product
from typing import NamedTuple

import numpy as np
import pyproj
import pystac
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox

from srstac.catalog.area import Area, polygons_of
from srstac.catalog.bands import all_bands
from srstac.catalog.items import cloud_percent
from srstac.errors import UsageError
from srstac.raster.grid import covering, crs_of, extent_of, ground_of
from srstac.stack.granules import Granule
from srstac.stack.overpasses import candidates_for, cover, file_grids, group_overpasses, usual_crs
from srstac.stack.places import are_own_files, extent_of_all, places_of

PERIODS = {"month": "%Y-%m", "week": "%G-W%V"}

CLEAR_DATES = 16  # in a window of a series; twice as many gain 0.02 dB in the training town
COARSEST_BAND_PX = 6  # Sentinel-2's 60 m, in its finest pixels
MAX_DENOMINATOR = 4  # of a ratio of pixel sizes; Landsat's pan is 3/4 of Sentinel-2's 20 m

# No measurement is on record for any of these.
SIZE_TOLERANCE = 0.2  # the share by which the pixels of one grid's frames may differ
LARGEST_SINGLE = 1.25  # in tiles; footprints are rough, and a small mosaic is better left whole
MARGIN_PX = 96  # around a cell
STEPS_PER_SIDE = 4  # from one tie point to the next, along a whole side of a cell
_SLIVER_SHARE = 1e-7  # a square with no more than this in the area gets no cell
_MAX_CRS_LABEL = 20  # characters; a CRS that is longer, as WKT is, does not name a cell
_RECENT_PLACES = 64  # that a grid is compared with, so that planning stays linear


class Border(NamedTuple):
    """Where a cell meets its neighbours, which find the same places without being asked."""

    reach: Area  # the cell and the ground that it reads around itself
    tie_points: dict[str, list[tuple[float, float]]]  # by side: x and y of points on it


@dataclass(frozen=True, eq=False)
class GridCell:
    """The ground of one output, with the granules that may show it."""

    name: str | None  # None for an area that is not cut
    area: Area | None
    granules: Sequence[Granule]
    border: Border | None = None


def cut_into_places(granules: Sequence[Granule], reference: str | None) -> list[GridCell]:
    """Makes a cell without an area of each place in a user's own files that the reference shows."""
    whole = [GridCell(None, None, granules)]
    if not are_own_files(granules):
        return whole
    places = places_of(granules)
    if reference and len(places) > 1:
        wanted = set(candidates_for(reference, list(granules), {}))
        if sum(not wanted.isdisjoint(place) for place in places) == 1:
            return whole
    if len(places) == 1:
        return whole
    return [GridCell(f"around {place[0].name}", None, place) for place in places]


def cut_into_cells(granules: Sequence[Granule], band: str, area: Area) -> list[GridCell]:
    """Cuts a large area into squares that cover it once. A small area stays one cell.

    The squares have a round size, such as the 100 km of Sentinel-2's.
    """
    whole = [GridCell(None, area, granules)]
    outlines = [granule.footprint for granule in granules]
    if area.crs is None or None in outlines:
        return whole
    wanted = polygons_of(area.lonlat & shapely.union_all(outlines))
    if wanted.is_empty or shapely.covers(shapely.envelope(outlines), wanted).any():
        return whole
    zones: dict[str, list[Granule]] = {}
    sides: dict[str, float] = {}  # a footprint may be a sliver of its tile, so the files tell
    pixel_sizes: dict[str, float] = {}
    grids = file_grids(granules, band)
    for granule, grid in grids.items():
        if crs := crs_of(grid):
            zones.setdefault(crs, []).append(granule)
            pixel_sizes[crs] = abs(grid.transform.a)
            sides[crs] = max(sides.get(crs, 0), _side(extent_of(grid).shape))
    if all(_side(Area(wanted).on(crs)) <= LARGEST_SINGLE * sides[crs] for crs in zones):
        return whole
    cells: list[GridCell] = []
    for crs, share in _shares(dict(sorted(zones.items())), wanted).items():
        side = _round_down(sides[crs])
        at_home = [grids[granule] for granule in zones[crs]]
        cells += _squares(Area(share).to(crs), crs, side, pixel_sizes[crs], at_home, granules)
    return cells


def _shares(
    zones: dict[str, list[Granule]], wanted: shapely.Geometry
) -> dict[str, shapely.Geometry]:
    """Divides the wanted ground among the projections, in degrees.

    Where projections overlap, each takes the ground that it is meant for.
    """
    covered = {crs: shapely.union_all([x.footprint for x in group]) for crs, group in zones.items()}
    shares = dict.fromkeys(zones, shapely.Polygon())
    for is_home, crs in product((True, False), zones):
        share = polygons_of(wanted & covered[crs])
        if is_home and (home := pyproj.CRS(crs).area_of_use):
            share = polygons_of(share & Area.from_bbox(home.bounds).shape)
        shares[crs] |= share
        wanted = polygons_of(wanted - share)
    return {crs: share for crs, share in shares.items() if not share.is_empty}


def _squares(
    share: shapely.Geometry,
    crs: str,
    side: float,
    pixel_size: float,
    at_home: Iterable[GeoBox],
    granules: Sequence[Granule],
) -> Iterator[GridCell]:
    """Cuts one projection's share of the area into cells, from the north-west, row by row.

    The share, `side` and `pixel_size` are in the units of `crs`. `at_home` are its files' grids.
    """
    west, south, east, north = np.array(share.bounds) / side
    loose = share.buffer(pixel_size, quad_segs=1)  # an edge on a square's side counts
    # Beyond its own zone's files, a margin would have to be resampled.
    ground = ground_of(at_home, crs).buffer(-pixel_size, join_style="mitre")
    outlines = shapely.STRtree([granule.footprint for granule in granules])
    label = crs if len(crs) < _MAX_CRS_LABEL else "cell"
    rows = range(math.floor(south), math.ceil(north))
    cols = range(math.floor(west), math.ceil(east))
    for row, col in product(reversed(rows), cols):
        square = shapely.box(*np.array([col, row, col + 1, row + 1]) * side)
        area = Area(polygons_of(share & square), crs)
        if area.shape.area > _SLIVER_SHARE * square.area:
            around = area.shape.buffer(MARGIN_PX * pixel_size, join_style="mitre") & ground
            reach = Area(polygons_of(around | area.shape), crs)
            near = [granules[i] for i in sorted(outlines.query(reach.lonlat, "intersects"))]
            name = f"{label} {col * side:.10g} {row * side:.10g}"
            yield GridCell(name, area, near, Border(reach, _tie_points(loose, square)))


def _tie_points(
    share: shapely.Geometry, square: shapely.Geometry
) -> dict[str, list[tuple[float, float]]]:
    """Lists by side the ends of its part in the share, and the points that divide it evenly."""
    west, south, east, north = square.bounds
    ends = {
        "top": [(west, north), (east, north)],
        "bottom": [(west, south), (east, south)],
        "left": [(west, north), (west, south)],
        "right": [(east, north), (east, south)],
    }
    longest_step = (east - west) / STEPS_PER_SIDE * 1.01  # so that rounding adds no step
    tie_points = {}
    for name, line in ends.items():
        part = shapely.segmentize(shapely.LineString(line), longest_step) & share
        if part.length:
            tie_points[name] = sorted(set(map(tuple, shapely.get_coordinates(part).tolist())))
    return tie_points


def _side(shape: shapely.Geometry) -> float:
    """Returns the longer side of a shape's bounds, or infinity if it is empty."""
    if shape.is_empty:
        return math.inf
    west, south, east, north = shape.bounds
    return float(max(east - west, north - south))


def _round_down(length: float) -> float:
    """Rounds down to 1, 2 or 5 times a power of ten."""
    length *= 1 + 1e-9  # so that a round length stays, despite floating-point error
    power = 10.0 ** math.floor(math.log10(length))
    return max(step * power for step in (1, 2, 5) if step * power <= length)


@dataclass(frozen=True, eq=False)
class Partition:
    """The items of one output, as `load` takes them."""

    name: str  # for messages; empty if it is all that was found
    items: Sequence[pystac.Item]
    reader: str = field(default_factory=lambda: uuid.uuid4().hex)  # loads of one share downloads
    cell: Area | None = None  # in place of the area that was asked for
    border: Border | None = None  # of that cell
    place: str | None = None  # its name, if it is one of several that no area sets apart
    reference: str | None = None
    period: str | None = None  # of a series
    anchor: Granule | None = None  # whose lattices the grid takes
    anchor_band: str | None = None  # if the anchor only guides: its band in which the grid nests
    extent: Area | None = None  # that the grid covers, whatever the frames do
    guide_scale: int | None = None  # the scale that reaches that band's pixels

    def __iter__(self) -> Iterator[pystac.Item]:
        return iter(self.items)


def partition(
    granules: Sequence[Granule],
    band: str,
    area: Area | None,
    every: str | None,
    max_frames: int,
    reference: str | None = None,
) -> list[Partition]:
    """Divides granules into the inputs of single items: one for each cell and period.

    Args:
        granules: All that the search found.
        band: The band whose files tell the grids.
        area: The ground that was asked for, if any.
        every: "month", "week" or "acquisition" for a series, or None.
        max_frames: The most frames of one item.
        reference: The id or date that is to be shown, if any.
    """
    parts = []
    cells = cut_into_cells(granules, band, area) if area else cut_into_places(granules, reference)
    for cell in cells:
        grids = file_grids(cell.granules, band) if cell.border or every else {}
        homes = _homes(grids, cell)
        foreign = {granule for granule in grids if cell.area and granule not in homes[0].granules}
        shared = Partition(
            name=cell.name or "",
            items=_items_of(cell.granules),
            reader=granules[0].options.reader,
            cell=cell.area if cell.name else None,
            border=cell.border,
            place=None if cell.area else cell.name,
            anchor=homes[0].anchor if homes else None,
        )
        if every is None:
            parts.append(_on_guides_grid(shared, cell, band, reference))
            continue
        overpasses = group_overpasses(cell.granules)
        homes = [_for_all_sensors(home, grids, cell.area) for home in homes]
        if every == "acquisition":
            periods = _acquisitions(overpasses, cell.area, homes, foreign, max_frames)
        else:
            periods = _periods(overpasses, PERIODS[every], cell.area, homes)
        for name, items, home, reference_name in periods:
            part = replace(
                shared,
                name=", ".join(filter(None, (cell.name, name))),
                items=items,
                reference=reference_name,
                period=name,
                anchor=home.anchor if home else None,
                extent=home.extent if home else None,
            )
            parts.append(part)
    return parts


def guiding(shown: Granule, granules: Iterable[Granule]) -> list[Granule]:
    """Lists the granules of the sensors that guide this one's, as far as they may share ground."""
    finer = (granule for granule in granules if granule.sensor.name in shown.sensor.guided_by)
    if shown.footprint is None:
        return list(finer)
    return [x for x in finer if x.footprint is None or x.footprint.intersects(shown.footprint)]


def guided_reference(granules: Sequence[Granule], reference: str | None) -> list[Granule]:
    """Lists the granules that a reference means, if a finer sensor among the others guides them."""
    if not reference or not any(granule.sensor.guided_by for granule in granules):
        return []
    with suppress(UsageError):  # loading will say so
        shown = candidates_for(reference, list(granules), {})
        if all(guiding(granule, granules) for granule in shown):
            return shown
    return []


def _on_guides_grid(part: Partition, cell: GridCell, band: str, reference: str | None) -> Partition:
    """Nests the grid of a reference in that of the finer sensor which guides it, if one does."""
    shown = guided_reference(cell.granules, reference)
    own_grids = file_grids(shown, band)
    if not own_grids:
        return part
    finer = sorted(guiding(shown[0], cell.granules), key=lambda x: abs(x.time - shown[0].time))
    finer_band = all_bands(finer[0].item, finer[0].sensor)[0]
    grids = file_grids(finer, finer_band)
    if not grids:
        return part
    crs = cell.area.crs if cell.name and cell.area else usual_crs(grids, cell.area)
    anchor = next((x for x in finer if x in grids and crs_of(grids[x]) == crs), None)
    if anchor is None:
        return part
    lattice = grids[anchor]
    ratio = simple_ratio(
        _pixel_size(next(iter(own_grids.values())), crs) / abs(lattice.transform.a)
    )
    ground = ground_of(own_grids.values(), crs)
    if cell.area:
        ground &= cell.area.on(crs)
    if ratio < 2 or ratio.denominator > 1 or ground.is_empty:
        return part
    extent = extent_of(covering(lattice, ground.bounds))
    return replace(
        part, anchor=anchor, anchor_band=finer_band, extent=extent, guide_scale=int(ratio)
    )


def _items_of(granules: Iterable[Granule]) -> list[pystac.Item]:
    return list({id(granule.item): granule.item for granule in granules}.values())


class _Home(NamedTuple):
    """One grid for all items of a place."""

    anchor: Granule
    extent: Area
    granules: set[Granule]  # that are at home on it


def _homes(grids: Mapping[Granule, GeoBox], cell: GridCell) -> list[_Home]:
    """Chooses one grid for an area, or without an area one for each place that granules show."""
    by_grid: dict[GeoBox, list[Granule]] = {}
    for granule, grid in grids.items():
        by_grid.setdefault(grid, []).append(granule)
    ranked = sorted(by_grid, key=lambda grid: -len(by_grid[grid]))
    if cell.area and grids:
        crs = cell.area.crs if cell.name else usual_crs(grids, cell.area)
        groups = [[grid for grid in ranked if crs_of(grid) == crs] or ranked]
    else:
        groups = _by_place(ranked)
        if len(groups) > 1 and are_own_files(grids):  # tiles and neighbours, which stay together
            crs = usual_crs(grids, None)
            anchor = next(by_grid[grid][0] for grid in ranked if crs_of(grid) == crs)
            return [_Home(anchor, extent_of_all(ranked, crs), set(grids))]

    def home(group: list[GeoBox]) -> _Home:
        crs = crs_of(group[0])
        shape = shapely.union_all([extent_of(grid).shape for grid in group if crs_of(grid) == crs])
        if cell.area:
            shape = cell.area.on(crs) & ground_of(ranked, crs)
        members = {granule for grid in group for granule in by_grid[grid]}
        return _Home(by_grid[group[0]][0], Area(polygons_of(shape), crs), members)

    return list(map(home, groups))


def _for_all_sensors(home: _Home, grids: Mapping[Granule, GeoBox], area: Area | None) -> _Home:
    """Moves a home to its finest pixels, with an extent that whole pixels of all sizes cover."""
    counts = Counter(grid for granule, grid in grids.items() if area or granule in home.granules)
    sizes = {grid: _pixel_size(grid, home.extent.crs) for grid in counts}
    least = min(sizes.values())
    if max(sizes.values()) < least * (1 + SIZE_TOLERANCE):
        return home
    lattice = next(x for x, _ in counts.most_common() if sizes[x] < least * (1 + SIZE_TOLERANCE))
    anchor = next(granule for granule, grid in grids.items() if grid == lattice)
    ratios = (simple_ratio(size / sizes[lattice]) for size in sizes.values())
    step_px = math.lcm(COARSEST_BAND_PX, *(ratio.numerator for ratio in ratios))
    steps = GeoBox((1, 1), lattice.transform @ Affine.scale(step_px), lattice.crs)
    extent = extent_of(covering(steps, home.extent.on(crs_of(lattice)).bounds))
    return _Home(anchor, extent, home.granules)


def _pixel_size(grid: GeoBox, crs: str | None) -> float:
    """Returns the side of a square that covers as much ground as a pixel, in the units of `crs`."""
    if grid.crs is None or crs is None:
        return float(abs(grid.transform.determinant) ** 0.5)
    return float((extent_of(grid).to(crs).area / (grid.height * grid.width)) ** 0.5)


def simple_ratio(ratio: float) -> Fraction:
    """Rounds a ratio of pixel sizes to the fraction that it stands for, such as 3/2."""
    return max(Fraction(ratio).limit_denominator(MAX_DENOMINATOR), Fraction(1, MAX_DENOMINATOR))


def _by_place(grids: Sequence[GeoBox]) -> list[list[GeoBox]]:
    """Groups the grids that show the same place."""
    groups: list[list[GeoBox]] = []
    for grid in grids:
        for group in groups[-_RECENT_PLACES:]:
            if _is_same_place(group[0], grid):
                group.append(grid)
                break
        else:
            groups.append([grid])
    return groups


def _is_same_place(one: GeoBox, other: GeoBox) -> bool:
    """Tells whether two grids share more than half of the ground that they cover together."""
    a, b = extent_of(one).shape, extent_of(other).to(crs_of(one))
    return (one.crs is None) == (other.crs is None) and (a & b).area > (a | b).area / 2


class _Period(NamedTuple):
    """One item of a series."""

    name: str
    items: Sequence[pystac.Item]  # one and the same list for all dates of a window in time
    home: _Home | None
    reference: str | None  # None for a composite


def _home_of(granules: Sequence[Granule], area: Area | None, homes: list[_Home]) -> _Home | None:
    return next((home for home in homes if area or not home.granules.isdisjoint(granules)), None)


def _periods(
    overpasses: list[list[Granule]], form: str, area: Area | None, homes: list[_Home]
) -> list[_Period]:
    """Lists a composite for each period, whose name is its acquisitions' time in this `form`."""
    periods: dict[str, list[Granule]] = {}
    for members in overpasses:
        periods.setdefault(members[0].time.strftime(form), []).extend(members)
    return [
        _Period(name, _items_of(own), _home_of(own, area, homes), None)
        for name, own in periods.items()
    ]


def _acquisitions(
    overpasses: list[list[Granule]],
    area: Area | None,
    homes: list[_Home],
    foreign: set[Granule],
    max_frames: int,
) -> list[_Period]:
    """Lists each acquisition as a reference, with the granules of its window in time."""
    shown = [cover(members, area, None, {}, foreign)[0] for members in overpasses]
    own_homes = [_home_of([granule], area, homes) for granule in shown]
    periods = {}
    for home in [*homes, None]:
        dates = [k for k, own in enumerate(own_homes) if own is home]
        clear_shares = [1 - (cloud_percent(shown[k].item) or 0) / 100 for k in dates]
        for own, used in time_windows(clear_shares, max_frames):
            items = _items_of(granule for date in dates[used] for granule in overpasses[date])
            for date in dates[own]:
                periods[date] = _Period(shown[date].name, items, home, shown[date].name)
    return [periods[date] for date in sorted(periods)]


def time_windows(clear_shares: Sequence[float], max_frames: int) -> Iterator[tuple[slice, slice]]:
    """Cuts a series into windows. Yields the dates that each makes, and those that it uses.

    They count from the start, so later dates change only the last window. That one also uses dates
    of the window before, to be as long.
    """

    def length(shares: Sequence[float]) -> int:
        sums = accumulate(shares[:max_frames])
        return next((k for k, total in enumerate(sums, 1) if total >= CLEAR_DATES), max_frames)

    start = 0
    while start < len(clear_shares):
        first, stop = start, start + length(clear_shares[start:])
        if stop > len(clear_shares):
            stop = len(clear_shares)
            first = min(max(stop - length(clear_shares[::-1]), 0), start)
        yield slice(start, stop), slice(first, stop)
        start = stop
