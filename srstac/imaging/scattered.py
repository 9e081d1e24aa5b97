"""Linear estimates of a fine image from samples that each lie somewhere else in their pixel.

An image is a quadratic spline on a grid twice as fine as the pixels, which holds all that samples
can show. Its prior is a filter, and is applied in the Fourier transform. That joins opposite
edges, which harms only the detail in a tile's halo.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np
from scipy import fft

from srstac.imaging.arrays import Array, Floats
from srstac.imaging.filters import smooth, upsample
from srstac.imaging.observations import Observations
from srstac.imaging.operators import spline_coefficients
from srstac.imaging.psf import Psf
from srstac.imaging.radiometry import Radiometry

__all__ = ["FINENESS", "ScatteredFit", "chebyshev", "predict_samples", "spread_samples"]

FINENESS = 2  # of the grid on which a fit is solved
MAX_SCALE = 16  # a plain shift, given as offsets of one pixel, would seem to be of a larger one
MIN_FINE_PX = 4  # the loops read so many at once
# Preconditioned as if samples lay everywhere, a frequency and its three aliases add up to this.
LARGEST_EIGENVALUE = 4.0
REACH = 12.0  # over the square of the steps, the least eigenvalue whose error falls sixteenfold

# No measurement is on record for these two.
BROAD_SIGMA_PX = 0.8  # broader shapes pass through: solved for, they would only slow the steps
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
    weights = np.broadcast_to(weights, values.shape)
    result = np.zeros_like(images)
    for frame, image in np.ndindex(values.shape[:2]):
        at = frame, image
        spread_misfit(
            images[image], values[at], weights[at], offsets_px[at], FINENESS, result[image]
        )
    return result


def spread_mixed_misfits(
    images: Floats, mix: Floats, values: Floats, weights: Floats, offsets_px: Floats, sums: Floats
) -> None:
    """Adds to `sums` what `spread_misfits` gives for one frame.

    The frame's bands are a mix (band, image) of the splines.
    """
    from srstac.imaging.spline_loops import spread_mixed_misfit

    _check_shapes(values[None], offsets_px[None], images.shape[1:])
    spread_mixed_misfit(images, mix, values, weights, offsets_px, FINENESS, sums)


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

    def padding(self, images: Floats) -> Floats:
        """Extends images (band, y, x) on the fine grid to its padded size."""
        missing = np.subtract(self.shape, images.shape[1:])
        return np.pad(images, [(0, 0), (0, missing[0]), (0, missing[1])], "edge")

    def images(self, images: Floats, scale: int) -> Floats:
        """Returns images of this grid without padding, `scale` times finer than the pixels."""
        if scale != FINENESS:
            spectra = fft.dctn(images, axes=(1, 2), norm="forward")
            shape = [scale * count for count in self.padded]
            images = fft.idctn(spectra, s=shape, axes=(1, 2), norm="forward")
        return np.asarray(images[:, : scale * self.pixels[0], : scale * self.pixels[1]])


def to_waves(images: Floats) -> Floats:
    """Overwrites images with their real Fourier transforms, at a third of the cosines' cost."""
    for image in images:
        cv2.dft(image, image)
    return images


def from_waves(spectra: Floats) -> Floats:
    """Overwrites such transforms with their images."""
    for spectrum in spectra:
        cv2.idft(spectrum, spectrum, cv2.DFT_SCALE | cv2.DFT_REAL_OUTPUT)
    return spectra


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
            The image, (band, y × scale, x × scale), in band units.
        """
        grid = FineGrid(frames.anchor.shape[1:])
        noise = self.radiometry.noise[:, None, None]
        mix, blur, amplitude, reading, step = _filters(self, grid)
        broad = upsample(smooth(frames.anchor / noise, BROAD_SIGMA_PX), FINENESS)
        level = broad.mean(axis=(1, 2), keepdims=True)  # which would cost the transform digits
        broad = grid.padding(broad - level)
        values = frames.values / noise - level
        values -= read_splines(
            from_waves(to_waves(broad.copy()) * blur), frames.offsets_px, FINENESS
        )

        def correction(unknowns: Floats) -> Floats:
            splines = np.tensordot(mix, unknowns, 1)
            splines *= reading
            pull = spread_misfits(from_waves(splines), values, frames.weights, frames.offsets_px)
            pull = to_waves(pull)
            pull *= reading
            pull = np.tensordot(mix.T, pull, 1)
            pull -= unknowns
            pull *= step
            return pull

        unknowns = chebyshev(correction, np.zeros_like(broad), self.steps)
        fitted = broad + from_waves(amplitude * np.tensordot(mix, unknowns, 1))
        return np.asarray((grid.images(fitted, self.scale) + level) * noise, np.float32)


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
