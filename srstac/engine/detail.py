"""Solves coarser bands with the sharpened finer ones: as their guide, and for finer detail."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from srstac.imaging import Floats, ForwardModel, block_mean, upsample
from srstac.imaging.filters import fill_gaps
from srstac.imaging.injection import IDENTITY, GuidePair, Injection
from srstac.plugin import Guide, Scene
from srstac.windows import Window

# No measurement of these is on record.
SAMPLES = 5  # windows in which the gains are fitted
BACK_PROJECTIONS = 2


@dataclass(frozen=True, eq=False)
class DetailTransfer:
    """Takes a coarser band beyond its guide's own pixels, with the sharpened guide's detail."""

    sharpened: Callable[[Window], Floats]  # the guide's bands in a window of the output
    guide_sensor: ForwardModel  # from those to the guide's own pixels
    injection: Injection

    @classmethod
    def fit(
        cls,
        scene: Scene,
        sharpened: Callable[[Window], Floats],
        guide_sensor: ForwardModel,
        scale: int,
    ) -> "DetailTransfer | None":
        """Fits the gains on the real bands, and takes them to hold an octave further up.

        Returns None if the bands and their guide share no usable pixel.
        """
        tiles = scene.samples(SAMPLES)
        pairs = [tile.guide.paired(tile.observations, tile.scale) for tile in tiles if tile.guide]
        if not any(pair.usable.any() for pair in pairs):
            return None
        fitted = Injection.fit(ForwardModel([b.psf for b in scene.bands], scene.scale), pairs)
        sensor = ForwardModel([guide_sensor.psfs[0]] * len(scene.bands), scale)
        kernels = np.broadcast_to(IDENTITY, fitted.kernels.shape)
        return cls(sharpened, guide_sensor, replace(fitted, sensor=sensor, kernels=kernels))

    def guide(self, delivered: Guide, sharpened: Floats) -> Guide:
        """Returns the guide as its sensor would show the sharpened bands of the same window.

        Delivered pixels would pass the aliases of their own lattices on to the coarser bands.
        """
        is_seen = np.isfinite(block_mean(sharpened, self.guide_sensor.scale))
        pixels = np.where(is_seen, self.guide_sensor.observe(fill_gaps(sharpened)), np.nan)
        return replace(delivered, pixels=pixels, offset_px=(0.0, 0.0))

    def __call__(self, pixels: Floats, sharpened: Floats) -> Floats:
        """Takes a method's result to the grid of the sharpened bands, with their detail."""
        sensor = self.injection.sensor
        seen = np.isfinite(block_mean(sharpened.sum(axis=0), sensor.scale))
        pair = GuidePair.of(pixels, fill_gaps(sharpened), np.broadcast_to(seen, pixels.shape))
        image = self.injection(pair)
        for _ in range(BACK_PROJECTIONS):
            image += upsample(pixels - sensor.observe(image), sensor.scale)
        return image
