"""Cuts a window into blocks that a network can take, so that their results join without a seam."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from srstac.imaging import Floats
from srstac.plugin import UsageError

# No measurement of these is on record.
MAX_CORE_PX = 288  # of a free block, which bounds the network's memory; a usual tile fits
MIN_FREE_PX = 48  # a graph that mirrors its edges fails on less than it adds
MIN_CORE_SHARE = 1 / 4  # of a fixed block's side; under it, exact blocks cost too much
MARGIN_SHARE = 1 / 8  # of a blended block's side
BLEND_SHARE = 1 / 16
USUAL_STEP_PX = 8  # blended blocks keep the phase of three halvings

Box = tuple[int, int, int, int]  # top, left, height, width


@dataclass(frozen=True)
class Geometry:
    """An input of n pixels gives n × scale − 2 crop_fine_px."""

    shape: tuple[int, int]  # at which it ran
    is_free: bool  # whether it runs at that shape plus any multiple of `step_px` too
    scale: int
    crop_fine_px: int
    reach_px: int | None  # of its receptive field; None if that is too wide to measure
    step_px: int | None  # the least shift that only shifts the result; None if none does

    @property
    def crop_px(self) -> int:
        return ceil(self.crop_fine_px / self.scale)

    def fine_shape(self, shape: Sequence[int]) -> tuple[int, ...]:
        return tuple(side * self.scale - 2 * self.crop_fine_px for side in shape)


class Span(NamedTuple):
    """A block along one axis, in the network's input pixels from the scene's corner."""

    start: int
    size: int
    weights: Floats  # of its fine pixels between the margins


@dataclass(frozen=True)
class BlockLayout:
    """Exact blocks drop all that their edges touch, and so equal one run over the whole scene.

    Where a network reaches too far for that, blocks fade into each other. They then lie at fixed
    places in the scene, so that tiles agree.
    """

    geometry: Geometry
    margin_px: int
    step_px: int  # blocks start at multiples of it
    is_exact: bool

    @classmethod
    def of(cls, geometry: Geometry, margin_px: int | None, lattice_px: int) -> "BlockLayout":
        """Makes the layout with this margin, or by default the least that is exact."""
        side_px, reach_px, step_px = min(geometry.shape), geometry.reach_px, geometry.step_px
        if margin_px is not None and margin_px < geometry.crop_px:
            raise UsageError(
                f"The margin is {margin_px}, and the graph crops {geometry.crop_px} input pixels. "
                "Raise the option margin, or leave it out."
            )
        if reach_px is not None and step_px and (margin_px is None or margin_px >= reach_px):
            exact_px = reach_px if margin_px is None else margin_px
            least_core_px = max(step_px, MIN_CORE_SHARE * side_px if margin_px is None else 0)
            if geometry.is_free or side_px - 2 * exact_px >= least_core_px:
                return cls(geometry, exact_px, step_px, True)
        if margin_px is None:
            margin_px = max(int(MARGIN_SHARE * side_px), geometry.crop_px)
        stride_px = side_px - 2 * margin_px - ceil(BLEND_SHARE * side_px)
        if stride_px < lattice_px:
            raise UsageError(
                f"A margin of {margin_px} leaves nothing of the network's {side_px} input pixels. "
                "Lower the option margin."
            )
        usual_px = int(np.lcm(USUAL_STEP_PX, lattice_px))
        return cls(
            geometry, margin_px, usual_px if stride_px >= 4 * usual_px else lattice_px, False
        )

    def around(self, box: Box) -> Box:
        """Returns the window that holds all blocks of this one."""
        top, left, height, width = box
        rows, cols = self.spans(0, top, height), self.spans(1, left, width)
        height, width = (x[-1].start + x[-1].size - x[0].start for x in (rows, cols))
        return rows[0].start, cols[0].start, height, width

    def spans(self, axis: int, start: int, length: int) -> list[Span]:
        """Lists the blocks along an axis that give all pixels from `start` on for `length`."""
        margin_px, step_px, size = self.margin_px, self.step_px, self.geometry.shape[axis]
        stop = start + length
        if not self.is_exact:
            core = size - 2 * margin_px
            stride = (core - ceil(BLEND_SHARE * min(self.geometry.shape))) // step_px * step_px
            first = ((start - margin_px - core) // stride + 1) * stride
            places = np.arange(core * self.geometry.scale, dtype=np.float32) + 0.5
            rising = np.minimum(places / ((core - stride) * self.geometry.scale), 1)
            weights = rising * rising[::-1]
            return [Span(at, size, weights) for at in range(first, stop - margin_px, stride)]
        first = (start - margin_px) // step_px * step_px
        if self.geometry.is_free:
            needed = stop - margin_px - first
            core = ceil(needed / ceil(needed / MAX_CORE_PX) / step_px) * step_px
            size += ceil((max(core + 2 * margin_px, MIN_FREE_PX) - size) / step_px) * step_px
        core = size - 2 * margin_px
        stride = core // step_px * step_px
        weights = np.ones(stride * self.geometry.scale, np.float32)
        return [Span(at, size, weights) for at in range(first, stop - margin_px, stride)]
