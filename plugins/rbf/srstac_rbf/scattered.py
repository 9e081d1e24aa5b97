"""Interpolation of samples that follow no pattern: a sensor's raw ones, or a rotated grid's.

The same Gaussian basis, solved for a whole tile: the fine image F minimises
Σ w (F(sample's place) − sample)² + λ Fᵀ Φ⁻¹ F, where Φ⁻¹ is a filter. Each band has its own places.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from array_api_compat import array_namespace

from srstac.imaging import Array, Floats, Observations, Psf, Radiometry
from srstac.imaging.scattered import ScatteredFit
from srstac_rbf.wiener import deblur


@dataclass(frozen=True, eq=False)
class Scattered:
    """A fit of the basis to scattered samples, and the Wiener filters that follow it."""

    fit: ScatteredFit
    psfs: Sequence[Psf]
    damping: Sequence[float]  # of each band's Wiener filter

    @classmethod
    def of(
        cls,
        light: Radiometry,
        covariance: Floats,
        width_px: float,
        psfs: Sequence[Psf],
        damping: Sequence[float],
        scale: int,
    ) -> "Scattered":
        """Sets up the fit. `covariance` is that of the bands under the basis, which sets λ."""
        basis = partial(_gaussian_spectrum, width_px)
        return cls(ScatteredFit(light, covariance, basis, None, scale), psfs, damping)

    def __call__(self, frames: Observations) -> Array:
        """Returns the fine image (band, y, x) of frames with an offset for each band and pixel."""
        xp = array_namespace(frames.anchor)
        means = xp.mean(frames.anchor, axis=(1, 2), keepdims=True)
        bands = zip(xp.unstack(self.fit(frames) - means), self.psfs, self.damping, strict=True)
        sharp = [deblur(band, psf, self.fit.scale, damping) for band, psf, damping in bands]
        return xp.stack(sharp) + means


def as_in_files(frames: Observations, samples: tuple[Floats, Floats], gain: Floats) -> Observations:
    """Returns the frames with the values and offsets of `Tile.file_samples`."""
    raw, offsets_px = samples
    # A sample half a pixel away has the same haze, so it takes the same correction.
    values = frames.values + np.nan_to_num(raw - frames.raw) / gain[..., None, None]
    return replace(frames, values=values, offsets_px=offsets_px)


def _gaussian_spectrum(width_px: float, frequency: Floats) -> Floats:
    """Returns the transform of the basis exp(−r² / width²)."""
    return np.asarray(np.pi * width_px**2 * np.exp(-((np.pi * width_px * frequency) ** 2)))
