"""Fills the stripes that Landsat 7 has had since 2003 with the samples of other dates."""

import re
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from srstac.imaging import Floats, Observations, Radiometry, crop, interpolate, observe, pad
from srstac.plugin import Scene

WIDEST_PX = 14
REACH_PX = 9
ALIKE = 0.3  # the squared difference, in contrasts, below which pixels count the same


def striped_reference(scene: Scene) -> int | None:
    """A composite needs no help: it has every pixel that a frame saw."""
    if scene.reference is None or len(scene.frames) == 1:
        return None
    platform = str(scene.frames[scene.reference].properties.get("platform"))
    return scene.reference if re.fullmatch(r"landsat.?0?7", platform, re.IGNORECASE) else None


def filled(frames: Observations, radiometry: Radiometry, reference: int) -> Observations:
    """With the reference's narrow gaps seen, wherever another frame saw them."""
    others, side = np.arange(len(frames.raw)) != reference, WIDEST_PX + 1
    is_seen = np.isfinite(frames.raw[others]).any(axis=0)
    is_narrow = ndimage.grey_closing(frames.seen, (1, side, side))
    if not (stripes := is_narrow & is_seen & ~frames.seen).any():
        return frames

    # The others' median stands in for the reference, changed as the like ground beside it has.
    median = observe(
        np.where(others[:, None, None, None], frames.raw, np.nan),
        frames.offsets_px,
        radiometry,
        None,
    ).anchor
    guess, raw = interpolate(median, frames.offsets_px[reference]), frames.raw.copy()
    change = np.where(is_seen, raw[reference] - guess, np.nan)
    guess += _from_like_pixels(change, guess / np.sqrt(np.diag(radiometry.detail))[:, None, None])
    raw[reference] = np.where(stripes, guess, raw[reference])
    mended = observe(raw, frames.offsets_px, radiometry, reference)
    for weights in (mended.trust, mended.weights):
        weights[reference][stripes] = 0
    return replace(mended, raw=frames.raw)


def _from_like_pixels(values: Floats, looks: Floats) -> Floats:
    """Each pixel's mean of the known (band, y, x) values near it, by the likeness of `looks`."""
    is_known = pad(np.isfinite(values), REACH_PX)
    known, others = pad(np.nan_to_num(values), REACH_PX), pad(looks, REACH_PX)
    total, count = np.zeros_like(values), np.full_like(values, 1e-30)
    for dy, dx in product(range(-REACH_PX, REACH_PX + 1), repeat=2):
        unlike = ((crop(others, REACH_PX, dy, dx) - looks) ** 2).mean(axis=0)
        weights = crop(is_known, REACH_PX, dy, dx) / ((unlike + ALIKE) * (1 + dy**2 + dx**2)) ** 2
        total += weights * crop(known, REACH_PX, dy, dx)
        count += weights
    return total / count
