"""Reads polygons from GeoJSON, Esri JSON, WKT, GeoPackage, Shapefile, KML or a Python geometry."""

import json
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from srstac.catalog.area import LONLAT, Area, BboxLike, polygons_in, polygons_of, wrap
from srstac.errors import ReadError, UsageError
from srstac.io import limits
from srstac.io.access import Location
from srstac.io.documents import parse_json, read_bytes
from srstac.process import ignoring

logger = logging.getLogger(__name__)

Attributes = dict[str, Any]

_LAST_EPSG_CODE = 32767  # Esri's own codes lie above it
_NO_BRACKETS = bytes(set(range(256)) - set(b"()"))
_BINARY_FORMATS = {".gpkg", ".shp", ".zip", ".kmz", ".fgb"}
_INLINE = re.compile(r"\s*(\{|SRID=\d+;|[A-Z]+\s*(Z|M|ZM)?\s*\(\s*[-(\dA-Z])", re.I)
_SHAPE_ERRORS = (
    shapely.errors.ShapelyError, ValueError, TypeError, KeyError, IndexError, AttributeError,
    RecursionError,
)  # fmt: skip


@dataclass(frozen=True)
class Features:
    """The features of one layer of a file, in its order."""

    shapes: list[shapely.Geometry | None]
    attributes: list[Attributes]  # for each shape, if they were read
    crs: Any
    layer_name: str = ""


def area_from(bbox: BboxLike | None, aoi: Any) -> Area | None:
    """Returns the area that a bbox or an AOI names, or None if neither is given."""
    if bbox is not None and aoi is not None:
        raise UsageError("Give either a bbox or an AOI, not both.")
    if bbox is not None:
        return Area.from_bbox(bbox)
    if aoi is None or isinstance(aoi, Area):
        return aoi
    return read_aoi(aoi)


def read_aoi(aoi: Any) -> Area:
    """Reads a path, GeoJSON or WKT text, a GeoJSON dict, or an object with `__geo_interface__`."""
    name = _called(aoi, "The AOI")
    with _explaining(name):
        areas = [_joined(layer, name) for layer in _layers(aoi, name, as_table=False)]
        if len(areas) == 1:
            return areas[0]
        return _joined(Features([area.lonlat for area in areas], [], LONLAT), name)


def read_features(source: Any, title: str) -> list[Features]:
    """Reads what `read_aoi` does, but each feature on its own, with its attributes.

    A feature whose geometry is missing or unreadable stays, with None as its shape. `title` is what
    messages call the source.
    """
    name = _called(source, title)
    with _explaining(name):
        layers = _layers(source, name, as_table=True)
        layers = [x for x in layers if any(map(polygons_in, x.shapes))]
        if not layers:
            raise _no_polygon(name)
        return [replace(layer, crs=_checked_crs(layer, name)) for layer in layers]


def path_of(source: Any) -> Path | None:
    """Returns the file that a source of polygons names, or None if it holds them itself."""
    is_text = isinstance(source, str) and not os.path.lexists(source) and _INLINE.match(source)
    if is_text or not isinstance(source, str | os.PathLike):
        return None
    return Path(source).expanduser()


def _called(source: Any, title: str) -> str:
    return f"{title} {source}" if path_of(source) else title


@contextmanager
def _explaining(name: str) -> Iterator[None]:
    """Turns whatever goes wrong in reading polygons into one message."""
    try:
        yield
    except UsageError:
        raise
    except ReadError as error:
        raise UsageError(str(error)) from None
    except pyproj.exceptions.ProjError as error:
        raise UsageError(f"{name} has an unknown CRS ({error}). Use an EPSG code.") from None
    except _SHAPE_ERRORS as error:
        raise UsageError(
            f"{name} holds no readable geometry ({error}). Give polygons as GeoJSON, WKT, "
            "GeoPackage, Shapefile or KML."
        ) from None


def _layers(source: Any, name: str, as_table: bool) -> list[Features]:
    """Reads any source of polygons. Only `as_table` do attributes and broken features count."""
    if path := path_of(source):
        return _from_file(path, name, as_table)
    if isinstance(source, str):
        return _from_text(source, name, as_table)
    document = getattr(source, "__geo_interface__", source)
    return [_from_geojson(document, getattr(source, "crs", None), as_table)]


