"""Finding the image files that a user named, and reading what they and their sidecars say."""

import logging
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import pystac
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from xarray.coding.times import decode_cf_datetime

from srstac.catalog.calibration import parse_mtl, toa_reflectance
from srstac.catalog.sensors import normal_name
from srstac.catalog.sentinel1 import POLARISATIONS
from srstac.errors import ReadError, UsageError
from srstac.io import limits
from srstac.io.access import Location
from srstac.io.documents import decode, read_bytes
from srstac.stack import filenames
from srstac.stack.decoding import check_whole, with_file
from srstac.stack.layers import looks_like_alpha
from srstac.stack.raster import Raster

logger = logging.getLogger(__name__)

NETCDF = {".nc", ".nc4"}
_IMAGES = {".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg", ".bmp", ".webp", ".hdf", *NETCDF}
_SIDECARS = {".txt", ".xml", ".json", ".md", ".csv", ".ovr", ".prj", ".tfw", ".pgw", ".jgw", ".wld"}
_HDF4_MAGIC = b"\x0e\x03\x13\x01"

_NOT_IMAGES = re.compile(r"quality|flag|(^|/)(lat|lon)(itude|gitude)?$|_bnds$", re.I)


@dataclass(frozen=True)
class ImageFile:
    path: Path
    raster: Raster
    bands: list[str]
    time: datetime | None
    shot: tuple[Path, str]  # the same for all files of one acquisition


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _IMAGES


def find_files(places: Iterable[Path], out: Path) -> list[Path]:
    """The files named, and the images in the folders named, without their sidecars."""
    found: dict[Path, None] = {}
    for path in _expand(places, out.resolve()):
        found[path] = None
        if len(found) > 20 * limits.MAX_ITEMS:
            raise UsageError(f"There are over {len(found) - 1:,} files. Import a part of them.")
    if not found:
        raise UsageError("No image is among these. Give GeoTIFF, JPEG 2000, PNG, JPEG or NetCDF.")
    for path in found:
        _refuse_hdf_eos(path)
    return sorted(found, key=filenames.natural_order)


def read_image(path: Path, reader: str, given_bands: Sequence[str]) -> ImageFile:
    location = Location(str(path))
    raster = Raster.open(location, reader, {})

    def describe(file: Any) -> ImageFile:
        in_name = _band_in_path(path) if file.count == 1 else None
        bands = _band_names(file, raster, in_name, given_bands)
        time = filenames.time_of(path, file.tags() | file.tags(ns="IMAGERY"))
        return ImageFile(path, raster, bands, time, filenames.shot_of(path, in_name))

    return with_file(location, reader, describe)


def _expand(places: Iterable[Path], out: Path) -> Iterator[Path]:
    for place in places:
        place = place.expanduser()
        if place.is_dir():
            for path in place.resolve().rglob("[!.]*"):
                is_ours = path.is_relative_to(out / "converted")
                if is_image(path) and path.is_file() and not is_ours:
                    yield path
        elif not place.is_file():
            raise UsageError(f"{place} does not exist. Check the path.")
        elif place.suffix.lower() not in _SIDECARS:
            yield place.parent.resolve() / place.name


def _refuse_hdf_eos(path: Path) -> None:
    try:
        with path.open("rb") as file:
            start = file.read(len(_HDF4_MAGIC))
    except OSError as error:
        raise Location(str(path)).failure(error.strerror) from None
    if start == _HDF4_MAGIC:
        raise UsageError(
            f"{path.name} is HDF-EOS, whose stacked blocks srstac does not read. Convert each "
            "camera's file to GeoTIFF with NASA's HEG tool (HDF-EOS to GeoTIFF), all to one "
            "projection, and keep the camera (AN, AF, ...) and the band in the names."
        )


def _band_in_path(path: Path) -> str | None:
    in_folder = filenames.band_in(path.parent.name)
    return filenames.band_in(path.stem) or (in_folder if in_folder == path.parent.name else None)


