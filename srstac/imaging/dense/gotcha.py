"""Gotcha (Shin and Muller 2012): best-first region growing from seeds, from coarse to fine."""

from dataclasses import dataclass

import cv2
import numpy as np

from srstac.imaging.arrays import Floats, Mask, block_repeat
from srstac.imaging.dense.polish import polish
from srstac.imaging.filters import fill_gaps, local_mean, smooth, upsample

SPACING_PX = 2  # between the pixels at which a window is fitted
GUESS_SPACING_PX = 8
MIN_LEVEL_PX = 32
MUTUAL_TOLERANCE_PX = 0.3


@dataclass(frozen=True, eq=False)
class DenseMotion:
    """The moving image's pixel (y, x) sees what the fixed one has at (y + dy, x + dx)."""

    shifts_px: Floats  # (2, y, x); continued from the surroundings where nothing matched
    matched: Mask  # (y, x)


def match_densely(
    fixed: Floats, moving: Floats, seeds: Floats | None = None, guess_px: Floats | None = None
) -> DenseMotion:
    """Matches two (y, x) images of about the same contrast, with NaN in their gaps.

    Regions grow from `seeds`, rows of (y, x, dy, dx), and from wherever `guess_px` (2, y or 1,
    x or 1; by default no motion) is within about two pixels.
    """
    guess = np.broadcast_to(np.float32(0) if guess_px is None else guess_px, (2, *moving.shape))
    places = np.indices(moving.shape)
    lattice = np.concatenate([places, guess])[:, ::GUESS_SPACING_PX, ::GUESS_SPACING_PX]
    starts = np.vstack([lattice.reshape(4, -1).T, np.empty((0, 4)) if seeds is None else seeds])

    if min(moving.shape) >= 2 * MIN_LEVEL_PX:
        shifts, weights = _grown(_halved(fixed), _halved(moving), starts / 2)
        coarse = np.concatenate([SPACING_PX * np.indices(weights.shape), shifts])
        starts = np.vstack([starts, 2 * coarse[:, ::2, ::2][:, weights[::2, ::2] > 0].T])
    shifts, weights = _grown(fixed, moving, starts)

    departure = np.where(weights > 0, shifts - guess[:, ::SPACING_PX, ::SPACING_PX], 0)
    filled = np.zeros_like(departure)
    for sigma_nodes in (4.0, 1.5, 0.5):  # each finer mean takes over where it has sure matches
        filled = (smooth(departure * weights, sigma_nodes) + 0.02 * filled) / (
            smooth(weights, sigma_nodes) + 0.02
        )
    y, x = (places / SPACING_PX).astype(np.float32)
    *between, sure = (
        cv2.remap(plane, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        for plane in (*filled.astype(np.float32), (weights > 0).astype(np.float32))
    )
    matched = (sure >= 0.5) & np.isfinite(moving)
    return DenseMotion(polish(fixed, moving, guess + np.stack(between), matched), matched)


def mutual_matches(fixed: Floats, moving: Floats, seeds: Floats) -> Floats:
    """Refines rows of (y, x, dy, dx) by ALSC both ways, and keeps those that return home."""
    from srstac.imaging.dense import alsc

    forward, backward = _prepared(fixed, moving), _prepared(moving, fixed)
    kept = []
    for y, x, *shift in seeds:
        there = np.array([*shift, 0, 0, 0, 0, 0, 0], float)
        if not alsc.correlate(*forward, round(y), round(x), there):
            continue
        back = -there
        if alsc.correlate(*backward, round(y + there[0]), round(x + there[1]), back):
            rounding = np.round(there[:2]) - there[:2]
            returned = back[:2] - back[2:6].reshape(2, 2) @ rounding
            if np.hypot(*(there[:2] + returned)) < MUTUAL_TOLERANCE_PX:
                kept.append([y, x, *(there[:2] - returned) / 2])
    return np.reshape(kept, (-1, 4))


def _grown(fixed: Floats, moving: Floats, seeds: Floats) -> tuple[Floats, Floats]:
    """Shifts on the lattice, and weights up to 1 that are 0 where nothing matched."""
    from srstac.imaging.dense import alsc

    matches = np.zeros((*moving[::SPACING_PX, ::SPACING_PX].shape, alsc.MATCH_SIZE))
    alsc.grow(*_prepared(fixed, moving), np.ascontiguousarray(seeds, float), SPACING_PX, matches)
    weights = (matches[..., alsc.CORRELATION] > 0) / (1 + (matches[..., alsc.ERROR] / 0.1) ** 2)
    return np.moveaxis(matches[..., :2], -1, 0).astype(np.float32), weights.astype(np.float32)


def _prepared(fixed: Floats, moving: Floats) -> tuple[Floats, Floats]:
    """Both smoothed against aliasing; the fixed one oversampled, the moving one with its slopes."""
    from srstac.imaging.dense.alsc import OVERSAMPLING

    soft_fixed, soft_moving = smooth(fill_gaps(np.stack([fixed, moving])), 0.6)
    fine = upsample(soft_fixed, OVERSAMPLING)
    fine[block_repeat(np.isnan(fixed), OVERSAMPLING)] = np.nan
    taps = np.array([1, -8, 0, 8, -1], np.float32) / 12
    slopes = [cv2.filter2D(soft_moving, -1, t) for t in (taps[:, None], taps[None])]
    return fine, np.stack([np.where(np.isnan(moving), np.nan, soft_moving), *slopes])


def _halved(image: Floats) -> Floats:
    seen = np.isfinite(image)
    soft = local_mean(np.where(seen, image, 0), seen.astype(np.float32), 0.8)
    return np.where(seen, soft, np.nan)[::2, ::2]
