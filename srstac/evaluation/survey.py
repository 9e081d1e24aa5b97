"""A first pass over a result and its truth: where they meet, and whether they can be compared."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from srstac.engine.tiles import Window
from srstac.errors import UsageError
from srstac.evaluation.windows import map_tiles
from srstac.imaging import Floats, Mask

Reader = Callable[[Window], Floats]

BLOCK_PX = 16  # so wide that sharpness has next to no say in a block's mean
MIN_BLOCKS = 9
FLAT = 1e-6  # of the value: what resampling leaves of a constant
MIN_CORRELATION = 0.5
SWAP_MARGIN = 0.02
MAX_TYPICAL_RATIO, MAX_RATIO = 2, 10  # of the levels: in the median band, and in any


@dataclass(frozen=True, eq=False)
class Survey:
    tiles: list[Window]  # those in which both have data, the fullest first
    blocks: Floats  # (result or truth, band, block): means, where all bands have data
    is_flat: Mask  # (block,): whether the truth has one value throughout, in every band
    ranges: Floats  # (band,) of the truth
    compared: Floats  # (band,) pixels
    seen: Floats  # (band,) pixels that the result has

    @classmethod
    def of(cls, result: Reader, truth: Reader, tiles: Sequence[Window]) -> "Survey":
        def look(tile: Window) -> tuple[Floats, ...]:
            pair = np.stack([result(tile), truth(tile)])
            known = np.isfinite(pair)
            both = known.all(axis=0)
            low = pair[1].min(axis=(1, 2), where=both, initial=np.inf)
            high = pair[1].max(axis=(1, 2), where=both, initial=-np.inf)
            counts = both.sum(axis=(1, 2)), known[0].sum(axis=(1, 2))
            steps = np.nan_to_num(np.abs(np.diff(pair[1], prepend=np.nan)))
            means = _block_means(np.stack([*pair, steps]), both.all(axis=0))
            return means, low, high, *counts

        means, low, high, compared, seen = zip(*map_tiles(look, tiles), strict=True)
        ours, theirs, steps = np.concatenate(means, axis=2)
        fullness = np.sum(compared, axis=1)
        return cls(
            [tiles[index] for index in np.argsort(-fullness, kind="stable") if fullness[index]],
            np.stack([ours, theirs]),
            np.all(steps <= FLAT * np.abs(theirs), axis=0),
            np.max(high, axis=0) - np.min(low, axis=0),
            np.sum(compared, axis=0),
            np.sum(seen, axis=0),
        )

    def check_levels(self, names: Sequence[str]) -> None:
        """Units are seldom declared, so the values have to tell."""
        ours, theirs = np.sqrt(np.mean(self.blocks**2, axis=2)) + 1e-30
        ratios = np.maximum(ours / theirs, theirs / ours)
        if np.median(ratios) > MAX_TYPICAL_RATIO or ratios.max() > MAX_RATIO:
            band = int(ratios.argmax())
            in_result, in_truth = self.blocks[:, band].mean(axis=1)
            problem = (
                f"The truth seems to be in other units: its {names[band]} averages {in_truth:.4g} "
                f"and the result's {in_result:.4g}. Give --truth-radiometry SCALE,OFFSET, such as "
                "0.0001,0, or fit both with --match-light."
            )
            raise UsageError(" ".join([problem, *self.doubts(names)]))

    def light(self) -> Floats:
        """(band, 2): the gain and offset that give the truth the result's mean and contrast.

        A regression would flatten the truth by what the two do not share, and so reward blur.
        """
        (our_mean, their_mean), (ours, theirs) = self.blocks.mean(axis=2), self.blocks.std(axis=2)
        if self.blocks.shape[2] < MIN_BLOCKS or not (ours * theirs).all():
            raise UsageError(
                "The two share too little varied ground for --match-light. Give --truth-radiometry."
            )
        return np.stack([ours / theirs, our_mean - ours / theirs * their_mean], axis=1)

    def doubts(self, names: Sequence[str]) -> Iterator[str]:
        """Signs of undeclared fill, of bands in another order, or of other ground."""
        ours, theirs = self.blocks
        is_fill = self.is_flat & (np.abs(ours - theirs) > 0.5 * np.abs(ours)).any(axis=0)
        if is_fill.any():
            yield (
                f"Whole areas of the truth have the one value {theirs[0, is_fill][0]:.6g}. If that "
                "is fill, give its stored value with --truth-nodata."
            )
        if is_fill.any() or len(is_fill) < MIN_BLOCKS or not self.blocks.std(axis=2).all():
            return
        count = len(names)
        correlations = np.corrcoef(ours, theirs)[count:, :count]  # (truth's band, result's band)
        own, best = correlations.diagonal(), correlations.argmax(axis=1)
        is_swapped = correlations.max(axis=1) > np.maximum(own + SWAP_MARGIN, MIN_CORRELATION)
        if is_swapped.sum() > 1:
            band = int(is_swapped.argmax())
            yield (
                f"The truth's {names[band]} looks more like the result's {names[best[band]]}. "
                "If its bands are in another order, name them with --truth-bands."
            )
        elif own.min() < MIN_CORRELATION:
            yield (
                f"The truth's {names[int(own.argmin())]} hardly resembles the result's (r = "
                f"{own.min():.2f}), so the scores say little. Check its place, date and bands."
            )


def _block_means(planes: Floats, known: Mask) -> Floats:
    def summed(values: np.ndarray) -> Floats:
        for axis in (-1, -2):
            starts = range(0, values.shape[axis], BLOCK_PX)
            values = np.add.reduceat(values, starts, axis, dtype=float)
        return values

    counts = summed(known)
    is_filled = counts >= BLOCK_PX**2 / 4
    return summed(np.where(known, planes, 0))[..., is_filled] / counts[is_filled]
