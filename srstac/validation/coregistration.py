"""A truth made comparable with a result: on its grid, in its place and, if asked, in its light."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from srstac.cores import map_on_cores
from srstac.errors import UsageError
from srstac.imaging import Floats, Mask, WindowPair, estimate_motion
from srstac.stack.model import grid_of
from srstac.stack.results import band_names, read_bands
from srstac.validation.truth import NOTES, Overlay
from srstac.windows import Window, tiles_of

Reader = Callable[[Window], Floats]

# No measurement of these is on record.
BLOCK_PX = 16  # so wide that sharpness has next to no say in a block's mean
MIN_BLOCKS = 9
FLAT = 1e-6  # of the value: what resampling leaves of a constant
FILL_ERROR = 0.5  # of the result's value: a flat block of the truth that is further off is fill
MIN_CORRELATION = 0.5
SWAP_MARGIN = 0.02  # by which another band has to correlate better, for bands to seem swapped
MAX_TYPICAL_RATIO, MAX_RATIO = 2, 10  # of the levels: in the median band, and in any

MIN_FINENESS = 0.85  # a truth that was reprojected may come out a little coarser
NEGLIGIBLE_PX = 0.1
MATCHED_TILES = 4
MATCHED_PX = 256  # the side of the window that is matched in each
NOTED_SHARE = 0.95  # a truth that covers less of the result gets a note

Shift = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Overlap:
    """What one look at a result and its truth finds where both have data."""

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
            steps = np.nan_to_num(np.abs(np.diff(pair[1], prepend=np.nan)))
            means = _block_means(np.stack([*pair, steps]), both.all(axis=0))
            return means, low, high, both.sum(axis=(1, 2)), known[0].sum(axis=(1, 2))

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
        """Refuses a truth whose values suggest other units, which are seldom declared."""
        ours, theirs = np.sqrt(np.mean(self.blocks**2, axis=2)) + 1e-30
        ratios = np.maximum(ours / theirs, theirs / ours)
        if np.median(ratios) > MAX_TYPICAL_RATIO or ratios.max() > MAX_RATIO:
            band = int(ratios.argmax())
            in_result, in_truth = self.blocks[:, band].mean(axis=1)
            problem = (
                f"The truth seems to be in other units: its {names[band]} averages {in_truth:.4g} "
                f"and the result's {in_result:.4g}. Give its radiometry (--truth-radiometry "
                "SCALE,OFFSET), such as 0.0001,0, or fit both (--match-light, or match_light=True)."
            )
            raise UsageError(" ".join([problem, *self.doubts(names)]))

    def light(self) -> Floats:
        """Fits gains and offsets (band, 2) that give the truth the result's mean and contrast.

        A regression would flatten the truth by what the two do not share, and so reward blur.
        """
        our_mean, their_mean = self.blocks.mean(axis=2)
        ours, theirs = self.blocks.std(axis=2)
        if self.blocks.shape[2] < MIN_BLOCKS or not (ours * theirs).all():
            raise UsageError(
                "The two share too little varied ground to match their light (--match-light). "
                "Leave that out, and give the truth's radiometry (--truth-radiometry) instead."
            )
        return np.stack([ours / theirs, our_mean - ours / theirs * their_mean], axis=1)

    def doubts(self, names: Sequence[str]) -> Iterator[str]:
        """Yields any signs of undeclared fill, of bands in another order, or of other ground."""
        ours, theirs = self.blocks
        is_fill = self.is_flat & (np.abs(ours - theirs) > FILL_ERROR * np.abs(ours)).any(axis=0)
        if is_fill.any():
            yield (
                f"Whole areas of the truth have the one value {theirs[0, is_fill][0]:.6g}. If that "
                "is fill, give its stored value as the truth's nodata (--truth-nodata)."
            )
        if is_fill.any() or len(is_fill) < MIN_BLOCKS or not self.blocks.std(axis=2).all():
            return
        count = len(names)
        correlations = np.corrcoef(ours, theirs)[count:, :count]  # (truth's band, result's band)
        own = correlations.diagonal()
        best = correlations.argmax(axis=1)
        is_swapped = correlations.max(axis=1) > np.maximum(own + SWAP_MARGIN, MIN_CORRELATION)
        if is_swapped.sum() > 1:
            band = int(is_swapped.argmax())
            yield (
                f"The truth's {names[band]} looks more like the result's {names[best[band]]}. "
                "If its bands are in another order, name the truth's bands (--truth-bands)."
            )
        elif own.min() < MIN_CORRELATION:
            yield (
                f"The truth's {names[int(own.argmin())]} hardly resembles the result's (r = "
                f"{own.min():.2f}), so the scores say little. Check its place, date and bands."
            )


def _block_means(planes: Floats, known: Mask) -> Floats:
    """Returns the means (..., block) of the known pixels, in blocks that have enough of them."""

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
    """A truth that reads on a result's grid, with what was found and done to get it there."""

    bands: list[str]
    overlays: list[Overlay]
    light: Floats | None  # (band, gain and offset)
    peaks: list[float]
    tiles: list[Window]  # in which both have data
    compared_share: float
    offset_px: Shift | None
    notes: list[str]

    def read(self, window: Window) -> Floats:
        """Reads (band, y, x) in a window of the result's grid."""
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
    names = [name for name in band_names(result) if name in truth]
    if not names:
        raise UsageError(f"The truth has none of the bands {', '.join(band_names(result))}.")
    grid = grid_of(result[names[0]])
    overlays = [Overlay.of(truth[name], grid) for name in names]
    for name, overlay in zip(names, overlays, strict=True):
        check_fineness(name, overlay)
    ours, theirs = partial(read_bands, result, names), partial(_read, overlays)
    survey = Overlap.of(ours, theirs, tiles_of(grid.shape.yx))
    if not survey.blocks.size:
        raise _no_overlap(names, survey)
    light = None
    spans = survey.ranges
    if match_light:
        light = survey.light()
        spans = spans * light[:, 0]
    else:
        survey.check_levels(names)
    offset_px = _offset_px(ours, theirs, survey.tiles, grid.shape.yx)
    if register and offset_px:
        overlays = [replace(each, shift_px=_snapped(offset_px)) for each in overlays]
    peaks = [_peak(result[name], span) for name, span in zip(names, spans, strict=True)]
    share = float(survey.compared.sum() / survey.seen.sum())
    notes = [*truth.attrs.get(NOTES, ()), *survey.doubts(names)]
    if (grid.crs is None) != (grid_of(truth[names[0]]).crs is None):
        notes.append("Only one of the two has a CRS, so they are taken to show the same ground.")
    notes += _treatment(overlays[0], offset_px, share, match_light)
    return AlignedTruth(names, overlays, light, peaks, survey.tiles, share, offset_px, notes)


