"""One motion for every frame and band of a scene, from a few sample windows.

Matching two bands is not enough. A tree is dark in red and bright in near infrared, and its shadow
is dark in both, which looks like a shift of half a pixel towards the sun. So each band is refined
until the bands already aligned, together, best explain its finest detail.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from srstac.cores import map_on_cores
from srstac.imaging.arrays import Floats
from srstac.imaging.blocks import WindowPair, frozen
from srstac.imaging.filters import interpolate, smooth
from srstac.imaging.matching import estimate_motion, match
from srstac.imaging.motion import Motion

Estimator = Callable[[Sequence[WindowPair], tuple[int, int]], Motion | None]

MIN_EXPLAINED = 0.25  # mean log of total over residual variance; unrelated bands reach 0.15

# No measurement is on record for the rest.
WITNESSES = 2  # further frames in which the bands have to be shifted too
MIN_BENDING_COHERENCE = 0.5  # a weaker likeness cannot be trusted to follow bends
FAR_GUESS_PX = 0.75  # beyond it a match may be false, so no shift at all is tried too
# How far a match can be wrong: for like bands, and what unlike ones add, over so many pixels.
LIKE_DOUBT_PX, UNLIKE_DOUBT_PX = 0.08, 0.4
AMPLE_PIXELS = 128**2

DETAIL_SIGMA_PX = 0.7  # what this blur removes is the finest detail
CELL_PX = 6  # within a cell, one band is taken to be a linear mix of the others
MIN_CELLS = 8
MAX_EXPLAINING_BANDS = 4
RIDGE = 0.02  # is added to each variance in a cell, at unit contrast
CURVATURE_RIDGE = 1e-3
MAX_STEPS = 5
DAMPING = 0.6  # central differences see under half of the slope of detail this fine
MAX_STEP_PX, LAST_STEP_PX = 0.3, 0.01


@dataclass(frozen=True, eq=False)
class Samples:
    """Windows of all frames of a scene."""

    windows: Floats  # (window, frame, band, y, x)
    origins: Sequence[tuple[int, int]]
    shape: tuple[int, int]  # of the scene


def register(
    survey: Samples, base: int, base_band: int | None, estimator: Estimator = estimate_motion
) -> list[Motion | None]:
    """Returns each frame's motion against frame `base`, or None for a frame without a match.

    A motion's nodes are (band or 1, 2, rows, cols). If the bands of the base frame are shifted
    against `base_band`, every band gets its own motion.
    """
    still = Motion.shift((0, 0), survey.shape)
    band_motions = None if base_band is None else _band_motions(survey, base, base_band)
    if band_motions:
        groups = [slice(band, band + 1) for band in range(len(band_motions))]
    else:  # all bands move as one
        groups = [slice(None)]
        band_motions = [still]
    fixed = [list(map(frozen, survey.windows[:, base, bands])) for bands in groups]

    def frame_motion(frame: int) -> Motion | None:
        motions = []
        for bands, windows, within_base in zip(groups, fixed, band_motions, strict=True):
            moving = survey.windows[:, frame, bands]
            pairs = list(map(WindowPair, windows, moving, survey.origins))
            motion = still if frame == base else estimator(pairs, survey.shape)
            if motion is None:
                return None
            motions.append(motion + within_base)
        return Motion.stack(motions)

    return map_on_cores(frame_motion, range(survey.windows.shape[1]))


def _band_motions(survey: Samples, base: int, base_band: int) -> list[Motion] | None:
    """Returns the motion of each band of the base frame, or None if the bands lie on each other.

    An unmasked cloud is shifted between bands too, so the next clearest frames have to agree.
    """
    clear = np.isfinite(survey.windows[:, :, base_band]).sum(axis=(0, 2, 3))
    others = [frame for frame in np.argsort(-clear) if frame != base and clear[frame]]

    def shifted(frame: int) -> list[Motion] | None:
        return match_bands(survey.windows[:, frame], survey.origins, base_band, survey.shape)

    motions = shifted(base)
    if motions and all(map(shifted, others[:WITNESSES])):
        return motions
    return None


def whole_pixel_align(frames: Floats, shifts_px: Floats, margin_px: int) -> tuple[Floats, Floats]:
    """Picks for each grid pixel the sample of each frame that lies nearest, without resampling.

    `frames` is (frame, band, y, x) with `margin_px` extra on every side, and `shifts_px` is
    (frame, band or 1, 2, y or 1, x or 1). Returns the samples and their offsets, within ±0.5.
    """
    height, width = (n - 2 * margin_px for n in frames.shape[-2:])
    whole = np.round(shifts_px)
    aligned = np.empty((*frames.shape[:2], height, width), np.float32)
    for frame, band in np.ndindex(frames.shape[:2]):
        top, left = margin_px - whole[frame, band % whole.shape[1]].astype(np.intp)
        if np.ptp(top) == np.ptp(left) == 0:
            y, x = top.flat[0], left.flat[0]
            aligned[frame, band] = frames[frame, band, y : y + height, x : x + width]
        else:
            rows, cols = np.ogrid[:height, :width]
            aligned[frame, band] = frames[frame, band][rows + top, cols + left]
    return aligned, shifts_px - whole


def match_bands(
    windows: Floats, origins: Sequence[tuple[int, int]], base: int, shape: tuple[int, int]
) -> list[Motion] | None:
    """Returns each band's motion against band `base`, from windows (window, band, y, x).

    It returns None if no band is further off than the match can be wrong, which is more for small
    images and for bands of little likeness. Bands that are aligned already then stay exactly as
    they are.
    """
    still = Motion.shift((0, 0), shape)
    fixed = [frozen(window[[base]]) for window in windows]

    def pairwise(band: int) -> tuple[Motion, float]:
        pairs = list(map(WindowPair, fixed, windows[:, [band]], origins))
        motion, coherence = match(pairs, shape) or (still, 0.0)
        if coherence > MIN_BENDING_COHERENCE:
            return motion, coherence
        return Motion.shift(motion.mean_px, shape), coherence

    others = [band for band in range(windows.shape[1]) if band != base]
    guesses = dict(zip(others, map_on_cores(pairwise, others), strict=True))
    likeness = max((coherence for _, coherence in guesses.values()), default=0)
    pixels = np.isfinite(windows[:, base]).sum() + 1
    smallness = max(1, (AMPLE_PIXELS / pixels) ** 0.25)
    doubt_px = (LIKE_DOUBT_PX + UNLIKE_DOUBT_PX * (1 - likeness)) * smallness
    if all(np.abs(guess.mean_px).max() < doubt_px / 2 for guess, _ in guesses.values()):
        return None

    detail = _finest_detail(windows)
    motions = {base: still}
    aligned = [detail[:, base]]
    for band in sorted(others, key=lambda band: -guesses[band][1]):
        guess = guesses[band][0]
        starts = [guess]
        if np.abs(guess.mean_px).max() > FAR_GUESS_PX:
            starts.append(still)
        known = _cells(np.stack(aligned[:MAX_EXPLAINING_BANDS], axis=1))
        tries = [_refine(detail[:, band], origins, start, known) for start in starts]
        motion, explained = max(tries, key=lambda attempt: attempt[1])
        motions[band] = motion if explained > MIN_EXPLAINED else still
        aligned.append(_moved(detail[:, band], origins, motions[band]))
    if all(np.abs(motion.mean_px).max() < doubt_px for motion in motions.values()):
        return None
    return [motions[band] for band in range(windows.shape[1])]


def _finest_detail(windows: Floats) -> Floats:
    """Returns each band's finest detail at unit contrast, and NaN beside gaps and borders."""
    detail = windows - smooth(windows, DETAIL_SIGMA_PX)
    detail[..., [0, -1], :] = detail[..., [0, -1]] = np.nan
    size = np.nansum(np.abs(detail), axis=(0, 2, 3)) / (np.isfinite(detail).sum(axis=(0, 2, 3)) + 1)
    return np.asarray(detail / (size[:, None, None] + 1e-30), np.float32)


