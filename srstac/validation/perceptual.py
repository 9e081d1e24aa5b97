"""How a picture looks, without a reference: PIQE, BRISQUE and NIQE. Lower is better.

Pictures are grey, 0 to 255, with NaN in their gaps. The last two measures need a model. Ours is
fitted to overhead imagery by scripts/fit_perceptual.py, so its scores are not comparable with
published ones.
"""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gamma

from srstac.imaging import Floats
from srstac.plugin.model_file import load_model
from srstac.schema import PerceptualScores

MODEL_FILE = Path(__file__).with_name("perceptual.safetensors")
MODEL_NAME = "looks"
MIN_PATCHES = 4  # not measured
STRETCH_PERCENTILES = (0.5, 99.5)  # not measured

# From Venkatanath et al. 2015.
PIQE_BLOCK_PX = 16
PIQE_SEGMENT_PX = 6
PIQE_THRESHOLD = 0.1

Arrays = Mapping[str, np.ndarray]

PATCH_PX = 48  # the shipped model was fitted with it
_TAPS = cv2.getGaussianKernel(7, 7 / 6)
_SHAPES = np.arange(0.2, 10, 0.001)
_RATIOS = gamma(2 / _SHAPES) ** 2 / (gamma(1 / _SHAPES) * gamma(3 / _SHAPES))  # E|x|² / E x²


def grey_picture(pixels: Floats, like: Floats) -> Floats:
    """Averages (band, y, x) into 8-bit values, stretched between two percentiles of `like`."""
    grey, model = pixels.mean(axis=0, dtype=float), like.mean(axis=0, dtype=float)
    known = model[np.isfinite(model)]
    low, high = np.percentile(known, STRETCH_PERCENTILES) if known.size else (0, 1)
    return np.asarray(np.rint(255 * np.clip((grey - low) / (high - low or 1), 0, 1)))


def perceptual_scores(picture: Floats) -> PerceptualScores:
    return PerceptualScores(piqe=piqe(picture), brisque=brisque(picture), niqe=niqe(picture))


def piqe(picture: Floats) -> float | None:
    """Scores the blocks with detail from 0 to 100 (Venkatanath et al. 2015). None without any."""
    padding = [(0, -size % PIQE_BLOCK_PX) for size in picture.shape]
    tiles = blocks(mscn(np.pad(picture, padding, "symmetric"))[0], PIQE_BLOCK_PX)
    variance = tiles.var(axis=(1, 2), ddof=1)
    tiles, variance = tiles[variance > PIQE_THRESHOLD], variance[variance > PIQE_THRESHOLD]
    if not len(tiles):
        return None
    edges = np.stack([tiles[:, 0], tiles[:, -1], tiles[:, :, 0], tiles[:, :, -1]], axis=1)
    segments = sliding_window_view(edges, PIQE_SEGMENT_PX, axis=2).std(axis=3, ddof=1)
    is_impaired = (segments < PIQE_THRESHOLD).any(axis=(1, 2))
    # The authors' program leaves out columns 7 and 9, and published scores follow it.
    centre, surround = tiles[:, :, 7:9], np.delete(tiles, (7, 9), axis=2)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = centre.std(axis=(1, 2), ddof=1) / surround.std(axis=(1, 2), ddof=1)
        deviation = np.sqrt(variance)
        is_noisy = deviation > 2 * np.abs(deviation - ratio) / np.maximum(deviation, ratio)
    distortion = np.sum(is_impaired * (1 - variance) + is_noisy * variance)
    return float(100 * (distortion + 1) / (len(tiles) + 1))


def brisque(picture: Floats, model: Arrays | None = None) -> float | None:
    """Predicts 100 × (1 − SSIM) by support vector regression, after Mittal et al. 2012.

    Returns None for a small or flat picture.
    """
    if min(picture.shape) < PATCH_PX:
        return None
    features = picture_features(picture)
    if not np.isfinite(features).all():
        return None
    model = model or _shipped()
    distances = np.sum(((features - model["centre"]) / model["width"] - model["vectors"]) ** 2, 1)
    return float(np.exp(-distances) @ model["weights"] + model["intercept"].item())


