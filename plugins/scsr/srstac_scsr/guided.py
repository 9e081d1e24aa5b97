"""The guided dictionary: filters that mend an injection, mixed by how far the guide holds."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import cv2
import numpy as np

from srstac.imaging import Floats, smooth, upsample

SCALE = 2  # the only one with real pairs to learn from
MEASURES, TERMS = 4, 14
ATOMS = (MEASURES + 1) * (MEASURES + 2) // 2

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
        """(term, y, x): what an atom adds up."""
        planes = self.guided - self.alone, _high(self.guided)
        rings = [cv2.filter2D(plane, -1, ring) for plane in planes for ring in _RINGS]
        return np.array([*rings, self.guided_detail, self.alone_detail])

    def codes(self) -> Floats:
        """(atom, y, x): the products of up to two measures of trust, each from −1 to 1."""
        left, whole = (
            np.log(smooth((x - smooth(x, 0.45)) ** 2, 1.2) / self.noise**2 + 1e-4)
            for x in (self.residual, self.coarse)
        )
        contrast = np.sqrt(smooth((_high(self.guided) / self.noise) ** 2, 2.0) + 0.3)
        lent = np.sqrt(smooth(((self.guided - self.alone) / self.noise) ** 2, 1.5))
        measures = (
            upsample(left - whole, SCALE) / 2 + 1,
            np.full_like(contrast, np.log(1.001 - self.explained) / 2 + 1),
            np.log(contrast),
            np.log(lent / contrast + 0.03) + 1,
        )
        factors = [np.ones_like(contrast), *(np.tanh(x / 1.5) for x in measures)]
        return np.array([a * b for a, b in combinations_with_replacement(factors, 2)])

    def mended(self, atoms: Floats) -> Floats:
        """`atoms` is (atom, term)."""
        filtered = np.tensordot(atoms, self.terms(), 1)
        return np.asarray(self.guided + np.einsum("ayx,ayx->yx", self.codes(), filtered))


def _high(image: Floats) -> Floats:
    return image - smooth(image, 1.0)