def _moved(detail: Floats, origins: Sequence[tuple[int, int]], motion: Motion) -> Floats:
    """Returns one band's windows (window, y, x) with their motion undone."""
    moved = [
        interpolate(window[None], -motion.over(*origin, *window.shape)[None])[0]
        for window, origin in zip(detail, origins, strict=True)
    ]
    return np.stack(moved)


def _cells(windows: Floats) -> Floats:
    """Cuts (window, band, y, x) into (cell, band, pixel), leaving out what fills no cell."""
    count, bands, height, width = windows.shape
    rows, cols = height // CELL_PX, width // CELL_PX
    cut = windows[..., : rows * CELL_PX, : cols * CELL_PX]
    cells = cut.reshape(count, bands, rows, CELL_PX, cols, CELL_PX).transpose(0, 2, 4, 1, 3, 5)
    return cells.reshape(-1, bands, CELL_PX**2)


def _refine(
    detail: Floats, origins: Sequence[tuple[int, int]], motion: Motion, known: Floats
) -> tuple[Motion, float]:
    """Shifts a band until the `known` cells explain it best, and returns how well they then do.

    It takes Gauss-Newton steps on Σ log(residual variance / total variance) over the cells.
    """
    explained = 0.0
    for _ in range(MAX_STEPS):
        moved = _moved(detail, origins, motion)
        own = _cells(np.stack([*np.gradient(moved, axis=(1, 2)), moved], axis=1))
        whole = np.isfinite(own.sum(axis=(1, 2)) + known.sum(axis=(1, 2)))
        if whole.sum() < MIN_CELLS:
            return motion, 0.0
        a, b = own[whole] / CELL_PX, known[whole] / CELL_PX
        total, shared = a @ a.mT, b @ a.mT
        left = total - shared.mT @ np.linalg.solve(b @ b.mT + RIDGE * np.eye(b.shape[1]), shared)
        variance, residual = total[:, 2, 2:] + RIDGE, left[:, 2, 2:] + RIDGE
        slope = (left[:, :2, 2] / residual - total[:, :2, 2] / variance).sum(axis=0)
        curvature = (left[:, :2, :2] * (1 / residual - 1 / variance)[:, None]).sum(axis=0)
        step = np.linalg.solve(curvature + CURVATURE_RIDGE * np.eye(2), slope)
        step = np.clip(DAMPING * step, -MAX_STEP_PX, MAX_STEP_PX)
        motion += Motion.shift(step, motion.shape)
        explained = float(np.average(np.log(variance / residual), weights=np.minimum(variance, 1)))
        if np.abs(step).max() < LAST_STEP_PX:
            break
    return motion, explained
