"""Stage 5 on raw samples: a residual network that checks its work against them as it goes.

The names of these fields are the names of the stored arrays.
"""

from dataclasses import dataclass

import numpy as np

from srstac.imaging import Array
from srstac.imaging.scattered import FINENESS
from srstac_magigan.generator import ResidualBlock, as_channels
from srstac_magigan.layers import Conv
from srstac_magigan.on_samples.draft import (
    COARSE_PLANES,
    COMPONENTS,
    DX,
    DY,
    FINE_PLANES,
    FINEST_SCALE,
    MISFIT,
    WEIGHT,
    Shown,
)

TERMS = 6  # of a quadratic in a sample's place within its pixel
HEAD_GAIN = 0.1  # the network adds about this share of the local contrast; not measured


@dataclass(frozen=True)
class SampleArchitecture:
    features: int
    blocks: int


@dataclass(frozen=True, eq=False)
class SampleCheck:
    """Holds what the features say of each pixel against its samples, and feeds back the misses.

    The features give a quadratic for each component. Each band mixes these, and reads the mix where
    its own sample lies.
    """

    predict: Conv
    correct: Conv

    @classmethod
    def random(cls, rng: np.random.Generator, width: int) -> "SampleCheck":
        predict = Conv.random(rng, width, COMPONENTS * TERMS, size=1, spread=0.2)
        correct = Conv.random(rng, COMPONENTS * TERMS, width, size=1, spread=0.3)
        return cls(predict, correct)

    def __call__(self, x: Array, shown: Shown, terms: Array) -> Array:
        """Returns features (batch, y, x, feature). `terms` is (batch, band, term, pixel)."""
        batch, bands = shown.mix.shape[:2]
        misfits, weights = (
            shown.samples[:, :, i].reshape(batch, bands, -1) for i in (MISFIT, WEIGHT)
        )
        features = x.reshape(batch, -1, x.shape[-1]).mT
        quadratics = self.predict.kernel.T @ features + self.predict.bias[:, None]
        by_band = (shown.mix @ quadratics.reshape(batch, COMPONENTS, -1)).reshape(terms.shape)
        by_band *= terms
        missed = weights * (misfits - by_band.sum(axis=2))

        axes = shown.mix / ((shown.mix**2).sum(axis=1, keepdims=True) + 1e-6) ** 0.5
        pulls = axes.mT @ (missed[:, :, None] * terms).reshape(batch, bands, -1)
        corrected = self.correct(pulls.reshape(batch, COMPONENTS * TERMS, -1).mT).reshape(x.shape)
        corrected += x
        return corrected


@dataclass(frozen=True, eq=False)
class SampleNetwork:
    stem: Conv
    checks: list[SampleCheck]
    blocks: list[ResidualBlock]
    head: Array  # the kernel of a convolution without a bias, which would not scale with contrast

    @property
    def reach_px(self) -> int:
        """How far it looks, on the input grid."""
        return 2 * len(self.blocks) + 1

    @classmethod
    def untrained(cls, shape: SampleArchitecture, rng: np.random.Generator) -> "SampleNetwork":
        """Returns a network that adds nothing yet."""
        width = shape.features
        inputs = FINE_PLANES * FINENESS**2 + COARSE_PLANES
        return cls(
            stem=Conv.random(rng, inputs, width, size=1, spread=1.4),
            checks=[SampleCheck.random(rng, width) for _ in range(shape.blocks)],
            blocks=[ResidualBlock.random(rng, width, False) for _ in range(shape.blocks)],
            head=Conv.random(rng, width, COMPONENTS * FINEST_SCALE**2, spread=0).kernel,
        )

    def __call__(self, shown: Shown) -> Array:
        """Returns what to add to the components, (batch, component, y × 4, x × 4)."""
        xp = self.head.__array_namespace__()
        batch, height, width = shown.contrast.shape
        inputs = [as_channels(shown.fine, height), xp.moveaxis(shown.coarse, 1, -1)]
        x = self.stem(xp.concatenate(inputs, axis=-1))
        terms = _terms(shown.samples.reshape(*shown.samples.shape[:3], -1))
        for check, block in zip(self.checks, self.blocks, strict=True):
            x = block(check(x, shown, terms))

        x *= HEAD_GAIN * shown.contrast[..., None]
        phases = Conv(self.head, 0, None, size=3, stride=1)(x)
        phases = phases.reshape(batch, height, width, COMPONENTS, FINEST_SCALE, FINEST_SCALE)
        images = phases.transpose(0, 3, 1, 4, 2, 5)
        return images.reshape(batch, COMPONENTS, height * FINEST_SCALE, -1)


def _terms(samples: Array) -> Array:
    """Returns Legendre's polynomials of each sample's place, each with a variance of 1."""
    xp = samples.__array_namespace__()
    down, across = (12**0.5 * samples[:, :, axis] for axis in (DY, DX))
    squares = [1.25**0.5 * (slope**2 - 1) for slope in (down, across)]
    return xp.stack([xp.ones_like(down), down, across, down * across, *squares], axis=2)
