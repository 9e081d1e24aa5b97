"""Linear estimates of a fine image from samples that each lie somewhere else in their pixel.

An image is a quadratic spline on a grid twice as fine as the pixels, which holds all that samples
can show. Its prior is a filter, and is applied in the cosine transform.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from srstac.imaging.arrays import Array, Floats
from srstac.imaging.filters import smooth, upsample
from srstac.imaging.observations import Observations
from srstac.imaging.operators import spline_coefficients
from srstac.imaging.psf import Psf
from srstac.imaging.radiometry import Radiometry

__all__ = ["ScatteredFit", "chebyshev", "predict_samples", "spread_samples"]

FINENESS = 2
MAX_SCALE = 16  # a plain shift, given as offsets of one pixel, would seem to be of a larger one
MIN_FINE_PX = 4  # the loops read so many at once
BROAD_SIGMA_PX = 0.8  # broader shapes pass through: solved for, they would only slow the steps
# Preconditioned as if samples lay everywhere, a frequency and its three aliases add up to this.
LARGEST_EIGENVALUE = 4.0
REACH = 12.0  # over the square of the steps, the least eigenvalue whose error falls sixteenfold
STEPS = 10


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
    return read_splines(spline_coefficients(fine, psfs, scale), offsets_px, scale)


def read_splines(images: Floats, offsets_px: Floats, scale: int) -> Floats:
    """Reads splines (image, y, x) at the samples (frame, image, 2, y, x) of coarser pixels."""
    from srstac.imaging.spline_loops import read  # numba takes long to load

    values = np.empty(offsets_px[:, :, 0].shape, np.float32)
    _check_shapes(values, offsets_px, images.shape[1:])
    images = np.ascontiguousarray(images, np.float32)
    for frame, image in np.ndindex(values.shape[:2]):
        read(images[image], offsets_px[frame, image], scale, values[frame, image])
    return values


def spread_samples(values: Floats, offsets_px: Floats, scale: int, shape: Sequence[int]) -> Floats:
    """Spreads samples over a fine grid by a quadratic B-spline, and adds up the frames.

    Args:
        values: The samples, (frame, band, y, x).
        offsets_px: Their (dy, dx) from their pixels' centres, (frame, band, 2, y, x).
        scale: How many fine pixels span one of those.
        shape: The rows and columns of the fine grid, which covers at least the pixels.

    Returns:
        The sums, (band, *shape).
    """
    from srstac.imaging.spline_loops import spread

    _check_shapes(values, offsets_px, shape)
    images = np.zeros((values.shape[1], *shape), np.float32)
    for frame, band in np.ndindex(values.shape[:2]):
        spread(values[frame, band], offsets_px[frame, band], scale, images[band])
    return images


def spread_misfits(images: Floats, values: Floats, weights: Floats, offsets_px: Floats) -> Floats:
    """Returns Aᵀ W (values − A images), where A reads the splines at the samples."""
    from srstac.imaging.spline_loops import spread_misfit

    images = np.ascontiguousarray(images, np.float32)
    _check_shapes(values, offsets_px, images.shape[1:])
    weights, result = np.broadcast_to(weights, values.shape), np.zeros_like(images)
    for frame, image in np.ndindex(values.shape[:2]):
        at = frame, image
        spread_misfit(
            images[image], values[at], weights[at], offsets_px[at], FINENESS, result[image]
        )
    return result


def _check_shapes(values: Floats, offsets_px: Floats, fine_shape: Sequence[int]) -> None:
    """Refuses what would lead the compiled loops beyond an array."""
    expected = (*values.shape[:2], 2, *values.shape[2:])
    if offsets_px.shape != expected:
        raise ValueError(f"The offsets have the shape {offsets_px.shape}. Give {expected}.")
    if min(fine_shape) < MIN_FINE_PX:
        raise ValueError(f"The fine image is too small. Give {MIN_FINE_PX} pixels or more a side.")


def chebyshev(correction: Callable[[Array], Array], start: Array, steps: int) -> Array:
    """Solves a linear system by a schedule that is fixed, so that tiles agree.

    Args:
        correction: Gives a solution's residual, preconditioned to eigenvalues of 4 at most.
        start: The first solution, in NumPy or CuPy. It is overwritten.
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
        move += 2 * ratio / radius * correction(start)
        start += move
    return start


