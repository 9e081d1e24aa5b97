"""Scores against a truth and against bicubic, from sums that add up over the tiles of a result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import reduce
from operator import add

import numpy as np
import xarray as xr
from scipy import ndimage, optimize

from srstac.cores import map_on_cores
from srstac.errors import UsageError
from srstac.imaging import (
    Floats,
    block_mean,
    block_repeat,
    crop,
    fill_gaps,
    interpolate,
    smooth,
    upsample,
)
from srstac.imaging.pairs import MIN_COMPARED_PX, shift_onto
from srstac.quality.metrics import (
    HALO_PX,
    correctness_shares,
    ergas_of,
    offset_sums,
    q_map,
    scc_map,
    spectral_angles_deg,
    ssim_map,
)
from srstac.schema import BandScores, Scores, TruthScores
from srstac.stack.model import grid_of
from srstac.stack.results import read_bands, record_of
from srstac.validation.coregistration import AlignedTruth, truth_on
from srstac.windows import Window

MAX_WINDOW_PX = 1024  # of the result; it is held in memory
SPLINE_MARGIN_PX = 8  # in input pixels; a cubic spline's reach falls by 0.27 with each

MAX_PSNR_DB = 200.0  # for a perfect match, as JSON has no infinity
_MEANS = ("bias", "spectral_distortion", "squared", "truth", "ssim", "scc", "q")

# For a real finer band. No measurement of these is on record.
TRUTH_RIM_PX = 3  # left out beside gaps and edges
DETAIL_SIGMA_PX = 2.0  # anything smoother belongs to the finer band's own colour
BROAD_SIGMAS_PX = (1.5, 5.0)  # between them both bands pass nearly all, whatever their blur
COARSER_SIGMA_PX = 0.35  # about what the coarser band's optics add to a mean of finer pixels
MATCHED_SIGMA_PX = 0.5  # smooths both before the shift between them is measured
MIN_LIKENESS = 0.5  # the share of the finer band's broad detail that the mix has to explain


@dataclass(frozen=True, eq=False)
class Baseline:
    """A window of a result and its bicubic rival, both (band, y, x) with the same gaps."""

    window: Window
    result: Floats
    bicubic: Floats


def baseline_of(result: xr.Dataset, names: Sequence[str], scale: int) -> Baseline | None:
    """Enlarges the input that a result carries, by cubic interpolation.

    Returns None if the result carries no input, or has been cut to a part without it.
    """
    if (window := window_of(result, names[0], scale)) is None:
        return None
    before = result["before"].sel(band=list(names))
    whole = _place(result, names[0], scale)
    rows, cols = window.slices(whole)
    # With a margin for the spline, where there is one.
    top, left = (max(span.start // scale - SPLINE_MARGIN_PX, 0) for span in (rows, cols))
    bottom, right = (span.stop // scale + SPLINE_MARGIN_PX for span in (rows, cols))
    coarse = before[:, top:bottom, left:right].values
    gaps = block_repeat(np.isnan(coarse), scale)
    bicubic = np.where(gaps, np.nan, upsample(fill_gaps(coarse), scale))
    enlarged = Window(whole.top + top * scale, whole.left + left * scale, *bicubic.shape[1:])
    pair = np.stack([read_bands(result, names, window), bicubic[:, *window.slices(enlarged)]])
    pair[:, np.isnan(pair).any(axis=0)] = np.nan
    return Baseline(window, *pair)


def with_its_input(result: xr.Dataset, names: Sequence[str], scale: int) -> tuple[Floats, Floats]:
    """Reads the middle of the input that a result carries, and the result there. Gaps are NaN."""
    before = result["before"].sel(band=list(names))
    whole = _place(result, names[0], scale)
    sizes = np.minimum(before.shape[1:], MAX_WINDOW_PX // scale)
    middle = Window(*((before.shape[1:] - sizes) // 2).tolist(), *sizes.tolist())
    fine = read_bands(result, names, middle.scaled(scale).moved(*whole.origin))
    return before[:, *middle.slices()].values.astype(np.float32), fine


def window_of(result: xr.Dataset, band: str, scale: int) -> Window | None:
    """Returns the part of the result for which there is a baseline, if any."""
    if "before" not in result.coords:
        return None
    whole = Window(0, 0, *result[band].shape)
    top, left, height, width = _place(result, band, scale).overlap(whole)
    rows, cols = min(height, MAX_WINDOW_PX), min(width, MAX_WINDOW_PX)
    middle = Window(top + (height - rows) // 2, left + (width - cols) // 2, rows, cols)
    return None if middle.is_empty else middle


def _place(result: xr.Dataset, band: str, scale: int) -> Window:
    """Returns the place of the input's window, in the result's pixels."""
    before = grid_of(result["before"])
    left, top = ~grid_of(result[band]).transform @ (before.transform.c, before.transform.f)
    return Window(round(top), round(left), before.height * scale, before.width * scale)


@dataclass(frozen=True, eq=False)
class ScoreSums:
    """The sums behind all scores, which add up over tiles."""

    means: Floats  # (band, one of _MEANS, count and sum)
    offsets: Floats  # (band, offset, count and sum and sum of squares)
    angles: Floats  # count and sum

    def __add__(self, other: "ScoreSums") -> "ScoreSums":
        return ScoreSums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @classmethod
    def of(cls, image: Floats, truth: Floats, peaks: Sequence[float]) -> "ScoreSums":
        """Measures (band, y, x) tiles with a halo of HALO_PX, NaN in gaps and beyond the image."""
        means = [_band_sums(*planes) for planes in zip(image, truth, peaks, strict=True)]
        offsets = [offset_sums(*planes) for planes in zip(image, truth, strict=True)]
        return cls(np.array(means), np.array(offsets), _summed(spectral_angles_deg(image, truth)))

    @classmethod
    def of_whole(cls, image: Floats, truth: Floats, peaks: Sequence[float]) -> "ScoreSums":
        """Measures (band, y, x) images without a halo."""
        halo = [(0, 0), (HALO_PX, HALO_PX), (HALO_PX, HALO_PX)]
        image, truth = (np.pad(x, halo, constant_values=np.nan) for x in (image, truth))
        return cls.of(image, truth, peaks)

    def band(self, index: int, peak: float) -> BandScores:
        means: dict[str, float | None] = dict.fromkeys(_MEANS)
        for name, (count, total) in zip(_MEANS, self.means[index], strict=True):
            if count:
                means[name] = total / count
        count, total, squares = self.offsets[index].T
        # A sliver of overlap could be lucky.
        is_fair = count >= count.max() / 2
        variance = np.min((squares - total**2 / np.maximum(count, 1))[is_fair] / count[is_fair])
        squared = means.pop("squared") or 0.0
        return BandScores.model_validate(
            means
            | {"psnr_db": _decibels(squared, peak), "cpsnr_db": _decibels(variance, peak)}
            | {"rmse": np.sqrt(squared), "peak": peak}
        )

    def overall(self, peaks: Sequence[float], scale: int) -> Scores:
        bands = [self.band(index, peak) for index, peak in enumerate(peaks)]
        means = {name: _mean_over(bands, name) for name in Scores.model_fields}
        count, total = self.means[:, _MEANS.index("truth")].T
        squared = np.array([band.rmse**2 for band in bands])
        count_of_angles, angles_deg = self.angles
        sam_deg = None
        if len(bands) > 1 and count_of_angles:
            sam_deg = angles_deg / count_of_angles
        return Scores.model_validate(
            means
            | {"rmse": np.sqrt(squared.mean()), "ergas": ergas_of(squared, total / count, scale)}
            | {"sam_deg": sam_deg}
        )


def _band_sums(image: Floats, truth: Floats, peak: float) -> list[Floats]:
    """Returns the count and the sum of each of `_MEANS`."""
    errors = image.astype(float) - truth
    compared = np.where(np.isnan(errors), np.nan, truth)
    local = ssim_map(image, truth, peak), scc_map(image, truth), q_map(image, truth)
    return [_summed(plane) for plane in (errors, np.abs(errors), errors**2, compared, *local)]


def _summed(plane: Floats) -> Floats:
    """Returns the count and the sum of the values inside the halo."""
    core = crop(plane, HALO_PX)
    known = np.isfinite(core)
    return np.array([np.count_nonzero(known), core.sum(dtype=float, where=known)])


def _mean_over(bands: Sequence[BandScores], name: str) -> float | None:
    """Returns the mean of a score over the bands that have it."""
    values = [getattr(band, name) for band in bands]
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def _decibels(squared_error: float, peak: float) -> float:
    return float(-10 * np.log10(max(squared_error / peak**2, 10 ** (-MAX_PSNR_DB / 10))))


def score_against(result: xr.Dataset, truth: xr.Dataset | AlignedTruth) -> TruthScores:
    """Does the part of `evaluate` that needs a truth. It reads a tile at a time."""
    aligned = truth if isinstance(truth, AlignedTruth) else truth_on(result, truth)
    names, peaks = aligned.bands, aligned.peaks
    scale = record_of(result).scale

    def tile_sums(tile: Window) -> ScoreSums:
        window = tile.grown(HALO_PX)
        return ScoreSums.of(read_bands(result, names, window), aligned.read(window), peaks)

    sums = reduce(add, map_on_cores(tile_sums, aligned.tiles))
    light = {}
    if aligned.light is not None:
        light = dict(zip(names, aligned.light.tolist(), strict=True))
    scores = TruthScores(
        scores=sums.overall(peaks, scale),
        bands={name: sums.band(index, peaks[index]) for index, name in enumerate(names)},
        compared_share=aligned.compared_share,
        offset_px=aligned.offset_px,
        removed_px=aligned.overlays[0].shift_px,
        light=light,
        notes=aligned.notes,
    )
    if baseline := baseline_of(result, names, scale):
        _add_baseline(scores, baseline, aligned, scale)
    scores.notes += _doubts(scores)
    return scores


def _add_baseline(scores: TruthScores, baseline: Baseline, truth: AlignedTruth, scale: int) -> None:
    """Adds the comparison with bicubic, if the truth shows every band in that window."""
    exact = truth.read(baseline.window)
    peaks = truth.peaks
    if not np.isfinite(baseline.result + exact).any(axis=(1, 2)).all():
        return
    ours, theirs = (
        ScoreSums.of_whole(x, exact, peaks) for x in (baseline.result, baseline.bicubic)
    )
    scores.in_window, scores.bicubic = ours.overall(peaks, scale), theirs.overall(peaks, scale)
    scores.gain_db = scores.in_window.psnr_db - scores.bicubic.psnr_db
    scores.shares = correctness_shares(baseline.bicubic, baseline.result, exact)
    for index, band in enumerate(scores.bands.values()):
        band.gain_db = ours.band(index, band.peak).psnr_db - theirs.band(index, band.peak).psnr_db


def _doubts(scores: TruthScores) -> Iterator[str]:
    if scores.bicubic is None:
        yield "The truth misses the window of the input that the result carries: no baseline."
    off = [name for name, band in scores.bands.items() if band.bias**2 > band.rmse**2 / 2]
    if off:
        yield (
            f"In {', '.join(off)}, most of the error is one difference in brightness. "
            "cPSNR leaves that out, and so does matching the light (--match-light)."
        )


@dataclass(frozen=True, eq=False)
class RealTruth:
    """A finer image from another band or camera, and the mix of bands that imitates it.

    The mix and the shift between the two are fitted on the input, so no result can sway them.
    """

    mix: Floats  # (band,)
    detail: Floats  # (y × scale, x × scale), NaN where it is not compared
    cubic: Floats  # the input, enlarged
    scale: int

    @classmethod
    def of(cls, coarse: Floats, fine: Floats, least_likeness: float = MIN_LIKENESS) -> "RealTruth":
        """Fits it to `coarse` (band, y, x) and `fine` (y × scale, x × scale), with NaN in gaps."""
        scale = fine.shape[-1] // coarse.shape[-1]
        seen = np.isfinite(coarse.sum(axis=0) + block_mean(fine, scale))
        usable = ndimage.minimum_filter(seen, 2 * TRUTH_RIM_PX + 1, mode="constant")
        if usable.sum() < MIN_COMPARED_PX:
            raise UsageError("The finer band has too few clear pixels here. Enlarge the area.")
        coarse, fine = fill_gaps(coarse), fill_gaps(fine[None])

        def fitted(fine: Floats) -> tuple[Floats, Floats, float]:
            reduced = block_mean(smooth(fine[0], COARSER_SIGMA_PX * scale), scale)
            wanted = _broad(reduced)[usable]
            mix, missed = optimize.nnls(_broad(coarse)[:, usable].T, wanted)
            return mix, reduced, 1 - missed**2 / (wanted @ wanted + 1e-30)

        mix, reduced, _ = fitted(fine)
        mixed = np.tensordot(mix, coarse, 1)
        moving, fixed = (_detail(smooth(x, MATCHED_SIGMA_PX), 1) for x in (reduced, mixed))
        fine = interpolate(fine, scale * shift_onto(moving, fixed, usable).reshape(1, 2, 1, 1))
        mix, _, likeness = fitted(fine)
        if not (mix.any() and likeness > least_likeness):
            raise UsageError("The finer band is too unlike the others here. Choose other ground.")
        detail = np.where(block_repeat(usable, scale), _detail(fine[0], scale), np.nan)
        return cls(mix, detail, upsample(coarse, scale), scale)

    def errors(self, pixels: Floats) -> Floats:
        """Returns the errors of a result's detail, as (y, x)."""
        return _detail(np.tensordot(self.mix, fill_gaps(pixels), 1), self.scale) - self.detail

    def gain_db(self, pixels: Floats) -> float:
        """Returns a result's gain over cubic interpolation."""
        theirs, ours = (np.nanmean(self.errors(x) ** 2) for x in (self.cubic, pixels))
        return float(10 * np.log10(theirs / ours))

    def share_within(self, pixels: Floats, limits: Floats) -> float:
        """Returns the share of a result's errors within `limits`, which are (band, y, x).

        Bands that are alike err together, so their limits add up.
        """
        inside = np.abs(self.errors(pixels)) <= np.tensordot(self.mix, limits, 1)
        return float(inside[np.isfinite(self.detail)].mean())


def _detail(image: Floats, scale: int) -> Floats:
    return image - smooth(image, DETAIL_SIGMA_PX * scale)


def _broad(images: Floats) -> Floats:
    passed = smooth(images, BROAD_SIGMAS_PX[0])
    return passed - smooth(passed, BROAD_SIGMAS_PX[1])
