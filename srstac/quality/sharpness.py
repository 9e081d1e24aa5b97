"""Average gradient and effective resolution, before and after."""

import numpy as np
from numpy.typing import NDArray

from srstac.imaging import Floats, block_repeat, upsample
from srstac.quality.edges import MIN_STEP, Edges, find_edges, fit_edges
from srstac.quality.metrics import gradients
from srstac.quality.sampling import Comparison
from srstac.quality.sums import Sums, figure, ratio, significant
from srstac.record import Resolution, Width

MTF_THRESHOLD = 0.3  # most sensors have about this at Nyquist, so they resolve about one pixel
SIGMA_PER_WIDTH = float(np.sqrt(-2 * np.log(MTF_THRESHOLD)) / np.pi)
MAX_RESIDUAL_BEFORE, MAX_RESIDUAL_AFTER = 0.1, 0.25  # a sharper image shows more texture
SOFT = 1.75  # an edge this many times as wide as the blur, or a usual one, is a ramp on the ground
MIN_EDGES = 10
MIN_SHARP_SHARE = 0.2  # with fewer, the sharp edges may be only the luckiest of the soft ones
SIGMA_BINS_PX = np.geomspace(0.04, 1.6, 161)


def gradient_sums(strip: Comparison) -> Sums:
    scale = strip.scale
    counted = block_repeat(strip.counted, scale)[:, :-1, :-1]
    totals = [
        np.einsum("byx,byx->by", gradients(image), counted).sum(axis=1, dtype=float)
        for image in (upsample(strip.anchor, scale), strip.pixels)
    ]
    return {"gradients": np.array([*totals, strip.counted.sum(axis=(1, 2)) * scale**2])}


def average_gradients(sums: Sums, band: int, enlargement: int) -> list[float | None]:
    """Before and after. Interpolation spreads each step over `enlargement` output pixels."""
    before, after, count = sums["gradients"][:, band] if "gradients" in sums else np.zeros(3)
    return [figure(ratio(total, count * enlargement)) for total in (before, after)]


def edge_sums(strip: Comparison, noise: Floats, sigmas_px: Floats, reference: int | None) -> Sums:
    """Histograms of the widths of the same edges in a real frame and in the result."""
    found = [find_edges(*each) for each in zip(strip.anchor, noise, strip.counted, strict=True)]
    bands = np.repeat(np.arange(len(found)), [len(edges.rows) for edges in found])
    edges = Edges(*map(np.concatenate, zip(*found, strict=True)))
    frames = (
        _any_trusted_frame(strip, bands, edges)
        if reference is None
        else np.full_like(bands, reference)
    )
    before = fit_edges(strip.raw, (frames, bands), edges, 1)

    clean = (before.residual < MAX_RESIDUAL_BEFORE) & (before.step > MIN_STEP * noise[bands])
    sharp = clean & (before.sigma_px < SOFT * np.maximum(sigmas_px, SIGMA_PER_WIDTH)[bands])
    after = fit_edges(strip.pixels, (bands[sharp],), edges.only(sharp), strip.scale)
    kept = after.residual < MAX_RESIDUAL_AFTER
    counts = np.zeros((len(found), 2, len(SIGMA_BINS_PX) - 1))
    bins = np.searchsorted(SIGMA_BINS_PX[1:-1], [before.sigma_px[sharp], after.sigma_px])
    np.add.at(counts, (bands[sharp][kept], np.array([[0], [1]]), bins[:, kept]), 1)
    return {"edge_widths": counts, "clean_edges": np.bincount(bands[clean], minlength=len(found))}


def resolution(sums: Sums, band: int, scale: int, pixel_m: float | None) -> Resolution | None:
    """From the median edge. None if it is not measurable."""
    if "edge_widths" not in sums:
        return None
    counts = sums["edge_widths"][band]
    if (edges := counts[0].sum()) < max(MIN_EDGES, MIN_SHARP_SHARE * sums["clean_edges"][band]):
        return None
    before_px, after_px = (_median_sigma_px(row) / SIGMA_PER_WIDTH for row in counts)
    after_px = max(after_px, 1 / scale)  # no grid holds a bar that is narrower than its pixel
    frequencies = np.linspace(0, scale / 2, 21)

    def width(px: float) -> Width:
        mtf = MTF_THRESHOLD ** ((2 * px * frequencies) ** 2)
        metres = figure(px * pixel_m) if pixel_m else None
        return Width(px=significant(px), metres=metres, mtf=mtf.round(3).tolist())

    return Resolution(
        before=width(before_px),
        after=width(after_px),
        gain=round(before_px / after_px - 1, 3) + 0.0,
        edges=int(edges),
        frequencies=frequencies.round(4).tolist(),
    )


def _any_trusted_frame(
    strip: Comparison, bands: NDArray[np.intp], edges: Edges
) -> NDArray[np.intp]:
    """Frames take turns by position. The most trusted would be the one most like their mean."""
    trusted = strip.trust[:, bands, edges.rows, edges.cols] > 0.5
    turn = np.arange(len(trusted))[:, None] + edges.rows + edges.cols + sum(strip.origin)
    return np.asarray((trusted * (1 + turn % len(trusted))).argmax(axis=0))


def _median_sigma_px(counts: Floats) -> float:
    below = np.concatenate([[0], counts.cumsum()]) / counts.sum()
    return float(np.interp([0.5 - 1e-9, 0.5 + 1e-9], below, SIGMA_BINS_PX).mean())
