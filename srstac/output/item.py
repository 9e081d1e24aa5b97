"""The STAC 1.1 item of a result, and the files of its assets."""

import hashlib
import json
import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from math import gcd, isnan
from pathlib import Path
from typing import NamedTuple

import pystac
import shapely
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

from srstac.catalog.area import stac_outline, wrap
from srstac.catalog.fields import EO_NAMES, EXTENSIONS, RENDER, older_fields
from srstac.engine.settings import FileFormat
from srstac.io.folder import Folder
from srstac.output.cog import Encoding, Statistics, choose_encoding, measure, write_cog
from srstac.output.picture import ColourScale
from srstac.output.visual import VISUAL, thumbnail, visual_of
from srstac.progress import counted
from srstac.quality.findings import headline
from srstac.schema import Json, Record
from srstac.stack.model import PREVIEWS, UNCERTAINTY, grid_of
from srstac.stack.results import record_of, stored_as

logger = logging.getLogger(__name__)

SCHEMA_FILE = "srstac-v1.schema.json"
KEPT_ATTRIBUTES = ("title", "description", "platform", "constellation")
COG = "image/tiff; application=geotiff; profile=cloud-optimized"

# No measurement is on record for these.
MAX_STEM_CHARACTERS = 64
FOOTPRINT_SEGMENTS = 16  # so that an outline follows the bend of the projection

FOOTPRINT_DECIMALS = 7  # of a degree, which is about 1 cm


def file_stem(text: str) -> str:
    """Makes text from a user or a catalog harmless as a part of a path."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", text)[:MAX_STEM_CHARACTERS]


class Finished(NamedTuple):
    item: pystac.Item  # with absolute hrefs
    is_new: bool  # or else an earlier run made it


def item_id(record: Record) -> str:
    """Returns METHOD-xSCALE-DAYS-DIGEST, with the first and last day that the result shows."""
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
    """Describes a COG as an asset. What all its bands share stands on the asset itself."""
    entries = []
    for band, encoding, figures in zip(bands, encodings, statistics, strict=True):
        common_name = band.get("common_name")
        fields = {
            "name": band["name"],
            "eo:common_name": common_name if common_name in EO_NAMES else None,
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
    record = record.model_copy(update={"headline": headline(record)})  # which an edit outdates
    extensions = [EXTENSIONS[prefix] for prefix in ("proj", "file", "processing")]
    if any("eo:common_name" in band for a in assets.values() for band in a.get("bands", [])):
        extensions.append(EXTENSIONS["eo"])
    pictures = {key: asset for key, asset in assets.items() if VISUAL in asset["roles"]}
    renders = {k: {"assets": [k], "title": x["title"], "nodata": 0} for k, x in pictures.items()}
    renders |= _index_renders(record, assets)
    sources = dict.fromkeys(href for frame in record.frames for href in frame.hrefs)
    sources |= dict.fromkeys(href for frame in record.guide_frames for href in frame.hrefs)
    rendering = {}
    if renders:
        extensions.append(RENDER)
        rendering["renders"] = renders
    frames = counted(len(record.frames), "frame")
    return {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": extensions,
        "id": item_id(record),
        **_footprint(grid),
        "properties": {
            **_times(record),
            **{k: result.attrs[k] for k in KEPT_ATTRIBUTES if k in result.attrs},
            **_projection(grid),
            **rendering,
            "processing:lineage": (
                f"{frames} super-resolved x{record.scale} by "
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


def _index_renders(record: Record, assets: dict[str, Json]) -> Json:
    """Tells a viewer the colour scale of each index that has an asset of its own."""
    renders = {}
    for name, formula in record.indices.items():
        if name not in assets or len(assets[name]["bands"]) > 1:
            continue
        scale = ColourScale.of_index(name, formula)
        values = assets[name].get("statistics", {"minimum": 0, "maximum": 1})
        renders[name] = {
            "assets": [name],
            "title": assets[name].get("title", name),
            "rescale": [list(scale.ends or (values["minimum"], values["maximum"]))],
            "colormap_name": scale.name,
        }
    return renders


def schema() -> Json:
    """Returns the JSON schema of an item's `srstac:` fields."""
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
    """Returns the first and last acquisition that the result shows, or nothing if undated."""
    shown = [frame for frame in record.frames if record.reference in (None, frame.id)]
    times = [t.astimezone(UTC) for f in shown for t in (f.acquired, f.acquired_until) if t]
    return [min(times), max(times)] if times else []


def _times(record: Record) -> Json:
    period = _period(record)
    if not period:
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
    fields: Json = {
        "proj:code": f"EPSG:{epsg}" if epsg else None,
        "proj:shape": [grid.height, grid.width],
        "proj:transform": list(grid.transform[:6]),
    }
    fields |= older_fields(fields)
    if grid.crs and not epsg:
        fields["proj:wkt2"] = grid.crs.wkt
    return fields


