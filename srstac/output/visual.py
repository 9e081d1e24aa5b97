"""The 8-bit picture that a STAC viewer draws, its thumbnail, and their stretch."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from math import ceil

import cv2
import numpy as np
import xarray as xr
from PIL import Image

from srstac.imaging import Floats
from srstac.output.picture import GAMMA, ColourScale, black_and_white, for_the_eye, painted
from srstac.plugin import is_radar
from srstac.schema import Json
from srstac.stack.lazy import lazy_planes
from srstac.stack.model import read_window
from srstac.stack.results import display_bands, record_of, stored_as
from srstac.windows import Window, tiles_of

VISUAL = "visual"

# Clear air scatters as the wavelength to the power of −4, which at 665, 560 and 490 nm is 0.29,
# 0.59 and 1. Aerosols make that flatter; how much was chosen by eye on the training scenes.
HAZE_SPECTRUM = {"red": 0.42, "green": 0.64, "blue": 1.0}

# The natural curve, as shades at reflectances: forest and water lie on its toe, towns and fields
# on its steep part, and snow on its shoulder. It was chosen by eye on the training scenes.
NATURAL_SHADES = {
    -0.04: 0, 0: 0.08, 0.02: 0.2, 0.05: 0.35, 0.1: 0.53, 0.2: 0.735, 0.35: 0.86, 0.6: 0.94,
    1: 1,
}  # fmt: skip
HAZE_SHARE = 0.8  # that is taken out, chosen likewise: all of it turns the sea grey

# No measurement is on record for these.
MOST_HAZE = 0.09  # in blue. More may be gone on another date, which shares the stretch
MID_REFLECTANCE = 0.16  # of the curve "reflectance", which collections of srstac 0.2 keep
REFLECTANCE_GAMMA = 0.8
RADAR_DB = {"vv": (-22, 0), "hh": (-22, 0), "vh": (-28, -6), "hv": (-28, -6)}
THUMBNAIL_PX = 768
_READ_PX = 1024
_LEVELS = 2048  # of a curve's look-up table
_SAMPLE_PX = 256
_SAMPLES_PER_AXIS = 4


def stretch_of(result: xr.Dataset) -> list[Json]:
    """Returns for each displayed band the values of black and white, and the curve between them.

    Where the units are known, the stretch is fixed but for the haze, so that all results look
    alike. An index has `colours`, of which black and white are the first and the last.
    """
    names = display_bands(result)
    if scale := ColourScale.of(result):
        low, high = scale.ends or _ranges([result[names[0]].variable])[0]
        linear = {"band": names[0], "black": low, "white": high, "curve": "linear"}
        return [linear | {"colours": scale.name}]
    stored = stored_as(record_of(result))
    haze = _haze(result, names)
    sampled = None
    ends: tuple[float, float]
    stretches = []
    for index, name in enumerate(names):
        units, common = (result[name].attrs.get(key) for key in ("units", "common_name"))
        facts = stored.get(name, {})
        if units == "reflectance":
            ends, curve = (round(min(NATURAL_SHADES) + haze[index], 4), 1), "natural"
        elif is_radar(units):
            ends, curve = RADAR_DB.get(str(common), RADAR_DB["vv"]), "linear"
        elif (facts.get("data_type"), facts.get("scale")) == ("uint8", 1):
            ends, curve = (0, 255), "linear"
        else:
            sampled = sampled or _ranges([result[name].variable for name in names])
            ends, curve = sampled[index], "gamma"
        stretches.append({"band": name, "black": ends[0], "white": ends[1], "curve": curve})
    return stretches


def _haze(result: xr.Dataset, names: Sequence[str]) -> list[float]:
    """Returns the reflectance to take out of each band of a picture in true colour, as haze.

    The darkest ground is about grey, so the blue by which it exceeds its red is taken for haze.
    Unlike the darkest value itself, that finds next to none in a desert or on a glacier.
    """
    colours = [result[name].attrs.get("common_name", name) for name in names]
    is_reflectance = all(result[name].attrs.get("units") == "reflectance" for name in names)
    if colours != list(HAZE_SPECTRUM) or not is_reflectance:
        return [0.0] * len(names)
    red, _, blue = (low for low, _ in _ranges([result[name].variable for name in names]))
    in_blue = min((blue - red) / (1 - HAZE_SPECTRUM["red"]), blue, MOST_HAZE)
    return [HAZE_SHARE * max(in_blue, 0) * share for share in HAZE_SPECTRUM.values()]


def stretched(values: Floats, stretch: Sequence[Json]) -> Image.Image:
    """Turns the displayed bands (band, y, x), with radar in dB, into an RGBA picture."""
    planes = [
        _looked_up(band.astype(np.float32), each, table)
        for band, each in zip(values, stretch, strict=True)
        for table in _tables(each)
    ]
    colours = np.broadcast_to(planes, (3, *values.shape[1:]))
    opacity = np.where(colours.all(axis=0), 255, 0).astype(np.uint8)
    return Image.fromarray(np.dstack([*colours, opacity]))


def visual_of(result: xr.Dataset, stretch: Sequence[Json]) -> xr.Variable:
    """Returns the 8-bit picture (colour, y, x), which is read lazily.

    0 is nodata, and is in no band of a pixel with data.
    """
    planes = [
        partial(_shades, result[each["band"]].variable, each, table)
        for each in stretch
        for table in _tables(each)
    ]
    shape = result.sizes["y"], result.sizes["x"]
    return lazy_planes(("colour", "y", "x"), planes, shape, np.uint8)


def _tables(stretch: Json) -> np.ndarray:
    """Returns the shades from 1 to 255 of a band's levels: one row, or three for colours."""
    share = np.linspace(0, 1, _LEVELS)
    reflectance = np.linspace(min(NATURAL_SHADES), max(NATURAL_SHADES), _LEVELS)
    curves = {
        "natural": natural_shades(reflectance),
        "reflectance": (1 - np.exp(-share / MID_REFLECTANCE)) ** REFLECTANCE_GAMMA,
        "gamma": share**GAMMA,
    }
    shades = curves.get(stretch["curve"], share)[None]
    if "colours" in stretch:
        shades = painted(shades[0], stretch["colours"])
    return np.asarray(np.rint(shades * 255).clip(1), np.uint8)


