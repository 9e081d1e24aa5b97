"""Finding the image files that a user named, and reading what each says about itself."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from srstac.catalog import limits
from srstac.catalog.access import Location
from srstac.errors import UsageError
from srstac.importer import names
from srstac.stack.files import with_file
from srstac.stack.raster import Raster

log = logging.getLogger(__name__)

NETCDF = {".nc", ".nc4"}
_IMAGES = {".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg", ".bmp", ".webp", ".hdf", *NETCDF}
_SIDECARS = {".txt", ".xml", ".json", ".md", ".csv", ".ovr", ".prj", ".tfw", ".pgw", ".jgw", ".wld"}
_HDF4_MAGIC = b"\x0e\x03\x13\x01"


@dataclass(frozen=True)
class Image:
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
    return sorted(found, key=names.natural_order)


def read_image(path: Path, owner: str, given_bands: Sequence[str]) -> Image:
    location = Location(str(path))
    raster = Raster.open(location, owner, {})

    def describe(file: Any) -> Image:
        in_name = _band_in_path(path) if file.count == 1 else None
        bands = _band_names(file, path, in_name, given_bands)
        time = names.time_of(path, file.tags() | file.tags(ns="IMAGERY"))
        return Image(path, raster, bands, time, names.shot_of(path, in_name))

    return with_file(location, owner, describe)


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
    in_folder = names.band_in(path.parent.name)
    return names.band_in(path.stem) or (in_folder if in_folder == path.parent.name else None)


def _band_names(file: Any, path: Path, in_name: str | None, given: Sequence[str]) -> list[str]:
    if re.fullmatch(r"QM\d+", path.stem):
        return ["qm"]
    if given and not (in_name and len(given) > 1):
        if len(given) == file.count:
            return [in_name] if in_name and names.is_mask(in_name) else list(given)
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
        colours == ["red", "green", "blue", "alpha"] and not _is_transparency(file)
    ):
        log.info("Taking the fourth band of %s as near infrared; --bands overrides.", path.name)
        return ["red", "green", "blue", "nir"]
    if "undefined" in colours or len(set(colours)) < file.count:
        return [f"channel{number}" for number in file.indexes]
    return colours


def _is_transparency(file: Any) -> bool:
    """GDAL calls the fourth band of any 8-bit GeoTIFF alpha, NAIP's near infrared too."""
    if file.driver != "GTiff":
        return True
    values = file.read(4, out_shape=(min(file.height, 256), min(file.width, 256)))
    return bool(np.isin(values, (0, values.max())).mean() > 0.95)
