"""What a method is given: a scene once, then its tiles."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from srstac.imaging import Floats, Mask, Motion, Observations, Psf, Radiometry, block_mean
from srstac.imaging.injection import GuidePair, on_output_grid


@dataclass(frozen=True)
class Band:
    name: str
    common_name: str | None
    units: str | None
    psf: Psf  # the blur to undo: what lies between the result and a frame

    @property
    def canonical_name(self) -> str:
        """To tell a band by: its common name, such as "red" or "vv", or else its own."""
        return (self.common_name or self.name).lower()


@dataclass(frozen=True)
class Frame:
    id: str
    properties: Mapping[str, Any]  # of its STAC item: platform, view angles


@dataclass(frozen=True, eq=False)
class Guide:
    """Finer bands of the reference frame, over the same ground as a tile."""

    bands: Sequence[Band]
    pixels: Floats  # (band, y × ratio, x × ratio), NaN in the gaps
    ratio: int  # guide pixels to an input pixel
    offset_px: tuple[float, float]  # guide pixel (y, x) lies at (y + dy, x + dx) of the nested grid

    @property
    def seen(self) -> Mask:
        """The input pixels (y, x) that all its bands saw whole."""
        return np.isfinite(block_mean(self.pixels.sum(axis=0), self.ratio))

    def paired(self, frames: Observations, scale: int) -> GuidePair:
        """On the output grid and without gaps, beside the frames' anchor."""
        pixels = on_output_grid(self.pixels, self.ratio, self.offset_px, scale)
        return GuidePair.of(frames.anchor, pixels, frames.seen & self.seen)


@dataclass(frozen=True, eq=False)
class Tile:
    """A window of the scene, halo included. Beyond the scene's edge it is a gap like any other."""

    origin: tuple[int, int]  # its first row and column in the scene, in input pixels
    scale: int
    bands: Sequence[Band]
    observations: Observations
    guide: Guide | None
    auxiliary: Mapping[str, Floats]  # each (frame, y, x), such as "incidence_deg"


@dataclass(frozen=True, eq=False)
class Scene:
    """The frames that a run uses, registered, with windows of them to learn from."""

    shape: tuple[int, int]  # in input pixels
    scale: int
    bands: Sequence[Band]
    frames: Sequence[Frame]
    reference: int | None  # the index of the frame to show; None for a composite
    motion: Motion  # nodes are (frame, band or 1, 2, rows, cols)
    radiometry: Radiometry
    device: str  # "auto", "cpu" or "gpu"
    sample_windows: Sequence[tuple[int, int, int, int]]  # clear ones; the same for any tile size
    read: Callable[[int, int, int, int], Tile]  # any window: top, left, height, width
    warnings: list[str] = field(default_factory=list)  # add to it, for the user and the item

    def samples(self, limit: int | None = None) -> list[Tile]:
        """Reads the sample windows, or at most `limit` of them, spread over the scene."""
        step = -(-len(self.sample_windows) // limit) if limit else 1
        return [self.read(*window) for window in self.sample_windows[::step]]
