"""Improvement, omission and hallucination, as opensr-test defines them (Aybar et al. 2024).

With L the upsampled input, S the result and H the truth: a = d(S, H) / d(L, H) is 0 where the
result found the truth, and b = d(S, L) / d(L, H) is 0 where it left the input as it was.
"""

import numpy as np
from scipy.special import softmax

from srstac.evaluation.models import Shares
from srstac.imaging import Floats

STEEPNESS, TEMPERATURE, PERCENTILE = 0.05, 0.25, 75
_TINY = 1e-12


def correctness_shares(upsampled: Floats, result: Floats, truth: Floats) -> Shares | None:
    """From (band, y, x) images with NaN in their gaps. None if no detail is at stake."""
    pairs = (upsampled, truth), (result, truth), (result, upsampled)
    distances = np.stack([_distance(*pair) for pair in pairs])
    distances = distances[:, np.isfinite(distances).all(axis=0)]
    if not distances.size:
        return None
    at_stake = distances.max(axis=0) > np.percentile(distances[0], PERCENTILE)
    if not at_stake.any():
        return None
    missing, *others = distances[:, at_stake].astype(float)
    a, b = others / np.maximum(missing, _TINY)
    astray = 1 - np.exp(-STEEPNESS * (a + b - 1))
    costs = np.stack([a + b * astray, b + a * astray, np.exp(-STEEPNESS * a * b)])
    improvement, omission, hallucination = softmax(-costs / TEMPERATURE, axis=0).mean(axis=1)
    return Shares(improvement=improvement, omission=omission, hallucination=hallucination)


def _distance(one: Floats, other: Floats) -> Floats:
    """The band mean of |x − y| / |x + y|."""
    return np.asarray(np.mean(np.abs(one - other) / (np.abs(one + other) + _TINY), axis=0))
