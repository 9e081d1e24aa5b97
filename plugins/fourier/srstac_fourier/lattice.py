"""Separates the aliases of raw samples, which lie on a tilted lattice. NumPy or CuPy.

Sampling multiplies the blurred ground by a comb. Its spectrum has peaks at 0, at the lattice's two
frequencies ±k₁ and ±k₂, and at their sums, so each frequency f of the ground comes back at f ± k.
Every band has a comb of another phase, and together they tell these aliases apart.

Relief bends the comb and gaps cut it, so the aliases do not fall into separate small systems as on
a square grid. They are solved by iteration, with one product of comb and image in each step.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from array_api_compat import array_namespace, device
from scipy import fft

from srstac.imaging import Array, Floats, Observations, Sampling, smooth, upsample
from srstac.imaging.device import Device, fft_for, to_host
from srstac.imaging.scattered import chebyshev, predict_samples, spread_samples

# Frequencies up to 0.75 cycles per input pixel are solved for. The comb moves them by up to 1.5,
# and on a grid three times as fine as the pixels nothing then folds back among them.
TOP = 0.75
COMB_FINENESS = 3
SPREAD_FINENESS = 4  # samples are spread on this grid, whose own aliases are under 4%

# Chosen on the training scenes.
BROAD_SIGMA_PX = 0.8  # broader shapes pass through as they are
POWER = 0.055  # of the ground at 1 cycle per input pixel, over the variance between neighbours
SLOPE, KNEE = 2.5, 0.12
STEPS = 10


@dataclass(frozen=True, eq=False)
class LatticeFusion:
    """The fusion of a scene's raw samples, one tile at a time."""

    sampling: Sampling
    scale: int
    strength: float  # of the prior
    joint: bool  # whether bands are solved together
    device: Device

    def __call__(self, frames: Observations) -> Floats:
        """Returns the fine image (band, y, x) of frames that hold raw samples."""
        height, width = frames.anchor.shape[1:]
        shape = (_fast_size(height), _fast_size(width))
        noise = self.sampling.radiometry.noise[:, None, None]
        psfs = self.sampling.psfs
        broad = upsample(smooth(frames.anchor, BROAD_SIGMA_PX), self.scale)
        missed = (frames.values - predict_samples(broad, psfs, frames.offsets_px)) / noise

        put = self.device.put
        transforms = fft_for(put(noise))
        fine_shape = [COMB_FINENESS * size for size in shape]
        comb = _spectrum_of(frames.weights, frames.offsets_px, shape, 2 * TOP)
        comb = put(_image_of(comb, shape, COMB_FINENESS))
        seen = put(_spectrum_of(frames.weights * missed, frames.offsets_px, shape, TOP))
        mix, amplitude, transfers, step = _filters(self, shape)
        mixing, reading, step = put(mix + 0j), put(transfers * amplitude), put(step)
        xp = array_namespace(seen)

        def mixed(matrix: Array, spectra: Array) -> Array:
            return xp.reshape(matrix @ xp.reshape(spectra, (len(mix), -1)), spectra.shape)

        def correction(unknowns: Array) -> Array:
            blurred = _widened(reading * mixed(mixing, unknowns), fine_shape[0])
            columns = transforms.ifft(blurred, axis=1, norm="forward")
            sampled = comb * transforms.irfft(columns, n=fine_shape[1], axis=2, norm="forward")
            columns = transforms.rfft(sampled, axis=2, norm="forward")[..., : seen.shape[2]]
            aliased = _narrowed(transforms.fft(columns, axis=1, norm="forward"), seen.shape[1])
            return step * (mixed(mixing.T, reading * (seen - aliased)) - unknowns)

        unknowns = chebyshev(correction, xp.zeros_like(seen), STEPS)
        spectrum = amplitude * to_host(mixed(mixing, unknowns))
        detail = _image_of(spectrum, shape, self.scale, centred=True)
        return np.asarray(broad + noise * detail[:, : height * self.scale, : width * self.scale])