def _band_names(file: Any, raster: Raster, in_name: str | None, given: Sequence[str]) -> list[str]:
    path = Path(raster.location.href)
    if re.fullmatch(r"QM\d+", path.stem):
        return ["qm"]
    if given and not (in_name and len(given) > 1):
        if len(given) == file.count:
            return [in_name] if in_name and filenames.is_mask(in_name) else list(given)
        raise UsageError(f"{path.name} has {file.count} bands, but --bands names {len(given)}.")
    if in_name:
        return [in_name]
    if all(file.descriptions) and len(set(file.descriptions)) == file.count:
        # Up to a remark, as in "B4, central wavelength 665 nm".
        return [re.sub(r"\W+", "_", re.split(r"\s*[,(]", text)[0]) for text in file.descriptions]
    colours = [colour.name for colour in file.colorinterp]
    if colours == ["palette"]:
        raise UsageError(f"{path.name} holds a colour table, not values. Save it as RGB or grey.")
    if colours == ["red", "green", "blue", "undefined"] or (
        colours == ["red", "green", "blue", "alpha"] and not looks_like_alpha(raster)
    ):
        logger.info("Taking the fourth band of %s as near infrared; --bands overrides.", path.name)
        return ["red", "green", "blue", "nir"]
    if "undefined" in colours or len(set(colours)) < file.count:
        return [f"channel{number}" for number in file.indexes]
    return colours


def convert_netcdf(path: Path, folder: Path) -> list[Path]:
    """One GeoTIFF in `folder` for each variable and time. Known bands alone, if there are any."""
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            variables = _variables(path)
            bands = {source: filenames.band_in(_words(name)) for source, name in variables.items()}
            chosen = {source: band for source, band in bands.items() if band} or variables
            return [
                target
                for source, band in chosen.items()
                for target in _convert_variable(source, band, path, folder)
            ]
    except RasterioError as error:
        raise ReadError(f"Cannot convert {path}: {error}. Save it as GeoTIFF.") from None


def _variables(path: Path) -> dict[str, str]:
    with rasterio.open(path) as file:
        if file.count:
            return {str(path): file.tags(1).get("NETCDF_VARNAME", "gray")}
        named = {source: source.rpartition(":")[2] for source in file.subdatasets}
    variables = {
        f'NETCDF:"{path}":{name}': name for name in named.values() if not _NOT_IMAGES.search(name)
    }
    if not variables:
        raise UsageError(f"{path.name} holds no image variable. Check that it is gridded.")
    return variables


