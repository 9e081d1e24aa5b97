"""Imagery as a picture for the eye."""

from math import ceil

import cv2
import numpy as np
import xarray as xr
from PIL import Image

from srstac.imaging import Floats
from srstac.plugin import LINEAR_POWER
from srstac.stack.results import display_bands
from srstac.windows import tiles_of

# No measurement is on record for these.
THUMBNAIL_PX = 768
FLOOR_DB = -60
STRETCH_QUANTILES = (0.002, 0.995)  # black and white
GAMMA = 0.7
_READ_PX = 1024


def for_the_eye(pixels: Floats, units: str | None) -> Floats:
    """Returns radar power in dB, and other pixels as they are.

    In linear power, a few bright targets would leave all else black.
    """
    if units != LINEAR_POWER:
        return pixels
    return np.asarray(10 * np.log10(np.maximum(pixels, 10 ** (FLOOR_DB / 10))), np.float32)


def render(pixels: Floats, like: Floats | None = None) -> Image.Image:
    """Turns one or three bands (band, y, x) into an RGBA picture, whose gaps are transparent.

    It is stretched by the range of `like`, or else by its own.
    """
    if like is None:
        like = pixels
    low, high = np.array([black_and_white(band[::2, ::2]) for band in like]).T
    # Each band's own black takes out the haze; one span for all keeps the colours.
    above = np.nan_to_num(pixels) - low[:, None, None].astype(np.float32)
    span = float((high - low).max()) or 1
    shade = np.clip(above / span, 0, 1) ** GAMMA
    planes = [*np.broadcast_to(shade, (3, *shade.shape[1:])), np.isfinite(pixels).all(axis=0)]
    return Image.fromarray(np.rint(np.dstack(planes) * 255).astype(np.uint8))


def black_and_white(values: Floats) -> list[float]:
    """Returns the two ends of a stretch for these values, or 0 and 1 if none is finite."""
    known = values[np.isfinite(values)]
    if not known.size:
        return [0, 1]
    return list(np.quantile(known, STRETCH_QUANTILES).tolist())


def thumbnail(result: xr.Dataset) -> Image.Image:
    bands = [result[name].variable for name in display_bands(result)]
    factor = min(ceil(max(bands[0].shape) / THUMBNAIL_PX), *bands[0].shape)
    small = [for_the_eye(_shrink(band, factor), band.attrs.get("units")) for band in bands]
    return render(np.stack(small))


def _shrink(band: xr.Variable, factor: int) -> Floats:
    """Returns the means of blocks of factor × factor pixels, reading a window at a time."""
    small = np.empty([n // factor for n in band.shape], np.float32)
    for tile in tiles_of(small.shape, ceil(_READ_PX / factor)):
        values = band[tile.scaled(factor).slices()].values.astype(np.float32, copy=False)
        size = tile.width, tile.height
        small[tile.slices()] = cv2.resize(values, size, interpolation=cv2.INTER_AREA)
    return small
