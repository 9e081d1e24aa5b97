"""Takes coarser bands the rest of the way with the detail of the sharpened finer ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from srstac.imaging import Floats, ForwardModel, Psf, block_mean, upsample
from srstac.imaging.filters import fill_gaps
from srstac.imaging.injection import IDENTITY, GuidePair, Injection
from srstac.plugin import Scene
from srstac.windows import Window

SAMPLES = 5
BACK_PROJECTIONS = 2


@dataclass(frozen=True, eq=False)
class DetailTransfer:
    sharpened: Callable[[Window], Floats]  # the guide's bands in a window of the output
    injection: Injection

    @classmethod
    def fit(
        cls, scene: Scene, sharpened: Callable[[Window], Floats], psf: Psf, scale: int
    ) -> "DetailTransfer | None":
        """The gains come from the real bands, and are taken to hold an octave further up."""
        tiles = scene.samples(SAMPLES)
        pairs = [tile.guide.paired(tile.observations, tile.scale) for tile in tiles if tile.guide]
        if not any(pair.usable.any() for pair in pairs):
            return None
        fitted = Injection.fit(ForwardModel([b.psf for b in scene.bands], scene.scale), pairs)
        sensor, kernels = (
            ForwardModel([psf] * len(scene.bands), scale),
            fitted.kernels * 0 + IDENTITY,
        )
        return cls(sharpened, replace(fitted, sensor=sensor, kernels=kernels))

    def __call__(self, pixels: Floats, window: Window) -> Floats:
        """`pixels` on the output grid, where they cover `window`."""
        sensor, guide = self.injection.sensor, self.sharpened(window)
        seen = np.isfinite(block_mean(guide.sum(axis=0), sensor.scale))
        pair = GuidePair.of(pixels, fill_gaps(guide), np.broadcast_to(seen, pixels.shape))
        image = self.injection(pair)
        for _ in range(BACK_PROJECTIONS):
            image += upsample(pixels - sensor.observe(image), sensor.scale)
        return image