def _peak(band: xr.DataArray, span: float) -> float:
    """Returns PSNR's peak: 1 for reflectance or a flat truth, and otherwise the truth's range."""
    if band.attrs.get("units") == "reflectance" or not span:
        return 1.0
    return float(span)


def _read(overlays: Sequence[Overlay], window: Window) -> Floats:
    return np.stack([overlay.read(window) for overlay in overlays])


def check_fineness(name: str, overlay: Overlay) -> None:
    """Refuses a band of a truth that is coarser than the result."""
    fineness = np.sqrt(overlay.steps_px.prod())
    if not np.isfinite(fineness):
        raise UsageError("The truth's CRS cannot show the result's ground. Correct its CRS.")
    if fineness < MIN_FINENESS:
        raise UsageError(
            f"The truth's {name} has pixels {1 / fineness:.2g} times as wide as the result's, so "
            "it cannot tell detail from error. Give a finer truth, or see `srstac simulate`."
        )


def _no_overlap(names: Sequence[str], survey: Overlap) -> UsageError:
    which = ""
    if survey.compared.any():
        which = f" in {names[int(survey.compared.argmin())]}"
    return UsageError(
        f"The truth and the result have next to no pixels with data in common{which}. "
        "Give a truth of the same ground, and check its CRS and its nodata value."
    )


def _offset_px(
    ours: Reader, theirs: Reader, tiles: Sequence[Window], shape: tuple[int, int]
) -> Shift | None:
    """Measures how far the result lies off the truth, or returns None if it cannot.

    It is one shift for all bands, so that bands which lie apart count against the result.
    """
    fullest = tiles[: -(-len(tiles) // 2)]
    pairs = []
    for tile in fullest[:: -(-len(fullest) // MATCHED_TILES)]:
        pair = np.stack([theirs(tile), ours(tile)])
        centre = np.median(np.nonzero(np.isfinite(pair).all(axis=0))[1:], axis=1).astype(int)
        top, left = np.maximum(np.minimum(centre + MATCHED_PX // 2, tile.shape) - MATCHED_PX, 0)
        fixed, moving = pair[..., top : top + MATCHED_PX, left : left + MATCHED_PX]
        pairs.append(WindowPair(fixed, moving, (tile.top + top, tile.left + left)))
    pairs = [pair for pair in pairs if pair.fixed.shape == pairs[0].fixed.shape]
    if (motion := estimate_motion(pairs, shape)) is None:
        return None
    middles = [np.add(pair.origin, np.array(pair.fixed.shape[1:]) // 2) for pair in pairs]
    dy, dx = np.mean([motion.over(top, left, 1, 1).ravel() for top, left in middles], axis=0)
    return round(float(dy), 2) + 0.0, round(float(dx), 2) + 0.0


def _snapped(offset_px: Shift) -> Shift:
    """Rounds an offset that is nearly in whole pixels, as those need no resampling."""

    def snap(px: float) -> float:
        if abs(px - round(px)) <= NEGLIGIBLE_PX:
            return float(round(px))
        return px

    return snap(offset_px[0]), snap(offset_px[1])


def _treatment(
    overlay: Overlay, offset_px: Shift | None, share: float, match_light: bool
) -> Iterator[str]:
    """Yields the notes that say what was done to the truth."""
    if offset_px is None:
        yield "No shift between the two could be measured, so the truth lies where it says."
    elif any(_snapped(offset_px)):
        done = "was taken out" if any(overlay.shift_px) else "counts as error"
        yield f"The result lies {np.hypot(*offset_px):.2f} pixels off the truth; that {done}."
    if overlay.nesting is None:
        yield "The truth was resampled onto the result's grid."
    else:
        _, _, step = overlay.nesting
        if step > 1:
            yield f"The truth was averaged {step} × {step} onto the result's grid."
    if match_light:
        yield "Each of the truth's bands was given the result's mean and contrast."
    if share < NOTED_SHARE:
        yield f"The truth covers {share:.1%} of the result's pixels; the rest is left out."
