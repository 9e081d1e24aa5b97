"""Adaptive non-local means: each pixel is averaged with the other frames where they look alike."""

from dataclasses import replace

import numpy as np

from srstac.imaging import Floats, Observations, interpolate, local_mean

# No measurement is on record for these.
CLASSES = 3
K_MEANS_ROUNDS = 10
WINDOW_SIGMA_PX = 1.5


def class_limits(samples: Floats) -> Floats:
    """Returns the borders (band, class − 1) between k-means clusters of the values (band, n)."""
    limits = []
    for values in samples:
        centres = np.quantile(values, (np.arange(CLASSES) + 0.5) / CLASSES)
        for _ in range(K_MEANS_ROUNDS):
            labels = np.digitize(values, (centres[1:] + centres[:-1]) / 2)
            counts = np.bincount(labels, minlength=CLASSES) + 1
            centres = np.sort((np.bincount(labels, values, CLASSES) + centres) / counts)
        limits.append((centres[1:] + centres[:-1]) / 2)
    return np.array(limits)


def denoise(frames: Observations, noise: Floats, limits: Floats) -> Observations:
    """Averages each frame with the others where they are alike. `limits` are `class_limits`.

    Likeness is measured over the near pixels of the same class, so never across an edge.
    """
    labels = (frames.anchor > limits.T[..., None, None]).sum(axis=0)
    classes = (labels == np.arange(CLASSES)[:, None, None, None]).astype(np.float32)
    variance = 2 * noise[:, None, None] ** 2
    values = np.empty_like(frames.values)
    for frame, own in enumerate(frames.values):
        total, weight = own.copy(), np.ones_like(own)
        for other in set(range(len(values))) - {frame}:
            apart_px = frames.offsets_px[frame] - frames.offsets_px[other]
            moved = interpolate(frames.values[other], apart_px)
            distance = (classes * local_mean((moved - own) ** 2, classes, WINDOW_SIGMA_PX)).sum(0)
            likeness = frames.trust[other] * np.exp(-np.maximum(distance / variance - 1, 0))
            total, weight = total + likeness * moved, weight + likeness
        values[frame] = total / weight
    return replace(frames, values=values)
