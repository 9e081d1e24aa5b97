"""Local similarity of two (y, x) planes, as maps that are NaN where a window meets a gap."""

from itertools import product

import cv2
import numpy as np

from srstac.imaging import Floats, crop

HALO_PX = 5  # how far any of these looks from a pixel
MAX_OFFSET_PX = 3
_GAUSSIAN = cv2.getGaussianKernel(11, 1.5)
_BOX = np.full(8, 1 / 8)
_FLAT = 1e-13  # a variance below this share of the mean square is rounding


def ssim_map(image: Floats, truth: Floats, peak: float) -> Floats:
    """Structural similarity (Wang et al. 2004), in Gaussian windows of σ 1.5."""
    mean, true_mean, variance, true_variance, covariance = _moments(image, truth, _GAUSSIAN)
    c1, c2 = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    light = (2 * mean * true_mean + c1) / (mean**2 + true_mean**2 + c1)
    return light * (2 * covariance + c2) / (variance + true_variance + c2)


def q_map(image: Floats, truth: Floats) -> Floats:
    """The universal quality index (Wang and Bovik 2002), in windows of 8 × 8."""
    mean, true_mean, variance, true_variance, covariance = _moments(image, truth, _BOX)
    power = mean**2 + true_mean**2
    light = _ratio(2 * mean * true_mean, power, floor=0, otherwise=1)
    return light * _ratio(2 * covariance, variance + true_variance, _FLAT * power, otherwise=1)


def scc_map(image: Floats, truth: Floats) -> Floats:
    """The correlation of the two Laplacians (Zhou et al. 1998), in windows of 8 × 8.

    NaN too where the truth has no detail to correlate with.
    """
    _, true_mean, variance, true_variance, covariance = _moments(
        _laplacian(image), _laplacian(truth), _BOX
    )
    spread = np.sqrt(np.maximum(variance * true_variance, 0))
    has_detail = true_variance > _FLAT * (true_mean**2 + truth.astype(float) ** 2)
    return np.where(has_detail, _ratio(covariance, spread, floor=0, otherwise=0), np.nan)


def offset_sums(image: Floats, truth: Floats) -> Floats:
    """(49, 3): the count, sum and sum of squares of the errors under each whole-pixel offset.

    Over the pixels inside the halo. These give ESA's cPSNR.
    """
    core, has_image, has_truth = crop(image, HALO_PX), *map(_has_data, (image, truth))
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
    """Both means, both variances and the covariance."""
    a, b = one.astype(float, copy=False), other.astype(float, copy=False)
    ma, mb, aa, bb, ab = (_filtered(x, taps) for x in (a, b, a * a, b * b, a * b))
    return ma, mb, aa - ma * ma, bb - mb * mb, ab - ma * mb


def _laplacian(plane: Floats) -> Floats:
    plane = plane.astype(float)
    return np.asarray(9 * plane - _filtered(plane, np.ones(3)))


def _filtered(plane: Floats, taps: np.ndarray) -> Floats:
    """Not by running sums, which would carry a NaN along its whole row."""
    return np.asarray(cv2.sepFilter2D(plane, -1, taps, taps), float)


def _ratio(above: Floats, below: Floats, floor: Floats | float, otherwise: float) -> Floats:
    is_defined = ~(below <= floor)  # NaN stays NaN
    return np.asarray(np.divide(above, below, np.full_like(above, otherwise), where=is_defined))
