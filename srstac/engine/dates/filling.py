"""Fills the reference's clouds from the dates before and after it, where the user asks for that.

The method then sharpens the filled frame. What it makes there is marked, and is never measured.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from srstac.engine.alignment import Alignment, read_aligned
from srstac.engine.groups import BandGroup
from srstac.imaging import Floats, Observations, RawSamples, fill_gaps, interpolate, smooth
from srstac.imaging.observations import DELIVERED_WORTH
from srstac.windows import Window

# No measurement is on record for these.
BLEND_SIGMA_PX = 2.0  # over which a fill takes on the light beside it; within the least halo
FADING_WEIGHT = 0.1  # where less of the ground nearby is clear, the fill keeps its own light
LEAST_DAYS = 0.01  # so that a frame of the same time still leaves a mark


@dataclass(frozen=True, eq=False)
class GapFiller:
    """The dates that may fill one grid of a reference."""

    group: BandGroup
    alignment: Alignment  # of all those frames
    days: Sequence[float]  # after the reference, by frame of the stack
    reference: int  # in the stack

    def __call__(
        self, frames: Observations, own: int, window: Window
    ) -> tuple[Observations, Floats]:
        """Fills the gaps of frame `own` in a window.

        Also returns the days (y, x) to the nearest date that filled a pixel, or 0 if none did.
        """
        raw, offsets_px = frames.raw[own], frames.offsets_px[own]
        is_gap = np.isnan(raw)
        if not is_gap.any():
            return frames, np.zeros(window.shape, np.float32)
        guess, days = self._between(window, offsets_px)
        missed = np.nan_to_num(raw - guess)
        nearby = smooth(np.isfinite(raw - guess).astype(np.float32), BLEND_SIGMA_PX)
        guess += smooth(missed, BLEND_SIGMA_PX) / (nearby + FADING_WEIGHT)
        is_filled = is_gap & np.isfinite(guess)
        days = np.where(is_filled, np.maximum(days, LEAST_DAYS), 0).max(axis=0)
        return _with_pixels(frames, own, np.where(is_filled, guess, raw)), days

    def _between(self, window: Window, offsets_px: Floats) -> tuple[Floats, Floats]:
        """Interpolates each pixel in time, at these offsets. Also returns the days to the nearest.

        Where only earlier or only later dates are clear, the nearest stands in.
        """
        others = [frame for frame in self.alignment.frames if frame != self.reference]
        others.sort(key=lambda frame: abs(self.days[frame]))
        earlier = [frame for frame in others if self.days[frame] <= 0]
        later = [frame for frame in others if self.days[frame] > 0]
        before, days_before = self._nearest_clear(earlier, window, offsets_px)
        after, days_after = self._nearest_clear(later, window, offsets_px)
        between = before + (after - before) * days_before / (days_before + days_after)
        guess = np.where(np.isnan(between), np.fmax(before, after), between)
        return guess, np.fmin(days_before, days_after)

    def _nearest_clear(
        self, frames: Sequence[int], window: Window, offsets_px: Floats
    ) -> tuple[Floats, Floats]:
        """Returns for each pixel the first of these frames that is clear, and its days apart."""
        values, days = np.full((2, len(self.group.bands), *window.shape), np.nan, np.float32)
        for frame in frames:
            alone = self.group.only([frame])
            (raw,), (own_px,) = read_aligned(alone, self.alignment.only(frame), window)
            is_taken = np.isnan(values) & np.isfinite(raw)
            values[is_taken] = interpolate(fill_gaps(raw), offsets_px - own_px)[is_taken]
            days[is_taken] = abs(self.days[frame])
            if not np.isnan(values).any():
                break
        return values, days


def _with_pixels(frames: Observations, own: int, pixels: Floats) -> Observations:
    """Returns the observations as if the reference had seen all of these pixels (band, y, x)."""
    is_new = np.isfinite(pixels) & np.isnan(frames.raw[own])

    def put(array: Floats, values: Floats | float, where: np.ndarray = is_new) -> Floats:
        changed = array.copy()
        changed[own] = np.where(where, values, array[own])
        return changed

    whole = fill_gaps(pixels)
    samples = frames.samples
    if samples:
        samples = RawSamples(
            put(samples.values, whole),
            put(samples.offsets_px, frames.offsets_px[own], is_new[:, None]),
            put(samples.worth, DELIVERED_WORTH),
        )
    return replace(
        frames,
        raw=put(frames.raw, pixels),
        values=put(frames.values, whole, np.isnan(frames.raw[own])),
        trust=put(frames.trust, 1),
        weights=put(frames.weights, 1),
        anchor=interpolate(whole, -frames.offsets_px[own]),
        seen=np.isfinite(pixels),
        samples=samples,
    )
