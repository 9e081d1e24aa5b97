"""Anchored regression: a patch's code is one atom, and each atom has its own linear map to detail.

After Timofte, De Smet and Van Gool's A+ (2014). Atoms come in families of eight, the rotations and
reflections of one, so a family is stored once and learns from eight times as many patches.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from srstac.imaging import Floats, block_mean, map_on_cores, pad
from srstac.imaging.compiling import takes_loops
from srstac_scsr.patches import (
    FAMILY,
    PATCH_PX,
    VALUES,
    as_rows,
    centred,
    gradients,
    lengths,
    patches_of,
    turns,
)

# The shipped dictionaries were learned with these. No measurement is on record.
FOCUS_PX = 1.2  # the width of the Gaussian that weights a patch's gradients
FAINT = 12.0  # the length of features, in units of the noise, that counts half as faint

# No measurement is on record for these either.
EDGE_WEIGHT = 0.8  # of a block's outermost pixel; each one further in has 1 more
BATCH = 128  # patches whose correlations stay in a core's cache


@dataclass(frozen=True, eq=False)
class Anchored:
    """A dictionary for one scale, with one atom and one regressor for each family."""

    atoms: Floats  # (family, 25): unit vectors of reduced gradient features
    regressors: Floats  # (family, 50, block²): from a patch to the detail of its block
    scale: int

    def detail(self, fine: Floats, noise: Floats) -> Floats:
        """Returns the detail that a back-projected (band, y, x) image still lacks."""
        unit_noise = noise[:, None, None]
        return np.asarray(map_on_cores(self._detail, fine / unit_noise) * unit_noise)

    @cached_property
    def _turned_regressors(self) -> Floats:
        """The regressors of all eight turns of each family, weighted for their blocks' overlap."""
        orders = zip(*turn_orders(self.scale), strict=True)
        turned = np.stack([self.regressors[:, i][:, :, o] for i, o in orders], axis=1)
        window = _window(self.scale).ravel()
        return np.ascontiguousarray(turned.reshape(-1, *turned.shape[2:]) * window, np.float32)

    def _detail(self, fine: Floats) -> Floats:
        """Returns the detail of one band (y, x), which is in units of its noise."""
        scale = self.scale
        block = block_px(scale)
        patches = coarse_patches(fine, scale)
        order, groups = by_atom(self.atoms, patches)
        inputs = regressor_inputs(patches[order])
        blocks = np.empty((len(order), block * block), np.float32)
        for group, regressor in zip(groups, self._turned_regressors, strict=True):
            np.dot(inputs[group], regressor, out=blocks[group])
        blocks[order] = blocks.copy()

        height, width = fine.shape
        margin = (block - scale) // 2
        total = np.zeros((height + block, width + block), np.float32)
        planes = blocks.T.reshape(-1, height // scale, width // scale)
        for (i, j), plane in zip(np.ndindex(block, block), planes, strict=True):
            total[i : i + height : scale, j : j + width : scale] += plane
        return total[margin : margin + height, margin : margin + width]


def block_px(scale: int) -> int:
    """Returns the width in fine pixels that a patch predicts.

    That is its central coarse pixel and half of the next.
    """
    return scale + 2 * ((scale + 1) // 2)


@cache
def reduction() -> Floats:
    """Returns the matrix that reduces a patch to 25 features.

    These have the same inner products as the patch's 100 weighted gradients.
    """
    focus = np.exp(-0.5 * ((np.arange(PATCH_PX) - PATCH_PX // 2) / FOCUS_PX) ** 2)
    impulses = np.eye(VALUES).reshape(-1, PATCH_PX, PATCH_PX)
    responses = gradients(impulses, 1) * np.outer(focus, focus)
    products = np.einsum("fiyx,fjyx->ij", responses, responses)
    power, axes = np.linalg.eigh(np.mean([products[t][:, t] for t in turns(PATCH_PX)], axis=0))
    return np.asarray(axes * np.sqrt(np.maximum(power, 0)) @ axes.T, np.float32)


def coarse_patches(fine: Floats, scale: int) -> Floats:
    """Returns the patch around each coarse pixel of a (y, x) image, less its mean: (pixel, 25)."""
    coarse = pad(block_mean(fine, scale), PATCH_PX // 2, "symmetric")
    return centred(as_rows(patches_of(coarse, PATCH_PX)))


def regressor_inputs(patches: Floats) -> Floats:
    """Returns each patch beside itself times its faintness: (patch, 50).

    Both are needed, as noise is to be smoothed and an edge sharpened.
    """
    faintness = 1 / (1 + (lengths(patches @ reduction()) / FAINT) ** 2)
    return np.hstack([patches, patches * faintness])


def nearest_atoms(atoms: Floats, patches: Floats) -> np.ndarray:
    """Returns the atom that each patch correlates with most, as family × `FAMILY` + turn."""
    probes = reduction() @ atoms[:, turns(PATCH_PX)].reshape(-1, VALUES).T
    if takes_loops(patches):
        from srstac_scsr.atom_search import nearest_probes  # numba takes long to load

        return nearest_probes(probes.T, patches)
    nearest = np.empty(len(patches), np.uint16)
    for start in range(0, len(patches), BATCH):
        correlations = patches[start : start + BATCH] @ probes
        nearest[start : start + BATCH] = np.abs(correlations, out=correlations).argmax(axis=1)
    return nearest


def by_atom(atoms: Floats, patches: Floats) -> tuple[np.ndarray, list[slice]]:
    """Returns the order that sorts patches by their nearest atom, and each atom's part of it."""
    nearest = nearest_atoms(atoms, patches)
    ends = np.cumsum(np.bincount(nearest, minlength=FAMILY * len(atoms))).tolist()
    return np.argsort(nearest, kind="stable"), [slice(*pair) for pair in pairwise([0, *ends])]


def turn_orders(scale: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the orders that each turn gives a regressor's inputs and its outputs."""
    return np.hstack([turns(PATCH_PX), turns(PATCH_PX) + VALUES]), turns(block_px(scale))


def _window(scale: int) -> Floats:
    """Returns the weights under which overlapping blocks sum to one."""
    index = np.arange(block_px(scale))
    tent = np.minimum(index + EDGE_WEIGHT, index[::-1] + EDGE_WEIGHT)
    tent /= np.bincount(index % scale, tent)[index % scale]
    return np.outer(tent, tent)
