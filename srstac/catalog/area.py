"""Areas on the Earth, in any CRS and on both sides of the antimeridian."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyproj
import shapely
from shapely import affinity

from srstac.errors import UsageError

LONLAT = "EPSG:4326"
BboxLike = str | Sequence[float]

DEFAULT_SIZE = "5km"
_METRES = {"m": 1, "km": 1000, "mi": 1609.344}
_WORLD = shapely.box(-180, -90, 180, 90)
_MAX_SIZE_M = 1e7  # from the equator to a pole
_OUTLINE_SEGMENTS = 256  # at least, in an outline that is reprojected; no measurement is on record


@dataclass(frozen=True)
class Area:
    """Polygons and their CRS, which is None for plain images."""

    shape: shapely.Geometry
    crs: str | None = LONLAT

    @classmethod
    def from_bbox(cls, bbox: BboxLike) -> "Area":
        west, south, east, north = _four_numbers(bbox)
        if max(abs(west), abs(east)) > 360:
            raise UsageError(
                "The bbox is not in degrees. Give west,south,east,north as longitude and latitude, "
                "or projected coordinates with their CRS as the AOI (--aoi)."
            )
        if max(abs(south), abs(north)) > 90:
            raise UsageError(
                "The bbox has a latitude beyond 90°, so latitude and longitude are probably "
                f"swapped. Put longitude first (--bbox={south:g},{west:g},{north:g},{east:g})."
            )
        if south >= north or west == east:
            raise UsageError("The bbox is empty. Its order is west,south,east,north.")
        if 0 < west - east < 180:
            raise UsageError(
                "The bbox's west edge lies east of its east edge. Its order is "
                "west,south,east,north, with negative longitudes west of Greenwich."
            )
        turn = 360 if west > east else 0  # across the antimeridian
        return cls(wrap(shapely.box(west, south, east + turn, north)))

    @cached_property
    def lonlat(self) -> shapely.Geometry:
        """The polygons in degrees, cut at the antimeridian."""
        if self.crs != LONLAT:
            return wrap(self.to(LONLAT))
        if self.shape.is_empty or _WORLD.covers(self.shape):
            return self.shape
        # With short edges, none is taken for a jump across the antimeridian.
        return wrap(shapely.segmentize(self.shape, 90))

    def on(self, crs: str | None) -> shapely.Geometry:
        """Returns the polygons as `to` does, but past 180° where that keeps them in one piece."""
        shape = self.to(crs)
        if shape.is_empty or not is_in_degrees(crs):
            return shape
        parts = []
        for polygon in polygons_in(shape):
            turn = 360 if polygon.bounds[2] <= 0 else 0  # for one that lies west of Greenwich
            parts.append(affinity.translate(polygon, turn))
        joined = shapely.union_all(parts)
        return joined if _width(joined) < _width(shape) - 1 else shape

    def to(self, crs: str | None) -> shapely.Geometry:
        """Returns the polygons in another CRS, or an empty one where that cannot show them."""
        if crs is None or self.crs is None or crs == self.crs or self.shape.is_empty:
            return self.shape
        # Straight edges bend in another projection.
        dense = shapely.segmentize(self.shape, self.shape.length / _OUTLINE_SEGMENTS)
        moved = shapely.transform(dense, transformer(self.crs, crs).transform, interleaved=False)
        if not np.isfinite(shapely.get_coordinates(moved)).all():
            return shapely.Polygon()
        return moved if crs == LONLAT else polygons_of(moved)


@lru_cache(maxsize=64)
def transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


@lru_cache(maxsize=64)
def is_in_degrees(crs: str | None) -> bool:
    return crs is not None and pyproj.CRS(crs).is_geographic


def _width(shape: shapely.Geometry) -> float:
    return float(shape.bounds[2] - shape.bounds[0])


def stac_outline(shape: shapely.Geometry) -> dict[str, Any]:
    """Returns an item's geometry and bbox, from polygons that `wrap` has cut."""
    west, south, east, north = shape.bounds
    joined = Area(shape).on(LONLAT)
    if _width(joined) < _width(shape):  # it crosses the antimeridian, so west is the greater
        west, east = joined.bounds[0], joined.bounds[2] - 360
    geometry = json.loads(shapely.to_geojson(shapely.orient_polygons(shape)))
    return {"geometry": geometry, "bbox": [west, south, east, north]}


