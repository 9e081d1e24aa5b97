"""Separates the aliases of raw samples, which lie on a tilted lattice. NumPy or CuPy.

Sampling multiplies the blurred ground by a comb. Its spectrum has peaks at 0, at the lattice's two
frequencies ±k₁ and ±k₂, and at their sums, so each frequency f of the ground comes back at f ± k.
Every band has a comb of another phase, and together they tell these aliases apart.

Relief bends the comb and gaps cut it, so the aliases do not fall into separate small systems as on
a square grid. The core's `ScatteredFit` solves for the whole spectrum by iteration.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from srstac.imaging import Floats, Observations, Sampling
from srstac.imaging.scattered import ScatteredFit, ground_spectrum

# Chosen on the training scenes. Frequencies are in cycles per input pixel.
POWER = 0.055  # of the ground at the frequency 1, over the variance between neighbours
SPECTRUM = partial(ground_spectrum, trusted_up_to=0.9, fading=16)


@dataclass(frozen=True, eq=False)
class LatticeFusion:
    """The fusion of a scene's raw samples, one tile at a time."""

    sampling: Sampling
    fit: ScatteredFit

    @classmethod
    def of(cls, sampling: Sampling, scale: int, strength: float, joint: bool) -> "LatticeFusion":
        """Sets up the fit under a prior of this strength, of all bands together if `joint`."""
        covariance = sampling.covariance * POWER / strength
        if not joint:
            covariance = np.diag(covariance.diagonal())
        fit = ScatteredFit(sampling.radiometry, covariance, SPECTRUM, sampling.psfs, scale)
        return cls(sampling, fit)

    def __call__(self, frames: Observations) -> Floats:
        """Returns the fine image (band, y, x) of frames that hold raw samples."""
        return self.sampling.reconstruct(frames, self.fit)
