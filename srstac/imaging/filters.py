"""Local filters over the last two axes of float32 arrays.

`convolve`, `smooth` and `upsample` also take arrays of CuPy, and keep them on their device.
"""

from functools import cache, lru_cache

import cv2
import numpy as np

from srstac.imaging.arrays import Floats, is_on_device
from srstac.imaging.device import transformed

# No measurement is on record for these two.
GAP_SIGMAS_PX = (4.0, 1.5, 0.6)  # of the local means that fill a gap
WIDER_GUESS_WEIGHT = 0.01  # where less of a mean's pixels are known, the wider mean prevails

_ONE = np.ones(1, np.float32)


def convolve(images: Floats, taps: Floats) -> Floats:
    """Filters both axes with the same taps, mirroring the images at their borders.

    Args:
        images: The images, (..., y, x).
        taps: An odd number of symmetric weights, one pixel apart.

    Returns:
        The filtered images, of the same shape, in float32.
    """
    if is_on_device(images):
        sides = images.shape[-2:]
        return transformed(images, *(filter_matrix(taps, n, cv2.BORDER_REFLECT) for n in sides))
    images = np.ascontiguousarray(images, np.float32)
    result = np.empty_like(images)
    for index in np.ndindex(images.shape[:-2]):
        cv2.sepFilter2D(images[index], -1, taps, taps, result[index], borderType=cv2.BORDER_REFLECT)
    return result


def filter_matrix(taps: Floats, count: int, border: int = cv2.BORDER_REPLICATE) -> Floats:
    """Returns the matrix that filters a column of so many pixels."""
    impulses = np.eye(count, dtype=np.float32)
    return np.asarray(cv2.sepFilter2D(impulses, -1, _ONE, taps, borderType=border))


def smooth(images: Floats, sigma_px: float) -> Floats:
    """Blurs images with a Gaussian, mirroring them at their borders.

    Args:
        images: The images, (..., y, x). A NaN spreads as far as the Gaussian reaches, which is 3 σ.
        sigma_px: The Gaussian's standard deviation σ, in pixels.

    Returns:
        The blurred images, of the same shape, in float32.
    """
    taps = cv2.getGaussianKernel(2 * round(3 * sigma_px) + 1, sigma_px, cv2.CV_32F)
    return convolve(images, np.asarray(taps, np.float32))


def local_mean(images: Floats, weights: Floats, sigma_px: float) -> Floats:
    """Takes the Gaussian mean of the weighted pixels around each pixel.

    Args:
        images: The images, (..., y, x), without NaN.
        weights: Each pixel's weight, (..., y, x), which is broadcast against the images.
        sigma_px: The Gaussian's standard deviation, in pixels.

    Returns:
        The means, (..., y, x). They are 0 where no pixel with a weight is near.
    """
    return smooth(images * weights, sigma_px) / (smooth(weights, sigma_px) + np.float32(1e-12))


def fill_gaps(images: Floats) -> Floats:
    """Continues each image smoothly into its gaps, so that a gap causes no edge.

    Args:
        images: The images, (..., y, x), NaN in gaps.

    Returns:
        A float32 copy without NaN. An image that is all gap becomes 0.
    """
    return filled_by(images, GAP_SIGMAS_PX)


def filled_by(images: Floats, sigmas_px: tuple[float, ...]) -> Floats:
    """Fills the NaNs with local means of these widths, the widest first."""
    filled = np.array(images, np.float32)
    known_gaps, shares = np.empty(0, np.intp), []
    for index in np.ndindex(filled.shape[:-2]):
        plane = filled[index]
        gaps = np.flatnonzero(np.isnan(plane))
        if not len(gaps):
            continue
        if not np.array_equal(gaps, known_gaps):  # bands mostly share their clouds
            seen = np.ones_like(plane)
            seen.put(gaps, 0)
            known_gaps = gaps
            shares = [smooth(seen, sigma).take(gaps) + WIDER_GUESS_WEIGHT for sigma in sigmas_px]
        plane.put(gaps, 0)
        guess = plane.sum() / max(plane.size - len(gaps), 1)
        for sigma_px, share in zip(sigmas_px, shares, strict=True):
            # Each finer guess takes over where it has pixels.
            guess = (smooth(plane, sigma_px).take(gaps) + WIDER_GUESS_WEIGHT * guess) / share
        plane.put(gaps, guess)
    return filled


