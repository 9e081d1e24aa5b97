"""The layers that say how the frames moved, and where they could be matched."""

import numpy as np

from srstac.imaging import Floats, Mask, Motion, block_repeat
from srstac.plugin import Layer, Tile

MATCHED_TRUST = 0.5  # without dense matching, a pixel with more counts as matched; not measured


def most_bent_frame(motion: Motion, sample_shifts_px: list[Floats], reference: int | None) -> int:
    """Returns the frame whose motion varies most. Between views, it draws the terrain best."""
    fields = sample_shifts_px or [motion.nodes_px[:, 0]]
    bends = sum(field.var(axis=(2, 3)).sum(axis=1) for field in fields)
    return int(np.argmax(np.where(np.arange(len(motion.nodes_px)) == reference, -1, bends)))


def smooth_motion_layers(
    motion: Motion, frame: int, tile: Tile, reference: int | None
) -> dict[str, Layer]:
    """Returns the layers without dense matching, where a frame has matched if it is trusted."""
    frames = tile.observations
    shifts_px = motion.over(*tile.origin, *frames.seen.shape[1:])[frame, 0]
    return motion_layers(shifts_px, frames.trust.max(axis=1) > MATCHED_TRUST, reference, tile.scale)


def motion_layers(
    shifts_px: Floats, matched: Mask, reference: int | None, scale: int
) -> dict[str, Layer]:
    """Builds the layers of one frame's motion, and of the share of the frames that matched.

    `shifts_px` is (2, y or 1, x or 1), and `matched` (frame, y, x).
    """
    others = matched
    if reference is not None:
        others = np.delete(matched, reference, axis=0)
    coverage = others.sum(axis=0, dtype=np.float32) / max(len(others), 1)
    dy, dx = block_repeat(np.broadcast_to(shifts_px, (2, *coverage.shape)), scale)
    return {
        "motion_y": Layer(values=dy, title="Shift of the motion frame, down", units="input pixel"),
        "motion_x": Layer(values=dx, title="Shift of the motion frame, right", units="input pixel"),
        "match_coverage": Layer(
            values=block_repeat(coverage, scale), title="Share of the other frames that matched"
        ),
    }
