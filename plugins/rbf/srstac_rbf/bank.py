"""Scattered interpolation as filters, in NumPy or CuPy.

With one offset for each frame, every coarse pixel has the same pattern of samples around it. So
the weights for a point are solved once, and serve that point of every coarse pixel.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from array_api_compat import array_namespace

from srstac.imaging import Array, Floats
from srstac.imaging.device import beside
from srstac_rbf.rules import Rule

# No measurement is on record for either.
MAX_REACH_PX = 5  # from a coarse pixel to the farthest sample that it may use
VARIANCE_POWER = 1 / 3  # a noisy sample counts as farther away, when neighbours are chosen


def filter_bank(
    rules: Sequence[Rule],
    points_px: Floats,
    offsets_px: Floats,
    variances: Floats,
    neighbours: int,
    reach_px: int = MAX_REACH_PX,
) -> Floats:
    """Returns the taps (rule × point, frame, dy, dx) that interpolate frames at some points.

    `points_px` is (point, 2), and the frames' `offsets_px` (frame, 2).
    """
    frames = np.column_stack([offsets_px, variances]).astype(float)
    points = points_px.astype(float).tobytes()
    return _solve(tuple(rules), points, frames.tobytes(), neighbours, reach_px)


@lru_cache(maxsize=256)  # where motion is one shift, all tiles ask for the same
def _solve(
    rules: tuple[Rule, ...], points: bytes, frames: bytes, neighbours: int, reach_px: int
) -> Floats:
    """Solves for the taps of `filter_bank`. The arrays come as bytes, which can be hashed."""
    points_px = np.frombuffer(points).reshape(-1, 2)
    table = np.frombuffer(frames).reshape(-1, 3)  # each frame's dy, dx and variance
    size = 2 * reach_px + 1
    frame, *lags = np.indices((len(table), size, size)).reshape(3, -1)
    lags_px = np.column_stack(lags) - reach_px
    samples_px = lags_px + table[frame, :2]
    variances = table[frame, 2]
    # All points of a coarse pixel share their neighbours, or they would differ in a pattern.
    remoteness = (samples_px**2).sum(axis=1) * variances**VARIANCE_POWER
    nearest = np.argsort(remoteness, kind="stable")[:neighbours]

    taps = np.zeros((len(rules), len(points_px), len(frame)), np.float32)
    for own, rule in zip(taps, rules, strict=True):
        own[:, nearest] = rule(points_px, samples_px[nearest], variances[nearest])
    reach = np.abs(lags_px[nearest]).max()
    used = slice(reach_px - reach, reach_px + reach + 1)
    return taps.reshape(-1, len(table), size, size)[..., used, used]


def apply_bank(taps: Floats, frames: Array) -> Array:
    """Filters (frame, y, x) into (point, y, x), inexactly within the taps' reach of a border."""
    xp = array_namespace(frames)
    count, height, width = frames.shape
    points, _, size, _ = taps.shape
    reach = size // 2
    area = height * width
    # On flattened planes a lag is a slice. One matrix product then sums over frames and columns.
    margin = beside(frames, np.zeros((count, reach * width + reach)))
    flat = xp.concat([margin, xp.reshape(frames, (count, area)), margin], axis=1)
    columns = xp.concat([flat[:, dx : dx + area + 2 * reach * width] for dx in range(size)])
    matrix = beside(frames, taps.transpose(2, 0, 3, 1).reshape(size * points, size * count))
    rows = xp.reshape(matrix @ columns, (size, points, -1))
    total = rows[0, :, :area]
    for dy in range(1, size):
        total += rows[dy, :, dy * width : dy * width + area]
    return xp.reshape(total, (points, height, width))
