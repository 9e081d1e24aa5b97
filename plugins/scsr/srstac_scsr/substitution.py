"""Classic pansharpening, to compare with: the guide replaces one component of the bands."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from srstac.imaging import Floats, block_mean, block_repeat, upsample
from srstac.plugin import SrstacError, Tile


@dataclass(frozen=True, eq=False)
class Substitution:
    weights: Floats  # (band,): they make the component
    gains: Floats | None  # (band,): each band's share of its change; Brovey multiplies instead
    match: tuple[float, float]  # gain and bias that give the pan the component's mean and spread
    facts: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, variant: str, tiles: Sequence[Tile]) -> "Substitution":
        """Fits the variant ihs, pca or brovey to sample windows that have a guide."""
        samples = np.hstack([_samples(tile) for tile in tiles]).astype(float)
        if samples.shape[1] < 2 or not np.ptp(samples[-1]):
            raise SrstacError("The guide is empty or flat where the bands are. Name another guide.")
        bands, pan = samples[:-1], samples[-1]
        weights = np.full(len(bands), 1 / len(bands))
        gains = np.ones(len(bands))
        if variant == "pca":
            covariance = np.cov(samples)
            axis = np.linalg.eigh(covariance[:-1, :-1])[1][:, -1]
            rises_with_pan = axis @ covariance[:-1, -1] > 0
            weights = gains = axis if rises_with_pan else -axis
        component = weights @ bands
        gain = component.std() / pan.std()
        match = float(gain), float(component.mean() - gain * pan.mean())
        if variant == "brovey":
            return cls(weights, None, match)
        return cls(weights, gains, match)

    def __call__(self, tile: Tile) -> Floats:
        assert tile.guide is not None
        fine = upsample(tile.observations.anchor, tile.scale)
        component = np.tensordot(self.weights, fine, 1)
        pan = self.match[0] * _pan(tile) + self.match[1]
        change = (pan - component) * block_repeat(tile.guide.seen, tile.scale)
        if self.gains is not None:
            return np.asarray(fine + self.gains[:, None, None] * change)
        # Where no band is negative this is the component; elsewhere it keeps the ratio finite.
        brightness = np.abs(fine).mean(axis=0) + 1e-30
        return np.asarray(fine + np.abs(fine) / brightness * change)


def _pan(tile: Tile) -> Floats:
    """Returns the mean of the guide's bands on the output grid."""
    assert tile.guide is not None
    return np.asarray(tile.guide.paired(tile.observations, tile.scale).guide.mean(axis=0))


def _samples(tile: Tile) -> Floats:
    """Returns the bands and the pan where all were seen: (band + 1, pixel)."""
    assert tile.guide is not None
    pan = block_mean(_pan(tile), tile.scale)
    seen = tile.observations.seen.all(axis=0) & tile.guide.seen
    return np.vstack([tile.observations.anchor[:, seen], pan[seen]])
