"""Measures on arrays in which NaN marks a gap: of spectra, of local structure and of detail.

A run keeps each as named sums, so that it does not depend on how the scene was cut.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, TypeAlias

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from srstac.imaging import Floats, crop
from srstac.schema import Shares

Sums: TypeAlias = Mapping[str, NDArray[Any]]

HALO_PX = 5  # how far any of these looks from a pixel
MAX_OFFSET_PX = 3  # as in ESA's cPSNR
_GAUSSIAN = cv2.getGaussianKernel(11, 1.5)  # SSIM's window (Wang et al. 2004)
_SSIM_K1, _SSIM_K2 = 0.01, 0.03  # from the same paper
_BOX = np.full(8, 1 / 8)  # the Q index's window (Wang and Bovik 2002)
_FLAT = 1e-13  # a variance below this share of the mean square is rounding

# These follow opensr-test (Aybar et al. 2024). docs/validation.md has the formulas.
STEEPNESS = 0.05
TEMPERATURE = 0.25
PERCENTILE = 75
_TINY = 1e-12


def sum_parts(parts: Sequence[Sums]) -> Sums:
    """Adds up sums by name. A part may lack some of the names."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {n: np.sum([p[n] for p in parts if n in p], axis=0, dtype=float) for n in names}


def significant(value: Any) -> float:
    """Rounds to four figures, which is more than any of these measures deserves."""
    return float(f"{value:.4g}") + 0.0


def rounded_or_none(value: Any) -> float | None:
    """Rounds to four figures, or returns None for what could not be computed."""
    if value is None or not np.isfinite(value):
        return None
    return significant(value)


def ratio(total: Any, count: Any) -> NDArray[np.float64]:
    """Divides a total by its count, with NaN where nothing was counted."""
    return np.asarray(total / np.where(count > 0, count, np.nan), float)


def spectral_angles_deg(image: Floats, reference: Floats) -> Floats:
    """Returns the angle between two (band, ...) spectra at each pixel; NaN where one is zero."""
    with np.errstate(invalid="ignore", divide="ignore"):
        a, b = (x / _length(x) for x in (image, reference))
    # The chord keeps its precision at small angles, where the arc cosine loses it.
    return np.asarray(np.degrees(2 * np.arcsin(np.minimum(_length(a - b) / 2, 1))))


def ergas_of(mean_squared_errors: Floats, means: Floats, scale: float) -> float | None:
    """Returns 100 / scale × √(mean over bands of MSE / mean²), if every mean is positive."""
    if not (means > 0).all():
        return None
    return float(100 / scale * np.sqrt(np.mean(mean_squared_errors / means**2)))


def rase_of(mean_squared_errors: Floats, means: Floats) -> float | None:
    """Returns 100 × √(mean over bands of MSE) / the mean of all bands, if that is positive."""
    if not means.mean() > 0:
        return None
    return float(100 * np.sqrt(mean_squared_errors.mean()) / means.mean())


def gradients(images: Floats) -> Floats:
    """Returns √((Δy² + Δx²) / 2) by forward differences, smaller by one row and one column."""
    corner = images[..., :-1, :-1]
    down, across = images[..., 1:, :-1] - corner, images[..., :-1, 1:] - corner
    return np.asarray(np.sqrt((down * down + across * across) / 2))


def _length(spectra: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("b...,b...->...", spectra, spectra)))


def ssim_map(image: Floats, truth: Floats, peak: float) -> Floats:
    """Maps the structural similarity (Wang et al. 2004), in Gaussian windows of σ 1.5."""
    mean, true_mean, variance, true_variance, covariance = _moments(image, truth, _GAUSSIAN)
    c1, c2 = (_SSIM_K1 * peak) ** 2, (_SSIM_K2 * peak) ** 2
    light = (2 * mean * true_mean + c1) / (mean**2 + true_mean**2 + c1)
    return light * (2 * covariance + c2) / (variance + true_variance + c2)