def _fast_size(count: int) -> int:
    """Returns a size for the transform that leaves a pixel between the edges, which it joins."""
    return int(fft.next_fast_len(count + 1, real=True))


def _frequencies(shape: tuple[int, int], top: float) -> tuple[Floats, Floats]:
    """Returns the frequencies of a half spectrum's rows and columns, in cycles per input pixel."""
    rows, cols = (int(np.ceil(top * size)) for size in shape)
    return np.r_[0:rows, 1 - rows : 0] / shape[0], np.arange(cols) / shape[1]


def _spectrum_of(
    values: Floats, offsets_px: Floats, shape: tuple[int, int], top: float
) -> np.ndarray:
    """Returns the half spectrum (band, row, column) of samples as impulses, up to a frequency."""
    fine_shape = [SPREAD_FINENESS * size for size in shape]
    spread = spread_samples(values, offsets_px, SPREAD_FINENESS, fine_shape)
    down, across = _frequencies(shape, top)
    columns = fft.rfft(spread, axis=2)[..., : len(across)]
    spectrum = _narrowed(fft.fft(columns, axis=1), len(down))
    spline = np.outer(*(np.sinc(axis / SPREAD_FINENESS) ** 3 for axis in (down, across)))
    return np.asarray(spectrum / (spline * shape[0] * shape[1]).astype(np.float32))


def _image_of(
    spectrum: np.ndarray, shape: tuple[int, int], scale: int, centred: bool = False
) -> Floats:
    """Returns the image of a half spectrum on a finer grid, or on that grid's pixel centres.

    Spectra have their origin on the first pixel of the grid that the samples were spread on.
    """
    if centred:
        down, across = _frequencies(shape, TOP)
        turns = (down[:, None] + across) * (0.5 / scale - 0.5 / SPREAD_FINENESS)
        spectrum = spectrum * np.exp(2j * np.pi * turns).astype(np.complex64)
    columns = fft.ifft(_widened(spectrum, scale * shape[0]), axis=1, norm="forward")
    return np.asarray(fft.irfft(columns, scale * shape[1], axis=2, norm="forward"))


def _widened(spectra: Array, rows: int) -> Array:
    """Adds rows of zeros for higher frequencies."""
    xp = array_namespace(spectra)
    bands, own, cols = spectra.shape
    zeros = xp.zeros((bands, rows - own, cols), dtype=spectra.dtype, device=device(spectra))
    return xp.concat([spectra[:, : own // 2 + 1, :], zeros, spectra[:, own // 2 + 1 :, :]], axis=1)


def _narrowed(spectra: Array, rows: int) -> Array:
    """Keeps an odd number of rows, those of the lowest frequencies."""
    xp = array_namespace(spectra)
    return xp.concat([spectra[:, : rows // 2 + 1, :], spectra[:, -(rows // 2) :, :]], axis=1)


@lru_cache(maxsize=4)
def _filters(
    fusion: LatticeFusion, shape: tuple[int, int]
) -> tuple[Floats, Floats, Floats, Floats]:
    """Returns the components' mix and amplitude, each band's blur, and the components' steps."""
    light = fusion.sampling.radiometry
    covariance = fusion.sampling.covariance / np.outer(light.noise, light.noise)
    if not fusion.joint:
        covariance = np.diag(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance * POWER / fusion.strength)
    down, across = _frequencies(shape, TOP)
    amplitude = (down[:, None] ** 2 + across**2 + KNEE**2) ** (-SLOPE / 4)
    transfers = np.abs([psf.transfer(down, across) for psf in fusion.sampling.psfs])
    seen = light.reliability.sum(axis=0).max() * (transfers.max(axis=0) * amplitude) ** 2
    step = 1 / (1 + variances[:, None, None] * seen)
    mix = axes * np.sqrt(np.maximum(variances, 0))
    return mix.astype(np.float32), amplitude.astype(np.float32), transfers.astype(np.float32), step