def polygons_of(shape: shapely.Geometry) -> shapely.Geometry:
    """Returns the valid union of all that has an area in `shape`."""
    valid = [
        shapely.make_valid(part, method="structure", keep_collapsed=False)
        for part in polygons_in(shape)
    ]
    return shapely.union_all(valid)


def wrap(shape: shapely.Geometry) -> shapely.Geometry:
    """Cuts polygons in degrees where they jump across the antimeridian or run past it."""
    pieces = []
    for polygon in map(_unwrapped, polygons_in(shape)):
        valid = polygons_of(polygon)
        if valid.is_empty or _WORLD.covers(valid):
            pieces.append(valid)
        else:
            pieces += [affinity.translate(valid, turn) & _WORLD for turn in (-360, 0, 360)]
    return polygons_of(shapely.GeometryCollection(pieces))


def polygons_in(shape: shapely.Geometry) -> list[shapely.Polygon]:
    """Lists the polygons that a shape holds, as they are."""
    if hasattr(shape, "geoms"):
        return [polygon for part in shape.geoms for polygon in polygons_in(part)]
    if isinstance(shape, shapely.Polygon) and not shape.is_empty:
        return [shape]
    return []


def _unwrapped(polygon: shapely.Polygon) -> shapely.Polygon:
    """Returns the polygon with longitudes that run on where they jumped by a turn."""
    lon, lat = shapely.get_coordinates(polygon.exterior).T
    steps = np.abs(np.diff(lon))
    if not ((steps > 180) & (steps < 360)).any():
        return polygon
    lon = np.unwrap(lon, period=360)
    if abs(lon[-1] - lon[0]) > 180:  # the ring goes round a pole
        pole = math.copysign(90, lat.mean())
        return shapely.Polygon([*zip(lon, lat, strict=True), (lon[-1], pole), (lon[0], pole)])
    west = lon.min()
    return shapely.transform(polygon, lambda x, y: ((x - west + 1) % 360 + west - 1, y),
                             interleaved=False)  # fmt: skip


def _numbers(text: BboxLike) -> list[float]:
    """Reads the numbers of a text or a sequence. The list is empty unless all are finite."""
    parts: Any = text
    if isinstance(text, str):
        parts = re.split(r"\s*[,;]\s*|\s+", text.replace("−", "-").strip("[]() \t\r\n"))
    try:
        numbers = [float(part) for part in parts]
    except (TypeError, ValueError):
        return []
    return numbers if all(map(math.isfinite, numbers)) else []


def _four_numbers(bbox: BboxLike) -> list[float]:
    numbers = _numbers(bbox)
    if len(numbers) == 6:  # with heights
        numbers = [*numbers[:2], *numbers[3:5]]
    if len(numbers) != 4:
        raise UsageError(
            f"The bbox {bbox!r} is not four numbers. Write west,south,east,north in degrees, "
            "such as -76.1,37.6,-76.0,37.7"
        )
    return numbers


def bbox_around(
    point: str | Sequence[float] | None, size: str | float | None, bbox: BboxLike | None, aoi: Any
) -> BboxLike | None:
    """Returns the square of side `size` around `point`, or without a point, `bbox`."""
    if point is None:
        if size is not None:
            raise UsageError("A size needs its middle. Give a point (--point LON,LAT).")
        return bbox
    if bbox is not None or aoi is not None:
        raise UsageError("Give only one of a point, a bbox and an AOI.")
    numbers = _numbers(point)
    if len(numbers) != 2 or abs(numbers[0]) > 360 or abs(numbers[1]) > 90:
        raise UsageError(
            f"The point {point!r} is not longitude,latitude in degrees, such as 11.3,46.5"
        )
    if size is None:
        size = DEFAULT_SIZE
    lon, lat = numbers
    half_m = _metres(size) / 2
    azimuths_deg = [270, 180, 90, 0]  # west, south, east and north
    xs, ys, _ = pyproj.Geod(ellps="WGS84").fwd([lon] * 4, [lat] * 4, azimuths_deg, [half_m] * 4)
    return [xs[0], ys[1], xs[2], ys[3]]


def _metres(size: str | float) -> float:
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(km|m|mi)", str(size).strip().lower())
    metres = float(found[1]) * _METRES[found[2]] if found else size
    if isinstance(metres, str) or not 0 < metres < _MAX_SIZE_M:
        raise UsageError(f"The size {size!r} is no length. Write it with its unit, as 5km or 800m.")
    return metres
