"""What is assumed of a scene and its frames: the blur, the ground's spectrum and the noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from srstac.imaging import Floats, Psf
from srstac_fourier.aliases import Aliases

# No measurement is on record for these two.
KNEE_CYCLES_PER_PX = 0.002  # so low that wide areas keep their level, whatever the tile
FINE_MTF = 0.25  # a result should look like an image taken at its own resolution

FOOTPRINT_MTF = 2 / np.pi  # of a square pixel at Nyquist: sinc(1/2)


@dataclass(frozen=True, eq=False)
class SpectralModel:
    scale: int
    psfs: Sequence[Psf | None]  # by band; None for the paper's kernel
    colour: Floats  # (band, band): the covariance of the ground's aliases, over `amplitude`²
    noise: Floats  # (frame, band): the variance of all that a frame does not share with the others
    fine_mtf: float = FINE_MTF


@lru_cache(maxsize=32)
def amplitude(aliases: Aliases, fine_mtf: float, psf: Psf | None = None) -> np.ndarray:
    """Returns the typical size of each alias of the ground, after any blur: (alias, y, x)."""
    squared = aliases.squared
    sharp = fine_mtf ** (4 * squared / aliases.scale**2) / np.sqrt(squared + KNEE_CYCLES_PER_PX**2)
    if psf is None:
        return np.asarray(sharp, np.complex64)
    return np.asarray(sharp * aliases.transfer(psf), np.complex64)


def ground_colour(
    detail: Floats, psfs: Sequence[Psf | None], scale: int, fine_mtf: float = FINE_MTF
) -> Floats:
    """Returns the `colour` that gives neighbouring pixels' differences the covariance `detail`."""
    aliases = Aliases((32, 32), scale)
    fy, fx = aliases.base
    difference = 2 - np.cos(2 * np.pi * fy[:, None]) - np.cos(2 * np.pi * fx)
    blurs = [psf or Psf.gaussian(FOOTPRINT_MTF) for psf in psfs]
    seen = [np.abs(amplitude(aliases, fine_mtf, psf)) ** 2 for psf in blurs]
    unit = np.sqrt([np.mean(power.sum(axis=0) * difference) for power in seen])
    return np.asarray(detail / np.outer(unit, unit))
