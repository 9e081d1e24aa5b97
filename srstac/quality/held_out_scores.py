"""Scores a reconstruction on frames that it was not given, against two rivals.

One rival is a single frame, and the other the plain mean of the frames. All three may correct their
prediction by the 3 × 3 filter that fits best, so none wins by gain, sharpness or a small shift.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from srstac.imaging import Floats, Mask, Observations, interpolate, local_mean, smooth
from srstac.imaging.observations import ALIASING, LIGHT_SIGMA_PX, TRUST_SIGMA_PX, TRUST_TOLERANCE
from srstac.plugin import Scene
from srstac.quality.metrics import Sums, ratio, significant
from srstac.schema import HeldOut

# No measurement of these is on record. docs/quality.md has what the whole check is worth.
SAME_PHASE_PX = 0.1  # frames this close sample the same places, and count as one
INSET_PX = 2  # beside a cell the frame is not held out
MIN_PIXELS = 50  # in a cell
MIN_CELLS = 3
LEAST_ERROR = 0.01  # of the contrast: keeps the gain finite between exact copies
FALLBACK_WEIGHT = 1e-3  # of the rival in a mean, for pixels in which no frame has any
GAP_SIGMA_PX, MAX_GAP_SHARE = 0.7, 0.01  # a pixel is left out if its smoothed gaps reach this


class Block(NamedTuple):
    """Where one frame is held out."""

    frame: int
    rows: slice
    cols: slice


def prediction_sums(
    scene: Scene,
    given: Observations,
    predicted: Floats,
    real: Floats,
    cells: Sequence[Block],
    rival: int,
) -> Sums:
    """Adds up how well the method and its two rivals predict the hidden cells.

    Args:
        scene: The scene.
        given: The observations that the method got, which lack the cells.
        predicted: The frames as its result predicts them, (frame, band, y, x).
        real: The frames with their cells, in the same shape.
        cells: Where each frame was hidden.
        rival: The single frame to compete with.

    Returns:
        The sums, which are empty if no cell has enough pixels.
    """
    light = scene.radiometry
    offsets_px = given.offsets_px
    sampled_px = given.as_sampled().offsets_px
    apart_px = scene.motion.mean_px[:, 0] - scene.motion.mean_px[rival, 0]
    in_phase = np.hypot(*(apart_px - apart_px.round()).T) < SAME_PHASE_PX
    rivals = [_mean_frame(given, chosen, rival) for chosen in (in_phase, np.ones_like(in_phase))]
    least = LEAST_ERROR**2 * np.diag(light.detail)

    logs = []
    pixels = np.zeros(len(real))
    for frame, rows, cols in cells:
        moved_px = sampled_px[frame] - offsets_px[rival]
        guesses = np.array([predicted[frame], *(interpolate(x, moved_px) for x in rivals)])
        target = light.level(real[frame, :, rows, cols], frame)
        target[np.isnan(given.raw[rival, :, rows, cols])] = np.nan
        errors, count = _errors(target, guesses[..., rows, cols], light.misfit[frame])
        if count >= MIN_PIXELS:
            logs.append(10 * np.log10(errors + least))
            pixels[frame] += count
    if not logs:
        return {}
    errors_db = np.array(logs)  # (cell, guess, band)
    gains_db = (errors_db[:, 1] - errors_db[:, 0]).mean(axis=1)
    return {
        "held_out_cells": np.array([len(logs), (gains_db**2).sum()]),
        "held_out_errors_db": errors_db.sum(axis=0),
        "held_out_pixels": pixels,
    }


def held_out(sums: Sums, scene: Scene) -> HeldOut | None:
    """Works out the held-out gains from their sums, or returns None for too few cells."""
    cells, squared_gains = sums.get("held_out_cells", (0, 0))
    if cells < MIN_CELLS:
        return None
    errors_db = sums["held_out_errors_db"] / cells
    gain_db, over_mean_db = (errors_db[1:] - errors_db[0]).mean(axis=1)
    variance = max(squared_gains / cells - gain_db**2, 0)
    own, single = (
        {band.name: significant(10 ** (db / 20)) for band, db in zip(scene.bands, row, strict=True)}
        for row in errors_db[:2]
    )
    pixels = sums["held_out_pixels"]
    return HeldOut(
        gain_db=round(gain_db, 2) + 0.0,
        margin_db=round(2 * np.sqrt(variance / (cells - 1)), 2),
        gain_over_mean_db=round(over_mean_db, 2) + 0.0,
        error=own,
        single_frame_error=single,
        frames=[frame.id for frame, count in zip(scene.frames, pixels, strict=True) if count],
        pixels=int(pixels.sum()),
    )


def _mean_frame(given: Observations, chosen: Mask, grid: int) -> Floats:
    """Returns the weighted mean of the chosen frames, at the samples of the frame `grid`."""
    weight = np.full_like(given.anchor, FALLBACK_WEIGHT)
    total = weight * given.values[grid]
    for frame in np.flatnonzero(chosen):
        moved_px = given.offsets_px[grid] - given.offsets_px[frame]
        total += given.weights[frame] * interpolate(given.values[frame], moved_px)
        weight += given.weights[frame]
    return np.asarray(total / weight)


def _errors(target: Floats, guesses: Floats, misfit: Floats) -> tuple[Floats, int]:
    """Returns mean squared errors (guess, band) in a cell's detail, and the pixels behind them."""
    gaps = np.isnan(target).sum(axis=0, dtype=np.float32)
    usable = (smooth(gaps, GAP_SIGMA_PX) < MAX_GAP_SHARE).astype(np.float32)
    inner = np.s_[..., INSET_PX:-INSET_PX, INSET_PX:-INSET_PX]
    count = int(usable[inner].sum())
    if count < MIN_PIXELS:
        return np.zeros(guesses.shape[:2]), count
    images = np.concatenate([np.nan_to_num(target)[None], guesses])
    images = (images - local_mean(images, usable, LIGHT_SIGMA_PX)) * usable
    target, guesses = images[0], images[1:]

    # Changed ground is left out as the run does it, but by a rule that favours no guess.
    tolerance = misfit[:, None, None] ** 2 + ALIASING**2 * smooth(target**2, TRUST_SIGMA_PX)
    change = smooth(((target - guesses) ** 2 / tolerance).mean(axis=(0, 1)), TRUST_SIGMA_PX)
    roots = np.sqrt(usable / (1 + (change / TRUST_TOLERANCE) ** 2))[inner].reshape(-1, 1)

    # Each guess gets the 3 × 3 filter that fits best, by weighted least squares.
    near = sliding_window_view(guesses, (3, 3), axis=(-2, -1))[..., 1:-1, 1:-1, :, :]
    near = near.reshape(*guesses.shape[:2], -1, 9) * roots.astype(float)
    wanted = target[inner].reshape(len(target), -1, 1) * roots
    across = near.swapaxes(-1, -2)
    missed = wanted - near @ (np.linalg.pinv(across @ near, hermitian=True) @ (across @ wanted))
    return ratio((missed**2).sum(axis=(-2, -1)), (roots**2).sum()), count
