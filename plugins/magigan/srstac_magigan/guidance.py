"""What finer bands have to offer the generator: their detail, and a guess at each band."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from srstac.imaging import Floats, ForwardModel, Psf, block_mean, block_repeat, smooth, upsample
from srstac.imaging.injection import GuidePair, Injection
from srstac.plugin import Scene
from srstac_magigan.fusion import fusion_scale

# The shipped networks were trained with these. No measurement is on record.
COMPONENTS = 3
BROAD_SIGMA_PX = 2.0  # what is broader is no detail
CONTRAST_SIGMA_PX = 2.0
FADE_SIGMA_PX = 0.6  # towards the guide's gaps

LEAST_EXPLAINED = 0.02  # by a guide; real ones explain 0.18 and more, and other ground 0.005


class Offer(NamedTuple):
    """What a guide offers for one window."""

    detail: Floats  # (component, y, x) on the grid of fusion, in local contrasts
    guess: Floats  # (band, y × scale, x × scale), in the bands' units
    worth: Floats  # (band, y, x): 0 without a guide, and up to 1 where it explains the band


@dataclass(frozen=True, eq=False)
class Guidance:
    """A scene's guide as fitted to its bands, which makes an `Offer` for any window."""

    injection: Injection
    axes: Floats  # (component, guide band): the first principal components of the guide's detail

    @classmethod
    def fit(cls, pairs: Sequence[GuidePair], psfs: Sequence[Psf], scale: int) -> "Guidance":
        injection = Injection.fit(ForwardModel(psfs, scale), pairs)
        products = injection.typical.mean(axis=0).astype(float)
        contrasts = np.sqrt(np.diag(products))
        variances, axes = np.linalg.eigh(products / np.outer(contrasts, contrasts))
        axes = axes * np.where(axes.sum(axis=0) < 0, -1, 1) / np.sqrt(variances + variances[-1] / 9)
        axes = np.pad((axes.T / contrasts)[::-1], [(0, COMPONENTS), (0, 0)])[:COMPONENTS]
        return cls(injection, axes.astype(np.float32))

    def __call__(self, pair: GuidePair) -> Offer:
        sensor = self.injection.sensor
        guess = self.injection(pair)
        guess += upsample(pair.coarse - sensor.observe(guess), sensor.scale)
        worth = (1 + self.injection.explained.clip(0, 1)[:, None, None]) / 2
        return Offer(self.components(pair), guess, presence(pair) * worth)

    def components(self, pair: GuidePair) -> Floats:
        """Returns the guide's own detail on the grid of fusion, in local contrasts."""
        scale = self.injection.sensor.scale
        grid = fusion_scale(scale)
        components = block_mean(np.tensordot(self.axes, pair.guide, 1), scale // grid)
        detail = components - upsample(smooth(block_mean(components, grid), BROAD_SIGMA_PX), grid)
        contrast = np.sqrt(smooth(block_mean(detail**2, grid).sum(axis=0), CONTRAST_SIGMA_PX) + 1)
        return np.asarray(detail * block_repeat(presence(pair).max(axis=0) / contrast, grid))


def fit_guidance(
    scene: Scene,
    pairs: Sequence[GuidePair],
    psfs: Sequence[Psf],
    scale: int,
    facts: dict[str, Any],
) -> Guidance | None:
    """Fits a scene's guide in sample windows and adds to `facts`, or warns that it is of no use."""
    if not pairs:
        return None
    if not any(pair.usable.any() for pair in pairs):
        scene.warnings.append("The guide has no pixels in the sampled windows, and adds none.")
        return None
    guidance = Guidance.fit(pairs, psfs, scale)
    explained = zip(scene.bands, guidance.injection.explained.tolist(), strict=True)
    facts["detail_explained_by_guide"] = {band.name: round(share, 3) for band, share in explained}
    if guidance.injection.explained.max() < LEAST_EXPLAINED:
        scene.warnings.append("The guide shows none of the bands' detail, and is not used.")
        return None
    return guidance


def presence(pair: GuidePair) -> Floats:
    """Returns 1 where a band (band, y, x) has a guide, fading to 0 towards where it has none."""
    return np.asarray(smooth(pair.usable.astype(np.float32), FADE_SIGMA_PX) * pair.usable)
