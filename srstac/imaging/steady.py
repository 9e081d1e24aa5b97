"""Windows in which every frame has one shift, for methods that work by filters or spectra.

The windows lie on a lattice of the scene, not of a tile, so that tiles agree.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d

from srstac.imaging.arrays import Floats
from srstac.imaging.filters import interpolate
from srstac.imaging.motion import Motion
from srstac.imaging.observations import Observations

__all__ = ["SteadyFrames", "SteadyWindows"]

TOLERANCE_PX = 0.025  # how far a shift may stray within a window, RMS
MIN_WINDOW_PX = 32
_SLOPE_TAPS = np.array([-1, 9, -45, 0, 45, -9, 1], np.float32) / 60


@dataclass(frozen=True, eq=False)
class SteadyFrames:
    """`Observations` over one window, with one offset for each frame and band."""

    values: Floats  # (frame, band, y, x)
    trust: Floats  # (frame, band, y, x)
    offsets_px: Floats  # (frame, band, 2), within ±0.5
    anchor: Floats  # (band, y, x)

    def blended(self) -> Floats:
        """The values, giving way to the anchor as far as they are not trusted."""
        result = np.empty_like(self.values)
        for frame, offsets_px in enumerate(self.offsets_px):
            expected = interpolate(self.anchor, offsets_px[..., None, None])
            result[frame] = expected + self.trust[frame] * (self.values[frame] - expected)
        return result


@dataclass(frozen=True, eq=False)
class SteadyWindows:
    motion: Motion
    size_px: int | None  # None where one shift serves the whole scene

    @classmethod
    def of(cls, motion: Motion) -> "SteadyWindows":
        """The largest windows within which this motion is nearly a shift."""
        nodes = motion.nodes_px
        slopes = [
            np.diff(nodes, axis=axis) * (nodes.shape[axis] - 1) / size
            for axis, size in zip((-2, -1), motion.shape, strict=True)
            if nodes.shape[axis] > 1
        ]
        if not (slope := np.sqrt(sum(2 * np.mean(s**2) for s in slopes))):
            return cls(motion, None)
        size_px = 2 ** round(np.log2(TOLERANCE_PX * np.sqrt(12) / slope))
        return cls(motion, max(size_px, MIN_WINDOW_PX))

    def map(
        self,
        solve: Callable[[SteadyFrames], Floats],
        observations: Observations,
        origin: tuple[int, int],
        scale: int,
        halo_px: int,
    ) -> Floats:
        """Joins the fine images (band, y, x) that `solve` makes of each window of a tile."""

        def piece(down: _Span, across: _Span) -> Floats:
            offsets_px = self.offsets_at(down.centre, across.centre)
            fine = solve(steady_frames(observations, offsets_px, down.read, across.read))
            return fine[:, down.kept(scale), across.kept(scale)]

        axes = zip(origin, observations.anchor.shape[1:], strict=True)
        rows, cols = (list(self._spans(start, length, halo_px)) for start, length in axes)
        return np.block([[piece(down, across) for across in cols] for down in rows])

    def sample(self, observations: Observations, origin: tuple[int, int]) -> SteadyFrames:
        """A whole tile as one window, to take statistics from."""
        y, x = np.add(origin, np.array(observations.anchor.shape[1:]) // 2)
        return steady_frames(observations, self.offsets_at(y, x), slice(None), slice(None))

    def offsets_at(self, y: int, x: int) -> Floats:
        """(frame, band or 1, 2)"""
        shifts = self.motion.over(y, x, 1, 1)[..., 0, 0]
        return shifts - np.round(shifts)

    def _spans(self, start: int, length: int, halo_px: int) -> Iterator["_Span"]:
        """The windows that meet a tile's core. The outer ones fill its halo too."""
        if (size := self.size_px) is None:
            yield _Span(0, 0, length, halo_px)
            return
        first, last = (start + halo_px) // size, (start + length - halo_px - 1) // size
        for index in range(first, last + 1):
            low = index * size - start if index > first else 0
            high = (index + 1) * size - start if index < last else length
            yield _Span(index * size + size // 2, low, high, halo_px)


class _Span(NamedTuple):
    """A window along one axis."""

    centre: int  # in the scene
    low: int  # in the tile
    high: int
    halo_px: int

    @property
    def read(self) -> slice:
        return slice(max(self.low - self.halo_px, 0), self.high + self.halo_px)

    def kept(self, scale: int) -> slice:
        return slice((self.low - self.read.start) * scale, (self.high - self.read.start) * scale)


def steady_frames(
    observations: Observations, offsets_px: Floats, rows: slice, cols: slice
) -> SteadyFrames:
    """Part of a tile, as if its frames had the offsets (frame, band or 1, 2) throughout.

    What the true motion adds is taken out along the anchor's slope, to first order. No frame is
    resampled, so each keeps its own aliases.
    """
    values, trust = (a[..., rows, cols] for a in (observations.values, observations.trust))
    anchor = observations.anchor[:, rows, cols]
    if observations.offsets_px.shape[-2:] != (1, 1):
        strays = observations.offsets_px[..., rows, cols] - offsets_px[..., None, None]
        values, trust, slopes = values.copy(), trust.copy(), _slopes(anchor)
        for frame, group in np.ndindex(strays.shape[:2]):
            bands = slice(None) if strays.shape[1] == 1 else slice(group, group + 1)
            own_values, own_trust = values[frame, bands], trust[frame, bands]
            dy, dx = _unwrap(own_values, own_trust, strays[frame, group])
            own_values -= dy * slopes[0][bands] + dx * slopes[1][bands]
    return SteadyFrames(values, trust, np.broadcast_to(offsets_px, (*values.shape[:2], 2)), anchor)


def _unwrap(values: Floats, trust: Floats, strays_px: Floats) -> Floats:
    """Where an offset passed ±0.5, whole-pixel alignment took the next sample. Takes it back."""
    whole = np.round(strays_px)
    if not whole.any():
        return strays_px
    height, width = whole.shape[1:]
    rows, cols = np.indices((height, width)) - whole.astype(np.intp)
    source = rows.clip(0, height - 1) * width + cols.clip(0, width - 1)
    for array in (values, trust):
        array[:] = array.reshape(len(array), -1)[:, source]
    left = strays_px.reshape(2, -1)[:, source] - whole
    trust *= (np.abs(left) <= 0.5).all(axis=0)  # along that line, alignment skipped a sample
    return np.asarray(left)


def _slopes(images: Floats) -> list[Floats]:
    return [correlate1d(images, _SLOPE_TAPS, axis) for axis in (1, 2)]
