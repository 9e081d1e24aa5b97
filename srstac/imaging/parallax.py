"""Whether views differ by more motion than a smooth field follows, as over hills and towns."""

from typing import Any

import cv2
import numpy as np

from srstac.imaging.arrays import Floats, Mask
from srstac.imaging.filters import fill_gaps, smooth

# No measurement is on record for any of these.
LEAST_PX = 0.75  # a shorter flow is no parallax
LEAST_SIDE_PX = 32
LEAST_SHARED = 0.25  # of the pixels, which both images have to show
MIN_LIKENESS, MIN_GAIN = 0.7, 0.25  # of the local correlation, once the motion is followed
ALIASING_SIGMA_PX, HAZE_SIGMA_PX = 0.6, 6.0  # the flow follows what lies between these blurs
CONTRAST_SIGMA_PX = 12.0
DETAIL_SIGMA_PX = 2.0  # what this blur removes of that is correlated
CORRELATION_SIGMA_PX = 4.0
LEVELS_PER_CONTRAST = 40  # of the 8 bits that OpenCV's flow takes


def displaced_share(fixed: Floats, moving: Floats) -> float | None:
    """Returns the share of two images that is `displaced`, or None if they share too little.

    It decides whether a composite follows one frame. Whether dense matching pays is told by
    `dense.misfit_explained`.
    """
    both = np.isfinite(fixed) & np.isfinite(moving)
    if min(fixed.shape) < LEAST_SIDE_PX or both.mean() < LEAST_SHARED:
        return None
    return float(displaced(fixed, moving)[both].mean())


def displaced(fixed: Floats, moving: Floats) -> Mask:
    """Returns where two registered (y, x) images plainly match a pixel or more away.

    Noise and change do not: optical flow finds some motion in them, but no likeness.
    """
    both = np.isfinite(fixed) & np.isfinite(moving)
    if min(fixed.shape) < LEAST_SIDE_PX or not both.any():
        return np.zeros_like(both)
    pair = fill_gaps(np.stack([fixed, moving]))
    pair = smooth(pair, ALIASING_SIGMA_PX) - smooth(pair, HAZE_SIGMA_PX)
    pair /= np.sqrt(smooth(pair**2, CONTRAST_SIGMA_PX)) + np.float32(1e-20)
    detail = pair - smooth(pair, DETAIL_SIGMA_PX)
    before = _correlation(*detail)
    if before[both].min() > 1 - MIN_GAIN:
        return np.zeros_like(both)

    matcher = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    matcher.setFinestScale(0)
    first, second = np.clip(128 + LEVELS_PER_CONTRAST * pair, 0, 255).astype(np.uint8)
    flow = matcher.calc(first, second, np.empty(0))

    rows, cols = np.indices(fixed.shape, np.float32)
    moved: Any = cv2.remap(detail[1], cols + flow[..., 0], rows + flow[..., 1], cv2.INTER_LINEAR)
    after = _correlation(detail[0], moved)
    is_far = np.hypot(flow[..., 0], flow[..., 1]) > LEAST_PX
    return np.asarray(both & is_far & (after > np.maximum(MIN_LIKENESS, before + MIN_GAIN)))


def _correlation(one: Floats, other: Floats) -> Floats:
    """Returns the correlation of two images of detail around each pixel."""
    products = np.stack([one * other, one * one, other * other])
    shared, first, second = smooth(products, CORRELATION_SIGMA_PX)
    return np.asarray(shared / (np.sqrt(first * second) + np.float32(1e-20)))
