"""Finds the places of a composite where its views differ by parallax, such as a town on a plain.

They are looked for in blocks that lie on the scene, so they are the same for any tiles.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil

import numpy as np

from srstac.catalog.sensors import Sensor
from srstac.engine.alignment import PARALLAX_SAMPLES, Alignment
from srstac.engine.groups import BandGroup
from srstac.engine.settings import Job
from srstac.imaging import Mask, Motion, smooth
from srstac.imaging.filters import on_grid
from srstac.imaging.observations import Lead
from srstac.imaging.parallax import displaced
from srstac.imaging.registration import whole_pixel_align
from srstac.plugin import is_radar
from srstac.plugin.profiles import profiles
from srstac.windows import Tiling, Window

BLOCK_PX = 256  # not measured, nor is the margin
BLOCK_MARGIN_PX = 32
KEPT_BLOCKS = 256  # 16 MB
# These were chosen on simulated towns and plateaus.
BLEND_SIGMA_PX = 10.0
BLEND_REACH_PX = 40  # of that Gaussian
BLEND_SHARES = (0.04, 0.16)  # of the pixels that are displaced: the blend's start and its end


@dataclass(frozen=True, eq=False)
class ParallaxMap:
    """Says where a composite is to follow one view in place of the median."""

    group: BandGroup  # one band of the frame to follow, and then of a few others
    motion: Motion  # of those
    lead: int  # that frame among all

    @classmethod
    def of(cls, job: Job, group: BandGroup, alignment: Alignment) -> "ParallaxMap | None":
        """Returns the map of a composite's frames, unless they cannot be views from two angles.

        What is displaced in other frames has really moved, as surf does, and calls for the median.
        """
        name = job.sensor_name(group.frames[alignment.base])
        sensor = profiles("sensors", Sensor).get(name or "")
        if (sensor and not sensor.cameras) or is_radar(group.bands[0].units):
            return None
        registered = [k for k in range(len(group.frames)) if k not in alignment.fillers]
        others = [frame for frame in registered if frame != alignment.base]
        if not others:
            return None
        frames = [alignment.base, *others[:: ceil(len(others) / PARALLAX_SAMPLES)]]
        first_band = group.only_band(0)
        motion = Motion(alignment.motion.nodes_px[frames, :1], group.shape)
        return cls(first_band.only([group.frames[k] for k in frames]), motion, alignment.base)

    def __call__(self, window: Window) -> Lead | None:
        """Returns how far each pixel of a window is to follow one view, if any pixel is."""
        around = window.grown(BLEND_REACH_PX)
        inside = around.overlap(Window(0, 0, *self.group.shape))
        is_displaced = np.zeros(around.shape, np.float32)
        for block in Tiling.of(self.group.shape, BLOCK_PX).touching(inside):
            part = block.overlap(inside)
            is_displaced[part.slices(around)] = _displaced_in(self, block)[part.slices(block)]

        nearby = smooth(is_displaced, BLEND_SIGMA_PX)[window.slices(around)]
        shares = np.interp(nearby, BLEND_SHARES, (0, 1)).astype(np.float32)
        return Lead(self.lead, shares) if shares.any() else None


@lru_cache(maxsize=KEPT_BLOCKS)
def _displaced_in(views: ParallaxMap, block: Window) -> Mask:
    """Returns where at least half of the other views show a block's ground elsewhere."""
    searched = block.grown(BLOCK_MARGIN_PX).overlap(Window(0, 0, *views.group.shape).hull(block))
    shifts_px = views.motion.over(*searched)
    margin_px = ceil(np.abs(shifts_px).max())
    pixels = views.group.read(searched.grown(margin_px))
    lead, *others = on_grid(*whole_pixel_align(pixels, shifts_px, margin_px))[:, 0]
    votes = np.mean([displaced(lead, other) for other in others], axis=0)
    return np.asarray(votes[block.slices(searched)] >= 0.5)
