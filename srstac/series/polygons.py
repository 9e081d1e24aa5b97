"""A user's polygons, each with its attributes, and where they lie on a grid."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from srstac.catalog.aoi import Attributes, read_features
from srstac.catalog.area import LONLAT, Area, is_in_degrees, polygons_of, transformer, wrap
from srstac.process import ignoring

NO_POLYGON = "no polygon"
REPAIRED = "repaired"
OUTSIDE = "outside"
PARTLY_OUTSIDE = "partly outside"
TOO_LARGE = "too large"

Cell = str | int | float | bool | None

# Straight edges bend in another projection, so they are cut into pieces of about 100 m. Those
# bend by millimetres. An outline of more than 1,000 km gets longer pieces.
_EDGE_DEG, _EDGE_M = 0.001, 100
_MOST_PIECES = 10_000
_NEAR_DEG = 0.1  # around a grid; only polygons beyond this are surely outside it
_ROUNDING_PX = 1e-3  # what may stick out of a grid unremarked; 9 decimals of a degree are 0.1 mm
_LARGEST_SQUARE_DEG = 60 * 60  # a UTM zone folds over 90° from its middle
_LONGEST_PX = 1e12  # of an outline; up to this, a float64 holds a thousandth of a pixel
_POLYGONAL = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)


@dataclass(frozen=True)
class Polygons:
    """The features of a file, in its order."""

    shapes: np.ndarray  # as they were given, or None
    crs: str
    columns: dict[str, list[Cell]]  # the attributes; all cells of a column have one type

    @classmethod
    def read(cls, source: Any) -> "Polygons":
        """Reads all layers. If there are several, an attribute names each feature's own."""
        layers = read_features(source, "The field list")
        systems = {layer.crs for layer in layers}
        crs = systems.pop() if len(systems) == 1 else LONLAT
        shapes = []
        rows = []
        for layer in layers:
            shapes += list(_reprojected(shapely.force_2d(layer.shapes), layer.crs, crs))
            origin = {"layer": layer.layer_name} if len(layers) > 1 else {}
            rows += [origin | row for row in layer.attributes]
        return cls(np.array(shapes, object), crs, _columns(rows))

    def on(self, grid: GeoBox) -> tuple[np.ndarray, list[str]]:
        """Returns the valid shapes in a grid's pixels, and a note for each.

        A shape is None if it covers no pixel.
        """
        with ignoring():  # about coordinates that are not numbers
            shapes = _only(self.shapes, _is_finite(self.shapes))
            shapes, is_repaired = _valid(_cut_at_antimeridian(shapes, self.crs))
            has_area = shapely.area(shapes) > 0
            is_near = has_area & _is_near(shapes, self.crs, grid)
            fits = _fits(shapes, self.crs, grid)
            shapes = _in_pixels(_only(shapes, is_near & fits), self.crs, grid)
            is_shown = shapely.length(shapes) < _LONGEST_PX
            shapes, _ = _valid(_only(shapes, is_shown))
        whole = shapely.box(0, 0, grid.width, grid.height)
        is_met = shapely.intersects(shapes, whole) & ~shapely.touches(shapes, whole)
        is_within = shapely.within(shapes, whole.buffer(_ROUNDING_PX))
        places = np.select(
            [~has_area, is_near & ~is_shown, ~is_met, ~is_within],
            [NO_POLYGON, TOO_LARGE, OUTSIDE, PARTLY_OUTSIDE],
            "",
        )
        repairs = np.where(is_repaired & has_area, REPAIRED, "")
        notes = [", ".join(filter(None, words)) for words in zip(repairs, places, strict=True)]
        return _only(shapes, is_met), notes


