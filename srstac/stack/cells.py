"""Cuts an area that is larger than one source tile into cells on the tiles' own projections."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pyproj
import shapely

from srstac.catalog.area import Area, polygons_of
from srstac.errors import ReadError
from srstac.stack.grids import extent_of
from srstac.stack.scenes import Scene

LARGEST_SINGLE = 1.25  # in tiles; footprints are rough, and a small mosaic is better left whole


@dataclass(frozen=True, eq=False)
class Cell:
    name: str | None  # None for an area that is not cut
    area: Area | None
    scenes: Sequence[Scene]


def cut_into_cells(scenes: Sequence[Scene], band: str, area: Area | None) -> list[Cell]:
    """Squares of a round size, such as the 100 km of Sentinel-2's. They cover the area once."""
    whole = [Cell(None, area, scenes)]
    outlines = [scene.footprint for scene in scenes]
    if area is None or area.crs is None or None in outlines:
        return whole
    wanted = polygons_of(area.lonlat & shapely.union_all(outlines))
    if wanted.is_empty or shapely.covers(shapely.envelope(outlines), wanted).any():
        return whole
    zones = _by_projection([scene for scene in scenes if scene.find(band)], band)
    sides = {crs: _tile_side(members, band, crs) for crs, members in zones.items()}
    if all(_side(Area(wanted).to(crs)) <= LARGEST_SINGLE * sides[crs] for crs in zones):
        return whole
    return [
        cell
        for crs, share in _shares(zones, wanted).items()
        for cell in _squares(Area(share).to(crs), crs, _round_down(sides[crs]), zones[crs])
    ]


def _by_projection(scenes: Sequence[Scene], band: str) -> dict[str, list[Scene]]:
    zones: dict[str, list[Scene]] = {}
    for scene in scenes:
        try:
            if crs := scene.crs(band):
                zones.setdefault(crs, []).append(scene)
        except ReadError:  # every cell's load will say so
            continue
    return dict(sorted(zones.items()))


def _tile_side(scenes: Sequence[Scene], band: str, crs: str) -> float:
    """In the projection's units. A footprint may be a sliver of its tile, so a file is asked."""
    for scene in sorted(scenes, key=lambda scene: -shapely.area(scene.footprint)):
        try:
            return _side(extent_of(scene.plane(band).raster.grid).to(crs))
        except ReadError as error:
            failure = error
    raise failure


def _shares(zones: dict[str, list[Scene]], wanted: shapely.Geometry) -> dict[str, shapely.Geometry]:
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
    share: shapely.Geometry, crs: str, side: float, scenes: Sequence[Scene]
) -> Iterator[Cell]:
    west, south, east, north = np.array(share.bounds) / side
    outlines = shapely.STRtree([scene.footprint for scene in scenes])
    rows, cols = (range(math.floor(a), math.ceil(b)) for a, b in ((south, north), (west, east)))
    for row, col in product(reversed(rows), cols):
        square = shapely.box(*np.array([col, row, col + 1, row + 1]) * side)
        area = Area(polygons_of(share & square), crs)
        if area.shape.area > 1e-7 * square.area:
            near = sorted(outlines.query(area.lonlat, "intersects"))
            label = crs if len(crs) < 20 else "cell"
            yield Cell(
                f"{label} {col * side:.10g} {row * side:.10g}", area, [scenes[i] for i in near]
            )


def _side(shape: shapely.Geometry) -> float:
    west, south, east, north = shape.bounds
    return math.inf if shape.is_empty else float(max(east - west, north - south))


def _round_down(length: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(length * (1 + 1e-9)))
    return max(step * power for step in (1, 2, 5) if step * power <= length * (1 + 1e-9))
