"""The page's graphics: the marks of its charts in SVG units, and its pictures as data URIs."""

import base64
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from math import hypot

import numpy as np
import pystac
from PIL import Image

from srstac.errors import ReadError
from srstac.imaging import Floats
from srstac.io import file_at
from srstac.schema import Comparison, Record, Resolution

PLOT_WIDTH, PLOT_HEIGHT = 330, 210
DOT_RADIUS = 9

# From night blue to sand. Lightness rises steadily, so it reads without colour vision.
_STOPS = np.array([(22, 28, 58), (28, 84, 116), (50, 141, 142), (138, 192, 164), (244, 238, 205)])
_RAMP = np.column_stack([np.interp(np.linspace(0, 4, 256), range(5), part) for part in _STOPS.T])


@dataclass(frozen=True)
class Dot:
    x: float
    y: float
    frames: list[int]  # numbered from 1

    @property
    def label(self) -> str:
        return f"{len(self.frames)} frames" if self.frames[2:] else ",".join(map(str, self.frames))


@dataclass(frozen=True)
class Bar:
    start: float  # in percent of the room for it
    length: float
    is_loss: bool


@dataclass(frozen=True)
class MtfChart:
    band: str
    edges: int
    before: str  # the points of a polyline
    after: str
    ticks: list[tuple[float, float]]  # x, and the frequency there


def mtf_chart(record: Record) -> MtfChart | None:
    """Of the band with the most edges, which is also the one that the findings quote."""
    measured = {name: b.resolution for name, b in record.quality.bands.items() if b.resolution}
    if not measured:
        return None
    band = max(measured, key=lambda name: measured[name].edges)
    found: Resolution = measured[band]
    highest = max(found.frequencies)

    def line(mtf: Sequence[float]) -> str:
        points = zip(found.frequencies, mtf, strict=True)
        return " ".join(
            f"{PLOT_WIDTH * f / highest:.1f},{PLOT_HEIGHT * (1 - m):.1f}" for f, m in points
        )

    steps = np.arange(0, highest + 1e-6, 0.25 if highest <= 1 else 0.5).tolist()
    ticks = [(PLOT_WIDTH * step / highest, step) for step in steps]
    return MtfChart(band, found.edges, line(found.before.mtf), line(found.after.mtf), ticks)


def phase_dots(record: Record) -> list[Dot]:
    """In a square that stands for one pixel. Frames that would hide each other share a dot."""
    offsets_px = record.quality.phases.offsets_px if record.quality.phases else {}
    dots: list[Dot] = []
    for number, frame in enumerate(record.frames, 1):
        if frame.id in offsets_px:
            y, x = (round(PLOT_HEIGHT * (offset + 0.5), 1) for offset in offsets_px[frame.id])
            if near := [dot for dot in dots if hypot(dot.x - x, dot.y - y) < DOT_RADIUS]:
                near[0].frames.append(number)
            else:
                dots.append(Dot(x, y, [number]))
    return dots


def ranking_bars(comparison: Comparison) -> list[Bar | None]:
    """For each entry, from zero to its true gain."""
    gains_db = [entry.gain_db for entry in comparison.entries]
    ends = [0.0, *(gain for gain in gains_db if gain is not None)]
    low, step = min(ends), (max(ends) - min(ends)) / 100 or 1
    return [
        None if gain is None else Bar((min(gain, 0) - low) / step, abs(gain) / step, gain < 0)
        for gain in gains_db
    ]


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
