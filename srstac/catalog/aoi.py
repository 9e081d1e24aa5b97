"""Reading an area of interest: GeoJSON, WKT, GeoPackage, Shapefile, KML, or a Python geometry."""

import json
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from srstac.catalog.access import Location
from srstac.catalog.area import LONLAT, Area, BboxLike, polygons_of, wrap
from srstac.catalog.documents import parse_json, read_bytes
from srstac.errors import ReadError, UsageError

_BINARY_FORMATS = {".gpkg", ".shp", ".zip", ".kmz", ".fgb"}
_INLINE = re.compile(r"\s*(\{|SRID=\d+;|[A-Z]+\s*(Z|M|ZM)?\s*\(\s*[-(\dA-Z])", re.I)
_SHAPE_ERRORS = (
    shapely.errors.ShapelyError, ValueError, TypeError, KeyError, IndexError, AttributeError,
    RecursionError,
)  # fmt: skip


def area_from(bbox: BboxLike | None, aoi: Any) -> Area | None:
    if bbox is not None and aoi is not None:
        raise UsageError("Give either a bbox or an AOI, not both.")
    if bbox is not None:
        return Area.from_bbox(bbox)
    return aoi if aoi is None or isinstance(aoi, Area) else read_aoi(aoi)


def read_aoi(aoi: Any) -> Area:
    """`aoi` is a path, GeoJSON or WKT text, a GeoJSON dict, or has `__geo_interface__`."""
    is_text = isinstance(aoi, str) and not os.path.lexists(aoi) and _INLINE.match(aoi)
    is_path = isinstance(aoi, str | os.PathLike) and not is_text
    name = f"The AOI {aoi}" if is_path else "The AOI"
    try:
        if is_path:
            return _from_file(Path(aoi).expanduser(), name)
        if is_text:
            return _from_text(aoi, name)
        return _from_geojson(
            getattr(aoi, "__geo_interface__", aoi), getattr(aoi, "crs", None), name
        )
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


def _from_file(path: Path, name: str) -> Area:
    if not path.is_file():
        raise UsageError(f"{name} is not a file. Check the path.")
    if path.suffix.lower() in _BINARY_FORMATS:
        return _from_layers(path, name)
    data = read_bytes(Location(str(path)))
    # Only labels can be in another code page, and they are not used.
    text = data.decode(json.detect_encoding(data), "replace").replace("\ufffd", "?")
    if not text.strip():
        raise UsageError(f"{name} is empty. Export it again.")
    return _from_text(text, name)


def _from_text(text: str, name: str) -> Area:
    text = text.strip()
    if text.startswith(("{", "[")):
        return _from_geojson(parse_json(text, name), None, name)
    if text.startswith("<") and re.search(r"<(\w+:)?kml\b", text):
        return _from_layers(re.sub(r"^<\?xml.*?\?>", "", text).strip().encode(), name)
    srid = re.match(r"SRID=(\d+);", text, re.I)
    shapes = re.split(r"(?<=\))\s*\n\s*(?=[A-Za-z])", text[srid.end() if srid else 0 :])
    return _checked(list(shapely.from_wkt(shapes)), srid and f"EPSG:{srid[1]}", name)


def _from_geojson(document: Any, crs: Any, name: str) -> Area:
    declared = document.get("crs") if isinstance(document, dict) else None
    if isinstance(declared, dict):
        fields = declared["properties"]
        declared = fields.get("name") or f"EPSG:{fields['code']}"
    return _checked(list(_geometries(document)), crs or declared, name)


def _geometries(node: Any) -> Iterator[shapely.Geometry]:
    if isinstance(node, list):
        for part in node:
            yield from _geometries(part)
    elif "features" in node:
        yield from _geometries(list(node["features"]))
    elif "geometry" in node:
        yield from _geometries(node["geometry"] or [])
    else:
        yield shapely.geometry.shape(node)


def _from_layers(source: Path | bytes, name: str) -> Area:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    areas = []
    try:
        with warnings.catch_warnings(action="ignore"):  # about heights and measures, unused here
            for layer, (_, kind) in enumerate(pyogrio.list_layers(source)):
                if kind is not None:
                    meta, _, wkb, _ = pyogrio.raw.read(source, layer=layer, columns=[])
                    shapes = [shape for shape in shapely.from_wkb(wkb) if shape is not None]
                    if any(shape.area for shape in shapes):
                        areas.append(_checked(shapes, meta["crs"], name))
    except (DataSourceError, DataLayerError) as error:
        raise ValueError(str(error).split(";")[0]) from None
    if len(areas) == 1:
        return areas[0]
    return _checked([area.lonlat for area in areas], LONLAT, name)


def _checked(shapes: list[shapely.Geometry], crs: Any, name: str) -> Area:
    shape = shapely.force_2d(shapely.GeometryCollection(shapes))
    if not np.isfinite(shapely.get_coordinates(shape)).all():
        raise ValueError("a coordinate is not a number")
    if polygons_of(shape).is_empty:
        raise UsageError(f"{name} holds no polygon. Draw an area, or buffer its points or lines.")
    system = pyproj.CRS(str(crs or LONLAT))
    if not system.equals(LONLAT, ignore_axis_order=True):
        area = Area(polygons_of(shape), system.to_string())
        if area.lonlat.is_empty:
            raise UsageError(f"{name} lies outside its CRS, {system.name}. Correct the CRS.")
        return area
    west, south, east, north = shape.bounds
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
    return Area(wrap(shape))
