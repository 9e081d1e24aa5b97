"""Pictures as data URIs, which is how they stand in the page."""

import base64
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO

import numpy as np
import pystac
from PIL import Image

from srstac.errors import ReadError
from srstac.imaging import Floats
from srstac.storage import file_at

# From night blue to sand. Lightness rises steadily, so it reads without colour vision.
_STOPS = np.array([(22, 28, 58), (28, 84, 116), (50, 141, 142), (138, 192, 164), (244, 238, 205)])
_RAMP = np.column_stack([np.interp(np.linspace(0, 4, 256), range(5), part) for part in _STOPS.T])


@dataclass(frozen=True)
class Coloured:
    uri: str
    legend_uri: str
    low: str
    high: str


def exact_uri(image: Image.Image) -> str:
    """For imagery that is judged: a lossy codec would add and remove detail of its own."""
    return _uri(image, lossless=True, method=1, quality=0)


def compact_uri(image: Image.Image, size_px: int | None = None) -> str:
    if size_px:
        image.thumbnail((size_px, size_px))
    return _uri(image, quality=80, method=2)


def thumbnail_uri(item: pystac.Item, size_px: int) -> str | None:
    """None if it cannot be read: the page is of use without it."""
    for asset in item.get_assets(role="thumbnail").values():
        with suppress(ReadError, OSError, Image.DecompressionBombError):
            folder, name = file_at(asset.href)
            picture = Image.open(BytesIO(folder.read(name) or b""), formats=["PNG"])
            return compact_uri(picture, size_px)
    return None


def colour(values: Floats, counts_up_to: int | None = None) -> Coloured | None:
    """A layer on a colour ramp, or in steps from 1 if it holds counts. None if it is empty."""
    known = values[np.isfinite(values)]
    if not known.size:
        return None
    if counts_up_to:
        low, high, steps = 1.0, float(counts_up_to), counts_up_to
    else:
        (low, high), steps = np.quantile(known, [0.01, 0.99]).tolist(), len(_RAMP)
    shades = np.clip((np.nan_to_num(values) - low) / ((high - low) or 1), 0, 1)
    picture = Image.fromarray(np.dstack([_paint(shades), np.isfinite(values) * np.uint8(255)]))
    legend = _paint(np.linspace(0, 1, steps if high > low else 1).repeat(max(256 // steps, 1)))
    return Coloured(
        exact_uri(picture) if counts_up_to else compact_uri(picture),
        exact_uri(Image.fromarray(legend[None])),
        f"{'≤ ' * bool(known.min() < low)}{_figure(low)}",
        f"{'≥ ' * bool(known.max() > high)}{_figure(high)}",
    )


def _figure(value: float) -> str:
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def _paint(shades: np.ndarray) -> np.ndarray:
    return np.asarray(_RAMP.round().astype(np.uint8)[np.rint(shades * 255).astype(np.uint8)])


def _uri(image: Image.Image, **settings: int) -> str:
    encoded = BytesIO()
    image.save(encoded, "WEBP", **settings)
    return f"data:image/webp;base64,{base64.b64encode(encoded.getvalue()).decode()}"
