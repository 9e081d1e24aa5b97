"""Stages 1 to 3 for all frames of a tile."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from srstac.imaging import Floats, Mask, Motion, Observations, Radiometry, interpolate, smooth
from srstac.imaging.dense import DenseMotion, match_densely, misfit_explained
from srstac.plugin import Tile
from srstac_magigan.matching.samples import nearest_samples, to_own_grid
from srstac_magigan.matching.seeds import find_seeds

if TYPE_CHECKING:
    from srstac_magigan.matching.descriptor import Descriptor

# No measurement is on record for these.
MATCH_ERROR_PX = 0.1  # a pattern of motion that is weaker than this is taken for noise
LARGE_ERROR_PX = 3 * MATCH_ERROR_PX  # of an error this large, only half is taken out
ERROR_SIGMA_PX = 2.0  # over which that size is measured
MIN_LIGHT, LIGHT_SIGMA_PX = 0.97, 1.0  # a pixel with less light around it counts as in shadow
MIN_CLEAR = 0.2  # the share of a window that a frame has to show, to tell of its motion
MOTION_QUANTILE = 0.75  # it is enough if a quarter of the frames show motion
LATTICE_PX = 8  # the matcher's lattices are tied to the scene, so that tiles agree


@dataclass(frozen=True, eq=False)
class Matches:
    """A tile's frames after dense matching."""

    raw: Floats  # as in `Observations`, aligned by the dense motion
    offsets_px: Floats
    matched: Mask  # (frame, y, x)
    shifts_px: Floats  # (frame, 2, y, x): the whole motion, on each frame's own grid


@dataclass(frozen=True, eq=False)
class Patterns:
    """The few patterns that make up the frames' motions: parallax is one, the terrain.

    Each frame has them in its own strengths. What else its matches hold is their error, which a
    Wiener filter takes out.
    """

    mean_px: Floats  # (frame, 2, 1, 1)
    error_filter: Floats  # (frame × 2, frame × 2)

    @classmethod
    def of(cls, samples: Sequence[Matches]) -> "Patterns":
        shifts = np.concatenate([m.shifts_px[..., m.matched.sum(axis=0) > 1] for m in samples], -1)
        vectors = shifts.reshape(2 * len(shifts), -1).astype(float)
        count = max(vectors.shape[1], 1)
        mean = vectors.sum(axis=1, keepdims=True) / count
        variances, axes = np.linalg.eigh((vectors - mean) @ (vectors - mean).T / count)
        shares = MATCH_ERROR_PX**2 / np.maximum(variances, MATCH_ERROR_PX**2)
        return cls(mean.reshape(-1, 2, 1, 1), axes * shares @ axes.T)

    def error_px(self, shifts_px: Floats) -> Floats:
        """Returns the part of the shifts (frame, 2, y, x) that is taken for their error."""
        centred = (shifts_px - self.mean_px).reshape(-1, *shifts_px.shape[2:])
        error = np.tensordot(self.error_filter, centred, 1).reshape(shifts_px.shape)
        # What is too large for an error is a motion that the sample windows did not have.
        size = smooth((error**2).sum(axis=1).max(axis=0), ERROR_SIGMA_PX) / LARGE_ERROR_PX**2
        return np.asarray(error / (1 + size**2), np.float32)


