"""What finer bands have to offer the generator: their detail, and a guess at each band."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from srstac.imaging import Floats, ForwardModel, Psf, block_mean, block_repeat, smooth, upsample
from srstac.imaging.injection import GuidePair, Injection
from srstac_magigan.fusion import fusion_scale

COMPONENTS = 3


class Offer(NamedTuple):
    detail: Floats  # (component, y, x) on the grid of fusion, in local contrasts
    guess: Floats  # (band, y × scale, x × scale), in the bands' units
    worth: Floats  # (band, y, x): 0 without a guide, and up to 1 where it explains the band


@dataclass(frozen=True, eq=False)
class Guidance:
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
        grid = fusion_scale(sensor.scale)
        guess = self.injection(pair)
        guess += upsample(pair.coarse - sensor.observe(guess), sensor.scale)
        present = smooth(pair.usable.astype(np.float32), 0.6) * pair.usable

        components = block_mean(np.tensordot(self.axes, pair.guide, 1), sensor.scale // grid)
        detail = components - upsample(smooth(block_mean(components, grid), 2.0), grid)
        contrast = np.sqrt(smooth(block_mean(detail**2, grid).sum(axis=0), 2.0) + 1)
        detail *= block_repeat(present.max(axis=0) / contrast, grid)
        worth = (1 + self.injection.explained.clip(0, 1)[:, None, None]) / 2
        return Offer(detail, guess, present * worth)
