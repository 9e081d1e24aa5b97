"""Least squares over a whole motion field, which follows curves that a window averages away."""

import cv2
import numpy as np

from srstac.imaging.arrays import Floats, Mask
from srstac.imaging.filters import fill_gaps, interpolate, local_mean, smooth

# No measurement is on record for any of these.
ALIASING_SIGMA_PX = 0.6
LIGHT_SIGMA_PX = 3.0
BENDING = 0.4  # the cost of the field's Laplacian, against a misfit of one local contrast
BREAK_PX = 0.7  # a larger step between neighbours is a break, as at a cloud's edge
MAX_SLOPE = 1e3  # in contrasts; only a lone clear pixel, which has no contrast, is steeper
OUTLIER_MISFIT = 0.2  # in contrasts; a pixel with this local misfit counts half
OUTLIER_SIGMA_PX = 1.5
STEPS = 2
SWEEPS = 25  # of conjugate gradients, in each step
DAMPING = 0.002  # leaves unmatched pixels in peace
LOCAL_SHIFT_SIGMA_PX = 3.0  # of the neighbourhood that has one shift in `misfit_explained`


def polish(fixed: Floats, moving: Floats, shifts_px: Floats, matched: Mask) -> Floats:
    """Refines a field of shifts (2, y, x) between two images, from its matched pixels.

    It takes Gauss-Newton steps on the misfit plus the bending of the field, which is free at
    breaks.
    """
    shifts_px = shifts_px.astype(np.float32)
    stiffness = BENDING * (1 - motion_breaks(shifts_px))
    for _ in range(STEPS):
        difference, slopes = _linearised(fixed, moving, shifts_px, matched)
        shifts_px = shifts_px + _step(difference, slopes, shifts_px, stiffness)
    return shifts_px


def motion_breaks(shifts_px: Floats) -> Floats:
    """Rates how abruptly a motion changes at each pixel.

    Args:
        shifts_px: The field of (dy, dx) in pixels, (2, y, x).

    Returns:
        A plane (y, x), from 0 where the field is smooth to 1 where it jumps.
    """
    jump = np.sqrt(np.square(np.gradient(shifts_px, axis=(1, 2))).sum(axis=(0, 1)))
    return np.asarray(1 - 1 / (1 + (jump / BREAK_PX) ** 6), np.float32)


def misfit_explained(fixed: Floats, moving: Floats) -> float:
    """Measures how much of two registered images' difference small local shifts would remove.

    It is a quick test, with nothing to compile, of whether dense matching is worth its while.
    Whether a composite follows one frame is told by `parallax.displaced_share`.

    Args:
        fixed: One image, (y, x), NaN in gaps.
        moving: The other, of the same shape.

    Returns:
        The share of the squared difference, from 0 to 1.
    """
    if min(fixed.shape) < 2:  # no gradient
        return 0.0
    both = np.isfinite(fixed) & np.isfinite(moving)
    difference, (gy, gx) = _linearised(fixed, moving, np.zeros((2, 1, 1), np.float32), both)
    products = (gy * gy, gy * gx, gx * gx, gy * difference, gx * difference, difference**2)
    yy, yx, xx, yd, xd, misfit = smooth(np.stack(products), LOCAL_SHIFT_SIGMA_PX)
    explained = (xx * yd**2 - 2 * yx * yd * xd + yy * xd**2) / (yy * xx - yx**2 + 1e-4)
    return float(explained[both].sum() / (misfit[both].sum() + 1e-12))


def _linearised(
    fixed: Floats, moving: Floats, shifts_px: Floats, usable: Mask
) -> tuple[Floats, Floats]:
    """Returns the difference (y, x) and the slopes (2, y, x), where difference ≈ slopes · step.

    Both are in units of the local contrast, with outliers weighed down.
    """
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
    weights /= np.sqrt(1 + smooth(difference**2, OUTLIER_SIGMA_PX) / OUTLIER_MISFIT**2)
    return difference * weights, slopes.mean(axis=1) * weights


def _step(difference: Floats, slopes: Floats, shifts_px: Floats, stiffness: Floats) -> Floats:
    """Solves for one damped Gauss-Newton step (2, y, x), by conjugate gradients."""

    def bending(field: Floats) -> Floats:
        return _laplacian(stiffness * _laplacian(field))

    residual = slopes * difference - bending(shifts_px)
    step = np.zeros_like(residual)
    direction = residual
    energy = np.vdot(residual, residual)
    for _ in range(SWEEPS):
        misfit = slopes * (slopes * direction).sum(axis=0)
        product = misfit + bending(direction) + DAMPING * direction
        length = energy / (np.vdot(direction, product) + 1e-20)
        step = step + length * direction
        residual = residual - length * product
        previous, energy = energy, np.vdot(residual, residual)
        direction = residual + energy / (previous + 1e-20) * direction
    return step


def _laplacian(field: Floats) -> Floats:
    return np.stack([cv2.Laplacian(plane, -1, borderType=cv2.BORDER_REFLECT) for plane in field])
