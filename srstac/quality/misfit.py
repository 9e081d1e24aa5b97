"""How well a result explains the frames it was made from. Summed tile by tile."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from srstac.imaging import Floats, Mask, Observations, crop
from srstac.imaging.operators import predict_frames
from srstac.plugin import Tile

MIN_TRUST = 0.25  # below it a pixel has had next to no say


@dataclass(frozen=True, eq=False)
class Misfit:
    squared: Floats  # (frame, band): sum of squared differences
    trusted: Floats  # (frame, band): the number of pixels in that sum
    seen: Floats  # (band,): the number of pixels with data

    def rms(self, frame: int | slice, band: int) -> float | None:
        count = self.trusted[frame, band].sum()
        return float(np.sqrt(self.squared[frame, band].sum() / count)) if count else None


def support(observations: Observations) -> NDArray[np.uint8]:
    """The number of frames behind each input pixel, in the band with data that has fewest."""
    counts = np.clip((observations.trust > MIN_TRUST).sum(axis=0), 1, 255)
    fewest = np.where(observations.seen, counts, 255).min(axis=0)
    return np.asarray(fewest * observations.seen.any(axis=0), np.uint8)


def measure_misfit(tile: Tile, pixels: Floats, halo_px: int, inside: Mask) -> Misfit:
    """Over the pixels of the tile's core that are `inside`."""
    frames = tile.observations
    psfs = [band.psf for band in tile.bands]
    predicted = predict_frames(pixels, psfs, frames.offsets_px, tile.scale)
    seen = crop(frames.seen, halo_px) & inside
    trusted = (crop(frames.trust, halo_px) > MIN_TRUST) & seen
    difference = crop(predicted - frames.values, halo_px) * trusted
    squared = np.einsum("kbyx,kbyx->kb", difference, difference).astype(float)
    return Misfit(squared, trusted.sum(axis=(2, 3)).astype(float), seen.sum(axis=(1, 2)) * 1.0)
