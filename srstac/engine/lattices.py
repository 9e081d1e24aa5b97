"""Reads the sensor's raw samples in any window of a scene.

Lattices are found in blocks that lie on the scene, so they are the same for any tiles. Each process
keeps those of the blocks that it has used last, in memory and beyond that on disk.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from srstac.catalog.sensors import lattices_for
from srstac.engine.groups import BandGroup, group_bands
from srstac.engine.settings import Job
from srstac.imaging import Floats, Observations
from srstac.imaging.lattice.design import Kernel, LatticeDesign
from srstac.imaging.lattice.finder import find_lattices
from srstac.imaging.lattice.proof import Module, from_records, to_records
from srstac.imaging.lattice.recovery import delivered_bands, place_samples
from srstac.imaging.lattice.spectrum import CELL_PX
from srstac.imaging.observations import DELIVERED_WORTH, RawSamples
from srstac.raster.spill import SpillingCache
from srstac.windows import Tiling, Window

BLOCK_PX = 336  # with its margins 384, which transforms fast
BLOCK_MARGIN_PX = 24  # blocks overlap, so that no phase is taken from an edge
KEPT_BYTES = 64 * 2**20  # in memory: two rows of a strip, for 8 frames of 4 bands
MODULE_BYTES_PER_PX = 3 * 4 / CELL_PX**2  # its bend and its claim, in single precision

# No measurement of these is on record.
PROBED_FRAMES = 3
PROBED_BLOCKS = 3
LEAST_PROVEN_SHARE = 0.1  # of a block
ROOM_FOR_BORDERS = 1.5  # as a block with a border has two modules

Lattices = list[list[Module]]  # of one frame in one block, by band


@dataclass(frozen=True, eq=False)
class SampleReader:
    """Finds the lattices of a group's frames, and recovers their raw samples."""

    group: BandGroup
    designs: Mapping[int, Sequence[LatticeDesign]]  # by frame of the stack
    detectors: Mapping[int, BandGroup]  # by band, where a provider's mask numbers its modules
    idle: Sequence[int] = ()  # indices into the frames: those that are to lend nothing

    @classmethod
    def of(cls, job: Job, group: BandGroup) -> "SampleReader":
        designs = {frame: designs_of(job, frame) for frame in group.frames}
        detectors = {}
        for index, band in enumerate(group.bands):
            if mask := job.detectors.get(band.name):
                detectors[index] = group_bands(job.stack, [mask], {mask: band.psf})[0]
        return cls(replace(group, kept={}), designs, detectors)

    def probe(self, base: int, windows: Sequence[Window]) -> Kernel | None:
        """Returns the kernel of a lattice that half of a frame's bands show near these windows."""
        others = [frame for frame in self.group.frames if frame != base]
        blocks = list(dict.fromkeys(next(self._blocks.touching(window)) for window in windows))
        blocks = blocks[len(blocks) // 2 :] + blocks[: len(blocks) // 2]  # the central one first
        for frame in [base, *others][:PROBED_FRAMES]:
            for block in blocks[:: -(-len(blocks) // PROBED_BLOCKS)]:
                kernel = _convincing_kernel(self.lattices(frame, block))
                if kernel and not self._proves_a_decoy(frame, block):
                    return kernel
        return None

    def _proves_a_decoy(self, frame: int, block: Window) -> bool:
        """Tells whether a wrong tilt is proven too, as lone points on flat ground allow."""
        (pixels,) = self.group.only([frame]).read(self._searched(block))
        decoys = [design.decoy() for design in self.designs[frame]]
        return _convincing_kernel(find_lattices(pixels, decoys)) is not None

    def added_to(
        self, frames: Observations, window: Window, pixels: Floats, shifts_px: Floats, gain: Floats
    ) -> Observations:
        """Returns the observations of a window with their raw samples.

        Args:
            frames: The observations.
            window: Where they lie.
            pixels: The frames as read, (frame, band, y, x), with one margin around the window.
            shifts_px: Their motion over the window, (frame, band or 1, 2, y or 1, x or 1).
            gain: By which each frame and band is brighter than `frames.values`.
        """
        raw = frames.raw
        offsets_px = np.broadcast_to(frames.offsets_px, (*raw.shape[:2], 2, *raw.shape[2:]))
        samples = RawSamples(raw.copy(), offsets_px.copy(), np.full_like(raw, DELIVERED_WORTH))
        for index, frame in enumerate(self.group.frames):
            if index in self.idle:
                frames.trust[index] = frames.weights[index] = 0
            else:
                own = RawSamples(*(array[index] for array in samples))
                self._place(frame, window, pixels[index], shifts_px[index], own)
            # A sample half a pixel away has the same haze, so it takes the same correction.
            beyond = samples.values[index] - raw[index]
            beyond[np.isnan(beyond)] = 0
            samples.values[index] = frames.values[index] + beyond / gain[index, :, None, None]
        return replace(frames, samples=samples)

    def _place(
        self, frame: int, window: Window, pixels: Floats, shifts_px: Floats, samples: RawSamples
    ) -> None:
        """Overwrites one frame's delivered pixels with its raw samples, block by block."""
        around = window.grown((pixels.shape[-1] - window.width) // 2)
        bands = delivered_bands(pixels)
        for block, part in self._parts(window):
            inside = part.slices(window)
            if np.isnan(samples.values[:, *inside]).all():
                continue
            searched = self._searched(block)
            own_shifts_px = shifts_px
            if shifts_px.shape[-2:] != (1, 1):
                own_shifts_px = shifts_px[..., *inside]
            for band, modules in enumerate(self.lattices(frame, block)):
                target = RawSamples(*(x[band][..., *inside] for x in samples))
                for module in modules:
                    place_samples(
                        module,
                        bands[band],
                        around.moved(-searched.top, -searched.left),
                        own_shifts_px[band % len(own_shifts_px)],
                        part.moved(-searched.top, -searched.left),
                        target,
                    )

    def lattices(self, frame: int, block: Window) -> Lattices:
        """Finds a frame's lattices in a block, unless a thread of this process already has."""
        key = (self.group.key, frame, block)
        kept = _kept_lattices(os.getpid())
        with kept.turn(key):
            if (records := kept.get(key)) is None:
                records = to_records(self._find(frame, block))[None]
                kept.make_room(self._working_bytes)
                kept.put(key, Window(0, 0, *records.shape), records)
        return from_records(records[0], len(self.group.bands))

    @property
    def _working_bytes(self) -> int:
        """The size of all frames' lattices in the blocks that neighbouring tiles return to."""
        pixel_count = self._blocks.working_pixels(BLOCK_PX, self.group.shape)
        with_margins = pixel_count * (1 + 2 * BLOCK_MARGIN_PX / BLOCK_PX) ** 2
        planes = len(self.group.frames) * len(self.group.bands)
        return round(planes * with_margins * MODULE_BYTES_PER_PX * ROOM_FOR_BORDERS)

    def _find(self, frame: int, block: Window) -> Lattices:
        """Searches a frame's pixels around a block for the lattices of each band."""
        if not self.designs[frame]:
            return [[] for _ in self.group.bands]
        searched = self._searched(block)
        (pixels,) = self.group.only([frame]).read(searched)
        numbers = None
        if self.detectors:
            numbers = np.full_like(pixels, np.nan)
            for band, mask in self.detectors.items():
                numbers[band] = mask.only([frame]).read(searched)[0, 0]
        return find_lattices(pixels, self.designs[frame], numbers)

    @property
    def _blocks(self) -> Tiling:
        return Tiling.of(self.group.shape, BLOCK_PX)

    def _searched(self, block: Window) -> Window:
        """Returns a block with its margin, as far as that can be read."""
        return block.grown(BLOCK_MARGIN_PX).overlap(self.group.readable)

    def _parts(self, window: Window) -> list[tuple[Window, Window]]:
        """Cuts a window into each block's part. The outer blocks serve beyond the scene too."""
        scene = Window(0, 0, *self.group.shape)
        inside = window.overlap(scene)
        if inside.is_empty:
            return []
        parts = []
        for block in self._blocks.touching(inside):
            top, left = (start or -BLOCK_MARGIN_PX for start in block.origin)
            bottom, right = block.top + block.height, block.left + block.width
            if bottom >= scene.height:
                bottom += BLOCK_MARGIN_PX
            if right >= scene.width:
                right += BLOCK_MARGIN_PX
            parts.append((block, window.overlap(Window(top, left, bottom - top, right - left))))
        return parts


@cache
def _kept_lattices(process: int) -> SpillingCache:
    """Returns the cache of a process. A forked child needs its own file, and gets it by its id."""
    return SpillingCache(KEPT_BYTES, KEPT_BYTES)


def _convincing_kernel(bands: Lattices) -> Kernel | None:
    """Returns the kernel of a lattice that at least half of the bands show."""
    shown = [modules for modules in bands if any(map(_is_convincing, modules))]
    if 2 * len(shown) < len(bands):
        return None
    return shown[0][0].kernel


def _is_convincing(module: Module) -> bool:
    return module.is_certain and bool((module.claim > 0).mean() > LEAST_PROVEN_SHARE)


def designs_of(job: Job, frame: int) -> list[LatticeDesign]:
    """Returns the lattices that a frame of the stack may have."""
    sensor = job.sensor_name(frame)
    return [LatticeDesign(x.kernel, x.across, x.along) for x in lattices_for(sensor)]
