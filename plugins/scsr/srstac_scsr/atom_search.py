"""Finds each patch's nearest atom with a quarter of the multiplications. Imports numba.

A patch is a sum of four parts, each even or odd along each axis. A mirror only changes the signs of
the parts' correlations with an atom, so these four sums serve all its four mirror images.
"""

from functools import cache
from itertools import product

import numpy as np

from srstac.imaging import Floats
from srstac.imaging.compiling import compiled_loop
from srstac_scsr.patches import FAMILY, PATCH_PX, VALUES

BATCH = 256  # patches whose parts stay in a core's fastest cache

_EVEN, _ODD = (PATCH_PX + 1) // 2, PATCH_PX // 2  # basis vectors along one axis
# Where the parts begin that are even and odd, odd and even, and odd along both axes.
_SECOND = _EVEN**2
_THIRD = _SECOND + _EVEN * _ODD
_FOURTH = _THIRD + _EVEN * _ODD


def nearest_probes(probes: Floats, patches: Floats) -> np.ndarray:
    """Returns for patches (patch, 25) the probe (atom, 25) that each correlates with most.

    The probes come in families of all eight turns of their first.
    """
    upright = probes[::FAMILY].reshape(-1, PATCH_PX, PATCH_PX)
    pairs = np.stack([upright, upright.mT], axis=1).reshape(-1, VALUES)
    probes, patches = (np.ascontiguousarray(x, np.float32) for x in (probes, patches))
    parted_pairs = np.asarray(pairs @ _parity_basis().T, np.float32)
    nearest = np.empty(len(patches), np.uint16)
    for start in range(0, len(patches), BATCH):
        batch = patches[start : start + BATCH]
        families = _best_mirrored(parted_pairs, _parity_basis() @ batch.T) // 2
        _choose_turns(probes, batch, families, nearest[start : start + BATCH])
    return nearest


@cache
def _parity_basis() -> Floats:
    """Returns orthonormal patches (patch, 25), those of each of the four parts together."""
    pixels = np.eye(PATCH_PX)
    even, odd = (pixels + pixels[::-1])[:_EVEN], (pixels - pixels[::-1])[:_ODD]
    basis = np.vstack([np.kron(*axes) for axes in product((even, odd), repeat=2)])
    return np.asarray(basis / np.linalg.norm(basis, axis=1, keepdims=True), np.float32)


@compiled_loop
def _best_mirrored(probes: Floats, parts: Floats) -> np.ndarray:
    """Returns for patches (25, patch) in that basis the probe with the best mirror image."""
    highest = np.zeros(parts.shape[1], np.float32)
    best = np.zeros(parts.shape[1], np.int32)
    for index in range(len(probes)):
        probe = probes[index]
        for patch in range(len(best)):
            first = second = third = fourth = np.float32(0)
            for value in range(_SECOND):
                first += probe[value] * parts[value, patch]
            for value in range(_SECOND, _THIRD):
                second += probe[value] * parts[value, patch]
            for value in range(_THIRD, _FOURTH):
                third += probe[value] * parts[value, patch]
            for value in range(_FOURTH, VALUES):
                fourth += probe[value] * parts[value, patch]
            upright = abs(first + second) + abs(third + fourth)
            mirrored = abs(first - second) + abs(third - fourth)
            score = max(upright, mirrored)
            best[patch] = np.int32(index) if score > highest[patch] else best[patch]
            highest[patch] = max(score, highest[patch])
    return best


@compiled_loop
def _choose_turns(
    probes: Floats, patches: Floats, families: np.ndarray, nearest: np.ndarray
) -> None:
    """Fills `nearest` with the best probe of each patch's family."""
    for patch in range(len(patches)):
        highest = np.float32(-1)
        nearest[patch] = FAMILY * families[patch]
        for index in range(FAMILY * families[patch], FAMILY * (families[patch] + 1)):
            correlation = np.float32(0)
            for value in range(VALUES):
                correlation += probes[index, value] * patches[patch, value]
            if abs(correlation) > highest:
                highest = abs(correlation)
                nearest[patch] = index
