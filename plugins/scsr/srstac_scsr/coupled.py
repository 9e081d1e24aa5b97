"""The paper's coupled dictionary: code a patch's gradients, and rebuild it with the same code."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import isqrt

import numpy as np
from scipy import sparse

from srstac.imaging import Floats, block_repeat, crop, pad, upsample
from srstac_scsr.examples import TrainingPair
from srstac_scsr.patches import TINY, as_rows, centred, gradients, lengths, patches_of, unit
from srstac_scsr.solvers import Coder

# These two are the paper's.
FILTERS = 4
PATCH_PX = 5  # fine pixels

# No measurement is on record for these.
FLAT_SHARE = 0.1  # of the training patches; they hold little but noise
MAX_ROWS = 40_000  # patches cut from one band of one example

Solver = Callable[[Coder, Floats], sparse.csr_array]


@dataclass(frozen=True, eq=False)
class Coupled:
    atoms: Floats  # (atom, 5 × size²): a fine patch, then half of its four gradients

    def sharpen(self, enlarged: Floats, origin_px: tuple[int, int], solve: Solver) -> Floats:
        """Returns the mean of the rebuilt patches at every position of an interpolated image.

        Patches that do not touch are coded together, in size² passes. After the first, each must
        also agree with what the earlier passes made of its pixels. `origin_px` is the image's
        place in the scene, so that every tile has the passes in the same order.
        """
        fine, alone, overlapped = self._parts
        size = isqrt(fine.shape[1])
        image = pad(enlarged, size, "symmetric")
        features, pixels = patches_of(gradients(image), size), patches_of(image, size)
        total = np.zeros_like(image)
        for done, phase in enumerate(np.ndindex(size, size)):
            top, left = ((p - o) % size for p, o in zip(phase, origin_px, strict=True))
            lattice = np.s_[top::size, left::size]
            signals = as_rows(features[lattice])
            level = as_rows(pixels[lattice]).mean(axis=1, keepdims=True)
            coder = alone
            if done:
                coder = overlapped
                earlier = as_rows(patches_of(total, size)[lattice]) / done
                signals = np.hstack([signals, centred(earlier)])
            contrast = lengths(signals)
            signals = signals / contrast
            codes = solve(coder, signals)
            # The penalty shrinks a code; its length is restored by a least-squares factor.
            fitted = codes @ coder.atoms
            factor = np.einsum("ij,ij->i", fitted, signals)[:, None] / (lengths(fitted) ** 2 + TINY)
            rebuilt = codes @ fine * factor * contrast + level
            rows, cols = pixels[lattice].shape[:2]
            mosaic = rebuilt.reshape(rows, cols, size, size).swapaxes(1, 2).reshape(rows * size, -1)
            whole = image.copy()
            whole[top : top + rows * size, left : left + cols * size] = mosaic
            total += whole
        return np.asarray(crop(total, size) / size**2)

    @cached_property
    def _parts(self) -> tuple[Floats, Coder, Coder]:
        """The fine atoms, and coders for the features alone and with the overlap term."""
        fine, halved = np.split(self.atoms, [self.atoms.shape[1] // (FILTERS + 1)], axis=1)
        # Unit length with both parts, or the solver would favour atoms with much fine detail.
        both = unit(np.hstack([2 * halved, fine]))
        features, fine = np.split(both, [halved.shape[1]], axis=1)
        return np.ascontiguousarray(fine), Coder(features), Coder(both)


def training_rows(example: TrainingPair, size: int = PATCH_PX) -> Floats:
    """Returns fine patches beside their features, weighted as 1/√p to 1/√q, with unit length.

    Here p and q are the numbers of values in a patch and in its features.
    """
    scale = example.sensor.scale
    usable = block_repeat(example.usable, scale)
    where = np.argwhere(crop(usable, size // 2))
    at = tuple(where[:: 1 + len(where) // MAX_ROWS].T)
    rows = []
    for truth, enlarged in zip(example.truth, upsample(example.coarse, scale), strict=True):
        fine = centred(patches_of(truth, size)[at].reshape(len(at[0]), -1))
        features = patches_of(gradients(enlarged), size)[at].reshape(len(fine), -1)
        contrast = lengths(features)[:, 0]
        textured = contrast > max(np.quantile(contrast, FLAT_SHARE), 1e-4 * np.abs(truth).max())
        rows.append(unit(np.hstack([fine, features / 2])[textured]))
    return np.concatenate(rows)
