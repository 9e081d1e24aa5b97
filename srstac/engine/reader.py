"""Reads any window of a scene as the tile that a method gets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from srstac.engine.alignment import Alignment, calibrate, read_aligned
from srstac.engine.borders import SeamCorrection
from srstac.engine.groups import BandGroup
from srstac.engine.guides.mixed import NestedGuide
from srstac.engine.lattices import SampleReader
from srstac.engine.parallax_map import ParallaxMap
from srstac.imaging import Floats, Radiometry, fill_gaps, interpolate
from srstac.imaging.observations import Lead, median_frame, observe
from srstac.imaging.registration import whole_pixel_align
from srstac.plugin import Guide, Tile
from srstac.windows import Window


@dataclass(frozen=True, eq=False)
class FrameGuide:
    """The guide of one frame, as it is."""

    group: BandGroup
    ratio: int
    inset_px: tuple[float, float]

    def __call__(self, window: Window) -> Guide:
        position = self.inset_px + self.group.grid_offsets_px[self.group.frames[0]]
        down, across = np.ceil(position - 0.5).astype(int).tolist()
        pixels = self.group.read(window.scaled(self.ratio).moved(-down, -across))[0]
        dy, dx = (position - (down, across)).tolist()
        return Guide(self.group.bands, pixels, self.ratio, (dy, dx))

    def fetch_ahead(self, window: Window) -> None:
        self.group.fetch_ahead([window.scaled(self.ratio)])

    def on_grid(self, top: int, left: int, height: int, width: int) -> Floats:
        """Reads (band, y, x) with NaN in gaps, interpolated if the frame lies off the grid."""
        guide = self(Window(top, left, height, width))
        if not any(guide.offset_px):
            return guide.pixels
        back_px = -np.array(guide.offset_px, np.float32).reshape(1, 2, 1, 1)
        moved = interpolate(fill_gaps(guide.pixels), back_px)
        return np.where(np.isfinite(guide.pixels), moved, np.nan)


@dataclass(frozen=True, eq=False)
class MedianGuide:
    """The guide of a composite: the median of its frames' guides."""

    group: BandGroup
    ratio: int
    alignment: Alignment
    radiometry: Radiometry

    @classmethod
    def of(
        cls, guide: BandGroup, bands: BandGroup, alignment: Alignment, windows: Sequence[Window]
    ) -> "MedianGuide":
        ratio = guide.nesting_in(bands)[0]
        guide = guide.only(alignment.frames)
        alignment = alignment.on_finer(guide, bands)
        light = calibrate(guide, alignment, [window.scaled(ratio) for window in windows[::2]])
        return cls(guide, ratio, alignment, light)

    def __call__(self, window: Window) -> Guide:
        light = self.radiometry
        planes = []
        for index in range(len(self.group.bands)):  # one at a time, as they are large
            alone = self.group.only_band(index)
            raw, offsets_px = read_aligned(alone, self.alignment, window.scaled(self.ratio))
            gain, bias = (x[:, [index], None, None] for x in (light.gain, light.bias))
            median = median_frame((raw - bias) / gain, offsets_px)
            planes.append(np.where(np.isfinite(raw).any(axis=0), median, np.nan))
        return Guide(self.group.bands, np.concatenate(planes), self.ratio, (0.0, 0.0))

    def fetch_ahead(self, window: Window) -> None:
        self.group.fetch_ahead([window.scaled(self.ratio)])


GuideReader = FrameGuide | MedianGuide | NestedGuide


@dataclass(frozen=True, eq=False)
class TileReader:
    """A scene's `read`: it makes the tile of any window of input pixels."""

    group: BandGroup
    alignment: Alignment
    radiometry: Radiometry
    scale: int
    guide: GuideReader | None
    auxiliary: BandGroup | None
    with_file_samples: bool
    sampler: SampleReader | None = None
    helpers: "TileReader | None" = None  # of the reference's bands that only help
    parallax: ParallaxMap | None = None  # of a composite that follows no view throughout
    seam_correction: SeamCorrection | None = None  # of a result, by which it meets its neighbours

    def __call__(self, top: int, left: int, height: int, width: int) -> Tile:
        window = Window(top, left, height, width)
        alignment = self.alignment
        shifts_px, margin_px = alignment.over(window)
        pixels = self.group.read(window.grown(margin_px))
        raw, offsets_px = alignment.aligned(pixels, shifts_px, margin_px)
        lead = self._lead(window)
        observations = observe(raw, offsets_px, self.radiometry, alignment.reference, lead)
        if self.sampler:
            gain = self.radiometry.gain
            observations = self.sampler.added_to(observations, window, pixels, shifts_px, gain)
        if self.helpers:
            observations = replace(observations, helpers=self.helpers(*window).observations)
        auxiliary = {}
        if self.auxiliary:
            pixels = self.auxiliary.read(window)
            auxiliary = {band.name: pixels[:, i] for i, band in enumerate(self.auxiliary.bands)}
        guide = self.guide(window) if self.guide else None
        samples = self._file_samples(window, raw) if self.with_file_samples else None
        return Tile(
            (top, left), self.scale, self.group.bands, observations, guide, auxiliary, samples
        )

    def fetch_ahead(self, window: Window) -> None:
        """Starts to download all that the tile of this window needs."""
        reach_px = ceil(np.abs(self.alignment.motion.nodes_px).max())
        self.group.fetch_ahead([window.grown(reach_px)])
        if self.helpers:
            self.helpers.fetch_ahead(window)
        if self.auxiliary:
            self.auxiliary.fetch_ahead([window])
        if self.guide:
            self.guide.fetch_ahead(window)

    def _lead(self, window: Window) -> Lead | None:
        """Returns the view that a composite follows in this window, if any."""
        if self.alignment.lead is not None:
            return Lead(self.alignment.lead)
        return self.parallax(window) if self.parallax else None

    def _file_samples(self, window: Window, raw: Floats) -> tuple[Floats, Floats] | None:
        """Returns the values and offsets of the files' own samples, or of `raw` where none is.

        It is None if a band's frames all lie on the grid.
        """
        shifts_px, margin_px = self.alignment.over(window)
        found = self.group.read_unresampled(window.grown(margin_px))
        if found is None:
            return None
        (values, offsets_px), *strays = (
            whole_pixel_align(part, shifts_px, margin_px) for part in found
        )
        own = np.isfinite(values) & np.isfinite(raw)
        strays_px = np.stack([np.where(own, stray, 0) for stray, _ in strays], axis=2)
        return np.where(own, values, raw), offsets_px + strays_px
