"""What an image file and its sidecars say: its bands, its date and its calibration."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import pystac

from srstac.catalog import filenames
from srstac.catalog.calibration import parse_mtl, toa_reflectance
from srstac.catalog.sensors import normal_name
from srstac.catalog.sentinel1 import POLARISATIONS
from srstac.errors import UsageError
from srstac.importer.layouts import AcquisitionKey, MatchedFile
from srstac.io.access import Location
from srstac.io.documents import decode, read_bytes
from srstac.progress import counted
from srstac.raster.decoding import with_file
from srstac.raster.file import Raster
from srstac.raster.layers import looks_like_alpha

logger = logging.getLogger(__name__)

UNNAMED = "channel"
_LEVEL_2 = {"landsat:correction": "L2SP", "landsat:collection_number": "02"}


class NoImageryError(UsageError):
    """A file that holds no measured values. Beside other files, it is passed over."""


@dataclass(frozen=True)
class ImageFile:
    """One file with the names of its bands, and the acquisition that it belongs to."""

    path: Path
    raster: Raster
    bands: list[str]
    time: datetime | None
    acquisition: AcquisitionKey
    titles: str = ""  # what its tags call it
    match: MatchedFile | None = None  # if a layout knows it


def read_image(
    path: Path, reader: str, given_bands: Sequence[str], match: MatchedFile | None = None
) -> ImageFile:
    """Reads what a file's header and name say.

    Args:
        path: The file.
        reader: The id under which open files are shared.
        given_bands: The user's names for the bands of each file, which may be none.
        match: What a layout knows of the file, if any does.
    """
    location = Location(str(path))
    raster = Raster.open(location, reader, {})

    def describe(file: Any) -> ImageFile:
        in_name = None  # the band that the name of a file with one band tells
        if file.count == 1:
            in_name = match.band if match else _band_in_path(path)
        bands = None
        if match and (in_name or not given_bands):
            bands = match.order(file.count)
        if not bands or len(bands) != file.count:
            bands = _band_names(file, raster, in_name, given_bands)
        tags = file.tags() | file.tags(ns="IMAGERY")
        acquisition = match.acquisition if match else filenames.acquisition_of(path, in_name)
        time = filenames.time_of(path, tags)
        return ImageFile(path, raster, bands, time, acquisition, filenames.names_in(tags), match)

    return with_file(location, reader, describe)


def _band_in_path(path: Path) -> str | None:
    """Returns the band in a file's name, or its folder's name if all of that is a band."""
    if band := filenames.band_in(path.stem):
        return band
    folder = path.parent.name
    return folder if filenames.band_in(folder) == folder else None


def _band_names(file: Any, raster: Raster, in_name: str | None, given: Sequence[str]) -> list[str]:
    """Names a file's bands by the user's list, its name, its descriptions or its colours."""
    path = Path(raster.location.href)
    if re.fullmatch(r"QM\d+", path.stem):
        return ["qm"]
    if given and not (in_name and len(given) > 1):
        if len(given) != file.count:
            raise UsageError(
                f"{path.name} has {counted(file.count, 'band')}, but the list of bands (--bands) "
                f"names {len(given)}."
            )
        if in_name and filenames.is_mask(in_name):
            return [in_name]
        return list(given)
    if in_name:
        return [in_name]
    if all(file.descriptions) and len(set(file.descriptions)) == file.count:
        # Up to a remark, as in "B4, central wavelength 665 nm".
        return [re.sub(r"\W+", "_", re.split(r"\s*[,(]", text)[0]) for text in file.descriptions]
    colours = [colour.name for colour in file.colorinterp]
    if colours == ["palette"]:
        raise NoImageryError(
            f"{path.name} holds a colour table, not values. Save it as RGB or grey."
        )
    is_byte = file.dtypes[0] == "uint8"  # in more bits, such tags often hide blue, green, red, nir
    if (
        colours[:3] == ["red", "green", "blue"]
        and file.count == 4
        and not (raster.alpha and looks_like_alpha(raster))
    ):
        if not is_byte:
            return [f"{UNNAMED}{number}" for number in file.indexes]
        logger.info(
            "Taking the fourth band of %s as near infrared; a list of bands (--bands) overrides.",
            path.name,
        )
        return ["red", "green", "blue", "nir"]
    if "undefined" in colours or len(set(colours)) < file.count:
        return [f"{UNNAMED}{number}" for number in file.indexes]
    return colours


def add_landsat(item: pystac.Item, images: list[ImageFile]) -> None:
    """Adds the date, platform and level that an MTL file beside these images states, if any."""
    folder, stem = images[0].acquisition
    paths = sorted(folder.glob("*MTL.txt")) or sorted(folder.glob("*MTL.json"))
    if re.match(r"L[COTEM](0\d_|\d{14})", stem):
        paths = [path for path in paths if path.name.startswith(stem)]
    elif not all(re.fullmatch(r"b\d+|qa.*", normal_name(x)) for i in images for x in i.bands):
        paths = []
    mtls = {path: parse_mtl(_text(path)) for path in paths}
    if len({(mtl.get("DATE_ACQUIRED"), mtl.get("WRS_ROW")) for mtl in mtls.values()}) > 1:
        raise UsageError(
            f"{folder} holds the MTL files of several scenes, and {images[0].path.name} names "
            "none. Put each scene in a folder of its own."
        )
    if not mtls:
        if any(re.fullmatch(r"SR_B\d", band, re.I) for x in images for band in x.bands):
            item.properties |= _LEVEL_2
        return
    path = max(mtls, key=lambda path: _level(mtls[path]))
    mtl = mtls[path]
    level = _level(mtl)
    usual_collection = "02" if level.startswith("L2") else "00"
    try:
        item.datetime = filenames.time_in(f"{mtl['DATE_ACQUIRED']}T{mtl['SCENE_CENTER_TIME']}")
        item.properties |= {
            "platform": mtl["SPACECRAFT_ID"].lower().replace("_", "-"),
            "instruments": mtl["SENSOR_ID"].lower().split("_"),
            "landsat:correction": level,
            "landsat:collection_number": mtl.get("COLLECTION_NUMBER", usual_collection),
            "view:sun_elevation": float(mtl["SUN_ELEVATION"]),
        }
        item.add_asset("mtl.txt", pystac.Asset(str(path), roles=["metadata"]))
        if level.startswith("L2"):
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
    """Adds as assets the calibration and noise files that lie beside images with GCPs."""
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
    """States the scale and the offset of a pan band beside Level 2 bands.

    Level 2 has no pan band, so it is Level 1's, whose numbers the MTL repeats.
    """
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
