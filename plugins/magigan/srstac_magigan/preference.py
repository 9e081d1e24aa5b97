"""Which frames a composite leans to, as learnt from real finer images.

Such an image is taken on a clear day and from straight above. So are the frames that resemble it
most: they count for more in fusion, and they lend the composite its local light.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import correlate1d
from scipy.special import softmax

from srstac.imaging import (
    Floats,
    ForwardModel,
    Observations,
    interpolate,
    local_mean,
    smooth,
    upsample,
)
from srstac_magigan.evidence import clear_shares
from srstac_magigan.fusion import Fusion

TRAITS = ("sharp_y", "sharp_x", "dark", "uneven", "cloudy")

# The traits, with the limits in `measure_traits`, were chosen on the PROBA-V training scenes. For
# the values below, no measurement is on record.
WEIGHT_POWER = 0.3  # of a frame's share; fusion still needs the phases of the others
LEAST_SHARE = 0.002
LIGHT_SIGMA_PX = 0.7  # anything finer in one frame is mostly aliasing
AGREEMENT_SIGMA_PX = 2.0
AGREEMENT = 3.0  # in noises: a frame whose light is this far from the blend counts half
FADING_SHARE = 0.02  # where the clear frames have only this share, half of the light is added


@dataclass(frozen=True, eq=False)
class Preference:
    """Each frame's share in a composite, and its mean excess over the anchor."""

    shares: Floats  # (frame,), summing to 1
    brightness: Floats  # (frame, band)

    @classmethod
    def of(cls, windows: Sequence[Observations], trait_weights: Floats) -> "Preference":
        shares = softmax(measure_traits(windows) @ trait_weights).astype(np.float32)
        return cls(shares, measure_brightness(windows))

    def weighted(self, frames: Observations, fusion: Fusion) -> tuple[Observations, Fusion]:
        """Returns frames and fusion with the same weight in all, moved to the preferred frames."""
        reliability = fusion.radiometry.reliability
        factors = (self.shares[:, None] + LEAST_SHARE) ** WEIGHT_POWER
        factors = factors * reliability.sum(axis=0) / (factors * reliability).sum(axis=0)
        radiometry = replace(fusion.radiometry, reliability=reliability * factors)
        weights = frames.weights * factors[..., None, None]
        return replace(frames, weights=weights), replace(fusion, radiometry=radiometry)

    def light(self, fused: Floats, frames: Observations, fusion: Fusion) -> Floats:
        """Returns what the preferred frames show beyond the fused image, on the output grid."""
        lights = frame_lights(fused, frames, fusion, self.brightness)
        clear = np.isfinite(frames.raw)
        shares = self.shares[:, None, None, None] * clear
        tolerance = (AGREEMENT * fusion.radiometry.noise[:, None, None]) ** 2
        blend = np.zeros_like(lights[0])
        for _ in range(2):  # from the median's light outwards, so that a lone haze counts little
            apart = smooth((lights - blend) ** 2 * clear, AGREEMENT_SIGMA_PX)
            weights = shares / (1 + apart / tolerance)
            blend = (weights * lights).sum(axis=0) / (weights.sum(axis=0) + 1e-12)
        # Under the gaps of the preferred frames it fades, rather than step to a poor frame's.
        present = shares.sum(axis=0)
        return upsample(blend * present / (present + FADING_SHARE), fusion.output_scale)


def frame_lights(fused: Floats, frames: Observations, fusion: Fusion, brightness: Floats) -> Floats:
    """Returns what each frame shows beyond the fused image and its own brightness.

    The result is (frame, band, y, x).
    """
    clear = np.isfinite(frames.raw)
    expected = ForwardModel(fusion.psfs, fusion.scale).predict(fused, frames.offsets_px)
    excess = np.where(clear, frames.raw - expected - brightness[..., None, None], 0)
    return local_mean(excess, clear.astype(np.float32), LIGHT_SIGMA_PX)


def measure_traits(windows: Sequence[Observations]) -> Floats:
    """Returns the `TRAITS` (frame, trait).

    They have no units, and only their differences between the frames matter.
    """
    brightness = measure_brightness(windows)
    sums = sum(_sums(window, brightness) for window in windows)
    trusted, level, uneven, *bends = np.asarray(sums, float) + 1e-30
    shared_bends, typical_bends = np.split(np.array(bends), 2)  # each along y and along x
    sharpness = (shared_bends / typical_bends).clip(0.3, 3)
    darkness = (-brightness * trusted / level).clip(0, 0.3)
    unevenness = np.sqrt(uneven / trusted)
    unevenness = (unevenness / np.median(unevenness, axis=0)).clip(0.2, 5)
    by_band = np.stack([*np.log(sharpness), darkness, np.log(unevenness)], axis=-1)
    clear = clear_shares(windows)
    clearer_frames = (clear > clear[:, None]).mean(axis=1)
    return np.column_stack([by_band.mean(axis=1), clearer_frames])


def _sums(window: Observations, brightness: Floats) -> Floats:
    """Returns the sums over the trusted pixels that the traits come from: (sum, frame, band)."""
    expected = np.stack([interpolate(window.anchor, offsets) for offsets in window.offsets_px])
    light = np.nan_to_num(window.raw - window.values - brightness[..., None, None])
    own, typical = _bends(window.values), _bends(expected)
    terms = [np.ones_like(light), np.abs(expected), light**2, *own * typical, *typical**2]
    return np.array([(window.trust * term).sum(axis=(2, 3)) for term in terms])


def _bends(images: Floats) -> Floats:
    """Returns the second differences along y and along x."""
    return np.stack([correlate1d(images, [1, -2, 1], axis) for axis in (-2, -1)])


def measure_brightness(windows: Sequence[Observations]) -> Floats:
    """Returns each frame's mean excess over the anchor: (frame, band)."""
    excess = sum(np.nansum(w.trust * (w.raw - w.values), axis=(2, 3)) for w in windows)
    trusted = sum(w.trust.sum(axis=(2, 3)) for w in windows)
    return np.asarray(excess / (trusted + 1e-6), np.float32)
