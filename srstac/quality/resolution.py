"""Sharpness before and after, and the halos and fringes of too much of it.

The model is level + step × Φ(d / σ), with d a sample's distance from the edge. It is fitted to the
samples as they are, so σ owes nothing to an interpolation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from srstac.imaging import Floats, Mask, block_mean, block_repeat, smooth, upsample
from srstac.quality.consistency import Residuals
from srstac.quality.metrics import Sums, gradients, ratio, rounded_or_none, significant
from srstac.schema import Resolution, Width

# No measurement that chose these is on record. Tests hold the result within 5% on known edges.
RADIUS_PX = 3.5  # of the disc that is fitted, in input pixels
DIRECTION_SIGMA_PX = 1.5  # of the neighbourhood whose gradients give an edge its direction
MIN_COHERENCE = 0.7  # 1 where all gradients are parallel
MIN_STEP = 8.0  # in units of the noise
ITERATIONS = 7
FIRST_SIGMA_PX, FIRST_STEP = 0.55, 2.2  # the fit's start; the step is in the disc's deviations
DAMPING = 1e-3
MAX_UPDATE = 0.4  # of any parameter in one iteration
EDGE_SIGMAS = 2.5  # an edge is whole if this many σ on each side of it lie in the disc
MIN_EDGE_TRUST = 0.5  # of a frame in which an edge is measured

MTF_THRESHOLD = 0.3  # most sensors have about this at Nyquist, so they resolve about one pixel
SIGMA_PER_WIDTH = float(np.sqrt(-2 * np.log(MTF_THRESHOLD)) / np.pi)
MAX_RESIDUAL_BEFORE, MAX_RESIDUAL_AFTER = 0.1, 0.25  # a sharper image shows more texture
SOFT = 1.75  # an edge this many times as wide as the blur, or a usual one, is a ramp on the ground
MIN_EDGES = 10
SHARPEST_PX = 0.5  # a pixel's own area blurs more than this
COMPARED_FRAMES = 3
MIN_SHARP_SHARE = 0.2  # with fewer, the sharp edges may be only the luckiest of the soft ones
SIGMA_BINS_PX = np.geomspace(0.04, 1.6, 161)

# No measurement of these is on record either.
SPOT_SIGMA_PX = 0.7  # spreads a dark spot's allowance around it
RINGING_SIGMA_PX = 0.3  # keeps ringing, and takes out most of any finer texture
COLOUR_SIGMAS_PX = (0.4, 0.7)  # between them lies the finest detail that the input has too
FLAT = 1e-5  # a rise under this share of the values is rounding
MIN_CORRELATION = 0.8  # of bands that are alike
LEAST_COLOUR = 0.01  # of the variance; near copies differ by their noise alone


class Edges(NamedTuple):
    rows: NDArray[np.intp]  # in input pixels
    cols: NDArray[np.intp]
    angles: Floats  # of the gradient, in radians from the x axis towards y

    def only(self, chosen: Mask) -> "Edges":
        return Edges(self.rows[chosen], self.cols[chosen], self.angles[chosen])


class EdgeFits(NamedTuple):
    sigma_px: Floats  # in input pixels
    step: Floats
    residual: Floats  # RMS, as a share of the step; infinite if the disc holds no whole edge


def find_edges(image: Floats, noise: float, wanted: Mask) -> Edges:
    """Finds the steepest pixels of straight edges in a (y, x) image without gaps."""
    dy, dx = (cv2.Scharr(image, cv2.CV_32F, *axis, scale=1 / 32) for axis in ((0, 1), (1, 0)))
    steepness = dy * dy + dx * dx
    tensor = np.stack([steepness, dx * dx - dy * dy, 2 * dx * dy])
    total, along, across = smooth(tensor, DIRECTION_SIGMA_PX)
    found = wanted & (steepness == cv2.dilate(steepness, np.ones((5, 5), np.uint8)))
    found &= along**2 + across**2 > (MIN_COHERENCE * total) ** 2
    found &= steepness > (MIN_STEP * noise / 4) ** 2
    border = int(RADIUS_PX)
    rows, cols = (index + border for index in np.nonzero(found[border:-border, border:-border]))
    return Edges(rows, cols, np.arctan2(across[rows, cols], along[rows, cols]) / 2)


def fit_edges(
    images: Floats, planes: Sequence[NDArray[np.intp]], edges: Edges, scale: int
) -> EdgeFits:
    """Fits the model to each edge by Gauss–Newton.

    `images` is (..., y × scale, x × scale), and `planes` index its leading axes by edge.
    """
    steps = np.arange(-int(RADIUS_PX) * scale, (int(RADIUS_PX) + 1) * scale)
    places = ((steps + 0.5) / scale - 0.5).astype(np.float32)
    down, across = np.nonzero(np.hypot(places[:, None], places) <= RADIUS_PX)
    rows = edges.rows[:, None] * scale + steps[down]
    cols = edges.cols[:, None] * scale + steps[across]
    y, x = places[down], places[across]
    values = images[*(p[:, None] for p in planes), rows, cols]
    values = np.nan_to_num(values - values.mean(axis=1, keepdims=True))  # a gap leaves no step
    spread = values.std(axis=1, keepdims=True)
    values /= spread + np.float32(1e-30)

    angle = edges.angles[:, None].astype(np.float32)
    rising = np.sign((values * (np.sin(angle) * y + np.cos(angle) * x)).sum(axis=1, keepdims=True))
    zero = np.zeros_like(angle)
    first_log_sigma = zero + np.log(np.float32(FIRST_SIGMA_PX))
    estimate = np.stack([angle, zero, first_log_sigma, zero, FIRST_STEP * rising])
    for _ in range(ITERATIONS):
        model, slopes = _edge(estimate, y, x)
        missed = values - model
        normal = slopes @ slopes.swapaxes(1, 2) + np.float32(DAMPING) * np.eye(5, dtype=np.float32)
        update = np.linalg.solve(normal, slopes @ missed[..., None]).swapaxes(0, 1)
        estimate += update.clip(-MAX_UPDATE, MAX_UPDATE)

    _, offset, log_sigma, _, step = estimate[..., 0]
    sigma_px = np.exp(log_sigma)
    step = np.abs(step)
    is_whole = (np.abs(offset) + EDGE_SIGMAS * sigma_px < RADIUS_PX) & (step > 1)
    residual = np.sqrt((missed**2).mean(axis=1)) / np.maximum(step, 1)
    return EdgeFits(sigma_px, step * spread[:, 0], np.where(is_whole, residual, np.inf))


def _edge(estimate: Floats, y: Floats, x: Floats) -> tuple[Floats, Floats]:
    """Returns the model (edge, sample), and its derivatives (edge, parameter, sample)."""
    angle, offset, log_sigma, level, step = estimate
    sine, cosine = np.sin(angle), np.cos(angle)
    sharpness = np.exp(-log_sigma)
    z = ((sine * y + cosine * x - offset) * sharpness).clip(-8, 8)
    shape = np.tanh(z * (0.797885 + 0.035677 * z * z)) / 2  # Φ − ½ within 0.0002, without SciPy
    slope = step * 0.398942 * np.exp(-0.5 * z * z)  # the factor is 1 / √(2π)
    turning = slope * sharpness * (cosine * y - sine * x)
    slopes = [turning, -slope * sharpness, -slope * z, np.ones_like(z), shape]
    return level + step * shape, np.stack(slopes, axis=1)


def gradient_sums(strip: Residuals) -> Sums:
    """Adds up by band the gradients of the enlarged input and of the result, and their count."""
    scale = strip.scale
    counted = block_repeat(strip.counted, scale)[:, :-1, :-1]
    totals = [
        np.einsum("byx,byx->by", gradients(image), counted).sum(axis=1, dtype=float)
        for image in (upsample(strip.anchor, scale), strip.pixels)
    ]
    return {"gradients": np.array([*totals, strip.counted.sum(axis=(1, 2)) * scale**2])}


def contrast_sums(strip: Residuals, reference: int | None) -> Sums:
    """Adds up steps between neighbouring input pixels, in a few frames' splines and the result."""
    count = len(strip.raw)
    if reference is None:
        frames = list(range(0, count, -(-count // COMPARED_FRAMES)))
    else:
        frames = [reference]
    own = gradients(block_mean(strip.pixels, strip.scale))
    totals = 0
    for frame in frames:
        clear = np.isfinite(gradients(strip.raw[frame])) & strip.counted[:, :-1, :-1]
        cubic = block_mean(upsample(strip.values[frame], strip.scale), strip.scale)
        pair = np.stack([gradients(cubic), own])
        totals += (pair * clear).sum(axis=(2, 3), dtype=float)
    return {"contrasts": np.asarray(totals)}


def detail_kept(sums: Sums, band: int) -> float | None:
    """Returns the result's contrast between input pixels, as a share of the splines'."""
    if "contrasts" not in sums:
        return None
    cubic, own = sums["contrasts"][:, band]
    return rounded_or_none(ratio(own, cubic))


def average_gradients(sums: Sums, band: int, enlargement: int) -> list[float | None]:
    """Returns the mean gradient before and after.

    Interpolation spreads each step over `enlargement` output pixels.
    """
    if "gradients" not in sums:
        return [None, None]
    before, after, count = sums["gradients"][:, band]
    return [rounded_or_none(ratio(total, count * enlargement)) for total in (before, after)]


def edge_sums(strip: Residuals, noise: Floats, sigmas_px: Floats, reference: int | None) -> Sums:
    """Makes histograms of the widths of the same edges in a real frame and in the result.

    `noise` and `sigmas_px`, the sensor's blur, are by band.
    """
    found = [find_edges(*each) for each in zip(strip.anchor, noise, strip.counted, strict=True)]
    bands = np.repeat(np.arange(len(found)), [len(edges.rows) for edges in found])
    edges = Edges(*map(np.concatenate, zip(*found, strict=True)))
    if reference is None:
        frames = _any_trusted_frame(strip, bands, edges)
    else:
        frames = np.full_like(bands, reference)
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
    """Works out a band's resolution from its median edge, or None if it is not measurable."""
    if "edge_widths" not in sums:
        return None
    counts = sums["edge_widths"][band]
    edges = counts[0].sum()
    if edges < max(MIN_EDGES, MIN_SHARP_SHARE * sums["clean_edges"][band]):
        return None
    before_px, after_px = (_median_sigma_px(row) / SIGMA_PER_WIDTH for row in counts)
    if before_px < SHARPEST_PX:  # such edges were drawn, not seen
        return None
    # No grid holds a bar that is narrower than its pixel. The gain stays, as far as that allows.
    widening = max(1 / before_px, 1)
    after_px = max(after_px, 1 / (scale * widening))
    frequencies = np.linspace(0, scale / 2, 21)

    def width(px: float) -> Width:
        mtf = MTF_THRESHOLD ** ((2 * px * frequencies) ** 2)
        metres = rounded_or_none(px * widening * pixel_m) if pixel_m else None
        return Width(px=significant(px * widening), metres=metres, mtf=mtf.round(3).tolist())

    return Resolution(
        before=width(before_px),
        after=width(after_px),
        gain=round(before_px / after_px - 1, 3) + 0.0,
        edges=int(edges),
        frequencies=frequencies.round(4).tolist(),
    )


def _any_trusted_frame(strip: Residuals, bands: NDArray[np.intp], edges: Edges) -> NDArray[np.intp]:
    """Picks a trusted frame for each edge, in turns by position.

    The most trusted would be the one most like their mean.
    """
    trusted = strip.trust[:, bands, edges.rows, edges.cols] > MIN_EDGE_TRUST
    turn = np.arange(len(trusted))[:, None] + edges.rows + edges.cols + sum(strip.origin)
    return np.asarray((trusted * (1 + turn % len(trusted))).argmax(axis=0))


def _median_sigma_px(counts: Floats) -> float:
    """Returns the median of a histogram over `SIGMA_BINS_PX`."""
    below = np.concatenate([[0], counts.cumsum()]) / counts.sum()
    return float(np.interp([0.5 - 1e-9, 0.5 + 1e-9], below, SIGMA_BINS_PX).mean())


def artefact_sums(anchor: Floats, pixels: Floats, counted: Mask, sample_px: float = 1) -> Sums:
    """Adds up halos and colours, from the input (band, y, x) and the result, both without gaps.

    `sample_px` is the width of the sensor's samples, where those are wider than a pixel.
    """
    scale = pixels.shape[-1] // anchor.shape[-1]
    halos = [
        _halo_sums(*planes, scale, round(sample_px))
        for planes in zip(anchor, pixels, counted, strict=True)
    ]
    together = block_repeat(np.asarray(counted.all(axis=0)), scale)
    products = []
    for image in (upsample(anchor, scale), pixels):
        finer, coarser = (smooth(image, sigma_px * scale) for sigma_px in COLOUR_SIGMAS_PX)
        detail = ((finer - coarser) * together).reshape(len(image), -1).astype(float)
        products.append(detail @ detail.T)
    return {"halos": np.array(halos), "colours": np.array(products)}


def halo(sums: Sums, band: int) -> float | None:
    """Returns the RMS dip beside a band's bright edges, as a share of their rise."""
    if "halos" not in sums:
        return None
    return rounded_or_none(np.sqrt(ratio(*sums["halos"][band])))


def fringes(sums: Sums) -> float | None:
    """Returns how much the colour in fine detail has grown, or None if no two bands are alike.

    Each band is compared with the one most like it.
    """
    if "colours" not in sums:
        return None
    spreads = np.sqrt(np.einsum("kbb->kb", sums["colours"])) + 1e-30
    before, after = sums["colours"] / spreads[:, None] / spreads[..., None]
    others = before - 2 * np.eye(len(before))
    bands = np.flatnonzero(others.max(axis=1) > MIN_CORRELATION)
    if not len(bands):
        return None
    pairs = bands, others.argmax(axis=1)[bands]
    growth = (1 + LEAST_COLOUR - after[pairs] ** 2) / (1 + LEAST_COLOUR - before[pairs] ** 2)
    return rounded_or_none(np.sqrt(growth).mean())


def _halo_sums(
    plane: Floats, fine: Floats, counted: Mask, scale: int, step_px: int
) -> tuple[float, float]:
    """Adds up the dips beside bright edges, and the rises.

    A dip counts by the square of the rise beside it. A dark spot may get twice as deep.
    Neighbouring samples lie `step_px` apart.
    """
    near, wide = (np.ones((2 * steps * step_px + 1,) * 2, np.uint8) for steps in (1, 2))
    spots = smooth(np.maximum(cv2.medianBlur(plane, 3) - plane, 0), SPOT_SIGMA_PX)
    floor = cv2.resize(cv2.erode(plane, near) - spots, fine.shape[::-1])
    dips = block_mean(np.maximum(floor - smooth(fine, RINGING_SIGMA_PX * scale), 0) ** 2, scale)
    rises = (cv2.dilate(plane, wide) - plane)[counted].astype(float) ** 2
    rises *= rises > (FLAT * np.abs(plane).max()) ** 2
    return float(dips[counted] @ rises), float(rises @ rises)
