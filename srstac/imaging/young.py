"""Young's shift estimator: the peak of a windowed, low-passed, upsampled correlation.

Young, Driggers and Jacobs, Signal Processing and Performance Analysis for Imaging Systems, 2008.
Aliasing folds onto the high frequencies first, so only those below a cut are compared.
"""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from srstac.imaging.arrays import Floats
from srstac.imaging.blocks import (
    WindowPair,
    clear_border,
    fit_blocks,
    inland,
    once_if_frozen,
    quadratic_peak,
    search_reach_px,
)
from srstac.imaging.filters import interpolate, local_mean, smooth
from srstac.imaging.motion import Motion
from srstac.imaging.radiometry import MAD_TO_SIGMA

__all__ = ["UPSAMPLING", "young_motion"]

MIN_PROMINENCE = 5.0  # of a peak, in standard deviations; unrelated images seldom reach it

# The README of the fourier plugin measures the estimator as a whole. No measurement of any one of
# these is on record.
CUT_CYCLES_PER_PX = 0.25
UPSAMPLING = 8  # of the correlation around its peak
BLOCK_PX = 48
BLOCK_STEP_PX = 32
FIRST_REACH_PX, SECOND_REACH_PX = 4, 1  # how far each round looks from the motion so far
MIN_CORRELATION = 0.3
CORRELATED_PIXELS = 8  # so many count as one in the error of a shift
FINEST_ERROR_PX = 0.01

HAZE_SIGMA_PX = 2.0
ROUNDING = 1e-6  # of a band's largest value; fainter detail is none
CONTRAST_SIGMA_PX = 3.0
LEVELLED_POWER = 4  # where the detail's local power is higher, it is turned down towards this

ALIASING_SIGMA_PX = 0.8
AGREEMENT_SIGMA_PX = 2.5
AGREEMENT_EXPONENT = 4
GAP_MARGIN_PX = 3
FADE_SIGMA_PX = 1.5


def young_motion(pairs: Sequence[WindowPair], shape: tuple[int, int]) -> Motion | None:
    """Measures the motion of one image against another by Young's estimator.

    After one whole-pixel shift for the scene, each block gets Young's shift, and `fit_motion` joins
    them. A window that stays put pulls the peak towards itself, so a second round moves it with the
    motion found, and fades out the ground on which the images then disagree.

    Args:
        pairs: One or more windows of both images, all of one shape.
        shape: The scene's height and width, in pixels.

    Returns:
        The motion of the moving image, with nodes (2, rows, cols), or None if the two show nothing
        in common.
    """
    pairs = [replace(p, fixed=_detail(p.fixed), moving=_detail(p.moving)) for p in pairs]
    whole_px = _whole_pixel_shift(pairs)
    if whole_px is None:
        return None
    start = Motion.shift(whole_px, shape)
    rough = fit_blocks([_block_shifts(pair, start, FIRST_REACH_PX) for pair in pairs], shape)
    if rough is None:
        return None
    tables = [_block_shifts(_agreeing(pair, rough), rough, SECOND_REACH_PX) for pair in pairs]
    return fit_blocks(tables, shape)


@once_if_frozen
def _detail(images: Floats) -> Floats:
    """Returns images without haze, at unit contrast, and 0 in the gaps.

    Strong detail is turned down, so that no bright cloud outvotes the ground.
    """
    seen = np.isfinite(images)
    values = np.where(seen, images, 0)
    weights = seen.astype(np.float32)
    count = weights.sum(axis=(1, 2), keepdims=True) + 1
    detail = (values - local_mean(values, weights, HAZE_SIGMA_PX)) * weights
    typical = np.abs(detail).sum(axis=(1, 2), keepdims=True) / count
    flat = typical <= ROUNDING * np.abs(values).max(axis=(1, 2), keepdims=True)
    detail /= np.where(flat, np.inf, typical)
    # A smooth gain, where clipping would make frequencies that alias.
    power = smooth((detail**2).mean(axis=0), CONTRAST_SIGMA_PX)
    return np.asarray(detail / np.sqrt(1 + power / LEVELLED_POWER), np.float32)


def _whole_pixel_shift(pairs: Sequence[WindowPair]) -> tuple[int, int] | None:
    """Returns the (dy, dx) at which all windows together correlate best, if it stands out."""
    reach = search_reach_px(pairs[0].fixed.shape[1:])
    size = [cv2.getOptimalDFTSize(n + reach) for n in pairs[0].fixed.shape[1:]]
    cross = np.sum([_cross_spectrum(p.fixed, p.moving, size) for p in pairs], axis=0)
    lags = np.arange(-reach, reach + 1)
    surface = _correlation(cross * _low_pass(size), size, lags)
    if surface.max() <= MIN_PROMINENCE * MAD_TO_SIGMA * np.median(np.abs(surface)):
        return None
    row, col = np.unravel_index(surface.argmax(), surface.shape)
    return int(lags[row]), int(lags[col])


def _agreeing(pair: WindowPair, motion: Motion) -> WindowPair:
    """Fades both images out over the same ground: gaps in either, and change."""
    shifts = motion.over(*pair.origin, *pair.fixed.shape[1:])[None]
    fixed = smooth(pair.fixed, ALIASING_SIGMA_PX)
    moved = interpolate(smooth(pair.moving, ALIASING_SIGMA_PX), -shifts)
    products = np.stack([fixed * moved, fixed * fixed, moved * moved]).sum(axis=1)
    shared, *powers = smooth(products, AGREEMENT_SIGMA_PX)
    agreement = (2 * shared / (sum(powers) + 1e-6)).clip(0) ** AGREEMENT_EXPONENT
    moved_inland = interpolate(inland(pair.moving, GAP_MARGIN_PX), -shifts)
    weight = agreement * inland(pair.fixed, GAP_MARGIN_PX) * moved_inland
    clear_border(weight, shifts)
    weight = smooth(weight, FADE_SIGMA_PX)
    return replace(
        pair, fixed=pair.fixed * weight, moving=pair.moving * interpolate(weight, shifts)
    )