def _from_file(path: Path, name: str, as_table: bool) -> list[Features]:
    if not path.is_file():
        raise UsageError(f"{name} is not a file. Check the path.")
    if path.suffix.lower() in _BINARY_FORMATS:
        return _from_ogr(path, as_table)
    data = read_bytes(Location(str(path)))
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = _any_code_page(data)
        if as_table:
            logger.warning("%s is not UTF-8, so names may come out wrong. Save it as UTF-8.", name)
    if not text.strip():
        raise UsageError(f"{name} is empty. Export it again.")
    return _from_text(text, name, as_table)


def _any_code_page(data: bytes) -> str:
    """Decodes text that is not Unicode. Only labels can come out wrong."""
    # In Shift JIS, GBK and Big5 a character's second byte may be a backslash, which JSON escapes.
    for encoding in ("cp932", "gb18030", "big5"):
        with suppress(ValueError, RecursionError):
            text = data.decode(encoding)
            json.loads(text)
            return text
    return data.decode(json.detect_encoding(data), "replace").replace("\ufffd", "?")


def _from_text(text: str, name: str, as_table: bool) -> list[Features]:
    """Reads GeoJSON, Esri JSON, KML or WKT. `name` is what messages call it."""
    text = text.strip()
    if text.startswith(("{", "[")):
        return [_from_geojson(parse_json(text, name), None, as_table)]
    if text.startswith("<") and re.search(r"<(\w+:)?kml\b", text):
        return _from_ogr(re.sub(r"^<\?xml.*?\?>", "", text).strip().encode(), as_table)
    brackets = np.frombuffer(text.encode().translate(None, _NO_BRACKETS), np.uint8)
    depths = np.where(brackets == ord("("), 1, -1).cumsum()
    if depths.max(initial=0) > limits.MAX_DEPTH:
        raise UsageError(f"{name} is nested over {limits.MAX_DEPTH} deep. Give plain polygons.")
    crs = None
    if srid := re.match(r"SRID=(\d+);", text, re.I):
        crs = f"EPSG:{srid[1]}"
        text = text[srid.end() :]
    # Each shape starts on a new line.
    texts = re.split(r"(?:(?<=\))|(?<=EMPTY))\s*\n\s*(?=[A-Za-z])", text)
    shapes = list(shapely.from_wkt(texts))
    return [Features(shapes, [{} for _ in shapes], crs)]


def _from_geojson(document: Any, crs: Any, as_table: bool) -> Features:
    declared = document.get("crs") if isinstance(document, dict) else None
    if isinstance(declared, dict):
        fields = declared["properties"]
        declared = fields.get("name") or f"EPSG:{fields['code']}"
    shapes = []
    attributes = []
    for feature in _features(document):
        try:
            parts = list(_geometries(feature))
        except _SHAPE_ERRORS:
            if not as_table:
                raise
            parts = []
        if len(parts) > 1:
            parts = [shapely.GeometryCollection(parts)]
        shapes.append(next(iter(parts), None))
        attributes.append(_attributes(feature))
    return Features(shapes, attributes, crs or declared or _esri_crs(document))


def _features(node: Any) -> Iterator[Any]:
    if isinstance(node, list):
        for part in node:
            yield from _features(part)
    elif "features" in node:
        yield from _features(list(node["features"]))
    else:
        yield node


def _attributes(feature: Any) -> Attributes:
    """Returns a feature's id, and its properties or, in Esri JSON, its attributes."""
    if not isinstance(feature, dict):
        return {}
    own = feature.get("properties") or feature.get("attributes")
    identity = {"id": feature["id"]} if "id" in feature else {}
    return identity | own if isinstance(own, dict) else identity


def _esri_crs(node: Any) -> str | None:
    """Returns the CRS that Esri JSON states on the document, or else on its first geometry."""
    if not isinstance(node, dict):
        return None
    if not (system := node.get("spatialReference")):
        return _esri_crs(node.get("geometry") or next(iter(node.get("features") or []), None))
    code = system.get("latestWkid") or system.get("wkid")
    if not code:
        return str(system["wkt"])
    authority = "ESRI" if int(code) > _LAST_EPSG_CODE else "EPSG"
    return f"{authority}:{code}"


