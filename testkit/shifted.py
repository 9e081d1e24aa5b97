"""Synthetic ground, and frames of it with known shifts. Shares no code with the product."""

import json

import numpy as np
import xarray as xr
from pyproj import Transformer
from scipy import ndimage
from scipy.stats import norm

from testkit.builders import make_item

MTF = 0.3
SIGMA_PX = np.sqrt(-2 * np.log(MTF)) / np.pi
SPREAD = np.array([[0, 0], [0.45, 0.1], [-0.1, 0.45], [-0.4, -0.4], [1.2, -0.25], [-0.25, -1.8]])


def ground(shape, seed=0, bands=1):
    """Fields with sharp edges and some texture, (band, y, x), around a reflectance of 0.2."""
    rng = np.random.default_rng(seed)
    _, nearest = ndimage.distance_transform_edt(rng.random(shape) > 0.01, return_indices=True)
    shared, *own = rng.normal(0, 1, (bands + 1, *shape))[:, *nearest]
    image = 0.2 + 0.04 * shared + 0.01 * np.array(own) + rng.normal(0, 0.01, shape)
    return ndimage.gaussian_filter(image, (0, 0.6, 0.6))


def shoot(fine, scale, shift_px=(0, 0)):
    """A frame whose pixel (y, x) sees the ground at (y, x) + shift. The shift may be a field."""
    rows, cols = np.indices(np.array(fine.shape[1:]) // scale) + 0.5
    where = [(rows + shift_px[0]) * scale - 0.5, (cols + shift_px[1]) * scale - 0.5]
    blurred = [ndimage.gaussian_filter(band, SIGMA_PX * scale, mode="nearest") for band in fine]
    return np.array([ndimage.map_coordinates(band, where, mode="nearest") for band in blurred])


def frames_of(fine, scale, shifts_px=SPREAD, noise=0.0005):
    frames = np.array([shoot(fine, scale, shift) for shift in shifts_px])
    return frames + np.random.default_rng(1).normal(0, noise, frames.shape)


def stack_of(frames, names=("b0", "b1", "b2", "b3"), **attrs):
    """Frames (frame, band, y, x) as a stack for `srstac.super_resolve`."""
    count, bands, height, width = frames.shape
    variables = {
        name: (("time", "y", "x"), frames[:, band].astype("float32"), {"mtf": MTF, **attrs})
        for band, name in enumerate(names[:bands])
    }
    coords = {
        "time": np.datetime64("2024-06-01", "ns") + np.arange(count).astype("timedelta64[D]"),
        "y": -10.0 * np.arange(height) - 5,
        "x": 10.0 * np.arange(width) + 5,
    }
    return xr.Dataset(variables, coords)


def pixels_of(result):
    return np.array([x.values for x in result.data_vars.values() if not x.attrs.get("auxiliary")])


def record_of(result):
    return json.loads(result.attrs["srstac"])


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def gain_db(image, baseline, truth, border=8):
    """PSNR of the image, less that of the baseline."""
    inner = np.s_[..., border:-border, border:-border]
    return 20 * np.log10(rms((baseline - truth)[inner]) / rms((image - truth)[inner]))


def cubic(frame, scale):
    return ndimage.zoom(frame, (1, scale, scale), mode="nearest", grid_mode=True)


def sky(mtf, noise):
    """18 stars of height 1 at known places."""
    rng = np.random.default_rng(0)
    centres = np.indices((3, 6)).reshape(2, -1).T * 20 + 10 + rng.uniform(-0.45, 0.45, (18, 2))
    optics = norm(scale=np.sqrt(-2 * np.log(mtf / np.sinc(0.5))) / np.pi)
    rows, cols = (
        np.diff(optics.cdf(np.arange(size + 1) - 0.5 - centres[:, [axis]]))
        for axis, size in enumerate((60, 120))
    )
    image = rows.T @ cols
    return (image / image.max() + 0.1 + rng.normal(0, noise, (60, 120))).astype("float32"), centres


def rotated_items(folder, truth, count, turned, noise=0.0005):
    """Frames at ×2 on a zone's edge. The last `turned` lie on the next zone's grid, 5° off."""
    rng, size = np.random.default_rng(0), truth.shape[-1] // 2
    corner, crs = (665_000, 6_650_000), "EPSG:32632"
    to_next = Transformer.from_crs(crs, "EPSG:32633", always_xy=True)
    items = []
    for index in range(count):
        shift = rng.uniform(-0.5, 0.5, (2, 1, 1)) * (index > 0)
        own, own_crs, places = corner, crs, np.indices((size, size))
        if index >= count - turned:
            own = np.round(to_next.transform(*corner), -1) + np.array([-size, size]) // 5 * 10
            rows, cols = np.indices((size * 3 // 2,) * 2) + 0.5
            x, y = to_next.transform(own[0] + 10 * cols, own[1] - 10 * rows, direction="INVERSE")
            own_crs, places = "EPSG:32633", np.array([corner[1] - y, x - corner[0]]) / 10 - 0.5
        blurred = ndimage.gaussian_filter(truth, (0, 2 * SIGMA_PX, 2 * SIGMA_PX), mode="nearest")
        where = (places + shift + 0.5) * 2 - 0.5
        frame = [ndimage.map_coordinates(band, where, mode="nearest") for band in blurred]
        bands = {f"b{n}": x + rng.normal(0, noise, x.shape) for n, x in enumerate(frame)}
        items.append(make_item(folder, f"f{index}", bands, day=index, corner=own, crs=own_crs))
    return items
