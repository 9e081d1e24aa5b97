"""The guided dictionary: filters that mend an injection, mixed by how far the guide holds."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import cv2
import numpy as np

from srstac.imaging import Floats, smooth, upsample

SCALE = 2  # the only one with real pairs to learn from
MEASURES, TERMS = 4, 14
ATOMS = (MEASURES + 1) * (MEASURES + 2) // 2

# The shipped atoms were learned with these, and with the floors and offsets in `codes`. To change
# one calls for learning them again. No measurement is on record.
COARSE_DETAIL_SIGMA_PX, COARSE_POWER_SIGMA_PX = 0.45, 1.2  # input pixels
DETAIL_SIGMA_PX, CONTRAST_SIGMA_PX, LENT_SIGMA_PX = 1.0, 2.0, 1.5  # output pixels
MEASURE_SPREAD = 1.5  # measures are divided by it before they are squashed

_FAR, _NEAR = np.sort(np.abs(np.indices((5, 5)) - 2), axis=0)[::-1]
# The six filters of 5 × 5 pixels that every symmetric one is a sum of.
_RINGS = [(ring == 3 * _FAR + _NEAR).astype(np.float32) for ring in np.unique(3 * _FAR + _NEAR)]


@dataclass(frozen=True, eq=False)
class GuidedBand:
    """One band of a window, sharpened with its guide and without."""

    guided: Floats  # (y × 2, x × 2), as are the next three
    guided_detail: Floats  # the anchored dictionary's part in it
    alone: Floats  # back-projected, without the dictionary
    alone_detail: Floats
    coarse: Floats  # (y, x)
    residual: Floats  # what the injection left of it
    explained: float  # the share of its detail that the guide predicts over the scene
    noise: float

    def terms(self) -> Floats:
        """Returns the planes that an atom adds up: (term, y, x)."""
        planes = self.guided - self.alone, _high(self.guided)
        rings = [cv2.filter2D(plane, -1, ring) for plane in planes for ring in _RINGS]
        return np.array([*rings, self.guided_detail, self.alone_detail])

    def codes(self) -> Floats:
        """Returns the products of up to two measures of trust, each from −1 to 1: (atom, y, x)."""
        left, whole = self._log_power(self.residual), self._log_power(self.coarse)
        contrast = np.sqrt(smooth((_high(self.guided) / self.noise) ** 2, CONTRAST_SIGMA_PX) + 0.3)
        lent = np.sqrt(smooth(((self.guided - self.alone) / self.noise) ** 2, LENT_SIGMA_PX))
        measures = (
            upsample(left - whole, SCALE) / 2 + 1,
            np.full_like(contrast, np.log(1.001 - self.explained) / 2 + 1),
            np.log(contrast),
            np.log(lent / contrast + 0.03) + 1,
        )
        factors = [np.ones_like(contrast), *(np.tanh(x / MEASURE_SPREAD) for x in measures)]
        return np.array([a * b for a, b in combinations_with_replacement(factors, 2)])

    def mended(self, atoms: Floats) -> Floats:
        """Returns the guided band with what the `atoms` (atom, term) add to it."""
        filtered = np.tensordot(atoms, self.terms(), 1)
        return np.asarray(self.guided + np.einsum("ayx,ayx->yx", self.codes(), filtered))

    def _log_power(self, coarse: Floats) -> Floats:
        """Returns the logarithm of the local power of a coarse image's detail, over the noise's."""
        detail = coarse - smooth(coarse, COARSE_DETAIL_SIGMA_PX)
        return np.log(smooth(detail**2, COARSE_POWER_SIGMA_PX) / self.noise**2 + 1e-4)


def _high(image: Floats) -> Floats:
    """Returns the high frequencies of a fine image."""
    return image - smooth(image, DETAIL_SIGMA_PX)
