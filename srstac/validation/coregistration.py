"""A truth made comparable with a result: on its grid, in its place and, if asked, in its light."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from srstac.errors import UsageError
from srstac.imaging import Floats, Mask, WindowPair, estimate_motion
from srstac.parallel import map_on_cores
from srstac.stack.model import grid_of
from srstac.stack.results import band_names, read_bands
from srstac.validation.truth import NOTES, Overlay
from srstac.windows import Window, tiles_of

Reader = Callable[[Window], Floats]

BLOCK_PX = 16  # so wide that sharpness has next to no say in a block's mean
MIN_BLOCKS = 9
FLAT = 1e-6  # of the value: what resampling leaves of a constant
MIN_CORRELATION = 0.5
SWAP_MARGIN = 0.02
MAX_TYPICAL_RATIO, MAX_RATIO = 2, 10  # of the levels: in the median band, and in any

MIN_FINENESS = 0.85  # a truth that was reprojected may come out a little coarser
NEGLIGIBLE_PX = 0.1
MATCHED_TILES, MATCHED_PX = 4, 256

Shift = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Overlap:
    tiles: list[Window]  # those in which both have data, the fullest first
    blocks: Floats  # (result or truth, band, block): means, where all bands have data
    is_flat: Mask  # (block,): whether the truth has one value throughout, in every band
    ranges: Floats  # (band,) of the truth
    compared: Floats  # (band,) pixels
    seen: Floats  # (band,) pixels that the result has

    @classmethod
    def of(cls, result: Reader, truth: Reader, tiles: Sequence[Window]) -> "Overlap":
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

        means, low, high, compared, seen = zip(*map_on_cores(look, tiles), strict=True)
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


@dataclass(frozen=True, eq=False)
class AlignedTruth:
    bands: list[str]
    overlays: list[Overlay]
    light: Floats | None  # (band, gain and offset)
    peaks: list[float]
    tiles: list[Window]  # in which both have data
    compared_share: float
    offset_px: Shift | None
    notes: list[str]

    def read(self, window: Window) -> Floats:
        """(band, y, x) on the result's grid."""
        pixels = _read(self.overlays, window)
        if self.light is None:
            return pixels
        gain, offset = self.light.T[..., None, None].astype(np.float32)
        return np.asarray(pixels * gain + offset)


def truth_on(
    result: xr.Dataset, truth: xr.Dataset, *, register: bool = True, match_light: bool = False
) -> AlignedTruth:
    """Reads both once, and refuses a truth that would give a meaningless score.

    Args:
        result: From `super_resolve` or `read_result`.
        truth: From `open_truth`, or any (y, x) bands that are named as the result's.
        register: Whether to take out a shift between the two.
        match_light: Whether to give each of the truth's bands the result's mean and contrast.
    """
    if not (names := [name for name in band_names(result) if name in truth]):
        raise UsageError(f"The truth has none of the bands {', '.join(band_names(result))}.")
    grid = grid_of(result[names[0]])
    overlays = [Overlay.of(truth[name], grid) for name in names]
    for name, overlay in zip(names, overlays, strict=True):
        _check_fineness(name, overlay)
    ours, theirs = partial(read_bands, result, names), partial(_read, overlays)
    survey = Overlap.of(ours, theirs, tiles_of(grid.shape.yx))
    if not survey.blocks.size:
        raise _no_overlap(names, survey)
    light = survey.light() if match_light else None
    if light is None:
        survey.check_levels(names)
    offset_px = _offset_px(ours, theirs, survey.tiles, grid.shape.yx)
    if register and offset_px:
        overlays = [replace(each, shift_px=_snapped(offset_px)) for each in overlays]
    spans = survey.ranges * (1 if light is None else light[:, 0])
    peaks = [
        1.0 if result[name].attrs.get("units") == "reflectance" or not span else float(span)
        for name, span in zip(names, spans, strict=True)
    ]
    share = float(survey.compared.sum() / survey.seen.sum())
    notes = [*truth.attrs.get(NOTES, ()), *survey.doubts(names)]
    if (grid.crs is None) != (grid_of(truth[names[0]]).crs is None):
        notes.append("Only one of the two has a CRS, so they are taken to show the same ground.")
    notes += _treatment(overlays[0], offset_px, share, match_light)
    return AlignedTruth(names, overlays, light, peaks, survey.tiles, share, offset_px, notes)


