"""A truth made comparable with a result: on its grid, in its place and, if asked, in its light."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from srstac.engine.tiles import Window
from srstac.errors import UsageError
from srstac.evaluation.overlay import Overlay
from srstac.evaluation.survey import Reader, Survey
from srstac.evaluation.truth import NOTES
from srstac.evaluation.windows import band_names, read_bands, tiles_of
from srstac.imaging import Floats, WindowPair, estimate_motion
from srstac.stack.model import grid_of

MIN_FINENESS = 0.85  # a truth that was reprojected may come out a little coarser
NEGLIGIBLE_PX = 0.1
MATCHED_TILES, MATCHED_PX = 4, 256

Shift = tuple[float, float]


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
    survey = Survey.of(ours, theirs, tiles_of(Window(0, 0, *grid.shape.yx)))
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


def _no_overlap(names: Sequence[str], survey: Survey) -> UsageError:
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
