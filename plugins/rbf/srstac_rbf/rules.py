"""Rules for interpolating scattered samples: what each sample counts for at each point.

A rule is called with points (point, 2) and samples (sample, 2) in input pixels, and the samples'
relative variances. It returns weights (point, sample).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from srstac.imaging import Floats

Basis: TypeAlias = Literal["gaussian", "exponential", "thin-plate"]
Rule: TypeAlias = Callable[[Floats, Floats, Floats], Floats]

PLANE_TERMS = 3  # 1, y and x
IDW_POWER = 4  # in a plane, distant samples swamp any power up to the second


@dataclass(frozen=True)
class Radial:
    """Radial basis functions on a plane: [Φ + smoothing × variance, P; Pᵀ, 0] w = [φ; p].

    Smoothing keeps the system solvable where samples coincide, and averages them.
    """

    basis: Basis
    width_px: float
    smoothing: float
    stretch: float = 1  # how much farther the basis reaches along an edge than across it
    edge_rad: float = 0  # the direction across that edge, from the x axis towards y

    def __call__(self, points_px: Floats, samples_px: Floats, variances: Floats) -> Floats:
        cos, sin = np.cos(self.edge_rad), np.sin(self.edge_rad)
        across, along = np.array([sin, cos]), np.array([cos, -sin])
        metric = np.column_stack([across * self.stretch**0.5, along / self.stretch**0.5])
        points, samples = (places @ metric / self.width_px for places in (points_px, samples_px))

        def terms(places: Floats) -> Floats:
            radial = self._basis(cdist(places, samples, "sqeuclidean"))
            return np.column_stack([radial, np.ones(len(places)), places])

        top = terms(samples)
        top[np.diag_indices(len(samples))] += self.smoothing * variances
        plane = top[:, -PLANE_TERMS:]
        system = np.block([[top], [plane.T, np.zeros((PLANE_TERMS, PLANE_TERMS))]])
        return np.linalg.solve(system, terms(points).T)[:-PLANE_TERMS].T

    def _basis(self, squared: Floats) -> Floats:
        """Returns the basis at squared distances, which are in units of its width."""
        if self.basis == "thin-plate":
            return np.asarray(squared * np.log(squared + 1e-30) / 2)
        if self.basis == "gaussian":
            return np.exp(-squared)
        return np.exp(-np.sqrt(squared))


def nearest(points_px: Floats, samples_px: Floats, variances: Floats) -> Floats:
    """Gives all weight to the nearest sample, or shares it among those that are equally near."""
    distance = cdist(points_px, samples_px)
    weights = (distance <= distance.min(axis=1, keepdims=True) + 1e-6) / variances
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def inverse_distance(points_px: Floats, samples_px: Floats, variances: Floats) -> Floats:
    """Returns Shepard's weights, which fall with a power of the distance."""
    weights = 1 / ((cdist(points_px, samples_px) ** IDW_POWER + 1e-12) * variances)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
