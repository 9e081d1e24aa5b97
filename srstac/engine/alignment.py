"""Which frames a run uses, and where each of their pixels lies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from srstac.engine.bands import BandGroup
from srstac.imaging import Motion
from srstac.imaging.registration import Estimator, Survey, register


@dataclass(frozen=True, eq=False)
class Alignment:
    frames: Sequence[int]  # indices into the stack
    base: int  # index into `frames`: the reference, or the frame that a composite starts from
    composite: bool
    motion: Motion  # nodes are (frame, band or 1, 2, rows, cols)
    unregistered: Sequence[int]  # frames of the stack that only their georeferencing placed

    @property
    def reference(self) -> int | None:
        return None if self.composite else self.base

    def on_coarser(self, group: BandGroup, finest: BandGroup) -> "Alignment":
        """The same alignment for bands on a coarser grid, so that all bands agree."""
        ratio, _ = finest.nesting_in(group)
        own, other = (g.grid_offsets_px[self.frames, None, :, None, None] for g in (group, finest))
        nodes = self.motion.nodes_px
        nodes = nodes[:, [(red_band(finest) or 0) % nodes.shape[1]]]
        motion = Motion((nodes - other) / ratio + own, group.shape)
        return replace(self, motion=motion)


def red_band(group: BandGroup) -> int | None:
    names = [band.canonical_name for band in group.bands]
    return names.index("red") if "red" in names else None


def align(
    group: BandGroup, survey: Survey, base: int, composite: bool, estimator: Estimator
) -> tuple[Alignment, dict[int, str]]:
    """Registers the group's frames to its frame `base`. Also returns why any were dropped."""
    grid_offsets = group.grid_offsets_px[group.frames]
    clear = np.asarray(np.isfinite(survey.windows).any(axis=2))
    motions, dropped, unregistered = {}, {}, []
    for frame, motion in enumerate(register(survey, base, red_band(group), estimator)):
        overlap = (clear[:, frame] & clear[:, base]).sum()
        if motion is not None:
            motions[frame] = motion
        elif composite and overlap < 0.1 * clear[:, frame].sum() + 1:
            # It shows other ground than the base, so its own georeferencing has to do.
            nominal = grid_offsets[frame] - grid_offsets[base]
            motions[frame] = Motion.shift(nominal[None], group.shape)
            unregistered.append(group.frames[frame])
        elif overlap:
            dropped[group.frames[frame]] = "could not be registered: no texture in common"
        else:
            dropped[group.frames[frame]] = "no clear pixels where the reference has them"

    kept = list(motions)
    nodes = Motion.stack(list(motions.values())).nodes_px
    if composite:  # the geometry that the frames' own georeferencing gives in the median
        red = nodes[:, (red_band(group) or 0) % nodes.shape[1]]
        nodes = nodes - np.median(red - grid_offsets[kept, :, None, None], axis=0)
    else:
        nodes = nodes + grid_offsets[base, :, None, None]
    frames = [group.frames[frame] for frame in kept]
    motion = Motion(nodes, group.shape)
    return Alignment(frames, kept.index(base), composite, motion, unregistered), dropped
