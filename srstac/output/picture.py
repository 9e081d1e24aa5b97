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

THUMBNAIL_PX = 768
FLOOR_DB = -60


def for_the_eye(pixels: Floats, units: str | None) -> Floats:
    """Radar power in dB, as a few bright targets would leave all else black. Others as they are."""
    if units != LINEAR_POWER:
        return pixels
    return np.asarray(10 * np.log10(np.maximum(pixels, 10 ** (FLOOR_DB / 10))), np.float32)


def render(pixels: Floats, like: Floats | None = None) -> Image.Image:
    """One or three (band, y, x) images, stretched by the range of `like`; gaps are transparent."""
    known = [band[np.isfinite(band)] for band in (pixels if like is None else like)[:, ::2, ::2]]
    low, high = np.array([np.quantile(k, [0.002, 0.995]) if k.size else (0, 1) for k in known]).T
    # Each band's own black takes out the haze; one span for all keeps the colours.
    above = np.nan_to_num(pixels) - low[:, None, None].astype(np.float32)
    shade = np.clip(above / (float((high - low).max()) or 1), 0, 1) ** 0.7
    planes = [*np.broadcast_to(shade, (3, *shade.shape[1:])), np.isfinite(pixels).all(axis=0)]
    return Image.fromarray(np.rint(np.dstack(planes) * 255).astype(np.uint8))


def thumbnail(result: xr.Dataset) -> Image.Image:
    bands = [result[name].variable for name in display_bands(result)]
    factor = min(ceil(max(bands[0].shape) / THUMBNAIL_PX), *bands[0].shape)
    return render(np.stack([for_the_eye(_shrink(b, factor), b.attrs.get("units")) for b in bands]))


def _shrink(band: xr.Variable, factor: int) -> Floats:
    """Block means, read a window at a time."""
    small = np.empty([n // factor for n in band.shape], np.float32)
    for tile in tiles_of(small.shape, ceil(1024 / factor)):
        values = band[tile.scaled(factor).slices()].values.astype(np.float32, copy=False)
        small[tile.slices()] = cv2.resize(values, tile[:1:-1], interpolation=cv2.INTER_AREA)
    return small
