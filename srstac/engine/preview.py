"""A sample of the input that travels with a result, so that it can be judged without its source."""

from dataclasses import dataclass

import numpy as np

from srstac.engine.plan import Part
from srstac.engine.tiles import Window

BEFORE_PX, FRAMES_PX = 512, 96


@dataclass(frozen=True)
class Preview:
    """Windows of the finest input grid."""

    before: Window  # of every band, as the result shows it but before it was sharpened
    frames: Window  # of one band of every frame

    @classmethod
    def of(cls, finest: Part) -> "Preview":
        """Around the clear ground nearest to the middle."""
        shape = np.array(finest.scene.shape)
        windows = np.array(finest.scene.sample_windows)
        centres = windows[:, :2] + windows[:, 2:] // 2
        centre = centres[np.hypot(*(centres - shape / 2).T).argmin()]

        def around(size_px: int) -> Window:
            size = np.minimum(shape, size_px)
            return Window(*(centre - size // 2).clip(0, shape - size).tolist(), *size.tolist())

        return cls(around(BEFORE_PX), around(FRAMES_PX))
