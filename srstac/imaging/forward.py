"""The imaging model Y = S H X + noise, and back-projection onto it, solved per frequency."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from srstac.imaging.arrays import Floats
from srstac.imaging.operators import predict_frames
from srstac.imaging.psf import Psf
from srstac.imaging.radiometry import Radiometry

__all__ = ["BackProjection"]

Spectra = NDArray[np.complexfloating[Any, Any]]

MARGIN_PX = 6  # mirrored around an image, as the transform joins opposite edges
CORNER = 0.01  # cycles per input pixel; keeps the power finite at frequency 0
SLOPE = 3.0
POWER = 0.075  # of the prior at 1 cycle per input pixel, over the variance between neighbours


@dataclass(frozen=True, eq=False)
class ForwardModel:
    """The blur of each band, and its sampling on a grid `scale` times coarser."""

    psfs: Sequence[Psf]
    scale: int

    def observe(self, fine: Floats) -> Floats:
        """What it records of (..., band, y, x), without noise."""
        shape = (fine.shape[-2] // self.scale, fine.shape[-1] // self.scale)
        padded = _padded_shape(shape)
        blurred = _spectrum(fine, padded, self.scale) * _transfer(self, padded)
        return _image(_fold(blurred, self.scale), shape, 1)

    def predict(self, fine: Floats, offsets_px: Floats) -> Floats:
        """The frames (frame, band, y, x) with these offsets, which may differ in every pixel."""
        return predict_frames(fine, self.psfs, offsets_px, self.scale)


@dataclass(frozen=True, eq=False)
class BackProjection:
    """X = X₀ + C Aᵀ (A C Aᵀ + N)⁻¹ (Y − A X₀), with A = S H: the most probable X near X₀.

    C is `covariance` between bands times a power spectrum f^−slope, and N is `noise`².
    """

    sensor: ForwardModel
    covariance: Floats  # (band, band)
    noise: Floats  # (band,)
    slope: float

    @classmethod
    def wiener(cls, sensor: ForwardModel, light: Radiometry) -> "BackProjection":
        """For X₀ = 0, with the covariance and the noise that were measured on the coarse bands."""
        covariance = light.detail + np.diag(light.noise**2) / 2  # no band is another's exact copy
        return cls(sensor, POWER * sensor.scale**2 * covariance, light.noise, SLOPE)

    @classmethod
    def uniform(cls, sensor: ForwardModel, stiffness: float) -> "BackProjection":
        """The minimum of ‖S H X − Y‖² + c ‖X − X₀‖² in each band, with c = stiffness / scale²."""
        bands = len(sensor.psfs)
        return cls(sensor, np.eye(bands), np.full(bands, np.sqrt(stiffness) / sensor.scale), 0)

    @cached_property
    def band_by_band(self) -> "BackProjection":
        return replace(self, covariance=np.diag(np.diag(self.covariance)))

    def __call__(self, residual: Floats) -> Floats:
        """X − X₀, from Y − A X₀."""
        shape, scale = (residual.shape[-2], residual.shape[-1]), self.sensor.scale
        padded = _padded_shape(shape)
        inverse, spread, mix = _filters(self, padded)
        # The prior knows nothing of brightness, which must come through exactly.
        level = residual.mean(axis=(1, 2), keepdims=True)
        spectrum = _spectrum((residual - level) / self.noise[:, None, None], padded, 1)
        weights = sum(inverse[:, band] * plane for band, plane in enumerate(spectrum))
        fine = _image(np.tile(weights, (scale, scale)) * spread, shape, scale)
        return np.asarray(np.tensordot(mix, fine, 1) + level, np.float32)


@lru_cache(maxsize=4)
def _transfer(sensor: ForwardModel, shape: tuple[int, int]) -> Spectra:
    """On the fine grid's frequencies, with the phase that centres a coarse pixel on its block."""
    scale = sensor.scale
    fy, fx = (fft.fftfreq(n * scale, 1 / scale) for n in shape)
    centring = np.exp(1j * np.pi * (fy[:, None] + fx) * (scale - 1) / scale)
    return np.array([psf.transfer(fy, fx) * centring for psf in sensor.psfs], np.complex64)


@lru_cache(maxsize=4)
def _filters(model: BackProjection, shape: tuple[int, int]) -> tuple[Spectra, Spectra, Floats]:
    scale, transfer = model.sensor.scale, _transfer(model.sensor, shape)
    fy, fx = (fft.fftfreq(n * scale, 1 / scale) for n in shape)
    power = ((fy[:, None] ** 2 + fx**2 + CORNER**2) ** (-model.slope / 2)).astype(np.float32)
    spread = power * transfer.conj()
    covariance = (model.covariance / np.outer(model.noise, model.noise)).astype(np.float32)
    seen = np.array([_fold(spread * band, scale) for band in transfer])
    system = seen.transpose(2, 3, 0, 1) * covariance + np.eye(len(covariance), dtype=np.float32)
    inverse = np.linalg.inv(system).transpose(2, 3, 0, 1)
    mix = covariance * model.noise[:, None]
    return np.ascontiguousarray(inverse, np.complex64), spread, mix.astype(np.float32)


def _fold(spectra: Spectra, scale: int) -> Spectra:
    """Decimation: the mean of each coarse frequency's aliases."""
    *leading, height, width = spectra.shape
    aliases = spectra.reshape(*leading, scale, height // scale, scale, width // scale)
    return np.asarray(aliases.mean(axis=(-4, -2)))


def _padded_shape(shape: tuple[int, int]) -> tuple[int, int]:
    height, width = (fft.next_fast_len(n + 2 * MARGIN_PX, real=True) for n in shape)
    return height, width


def _spectrum(images: Floats, padded: tuple[int, int], scale: int) -> Spectra:
    before = MARGIN_PX * scale
    sizes = zip(images.shape[-2:], padded, strict=True)
    widths = [(0, 0)] * (images.ndim - 2) + [(before, m * scale - n - before) for n, m in sizes]
    return np.asarray(fft.fft2(np.pad(images.astype(np.float32, copy=False), widths, "symmetric")))


def _image(spectra: Spectra, shape: tuple[int, int], scale: int) -> Floats:
    images = fft.irfft2(spectra[..., : spectra.shape[-1] // 2 + 1], spectra.shape[-2:])
    rows, cols = (slice(MARGIN_PX * scale, (MARGIN_PX + n) * scale) for n in shape)
    return np.ascontiguousarray(images[..., rows, cols])
