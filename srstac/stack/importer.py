"""STAC items for a user's own files, and a static catalog that refers to them where they lie."""

import atexit
import json
import logging
import math
import os
import re
import tempfile
import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pystac
import shapely

from srstac.catalog.area import Area, stac_outline
from srstac.catalog.period import Period
from srstac.catalog.search import names
from srstac.catalog.sensors import Sensor, camera_fields, camera_in, sensor_of
from srstac.errors import UsageError, WriteError
from srstac.io.access import Location, providers
from srstac.io.documents import read_json
from srstac.io.hrefs import absolute, is_remote
from srstac.plugin.profiles import profiles
from srstac.stack import filenames
from srstac.stack.images import (
    NETCDF,
    ImageFile,
    add_landsat,
    add_sentinel1,
    convert_netcdf,
    find_files,
    is_image,
    read_image,
)
from srstac.stack.raster import Raster, mapped

UNDATED = datetime(1970, 1, 1, tzinfo=UTC)

_EXTENSIONS = {  # by the prefix of their fields
    "proj": "projection/v2.0.0",
    "raster": "raster/v2.0.0",
    "view": "view/v1.0.0",
}
_MEDIA_TYPES = {
    ".tif": pystac.MediaType.GEOTIFF,
    ".tiff": pystac.MediaType.GEOTIFF,
    ".jp2": pystac.MediaType.JPEG2000,
    ".png": pystac.MediaType.PNG,
    ".jpg": pystac.MediaType.JPEG,
    ".jpeg": pystac.MediaType.JPEG,
}

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
_VERSION_FIELD = "srstac:import_version"


@dataclass(frozen=True)
class Hints:
    """What the user says about the files."""

    sensor: str | None = None
    bands: tuple[str, ...] = ()
    time: datetime | None = None
    radiometry: tuple[float, float] | None = None
    nodata: float | None = None


def make_item(images: list[ImageFile], hints: Hints) -> pystac.Item:
    """Dated UNDATED where nothing tells the date."""
    folder, stem = images[0].shot
    time = hints.time or next((image.time for image in images if image.time), UNDATED)
    name = re.sub(r"[^\w.-]+", "_", stem or folder.name).strip("._")[:120] or "image"
    item = pystac.Item(name, None, None, time, {})
    widest = max(image.raster.shape[1] for image in images)
    for image in images:
        item.add_asset(_asset_key(image, item), _asset(image, hints, widest))
    _locate(item, images[0].raster)

    bands = [band for image in images for band in image.bands]
    if sensor := hints.sensor or filenames.sensor_in(f"{stem} {folder.name}", bands):
        item.properties |= profiles("sensors", Sensor)[sensor].properties
    if baseline := re.search(r"_N(\d\d)(\d\d)_R\d{3}_", str(images[0].path)):
        item.properties["s2:processing_baseline"] = f"{baseline[1]}.{baseline[2]}"
    if "_MSIL1C_" in str(images[0].path):
        item.properties["s2:product_type"] = "S2MSI1C"
    platform = re.search(r"(?<![a-z0-9])S([12][A-D])[_-]", f"{stem} {folder}", re.I)
    if platform and sensor == f"sentinel-{platform[1][0]}":
        item.properties["platform"] = f"sentinel-{platform[1].lower()}"
    if camera := camera_in(stem, sensor_of(item)):
        item.properties |= camera_fields(camera, sensor_of(item))
    add_landsat(item, images)
    add_sentinel1(item, images)
    item.datetime = hints.time or item.datetime or time
    text = json.dumps([item.properties, *(asset.extra_fields for asset in item.assets.values())])
    item.stac_extensions = [
        f"https://stac-extensions.github.io/{name}/schema.json"
        for prefix, name in _EXTENSIONS.items()
        if f'"{prefix}:' in text
    ]
    return item


def _asset_key(image: ImageFile, item: pystac.Item) -> str:
    key = image.bands[0] if len(image.bands) == 1 else "image"
    resolution = filenames.resolution_in(image.path.stem)
    key += f"_{resolution}" if resolution else ""
    if key in item.assets:
        raise UsageError(
            f"{image.path} and {item.assets[key].href} look like the same band of one "
            "acquisition. Leave one out, or rename it."
        )
    return key