def _footprint(grid: GeoBox) -> Json:
    """Returns an item's geometry and bbox. The geometry is None without a place on Earth."""
    if grid.crs is None or not (grid.crs.geographic or grid.crs.projected):
        return {"geometry": None}
    segment_length = grid.extent.boundary.length / FOOTPRINT_SEGMENTS
    outline = grid.extent.segmented(segment_length).to_crs("EPSG:4326").geom
    if grid.crs.geographic:  # PROJ may have wrapped its longitudes, or not
        outline = shapely.segmentize(grid.extent.geom, 90)
    points = shapely.get_coordinates(outline).round(FOOTPRINT_DECIMALS)
    return stac_outline(wrap(shapely.Polygon(points)))


@dataclass(frozen=True, eq=False)
class AssetWriter:
    """A task for workers, which writes any one of a result's assets into `folder`."""

    result: xr.Dataset
    folder: Folder
    stretch: Sequence[Json]
    file_format: FileFormat

    @property
    def rasters(self) -> list[str]:
        """The keys of the bands, the layers and the previews of the input."""
        previews = [name for name in PREVIEWS if name in self.result.coords]
        return [*map(str, self.result.data_vars), *previews]

    def __iter__(self) -> Iterator[str]:
        """Yields the assets' keys. A picture's key gets an underscore if a raster has its name."""
        yield from self.rasters
        for key in (VISUAL, "thumbnail"):
            yield f"{key}_" if key in self.rasters else key

    def __call__(self, key: str) -> Json:
        """Writes the file of the asset with this key, and returns the asset."""
        with self.folder.temporary_dir() as scratch_dir:
            if key in self.rasters:
                path = scratch_dir / f"{self._stem(key)}.tif"
                asset = self._write_raster(key, path)
            elif key.startswith(VISUAL):
                path = scratch_dir / f"{VISUAL}.tif"
                if VISUAL in (file_stem(name).lower() for name in self.rasters):
                    path = scratch_dir / f"{VISUAL}.8bit.tif"
                asset = self._write_visual(path)
            else:
                path = scratch_dir / "thumbnail.png"
                thumbnail(self.result, self.stretch).save(path, compress_level=3)
                asset = file_asset(path, "image/png", "thumbnail")
            self.folder.move_in(path)
        return asset

    def _write_raster(self, key: str, path: Path) -> Json:
        array, grid = self._raster(key)
        is_data = not array.attrs.get("auxiliary") and key not in PREVIEWS
        stored = None
        if self.file_format.keep_dtype:
            stored = stored_as(record_of(self.result)).get(key)
        statistics = measure(array.variable)
        names = array[array.dims[0]].values if array.ndim == 3 else [key]
        bands = [array.attrs | {"name": str(name)} for name in names]
        encodings = [choose_encoding(array.variable, statistics, stored)] * len(bands)
        write_cog(array.variable, grid, encodings, bands, path, self.file_format.compress)
        role = "data" if is_data else "metadata"
        asset = raster_asset(path, role, bands, encodings, [statistics] * len(bands))
        if key in (*PREVIEWS, UNCERTAINTY):  # which have grids of their own
            asset |= _projection(grid)
        if title := array.attrs.get("long_name"):
            asset["title"] = title
        return asset

    def _write_visual(self, path: Path) -> Json:
        """Writes the 8-bit picture.

        Its asset's bands have no common names, or a reader might take them for the data.
        """
        names = [each["band"] for each in self.stretch]
        picture = visual_of(self.result, self.stretch)
        colours = ("red", "green", "blue") if len(picture) == 3 else ("gray",)
        bands = [{"name": f"{VISUAL}_{colour}", "common_name": colour} for colour in colours]
        grid = grid_of(self.result[names[0]].transpose("y", "x"))
        encodings = [Encoding("uint8", 0)] * len(colours)
        write_cog(picture, grid, encodings, bands, path, self.file_format.compress)
        plain = [{"name": band["name"]} for band in bands]
        asset = raster_asset(path, VISUAL, plain, encodings, [None] * len(colours))
        return asset | {
            "title": f"Picture of {', '.join(names)}",
            "srstac:stretch": list(self.stretch),
        }

    def _raster(self, key: str) -> tuple[xr.DataArray, GeoBox]:
        """Returns a raster's array (..., y, x) and grid, as they are stored."""
        array = self.result[key]
        if "y" in array.dims:
            array = array.transpose(..., "y", "x")
        grid = grid_of(array)
        if key != UNCERTAINTY:
            return array, grid
        # It has one value for each input pixel, so the output grid would only repeat them.
        scale = record_of(self.result).scale
        step = gcd(scale, grid.height, grid.width)
        shape = grid.height // step, grid.width // step
        transform = grid.transform @ Affine.scale(step)
        return array[..., ::step, ::step], GeoBox(shape, transform, grid.crs)

    def _stem(self, key: str) -> str:
        """Returns the stem of a raster's file. All are numbered if two would be alike."""
        stems = [file_stem(name).lower() for name in self.rasters]
        if len(set(stems)) == len(stems):
            return file_stem(key)
        return f"{self.rasters.index(key)}-{file_stem(key)}"


def to_bytes(document: Json) -> bytes:
    return (json.dumps(document, indent=2, allow_nan=False) + "\n").encode()


def item_path(name: str) -> str:
    """Returns the path of the item with this id, from its catalog's or collection's folder."""
    return f"{name}/{name}.json"
