"""The STAC 1.1 item of a result, and the files of its assets."""

import hashlib
import json
import logging
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from math import gcd, isnan
from pathlib import Path
from typing import NamedTuple

import pystac
import rasterio
import shapely
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

from srstac.catalog.area import stac_outline, wrap
from srstac.catalog.fields import EO_NAMES, EXTENSIONS, RENDER, older_fields
from srstac.engine.settings import FileFormat
from srstac.io.folder import Folder
from srstac.output.cog import Encoding, Statistics, choose_encoding, measure, write_cog
from srstac.output.picture import thumbnail
from srstac.output.visual import VISUAL, visual_of
from srstac.schema import Json, Record
from srstac.stack.model import PREVIEWS, UNCERTAINTY, grid_of
from srstac.stack.results import record_of, stored_as

logger = logging.getLogger(__name__)

SCHEMA_FILE = "srstac-v1.schema.json"
KEPT_ATTRIBUTES = ("title", "description", "platform", "constellation")
COG = "image/tiff; application=geotiff; profile=cloud-optimized"

WRITE_CACHE_BYTES = 64 * 2**20


def file_stem(text: str) -> str:
    """Text from a user or a catalog, made harmless as a part of a path."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", text)[:64]


class Finished(NamedTuple):
    item: pystac.Item  # with absolute hrefs
    is_new: bool  # or else an earlier run made it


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
    path: Path,
    role: str,
    bands: Sequence[Json],
    encodings: Sequence[Encoding],
    statistics: Sequence[Statistics | None],
) -> Json:
    """What all its bands share stands on the asset."""
    entries = []
    for band, encoding, figures in zip(bands, encodings, statistics, strict=True):
        fields = {
            "name": band["name"],
            "eo:common_name": band.get("common_name")
            if band.get("common_name") in EO_NAMES
            else None,
            "data_type": encoding.dtype,
            "nodata": "nan" if isnan(encoding.nodata) else encoding.nodata,
            "unit": band.get("units"),
            "raster:scale": encoding.scale,
            "raster:offset": encoding.offset or 0,
            "statistics": figures and asdict(figures),
        }
        entries.append({key: value for key, value in fields.items() if value is not None})
    shared = {
        key: value
        for key, value in entries[0].items()
        if key not in ("name", "eo:common_name") and all(x.get(key) == value for x in entries)
    }
    own = [{key: value for key, value in x.items() if key not in shared} for x in entries]
    asset = file_asset(path, COG, role) | {"bands": own} | shared
    return asset | older_fields(asset)


def make_item(result: xr.Dataset, record: Record, grid: GeoBox, assets: dict[str, Json]) -> Json:
    extensions = [EXTENSIONS[prefix] for prefix in ("proj", "file", "processing")]
    if any("eo:common_name" in band for a in assets.values() for band in a.get("bands", [])):
        extensions.append(EXTENSIONS["eo"])
    pictures = {key: asset for key, asset in assets.items() if VISUAL in asset["roles"]}
    renders = {k: {"assets": [k], "title": x["title"], "nodata": 0} for k, x in pictures.items()}
    sources = dict.fromkeys(href for frame in record.frames for href in frame.hrefs)
    count = len(record.frames)
    return {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": extensions + [RENDER] * bool(renders),
        "id": item_id(record),
        **_footprint(grid),
        "properties": {
            **_times(record),
            **{k: result.attrs[k] for k in KEPT_ATTRIBUTES if k in result.attrs},
            **_projection(grid),
            **({"renders": renders} if renders else {}),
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
    return (
        fields
        | older_fields(fields)
        | ({"proj:wkt2": grid.crs.wkt} if grid.crs and not epsg else {})
    )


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
    stretch: Sequence[Json]
    form: FileFormat

    @property
    def rasters(self) -> list[str]:
        previews = [name for name in PREVIEWS if name in self.result.coords]
        return [*map(str, self.result.data_vars), *previews]

    def __iter__(self) -> Iterator[str]:
        """The assets' keys."""
        yield from self.rasters
        yield from (f"{key}_" if key in self.rasters else key for key in (VISUAL, "thumbnail"))

    def __call__(self, key: str) -> Json:
        if "GDAL_CACHEMAX" not in os.environ:
            rasterio.env.set_gdal_config("GDAL_CACHEMAX", WRITE_CACHE_BYTES)
        with self.folder.temporary_dir() as scratch_dir:
            if key in self.rasters:
                asset = self._write_raster(key, path := scratch_dir / f"{self._stem(key)}.tif")
            elif key.startswith(VISUAL):
                is_taken = VISUAL in (file_stem(name).lower() for name in self.rasters)
                asset = self._write_visual(
                    path := scratch_dir / f"{VISUAL}{'.8bit' * is_taken}.tif"
                )
            else:
                path = scratch_dir / "thumbnail.png"
                thumbnail(self.result).save(path, compress_level=3)
                asset = file_asset(path, "image/png", "thumbnail")
            self.folder.move_in(path)
        return asset

    def _write_raster(self, key: str, path: Path) -> Json:
        array, grid = self._raster(key)
        is_data = not array.attrs.get("auxiliary") and key not in PREVIEWS
        stored = stored_as(record_of(self.result)).get(key) if self.form.keep_dtype else None
        statistics = measure(array.variable)
        names = array[array.dims[0]].values if array.ndim == 3 else [key]
        bands = [array.attrs | {"name": str(name)} for name in names]
        encodings = [choose_encoding(array.variable, statistics, stored)] * len(bands)
        write_cog(array.variable, grid, encodings, bands, path, self.form.compress)
        role = "data" if is_data else "metadata"
        asset = raster_asset(path, role, bands, encodings, [statistics] * len(bands))
        asset |= _projection(grid) if key in (*PREVIEWS, UNCERTAINTY) else {}
        return asset | ({"title": title} if (title := array.attrs.get("long_name")) else {})

    def _write_visual(self, path: Path) -> Json:
        """Its bands have no common names, or a reader might take them for the data."""
        names = [each["band"] for each in self.stretch]
        colours = ("red", "green", "blue") if len(names) == 3 else ("gray",)
        bands = [{"name": f"{VISUAL}_{colour}", "common_name": colour} for colour in colours]
        grid, encodings = (
            grid_of(self.result[names[0]].transpose("y", "x")),
            [Encoding("uint8", 0)] * len(names),
        )
        write_cog(
            visual_of(self.result, self.stretch), grid, encodings, bands, path, self.form.compress
        )
        plain = [{"name": band["name"]} for band in bands]
        asset = raster_asset(path, VISUAL, plain, encodings, [None] * len(names))
        return asset | {
            "title": f"Picture of {', '.join(names)}",
            "srstac:stretch": list(self.stretch),
        }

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


def to_bytes(document: Json) -> bytes:
    return (json.dumps(document, indent=2, allow_nan=False) + "\n").encode()


def item_path(name: str) -> str:
    return f"{name}/{name}.json"