def _asset(image: ImageFile, hints: Hints, widest: int) -> pystac.Asset:
    raster = image.raster
    bands: list[dict[str, Any]] = []
    for name, facts, nodata in zip(image.bands, raster.bands, raster.nodata, strict=True):
        band: dict[str, Any] = {"name": name, "data_type": facts.dtype}
        nodata = nodata if hints.nodata is None else hints.nodata
        if nodata is not None:
            band["nodata"] = nodata if math.isfinite(nodata) else str(nodata)
        if hints.radiometry:
            band["raster:scale"], band["raster:offset"] = hints.radiometry
        bands.append(band)
    fields: dict[str, Any] = {"bands": bands, "proj:shape": list(raster.shape)}
    if raster.gcps is None and raster.crs:
        fields["proj:code" if len(raster.crs) < 32 else "proj:wkt2"] = raster.crs
        fields["proj:transform"] = list(raster.transform[:6])
    elif raster.crs is None and raster.transform.a == 1:  # all of one shot show the same ground
        step = round(widest / raster.shape[1])
        fields["proj:transform"] = [step, 0, 0, 0, -step, 0]
    media_type = _MEDIA_TYPES.get(image.path.suffix.lower())
    return pystac.Asset(str(image.path), None, None, media_type, ["data"], fields)


def _locate(item: pystac.Item, raster: Raster) -> None:
    if raster.crs is None:
        return
    height, width = raster.shape
    corners = mapped(raster.transform, *np.meshgrid([0.0, width], [0.0, height]))
    points = np.reshape(corners, (2, -1)).T if raster.gcps is None else raster.gcps[:, :2]
    outline = Area(shapely.MultiPoint(points).convex_hull, raster.crs).lonlat
    if outline.is_empty:
        raise UsageError(f"{raster.location} lies outside its own CRS. Correct its georeference.")
    item.geometry, item.bbox = stac_outline(outline.simplify(outline.length * 1e-5)).values()


def import_files(
    files: str | Path | Iterable[str | Path],
    out: str | Path,
    *,
    sensor: str | None = None,
    bands: str | Sequence[str] | None = None,
    datetime: str | date | None = None,
    radiometry: tuple[float, float] | None = None,
    nodata: float | None = None,
) -> list[pystac.Item]:
    """Adds an item for each acquisition to `out`/catalog.json. The same files replace theirs.

    Args:
        files: GeoTIFF, JPEG 2000, PNG, JPEG or NetCDF files, or folders. They stay where they are.
        sensor: Such as "sentinel-2" or "misr". By default it is told from the names.
        bands: The names of each file's bands, in order.
        datetime: When all the files were taken.
        radiometry: Value = stored × scale + offset.
        nodata: The stored value of missing pixels.

    >>> red = srstac.search(SAMPLE)[0].assets["red"].href
    >>> len(srstac.import_files(red, "mine", bands="red", datetime="2024-06-01"))
    1
    """
    places = [Path(files)] if isinstance(files, str | Path) else list(map(Path, files))
    time = Period.parse(datetime).start if datetime else None
    hints = Hints(sensor, names(bands), time, radiometry, nodata)
    sensors = profiles("sensors", Sensor)
    if hints.sensor is not None and hints.sensor not in sensors:
        raise UsageError(f"{hints.sensor!r} is no sensor. Choose from: {', '.join(sensors)}.")
    out = Path(out).expanduser().resolve()
    try:
        catalog = _open_catalog(out)
        shots = shots_of(find_files(places, out), out, hints)
        cameras = {camera_in(stem, sensors["misr"]) for _, stem in shots} - {None}
        if hints.sensor is None and len(cameras) >= 3:
            hints = replace(hints, sensor="misr")
        _check_burst([images[0] for images in shots.values()])
        items = [make_item(images, hints) for images in shots.values()]
        _date(items, first_day=len(catalog["links"]) - 1)
        _save(catalog, items, out)
    except OSError as error:
        raise WriteError(
            f"Cannot write to {out}: {error.strerror}. Choose another --out."
        ) from None
    return items


def shots_of(paths: list[Path], out: Path, hints: Hints) -> dict[tuple[Path, str], list[ImageFile]]:
    reader = uuid.uuid4().hex
    shots: dict[tuple[Path, str], list[ImageFile]] = defaultdict(list)
    for path in paths:
        is_netcdf = path.suffix.lower() in NETCDF
        for file in convert_netcdf(path, out / "converted") if is_netcdf else [path]:
            image = read_image(file, reader, hints.bands)
            shots[image.shot].append(image)
    return shots