@dataclass(frozen=True)
class CosineGrid:
    """The fine grid over so many pixels, padded to a size that transforms fast."""

    pixels: tuple[int, ...]

    @property
    def padded(self) -> list[int]:
        return [fft.next_fast_len(count, real=True) for count in self.pixels]

    @property
    def shape(self) -> list[int]:
        return [FINENESS * count for count in self.padded]

    @property
    def frequencies(self) -> list[Floats]:
        """Those of the rows and of the columns, in cycles per input pixel."""
        return [np.arange(FINENESS * n, dtype=np.float32) / (2 * n) for n in self.padded]

    @property
    def radii(self) -> Floats:
        down, across = self.frequencies
        return np.hypot(down[:, None], across)

    @property
    def spline(self) -> Floats:
        """What reading the spline passes of each frequency."""
        return np.outer(*(np.sinc(axis / FINENESS) ** 3 for axis in self.frequencies))

    def transfer(self, psf: Psf) -> Floats:
        return np.asarray(np.abs(psf.transfer(*self.frequencies)), np.float32)

    def padding(self, images: Floats) -> Floats:
        """Extends images (band, y, x) on the fine grid to its padded size."""
        missing = np.subtract(self.shape, images.shape[1:])
        return np.pad(images, [(0, 0), (0, missing[0]), (0, missing[1])], "edge")

    def images(self, spectra: Floats, scale: int) -> Floats:
        """Returns the images of spectra over the pixels, `scale` times finer than they."""
        shape = [scale * count for count in self.padded]
        images = fft.idctn(
            spectra * np.float32(scale / FINENESS), s=shape, axes=(1, 2), norm="ortho"
        )
        return np.asarray(images[:, : scale * self.pixels[0], : scale * self.pixels[1]])


def to_cosines(images: Floats) -> Floats:
    return np.asarray(fft.dctn(images, axes=(1, 2), norm="ortho", overwrite_x=True))


def from_cosines(spectra: Floats) -> Floats:
    return np.asarray(fft.idctn(spectra, axes=(1, 2), norm="ortho", overwrite_x=True))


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

    def __call__(self, frames: Observations) -> Floats:
        """Fits frames whose offsets are (frame, band, 2, y, x), and returns (band, y, x)."""
        grid, noise = CosineGrid(frames.anchor.shape[1:]), self.radiometry.noise[:, None, None]
        mix, amplitude, reading, step = _filters(self, grid)
        broad = upsample(smooth(frames.anchor / noise, BROAD_SIGMA_PX), FINENESS)
        level = broad.mean(axis=(1, 2), keepdims=True)  # which would cost the transform digits
        broad = to_cosines(grid.padding(broad - level))
        values = frames.values / noise - level
        values -= read_splines(from_cosines(broad * reading), frames.offsets_px, FINENESS)
        reading = reading * amplitude

        def correction(unknowns: Floats) -> Floats:
            splines = from_cosines(reading * np.tensordot(mix, unknowns, 1))
            pull = to_cosines(spread_misfits(splines, values, frames.weights, frames.offsets_px))
            pull *= reading
            pull = np.tensordot(mix.T, pull, 1)
            pull -= unknowns
            pull *= step
            return pull

        unknowns = chebyshev(correction, np.zeros_like(broad), STEPS)
        spectra = broad + amplitude * np.tensordot(mix, unknowns, 1)
        return np.asarray((grid.images(spectra, self.scale) + level) * noise, np.float32)


@lru_cache(maxsize=4)
def _filters(fit: ScatteredFit, grid: CosineGrid) -> tuple[Floats, Floats, Floats, Floats]:
    """Returns the components' mix and amplitude, what samples read of bands, and the steps."""
    light = fit.radiometry
    variances, axes = np.linalg.eigh(fit.covariance / np.outer(light.noise, light.noise))
    mix = (axes * np.sqrt(np.maximum(variances, 0))).astype(np.float32)
    amplitude = FINENESS * np.sqrt(fit.spectrum(grid.radii), dtype=np.float32)
    transfers = np.array([*map(grid.transfer, fit.psfs)] if fit.psfs else [np.ones_like(amplitude)])
    # Bands that differ in blur mix the components, so the sharpest bounds the curvature.
    seen = light.reliability.sum(axis=0).max() * (transfers.max(axis=0) * amplitude / FINENESS) ** 2
    step = 1 / (1 + (mix**2).sum(axis=0)[:, None, None] * seen)
    return mix, amplitude, transfers / grid.spline, step.astype(np.float32)