def _words(name: str) -> str:
    """Red_Band_Radiance for /RedBand/Radiance."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=NIR)(?=[A-Z])|/", "_", name).strip("_")


def _convert_variable(source: str, band: str, path: Path, folder: Path) -> Iterator[Path]:
    with rasterio.open(source) as file:
        profile = file.meta | {"driver": "GTiff", "count": 1, "tiled": True, "compress": "deflate"}
        if file.crs is None and "lon#units" in file.tags():
            profile["crs"] = "EPSG:4326"
        for index in file.indexes:
            time = _time(file, index, path)
            suffix = f"_{time:%Y%m%dT%H%M%S}" if file.count > 1 else ""
            stem = filenames.shot_of(path, filenames.band_in(path.stem))[1] + suffix
            is_named = bool(filenames.band_in(band))
            name = band if is_named else filenames.band_in(path.stem) or _words(band)
            target = folder / path.parent.name / f"{stem}_{name}.tif"
            target.parent.mkdir(parents=True, exist_ok=True)
            with rasterio.open(target, "w", **profile) as copy:
                for _, window in copy.block_windows():
                    copy.write(file.read(index, window=window), 1, window=window)
                copy.scales, copy.offsets = [file.scales[index - 1]], [file.offsets[index - 1]]
                copy.units, copy.descriptions = [file.units[index - 1] or ""], [name]
                copy.update_tags(**{"datetime": time.isoformat()} if time else {})
            check_whole(target)
            yield target


def _time(file: Any, index: int, path: Path) -> Any:
    step = file.tags(index).get("NETCDF_DIM_time")
    if step is not None and "time#units" in file.tags():
        moment = decode_cf_datetime([float(step)], file.tags()["time#units"])[0]
        return filenames.time_in(str(moment)[:26])
    if file.count > 1:
        raise UsageError(
            f"{path.name} has a third dimension that is not time. Save one file for each camera, "
            "with one variable for each band."
        )
    return filenames.time_of(path, file.tags())


def add_landsat(item: pystac.Item, images: list[ImageFile]) -> None:
    folder, stem = images[0].shot
    paths = sorted(folder.glob("*MTL.txt")) or sorted(folder.glob("*MTL.json"))
    if re.match(r"L[COTEM]0\d_", stem):
        paths = [path for path in paths if path.name.startswith(stem)]
    elif not all(re.fullmatch(r"b\d+|qa.*", normal_name(x)) for i in images for x in i.bands):
        return
    mtls = {path: parse_mtl(_text(path)) for path in paths}
    if len({(mtl.get("DATE_ACQUIRED"), mtl.get("WRS_ROW")) for mtl in mtls.values()}) > 1:
        raise UsageError(
            f"{folder} holds the MTL files of several scenes, and {images[0].path.name} names "
            "none. Put each scene in a folder of its own."
        )
    if not mtls:
        return
    path = max(mtls, key=lambda path: _level(mtls[path]))
    mtl = mtls[path]
    try:
        item.datetime = filenames.time_in(f"{mtl['DATE_ACQUIRED']}T{mtl['SCENE_CENTER_TIME']}")
        item.properties |= {
            "platform": mtl["SPACECRAFT_ID"].lower().replace("_", "-"),
            "instruments": mtl["SENSOR_ID"].lower().split("_"),
            "landsat:correction": _level(mtl),
            "landsat:collection_number": mtl.get("COLLECTION_NUMBER", "02"),
            "view:sun_elevation": float(mtl["SUN_ELEVATION"]),
        }
        item.add_asset("mtl.txt", pystac.Asset(str(path), roles=["metadata"]))
        if _level(mtl).startswith("L2"):
            _calibrate_pan(item, mtl)
    except (KeyError, ValueError) as error:
        raise UsageError(f"{path} lacks a value for {error}. Fetch it again.") from None
    if len(mtls) > 1:
        logger.warning(
            "%s holds MTL files of two levels. Taking the bands as Level 2 and pan as Level 1; "
            "if all are Level 1, move %s away.",
            folder,
            path.name,
        )


def add_sentinel1(item: pystac.Item, images: list[ImageFile]) -> None:
    for image in images:
        polarisation = image.bands[0].lower()
        if image.raster.gcps is None or polarisation not in POLARISATIONS:
            continue
        here = image.path.parent
        folders = (here, here / "annotation/calibration", here.parent / "annotation/calibration")
        for kind in ("calibration", "noise"):
            paths = (folder / f"{kind}-{image.path.stem}.xml" for folder in folders)
            if path := next(filter(Path.is_file, paths), None):
                asset = pystac.Asset(str(path), media_type="application/xml", roles=["metadata"])
                item.add_asset(f"schema-{kind}-{polarisation}", asset)


def _calibrate_pan(item: pystac.Item, mtl: dict[str, str]) -> None:
    """Level 2 has no pan band, so it is Level 1's, whose numbers the MTL repeats."""
    for key, asset in item.assets.items():
        if normal_name(key) == "b8":
            gain, bias = (float(mtl[f"REFLECTANCE_{term}_BAND_8"]) for term in ("MULT", "ADD"))
            linear = toa_reflectance(gain, bias, float(mtl["SUN_ELEVATION"]), "")
            fields = {"raster:scale": linear.scale, "raster:offset": linear.offset}
            asset.extra_fields["bands"][0] = fields | asset.extra_fields["bands"][0]


def _level(mtl: dict[str, str]) -> str:
    return mtl.get("PROCESSING_LEVEL") or mtl.get("DATA_TYPE", "L1")


def _text(path: Path) -> str:
    return decode(read_bytes(Location(str(path))), path)
