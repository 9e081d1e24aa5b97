"""Interpolation of samples that follow no pattern, such as those of a rotated grid. On the CPU.

The same Gaussian basis, solved for a whole tile: the fine image F minimises
Σ w (F(sample's place) − sample)² + λ Fᵀ Φ⁻¹ F, where Φ⁻¹ is a filter.
"""

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg

from srstac.imaging import Floats, Observations, Radiometry, convolve, upsample
from srstac_rbf.interpolation import Interpolation
from srstac_rbf.rules import Radial
from srstac_rbf.wiener import deblur

LEAST_TRUST = 0.02  # a gap holds the anchor's guess, which then keeps the surface in place
STIFFEST = 1e3  # times the samples' own weight
TOLERANCE, MAX_STEPS = 2e-4, 60
_SPLINE = np.array([1, 6, 1], np.float32) / 8  # the quadratic B-spline at whole pixels


def from_scattered(
    design: Interpolation, frames: Observations, samples: tuple[Floats, Floats], light: Radiometry
) -> Floats:
    """The fine image (band, y, x), from `Tile.file_samples`."""
    (raw, offsets_px), scale = samples, design.scale
    # A sample half a pixel away has the same haze, so it takes the same correction.
    values = frames.values + np.nan_to_num(raw - frames.raw) / light.gain[..., None, None]
    means = frames.anchor.mean(axis=(1, 2), keepdims=True)
    mixed = np.tensordot(design.mix, values - means, (1, 1)).astype(np.float32)
    starts = upsample(np.tensordot(design.mix, frames.anchor - means, 1), scale)
    weights = np.maximum(frames.trust.min(axis=1), LEAST_TRUST) / design.variances[:, None, None]

    fine, sampling = [], None
    for band, (rule, planes, start) in enumerate(zip(design.rules, mixed, starts, strict=True)):
        assert isinstance(rule, Radial)
        if sampling is None or frames.offsets_px.shape[1] > 1:
            sampling = _sampling(offsets_px[:, band], scale)
        density = float((1 / design.variances).sum()) / scale**2
        stiffness = _stiffness(rule, start.shape, scale, STIFFEST * density)
        fine.append(_solve(sampling, weights.ravel(), planes.ravel(), stiffness, density, start))
    blurred = np.tensordot(np.linalg.inv(design.mix), convolve(np.array(fine), _SPLINE), 1)
    bands = zip(blurred.astype(np.float32), design.psfs, design.damping, strict=True)
    return np.asarray([deblur(band, psf, scale, damping) for band, psf, damping in bands] + means)


def _sampling(offsets_px: Floats, scale: int) -> sparse.csr_array:
    """From a fine image's spline coefficients to the samples at offsets (frame, 2, y, x)."""
    shape = offsets_px.shape[2:]
    places = (np.indices(shape, np.float32) + offsets_px + 0.5) * scale - 0.5
    places = places.swapaxes(0, 1).reshape(2, -1, 1)
    nodes = np.round(places) + np.arange(-1, 2, dtype=np.float32)
    distance = np.abs(nodes - places)
    down, across = 0.5 * (1.5 - distance) ** 2 - 1.5 * np.maximum(0.5 - distance, 0) ** 2
    rows, cols = (
        x.astype(np.int32).clip(0, n * scale - 1) for x, n in zip(nodes, shape, strict=True)
    )
    taps = (down[:, :, None] * across[:, None]).ravel()
    index = (rows[:, :, None] * (shape[1] * scale) + cols[:, None]).ravel()
    starts = np.arange(0, len(taps) + 1, 9, dtype=np.int32)
    return sparse.csr_array((taps, index, starts), (len(rows), shape[0] * shape[1] * scale**2))


def _stiffness(rule: Radial, shape: tuple[int, int], scale: int, limit: float) -> Floats:
    """λ Φ⁻¹ at the frequencies of a cosine transform."""
    fy, fx = (np.arange(n) * scale / (2 * n) for n in shape)
    squared = (np.pi * rule.width_px) ** 2 * (fy[:, None] ** 2 + fx**2)
    stiffness = rule.smoothing * np.exp(squared) / (np.pi * (rule.width_px * scale) ** 2)
    return np.asarray(np.minimum(stiffness, limit), np.float32)


def _solve(
    sampling: sparse.csr_array,
    weights: Floats,
    values: Floats,
    stiffness: Floats,
    density: float,
    start: Floats,
) -> Floats:
    """By conjugate gradients, in the cosine transform."""

    def spread(values: Floats) -> Floats:
        return np.asarray(
            fft.dctn((sampling.T @ (weights * values)).reshape(start.shape), norm="ortho")
        ).ravel()

    def image(spectrum: Floats) -> Floats:
        return np.asarray(fft.idctn(spectrum.reshape(start.shape), norm="ortho"))

    def curvature(spectrum: Floats) -> Floats:
        return spread(sampling @ image(spectrum).ravel()) + stiffness.ravel() * spectrum

    system = LinearOperator((start.size, start.size), curvature, dtype=np.float32)
    inverse = sparse.diags_array(1 / (density + stiffness.ravel()))
    first = fft.dctn(start, norm="ortho").ravel()
    return image(cg(system, spread(values), first, rtol=TOLERANCE, maxiter=MAX_STEPS, M=inverse)[0])
