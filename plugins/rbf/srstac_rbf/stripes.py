"""Fills the stripes that Landsat 7 has had since 2003 with the samples of other dates."""

import re
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from srstac.imaging import Floats, Observations, Radiometry, crop, interpolate, observe, pad
from srstac.plugin import Scene

# The fill was chosen on two training scenes (benchmark `rbf.scattered`).
WIDEST_PX = 14  # of a gap that counts as a stripe
REACH_PX = 9  # how far a pixel looks for ground that is like it
ALIKE = 0.3  # the squared difference, in contrasts, below which pixels count the same


def striped_reference(scene: Scene) -> int | None:
    """Returns the reference's index if it is from Landsat 7 and other dates can fill it, or None.

    A composite needs no help: it has every pixel that a frame saw.
    """
    if scene.reference is None or len(scene.frames) == 1:
        return None
    platform = str(scene.frames[scene.reference].properties.get("platform"))
    if re.fullmatch(r"landsat.?0?7", platform, re.IGNORECASE):
        return scene.reference
    return None


def filled(frames: Observations, radiometry: Radiometry, reference: int) -> Observations:
    """Returns the frames with the reference's narrow gaps filled, where another frame saw them."""
    others = np.arange(len(frames.raw)) != reference
    is_seen = np.isfinite(frames.raw[others]).any(axis=0)
    is_narrow = ndimage.grey_closing(frames.seen, (1, WIDEST_PX + 1, WIDEST_PX + 1))
    stripes = is_narrow & is_seen & ~frames.seen
    if not stripes.any():
        return frames

    # The others' median stands in for the reference, changed as the like ground beside it has.
    without_reference = np.where(others[:, None, None, None], frames.raw, np.nan)
    median = observe(without_reference, frames.offsets_px, radiometry, None).anchor
    guess = interpolate(median, frames.offsets_px[reference])
    raw = frames.raw.copy()
    change = np.where(is_seen, raw[reference] - guess, np.nan)
    contrasts = np.sqrt(np.diag(radiometry.detail))[:, None, None]
    guess += _from_like_pixels(change, guess / contrasts)
    raw[reference] = np.where(stripes, guess, raw[reference])
    mended = observe(raw, frames.offsets_px, radiometry, reference)
    for weights in (mended.trust, mended.weights):
        weights[reference][stripes] = 0
    return replace(mended, raw=frames.raw)


def _from_like_pixels(values: Floats, looks: Floats) -> Floats:
    """Averages the known (band, y, x) values near each pixel, by the likeness of `looks`."""
    is_known = pad(np.isfinite(values), REACH_PX)
    known, others = pad(np.nan_to_num(values), REACH_PX), pad(looks, REACH_PX)
    total, count = np.zeros_like(values), np.full_like(values, 1e-30)
    for dy, dx in product(range(-REACH_PX, REACH_PX + 1), repeat=2):
        unlike = ((crop(others, REACH_PX, dy, dx) - looks) ** 2).mean(axis=0)
        weights = crop(is_known, REACH_PX, dy, dx) / ((unlike + ALIKE) * (1 + dy**2 + dx**2)) ** 2
        total += weights * crop(known, REACH_PX, dy, dx)
        count += weights
    return total / count
