"""Spectral agreement and sharpness of (band, y, x) arrays, in which NaN marks a gap.

Each measure is also offered on sums over pixels, so that a run can add it up tile by tile.
"""

import numpy as np

from srstac.imaging import Floats


def spectral_angles_deg(image: Floats, reference: Floats) -> Floats:
    """At each pixel, the angle between the two spectra; NaN where one is zero."""
    with np.errstate(invalid="ignore", divide="ignore"):
        a, b = (x / _length(x) for x in (image, reference))
    # The chord keeps its precision at small angles, where the arc cosine loses it.
    return np.asarray(np.degrees(2 * np.arcsin(np.minimum(_length(a - b) / 2, 1))))


def sam_deg(image: Floats, reference: Floats) -> float | None:
    """The spectral angle mapper: the mean of those angles. None for a single band."""
    angles = spectral_angles_deg(image, reference)
    angles = angles[np.isfinite(angles)]
    return float(angles.mean(dtype=float)) if len(image) > 1 and angles.size else None


def ergas(image: Floats, reference: Floats, scale: float) -> float | None:
    """100 / scale × √(mean over bands of MSE / mean²). None unless every mean is positive."""
    return ergas_of(*_errors_and_means(image, reference), scale)


def ergas_of(mean_squared_errors: Floats, means: Floats, scale: float) -> float | None:
    if not (means > 0).all():
        return None
    return float(100 / scale * np.sqrt(np.mean(mean_squared_errors / means**2)))


def rase(image: Floats, reference: Floats) -> float | None:
    """100 × √(mean over bands of MSE) / the mean of all bands. None unless that is positive."""
    return rase_of(*_errors_and_means(image, reference))


def rase_of(mean_squared_errors: Floats, means: Floats) -> float | None:
    if not means.mean() > 0:
        return None
    return float(100 * np.sqrt(mean_squared_errors.mean()) / means.mean())


def gradients(images: Floats) -> Floats:
    """√((Δy² + Δx²) / 2) by forward differences; smaller by one row and one column."""
    corner = images[..., :-1, :-1]
    down, across = images[..., 1:, :-1] - corner, images[..., :-1, 1:] - corner
    return np.asarray(np.sqrt((down * down + across * across) / 2))


def _length(spectra: Floats) -> Floats:
    return np.asarray(np.sqrt(np.einsum("b...,b...->...", spectra, spectra)))


def _errors_and_means(image: Floats, reference: Floats) -> tuple[Floats, Floats]:
    both = np.isfinite(image) & np.isfinite(reference)
    count = np.maximum(both.sum(axis=(1, 2)), 1)
    squared, total = (
        np.sum(x, axis=(1, 2), dtype=float, where=both)
        for x in ((image - reference) ** 2, reference)
    )
    return squared / count, total / count
