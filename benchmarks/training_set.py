"""The places of SRSTAC_DATA/training as stacks: those to learn from, and those held out.

The Romanian forest is left out altogether, as it is the ground of a test case.
"""

import re
from itertools import groupby
from math import isqrt

import numpy as np
import rasterio
import xarray as xr

from benchmarks.imagery import DATA, read
from srstac.catalog.sensors import Sensor
from srstac.plugin.profiles import profiles
from srstac.stack.model import FrameSource, StackMetadata

TRAINING = DATA / "training"
BANDS_10M = ("blue", "green", "red", "nir")
BANDS_20M = ("rededge1", "rededge2", "rededge3", "nir08", "swir16", "swir22")
FINER = ("B02", "B03", "B04", "B08")  # the 10 m bands, where they are truths and guides
HELD_OUT = re.compile(r"austria-2[01]|usa|chico|plant_32|m_4109451")
SERIES_DATES = 12
CREDIT = (
    "Contains modified Copernicus Sentinel data. USDA NAIP; Ventura et al. 2024, CC BY 4.0. "
    "USGS. Land Information New Zealand, CC BY."
)


def make_stack(*grids, reference=None, platform="sentinel-2a", sensor="sentinel-2"):
    """From (names, pixel size in metres, (frame, band, y, x)) for each grid."""
    count = len(grids[0][2])
    sensor = profiles("sensors", Sensor)["proba-v" if platform == "proba-v" else sensor]
    ids = [f"frame-{index}" for index in range(count)]
    dates = np.datetime64("2024-06-01", "ns") + np.arange(count).astype("timedelta64[D]")
    variables, coords = {}, {"time": dates, "id": ("time", ids)}
    for names, size_m, frames in grids:
        y, x = (axis + f"_{size_m}m" * bool(variables) for axis in "yx")
        rows, cols = (size_m * (np.arange(n) + 0.5) for n in frames.shape[2:])
        coords |= {y: -rows, x: cols}
        for name, band in zip(names, frames.swapaxes(0, 1), strict=True):
            attrs = {"units": "reflectance", **sensor.blur(sensor.common_name(name))}
            variables[name] = (("time", y, x), band.astype("float32"), attrs)
    sources = dict.fromkeys(ids, FrameSource(properties={"platform": platform}))
    lineage = StackMetadata(frames=sources, reference=None if reference is None else ids[reference])
    return xr.Dataset(variables, coords, lineage.as_attributes())


def files(pattern, held_out):
    paths = sorted(TRAINING.glob(pattern))
    return [path for path in paths if bool(HELD_OUT.match(path.name)) == held_out]


def reflectance(path):
    values = read(path)
    return np.where(values > 0, values / 1e4, np.nan)


def with_finer(paths):
    """Sentinel-2's 20 m bands on these dates, and its 10 m bands."""
    coarse = np.stack([reflectance(path) for path in paths])
    fine = np.stack([_under(path) for path in paths])
    return (BANDS_20M, 20, coarse), (FINER, 10, fine)


def _under(path):
    """The 10 m bands from the corner of this 20 m file on; some start a pixel away."""
    finer = path.with_name(path.name.replace("20m", "10m"))
    with rasterio.open(path) as coarse, rasterio.open(finer) as fine:
        col, row = (round(v) + 2 for v in ~fine.transform @ (coarse.transform @ (0, 0)))
        padded = np.pad(reflectance(finer), [(0, 0), (2, 2), (2, 2)], constant_values=np.nan)
        return padded[:, row : row + 2 * coarse.height, col : col + 2 * coarse.width]


def real_pairs(held_out=False):
    for path in files("chips/*_20m.tif", held_out) + files("sentinel2/*_20m.tif", held_out):
        yield make_stack(*with_finer([path]))


def real_series():
    """Every second clear date of the farmland, with the nearest others."""
    paths = sorted(TRAINING.glob("series/sentinel2-farmland/*_20m.tif"))
    for index, path in enumerate(paths):
        if index % 2 == 0 and np.isfinite(reflectance(path)).all():
            nearest = sorted(range(len(paths)), key=lambda other: abs(other - index))
            yield make_stack(*with_finer([paths[k] for k in nearest[:SERIES_DATES]]), reference=0)


def satellite_ground(held_out=False):
    """(frame, band, y, x) of each place at 10 m."""
    for path in files("chips/*_10m.tif", held_out) + files("sentinel2/*_10m.tif", held_out):
        yield reflectance(path)[None]
    for folder in files("series/*", held_out):
        dates = np.stack([reflectance(path) for path in sorted(folder.glob("*_10m.tif"))])
        yield from np.array_split(dates, len(dates) // SERIES_DATES)


def aerial_ground(held_out=False, mosaic_px=512):
    """(band, y, x) at 2.5 m, blue first, with a random gamma undone. Chips are put side by side."""
    rng = np.random.default_rng(0)
    images = (read(path) / 255 for path in files("aerial/*/*.tif", held_out))
    for shape, same in groupby(sorted(images, key=np.shape), np.shape):
        chips, side = list(same), max(mosaic_px // max(shape[1:]), 1)
        if shape[1:] == (120, 120):
            side = 2 * side  # fewer, larger mosaics: fields have less to teach than towns
        side = min(side, isqrt(len(chips)))
        for start in range(0, len(chips) - side**2 + 1, side**2):
            mosaic = np.block([chips[start + side * row :][:side] for row in range(side)])
            linear = 0.01 + 0.4 * mosaic ** rng.uniform(1, 2.2)
            yield linear[[2, 1, 0, 3][: len(linear)]]


def probav_folders(held_out):
    """One scene in eight is kept for validation."""
    folders = sorted(TRAINING.glob("probav/*/imgset*"))
    return [folder for index, folder in enumerate(folders) if (index % 8 == 4) == held_out]


def probav_image(path, mask):
    return np.where(read(path.with_name(mask), float)[0] > 0, read(path, float)[0] / 16383, np.nan)


def probav_frames(folder):
    paths = sorted(folder.glob("LR*.png"))
    return [probav_image(path, path.name.replace("LR", "QM")) for path in paths]


def probav_pairs(held_out=False):
    for folder in probav_folders(held_out):
        frames = np.array(probav_frames(folder))[:, None]
        truth = np.broadcast_to(
            probav_image(folder / "HR.png", "SM.png"), (len(frames), 1, 384, 384)
        )
        yield make_stack((["red"], 300, frames), (["truth"], 100, truth), platform="proba-v")
