"""`evaluate`: all that can be said of a result, with or without a truth."""

from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np
import xarray as xr

from srstac.engine.tiles import Window
from srstac.evaluation.alignment import AlignedTruth, truth_on
from srstac.evaluation.baseline import Baseline, baseline_of, window_of, with_its_input
from srstac.evaluation.looks import grey_picture, looks_of
from srstac.evaluation.models import Appearance, Evaluation, TruthScores
from srstac.evaluation.scores import Sums
from srstac.evaluation.shares import correctness_shares
from srstac.evaluation.similarity import HALO_PX
from srstac.evaluation.windows import band_names, map_tiles, read_bands
from srstac.imaging import block_mean, fill_gaps
from srstac.publish.picture import display_bands
from srstac.quality.artefacts import artefact_sums, fringes, halo
from srstac.quality.findings import findings
from srstac.record import Record
from srstac.stack.model import ATTRIBUTE


def evaluate(result: xr.Dataset, truth: xr.Dataset | AlignedTruth | None = None) -> Evaluation:
    """`truth` is from `open_truth`, or from `truth_on` for a choice of how it is aligned."""
    record, first = _with_artefacts(result), band_names(result)[0]
    scores = None if truth is None else score_against(result, truth)
    window = window_of(result, first, record.scale)
    part = None if window == Window(0, 0, *result[first].shape) else window
    said = {finding.sentence for finding in findings(record)}
    notes = [warning for warning in record.warnings if warning not in said]
    if part:
        notes.append(
            f"The comparisons with bicubic cover a window of {part.width} × {part.height} pixels, "
            f"{part.width * part.height / result[first].size:.0%} of the result."
        )
    return Evaluation(
        method=record.method,
        scale=record.scale,
        findings=findings(record),
        quality=record.quality,
        window_px=part,
        appearance=_appearance(result, record.scale),
        truth=scores,
        notes=notes + (scores.notes if scores else []),
    )


def score_against(result: xr.Dataset, truth: xr.Dataset | AlignedTruth) -> TruthScores:
    """The part of `evaluate` that needs a truth. It reads a tile at a time."""
    aligned = truth if isinstance(truth, AlignedTruth) else truth_on(result, truth)
    names, peaks, scale = aligned.bands, aligned.peaks, _record(result).scale

    def tile_sums(tile: Window) -> Sums:
        window = tile.grown(HALO_PX)
        return Sums.of(read_bands(result, names, window), aligned.read(window), peaks)

    sums = reduce(add, map_tiles(tile_sums, aligned.tiles))
    scores = TruthScores(
        scores=sums.overall(peaks, scale),
        bands={name: sums.band(index, peaks[index]) for index, name in enumerate(names)},
        compared_share=aligned.compared_share,
        offset_px=aligned.offset_px,
        removed_px=aligned.overlays[0].shift_px,
        light={}
        if aligned.light is None
        else dict(zip(names, aligned.light.tolist(), strict=True)),
        notes=aligned.notes,
    )
    if baseline := baseline_of(result, names, scale):
        _add_baseline(scores, baseline, aligned, scale)
    scores.notes += _doubts(scores)
    return scores


def _add_baseline(scores: TruthScores, baseline: Baseline, truth: AlignedTruth, scale: int) -> None:
    exact, peaks = truth.read(baseline.window), truth.peaks
    if not np.isfinite(baseline.result + exact).any(axis=(1, 2)).all():
        return
    ours, theirs = (Sums.of_whole(x, exact, peaks) for x in (baseline.result, baseline.bicubic))
    scores.in_window, scores.bicubic = ours.overall(peaks, scale), theirs.overall(peaks, scale)
    scores.gain_db = scores.in_window.psnr_db - scores.bicubic.psnr_db
    scores.shares = correctness_shares(baseline.bicubic, baseline.result, exact)
    for index, band in enumerate(scores.bands.values()):
        band.gain_db = ours.band(index, band.peak).psnr_db - theirs.band(index, band.peak).psnr_db


def _doubts(scores: TruthScores) -> Iterator[str]:
    if scores.bicubic is None:
        yield "The truth misses the window of the input that the result carries: no baseline."
    if off := [name for name, band in scores.bands.items() if band.bias**2 > band.rmse**2 / 2]:
        yield (
            f"In {', '.join(off)}, most of the error is one difference in brightness. "
            "cPSNR leaves that out, and so does --match-light."
        )


def _appearance(result: xr.Dataset, scale: int) -> Appearance | None:
    if (baseline := baseline_of(result, display_bands(result[band_names(result)]), scale)) is None:
        return None
    ours, theirs = (grey_picture(x, baseline.bicubic) for x in (baseline.result, baseline.bicubic))
    return Appearance(result=looks_of(ours), bicubic=looks_of(theirs))


def _with_artefacts(result: xr.Dataset) -> Record:
    """The record, with halos and fringes measured now if it dates from before that measure."""
    record = _record(result)
    names = [name for name in band_names(result) if name in record.quality.bands]
    if (
        names
        and "before" in result.coords
        and all(b.halo is None for b in record.quality.bands.values())
    ):
        coarse, fine = with_its_input(result, names, record.scale)
        seen = np.isfinite(coarse + block_mean(fine, record.scale))
        sums = artefact_sums(fill_gaps(coarse), fill_gaps(fine), seen)
        record.quality.fringes = fringes(sums)
        for index, name in enumerate(names):
            record.quality.bands[name].halo = halo(sums, index)
    return record


def _record(result: xr.Dataset) -> Record:
    return Record.model_validate_json(result.attrs[ATTRIBUTE])
