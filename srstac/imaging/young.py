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

__all__ = ["UPSAMPLING", "young_motion"]

CUT_CYCLES_PER_PX = 0.25
UPSAMPLING = 8
BLOCK_PX = 48
BLOCK_STEP_PX = 32
MIN_PROMINENCE = 5.0  # of a peak, in standard deviations; unrelated images seldom reach it
MIN_CORRELATION = 0.3
FINEST_ERROR_PX = 0.01


def young_motion(pairs: Sequence[WindowPair], shape: tuple[int, int]) -> Motion | None:
    """The motion of the moving image, or None if the two show nothing in common.

    After one whole-pixel shift for the scene, each block gets Young's shift, and `fit_motion`
    joins them. A window that stays put pulls the peak towards itself, so a second round moves it
    with the motion found, and fades out the ground on which the images then disagree.
    """
    pairs = [replace(p, fixed=_detail(p.fixed), moving=_detail(p.moving)) for p in pairs]
    if (whole_px := _whole_pixel_shift(pairs)) is None:
        return None
    start = Motion.shift(whole_px, shape)
    rough = fit_blocks([_block_shifts(pair, start, reach_px=4) for pair in pairs], shape)
    if rough is None:
        return None
    return fit_blocks([_block_shifts(_agreeing(p, rough), rough, reach_px=1) for p in pairs], shape)


@once_if_frozen
def _detail(images: Floats) -> Floats:
    """Without haze, at unit contrast, and 0 in the gaps. No bright cloud outvotes the ground."""
    seen = np.isfinite(images)
    values, weights = np.where(seen, images, 0), seen.astype(np.float32)
    count = weights.sum(axis=(1, 2), keepdims=True) + 1
    detail = (values - local_mean(values, weights, 2.0)) * weights
    typical = np.abs(detail).sum(axis=(1, 2), keepdims=True) / count
    flat = typical <= 1e-6 * np.abs(values).max(axis=(1, 2), keepdims=True)
    detail /= np.where(flat, np.inf, typical)
    # A smooth gain, where clipping would make frequencies that alias.
    return np.asarray(detail / np.sqrt(1 + smooth((detail**2).mean(axis=0), 3.0) / 4), np.float32)


def _whole_pixel_shift(pairs: Sequence[WindowPair]) -> tuple[int, int] | None:
    reach = search_reach_px(pairs[0].fixed.shape[1:])
    size = [cv2.getOptimalDFTSize(n + reach) for n in pairs[0].fixed.shape[1:]]
    cross = np.sum([_cross_spectrum(p.fixed, p.moving, size) for p in pairs], axis=0)
    lags = np.arange(-reach, reach + 1)
    surface = _correlation(cross * _low_pass(size), size, lags)
    if surface.max() <= MIN_PROMINENCE * 1.4826 * np.median(np.abs(surface)):
        return None
    row, col = np.unravel_index(surface.argmax(), surface.shape)
    return int(lags[row]), int(lags[col])


def _agreeing(pair: WindowPair, motion: Motion) -> WindowPair:
    """Both images faded out over the same ground: gaps in either, and change."""
    shifts = motion.over(*pair.origin, *pair.fixed.shape[1:])[None]
    fixed, moved = smooth(pair.fixed, 0.8), interpolate(smooth(pair.moving, 0.8), -shifts)
    products = np.stack([fixed * moved, fixed * fixed, moved * moved]).sum(axis=1)
    shared, *powers = smooth(products, 2.5)
    agreement = (2 * shared / (sum(powers) + 1e-6)).clip(0) ** 4
    weight = agreement * inland(pair.fixed, 3) * interpolate(inland(pair.moving, 3), -shifts)
    clear_border(weight, shifts)
    weight = smooth(weight, 1.5)
    return replace(
        pair, fixed=pair.fixed * weight, moving=pair.moving * interpolate(weight, shifts)
    )


def _block_shifts(pair: WindowPair, expected: Motion, reach_px: int) -> Floats:
    """A row of y, x, dy, dx and the error for each block with a clear peak."""
    shape, size = pair.fixed.shape[1:], (BLOCK_PX, BLOCK_PX)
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
        if height > MIN_CORRELATION and (peak := quadratic_peak(surface)):
            variance = 8 * (1 / height**2 - 1) * bluntness[block] / pixels[block]
            point = centres[block] + centroids[block] + pair.origin
            shift = guesses[block] + np.divide(peak, UPSAMPLING) - reach_px
            rows.append([*point, *shift, np.sqrt(variance + FINEST_ERROR_PX**2)])
    return np.reshape(rows, (-1, 5))


def _windowed(images: Floats, centres: np.ndarray) -> Floats:
    """(block, band, y, x): the nearest whole pixels, under a Hann window at the exact centre."""
    whole = np.round(centres).astype(int)
    margin = BLOCK_PX + int(np.abs(whole - whole.clip(0, images.shape[1:])).max())
    padded = np.pad(images, ((0, 0), (margin, margin), (margin, margin)))
    top, left = (whole + margin - BLOCK_PX // 2).T
    blocks = sliding_window_view(padded, (BLOCK_PX, BLOCK_PX), axis=(1, 2))[:, top, left]
    distance = np.arange(BLOCK_PX) - BLOCK_PX // 2 - (centres - whole)[..., None]
    hann = (np.cos(np.pi * distance / BLOCK_PX) ** 2).astype(np.float32)
    return np.asarray(np.moveaxis(blocks * (hann[:, 0, :, None] * hann[:, 1, None, :]), 0, 1))


def _cross_spectrum(fixed: Floats, moving: Floats, size: Sequence[int]) -> np.ndarray:
    a, b = (np.fft.rfft2(images, size, norm="ortho") for images in (fixed, moving))
    return np.asarray((a * b.conj()).sum(axis=0))


def _low_pass(size: Sequence[int]) -> Floats:
    """Over half a spectrum, whose columns past the first stand for two."""
    fy, fx = np.fft.fftfreq(size[0])[:, None], np.fft.rfftfreq(size[1])
    gain = np.clip(5 * (1.1 - np.hypot(fy, fx) / CUT_CYCLES_PER_PX), 0, 1) * np.where(fx, 2, 1)
    return np.asarray(gain, np.float32)


def _correlation(cross: np.ndarray, size: Sequence[int], lags: np.ndarray) -> Floats:
    """The inverse transform of half a spectrum, at these lags along both axes."""
    down, across = (
        np.exp(2j * np.pi * np.outer(lags, f)).astype(np.complex64)
        for f in (np.fft.fftfreq(size[0]), np.fft.rfftfreq(size[1]))
    )
    return np.asarray((down @ cross @ across.T).real)
