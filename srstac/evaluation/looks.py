"""How a picture looks, without a reference: PIQE, BRISQUE and NIQE. Lower is better.

The last two need a model. Ours is fitted to overhead imagery by scripts/fit_looks.py, so its
scores are not comparable with published ones.
"""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from srstac.evaluation.models import Looks
from srstac.evaluation.naturalness import (
    PATCH_PX,
    blocks,
    normalised,
    patch_features,
    picture_features,
)
from srstac.imaging import Floats
from srstac.plugin.model_file import load_model

MODEL_FILE, MODEL_NAME = Path(__file__).with_name("looks.safetensors"), "looks"
MIN_PATCHES = 4
PIQE_BLOCK_PX, PIQE_SEGMENT_PX, PIQE_THRESHOLD = 16, 6, 0.1

Arrays = Mapping[str, np.ndarray]


def grey_picture(pixels: Floats, like: Floats) -> Floats:
    """The mean of (band, y, x) as 8-bit values, stretched between two percentiles of `like`."""
    grey, model = pixels.mean(axis=0, dtype=float), like.mean(axis=0, dtype=float)
    known = model[np.isfinite(model)]
    low, high = np.percentile(known, [0.5, 99.5]) if known.size else (0, 1)
    return np.asarray(np.rint(255 * np.clip((grey - low) / (high - low or 1), 0, 1)))


def looks_of(picture: Floats) -> Looks:
    return Looks(piqe=piqe(picture), brisque=brisque(picture), niqe=niqe(picture))


def piqe(picture: Floats) -> float | None:
    """Venkatanath et al. 2015: from 0 to 100, over the blocks with detail. None without any."""
    padding = [(0, -size % PIQE_BLOCK_PX) for size in picture.shape]
    tiles = blocks(normalised(np.pad(picture, padding, "symmetric"))[0], PIQE_BLOCK_PX)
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
    """Mittal et al. 2012: support vector regression, here onto 100 × (1 − SSIM)."""
    if (
        min(picture.shape) < PATCH_PX
        or not np.isfinite(features := picture_features(picture)).all()
    ):
        return None
    model = model or _shipped()
    distances = np.sum(((features - model["centre"]) / model["width"] - model["vectors"]) ** 2, 1)
    return float(np.exp(-distances) @ model["weights"] + model["intercept"].item())


def niqe(picture: Floats, model: Arrays | None = None) -> float | None:
    """Mittal et al. 2013: the distance between its patches' features and those of sharp ones."""
    if min(picture.shape) < PATCH_PX or len(features := patch_features(picture)[0]) < MIN_PATCHES:
        return None
    model = model or _shipped()
    difference = features.mean(axis=0) - model["mean"]
    covariance = (np.cov(features.T) + model["covariance"]) / 2
    return float(np.sqrt(difference @ np.linalg.pinv(covariance) @ difference))


@cache
def _shipped() -> Arrays:
    return load_model(MODEL_FILE, MODEL_NAME).arrays
