"""Writes one variable as a Cloud Optimized GeoTIFF, window by window."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from odc.geo.geobox import GeoBox
from rasterio.errors import NotGeoreferencedWarning

from srstac.stack.decoding import check_whole
from srstac.stack.results import REFLECTANCE_STEP
from srstac.windows import tiles_of

BLOCK_PX = 512
WINDOW_PX = 2 * BLOCK_PX


@dataclass(frozen=True)
class Encoding:
    """value = stored × scale"""

    dtype: str
    nodata: float
    scale: float = 1.0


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


def choose_encoding(variable: xr.Variable, statistics: Statistics | None) -> Encoding:
    """Reflectance is stored in 16 bits where it fits. Nothing is ever clipped."""
    if variable.dtype == np.uint8:
        return Encoding("uint8", 0)
    largest = max(-statistics.minimum, statistics.maximum) if statistics else 0
    if variable.attrs.get("units") == "reflectance" and largest < 32767 * REFLECTANCE_STEP:
        return Encoding("int16", -32768, REFLECTANCE_STEP)
    return Encoding("float32", np.nan)


def write_cog(variable: xr.Variable, grid: GeoBox, encoding: Encoding, path: Path) -> None:
    """Through a plain GeoTIFF, since the COG driver would hold the whole image in memory."""
    plain, count = path.with_suffix(".plain"), len(variable) if variable.ndim == 3 else 1
    profile = {
        "height": grid.height, "width": grid.width, "count": count, "dtype": encoding.dtype,
        "crs": grid.crs and grid.crs.wkt, "transform": grid.transform, "nodata": encoding.nodata,
        "tiled": True, "blockxsize": BLOCK_PX, "blockysize": BLOCK_PX, "bigtiff": "if_safer",
    }  # fmt: skip
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        file = rasterio.open(plain, "w", driver="GTiff", **profile)
    with file:
        file.scales, file.offsets = [encoding.scale] * count, [0.0] * count
        file.units = [variable.attrs.get("units", "")] * count
        for rows, cols in windows(variable):
            where = ((rows.start, rows.stop), (cols.start, cols.stop))
            values = _encode(variable[..., rows, cols].values, encoding)
            file.write(values.reshape(count, *values.shape[-2:]), window=where)
    check_whole(plain)
    rasterio.shutil.copy(
        plain, path, driver="COG", blocksize=BLOCK_PX, compress="zstd", level=1, predictor="yes",
        bigtiff="if_safer", resampling="nearest" if encoding.dtype == "uint8" else "average",
    )  # fmt: skip
    check_whole(path)


def _encode(values: np.ndarray, encoding: Encoding) -> np.ndarray:
    if encoding.dtype == "int16":
        values = np.where(np.isfinite(values), np.rint(values / encoding.scale), encoding.nodata)
    return values.astype(encoding.dtype)
