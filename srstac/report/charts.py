"""Where the marks of the charts lie, in the units of their SVG. The templates draw them."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import hypot

import numpy as np

from srstac.publish.comparisons import Comparison
from srstac.record import Record, Resolution

PLOT_WIDTH, PLOT_HEIGHT = 330, 210
DOT_RADIUS = 9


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
