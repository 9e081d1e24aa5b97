"""Between a frame's own grid and the scene's, by whole pixels, so that nothing is resampled."""

import numpy as np

from srstac.imaging import Floats

# No measurement is on record for either.
SEARCH_ROUNDS = 3  # each reads the shift at the sample that the last one found
SLACK_PX = 0.05  # an offset this far beyond half a pixel is still taken as half a pixel


def to_own_grid(raw: Floats, shifts_px: Floats) -> tuple[Floats, Floats]:
    """Undoes the alignment of a (band, y, x) frame, but for one whole shift of each band.

    Returns the samples, NaN where alignment skipped one, and their shifts (band, 2, y, x).
    """
    shape = raw.shape[1:]
    whole = np.round(shifts_px)
    kept = np.round(whole.mean(axis=(-2, -1), keepdims=True))
    moves = np.broadcast_to(whole - kept, (len(raw), 2, *shape)).astype(np.intp)
    own = np.full_like(raw, np.nan)
    for band, (rows, cols) in enumerate(np.indices(shape) - moves):
        inside = (rows >= 0) & (rows < shape[0]) & (cols >= 0) & (cols < shape[1])
        own[band, rows[inside], cols[inside]] = raw[band, inside]
    return own, np.broadcast_to(shifts_px - kept, moves.shape)


def nearest_samples(shifts_px: Floats) -> tuple[np.ndarray, Floats, np.ndarray]:
    """Returns each pixel's nearest sample: its index (2, y, x), its offset, and if it is inside.

    Where a view is stretched, some pixels hold no sample.
    """
    index = places = np.indices(shifts_px.shape[1:])
    last = np.reshape(shifts_px.shape[1:], (2, 1, 1)) - 1
    for _ in range(SEARCH_ROUNDS):
        index = np.clip(places - np.round(shifts_px[:, *index]).astype(np.intp), 0, last)
    offsets_px = index - places + shifts_px[:, *index]
    held = np.abs(offsets_px).max(axis=0) < 0.5 + SLACK_PX
    return index, offsets_px.clip(-0.5, 0.5), held
