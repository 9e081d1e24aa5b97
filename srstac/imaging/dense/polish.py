"""Least squares over a whole motion field, which follows curves that a window averages away."""

import cv2
import numpy as np

from srstac.imaging.arrays import Floats, Mask
from srstac.imaging.filters import fill_gaps, interpolate, local_mean, smooth

ALIASING_SIGMA_PX = 0.6
LIGHT_SIGMA_PX = 3.0
BENDING = 0.4  # the cost of the field's Laplacian, against a misfit of one local contrast
BREAK_PX = 0.7  # a larger step between neighbours is a break, as at a cloud's edge
MAX_SLOPE = 1e3  # in contrasts; only a lone clear pixel, which has no contrast, is steeper
SWEEPS = 25


def polish(fixed: Floats, moving: Floats, shifts_px: Floats, matched: Mask) -> Floats:
    """Gauss-Newton steps on the misfit plus the bending of the field, which is free at breaks."""
    shifts_px = shifts_px.astype(np.float32)
    stiffness = BENDING * (1 - motion_breaks(shifts_px))
    for _ in range(2):
        difference, slopes = _linearised(fixed, moving, shifts_px, matched)
        shifts_px = shifts_px + _step(difference, slopes, shifts_px, stiffness)
    return shifts_px


def motion_breaks(shifts_px: Floats) -> Floats:
    """From 0 where a field (2, y, x) is smooth to 1 where it jumps."""
    jump = np.sqrt(np.square(np.gradient(shifts_px, axis=(1, 2))).sum(axis=(0, 1)))
    return np.asarray(1 - 1 / (1 + (jump / BREAK_PX) ** 6), np.float32)


def misfit_explained(fixed: Floats, moving: Floats) -> float:
    """The share of two registered images' difference that small local shifts would remove.

    It is a quick test, with nothing to compile, of whether dense matching is worth its while.
    """
    if min(fixed.shape) < 2:  # no gradient
        return 0.0
    both = np.isfinite(fixed) & np.isfinite(moving)
    difference, (gy, gx) = _linearised(fixed, moving, np.zeros((2, 1, 1), np.float32), both)
    products = (gy * gy, gy * gx, gx * gx, gy * difference, gx * difference, difference**2)
    yy, yx, xx, yd, xd, misfit = smooth(np.stack(products), 3.0)
    explained = (xx * yd**2 - 2 * yx * yd * xd + yy * xd**2) / (yy * xx - yx**2 + 1e-4)
    return float(explained[both].sum() / (misfit[both].sum() + 1e-12))


def _linearised(
    fixed: Floats, moving: Floats, shifts_px: Floats, usable: Mask
) -> tuple[Floats, Floats]:
    """difference ≈ slopes · step, in units of the local contrast, with outliers weighed down."""
    warped = interpolate(smooth(fill_gaps(fixed), ALIASING_SIGMA_PX)[None], shifts_px[None])[0]
    rows, cols = (np.indices(fixed.shape) + shifts_px).astype(np.float32)
    inside = cv2.remap(np.isfinite(fixed).astype(np.float32), cols, rows, cv2.INTER_LINEAR) > 0.99
    weights = (usable & inside).astype(np.float32)
    pair = np.stack([warped, smooth(fill_gaps(moving), ALIASING_SIGMA_PX)])
    detail = (pair - local_mean(pair, weights, LIGHT_SIGMA_PX)) * weights
    contrast = np.sqrt(local_mean(detail**2, weights, 2 * LIGHT_SIGMA_PX)) + np.float32(1e-20)
    difference = detail[1] / contrast[1] - detail[0] / contrast[0]
    slopes = np.array(np.gradient(pair, axis=(1, 2))) / contrast * weights
    weights *= (np.abs(slopes) < MAX_SLOPE).all(axis=(0, 1))
    weights /= np.sqrt(1 + smooth(difference**2, 1.5) / 0.2**2)
    return difference * weights, slopes.mean(axis=1) * weights


def _step(difference: Floats, slopes: Floats, shifts_px: Floats, stiffness: Floats) -> Floats:
    """By conjugate gradients, with a little damping that leaves unmatched pixels in peace."""

    def bending(field: Floats) -> Floats:
        return _laplacian(stiffness * _laplacian(field))

    residual = slopes * difference - bending(shifts_px)
    step, direction, energy = np.zeros_like(residual), residual, np.vdot(residual, residual)
    for _ in range(SWEEPS):
        product = slopes * (slopes * direction).sum(axis=0) + bending(direction) + 0.002 * direction
        length = energy / (np.vdot(direction, product) + 1e-20)
        step, residual = step + length * direction, residual - length * product
        previous, energy = energy, np.vdot(residual, residual)
        direction = residual + energy / (previous + 1e-20) * direction
    return step


def _laplacian(field: Floats) -> Floats:
    return np.stack([cv2.Laplacian(plane, -1, borderType=cv2.BORDER_REFLECT) for plane in field])
