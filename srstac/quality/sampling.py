"""A tile's result beside the frames it was made from, and the strips of it that are sampled."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from srstac.imaging import Floats, Mask, block_mean, crop, pad
from srstac.imaging.operators import predict_frames
from srstac.plugin import Tile

MIN_TRUST = 0.25  # below it a pixel has had next to no say
STRIP_PX = 32
MARGIN_PX = 8
SAMPLE_PX = 150_000  # an area up to twice this size is measured whole
MAX_STRIDE = 16
MIN_STRIPS = 3


def strip_stride(height_px: int, area_px: float) -> int:
    """One strip in how many it takes to measure a scene."""
    stride = min(area_px // SAMPLE_PX, height_px // (MIN_STRIPS * STRIP_PX))
    return int(np.clip(stride, 1, MAX_STRIDE))


@dataclass(frozen=True, eq=False)
class Comparison:
    """Over a window with a margin of `MARGIN_PX` around the pixels that count."""

    origin: tuple[int, int]  # of the margin, in the scene
    scale: int
    counted: Mask  # (band, y, x): with data, in the tile's core and in the area of interest
    raw: Floats  # this and the next three are as in `Observations`
    values: Floats
    trust: Floats
    anchor: Floats
    predicted: Floats  # (frame, band, y, x): the result as each frame would see it
    pixels: Floats  # (band, y × scale, x × scale): the result
    guide: Floats | None = None  # (guide band, y, x): its mean in each input pixel

    @classmethod
    def of(cls, tile: Tile, pixels: Floats, halo_px: int, inside: Mask) -> "Comparison":
        frames, scale, excess = tile.observations, tile.scale, halo_px - MARGIN_PX

        def fitted(array: Any, factor: int = 1) -> Any:
            margin = excess * factor
            return crop(array, margin) if margin >= 0 else pad(array, -margin, "edge")

        pixels, psfs = fitted(pixels, scale), [band.psf for band in tile.bands]
        return cls(
            origin=(tile.origin[0] + excess, tile.origin[1] + excess),
            scale=scale,
            counted=fitted(frames.seen) & pad(inside, MARGIN_PX),
            raw=fitted(frames.raw),
            values=fitted(frames.values),
            trust=fitted(frames.trust),
            anchor=fitted(frames.anchor),
            predicted=predict_frames(pixels, psfs, fitted(frames.offsets_px), scale),
            pixels=pixels,
            guide=fitted(block_mean(tile.guide.pixels, tile.guide.ratio)) if tile.guide else None,
        )

    def strips(self, stride: int) -> Iterator["Comparison"]:
        """One in every `stride`. They lie on the scene, whatever its tiles."""
        rows = self.origin[0] + np.arange(self.counted.shape[1])
        chosen = (rows // STRIP_PX % stride == stride // 2) & self.counted.any(axis=(0, 2))
        ends = np.flatnonzero(np.diff(chosen)) + 1  # the margin is never chosen, so they pair up
        for top, bottom in ends.reshape(-1, 2).tolist():
            yield self._rows(top - MARGIN_PX, bottom + MARGIN_PX)

    def _rows(self, top: int, bottom: int) -> "Comparison":
        counted = self.counted[:, top:bottom].copy()
        counted[:, :MARGIN_PX] = counted[:, -MARGIN_PX:] = False
        coarse = (self.raw, self.values, self.trust, self.anchor, self.predicted)
        raw, values, trust, anchor, predicted = (array[..., top:bottom, :] for array in coarse)
        pixels = self.pixels[:, top * self.scale : bottom * self.scale]
        origin = (self.origin[0] + top, self.origin[1])
        return Comparison(
            origin, self.scale, counted, raw, values, trust, anchor, predicted, pixels
        )
