"""Turns a window of a registered scene into the tile that a method gets."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from srstac.engine.alignment import Alignment
from srstac.engine.bands import BandGroup
from srstac.engine.tiles import Window
from srstac.imaging import Floats, Motion, Radiometry
from srstac.imaging.observations import observe
from srstac.imaging.radiometry import measure_radiometry
from srstac.imaging.registration import whole_pixel_align
from srstac.imaging.threads import map_on_cores
from srstac.plugin import Guide, Tile


@dataclass(frozen=True, eq=False)
class TileReader:
    group: BandGroup
    alignment: Alignment
    radiometry: Radiometry
    scale: int
    guide: BandGroup | None
    auxiliary: BandGroup | None

    def __call__(self, top: int, left: int, height: int, width: int) -> Tile:
        window = Window(top, left, height, width)
        raw, offsets_px = _read_aligned(self.group, self.alignment.motion, window)
        observations = observe(raw, offsets_px, self.radiometry, self.alignment.reference)
        auxiliary = {}
        if self.auxiliary:
            pixels = self.auxiliary.read(window)
            auxiliary = {band.name: pixels[:, i] for i, band in enumerate(self.auxiliary.bands)}
        guide = self._read_guide(self.guide, window) if self.guide else None
        return Tile((top, left), self.scale, self.group.bands, observations, guide, auxiliary)

    def _read_guide(self, guide: BandGroup, window: Window) -> Guide:
        ratio, inset = guide.nesting_in(self.group)
        position = inset + guide.grid_offsets_px[guide.frames[0]]
        whole = np.ceil(position - 0.5).astype(int)
        top, left, height, width = window.scaled(ratio)
        pixels = guide.read(Window(top - int(whole[0]), left - int(whole[1]), height, width))[0]
        dy, dx = position - whole
        return Guide(guide.bands, pixels, ratio, (float(dy), float(dx)))


def calibrate(group: BandGroup, alignment: Alignment, windows: Sequence[Window]) -> Radiometry:
    samples = map_on_cores(lambda w: _read_aligned(group, alignment.motion, w), windows)
    return measure_radiometry(samples, alignment.base, alignment.composite)


def _read_aligned(group: BandGroup, motion: Motion, window: Window) -> tuple[Floats, Floats]:
    shifts_px = motion.over(*window)
    margin_px = int(np.abs(shifts_px).max() + 0.501)
    return whole_pixel_align(group.read(window.grown(margin_px)), shifts_px, margin_px)
