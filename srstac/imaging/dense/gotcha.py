"""Gotcha (Shin and Muller 2012): best-first region growing from seeds, from coarse to fine."""

from dataclasses import dataclass

import cv2
import numpy as np

from srstac.imaging.arrays import Floats, Mask, block_repeat
from srstac.imaging.dense.polish import polish
from srstac.imaging.filters import fill_gaps, local_mean, smooth, upsample

# No measurement is on record for any of these.
SPACING_PX = 2  # between the pixels at which a window is fitted
GUESS_SPACING_PX = 8  # between the seeds that the guess gives
MIN_LEVEL_PX = 32  # the least side of a halved image that is matched first
HALVING_SIGMA_PX = 0.8
ALIASING_SIGMA_PX = 0.6
MUTUAL_TOLERANCE_PX = 0.3
HALF_WEIGHT_ERROR_PX = 0.1  # a match with this error counts half
FILL_SIGMAS_NODES = (4.0, 1.5, 0.5)  # of the local means that continue the matches
WIDER_MEAN_WEIGHT = 0.02  # where the matches weigh less, the wider mean prevails


@dataclass(frozen=True, eq=False)
class DenseMotion:
    """The moving image's pixel (y, x) sees what the fixed one has at (y + dy, x + dx)."""

    shifts_px: Floats  # (2, y, x); continued from the surroundings where nothing matched
    matched: Mask  # (y, x)


def match_densely(
    fixed: Floats, moving: Floats, seeds: Floats | None = None, guess_px: Floats | None = None
) -> DenseMotion:
    """Measures the motion of every pixel between two images of about the same contrast.

    Args:
        fixed: The image to match to, (y, x), NaN in gaps.
        moving: The other, of the same shape.
        seeds: Known matches from which regions grow, as rows of (y, x, dy, dx) in pixels.
        guess_px: The motion to expect, (2, y or 1, x or 1), by default none. Regions also grow from
            wherever it is right within about two pixels.

    Returns:
        The shift of each pixel of the moving image, and whether it was matched.
    """
    if guess_px is None:
        guess_px = np.zeros((2, 1, 1), np.float32)
    if seeds is None:
        seeds = np.empty((0, 4))
    guess = np.broadcast_to(guess_px, (2, *moving.shape))
    places = np.indices(moving.shape)
    lattice = np.concatenate([places, guess])[:, ::GUESS_SPACING_PX, ::GUESS_SPACING_PX]
    starts = np.vstack([lattice.reshape(4, -1).T, seeds])

    if min(moving.shape) >= 2 * MIN_LEVEL_PX:
        shifts, weights = _grown(_halved(fixed), _halved(moving), starts / 2)
        coarse = np.concatenate([SPACING_PX * np.indices(weights.shape), shifts])
        starts = np.vstack([starts, 2 * coarse[:, ::2, ::2][:, weights[::2, ::2] > 0].T])
    shifts, weights = _grown(fixed, moving, starts)

    departure = np.where(weights > 0, shifts - guess[:, ::SPACING_PX, ::SPACING_PX], 0)
    filled = np.zeros_like(departure)
    for sigma_nodes in FILL_SIGMAS_NODES:  # each finer mean takes over where it has sure matches
        sums = smooth(departure * weights, sigma_nodes) + WIDER_MEAN_WEIGHT * filled
        filled = sums / (smooth(weights, sigma_nodes) + WIDER_MEAN_WEIGHT)
    y, x = (places / SPACING_PX).astype(np.float32)
    *between, sure = (
        cv2.remap(plane, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
        for plane in (*filled.astype(np.float32), (weights > 0).astype(np.float32))
    )
    matched = (sure >= 0.5) & np.isfinite(moving)
    return DenseMotion(polish(fixed, moving, guess + np.stack(between), matched), matched)


def mutual_matches(fixed: Floats, moving: Floats, seeds: Floats) -> Floats:
    """Refines matches by ALSC both ways, and keeps those that return home.

    Args:
        fixed: The image to match to, (y, x), NaN in gaps.
        moving: The other, of the same shape.
        seeds: Rows of (y, x, dy, dx) in pixels: the moving pixel (y, x) sees about what the fixed
            image has at (y + dy, x + dx).

    Returns:
        The rows that hold, (n, 4), each with the mean of both ways for its shift.
    """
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
    """Returns shifts (2, row, column) on the lattice, and weights up to 1, or 0 if unmatched."""
    from srstac.imaging.dense import alsc

    matches = np.zeros((*moving[::SPACING_PX, ::SPACING_PX].shape, alsc.MATCH_SIZE))
    alsc.grow(*_prepared(fixed, moving), np.ascontiguousarray(seeds, float), SPACING_PX, matches)
    is_matched = matches[..., alsc.CORRELATION] > 0
    weights = is_matched / (1 + (matches[..., alsc.ERROR] / HALF_WEIGHT_ERROR_PX) ** 2)
    return np.moveaxis(matches[..., :2], -1, 0).astype(np.float32), weights.astype(np.float32)


def _prepared(fixed: Floats, moving: Floats) -> tuple[Floats, Floats]:
    """Returns the fixed image oversampled, and the moving one with its slopes, (3, y, x).

    Both are smoothed against aliasing.
    """
    from srstac.imaging.dense.alsc import OVERSAMPLING

    soft_fixed, soft_moving = smooth(fill_gaps(np.stack([fixed, moving])), ALIASING_SIGMA_PX)
    fine = upsample(soft_fixed, OVERSAMPLING)
    fine[block_repeat(np.isnan(fixed), OVERSAMPLING)] = np.nan
    taps = np.array([1, -8, 0, 8, -1], np.float32) / 12  # a fourth-order difference
    slopes = [cv2.filter2D(soft_moving, -1, t) for t in (taps[:, None], taps[None])]
    return fine, np.stack([np.where(np.isnan(moving), np.nan, soft_moving), *slopes])


def _halved(image: Floats) -> Floats:
    """Returns every second pixel of an image after smoothing it. Its gaps stay NaN."""
    seen = np.isfinite(image)
    soft = local_mean(np.where(seen, image, 0), seen.astype(np.float32), HALVING_SIGMA_PX)
    return np.where(seen, soft, np.nan)[::2, ::2]
