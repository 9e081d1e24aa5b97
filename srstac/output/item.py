"""The STAC 1.1 item of a result, and the files of its assets."""

import hashlib
import logging
import os
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from math import gcd, isnan
from pathlib import Path

import rasterio
import shapely
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

from srstac.catalog.area import stac_outline, wrap
from srstac.io.folder import Folder
from srstac.output.cog import Encoding, Statistics, choose_encoding, measure, write_cog
from srstac.output.picture import thumbnail
from srstac.schema import Json, Record
from srstac.stack.blocks import clear_cache
from srstac.stack.model import PREVIEWS, UNCERTAINTY, grid_of
from srstac.stack.results import record_of

logger = logging.getLogger(__name__)

SCHEMA_FILE = "srstac-v1.schema.json"
EXTENSIONS = ("projection/v2.0.0", "raster/v2.0.0", "file/v2.1.0", "processing/v1.2.0")
KEPT_ATTRIBUTES = ("title", "description", "platform", "constellation")
COG = "image/tiff; application=geotiff; profile=cloud-optimized"
EO_NAMES = {
    "pan", "coastal", "blue", "green", "green05", "yellow", "red", "rededge", "rededge071",
    "rededge075", "rededge078", "nir", "nir08", "nir09", "cirrus", "swir16", "swir22", "lwir",
    "lwir11", "lwir12",
}  # fmt: skip

WRITE_CACHE_BYTES = 64 * 2**20


def file_stem(text: str) -> str:
    """Text from a user or a catalog, made harmless as a part of a path."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", text)[:64]


def item_id(record: Record) -> str:
    days = dict.fromkeys(f"{time:%Y%m%d}" for time in _period(record))
    return "-".join([file_stem(record.method), f"x{record.scale}", *days, record.digest])


def file_asset(path: Path, media_type: str, role: str) -> Json:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {
        "href": f"./{path.name}",
        "type": media_type,
        "roles": [role],
        "file:size": path.stat().st_size,
        "file:checksum": f"1220{digest}",  # a multihash: SHA-256, 32 bytes
    }


def raster_asset(
    path: Path, array: xr.DataArray, grid: GeoBox, encoding: Encoding, statistics: Statistics | None
) -> Json:
    names = array[array.dims[0]].values if array.ndim == 3 else [array.name]
    bands: list[Json] = [{"name": str(name)} for name in names]
    if array.attrs.get("common_name") in EO_NAMES:
        bands[0]["eo:common_name"] = array.attrs["common_name"]
    role = "metadata" if array.attrs.get("auxiliary") else "data"
    if array.name in PREVIEWS:
        role = "overview"
    asset = file_asset(path, COG, role) | {
        "title": array.attrs.get("long_name"),
        "bands": bands,
        **(_projection(grid) if array.name in (*PREVIEWS, UNCERTAINTY) else {}),
        "data_type": encoding.dtype,
        "nodata": "nan" if isnan(encoding.nodata) else encoding.nodata,
        "unit": array.attrs.get("units"),
        "raster:scale": encoding.scale,
        "raster:offset": 0,
        "statistics": statistics and asdict(statistics),
    }
    return {key: value for key, value in asset.items() if value is not None}


def make_item(result: xr.Dataset, record: Record, grid: GeoBox, assets: dict[str, Json]) -> Json:
    extensions = list(EXTENSIONS)
    if any("eo:common_name" in band for a in assets.values() for band in a.get("bands", [])):
        extensions.append("eo/v2.0.0")
    sources = dict.fromkeys(href for frame in record.frames for href in frame.hrefs)
    count = len(record.frames)
    return {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": [
            f"https://stac-extensions.github.io/{name}/schema.json" for name in extensions
        ],
        "id": item_id(record),
        **_footprint(grid),
        "properties": {
            **_times(record),
            **{k: result.attrs[k] for k in KEPT_ATTRIBUTES if k in result.attrs},
            **_projection(grid),
            "processing:lineage": (
                f"{count} frame{'s' * (count > 1)} super-resolved x{record.scale} by "
                f"{record.method}. A finer grid is not finer resolution: see srstac:quality."
            ),
            "processing:software": {"srstac": version("srstac")},
            "processing:datetime": _iso(datetime.now(UTC).replace(microsecond=0)),
            **{f"srstac:{key}": value for key, value in record.model_dump(mode="json").items()},
        },
        "links": [
            {"rel": "describedby", "href": f"./{SCHEMA_FILE}", "type": "application/schema+json"},
            *({"rel": "derived_from", "href": h, "type": "application/geo+json"} for h in sources),
        ],
        "assets": assets,
    }


def schema() -> Json:
    """The JSON schema of an item's `srstac:` fields."""
    own = Record.model_json_schema(mode="serialization")
    fields = {f"srstac:{key}": value for key, value in own["properties"].items()}
    required = [f"srstac:{key}" for key in ("format_version", *own["required"])]
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "The srstac fields of a STAC item, format 1",
        "$defs": own["$defs"],
        "type": "object",
        "required": ["properties"],
        "properties": {
            "properties": {"type": "object", "required": required, "properties": fields}
        },
    }