def _read(overlays: Sequence[Overlay], window: Window) -> Floats:
    return np.stack([overlay.read(window) for overlay in overlays])


def _check_fineness(name: str, overlay: Overlay) -> None:
    fineness = np.sqrt(overlay.steps_px.prod())
    if not np.isfinite(fineness):
        raise UsageError("The truth's CRS cannot show the result's ground. Correct its CRS.")
    if fineness < MIN_FINENESS:
        raise UsageError(
            f"The truth's {name} has pixels {1 / fineness:.2g} times as wide as the result's, so "
            "it cannot tell detail from error. Give a finer truth, or see `srstac simulate`."
        )


def _no_overlap(names: Sequence[str], survey: Overlap) -> UsageError:
    which = f" in {names[int(survey.compared.argmin())]}" * bool(survey.compared.any())
    return UsageError(
        f"The truth and the result have next to no pixels with data in common{which}. "
        "Give a truth of the same ground, and check its CRS and its nodata value."
    )


def _offset_px(
    ours: Reader, theirs: Reader, tiles: Sequence[Window], shape: tuple[int, int]
) -> Shift | None:
    """One shift for all bands, so that bands which lie apart count against the result."""
    fullest = tiles[: -(-len(tiles) // 2)]
    pairs = []
    for tile in fullest[:: -(-len(fullest) // MATCHED_TILES)]:
        pair = np.stack([theirs(tile), ours(tile)])
        centre = np.median(np.nonzero(np.isfinite(pair).all(axis=0))[1:], axis=1).astype(int)
        top, left = np.maximum(np.minimum(centre + MATCHED_PX // 2, tile[2:]) - MATCHED_PX, 0)
        fixed, moving = pair[..., top : top + MATCHED_PX, left : left + MATCHED_PX]
        pairs.append(WindowPair(fixed, moving, (tile.top + top, tile.left + left)))
    pairs = [pair for pair in pairs if pair.fixed.shape == pairs[0].fixed.shape]
    if (motion := estimate_motion(pairs, shape)) is None:
        return None
    middles = [np.add(pair.origin, np.array(pair.fixed.shape[1:]) // 2) for pair in pairs]
    dy, dx = np.mean([motion.over(top, left, 1, 1).ravel() for top, left in middles], axis=0)
    return round(float(dy), 2) + 0.0, round(float(dx), 2) + 0.0


def _snapped(offset_px: Shift) -> Shift:
    """Whole pixels need no resampling."""
    dy, dx = (round(x) + 0.0 if abs(x - round(x)) <= NEGLIGIBLE_PX else x for x in offset_px)
    return dy, dx


def _treatment(
    overlay: Overlay, offset_px: Shift | None, share: float, match_light: bool
) -> Iterator[str]:
    if offset_px is None:
        yield "No shift between the two could be measured, so the truth lies where it says."
    elif any(_snapped(offset_px)):
        done = "was taken out" if any(overlay.shift_px) else "counts as error"
        yield f"The result lies {np.hypot(*offset_px):.2f} pixels off the truth; that {done}."
    if overlay.nesting is None:
        yield "The truth was resampled onto the result's grid."
    elif (step := overlay.nesting[2]) > 1:
        yield f"The truth was averaged {step} × {step} onto the result's grid."
    if match_light:
        yield "Each of the truth's bands was given the result's mean and contrast."
    if share < 0.95:
        yield f"The truth covers {share:.1%} of the result's pixels; the rest is left out."