def natural_shades(reflectance: np.ndarray) -> np.ndarray:
    """Evaluates the rising cubic through `NATURAL_SHADES`, within their range.

    It is SciPy's `PchipInterpolator`, whose import would take a small run a tenth of a second.
    """
    knots, shades = np.array(list(NATURAL_SHADES.items())).T
    steps = np.diff(knots)
    secants = np.diff(shades) / steps
    before, after = 2 * steps[1:] + steps[:-1], steps[1:] + 2 * steps[:-1]
    inner = (before + after) / (before / secants[:-1] + after / secants[1:])
    end, beside = [0, -1], [1, -2]
    bends = (secants[end] - secants[beside]) * steps[end] / (steps[end] + steps[beside])
    first, last = np.maximum(secants[end] + bends, 0)
    slopes = np.array([first, *inner, last])

    i = np.searchsorted(knots[1:-1], reflectance)
    t = (reflectance - knots[i]) / steps[i]
    bow = (1 - t) * (slopes[i] - secants[i]) - t * (slopes[i + 1] - secants[i])
    return np.asarray(shades[i] + steps[i] * t * (secants[i] + (1 - t) * bow))


def _shades(band: xr.Variable, stretch: Json, table: np.ndarray, window: Window) -> np.ndarray:
    """Returns a window of a band (y, x) in the shades of a table, and 0 in its gaps."""
    values = for_the_eye(read_window(band.transpose("y", "x"), window), band.attrs.get("units"))
    return _looked_up(values, stretch, table)


def _looked_up(values: Floats, stretch: Json, table: np.ndarray) -> np.ndarray:
    """Returns the shades of values, which it overwrites to save memory."""
    values -= stretch["black"]
    values *= (_LEVELS - 1) / (stretch["white"] - stretch["black"])
    # The 0.5 rounds, and the 1 keeps level 0 for the gaps.
    levels = np.nan_to_num(values.clip(0, _LEVELS - 1) + 1.5, copy=False).astype(np.uint16)
    return np.asarray(np.insert(table, 0, 0).take(levels))


def _ranges(bands: Sequence[xr.Variable]) -> list[tuple[float, float]]:
    """Returns each band's black and white, from a sample of windows.

    Each band's own black takes out the haze; one span for all keeps the colours.
    """
    starts = [
        np.unique(np.linspace(0, max(n - _SAMPLE_PX, 0), _SAMPLES_PER_AXIS).astype(int))
        for n in bands[0].shape
    ]
    windows = [Window(top, left, _SAMPLE_PX, _SAMPLE_PX) for top, left in product(*starts)]
    ends = []
    for band in bands:
        values = np.stack([read_window(band, window)[::2, ::2] for window in windows])
        ends.append(black_and_white(values))
    span = max(high - low for low, high in ends) or 1
    return [(low, low + span) for low, _ in ends]


def thumbnail(result: xr.Dataset, stretch: Sequence[Json]) -> Image.Image:
    """Returns the whole result as a small picture, in the stretch of its large one."""
    bands = [result[each["band"]].variable for each in stretch]
    factor = min(ceil(max(bands[0].shape) / THUMBNAIL_PX), *bands[0].shape)
    small = [for_the_eye(_shrink(band, factor), band.attrs.get("units")) for band in bands]
    return stretched(np.stack(small), stretch)


def _shrink(band: xr.Variable, factor: int) -> Floats:
    """Returns the means of blocks of factor × factor pixels, reading a window at a time."""
    small = np.empty([n // factor for n in band.shape], np.float32)
    for tile in tiles_of(small.shape, ceil(_READ_PX / factor)):
        values = band[tile.scaled(factor).slices()].values.astype(np.float32, copy=False)
        size = tile.width, tile.height
        small[tile.slices()] = cv2.resize(values, size, interpolation=cv2.INTER_AREA)
    return small
