"""Pairs of patches to learn from: real ones, or made by observing real pixels once more."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from scipy import ndimage

from srstac.imaging import Floats, ForwardModel, Mask, Radiometry, fill_gaps, measure_radiometry
from srstac.imaging.pairs import Camera, real_truths
from srstac.plugin import Guide, Tile

# No measurement is on record for either.
EXACT_SHARE = 1 / 3  # of the simulated cameras
CLEARANCE_PX = 4  # coarse pixels between a patch's centre and a gap or an edge


@dataclass(frozen=True, eq=False)
class TrainingPair:
    truth: Floats  # (band, y × scale, x × scale), without gaps
    coarse: Floats  # (band, y, x)
    usable: Mask  # (y, x): far enough from gaps
    sensor: ForwardModel

    @classmethod
    def of(cls, pixels: Floats, sensor: ForwardModel) -> "TrainingPair":
        """Observes (band, y, x) pixels with NaN in their gaps, and keeps them as the truth."""
        scale = sensor.scale
        height, width = (n // scale for n in pixels.shape[1:])
        pixels = pixels[:, : height * scale, : width * scale]
        clear = np.isfinite(pixels).reshape(-1, height, scale, width, scale).all(axis=(0, 2, 4))
        usable = ndimage.minimum_filter(clear, 2 * CLEARANCE_PX + 1, mode="constant")
        truth = fill_gaps(pixels)
        return cls(truth, sensor.observe(truth), usable, sensor)

    @classmethod
    def real(cls, tile: Tile, guide: Guide) -> "TrainingPair | None":
        """Pairs the bands that have a finer truth in the guide. Returns None if none has."""
        psfs = [band.psf for band in tile.bands]
        truths, _ = real_truths(guide.paired(tile.observations, tile.scale), psfs)
        bands = np.flatnonzero(np.isfinite(truths).any(axis=(1, 2)))
        if not len(bands):
            return None
        example = cls.of(truths[bands], ForwardModel([psfs[b] for b in bands], tile.scale))
        return replace(example, coarse=tile.observations.anchor[bands])

    def untidy(self, rng: np.random.Generator) -> "TrainingPair":
        """Records the truth anew by a camera that departs from the stated blur, as real ones do."""
        contrast = float(np.diff(self.coarse).std(axis=(1, 2)).min())
        camera = Camera.random(len(self.truth), self.sensor.scale, contrast, EXACT_SHARE, rng)
        camera = replace(camera, psfs=self.sensor.psfs)
        return replace(self, coarse=camera.record(self.truth, np.zeros((1, 2)), rng))


def guide_examples(tiles: Sequence[Tile]) -> Iterator[TrainingPair]:
    """Yields each guide on its own grid, observed through the blur of the middle band."""
    psfs = sorted((band.psf for band in tiles[0].bands), key=lambda psf: psf.mtf)
    psf = psfs[len(psfs) // 2]
    for tile in tiles:
        assert tile.guide is not None
        if min(tile.guide.pixels.shape[1:]) >= tile.scale:
            sensor = ForwardModel([psf] * len(tile.guide.bands), tile.scale)
            yield TrainingPair.of(tile.guide.pixels, sensor)


def measure_light(windows: Sequence[Floats]) -> Radiometry:
    """Measures the noise and covariance of (band, y, x) windows, as the engine does."""
    still = np.zeros((1, 1, 2, 1, 1), np.float32)
    return measure_radiometry([(window[None], still) for window in windows], 0, False)


def collect(
    examples: Iterable[TrainingPair],
    rows_of: Callable[[TrainingPair], Floats],
    count: int,
    shares: int,
    rng: np.random.Generator,
    report: Callable[[int], None] = lambda done: None,
) -> Floats:
    """Returns up to `count` rows, shuffled, and at most 1 / `shares` of them from each example."""
    parts = []
    done = 0
    for example in examples:
        if example.usable.any():
            rows = rows_of(example)
            limit = min(ceil(count / shares), count - done)
            parts.append(rows[rng.permutation(len(rows))[:limit]])
            done += len(parts[-1])
            report(done)
        if done == count:
            break
    if not done:
        return np.empty((0, 0), np.float32)
    return np.concatenate(parts)[rng.permutation(done)]
