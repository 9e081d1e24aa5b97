"""Anchored regression: a patch's code is one atom, and each atom has its own linear map to detail.

After Timofte, De Smet and Van Gool's A+ (2014). Atoms come in families of eight, the rotations and
reflections of one, so a family is stored once and learns from eight times as many patches.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from srstac.imaging import Floats, block_mean, map_on_cores, pad
from srstac_scsr.patches import (
    as_rows,
    centred,
    gradients,
    lengths,
    patches_of,
    turns,
)

FAMILY = 8
PATCH_PX = 5  # coarse pixels
VALUES = PATCH_PX**2
FOCUS_PX = 1.2  # the width of the Gaussian that weights a patch's gradients
FAINT = 12.0  # the length of features, in units of the noise, that counts half as faint
BATCH = 128  # patches whose correlations stay in a core's cache


@dataclass(frozen=True, eq=False)
class Anchored:
    atoms: Floats  # (family, 25): unit vectors of reduced gradient features
    regressors: Floats  # (family, 50, block²): from a patch to the detail of its block
    scale: int

    def detail(self, fine: Floats, noise: Floats) -> Floats:
        """What a back-projected (band, y, x) image still lacks."""
        unit_noise = noise[:, None, None]
        return np.asarray(map_on_cores(self._detail, fine / unit_noise) * unit_noise)

    @cached_property
    def _turned_regressors(self) -> Floats:
        orders = zip(*turn_orders(self.scale), strict=True)
        turned = np.stack([self.regressors[:, i][:, :, o] for i, o in orders], axis=1)
        window = _window(self.scale).ravel()
        return np.ascontiguousarray(turned.reshape(-1, *turned.shape[2:]) * window, np.float32)

    def _detail(self, fine: Floats) -> Floats:
        scale, block, regressors = self.scale, block_px(self.scale), self._turned_regressors
        patches = coarse_patches(fine, scale)
        order, groups = by_atom(self.atoms, patches)
        inputs, blocks = (
            regressor_inputs(patches[order]),
            np.empty((len(order), block * block), np.float32),
        )
        for group, regressor in zip(groups, regressors, strict=True):
            np.dot(inputs[group], regressor, out=blocks[group])
        blocks[order] = blocks.copy()

        (height, width), margin = fine.shape, (block - scale) // 2
        total = np.zeros((height + block, width + block), np.float32)
        planes = blocks.T.reshape(-1, height // scale, width // scale)
        for (i, j), plane in zip(np.ndindex(block, block), planes, strict=True):
            total[i : i + height : scale, j : j + width : scale] += plane
        return total[margin : margin + height, margin : margin + width]


def block_px(scale: int) -> int:
    """The fine pixels that a patch predicts: its central coarse pixel and half of the next."""
    return scale + 2 * ((scale + 1) // 2)


@cache
def reduction() -> Floats:
    """A patch times this has the inner products of its 100 weighted gradients, in 25 values."""
    focus = np.exp(-0.5 * ((np.arange(PATCH_PX) - PATCH_PX // 2) / FOCUS_PX) ** 2)
    impulses = np.eye(VALUES).reshape(-1, PATCH_PX, PATCH_PX)
    responses = gradients(impulses, 1) * np.outer(focus, focus)
    products = np.einsum("fiyx,fjyx->ij", responses, responses)
    power, axes = np.linalg.eigh(np.mean([products[t][:, t] for t in turns(PATCH_PX)], axis=0))
    return np.asarray(axes * np.sqrt(np.maximum(power, 0)) @ axes.T, np.float32)


def coarse_patches(fine: Floats, scale: int) -> Floats:
    coarse = pad(block_mean(fine, scale), PATCH_PX // 2, "symmetric")
    return centred(as_rows(patches_of(coarse, PATCH_PX)))


def regressor_inputs(patches: Floats) -> Floats:
    """The patch, and the patch times its faintness: noise is to be smoothed, an edge sharpened."""
    faintness = 1 / (1 + (lengths(patches @ reduction()) / FAINT) ** 2)
    return np.hstack([patches, patches * faintness])


def nearest_atoms(atoms: Floats, patches: Floats) -> np.ndarray:
    probes = reduction() @ atoms[:, turns(PATCH_PX)].reshape(-1, VALUES).T
    nearest = np.empty(len(patches), np.uint16)
    for start in range(0, len(patches), BATCH):
        correlations = patches[start : start + BATCH] @ probes
        nearest[start : start + BATCH] = np.abs(correlations, out=correlations).argmax(axis=1)
    return nearest


def by_atom(atoms: Floats, patches: Floats) -> tuple[np.ndarray, list[slice]]:
    """The order that sorts patches by their nearest atom, and each atom's part of it."""
    nearest = nearest_atoms(atoms, patches)
    ends = np.cumsum(np.bincount(nearest, minlength=FAMILY * len(atoms))).tolist()
    return np.argsort(nearest, kind="stable"), [slice(*pair) for pair in pairwise([0, *ends])]


def turn_orders(scale: int) -> tuple[np.ndarray, np.ndarray]:
    """How each turn orders a regressor's inputs and its outputs."""
    return np.hstack([turns(PATCH_PX), turns(PATCH_PX) + VALUES]), turns(block_px(scale))


def _window(scale: int) -> Floats:
    """Weights under which overlapping blocks sum to one."""
    index = np.arange(block_px(scale))
    tent = np.minimum(index + 0.8, index[::-1] + 0.8)
    tent /= np.bincount(index % scale, tent)[index % scale]
    return np.outer(tent, tent)