def niqe(picture: Floats, model: Arrays | None = None) -> float | None:
    """Measures how far its patches' features lie from those of sharp ones (Mittal et al. 2013).

    Returns None if the picture has too few usable patches.
    """
    if min(picture.shape) < PATCH_PX:
        return None
    features, _ = patch_features(picture)
    if len(features) < MIN_PATCHES:
        return None
    model = model or _shipped()
    difference = features.mean(axis=0) - model["mean"]
    covariance = (np.cov(features.T) + model["covariance"]) / 2
    return float(np.sqrt(difference @ np.linalg.pinv(covariance) @ difference))


@cache
def _shipped() -> Arrays:
    return load_model(MODEL_FILE, MODEL_NAME).arrays


def mscn(picture: Floats) -> tuple[Floats, Floats]:
    """Returns (picture − local mean) / (local deviation + 1), and that deviation."""
    picture = picture.astype(float)
    mean, square = (
        cv2.sepFilter2D(x, -1, _TAPS, _TAPS, borderType=cv2.BORDER_REPLICATE)
        for x in (picture, picture**2)
    )
    deviation = np.sqrt(np.abs(square - mean**2))
    return (picture - mean) / (deviation + 1), deviation


def blocks(plane: Floats, size_px: int) -> Floats:
    """Cuts a plane into (block, y, x), without the rest at the bottom and the right."""
    rows, cols = (size // size_px for size in plane.shape)
    cut = plane[: rows * size_px, : cols * size_px].reshape(rows, size_px, cols, size_px)
    return cut.swapaxes(1, 2).reshape(-1, size_px, size_px)


def picture_features(picture: Floats) -> Floats:
    """Returns BRISQUE's 36 features: 18 at full size and 18 at half. NaN for a flat picture."""
    return np.hstack([_features(mscn(x)[0][None])[0] for x in (picture, _halved(picture))])


def patch_features(picture: Floats) -> tuple[Floats, Floats]:
    """Returns those 36 for each patch that is neither flat nor has a gap, and its contrast."""
    full, deviation = mscn(picture)
    half, _ = mscn(_halved(picture))
    patches = blocks(full, PATCH_PX)
    features = np.hstack([_features(patches), _features(blocks(half, PATCH_PX // 2))])
    is_usable = np.isfinite(features).all(axis=1) & np.isfinite(patches).all(axis=(1, 2))
    return features[is_usable], blocks(deviation, PATCH_PX).mean(axis=(1, 2))[is_usable]


def fit_asymmetric(values: Floats) -> tuple[Floats, ...]:
    """Fits a generalised Gaussian to each (y, x) plane: shape, mean, left and right variance."""
    left, right = _mean(values**2, values < 0), _mean(values**2, values > 0)
    skew = np.sqrt(left / right)
    shape = _shape(_peakedness(values) * (skew**3 + 1) * (skew + 1) / (skew**2 + 1) ** 2)
    mean = (np.sqrt(right) - np.sqrt(left)) * np.sqrt(np.interp(shape, _SHAPES, _RATIOS))
    return shape, mean, left, right


def _features(planes: Floats) -> Floats:
    """Describes how the values and the products of neighbours are distributed, as (plane, 18)."""
    here = planes[:, :-1, :-1]
    across, down, diagonal = planes[:, :-1, 1:], planes[:, 1:, :-1], planes[:, 1:, 1:]
    with np.errstate(invalid="ignore", divide="ignore"):
        features = [_shape(_peakedness(planes)), _mean(planes**2, np.isfinite(planes))]
        for products in (here * across, here * down, here * diagonal, across * down):
            features += fit_asymmetric(products)
    return np.stack(features, axis=1)


def _peakedness(values: Floats) -> Floats:
    """Returns (E|x|)² / E x² of each plane."""
    known = np.isfinite(values)
    return _mean(np.abs(values), known) ** 2 / _mean(values**2, known)


def _shape(ratio: Floats) -> Floats:
    """Returns the shape of the generalised Gaussian with this peakedness."""
    return np.asarray(np.interp(ratio, _RATIOS, _SHAPES))


def _mean(values: Floats, where: np.ndarray) -> Floats:
    return np.asarray(values.sum(axis=(1, 2), where=where) / where.sum(axis=(1, 2)))


def _halved(picture: Floats) -> Floats:
    rows, cols = (size // 2 for size in picture.shape)
    return np.asarray(picture[: 2 * rows, : 2 * cols].reshape(rows, 2, cols, 2).mean(axis=(1, 3)))
