"""Values that the page's script reads: the layers over the picture, and a series' curves."""

import base64
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import ceil, floor, log10

import numpy as np
import xarray as xr

from srstac.imaging import Floats
from srstac.schema import Json
from srstac.stack.model import FILLED, SUPPORT, UNCERTAINTY, read_window
from srstac.stack.results import display_bands
from srstac.windows import Window

TRUST_LAYERS = (UNCERTAINTY, SUPPORT, FILLED)

# No measurement is on record for these.
MOST_LAYERS = 6
RAMP_QUANTILES = (0.01, 0.99)  # of a layer, at the two ends of its ramp
LEAST_LEVELS = 30  # between those, so that a value has two digits or three

_GREATEST_CODE = 2**16 - 1
_DIFFERENCE_BIAS = 128  # keeps a small difference of either sign in the low byte


@dataclass(frozen=True)
class PackedPlane:
    """An image of values, packed for planes.js, and the range that most of them lie in."""

    packed: Json
    low: float
    high: float

    @classmethod
    def of(cls, values: Floats, block_px: int = 1) -> "PackedPlane | None":
        """Packs the means of blocks of an image (y, x), or returns None if it is empty.

        They are rounded to a power of ten, so that each digit that the page shows is true.
        """
        means = block_means(values, block_px)
        known = means[np.isfinite(means)]
        if not known.size:
            return None
        low, high = np.quantile(known, RAMP_QUANTILES).tolist()
        exponent = _step_exponent(known, high - low)
        multiples = np.rint(means / 10.0**exponent)
        zero = int(np.nanmin(multiples)) - 1  # code 0 is a gap
        codes = np.nan_to_num(multiples - zero).astype(np.uint16)
        differences = np.diff(codes.ravel(), prepend=np.uint16(0)) + _DIFFERENCE_BIAS
        low_then_high_bytes = differences.astype("<u2").view(np.uint8).reshape(-1, 2).T
        packed = {
            "width": means.shape[1],
            "blockPx": block_px,
            "zero": zero,
            "exponent": exponent,
            "codes": base64.b64encode(zlib.compress(low_then_high_bytes.tobytes())).decode(),
        }
        return cls(packed, low, high)


def _step_exponent(known: Floats, spread: float) -> int:
    """Returns the power of ten to round to: fine for the usual values, and with room for all."""
    span = float(np.ptp(known))
    size = spread or span or float(np.abs(known).max()) or 1
    exponent = floor(log10(size / LEAST_LEVELS))
    if span:
        exponent = max(exponent, ceil(log10(span / (_GREATEST_CODE - 2))))
    if np.array_equal(known, np.rint(known)):
        return max(exponent, 0)
    return exponent


def block_means(values: Floats, block_px: int) -> Floats:
    """Averages the known pixels of each block. Those at the far edges may be cut short."""
    padding = [(0, -size % block_px) for size in values.shape]
    padded = np.pad(values.astype(float), padding, constant_values=np.nan)
    blocks = padded.reshape(-1, block_px, padded.shape[1] // block_px, block_px)
    counts = np.isfinite(blocks).sum(axis=(1, 3))
    return np.asarray(np.nansum(blocks, axis=(1, 3)) / np.where(counts, counts, np.nan))


@dataclass(frozen=True)
class LayerView:
    """One result's layer in the scene's window."""

    plane: PackedPlane
    units: str
    meaning: str
    band_size: float | None  # of the values whose error it is


def layers_of(
    data: xr.Dataset, window: Window, scale: int, only: Sequence[str] | None = None
) -> dict[str, LayerView]:
    """Reads a result's layers that have something to show, first those that tell of trust."""
    own = [str(name) for name, x in data.items() if x.attrs.get("auxiliary")]
    names = [name for name in dict.fromkeys(only or [*TRUST_LAYERS, *own]) if name in own]
    layers: dict[str, LayerView] = {}
    for name in names:
        if len(layers) < MOST_LAYERS and (layer := _layer(data, name, window, scale)):
            layers[name] = layer
    return layers


def _layer(data: xr.Dataset, name: str, window: Window, scale: int) -> LayerView | None:
    array, band = data[name], display_bands(data)[0]
    units, meaning = array.attrs.get("units", ""), f"{array.attrs.get('long_name', name)}."
    if "band" in array.dims:
        if band not in array["band"]:
            return None
        array = array.sel(band=band)
        units = data[band].attrs.get("units", "")
    values = read_window(array.variable, window)
    band_size = None
    if name == UNCERTAINTY:
        meaning = f"The error to expect in {band}, as one standard deviation."
        band_size = _typical(read_window(data[band].variable, window))
    elif name == SUPPORT:
        values[values == 0] = np.nan
        units, meaning = "frames", "How many frames saw each pixel clearly and went into it."
    elif name == FILLED:
        units, meaning = "days", "How far off the date is that filled a cloud; 0 where it was seen."
    plane = PackedPlane.of(values, 1 if name in TRUST_LAYERS else scale)
    if not plane or (name not in TRUST_LAYERS and plane.low == plane.high):
        return None  # such as the motion of a lone frame
    return LayerView(plane, units, meaning, band_size)


def _typical(values: Floats) -> float | None:
    known = values[np.isfinite(values)]
    return float(np.median(np.abs(known))) if known.size else None


@dataclass(frozen=True)
class Legend:
    """The one colour scale of a layer, for all results or dates of a scene."""

    name: str
    label: str
    units: str
    meaning: str
    low: float
    high: float
    tells_of_trust: bool


def legends(layers: Sequence[Mapping[str, LayerView]], most_frames: int) -> Iterator[Legend]:
    """Yields a legend for each layer that any of a scene's results has."""
    for name in dict.fromkeys(name for own in layers for name in own):
        alike = [own[name] for own in layers if name in own]
        low = min(layer.plane.low for layer in alike)
        high = max(layer.plane.high for layer in alike)
        meaning = alike[0].meaning
        if name == UNCERTAINTY:  # so that one cloudy date does not darken all others
            high = float(np.median([layer.plane.high for layer in alike]))
            if sizes := [layer.band_size for layer in alike if layer.band_size]:
                meaning += f" The values themselves are about {float(f'{np.median(sizes):.2g}'):g}."
        elif name == SUPPORT:
            low, high = 1, most_frames
        elif name == FILLED:
            low, high = 0, max(high, 1)
        if name in TRUST_LAYERS:
            meaning += " Trust yellow least."
        label = name.replace("_", " ").capitalize()
        yield Legend(name, label, alike[0].units, meaning, low, high, name in TRUST_LAYERS)