def interpolate(images: Floats, offsets_px: Floats) -> Floats:
    """Estimates images at the places (y + dy, x + dx).

    This loses the sub-pixel phase: it serves to compare frames, never to feed a reconstruction.

    Args:
        images: The images, (band, y, x). Beyond their edge, that edge is repeated.
        offsets_px: The (dy, dx) in pixels, (band or 1, 2, y or 1, x or 1).

    Returns:
        The estimates, (band, y, x). If all offsets are 0, that is `images` itself and no copy.
    """
    if not offsets_px.any():
        return images
    result = np.empty(images.shape, np.float32)
    rows, cols = (np.arange(n, dtype=np.float32) for n in images.shape[1:])
    for band, plane in enumerate(np.ascontiguousarray(images, np.float32)):
        if band < len(offsets_px):  # else the first band's offsets serve all
            dy, dx = offsets_px[band]
            is_shift = dy.size == 1
            if is_shift:
                y, x = _lagrange(dy.item()), _lagrange(dx.item())
            else:
                y, x = rows[:, None] + _unbiased(dy), cols + _unbiased(dx)
        if is_shift:
            cv2.sepFilter2D(plane, -1, x, y, result[band], borderType=cv2.BORDER_REPLICATE)
        else:
            cv2.remap(plane, x, y, cv2.INTER_CUBIC, result[band], cv2.BORDER_REPLICATE)
    return result


def on_grid(frames: Floats, offsets_px: Floats) -> Floats:
    """Moves frames (frame, band, y, x) from their offsets onto the grid, to be compared.

    Their gaps stay NaN.
    """
    moved = [interpolate(fill_gaps(f), -o) for f, o in zip(frames, offsets_px, strict=True)]
    return np.where(np.isfinite(frames), moved, np.nan)


def upsample(images: Floats, scale: int) -> Floats:
    """Interpolates images by cubic splines onto a finer grid with the same corner.

    Args:
        images: The images, (..., y, x), without NaN.
        scale: How many fine pixels span one of theirs.

    Returns:
        The fine images, (..., y × scale, x × scale), in float32.
    """
    kernels = _spline_kernels(scale)
    if is_on_device(images):

        def enlarging(count: int) -> Floats:
            phases = [filter_matrix(taps, count) for taps in kernels]
            return np.stack(phases, axis=1).reshape(-1, count)

        return transformed(images, *map(enlarging, images.shape[-2:]))

    *leading, height, width = images.shape
    result = np.empty((*leading, height, scale, width * scale), np.float32)
    for index in np.ndindex(*leading):
        plane = np.ascontiguousarray(images[index], np.float32)
        phases = [_filtered(plane, taps, _ONE) for taps in kernels]
        wide = np.stack(phases, axis=-1).reshape(height, -1)
        for i, taps in enumerate(kernels):
            result[index][:, i] = _filtered(wide, _ONE, taps)
    return result.reshape(*leading, height * scale, width * scale)


@cache
def _spline_kernels(scale: int) -> list[Floats]:
    """Returns the taps that interpolate each phase of a finer grid."""
    # The interpolating spline's kernel has no end, but past 6 pixels it is below 0.05%.
    lags = np.arange(-6, 7)
    prefilter = np.sqrt(3) * (np.sqrt(3) - 2) ** np.abs(lags)
    kernels = []
    for phase in (np.arange(scale) + 0.5) / scale - 0.5:
        distance = np.abs(lags[:, None] - lags - phase)
        spline = (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6
        taps = spline @ prefilter
        kernels.append((taps / taps.sum()).astype(np.float32))
    return kernels


def _filtered(plane: Floats, across: Floats, down: Floats) -> Floats:
    """Filters a plane's rows with the taps `across`, and its columns with the taps `down`."""
    return np.asarray(cv2.sepFilter2D(plane, -1, across, down, borderType=cv2.BORDER_REPLICATE))


@lru_cache(maxsize=256)  # a frame with one shift asks for the same in every tile
def _lagrange(offset_px: float) -> Floats:
    """Returns the taps that read an axis at this offset, and are exact for polynomials.

    A windowed sinc would move the image by 0.02 pixel.
    """
    nearest = round(offset_px)
    nodes = np.arange(-5, 6)
    spans = nodes[:, None] - nodes
    factors = np.where(spans, (offset_px - nearest - nodes) / np.where(spans, spans, 1), 1)
    padding = abs(nearest) + nearest, abs(nearest) - nearest
    return np.pad(factors.prod(axis=1), padding).astype(np.float32)


def _unbiased(offsets_px: Floats) -> Floats:
    """Returns where to aim OpenCV's cubic kernel so that it lands on these offsets.

    Aimed straight, it lands up to 0.05 pixel off. How the correction's two coefficients were found
    is not on record.
    """
    t = offsets_px - np.floor(offsets_px)
    u = t * (1 - t)
    return np.asarray(offsets_px - u * (1 - 2 * t) * (0.3 + 1.2 * u), np.float32)