def _period(record: Record) -> list[datetime]:
    """The first and last acquisition that the result shows, if known."""
    shown = [frame for frame in record.frames if record.reference in (None, frame.id)]
    times = [t.astimezone(UTC) for f in shown for t in (f.acquired, f.acquired_until) if t]
    return [min(times), max(times)] if times else []


def _times(record: Record) -> Json:
    if not (period := _period(record)):
        logger.warning("The frames have no dates, so the item carries the time of writing.")
        return {"datetime": _iso(datetime.now(UTC))}
    start, end = map(_iso, period)
    if start == end:
        return {"datetime": start}
    return {"datetime": None, "start_datetime": start, "end_datetime": end}


def _iso(time: datetime) -> str:
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")


def _projection(grid: GeoBox) -> Json:
    epsg = grid.crs and grid.crs.epsg
    fields = {
        "proj:code": f"EPSG:{epsg}" if epsg else None,
        "proj:shape": [grid.height, grid.width],
        "proj:transform": list(grid.transform[:6]),
    }
    return fields | ({"proj:wkt2": grid.crs.wkt} if grid.crs and not epsg else {})


def _footprint(grid: GeoBox) -> Json:
    if grid.crs is None or not (grid.crs.geographic or grid.crs.projected):
        return {"geometry": None}
    outline = grid.extent.segmented(grid.extent.boundary.length / 16).to_crs("EPSG:4326").geom
    if grid.crs.geographic:  # PROJ may have wrapped its longitudes, or not
        outline = shapely.segmentize(grid.extent.geom, 90)
    return stac_outline(wrap(shapely.Polygon(shapely.get_coordinates(outline).round(7))))


@dataclass(frozen=True, eq=False)
class AssetWriter:
    result: xr.Dataset
    folder: Folder

    @property
    def rasters(self) -> list[str]:
        previews = [name for name in PREVIEWS if name in self.result.coords]
        return [*map(str, self.result.data_vars), *previews]

    def __iter__(self) -> Iterator[str]:
        """The assets' keys."""
        yield from self.rasters
        yield "thumbnail_" if "thumbnail" in self.rasters else "thumbnail"

    def __call__(self, key: str) -> Json:
        clear_cache()
        if "GDAL_CACHEMAX" not in os.environ:
            rasterio.env.set_gdal_config("GDAL_CACHEMAX", WRITE_CACHE_BYTES)
        with self.folder.temporary_dir() as scratch_dir:
            if key in self.rasters:
                (array, grid), path = self._raster(key), scratch_dir / f"{self._stem(key)}.tif"
                statistics = measure(array.variable)
                encoding = choose_encoding(array.variable, statistics)
                write_cog(array.variable, grid, encoding, path)
                asset = raster_asset(path, array, grid, encoding, statistics)
            else:
                path = scratch_dir / "thumbnail.png"
                thumbnail(self.result).save(path, compress_level=3)
                asset = file_asset(path, "image/png", "thumbnail")
            self.folder.move_in(path)
        return asset

    def _raster(self, key: str) -> tuple[xr.DataArray, GeoBox]:
        array = self.result[key]
        array = array.transpose(..., "y", "x") if "y" in array.dims else array
        grid = grid_of(array)
        if key != UNCERTAINTY:
            return array, grid
        # It has one value for each input pixel, so the output grid would only repeat them.
        scale = record_of(self.result).scale
        step = gcd(scale, grid.height, grid.width)
        shape, transform = (
            (grid.height // step, grid.width // step),
            grid.transform @ Affine.scale(step),
        )
        return array[..., ::step, ::step], GeoBox(shape, transform, grid.crs)

    def _stem(self, key: str) -> str:
        stems = [file_stem(name).lower() for name in self.rasters]
        is_unique = len(set(stems)) == len(stems)
        return file_stem(key) if is_unique else f"{self.rasters.index(key)}-{file_stem(key)}"


def item_path(name: str) -> str:
    return f"{name}/{name}.json"
