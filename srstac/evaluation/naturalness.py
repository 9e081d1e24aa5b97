"""The statistics of local contrast that blur, noise and ringing change (Mittal et al. 2012).

Pictures are grey, 0 to 255, with NaN in their gaps.
"""

import cv2
import numpy as np
from scipy.special import gamma

from srstac.imaging import Floats

PATCH_PX = 48
_TAPS = cv2.getGaussianKernel(7, 7 / 6)
_SHAPES = np.arange(0.2, 10, 0.001)
_RATIOS = gamma(2 / _SHAPES) ** 2 / (gamma(1 / _SHAPES) * gamma(3 / _SHAPES))  # E|x|² / E x²


def normalised(picture: Floats) -> tuple[Floats, Floats]:
    """(picture − local mean) / (local deviation + 1), and that deviation."""
    picture = picture.astype(float)
    mean, square = (
        cv2.sepFilter2D(x, -1, _TAPS, _TAPS, borderType=cv2.BORDER_REPLICATE)
        for x in (picture, picture**2)
    )
    deviation = np.sqrt(np.abs(square - mean**2))
    return (picture - mean) / (deviation + 1), deviation


def blocks(plane: Floats, size_px: int) -> Floats:
    """(block, y, x), without the rest at the bottom and the right."""
    rows, cols = (size // size_px for size in plane.shape)
    cut = plane[: rows * size_px, : cols * size_px].reshape(rows, size_px, cols, size_px)
    return cut.swapaxes(1, 2).reshape(-1, size_px, size_px)


def picture_features(picture: Floats) -> Floats:
    """BRISQUE's 36: 18 at full size and 18 at half. NaN for a flat picture."""
    return np.hstack([_features(normalised(x)[0][None])[0] for x in (picture, _halved(picture))])


def patch_features(picture: Floats) -> tuple[Floats, Floats]:
    """The same for each patch that is neither flat nor broken by a gap, and its contrast."""
    (full, deviation), (half, _) = normalised(picture), normalised(_halved(picture))
    patches = blocks(full, PATCH_PX)
    features = np.hstack([_features(patches), _features(blocks(half, PATCH_PX // 2))])
    is_usable = np.isfinite(features).all(axis=1) & np.isfinite(patches).all(axis=(1, 2))
    return features[is_usable], blocks(deviation, PATCH_PX).mean(axis=(1, 2))[is_usable]


def fit_asymmetric(values: Floats) -> tuple[Floats, ...]:
    """Shape, mean, left and right variance of a generalised Gaussian, for each (y, x) plane."""
    left, right = _mean(values**2, values < 0), _mean(values**2, values > 0)
    skew = np.sqrt(left / right)
    shape = _shape(_peakedness(values) * (skew**3 + 1) * (skew + 1) / (skew**2 + 1) ** 2)
    mean = (np.sqrt(right) - np.sqrt(left)) * np.sqrt(np.interp(shape, _SHAPES, _RATIOS))
    return shape, mean, left, right


def _features(planes: Floats) -> Floats:
    """(plane, 18): how the values are distributed, and the products of neighbours."""
    here = planes[:, :-1, :-1]
    across, down, diagonal = planes[:, :-1, 1:], planes[:, 1:, :-1], planes[:, 1:, 1:]
    with np.errstate(invalid="ignore", divide="ignore"):
        features = [_shape(_peakedness(planes)), _mean(planes**2, np.isfinite(planes))]
        for products in (here * across, here * down, here * diagonal, across * down):
            features += fit_asymmetric(products)
    return np.stack(features, axis=1)


def _peakedness(values: Floats) -> Floats:
    known = np.isfinite(values)
    return _mean(np.abs(values), known) ** 2 / _mean(values**2, known)


def _shape(ratio: Floats) -> Floats:
    return np.asarray(np.interp(ratio, _RATIOS, _SHAPES))


def _mean(values: Floats, where: np.ndarray) -> Floats:
    return np.asarray(values.sum(axis=(1, 2), where=where) / where.sum(axis=(1, 2)))


def _halved(picture: Floats) -> Floats:
    rows, cols = (size // 2 for size in picture.shape)
    return np.asarray(picture[: 2 * rows, : 2 * cols].reshape(rows, 2, cols, 2).mean(axis=(1, 3)))