def _block_shifts(pair: WindowPair, expected: Motion, reach_px: int) -> Floats:
    """Returns a row of y, x, dy, dx and the error for each block with a clear peak."""
    shape = pair.fixed.shape[1:]
    size = (BLOCK_PX, BLOCK_PX)
    counts = [max(1, round(n / BLOCK_STEP_PX)) for n in shape]
    axes = [((np.arange(c) + 0.5) * n / c).astype(int) for n, c in zip(shape, counts, strict=True)]
    centres = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    field = np.broadcast_to(expected.over(*pair.origin, *shape), (2, *shape))
    guesses = field[:, centres[:, 0], centres[:, 1]].T
    fixed = _windowed(pair.fixed, centres)
    moving = _windowed(pair.moving, centres - guesses)

    fy, fx = np.fft.fftfreq(BLOCK_PX)[:, None], np.fft.rfftfreq(BLOCK_PX)
    dy, dx = (guesses - np.round(guesses)).T[..., None, None]
    spectra = [np.fft.rfft2(blocks, norm="ortho") for blocks in (fixed, moving)]
    gain = _low_pass(size)
    cross = (spectra[0] * spectra[1].conj()).sum(axis=1) * gain
    cross *= np.exp(2j * np.pi * fy * dy) * np.exp(2j * np.pi * fx * dx)
    powers = [(np.abs(spectrum) ** 2 * gain).sum(axis=(1, 2, 3)) for spectrum in spectra]
    cross /= np.sqrt(powers[0] * powers[1] + 1e-12)[:, None, None]
    lags = np.arange(-reach_px * UPSAMPLING, reach_px * UPSAMPLING + 1) / UPSAMPLING
    surfaces = _correlation(cross, size, lags)

    # The shift is known as well as the peak is sharp, high, and borne by many pixels.
    yy, yx, xx = ((cross.real * f).sum(axis=(1, 2)) for f in (fy * fy, fy * fx, fx * fx))
    bluntness = np.abs(yy + xx) / (np.abs(yy * xx - yx**2) + 1e-12) / (2 * np.pi) ** 2
    energy = (fixed**2).sum(axis=1) + 1e-12
    total = energy.sum(axis=(1, 2))
    pixels = total**2 / (energy**2).sum(axis=(1, 2))
    steps = np.arange(BLOCK_PX) - BLOCK_PX // 2
    centroids = np.column_stack([energy.sum(axis=a) @ steps / total for a in (2, 1)])

    rows = []
    for block, surface in enumerate(surfaces):
        height = min(float(surface.max()), 1)
        peak = quadratic_peak(surface) if height > MIN_CORRELATION else None
        if peak:
            variance = CORRELATED_PIXELS * (1 / height**2 - 1) * bluntness[block] / pixels[block]
            point = centres[block] + centroids[block] + pair.origin
            shift = guesses[block] + np.divide(peak, UPSAMPLING) - reach_px
            rows.append([*point, *shift, np.sqrt(variance + FINEST_ERROR_PX**2)])
    return np.reshape(rows, (-1, 5))


def _windowed(images: Floats, centres: np.ndarray) -> Floats:
    """Cuts blocks (block, band, y, x) at whole pixels, under Hann windows at the exact centres."""
    whole = np.round(centres).astype(int)
    margin = BLOCK_PX + int(np.abs(whole - whole.clip(0, images.shape[1:])).max())
    padded = np.pad(images, ((0, 0), (margin, margin), (margin, margin)))
    top, left = (whole + margin - BLOCK_PX // 2).T
    blocks = sliding_window_view(padded, (BLOCK_PX, BLOCK_PX), axis=(1, 2))[:, top, left]
    distance = np.arange(BLOCK_PX) - BLOCK_PX // 2 - (centres - whole)[..., None]
    hann = (np.cos(np.pi * distance / BLOCK_PX) ** 2).astype(np.float32)
    return np.asarray(np.moveaxis(blocks * (hann[:, 0, :, None] * hann[:, 1, None, :]), 0, 1))


def _cross_spectrum(fixed: Floats, moving: Floats, size: Sequence[int]) -> np.ndarray:
    """Returns half the cross spectrum of two images (band, y, x), summed over the bands."""
    a, b = (np.fft.rfft2(images, size, norm="ortho") for images in (fixed, moving))
    return np.asarray((a * b.conj()).sum(axis=0))


def _low_pass(size: Sequence[int]) -> Floats:
    """Returns the filter over half a spectrum, whose columns past the first stand for two.

    It falls from 1 to 0 between 90% and 110% of the cut.
    """
    fy, fx = np.fft.fftfreq(size[0])[:, None], np.fft.rfftfreq(size[1])
    gain = np.clip(5 * (1.1 - np.hypot(fy, fx) / CUT_CYCLES_PER_PX), 0, 1) * np.where(fx, 2, 1)
    return np.asarray(gain, np.float32)


def _correlation(cross: np.ndarray, size: Sequence[int], lags: np.ndarray) -> Floats:
    """Returns the inverse transform of half a spectrum, at these lags along both axes."""
    down, across = (
        np.exp(2j * np.pi * np.outer(lags, f)).astype(np.complex64)
        for f in (np.fft.fftfreq(size[0]), np.fft.rfftfreq(size[1]))
    )
    return np.asarray((down @ cross @ across.T).real)