@dataclass(frozen=True, eq=False)
class StackMatcher:
    motion: Motion  # the smooth one that the tiles come aligned by
    radiometry: Radiometry
    reference: int | None
    svm: Floats | None  # None leaves shadows as they are
    descriptor: "Descriptor | None"  # None grows only from the smooth motion
    device: str = "cpu"  # of the descriptor
    patterns: Patterns | None = None

    def fitted(self, samples: Sequence[Tile]) -> "StackMatcher":
        """Returns the matcher with the patterns of motion that these sample tiles show."""
        return replace(self, patterns=Patterns.of([self(tile) for tile in samples]))

    def __call__(self, tile: Tile) -> Matches:
        frames = tile.observations
        band = clearest_band(self.radiometry)
        fixed = np.where(frames.seen[band], frames.anchor[band], np.nan)
        smooth_px = self.motion.over(*tile.origin, *fixed.shape)
        own = [to_own_grid(*frame) for frame in zip(frames.raw, smooth_px, strict=True)]

        found = []
        for frame, (pixels, guess_px) in enumerate(own):
            if frame == self.reference:
                found.append(DenseMotion(guess_px[band], np.isfinite(fixed)))
            else:
                moving = self.radiometry.level(pixels, frame)[band]
                found.append(self._match(fixed, moving, guess_px[band], tile.origin))
        added_px = np.stack([m.shifts_px - g[band] for m, (_, g) in zip(found, own, strict=True)])
        shifts_px = smooth_px[:, band % smooth_px.shape[1]] + added_px
        if self.patterns:
            error_px = self.patterns.error_px(shifts_px)
            added_px, shifts_px = added_px - error_px, shifts_px - error_px

        raw = np.empty_like(frames.raw)
        matched = np.empty((len(own), *fixed.shape), bool)
        offsets_px = np.empty((*smooth_px.shape[:3], *fixed.shape), np.float32)
        for frame, group in np.ndindex(smooth_px.shape[:2]):
            bands = slice(None) if smooth_px.shape[1] == 1 else slice(group, group + 1)
            pixels, guess_px = own[frame]
            index, offsets_px[frame, group], held = nearest_samples(
                guess_px[group] + added_px[frame]
            )
            raw[frame, bands] = np.where(held, pixels[bands][:, *index], np.nan)
            if group == band % smooth_px.shape[1]:
                matched[frame] = found[frame].matched[*index]
        if self.reference is not None:
            raw[self.reference] = frames.raw[self.reference]
            offsets_px[self.reference] = frames.offsets_px[self.reference]
        return Matches(raw, offsets_px, matched, shifts_px)

    def _match(
        self, fixed: Floats, moving: Floats, guess_px: Floats, origin: tuple[int, int]
    ) -> DenseMotion:
        """Matches one frame's band (y, x) to the anchor's, from a guess at the shifts (2, y, x)."""
        lights = self._shadow_lights(fixed, moving)
        fixed, moving = fixed / lights[0], moving / lights[1]
        top, left = np.mod(origin, LATTICE_PX)
        widths = ((top, 0), (left, 0))
        fixed, moving = (np.pad(x, widths, constant_values=np.nan) for x in (fixed, moving))
        seeds = None
        if self.descriptor:
            seeds = find_seeds(fixed, moving, self.descriptor, self.device)
        found = match_densely(fixed, moving, seeds, np.pad(guess_px, ((0, 0), *widths), "edge"))
        # A shadow lends its motion, but not its pixels.
        is_lit = smooth(lights[1], LIGHT_SIGMA_PX) > MIN_LIGHT
        return DenseMotion(found.shifts_px[:, top:, left:], found.matched[top:, left:] & is_lit)

    def _shadow_lights(self, fixed: Floats, moving: Floats) -> list[Floats]:
        """Returns the share of the light at each pixel of both images: 1 outside shadows."""
        if self.svm is None:
            return [np.ones_like(fixed)] * 2
        from srstac_magigan.matching.shadows import shadow_light  # SciPy is slow to import

        band = clearest_band(self.radiometry)
        contrast = np.sqrt(self.radiometry.detail[band, band])
        noise = self.radiometry.noise[band]
        pairs = (fixed, moving), (moving, fixed)
        return [shadow_light(*pair, contrast, noise, self.svm) for pair in pairs]


def clearest_band(radiometry: Radiometry) -> int:
    """Returns the index of the band with the best ratio of detail to noise."""
    return int(np.argmax(np.diag(radiometry.detail) / radiometry.noise**2))


def unfollowed_motion(samples: Sequence[Observations], radiometry: Radiometry) -> float:
    """Returns the share of the frames' misfit that is motion which the smooth field misses."""
    band = clearest_band(radiometry)
    shares = []
    for frames in samples:
        for raw, offsets_px in zip(frames.raw, frames.offsets_px, strict=True):
            moving = np.where(frames.seen[band], raw[band], np.nan)
            expected = interpolate(frames.anchor[[band]], offsets_px[[band % len(offsets_px)]])[0]
            if np.isfinite(moving).mean() > MIN_CLEAR and not np.array_equal(expected, moving):
                shares.append(misfit_explained(expected, moving))
    if not shares:
        return 0.0
    return float(np.quantile(shares, MOTION_QUANTILE))
