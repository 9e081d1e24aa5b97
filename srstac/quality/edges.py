"""Finds clean, straight edges, and fits a Gaussian edge spread function to each.

The model is level + step × Φ(d / σ), with d a sample's distance from the edge. It is fitted to the
samples as they are, so σ owes nothing to an interpolation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from srstac.imaging import Floats, Mask, smooth

RADIUS_PX = 3.5  # of the disc that is fitted, in input pixels
MIN_COHERENCE = 0.7  # 1 where all gradients are parallel
MIN_STEP = 8.0  # in units of the noise
ITERATIONS = 7


class Edges(NamedTuple):
    rows: NDArray[np.intp]  # in input pixels
    cols: NDArray[np.intp]
    angles: Floats  # of the gradient, in radians from the x axis towards y

    def only(self, chosen: Mask) -> "Edges":
        return Edges(self.rows[chosen], self.cols[chosen], self.angles[chosen])


class EdgeFits(NamedTuple):
    sigma_px: Floats  # in input pixels
    step: Floats
    residual: Floats  # RMS, as a share of the step; infinite if the disc holds no whole edge


def find_edges(image: Floats, noise: float, wanted: Mask) -> Edges:
    """The steepest pixels of straight edges in a (y, x) image without gaps."""
    dy, dx = (cv2.Scharr(image, cv2.CV_32F, *axis, scale=1 / 32) for axis in ((0, 1), (1, 0)))
    steepness = dy * dy + dx * dx
    total, along, across = smooth(np.stack([steepness, dx * dx - dy * dy, 2 * dx * dy]), 1.5)
    found = wanted & (steepness == cv2.dilate(steepness, np.ones((5, 5), np.uint8)))
    found &= along**2 + across**2 > (MIN_COHERENCE * total) ** 2
    found &= steepness > (MIN_STEP * noise / 4) ** 2
    border = int(RADIUS_PX)
    rows, cols = (index + border for index in np.nonzero(found[border:-border, border:-border]))
    return Edges(rows, cols, np.arctan2(across[rows, cols], along[rows, cols]) / 2)


def fit_edges(
    images: Floats, planes: Sequence[NDArray[np.intp]], edges: Edges, scale: int
) -> EdgeFits:
    """By Gauss–Newton. `planes` index the leading axes of (..., y × scale, x × scale) by edge."""
    steps = np.arange(-int(RADIUS_PX) * scale, (int(RADIUS_PX) + 1) * scale)
    places = ((steps + 0.5) / scale - 0.5).astype(np.float32)
    down, across = np.nonzero(np.hypot(places[:, None], places) <= RADIUS_PX)
    rows, cols = (
        edges.rows[:, None] * scale + steps[down],
        edges.cols[:, None] * scale + steps[across],
    )
    values, y, x = images[*(p[:, None] for p in planes), rows, cols], places[down], places[across]
    values = np.nan_to_num(values - values.mean(axis=1, keepdims=True))  # a gap leaves no step
    spread = values.std(axis=1, keepdims=True)
    values /= spread + np.float32(1e-30)

    angle = edges.angles[:, None].astype(np.float32)
    rising = np.sign((values * (np.sin(angle) * y + np.cos(angle) * x)).sum(axis=1, keepdims=True))
    zero = np.zeros_like(angle)
    estimate = np.stack([angle, zero, zero + np.log(np.float32(0.55)), zero, 2.2 * rising])
    for _ in range(ITERATIONS):
        model, slopes = _edge(estimate, y, x)
        missed = values - model
        normal = slopes @ slopes.swapaxes(1, 2) + np.float32(1e-3) * np.eye(5, dtype=np.float32)
        estimate += (
            np.linalg.solve(normal, slopes @ missed[..., None]).swapaxes(0, 1).clip(-0.4, 0.4)
        )

    _, offset, log_sigma, _, step = estimate[..., 0]
    sigma_px, step = np.exp(log_sigma), np.abs(step)
    is_whole = (np.abs(offset) + 2.5 * sigma_px < RADIUS_PX) & (step > 1)
    residual = np.sqrt((missed**2).mean(axis=1)) / np.maximum(step, 1)
    return EdgeFits(sigma_px, step * spread[:, 0], np.where(is_whole, residual, np.inf))


def _edge(estimate: Floats, y: Floats, x: Floats) -> tuple[Floats, Floats]:
    """The model (edge, sample), and its derivatives (edge, parameter, sample)."""
    angle, offset, log_sigma, level, step = estimate
    sine, cosine, sharpness = np.sin(angle), np.cos(angle), np.exp(-log_sigma)
    z = ((sine * y + cosine * x - offset) * sharpness).clip(-8, 8)
    shape = np.tanh(z * (0.797885 + 0.035677 * z * z)) / 2  # Φ − ½ within 0.0002, without SciPy
    slope = step * 0.398942 * np.exp(-0.5 * z * z)
    turning = slope * sharpness * (cosine * y - sine * x)
    slopes = [turning, -slope * sharpness, -slope * z, np.ones_like(z), shape]
    return level + step * shape, np.stack(slopes, axis=1)
