"""A tile's guide: brought onto the output grid, or cut into examples."""

from collections.abc import Iterator, Sequence
from math import gcd

import numpy as np
from scipy import ndimage

from srstac.imaging import Floats, Mask, block_mean, fill_gaps, upsample
from srstac.plugin import Guide, Tile
from srstac_scsr.examples import Example
from srstac_scsr.sensor import Sensor

REACH_PX = 8  # the ripple and droop of a shorter kernel cost the guide its finest detail


def on_output_grid(guide: Guide, scale: int) -> Floats:
    """(band, y × scale, x × scale) without gaps, whatever its own resolution and inset."""
    pixels = fill_gaps(guide.pixels)
    for axis, offset_px in zip((1, 2), guide.offset_px, strict=True):
        if offset_px:
            pixels = ndimage.correlate1d(pixels, _sinc(-offset_px), axis, mode="nearest")
    common = gcd(scale, guide.ratio)
    if scale > common:
        pixels = upsample(pixels, scale // common)
    return block_mean(pixels, guide.ratio // common)


def coverage(guide: Guide) -> Mask:
    """The input pixels (y, x) that all its bands saw whole."""
    return np.isfinite(block_mean(guide.pixels.sum(axis=0), guide.ratio))


def guide_examples(tiles: Sequence[Tile]) -> Iterator[Example]:
    """Each guide on its own grid, observed through the blur of the middle band."""
    psfs = sorted((band.psf for band in tiles[0].bands), key=lambda psf: psf.mtf)
    psf = psfs[len(psfs) // 2]
    for tile in tiles:
        assert tile.guide is not None
        if min(tile.guide.pixels.shape[1:]) >= tile.scale:
            yield Example.of(tile.guide.pixels, Sensor([psf] * len(tile.guide.bands), tile.scale))


def _sinc(offset_px: float) -> Floats:
    distance = np.arange(-REACH_PX, REACH_PX + 1) - offset_px
    taps = np.sinc(distance) * np.cos(np.pi * distance / (2 * REACH_PX + 1)) ** 2
    return np.asarray(taps / taps.sum())
