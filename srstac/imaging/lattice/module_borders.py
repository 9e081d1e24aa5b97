"""Finds the border between two detector modules, at which the lattice's phases jump.

It runs along the track, and is straight within a block. It is given as a side: each cell's distance
from it along the row, in cells, positive on the left.
"""

import numpy as np

from srstac.imaging.arrays import Floats
from srstac.imaging.lattice.spectrum import Waves, blurred_waves, power_of

SLOPE_DOUBT = 0.05  # modules are turned against the track by up to 3°
# Flat ground reaches 0.4, hills 0.9, and a border 0.7 to 2.5. A false alarm only costs time.
MIN_DIP = 0.65
STEPS_PER_CELL = 4  # so a border is placed to a pixel

# No measurement is on record for the rest.
SPAN_CELLS = 2  # phases are compared so far to the left and right of a line
SMOOTHING_CELLS = 1.0
FIRST_TURNS = (-0.7, 0, 0.7)  # the slopes that a first guess tries, as shares of SLOPE_DOUBT
FINE_TURNS = 11  # how many slopes are tried to place it
REACH_CELLS = 4  # how far a first guess may be off


def suspect_border(beats: Waves, vectors: Floats) -> Floats | None:
    """Returns the line across which beats (vector, row, column) agree least, if it stands out."""
    rows, cols = np.indices(beats.shape[1:], np.float32)
    local = blurred_waves(beats, SMOOTHING_CELLS)[:, ::2]  # so smoothed, rows come in pairs
    steps = local[..., 2 * SPAN_CELLS :] * local[..., : -2 * SPAN_CELLS].conj()
    sizes = np.sqrt(power_of(steps))
    weights = sizes.sum(axis=0)
    if not sizes.any(axis=(1, 2)).all():
        return None
    # Relief bends the across-track phase as a border does, so each counts by its steadiness.
    usual = steps.sum(axis=(1, 2), keepdims=True) / sizes.sum(axis=(1, 2), keepdims=True)
    lacking = (np.abs(usual) ** 2 * sizes - (steps * usual.conj()).real).sum(axis=0)

    best, deepest = None, MIN_DIP
    for slope in vectors[0, 0] / vectors[0, 1] + SLOPE_DOUBT * np.array(FIRST_TURNS):
        position = np.asarray(cols + rows * float(slope))
        lines = position[::2, SPAN_CELLS:-SPAN_CELLS].round().astype(int).ravel()
        spread = np.sqrt(np.bincount(lines, weights.ravel() ** 2)) + weights.mean()
        dips = np.bincount(lines, lacking.ravel()) / spread
        if dips.max() > deepest:
            best = int(dips.argmax()) - position
            deepest = dips.max()
    return best


def place_border(preference: Floats, side: Floats) -> Floats:
    """Moves and turns a border so that the cells which prefer the left module lie left of it."""
    rows = np.indices(side.shape, np.float32)[0]
    is_near = np.abs(side) < REACH_CELLS
    if not is_near.any():
        return side
    rows -= rows[is_near].mean()
    best, highest = side, -np.inf
    for turn in np.linspace(-SLOPE_DOUBT, SLOPE_DOUBT, FINE_TURNS, dtype=np.float32):
        distances = side[is_near] + turn * rows[is_near]
        steps = ((distances.max() - distances) * STEPS_PER_CELL).astype(int)
        totals = np.bincount(steps, preference[is_near]).cumsum()
        if totals.max() > highest:
            moved = distances.max() - np.float32((totals.argmax() + 1) / STEPS_PER_CELL)
            best = side + turn * rows - moved
            highest = totals.max()
    return best
