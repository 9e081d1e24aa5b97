"""Follows the phase of a beat over the cells of a block, and makes it continuous."""

from functools import lru_cache

import cv2
import numpy as np
from scipy import fft

from srstac.imaging.arrays import Floats, Mask
from srstac.imaging.lattice.spectrum import Waves, blurred_waves, power_of

TEAR_CYCLES = 0.9  # within 3 × 3 cells, which the steepest ground that is followed stays under


def followed(beat: Waves, sigma_cells: float) -> Waves:
    """Returns the beat's local phase. A second pass restores the bends that smoothing flattens."""
    first = _unit(blurred_waves(beat, sigma_cells))
    return first * _unit(blurred_waves(beat * first.conj(), sigma_cells))


def _unit(wave: Waves) -> Waves:
    """Scales complex values to a length of 1, keeping their phase."""
    return np.asarray(wave * (1 / np.sqrt(power_of(wave) + np.float32(1e-30))))


def unwrapped(turns: Waves) -> Floats:
    """Returns the phases in cycles, with whole cycles added so that they jump as seldom as can be.

    Ghiglia and Romero's (1994) least squares find a smooth surface, which chooses the cycles.
    """
    phases = np.array([cv2.phase(turn.real, turn.imag) for turn in turns]) / np.float32(2 * np.pi)
    curvature = np.zeros_like(phases)
    down, across = (_wrapped(np.diff(phases, axis=axis)) for axis in (1, 2))
    curvature[:, :-1] += down
    curvature[:, 1:] -= down
    curvature[..., :-1] += across
    curvature[..., 1:] -= across
    spectrum = fft.dctn(curvature, axes=(1, 2)) * _inverse_laplacian(phases.shape[1:])
    surface = fft.idctn(spectrum, axes=(1, 2))
    missed = np.float32(2 * np.pi) * (phases - surface)
    level = np.arctan2(np.sin(missed).sum(axis=(1, 2)), np.cos(missed).sum(axis=(1, 2)))
    surface += level[:, None, None] / np.float32(2 * np.pi)
    return np.asarray(surface + _wrapped(phases - surface))


def _wrapped(cycles: Floats) -> Floats:
    return cycles - np.rint(cycles)


@lru_cache(maxsize=8)
def _inverse_laplacian(cells: tuple[int, int]) -> Floats:
    """Returns the filter that undoes the Laplacian in a cosine transform, with a mean of 0."""
    down, across = (2 * np.cos(np.pi * np.arange(count) / count) - 2 for count in cells)
    eigenvalues = down[:, None] + across
    eigenvalues[0, 0] = np.inf
    return np.asarray(1 / eigenvalues, np.float32)


def is_torn(bend: Floats) -> Mask:
    """Marks the cells beside a jump of the index, where unwrapping went round a false phase."""
    square = np.ones((3, 3), np.uint8)
    spans = [cv2.morphologyEx(plane, cv2.MORPH_GRADIENT, square) for plane in bend]
    return np.asarray(np.maximum(*spans) > TEAR_CYCLES)
