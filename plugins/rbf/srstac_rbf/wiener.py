"""The Wiener inverse of the blur, in NumPy or CuPy."""

from functools import lru_cache

import numpy as np
from scipy.fft import next_fast_len

from srstac.imaging import Array, Floats, Psf
from srstac.imaging.device import beside, fft_for

FADE_PX = 6  # input pixels; not measured


def deblur(image: Array, psf: Psf, scale: int, damping: float) -> Array:
    """Undoes the blur of a fine image (y, x) around zero, and fades out its outer `FADE_PX`."""
    fft = fft_for(image)
    height, width = image.shape
    shape = next_fast_len(height, real=True), next_fast_len(width, real=True)
    down, across = (beside(image, _fade(size, scale)) for size in (height, width))
    spectrum = fft.rfftn(image * down[:, None] * across, s=shape, axes=(0, 1), norm="ortho")
    spectrum *= beside(image, _inverse(psf, shape, scale, damping))
    return fft.irfftn(spectrum, s=shape, axes=(0, 1), norm="ortho")[:height, :width]


@lru_cache(maxsize=32)
def _inverse(psf: Psf, shape: tuple[int, int], scale: int, damping: float) -> np.ndarray:
    """Returns H* / (|H|² + damping × f⁴) as a half spectrum.

    The last term is the error's power over the ground's, which rises with frequency.
    """
    fy, fx = np.fft.fftfreq(shape[0], 1 / scale), np.fft.rfftfreq(shape[1], 1 / scale)
    transfer = psf.transfer(fy, fx).astype(np.complex64)
    error = (damping * (fy[:, None] ** 2 + fx**2) ** 2).astype(np.float32)
    return np.asarray(transfer.conj() / (np.abs(transfer) ** 2 + error))


def _fade(size: int, scale: int) -> Floats:
    """Returns weights along one axis of a fine image, which fall to 0 at both ends."""
    inset = np.minimum(np.arange(size), np.arange(size)[::-1]) / (FADE_PX * scale)
    return np.asarray(np.sin(np.pi / 2 * np.minimum(inset, 1)) ** 2)
