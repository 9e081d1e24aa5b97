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
from srstac.io import file_at
from srstac.schema import Comparison, Record, Resolution

# Choices of layout and looks. No measurement is on record.
PLOT_WIDTH, PLOT_HEIGHT = 330, 210
DOT_RADIUS = 9
LOSSY_QUALITY = 80  # on WebP's scale, to 100
FAITHFUL_QUALITY = 92


@dataclass(frozen=True)
class Dot:
    """A mark for the frames that sample one place within a pixel."""

    x: float
    y: float
    frames: list[int]  # numbered from 1

    @property
    def label(self) -> str:
        if len(self.frames) > 2:
            return f"{len(self.frames)} frames"
        return ",".join(map(str, self.frames))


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
    """Charts the MTF before and after, or returns None if it was not measured.

    It takes the band with the most edges, which is also the one that the findings quote.
    """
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

    spacing = 0.25 if highest <= 1 else 0.5
    steps = np.arange(0, highest + 1e-6, spacing).tolist()  # with the end, if a tick falls on it
    ticks = [(PLOT_WIDTH * step / highest, step) for step in steps]
    return MtfChart(band, found.edges, line(found.before.mtf), line(found.after.mtf), ticks)


def phase_dots(record: Record) -> list[Dot]:
    """Places the frames in a square that stands for one pixel.

    Frames that would hide each other share a dot.
    """
    if not record.quality.phases:
        return []
    offsets_px = record.quality.phases.offsets_px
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
    """Returns a bar for each entry, from zero to its true gain, or None if it has none."""
    gains_db = [entry.gain_db for entry in comparison.entries]
    ends = [0.0, *(gain for gain in gains_db if gain is not None)]
    low_db = min(ends)
    db_per_percent = (max(ends) - low_db) / 100 or 1

    def bar(gain_db: float | None) -> Bar | None:
        if gain_db is None:
            return None
        start = (min(gain_db, 0) - low_db) / db_per_percent
        return Bar(start, abs(gain_db) / db_per_percent, is_loss=gain_db < 0)

    return list(map(bar, gains_db))


def exact_uri(image: Image.Image) -> str:
    """Encodes imagery that is judged: a lossy codec would add and remove detail of its own."""
    return _uri(image, lossless=True, method=1, quality=0)


def faithful_uri(image: Image.Image) -> str:
    """Encodes imagery that is too much to hold exactly, with a loss that is hard to see."""
    return _uri(image, quality=FAITHFUL_QUALITY, method=2)


def compact_uri(image: Image.Image, size_px: int | None = None) -> str:
    """Encodes a picture lossily. With `size_px`, it is first shrunk in place to fit that."""
    if size_px:
        image.thumbnail((size_px, size_px))
    return _uri(image, quality=LOSSY_QUALITY, method=2)


def thumbnail_uri(item: pystac.Item, size_px: int) -> str | None:
    """Encodes an item's thumbnail, or returns None if unreadable: the page can do without it."""
    for asset in item.get_assets(role="thumbnail").values():
        with suppress(ReadError, OSError, Image.DecompressionBombError):
            folder, name = file_at(asset.href)
            picture = Image.open(BytesIO(folder.read(name) or b""), formats=["PNG"])
            return compact_uri(picture, size_px)
    return None


def _uri(image: Image.Image, **settings: int) -> str:
    encoded = BytesIO()
    image.save(encoded, "WEBP", **settings)
    return f"data:image/webp;base64,{base64.b64encode(encoded.getvalue()).decode()}"