def _check_burst(images: list[ImageFile]) -> None:
    """Without a CRS, a picture at another scale would pass for one more frame."""
    plain = sorted((x for x in images if x.raster.crs is None), key=lambda x: x.raster.shape[1])
    if plain and plain[-1].raster.shape[1] > 1.25 * plain[0].raster.shape[1]:
        small, large = (f"{x.path.name} is {x.raster.shape[1]}" for x in (plain[0], plain[-1]))
        raise UsageError(
            f"Images without a CRS must be frames of one scene at one scale, but {small} pixels "
            f"wide and {large}. Leave out those that are not."
        )


def _date(items: list[pystac.Item], first_day: int) -> None:
    undated = [item for item in items if item.datetime == UNDATED]
    for day, item in enumerate(undated, first_day):
        item.datetime = UNDATED + timedelta(days=day)
    if undated:
        logger.warning(
            "No date is in the name or the tags of %s%s: using days of 1970, in name order. "
            "Pass --datetime, or put a date such as 2024-06-15 in the names.",
            undated[0].id,
            f" and {len(undated) - 1} more" if undated[1:] else "",
        )


def _open_catalog(out: Path) -> dict[str, Any]:
    if not (out / "catalog.json").exists():
        root = {"rel": "root", "href": "./catalog.json", "type": "application/json"}
        return {
            "type": "Catalog",
            "stac_version": "1.1.0",
            "id": out.name or "imported",
            "description": "Image files imported by srstac",
            _VERSION_FIELD: FORMAT_VERSION,
            "links": [root],
        }
    catalog = read_json(Location(str(out / "catalog.json")))
    if catalog.get(_VERSION_FIELD) != FORMAT_VERSION:
        raise UsageError(f"{out} holds a catalog that this import did not make. Use another --out.")
    return catalog


def _save(catalog: dict[str, Any], items: list[pystac.Item], out: Path) -> None:
    """The catalog is written last, so that it never links to a missing item."""
    up = {"href": "../catalog.json", "type": "application/json"}
    linked = {link["href"] for link in catalog["links"]}
    for item in items:
        item.id = _free_id(item, out)
        document = item.to_dict(include_self_link=False)
        document["links"] = [{"rel": "root"} | up, {"rel": "parent"} | up]
        for asset in document["assets"].values():
            asset["href"] = Path(os.path.relpath(asset["href"], out / "items")).as_posix()
        _write(out / "items" / f"{item.id}.json", document)
        if (href := f"./items/{item.id}.json") not in linked:
            linked.add(href)
            catalog["links"].append({"rel": "item", "href": href, "type": "application/geo+json"})
    _write(out / "catalog.json", catalog)


def _free_id(item: pystac.Item, out: Path) -> str:
    """The item's name, with a number if an item of other files has it."""
    files = {asset.href for asset in item.assets.values()}
    for number in count(1):
        name = item.id if number == 1 else f"{item.id}-{number}"
        path = out / "items" / f"{name}.json"
        if not path.exists():
            break
        stored = read_json(Location(str(path))).get("assets", {}).values()
        if files & {absolute(asset["href"], str(path)) for asset in stored}:
            break
    return name


def _write(path: Path, document: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".draft")
    draft.write_text(json.dumps(document, indent=2), "utf-8")
    draft.replace(path)


def holds_images(place: str) -> bool:
    """Whether `place` is a local image, or a folder that is no catalog."""
    path = Path(place).expanduser()
    if is_remote(place) or place in providers():
        return False
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir may raise)
        return not any((path / name).exists() for name in ("catalog.json", "collection.json"))
    return is_image(path)


def image_items(place: str, hints: Hints) -> list[pystac.Item]:
    """An item for each acquisition, as `srstac import` would make it."""
    scratch = Path(tempfile.mkdtemp(dir=_scratch()))
    shots = shots_of(find_files([Path(place)], scratch), scratch, hints)
    return [make_item(images, hints) for images in shots.values()]


@cache
def _scratch() -> str:
    """Converted NetCDF is read lazily, so it stays until the process ends."""
    folder = tempfile.TemporaryDirectory(prefix="srstac-")
    atexit.register(folder.cleanup)
    return folder.name
