"""Writes one variable as a Cloud Optimized GeoTIFF, window by window."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from odc.geo.geobox import GeoBox
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning

from srstac.raster.decoding import check_not_truncated
from srstac.schema import CONVERTED_FROM, Json
from srstac.stack.model import SUPPORT
from srstac.stack.results import REFLECTANCE_STEP
from srstac.windows import tiles_of

logger = logging.getLogger(__name__)

_COLOURS = {"red": ColorInterp.red, "green": ColorInterp.green, "blue": ColorInterp.blue}
BLOCK_PX = 512
WINDOW_PX = 2 * BLOCK_PX


@dataclass(frozen=True)
class Encoding:
    """value = stored × scale + offset"""

    dtype: str
    nodata: float
    scale: float = 1.0
    offset: float = 0.0


FLOATS = Encoding("float32", np.nan)


@dataclass(frozen=True)
class Statistics:
    minimum: float
    maximum: float
    mean: float
    valid_percent: float


def windows(variable: xr.Variable) -> list[tuple[slice, slice]]:
    return [tile.slices() for tile in tiles_of(variable.shape, WINDOW_PX)]


def measure(variable: xr.Variable) -> Statistics | None:
    """None if the variable has no data at all."""
    low, high, total, count = np.inf, -np.inf, 0.0, 0
    for window in windows(variable):
        values = variable[..., *window].values
        values = values[values > 0 if values.dtype == np.uint8 else np.isfinite(values)]
        if values.size:
            low, high = min(low, float(values.min())), max(high, float(values.max()))
            total, count = total + float(values.sum(dtype=float)), count + values.size
    return Statistics(low, high, total / count, 100 * count / variable.size) if count else None


def choose_encoding(
    variable: xr.Variable, statistics: Statistics | None, stored: Json | None = None
) -> Encoding:
    """Reflectance takes 16 bits where it fits. Only a type that is `stored` may clip."""
    if variable.dtype == np.uint8:
        return Encoding("uint8", 0)
    if stored:
        return _as_stored(stored, statistics)
    largest = max(-statistics.minimum, statistics.maximum) if statistics else 0
    if variable.attrs.get("units") == "reflectance" and largest < 32767 * REFLECTANCE_STEP:
        return Encoding("int16", -32768, REFLECTANCE_STEP)
    return FLOATS


def _as_stored(stored: Json, statistics: Statistics | None) -> Encoding:
    dtype = np.dtype(stored.get("data_type", "float32"))
    if dtype.kind not in "iu" or "scale" not in stored or CONVERTED_FROM in stored:
        return FLOATS  # it was, or no line leads back to its numbers
    encoding = Encoding(dtype.name, np.iinfo(dtype.name).min, stored["scale"], stored["offset"])
    low, high = (
        encoding.scale * end + encoding.offset
        for end in (encoding.nodata, np.iinfo(dtype.name).max)
    )
    if statistics and not low <= statistics.minimum <= statistics.maximum <= high:
        logger.warning(
            "Values from %.4g to %.4g are clipped to the %.4g to %.4g that %s holds.",
            statistics.minimum, statistics.maximum, low, high, dtype.name,
        )  # fmt: skip
    return encoding


def write_cog(
    variable: xr.Variable,
    grid: GeoBox,
    encodings: Sequence[Encoding],
    bands: Sequence[Json],
    path: Path,
    compress: str,
) -> None:
    """Through a plain GeoTIFF, since the COG driver would hold the whole image in memory.

    Each of the `bands` has a name, and may have a common name and units.
    """
    plain, count = path.with_suffix(".plain"), len(bands)
    profile = {
        "height": grid.height, "width": grid.width, "count": count, "dtype": encodings[0].dtype,
        "crs": grid.crs and grid.crs.wkt, "transform": grid.transform, "tiled": True,
        "nodata": encodings[0].nodata, "blockxsize": BLOCK_PX, "blockysize": BLOCK_PX,
        "bigtiff": "if_safer", "photometric": "minisblack",
    }  # fmt: skip
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        file = rasterio.open(plain, "w", driver="GTiff", **profile)
    with file:
        file.scales, file.offsets = zip(*((x.scale, x.offset) for x in encodings), strict=True)
        file.descriptions = [band["name"] for band in bands]
        file.units = [band.get("units") or "" for band in bands]
        colours = [
            _COLOURS.get(band.get("common_name", ""), ColorInterp.undefined) for band in bands
        ]
        if count > 1 and set(colours) >= set(_COLOURS.values()):
            file.colorinterp = colours
        for rows, cols in windows(variable):
            where = ((rows.start, rows.stop), (cols.start, cols.stop))
            values = variable[..., rows, cols].values
            planes = map(_encode, values.reshape(count, *values.shape[-2:]), encodings)
            file.write(np.stack(list(planes)), window=where)
    check_not_truncated(plain)
    is_count = bands[0]["name"] == SUPPORT
    with rasterio.Env(COG_TMP_COMPRESSION="NONE"):  # packing draft overviews took half of the time
        rasterio.shutil.copy(
            plain, path, driver="COG", blocksize=BLOCK_PX, compress=compress, level=1,
            predictor="yes", bigtiff="if_safer", resampling="nearest" if is_count else "average",
        )  # fmt: skip
    check_not_truncated(path)


def _encode(values: np.ndarray, encoding: Encoding) -> np.ndarray:
    if encoding.dtype != "float32" and values.dtype.kind == "f":
        steps = np.rint((values - encoding.offset) / encoding.scale)
        steps = steps.clip(encoding.nodata + 1, np.iinfo(encoding.dtype).max)
        values = np.where(np.isfinite(values), steps, encoding.nodata)
    return values.astype(encoding.dtype, copy=False)
