"""The window of a result that the page shows, and the input and the truth within it."""

from math import isqrt

import numpy as np
import rasterio
import xarray as xr
from rasterio.errors import RasterioError

from srstac.engine.tiles import Window
from srstac.errors import ReadError
from srstac.evaluation.baseline import MAX_WINDOW_PX, baseline_of, window_of
from srstac.imaging import Floats
from srstac.publish.picture import display_bands, for_the_eye
from srstac.stack.model import BEFORE, grid_of
from srstac.storage import Folder

MOST_SCENE_PIXELS = 5_000_000  # of all its results together


def shown_window(result: xr.Dataset, scale: int, result_count: int = 1) -> Window:
    """The middle of what the item keeps of its input, or else of the result."""
    band = display_bands(result)[0]
    kept = window_of(result, band, scale) or Window(0, 0, *result[band].shape)
    side_px = min(MAX_WINDOW_PX, isqrt(MOST_SCENE_PIXELS // result_count))
    height, width = min(kept.height, side_px), min(kept.width, side_px)
    top, left = kept.top + (kept.height - height) // 2, kept.left + (kept.width - width) // 2
    return Window(top, left, height, width)


def enlarged_input(result: xr.Dataset, scale: int, window: Window) -> Floats | None:
    """Of the display bands, ready for the eye. None if the result was written without it."""
    bands = display_bands(result)
    if BEFORE not in result.coords or not set(bands) <= set(result["band"].values):
        return None
    # Radar is enlarged in dB: a spline through linear power would ring, and flatter the result.
    chosen = result.sel(band=bands)
    coarse = chosen[BEFORE].copy(data=shown_values(chosen[BEFORE].values, result))
    baseline = baseline_of(chosen.assign_coords({BEFORE: coarse.variable}), bands, scale)
    return baseline.bicubic[:, *window.slices(baseline.window)] if baseline else None


def shown_values(pixels: Floats, result: xr.Dataset) -> Floats:
    """(band, y, x) in the result's display bands, as they are stretched."""
    units = (result[band].attrs.get("units") for band in display_bands(result))
    return np.stack(list(map(for_the_eye, pixels, units)))


def encode_truth(pixels: Floats, result: xr.Dataset, window: Window) -> bytes:
    """A GeoTIFF of the truth's (band, y, x) in a window of the result, for its display bands."""
    bands = display_bands(result)
    grid = grid_of(result[bands[0]])[window.slices()]
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff", count=len(bands), height=grid.height, width=grid.width, nodata=np.nan,
            dtype="float32", crs=grid.crs, transform=grid.transform, compress="deflate",
        ) as file:  # fmt: skip
            file.write(pixels)
            file.descriptions = bands
        return bytes(memory.read())


def read_truth(folder: Folder, name: str, result: xr.Dataset, window: Window) -> Floats | None:
    """What `encode_truth` stored. None if it has been deleted, as a user may."""
    if "/" in name or not (content := folder.read(name)):
        return None
    try:
        with rasterio.MemoryFile(content) as memory, memory.open(driver="GTiff") as file:
            corner, pixels = (file.transform.c, file.transform.f), file.read()
    except RasterioError as error:
        raise ReadError(f"{folder.href(name)} is damaged. Delete it.") from error
    left, top = ~grid_of(result[display_bands(result)[0]]).transform @ corner
    stored = Window(round(top), round(left), *pixels.shape[1:])
    shown, part = np.full((len(pixels), *window[2:]), np.nan, np.float32), stored.overlap(window)
    shown[:, *part.slices(window)] = pixels[:, *part.slices(stored)]
    return shown
