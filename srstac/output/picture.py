"""Imagery as a picture for the eye."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from PIL import Image

from srstac.catalog.indices import common_index
from srstac.imaging import Floats
from srstac.plugin import LINEAR_POWER
from srstac.stack.results import display_bands, formulas_of

# No measurement is on record for these.
FLOOR_DB = -60
STRETCH_QUANTILES = (0.002, 0.995)  # black and white
GAMMA = 0.7

# Evenly spaced colours of ColorBrewer's RdYlGn and RdBu, by Cynthia Brewer, and of viridis, under
# the names that tile servers know.
_COLOUR_STOPS = {
    "rdylgn": ("a50026", "f46d43", "fee08b", "d9ef8b", "66bd63", "006837"),
    "rdbu": ("67001f", "d6604d", "fddbc7", "d1e5f0", "4393c3", "053061"),
    "viridis": ("440154", "3b528b", "21918c", "5ec962", "fde725"),
}
COLOUR_ENDS = {
    "rdylgn": ("red", "green"), "rdbu": ("red", "blue"), "viridis": ("purple", "yellow"),
}  # fmt: skip


@dataclass(frozen=True)
class ColourScale:
    """The colours in which an index is shown."""

    name: str
    ends: tuple[float, float] | None  # None where they follow the values

    @classmethod
    def of_index(cls, name: str, formula: str) -> "ColourScale":
        if known := common_index(name, formula):
            return cls(known.colours, (known.range[0], known.range[1]))
        return cls("viridis", None)

    @classmethod
    def of(cls, result: xr.Dataset) -> "ColourScale | None":
        """Returns the scale of a result's picture, or None if that shows no index."""
        name = display_bands(result)[0]
        formula = formulas_of(result).get(name)
        return cls.of_index(name, formula) if formula else None

    def ends_for(self, values: Floats) -> tuple[float, float]:
        """Returns the values of the first colour and the last, which are never the same."""
        low, high = self.ends or black_and_white(values)
        return low, high if high > low else low + 1


def painted(shares: Floats, colours: str) -> Floats:
    """Returns the red, green and blue (3, ...) of shares of a scale. Both run from 0 to 1."""
    stops = np.array([list(bytes.fromhex(stop)) for stop in _COLOUR_STOPS[colours]]) / 255
    places = np.linspace(0, 1, len(stops))
    return np.stack([np.interp(shares, places, part) for part in stops.T])


def for_the_eye(pixels: Floats, units: str | None) -> Floats:
    """Returns radar power in dB, and other pixels as they are.

    In linear power, a few bright targets would leave all else black.
    """
    if units != LINEAR_POWER:
        return pixels
    return np.asarray(10 * np.log10(np.maximum(pixels, 10 ** (FLOOR_DB / 10))), np.float32)


def render(
    pixels: Floats, like: Floats | None = None, scale: ColourScale | None = None
) -> Image.Image:
    """Turns one or three bands (band, y, x) into an RGBA picture, whose gaps are transparent.

    It is stretched by the range of `like`, or else by its own. An index has a colour `scale`.
    """
    if like is None:
        like = pixels
    if scale:
        low, high = scale.ends_for(like)
        shade = painted((np.nan_to_num(pixels[0]) - low) / (high - low), scale.name)
    else:
        shade = _stretched(pixels, like)
    planes = [*np.broadcast_to(shade, (3, *shade.shape[1:])), np.isfinite(pixels).all(axis=0)]
    return Image.fromarray(np.rint(np.dstack(planes) * 255).astype(np.uint8))


def _stretched(pixels: Floats, like: Floats) -> Floats:
    low, high = np.array([black_and_white(band[::2, ::2]) for band in like]).T
    # Each band's own black takes out the haze; one span for all keeps the colours.
    above = np.nan_to_num(pixels) - low[:, None, None].astype(np.float32)
    span = float((high - low).max()) or 1
    return np.asarray(np.clip(above / span, 0, 1) ** GAMMA)


def black_and_white(values: Floats) -> list[float]:
    """Returns the two ends of a stretch for these values, or 0 and 1 if none is finite."""
    known = values[np.isfinite(values)]
    if not known.size:
        return [0, 1]
    return list(np.quantile(known, STRETCH_QUANTILES).tolist())
