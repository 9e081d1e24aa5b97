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

# No measurement is on record for these two.
TOLERANCE_PX = 0.025  # how far a shift may stray within a window, RMS
MIN_WINDOW_PX = 32

_SLOPE_TAPS = np.array([-1, 9, -45, 0, 45, -9, 1], np.float32) / 60  # a sixth-order difference


@dataclass(frozen=True, eq=False)
class SteadyFrames:
    """`Observations` over one window, with one offset for each frame and band."""

    values: Floats  # (frame, band, y, x)
    trust: Floats  # (frame, band, y, x)
    offsets_px: Floats  # (frame, band, 2), within ±0.5
    anchor: Floats  # (band, y, x)

    def blended(self) -> Floats:
        """Returns the values (frame, band, y, x), giving way to the anchor where not trusted."""
        result = np.empty_like(self.values)
        for frame, offsets_px in enumerate(self.offsets_px):
            expected = interpolate(self.anchor, offsets_px[..., None, None])
            result[frame] = expected + self.trust[frame] * (self.values[frame] - expected)
        return result


@dataclass(frozen=True, eq=False)
class SteadyWindows:
    """A scene's motion, and the side of the square windows within which it counts as a shift."""

    motion: Motion
    size_px: int | None  # None where one shift serves the whole scene

    @classmethod
    def of(cls, motion: Motion) -> "SteadyWindows":
        """Chooses the largest windows within which a motion is nearly a shift.

        Args:
            motion: The scene's, with nodes (frame, band or 1, 2, rows, cols).

        Returns:
            Windows whose side is a power of two, or one for the whole scene under plain shifts.
        """
        nodes = motion.nodes_px
        slopes = [
            np.diff(nodes, axis=axis) * (nodes.shape[axis] - 1) / size
            for axis, size in zip((-2, -1), motion.shape, strict=True)
            if nodes.shape[axis] > 1
        ]
        slope = np.sqrt(sum(2 * np.mean(s**2) for s in slopes))
        if not slope:
            return cls(motion, None)
        # Across a window, a slope strays by slope × side / √12, RMS.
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
        """Solves each window of a tile on its own, and joins the results.

        Args:
            solve: Makes a fine image (band, y × scale, x × scale) of one window with its halo.
            observations: The tile's frames.
            origin: The tile's first row and column in the scene, halo included.
            scale: How many fine pixels span an input pixel.
            halo_px: The tile's halo, which each window gets too, in input pixels.

        Returns:
            The fine image of the whole tile, (band, y × scale, x × scale).
        """

        def piece(down: _Span, across: _Span) -> Floats:
            offsets_px = self.offsets_at(down.centre, across.centre)
            fine = solve(steady_frames(observations, offsets_px, down.read, across.read))
            return fine[:, down.kept(scale), across.kept(scale)]

        axes = zip(origin, observations.anchor.shape[1:], strict=True)
        rows, cols = (list(self._spans(start, length, halo_px)) for start, length in axes)
        return np.block([[piece(down, across) for across in cols] for down in rows])

    def sample(self, observations: Observations, origin: tuple[int, int]) -> SteadyFrames:
        """Takes a whole tile as one window, to take statistics from.

        Args:
            observations: The tile's frames.
            origin: The tile's first row and column in the scene.

        Returns:
            The frames as if they had the offsets of the tile's centre throughout.
        """
        y, x = np.add(origin, np.array(observations.anchor.shape[1:]) // 2)
        return steady_frames(observations, self.offsets_at(y, x), slice(None), slice(None))

    def offsets_at(self, y: int, x: int) -> Floats:
        """Gives the frames' offsets at one pixel: their shifts less the whole pixels.

        Args:
            y: The pixel's row in the scene.
            x: Its column.

        Returns:
            The (dy, dx) within ±0.5 input pixels, (frame, band or 1, 2).
        """
        shifts = self.motion.over(y, x, 1, 1)[..., 0, 0]
        return shifts - np.round(shifts)

    def _spans(self, start: int, length: int, halo_px: int) -> Iterator["_Span"]:
        """Yields the windows that meet a tile's core. The outer ones fill its halo too."""
        size = self.size_px
        if size is None:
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
        """The tile's pixels that the window is solved from, its halo included."""
        return slice(max(self.low - self.halo_px, 0), self.high + self.halo_px)

    def kept(self, scale: int) -> slice:
        """Returns the fine pixels that are kept of the window's result: all but its halo."""
        return slice((self.low - self.read.start) * scale, (self.high - self.read.start) * scale)


def steady_frames(
    observations: Observations, offsets_px: Floats, rows: slice, cols: slice
) -> SteadyFrames:
    """Returns part of a tile as if its frames had the offsets (frame, band or 1, 2) throughout.

    What the true motion adds is taken out along the anchor's slope, to first order. No frame is
    resampled, so each keeps its own aliases.
    """
    values, trust = (a[..., rows, cols] for a in (observations.values, observations.trust))
    anchor = observations.anchor[:, rows, cols]
    if observations.offsets_px.shape[-2:] != (1, 1):
        strays = observations.offsets_px[..., rows, cols] - offsets_px[..., None, None]
        values, trust = values.copy(), trust.copy()
        slopes = _slopes(anchor)
        for frame, group in np.ndindex(strays.shape[:2]):
            bands = slice(None) if strays.shape[1] == 1 else slice(group, group + 1)
            own_values, own_trust = values[frame, bands], trust[frame, bands]
            dy, dx = _unwrap(own_values, own_trust, strays[frame, group])
            own_values -= dy * slopes[0][bands] + dx * slopes[1][bands]
    return SteadyFrames(values, trust, np.broadcast_to(offsets_px, (*values.shape[:2], 2)), anchor)


def _unwrap(values: Floats, trust: Floats, strays_px: Floats) -> Floats:
    """Takes back, in place, the samples that whole-pixel alignment swapped for their neighbours.

    It did so where an offset passed ±0.5. The strays (2, y, x) that remain are returned.
    """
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
    """Returns the derivatives of images (band, y, x) down and across, per pixel."""
    return [correlate1d(images, _SLOPE_TAPS, axis) for axis in (1, 2)]
