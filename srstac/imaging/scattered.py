"""Linear estimates of a fine image from samples that each lie somewhere else in their pixel.

An image is a quadratic spline on a grid twice as fine as the pixels, which holds all that samples
can show. Its prior is a filter, and is applied in the Fourier transform. That joins opposite
edges, which harms only the detail in a tile's halo. All runs where its arrays lie, in NumPy or
CuPy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import cv2
import numpy as np
from array_api_compat import array_namespace
from scipy import fft

from srstac.imaging.arrays import Array, Floats, is_on_device
from srstac.imaging.device import beside, mixed, transformed
from srstac.imaging.filters import smooth, upsample
from srstac.imaging.observations import Observations
from srstac.imaging.operators import spline_coefficients
from srstac.imaging.psf import Psf
from srstac.imaging.radiometry import Radiometry
from srstac.imaging.splines import read_splines, samples_at

__all__ = ["FINENESS", "ScatteredFit", "ground_spectrum", "predict_samples"]

FINENESS = 2  # of the grid on which a fit is solved
MAX_SCALE = 16  # a plain shift, given as offsets of one pixel, would seem to be of a larger one
# Preconditioned as if samples lay everywhere, a frequency and its three aliases add up to this.
LARGEST_EIGENVALUE = 4.0
REACH = 12.0  # over the square of the steps, the least eigenvalue whose error falls sixteenfold

# No measurement is on record for these two.
BROAD_SIGMA_PX = 0.8  # broader shapes pass through: solved for, they would only slow the steps
STEPS = 10

# The shape of the ground's power, chosen on the training scenes.
GROUND_SLOPE = 2.5
GROUND_KNEE_CYCLES_PER_PX = 0.12  # below it, the power is flat


def ground_spectrum(frequency: Floats, *, trusted_up_to: float, fading: float = 8) -> Floats:
    """Gives the shape of the ground's power, as the prior of a `ScatteredFit`.

    Args:
        frequency: The frequencies, in cycles per input pixel.
        trusted_up_to: The frequency at which the power is halved, so that a fit leaves finer
            detail alone.
        fading: By how much the slope is steeper beyond that frequency.

    Returns:
        The power at each frequency. Without the fading it is about 1 at the frequency 1.
    """
    power = np.hypot(frequency, GROUND_KNEE_CYCLES_PER_PX) ** -GROUND_SLOPE
    return np.asarray(power / (1 + (frequency / trusted_up_to) ** fading))


def predict_samples(fine: Floats, psfs: Sequence[Psf], offsets_px: Floats) -> Floats:
    """Predicts the samples that a sensor would take of a fine image.

    Args:
        fine: The image, (band, y × scale, x × scale).
        psfs: Each band's blur.
        offsets_px: Each sample's (dy, dx) from its pixel's centre, (frame, band, 2, y, x).

    Returns:
        The samples, (frame, band, y, x), without noise.
    """
    scale, rest = divmod(fine.shape[-1], offsets_px.shape[-1])
    if rest or scale > MAX_SCALE:
        raise ValueError("The offsets do not cover the image. Give one for each band and pixel.")
    return cast(Floats, read_splines(spline_coefficients(fine, psfs, scale), offsets_px, scale))


def chebyshev(correction: Callable[[Array], Array], start: Array, steps: int) -> Array:
    """Solves a linear system by a schedule that is fixed, so that tiles agree.

    Args:
        correction: Gives a solution's residual, preconditioned to eigenvalues of 4 at most.
        start: The first solution, in NumPy or CuPy. It is overwritten, as are the residuals.
        steps: How often `correction` is called.

    Returns:
        The solution.
    """
    least = REACH / steps**2
    centre, radius = (LARGEST_EIGENVALUE + least) / 2, (LARGEST_EIGENVALUE - least) / 2
    ratio = radius / centre
    move = correction(start) / centre
    start += move
    for _ in range(steps - 1):
        previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
        move *= previous * ratio
        pull = correction(start)
        pull *= 2 * ratio / radius
        move += pull
        start += move
    return start


@dataclass(frozen=True)
class FineGrid:
    """The fine grid over so many pixels, padded to a size that transforms fast."""

    pixels: tuple[int, ...]

    @property
    def padded(self) -> list[int]:
        """The padded height and width, in input pixels."""
        return [fft.next_fast_len(count, real=True) for count in self.pixels]

    @property
    def shape(self) -> list[int]:
        """The padded height and width, in fine pixels."""
        return [FINENESS * count for count in self.padded]

    @property
    def frequencies(self) -> list[Floats]:
        """The frequencies of the rows and of the columns, in cycles per input pixel."""
        return [np.arange(FINENESS * n, dtype=np.float32) / (2 * n) for n in self.padded]

    @property
    def radii(self) -> Floats:
        """The distance of each frequency (row, column) from 0, in cycles per input pixel."""
        down, across = self.frequencies
        return np.hypot(down[:, None], across)

    @property
    def spline(self) -> Floats:
        """What reading the spline passes of each frequency."""
        return np.outer(*(np.sinc(axis / FINENESS) ** 3 for axis in self.frequencies))

    def transfer(self, psf: Psf) -> Floats:
        """Returns what a blur passes of each frequency (row, column), without its phase."""
        return np.asarray(np.abs(psf.transfer(*self.frequencies)), np.float32)

    def packed(self, filters: Floats) -> Floats:
        """Puts even filters (..., row, column) of these frequencies in the order of `to_waves`."""
        rows, cols = self.shape
        down = np.minimum(np.arange(rows), rows - np.arange(rows))[:, None].repeat(cols, axis=1)
        down[:, [0, -1]] = (np.arange(rows)[:, None] + 1) // 2  # real columns are packed in turn
        across = (np.arange(cols) + 1) // 2
        at = np.minimum(2 * down, rows - 1), np.minimum(2 * across, cols - 1)
        return np.ascontiguousarray(filters[..., *at], np.float32)

    def padding(self, images: Array) -> Array:
        """Extends images (band, y, x) on the fine grid to its padded size, by their edge."""
        xp = array_namespace(images)
        bands, height, width = images.shape
        rows, cols = self.shape
        below = xp.broadcast_to(images[:, -1:, :], (bands, rows - height, width))
        images = xp.concat([images, below], axis=1)
        beside_them = xp.broadcast_to(images[..., -1:], (bands, rows, cols - width))
        return xp.concat([images, beside_them], axis=2)

    def images(self, images: Array, scale: int) -> Array:
        """Returns images of this grid without padding, `scale` times finer than the pixels."""
        if scale != FINENESS and is_on_device(images):
            impulses = (np.eye(count, dtype=np.float32) for count in self.shape)
            images = transformed(images, *(_resampled(x, scale, [0]) for x in impulses))
        elif scale != FINENESS:
            images = _resampled(images, scale, [1, 2])
        return images[:, : scale * self.pixels[0], : scale * self.pixels[1]]


def _resampled(images: Floats, scale: int, axes: Sequence[int]) -> Floats:
    """Takes some axes of images from the fine grid to a scale, through their cosines."""
    spectra = fft.dctn(images, axes=axes, norm="forward")
    shape = [images.shape[axis] // FINENESS * scale for axis in axes]
    return np.asarray(fft.idctn(spectra, s=shape, axes=axes, norm="forward"))


def to_waves(images: Array) -> Array:
    """Returns the real Fourier transforms of images of even size, which it may overwrite.

    They take a third of the cosines' time. As OpenCV packs them, a row has its mean, then the real
    and imaginary part of each frequency, and last the highest. The two outer columns, which are
    real, are packed alike.
    """
    if not is_on_device(images):
        for image in images:
            cv2.dft(image, image)
        return images
    xp = array_namespace(images)
    rows = xp.fft.rfft(images)
    inner = _parted(xp.fft.fft(rows[..., 1:-1], axis=-2))
    columns = xp.fft.rfft(xp.real(rows[..., :: rows.shape[-1] - 1]).mT)
    parts = [xp.real(columns[..., :1]), _parted(columns[..., 1:-1]), xp.real(columns[..., -1:])]
    outer = xp.concat(parts, axis=-1).mT
    return xp.concat([outer[..., :1], inner, outer[..., 1:]], axis=-1)


def from_waves(spectra: Array) -> Array:
    """Returns the images of such transforms, which it may overwrite."""
    if not is_on_device(spectra):
        for spectrum in spectra:
            cv2.idft(spectrum, spectrum, cv2.DFT_SCALE | cv2.DFT_REAL_OUTPUT)
        return spectra
    xp = array_namespace(spectra)

    def inverse_rows(ends: Array, inner: Array) -> Array:
        ends = xp.astype(ends, xp.complex64)
        return xp.fft.irfft(xp.concat([ends[..., :1], inner, ends[..., 1:]], axis=-1))

    outer = spectra[..., :: spectra.shape[-1] - 1].mT
    columns = inverse_rows(outer[..., :: outer.shape[-1] - 1], _joined(outer[..., 1:-1]))
    return inverse_rows(columns.mT, xp.fft.ifft(_joined(spectra[..., 1:-1]), axis=-2))


def _parted(waves: Array) -> Array:
    """Puts the real and the imaginary part of each value side by side."""
    xp = array_namespace(waves)
    pairs = xp.stack([xp.real(waves), xp.imag(waves)], axis=-1)
    return xp.reshape(pairs, (*waves.shape[:-1], -1))


def _joined(parts: Array) -> Array:
    """Undoes `_parted`."""
    xp = array_namespace(parts)
    return parts[..., ::2] + 1j * xp.astype(parts[..., 1::2], xp.complex64)


@dataclass(frozen=True, eq=False)
class ScatteredFit:
    """The most probable fine image of all bands, under a Gaussian prior that ties them together.

    Its power is `covariance` between bands times `spectrum` of the frequency, which is in cycles
    per input pixel. The integral of that over all frequencies is the image's variance.
    """

    radiometry: Radiometry  # of the frames, for their noise and reliability
    covariance: Floats  # (band, band)
    spectrum: Callable[[Floats], Floats]
    psfs: Sequence[Psf] | None  # None if the image is to be as blurred as the samples
    scale: int
    steps: int = STEPS

    def __call__(self, frames: Observations) -> Floats:
        """Fits the fine image to a tile's samples.

        Args:
            frames: Observations whose offsets are (frame, band, 2, y, x), such as those that
                `Sampling.shown` returns.

        Returns:
            The image, (band, y × scale, x × scale), in band units, on the device of the frames.
        """
        anchor = frames.anchor
        xp = array_namespace(anchor)
        grid = FineGrid(anchor.shape[1:])
        samples = samples_at(frames.offsets_px, FINENESS, grid.shape)
        noise = beside(anchor, self.radiometry.noise[:, None, None])
        mix, *filters = _filters(self, grid)
        blur, amplitude, reading, step = (beside(anchor, x) for x in filters)
        broad = upsample(smooth(anchor / noise, BROAD_SIGMA_PX), FINENESS)
        level = xp.mean(broad, axis=(1, 2), keepdims=True)  # which would cost the transform digits
        broad = grid.padding(broad - level)
        values = frames.values / noise - level
        values -= samples.read(from_waves(to_waves(xp.asarray(broad, copy=True)) * blur))

        def correction(unknowns: Array) -> Array:
            splines = mixed(mix, unknowns)
            splines *= reading
            pull = to_waves(samples.spread_misfits(from_waves(splines), values, frames.weights))
            pull *= reading
            pull = mixed(mix.T, pull)
            pull -= unknowns
            pull *= step
            return pull

        unknowns = chebyshev(correction, xp.zeros_like(broad), self.steps)
        fitted = broad + from_waves(amplitude * mixed(mix, unknowns))
        return cast(Floats, (grid.images(fitted, self.scale) + level) * noise)


@lru_cache(maxsize=4)
def _filters(fit: ScatteredFit, grid: FineGrid) -> tuple[Floats, ...]:
    """Returns the components' mix, and four filters.

    They are what samples read of bands, the components' amplitude, both together, and the steps.
    """
    light = fit.radiometry
    variances, axes = np.linalg.eigh(fit.covariance / np.outer(light.noise, light.noise))
    mix = (axes * np.sqrt(np.maximum(variances, 0))).astype(np.float32)
    amplitude = FINENESS * np.sqrt(fit.spectrum(grid.radii), dtype=np.float32)
    if fit.psfs:
        transfers = np.array([grid.transfer(psf) for psf in fit.psfs])
    else:
        transfers = np.ones_like(amplitude)[None]
    # Bands that differ in blur mix the components, so the sharpest bounds the curvature.
    seen = light.reliability.sum(axis=0).max() * (transfers.max(axis=0) * amplitude / FINENESS) ** 2
    step = 1 / (1 + (mix**2).sum(axis=0)[:, None, None] * seen)
    blur = transfers / grid.spline
    return mix, *map(grid.packed, (blur, amplitude, blur * amplitude, step))