def q_map(image: Floats, truth: Floats) -> Floats:
    """Maps the universal quality index (Wang and Bovik 2002), in windows of 8 × 8."""
    mean, true_mean, variance, true_variance, covariance = _moments(image, truth, _BOX)
    power = mean**2 + true_mean**2
    light = _quotient(2 * mean * true_mean, power, floor=0, otherwise=1)
    return light * _quotient(2 * covariance, variance + true_variance, _FLAT * power, otherwise=1)


def scc_map(image: Floats, truth: Floats) -> Floats:
    """Maps the correlation of the two Laplacians (Zhou et al. 1998), in windows of 8 × 8.

    It is NaN too where the truth has no detail to correlate with.
    """
    _, true_mean, variance, true_variance, covariance = _moments(
        _laplacian(image), _laplacian(truth), _BOX
    )
    spread = np.sqrt(np.maximum(variance * true_variance, 0))
    has_detail = true_variance > _FLAT * (true_mean**2 + truth.astype(float) ** 2)
    return np.where(has_detail, _quotient(covariance, spread, floor=0, otherwise=0), np.nan)


def offset_sums(image: Floats, truth: Floats) -> Floats:
    """Returns the count, sum and sum of squares of the errors under each whole-pixel offset.

    The shape is (49, 3). They are over the pixels inside the halo, and give ESA's cPSNR.
    """
    core = crop(image, HALO_PX)
    has_image, has_truth = _has_data(image), _has_data(truth)
    sums = []
    for dy, dx in product(range(-MAX_OFFSET_PX, MAX_OFFSET_PX + 1), repeat=2):
        both = crop(has_image, HALO_PX) & crop(has_truth, HALO_PX, dy, dx)
        errors = core - crop(truth, HALO_PX, dy, dx)
        mean, deviation = (value.item() for value in cv2.meanStdDev(errors, mask=both))
        sums.append(cv2.countNonZero(both) * np.array([1, mean, mean**2 + deviation**2]))
    return np.array(sums)


def _has_data(plane: Floats) -> np.ndarray:
    return np.isfinite(plane).view(np.uint8)


def _moments(one: Floats, other: Floats, taps: np.ndarray) -> tuple[Floats, ...]:
    """Returns both local means, both variances and the covariance."""
    a, b = one.astype(float, copy=False), other.astype(float, copy=False)
    ma, mb, aa, bb, ab = (_filtered(x, taps) for x in (a, b, a * a, b * b, a * b))
    return ma, mb, aa - ma * ma, bb - mb * mb, ab - ma * mb


def _laplacian(plane: Floats) -> Floats:
    plane = plane.astype(float)
    return np.asarray(9 * plane - _filtered(plane, np.ones(3)))


def _filtered(plane: Floats, taps: np.ndarray) -> Floats:
    """Filters along both axes, not by running sums, which would carry a NaN along its whole row."""
    return np.asarray(cv2.sepFilter2D(plane, -1, taps, taps), float)


def _quotient(above: Floats, below: Floats, floor: Floats | float, otherwise: float) -> Floats:
    """Divides, with `otherwise` where the divisor is at most `floor`."""
    is_defined = ~(below <= floor)  # NaN stays NaN
    return np.asarray(np.divide(above, below, np.full_like(above, otherwise), where=is_defined))


def correctness_shares(upsampled: Floats, result: Floats, truth: Floats) -> Shares | None:
    """Returns the shares of improvement, omission and hallucination (Aybar et al. 2024).

    They are as opensr-test defines them. With L the upsampled input, S the result and H the truth:
    a = d(S, H) / d(L, H) is 0 where the result found the truth, and b = d(S, L) / d(L, H) is 0
    where it left the input as it was. Returns None if no detail is at stake.
    """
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
    """Returns the band mean of |x − y| / |x + y|."""
    return np.asarray(np.mean(np.abs(one - other) / (np.abs(one + other) + _TINY), axis=0))