def _geometries(node: Any) -> Iterator[shapely.Geometry]:
    if isinstance(node, list):
        for part in node:
            yield from _geometries(part)
    elif "features" in node:
        yield from _geometries(list(node["features"]))
    elif "geometry" in node:
        yield from _geometries(node["geometry"] or [])
    elif "rings" in node:  # Esri's, in which a ring within another is a hole
        rings = (polygons_of(shapely.Polygon([xy[:2] for xy in ring])) for ring in node["rings"])
        yield reduce(shapely.symmetric_difference, rings, shapely.Polygon())
    elif "xmin" in node:
        yield shapely.box(*(node[key] for key in ("xmin", "ymin", "xmax", "ymax")))
    else:
        yield shapely.geometry.shape(node)


def _from_ogr(source: Path | bytes, as_table: bool) -> list[Features]:
    """Reads all layers that have polygons."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    layers = []
    try:
        with ignoring():  # about heights and measures, unused here
            for index, (title, kind) in enumerate(pyogrio.list_layers(source)):
                if kind is None:
                    continue
                meta, _, wkb, _ = pyogrio.raw.read(source, layer=index, columns=[])
                shapes = list(shapely.from_wkb(wkb, on_invalid="fix" if as_table else "raise"))
                if (shapely.area(shapes) > 0).any():
                    attributes = _ogr_attributes(source, index) if as_table else []
                    layers.append(Features(shapes, attributes, meta["crs"], str(title)))
    except (DataSourceError, DataLayerError) as error:
        raise ValueError(str(error).split(";")[0]) from None
    return layers


def _ogr_attributes(source: Path | bytes, layer: int) -> list[Attributes]:
    import pyogrio

    read = partial(
        pyogrio.raw.read, source, layer=layer, read_geometry=False, datetime_as_string=True
    )
    meta, ids, _, columns = read(return_fids=True)
    rows: list[Attributes] = [{} for _ in ids]
    for key, dtype, column in zip(meta["fields"], meta["dtypes"], columns, strict=True):
        values = column.astype(object)
        if column.dtype.kind == "f" and not dtype.startswith("float"):
            # Gaps have turned integers into floats, which would round a long id.
            is_set = ~np.isnan(column)
            if is_set.any():
                values[is_set] = read(columns=[key], fids=ids[is_set])[3][0]
        for row, value in zip(rows, values, strict=True):
            row[key] = value
    return rows


def _joined(layer: Features, name: str) -> Area:
    """Joins a layer's polygons into an area, and refuses coordinates that their CRS rules out."""
    shapes = [shape for shape in layer.shapes if shape is not None]
    shape = shapely.force_2d(shapely.GeometryCollection(shapes))
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        raise ValueError("a coordinate is not a number")
    polygons = polygons_of(shape)
    if polygons.is_empty:
        raise _no_polygon(name)
    crs = _checked_crs(layer, name)
    if crs == LONLAT:
        return Area(wrap(shape))
    area = Area(polygons, crs)
    if area.lonlat.is_empty:
        raise UsageError(f"{name} lies outside its CRS, {pyproj.CRS(crs).name}. Correct the CRS.")
    return area


def _no_polygon(name: str) -> UsageError:
    return UsageError(f"{name} holds no polygon. Draw an area, or buffer its points or lines.")


def _checked_crs(layer: Features, name: str) -> str:
    """Returns a layer's CRS, and refuses coordinates that should be in degrees and cannot be."""
    system = pyproj.CRS(str(layer.crs or LONLAT))
    if not system.equals(LONLAT, ignore_axis_order=True):
        return system.to_string()
    west, south, east, north = shapely.total_bounds(layer.shapes)
    if max(-west, east, -south, north) > 360:
        raise UsageError(
            f"{name} is not in degrees, and declares no other CRS. Add its CRS (a .prj file, a "
            "GeoJSON crs member, or SRID=32633; before WKT), or save it in EPSG:4326."
        )
    if max(-south, north) > 90:
        raise UsageError(
            f"{name} has a latitude beyond 90°, so latitude and longitude are probably swapped. "
            "Put longitude first."
        )
    return LONLAT
