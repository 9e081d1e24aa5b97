"""Frames made comparable: the same light everywhere, and a weight for every pixel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from srstac.imaging.arrays import Array, Floats, Mask
from srstac.imaging.filters import fill_gaps, interpolate, local_mean, on_grid, smooth
from srstac.imaging.radiometry import Radiometry, median

# No measurement is on record for this group.
LIGHT_SIGMA_PX = 2.5  # a difference smoother than this is light or haze, not ground
TRUST_SIGMA_PX = 1.5  # of the neighbourhood whose misfit sets a pixel's trust
TRUST_TOLERANCE = 3.0  # trust halves at this multiple of the squared misfit to be expected
ALIASING = 0.1  # of the local contrast: how much unchanged frames differ by their phase alone
LEAST_LIGHT_WEIGHT = 1e-3  # of a clear pixel in the local light, however little it is trusted
MIN_SOUND_FRAMES = 3  # a median of fewer has the light of its frames
NEARBY_WEIGHT = 0.3  # of ground near such a sound median in a frame's light, beside 1 within it
FADING_WEIGHT = 0.002  # where less of that ground is near, a frame keeps its own light

DELIVERED_WORTH = 0.5  # of a pixel that stands in for a raw sample; 0.15 scores the same


class RawSamples(NamedTuple):
    """The sensor's own samples, each in the pixel that is nearest to the ground that it saw.

    Where no lattice is proven, the delivered pixel stands in for a sample, and is worth less.
    """

    values: Floats  # (frame, band, y, x), in the light of `Observations.values`
    offsets_px: Floats  # (frame, band, 2, y, x), within ±0.5: a sample lies at (y + dy, x + dx)
    worth: Floats  # (frame, band, y, x): 1 for a raw sample, and 0 in a pixel that got none


class Lead(NamedTuple):
    """The frame that a composite follows where its views differ by parallax."""

    frame: int
    shares: Floats | float = 1.0  # (y, x): of that frame in the anchor, beside the median


class OtherDates(NamedTuple):
    """What the dates that are solved together with a frame show of its window."""

    patterns: Array  # (pattern, row, column): spectra of their shared detail, for `Sampling.lent`
    views: Floats  # (y, x): the sum of the trust in those dates


@dataclass(frozen=True, eq=False)
class Observations:
    """The frames over one window, aligned by whole pixels and never resampled."""

    raw: Floats  # (frame, band, y, x) as read, NaN in the gaps
    values: Floats  # the same in one light; gaps hold the anchor's guess
    offsets_px: Floats  # (frame, band or 1, 2, y or 1, x or 1): a sample lies at (y + dy, x + dx)
    trust: Floats  # (frame, band, y, x): 1 where a frame agrees, 0 in gaps and on change
    weights: Floats  # trust times the frame's reliability: inverse variance, in units of the noise
    anchor: Floats  # (band, y, x): the reference or the median frame, on the grid, without gaps
    seen: Mask  # (band, y, x): where the result has something to show
    samples: RawSamples | None = None  # if the method asks for them, and the scene has a lattice
    helpers: "Observations | None" = None  # then also the reference's bands that only help
    lead: Lead | None = None  # of a composite with parallax in this window
    other_dates: OtherDates | None = None  # of one frame, if its series is solved together

    def only(self, frames: Sequence[int]) -> "Observations":
        """Picks some of the frames.

        Args:
            frames: Their indices, in the order that they are to have.

        Returns:
            Their observations. The anchor and what is seen stay those of all frames. `lead` is
            dropped, unless all frames are picked in their own order.
        """
        if list(frames) == list(range(len(self.values))):
            return self
        names = ("raw", "values", "offsets_px", "trust", "weights")
        chosen = {name: getattr(self, name)[list(frames)] for name in names}
        if self.samples:
            chosen["samples"] = RawSamples(*(x[list(frames)] for x in self.samples))
        return replace(self, **chosen, lead=None)

    def as_sampled(self) -> "Observations":
        """Returns these observations with the values, offsets and weights of the raw samples.

        Without raw samples they stay as they are. `raw` and the anchor remain the delivered ones.
        """
        if self.samples is None:
            return self
        values, offsets_px, worth = self.samples
        weights = self.weights * worth
        return Observations(
            self.raw, values, offsets_px, self.trust, weights, self.anchor, self.seen
        )


def observe(
    raw: Floats,
    offsets_px: Floats,
    radiometry: Radiometry,
    reference: int | None,
    lead: Lead | None = None,
) -> Observations:
    """Matches each frame's light to the anchor's, and trusts it where the two then agree.

    Args:
        raw: The frames, aligned by whole pixels, (frame, band, y, x), NaN in gaps.
        offsets_px: Each sample's (dy, dx) from its pixel's centre, within ±0.5 pixels. The shape is
            (frame, band or 1, 2, y or 1, x or 1).
        radiometry: The frames' gains, misfits and reliability over the whole scene.
        reference: The index of the frame that is the anchor. None makes a composite, whose anchor
            is the median frame.
        lead: For a composite, the frame to which the median gives way where that frame is clear.

    Returns:
        The frames in one light, with their weights and the anchor.
    """
    clear = np.isfinite(raw)
    if reference is None:
        seen = np.asarray(clear.any(axis=0))
        anchor = median_frame(radiometry.level(raw), offsets_px)
        if lead:
            levelled = radiometry.level(raw[lead.frame], lead.frame)
            guessed = interpolate(anchor, offsets_px[lead.frame])
            followed = np.where(clear[lead.frame], levelled, guessed)
            anchor += lead.shares * (interpolate(followed, -offsets_px[lead.frame]) - anchor)
    else:
        seen = clear[reference]
        filled = fill_gaps(raw[reference])
        anchor = interpolate(filled, -offsets_px[reference])

    values = np.empty_like(raw)
    trust = clear.astype(np.float32)
    if len(raw) > 1 or reference is None:
        contrast = smooth((anchor - smooth(anchor, LIGHT_SIGMA_PX)) ** 2, TRUST_SIGMA_PX)
        aliasing = ALIASING**2 * contrast
    for frame, usable in enumerate(clear & seen):
        if frame == reference:
            values[frame] = filled
            continue
        expected = interpolate(anchor, offsets_px[frame])
        difference = radiometry.level(raw[frame], frame)
        difference -= expected
        difference[~usable] = 0
        tolerance = (radiometry.misfit[frame] ** 2)[:, None, None] + aliasing
        difference, trust[frame] = _match(difference, usable, tolerance)
        np.add(expected, difference, out=values[frame])
    if lead:
        values[lead.frame] += lead.shares * (followed - values[lead.frame])
        trust[lead.frame] += lead.shares * (clear[lead.frame] - trust[lead.frame])
    weights = trust * radiometry.reliability[:, :, None, None]
    return Observations(raw, values, offsets_px, trust, weights, anchor, seen, lead=lead)


def median_frame(frames: Floats, offsets_px: Floats) -> Floats:
    """Returns the median of the frames that saw each pixel, on the grid and without gaps."""
    moved = on_grid(frames, offsets_px)
    anchor = median(moved)
    clear = np.isfinite(frames)
    counts = clear.sum(axis=0)
    sound = counts >= MIN_SOUND_FRAMES
    thin = (counts > 0) & ~sound
    if sound.any() and thin.any():
        # A median of one or two frames has their light, which would show as a step. So they first
        # take on the light of the better covered ground beside them.
        beside = fill_gaps(np.where(sound, anchor, np.nan))
        nearness = np.maximum(
            sound, NEARBY_WEIGHT * smooth(sound.astype(np.float32), TRUST_SIGMA_PX)
        )
        for frame in np.flatnonzero((clear & thin).any(axis=(1, 2, 3))):
            weights = clear[frame] * nearness
            excess = smooth(np.nan_to_num(moved[frame] - beside) * weights, LIGHT_SIGMA_PX)
            moved[frame] -= excess / (smooth(weights, LIGHT_SIGMA_PX) + FADING_WEIGHT)
        anchor[thin] = median(moved[:, thin])
    return fill_gaps(anchor)


def _match(difference: Floats, usable: Mask, tolerance: Floats) -> tuple[Floats, Floats]:
    """Removes the smooth part of a frame's difference, and returns the rest with its trust."""
    if (usable == usable[0]).all():
        usable = usable[:1]  # one plane of weights then serves all bands
    trust = clear = usable.astype(np.float32)
    for _ in range(2):  # the second pass keeps a changed field from tinting its surroundings
        light = local_mean(difference, trust + LEAST_LIGHT_WEIGHT * clear, LIGHT_SIGMA_PX)
        detail = (difference - light) * clear
        misfit = smooth((detail**2 / tolerance).mean(axis=0), TRUST_SIGMA_PX)
        trust = clear / (1 + (misfit / TRUST_TOLERANCE) ** 2)
    return detail, trust
