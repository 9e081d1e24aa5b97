"""A guide whose bands have several pixel sizes, as one guide with the finest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from srstac.engine.groups import BandGroup
from srstac.imaging import Floats, ForwardModel, Mask, block_repeat, upsample
from srstac.imaging.injection import GuidePair, on_output_grid
from srstac.imaging.regression import Regression, back_projected, blended
from srstac.plugin import Guide
from srstac.windows import Window

MARGIN_PX = 10  # of coarse pixels around a window, which its sharpening reads; not measured
MAX_SAMPLES = 3  # windows in which that is fitted; not measured

ReadGuide = Callable[[Window], Guide]


@dataclass(frozen=True, eq=False)
class MixedGuide:
    """Sharpens a guide's coarser bands with its finer ones. Windows are in the coarser pixels."""

    fine: ReadGuide
    coarse: ReadGuide
    regression: Regression | None = None  # without one, they are interpolated

    @classmethod
    def fit(cls, fine: ReadGuide, coarse: ReadGuide, windows: Sequence[Window]) -> "MixedGuide":
        """Fits the sharpening in the first few of these windows that have pixels."""
        pairs = []
        for window in windows:
            finer, coarser = fine(window), coarse(window)
            pair, _ = _paired(finer, coarser)
            if pair.usable.any():
                pairs.append(pair)
            if len(pairs) == MAX_SAMPLES:
                break
        sensor = ForwardModel([band.psf for band in coarser.bands], finer.ratio)
        return cls(fine, coarse, Regression.fit(sensor, pairs))

    def __call__(self, window: Window) -> Guide:
        around = window.grown(MARGIN_PX)
        finer, coarser = self.fine(around), self.coarse(around)
        ratio = finer.ratio
        pair, seen = _paired(finer, coarser)
        sharpened = upsample(pair.coarse, ratio)
        if self.regression:
            alone = back_projected(self.regression.sensor, sharpened, pair.coarse, seen)
            sharpened = blended(alone, [self.regression(pair, seen)])
        pixels = np.concatenate([pair.guide, sharpened])
        is_seen = np.concatenate([np.isfinite(finer.pixels), block_repeat(seen, ratio)])
        inside = window.scaled(ratio).slices(around.scaled(ratio))
        pixels = np.where(is_seen, pixels, np.nan)[:, *inside]
        return Guide([*finer.bands, *coarser.bands], pixels, ratio, (0.0, 0.0))


@dataclass(frozen=True, eq=False)
class NestedGuide:
    """Reads a guide in windows of other pixels than its own reader takes."""

    read: ReadGuide
    unit: int  # guide pixels to one of that reader's
    groups: Sequence[BandGroup]  # that it reads, the finest first
    ratio: int  # guide pixels to one of the other pixels
    position_px: tuple[float, float]  # of the reader's corner from theirs, in guide pixels

    def __call__(self, window: Window) -> Guide:
        wanted, offset_px = self._placed(window)
        covering = wanted.coarsened(self.unit)
        guide = self.read(covering)
        pixels: Floats = guide.pixels[:, *wanted.slices(covering.scaled(self.unit))]
        return replace(guide, pixels=pixels, ratio=self.ratio, offset_px=offset_px)

    def fetch_ahead(self, window: Window) -> None:
        """Starts to download what this window needs."""
        for group in self.groups:
            ratio, _ = self.groups[0].nesting_in(group)
            group.fetch_ahead([self._placed(window)[0].coarsened(ratio)])

    def _placed(self, window: Window) -> tuple[Window, tuple[float, float]]:
        """Returns the guide pixels that are nearest to a window, and their offset from it."""
        down, across = (round(position) for position in self.position_px)
        offset_px = self.position_px[0] - down, self.position_px[1] - across
        return window.scaled(self.ratio).moved(-down, -across), offset_px


def _paired(finer: Guide, coarser: Guide) -> tuple[GuidePair, Mask]:
    """Puts both on their grids, without gaps. Also returns where the coarser bands were seen."""
    seen = np.isfinite(coarser.pixels)
    bands = on_output_grid(coarser.pixels, 1, coarser.offset_px, 1)
    guide = on_output_grid(finer.pixels, finer.ratio, finer.offset_px, finer.ratio)
    return GuidePair.of(bands, guide, seen & finer.seen), seen
