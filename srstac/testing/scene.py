"""The synthetic scene on which methods are checked."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.imaging import Floats, Psf, smooth
from srstac.imaging.operators import predict_frames
from srstac.stack.model import grid_coords

GUIDE = "guide"
MTF = 0.3
LEVEL = 0.4  # reflectance
CONTRAST = 0.04  # its standard deviation, about
NOISE = 0.001


def make_stack(shape: tuple[int, int], frames: int, bands: Sequence[str]) -> xr.Dataset:
    """Shifted frames of fields, the first one on the grid, with a guide twice as fine."""
    rng = np.random.default_rng(0)
    ground = _fields(rng, len(bands), 2 * shape[0], 2 * shape[1])
    shifts_px = (np.arange(frames)[:, None] * np.array([0.57, 0.75]) + 0.5) % 1 - 0.5
    offsets_px = shifts_px.astype(np.float32)[:, None, :, None, None]
    pixels = predict_frames(ground, [Psf.gaussian(MTF)] * len(bands), offsets_px, 2)
    pixels = (pixels + rng.normal(0, NOISE, pixels.shape)).astype(np.float32)
    guide = smooth(ground.mean(axis=0, keepdims=True), 0.5).repeat(frames, axis=0)

    def attrs(name: str) -> dict[str, object]:
        return {"common_name": name, "units": "reflectance", "mtf": MTF}

    variables = {n: (("time", "y", "x"), pixels[:, i], attrs(n)) for i, n in enumerate(bands)}
    variables[GUIDE] = ("time", "y_5m", "x_5m"), guide, attrs("pan")
    box = (500_000, 5_000_000, 500_000 + 10 * shape[1], 5_000_000 + 10 * shape[0])
    coarse, fine = (GeoBox.from_bbox(box, "EPSG:32633", resolution=m) for m in (10, 5))
    days = np.datetime64("2024-06-01", "ns") + np.arange(frames).astype("timedelta64[D]")
    when = {"time": days, "id": ("time", [f"frame-{k}" for k in range(frames)])}
    coords = {**when, **grid_coords(coarse), **grid_coords(fine, "_5m")}
    return xr.Dataset(variables, coords, {"srstac": "{}"})


def _fields(rng: np.random.Generator, bands: int, height: int, width: int) -> Floats:
    """Sharp edges and texture, brighter and busier to one corner so that no two tiles are alike."""
    shared, *own = np.tanh(40 * smooth(rng.normal(size=(bands + 1, height, width)), 3))
    slope = np.add.outer(np.linspace(-0.5, 0.5, height), np.linspace(-0.5, 0.5, width))
    texture = smooth(rng.normal(size=(height, width)), 0.8)
    detail = (0.7 * shared + 0.2 * np.array(own) + 0.6 * texture) * (1 + 0.6 * slope)
    return np.asarray(LEVEL + CONTRAST * (detail + 1.5 * slope), np.float32)