def _only(shapes: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """Returns the shapes, with None for those that are not kept."""
    kept = np.array(shapes, object)
    kept[~is_kept] = None
    return kept


def _is_finite(shapes: np.ndarray) -> np.ndarray:
    return np.asarray(np.isfinite(shapely.length(shapes)))


def _valid(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each shape's valid polygons, and which shapes were invalid."""
    is_given = ~shapely.is_missing(shapes)
    is_invalid = is_given & ~shapely.is_valid(shapes)
    is_mixed = is_given & ~np.isin(shapely.get_type_id(shapes), _POLYGONAL)
    valid = shapes.copy()
    for index in np.flatnonzero(is_invalid | is_mixed):
        valid[index] = polygons_of(shapes[index])
    return valid, is_invalid


def _cut_at_antimeridian(shapes: np.ndarray, crs: str) -> np.ndarray:
    if not is_in_degrees(crs):
        return shapes
    west, _, east, _ = shapely.bounds(shapes).T
    cut = shapes.copy()
    for index in np.flatnonzero((east - west > 180) | (east > 180) | (west < -180)):
        cut[index] = wrap(shapes[index])
    return cut


def _is_near(shapes: np.ndarray, crs: str, grid: GeoBox) -> np.ndarray:
    """Tells which shapes may meet a grid. On it, one far away could turn inside out."""
    if grid.crs == crs and not is_in_degrees(crs):
        return np.ones(len(shapes), bool)
    near = Area(grid.extent.geom, str(grid.crs)).lonlat.buffer(_NEAR_DEG)
    lonlat = _reprojected(shapes, crs, LONLAT)
    lonlat = _only(lonlat, _is_finite(lonlat))
    shapely.prepare(near)
    return np.asarray(shapely.intersects(near, _cut_at_antimeridian(lonlat, LONLAT)))


def _fits(shapes: np.ndarray, crs: str, grid: GeoBox) -> np.ndarray:
    """Tells which shapes are small enough to keep their inside in the grid's projection."""
    is_projected = is_in_degrees(crs) and not is_in_degrees(str(grid.crs))
    largest = _LARGEST_SQUARE_DEG if is_projected else np.inf
    return np.asarray(shapely.area(shapes) < largest)


def _in_pixels(shapes: np.ndarray, crs: str, grid: GeoBox) -> np.ndarray:
    west, _, east, _ = grid.boundingbox
    is_past_180 = is_in_degrees(str(grid.crs)) and max(-west, east) > 180
    antipode = (west + east) / 2 - 180

    def to_pixels(x: np.ndarray, y: np.ndarray) -> Any:
        if is_past_180:
            x = (x - antipode) % 360 + antipode
        return ~grid.transform @ (x, y)

    if grid.crs != crs:
        shapes = _reprojected(shapes, crs, str(grid.crs))
    return np.asarray(shapely.transform(shapes, to_pixels, interleaved=False))


def _reprojected(shapes: np.ndarray, source: str, target: str) -> np.ndarray:
    if source == target:
        return shapes
    shapes = _only(shapes, _is_finite(shapes))
    shortest = _EDGE_DEG if is_in_degrees(source) else _EDGE_M
    lengths = np.fmax(shapely.length(shapes) / _MOST_PIECES, shortest)
    # GEOS repairs an invalid shape as it cuts its edges, and would lose a part.
    dense = shapes.copy()
    is_valid = shapely.is_valid(shapes)
    dense[is_valid] = shapely.segmentize(shapes[is_valid], lengths[is_valid])
    move = transformer(source, target).transform
    return np.asarray(shapely.transform(dense, move, interleaved=False))


def _columns(rows: list[Attributes]) -> dict[str, list[Cell]]:
    """Turns attributes into columns, without those that no feature has a value for."""
    columns = {}
    for key in dict.fromkeys(key for row in rows for key in row):
        cells = [_cell(row.get(key)) for row in rows]
        kinds = {type(cell) for cell in cells if cell is not None}
        if kinds == {int, float}:
            cells = [None if cell is None else float(cell) for cell in cells]
        elif len(kinds) > 1:
            cells = [None if cell is None else str(cell) for cell in cells]
        if kinds:
            columns[str(_cell(str(key)))] = cells
    return columns


def _cell(value: Any) -> Cell:
    """Returns a value as a table can hold it. Lists and objects become JSON."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or (isinstance(value, int) and abs(value) < 2**63):
        return value
    if isinstance(value, list | dict):
        value = json.dumps(value, ensure_ascii=False, default=str)
    return str(value).encode(errors="replace").decode()  # JSON may hold half a surrogate pair
