"""How a frame sees a fine image: blur, then sampling at a sub-pixel offset. NumPy or JAX.

Sampling interpolates with a quadratic B-spline, whose own blur is the same at every offset and is
taken out of the blur's taps. So a band is blurred once for all its frames, and every pixel may have
an offset of its own.

No operator pads: each returns the part it has all the inputs for. An adjoint is exact on an input
that has been padded with zeros.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from operator import add

import cv2
import numpy as np
from array_api_compat import array_namespace
from numpy.lib.stride_tricks import sliding_window_view

from srstac.imaging.arrays import FEW_BANDS, Array, Floats, crop, is_on_device, pad, settle
from srstac.imaging.device import transformed
from srstac.imaging.filters import filter_matrix
from srstac.imaging.psf import Psf

__all__ = [
    "Phases",
    "blur",
    "blur_adjoint",
    "blur_taps",
    "channel_total",
    "merge_phases",
    "predict_frames",
    "sample",
    "sample_adjoint",
    "sampling_taps",
    "total",
]

Phases = list[list[Array]]  # phases[i][j] is image[..., i::scale, j::scale]

SPLINE_VARIANCE = 0.25  # of a quadratic B-spline, in its pixels squared: three boxes of 1/12 each

# For the fit of a blur's taps. No measurement is on record.
FITTED_FREQUENCIES = 65
EMPHASIS_KNEE = 0.05  # in cycles per fine pixel; lower frequencies count about alike
LEAST_TERM = 0.01  # a separable term that is weaker than this share of the first is dropped


def total(terms: Sequence[Array]) -> Array:
    """Adds arrays up as a written-out sum, which XLA fuses into one loop.

    Args:
        terms: One or more arrays that broadcast against each other.

    Returns:
        Their sum.
    """
    return reduce(add, terms)


def channel_total(terms_of: Callable[[Array], Sequence[Array]], images: Array) -> Array:
    """Adds up the terms of all channels, in a program that many channels do not lengthen.

    The sum over a few is written out, which runs faster.

    Args:
        terms_of: Gives one or more terms of images (..., y, x), for each image on its own.
        images: The channels, (channel, y, x).

    Returns:
        The sum, (y, x).
    """
    if len(images) > FEW_BANDS:
        return total(terms_of(images)).sum(axis=0)
    return total([term for channel in images for term in terms_of(channel)])


def blur_taps(psfs: Sequence[Psf], scale: int) -> Floats:
    """Fits each band's blur on the fine grid with a sum of separable filters.

    Args:
        psfs: Each band's blur.
        scale: How many fine pixels span an input pixel.

    Returns:
        The taps, (term, 2, tap, band), first down and then across. They leave out the blur that
        `sample` adds. Their number is odd, and their reach is `tap // 2` fine pixels.
    """
    widest_fine_px = max(psf.sigma_px for psf in psfs) * scale
    sigma_fine_px = np.sqrt(max(widest_fine_px**2 - SPLINE_VARIANCE, 0))
    reach = max(2, round(3 * sigma_fine_px))
    frequency = np.linspace(-0.5, 0.5, FITTED_FREQUENCIES)
    waves = np.exp(2j * np.pi * np.outer(frequency, np.arange(-reach, reach + 1)))
    emphasis = 1 / (np.abs(frequency) + EMPHASIS_KNEE)  # images hold most at low frequencies
    spline = np.sinc(frequency) ** 3
    fit = np.linalg.pinv((emphasis * spline)[:, None] * waves) * emphasis
    transfers = [psf.transfer(frequency * scale, frequency * scale) for psf in psfs]
    left, strength, right = np.linalg.svd((fit @ np.array(transfers) @ fit.T).real)
    terms = int((strength > LEAST_TERM * strength[:, :1]).sum(axis=1).max())
    taps = np.stack([(left * strength[:, None]).transpose(2, 1, 0), right.transpose(1, 2, 0)], 1)
    taps = taps[:terms]
    taps[:, 0] /= taps.sum(axis=2).prod(axis=1).sum(axis=0)
    return np.asarray(taps, np.float32)


def blur(images: Array, taps: Array, scale: int) -> Phases:
    """Blurs fine images, and parts the result into its phases.

    Columns are parted first, so that every later pass reads memory in order.

    Args:
        images: The images, (band or 1, y × scale, x × scale), with a further margin of the taps'
            reach on every side.
        taps: The filters, (term, 2, tap, band), from `blur_taps`.
        scale: How many fine pixels span an input pixel.

    Returns:
        The scale × scale phases without that margin, each (band, y, x).
    """
    size = taps.shape[2]
    height, width = (n - size + 1 for n in images.shape[-2:])
    columns = [settle(images[..., j::scale]) for j in range(scale)]
    terms: list[list[list[Array]]] = [[[] for _ in range(scale)] for _ in range(scale)]
    for down, across in taps[..., None, None]:
        rows = [settle(_filter_rows(column, down, height)) for column in columns]
        for i, j, tap in product(range(scale), range(scale), range(size)):
            left, phase = divmod(j + tap, scale)
            pixels = rows[phase][..., i::scale, left : left + width // scale]
            terms[i][j].append(across[tap] * pixels)
    return [[settle(total(phase)) for phase in row] for row in terms]


def blur_adjoint(images: Array, taps: Array) -> Array:
    """Applies the adjoint of `blur`.

    Args:
        images: Merged phases, (band, y, x) on the fine grid.
        taps: The filters, (term, 2, tap, band), from `blur_taps`.

    Returns:
        The images (band, y, x), smaller by the taps' reach on every side.
    """
    size = taps.shape[2]
    height, width = (n - size + 1 for n in images.shape[-2:])
    terms = []
    for down, across in taps[:, :, ::-1, :, None, None]:
        rows = settle(_filter_rows(images, down, height))
        terms += [across[i] * rows[..., i : i + width] for i in range(size)]
    return total(terms)


def _filter_rows(images: Array, taps: Array, height: int) -> Array:
    """Filters down the columns, and returns the first `height` rows of the result."""
    return total([tap * images[..., i : i + height, :] for i, tap in enumerate(taps)])


def sampling_taps(offsets_px: Array, scale: int) -> Array:
    """Weighs the scale + 2 fine pixels around each coarse pixel, along each axis.

    Args:
        offsets_px: Each sample's (dy, dx) from its pixel's centre, within ±0.5 input pixels. The
            shape is (..., band or 1, 2, y or 1, x or 1).
        scale: How many fine pixels span an input pixel.

    Returns:
        The weights, (..., 2, tap, band or 1, y or 1, x or 1), first down and then across.
    """
    xp = offsets_px.__array_namespace__()
    centre = xp.moveaxis(offsets_px, -3, -4)[..., None, :, :, :] * scale + (scale - 1) / 2
    distance = xp.abs(xp.arange(-1, scale + 1, dtype=centre.dtype)[:, None, None, None] - centre)
    return 0.5 * xp.maximum(1.5 - distance, 0) ** 2 - 1.5 * xp.maximum(0.5 - distance, 0) ** 2


def merge_phases(phases: Phases) -> Array:
    """Interleaves phases into the fine image that they are parts of.

    Args:
        phases: The scale × scale phases, each (..., y, x).

    Returns:
        The image, (..., y × scale, x × scale).
    """
    xp = phases[0][0].__array_namespace__()
    *leading, height, width = phases[0][0].shape
    merged = xp.stack([xp.stack(row, axis=-1) for row in phases], axis=-3)
    return settle(merged.reshape(*leading, height * len(phases), width * len(phases)))


def sample(phases: Phases, taps: Array) -> Array:
    """Takes one frame's view of a blurred image.

    Args:
        phases: The image's phases, each (band, y + 2, x + 2).
        taps: The frame's weights, (2, tap, band or 1, y or 1, x or 1), from `sampling_taps`.

    Returns:
        The frame, (band, y, x), which is smaller by one coarse pixel on every side.
    """
    reach = range(-1, len(phases) + 1)
    rows = [total([taps[1, j + 1] * _plane(phases, i, j) for j in reach]) for i in reach]
    return total([taps[0, i + 1] * rows[i + 1] for i in reach])


def sample_adjoint(frame: Array, taps: Array) -> Phases:
    """Spreads a frame over the fine grid, which is the adjoint of `sample`.

    Args:
        frame: The values to spread, (band, y, x).
        taps: Their weights, (2, tap, band or 1, y or 1, x or 1), from `sampling_taps`.

    Returns:
        The phases, each (band, y − 2, x − 2), which is smaller by one coarse pixel on every side.
    """
    scale = taps.shape[1] - 2
    terms: list[list[list[Array]]] = [[[] for _ in range(scale)] for _ in range(scale)]
    for i, j in product(range(-1, scale + 1), repeat=2):
        down, across, values = (
            crop(array, 1, -(i // scale), -(j // scale))
            for array in (taps[0, i + 1], taps[1, j + 1], frame)
        )
        terms[i % scale][j % scale].append(down * (across * values))
    return [[total(phase) for phase in row] for row in terms]


def predict_frames(fine: Floats, psfs: Sequence[Psf], offsets_px: Floats, scale: int) -> Floats:
    """Predicts the frames that a sensor would record of a fine image, in NumPy.

    Args:
        fine: The image, (band or 1, y × scale, x × scale). Beyond its edge, that edge is repeated.
        psfs: Each band's blur.
        offsets_px: Each sample's (dy, dx) from its pixel's centre, within ±0.5 input pixels. The
            shape is (frame, band or 1, 2, y or 1, x or 1).
        scale: How many fine pixels span an input pixel.

    Returns:
        The frames, (frame, band, y, x), without noise.
    """
    taps = blur_taps(psfs, scale)
    if offsets_px.shape[-2:] == (1, 1) and len(offsets_px) == 1:
        return _predict_shifted(fine, taps, offsets_px[0], scale)[None]
    blurred = _blurred(pad(fine, scale, "edge"), taps)
    phases = [[blurred[:, i::scale, j::scale].copy() for j in range(scale)] for i in range(scale)]
    all_taps = sampling_taps(offsets_px, scale)
    if offsets_px.shape[-2:] != (1, 1):
        return np.stack([sample(phases, frame_taps) for frame_taps in all_taps])

    # Under plain shifts, all frames are one matrix product with the same shifted planes.
    planes = np.stack([_plane(phases, i, j) for i, j in product(range(-1, scale + 1), repeat=2)], 1)
    down, across = np.moveaxis(all_taps[..., 0, 0], (1, 3), (0, 1))
    weights = (down[..., None] * across[..., None, :]).reshape(*down.shape[:2], -1)
    frames = weights @ planes.reshape(*planes.shape[:2], -1)
    return np.asarray(frames.reshape(len(psfs), -1, *planes.shape[2:]).swapaxes(0, 1))


def spline_coefficients(fine: Array, psfs: Sequence[Psf], scale: int) -> Array:
    """Returns the quadratic spline (band, y, x) that is a fine image under each band's blur."""
    taps = blur_taps(psfs, scale)
    if not is_on_device(fine):
        return _blurred(fine, taps)

    def blurred(band: int, term: Floats) -> Array:
        down, across = map(filter_matrix, term[..., band].copy(), fine.shape[1:])
        return transformed(fine[band, ...], down, across)

    bands = [total([blurred(band, term) for term in taps]) for band in range(len(psfs))]
    return array_namespace(fine).stack(bands)


def _blurred(fine: Floats, taps: Floats) -> Floats:
    """Blurs images (band or 1, y, x) with OpenCV, keeping their size by repeating their edge."""
    bands = np.broadcast_to(fine, (taps.shape[-1], *fine.shape[1:]))
    edge = cv2.BORDER_REPLICATE
    blurred = []
    for band, terms in zip(bands, np.moveaxis(taps, -1, 0).copy(), strict=True):
        parts = [cv2.sepFilter2D(band, -1, across, down, borderType=edge) for down, across in terms]
        blurred.append(total(parts))
    return np.stack(blurred)


def _predict_shifted(fine: Floats, taps: Floats, offset_px: Floats, scale: int) -> Floats:
    """Predicts one frame (band, y, x) under a plain shift.

    Blur and sampling are then one filter, which is read at every scale-th pixel.
    """
    count = taps.shape[-1]  # of the bands
    first = taps.shape[2] // 2 + 1  # how far before a coarse pixel's corner the filter begins
    fine = np.broadcast_to(fine, (count, *fine.shape[1:]))
    sampling = np.broadcast_to(sampling_taps(offset_px, scale)[..., 0, 0], (2, scale + 2, count))

    def filtered(band: int, term: Floats) -> Floats:
        down, across = (
            np.convolve(term[axis, :, band], sampling[axis, :, band]) for axis in (0, 1)
        )
        padded = np.pad(fine[band], [(first, len(down) - first - 1), (0, 0)], "edge")
        rows = down @ sliding_window_view(padded, len(down), axis=0)[::scale].swapaxes(1, 2)
        image = cv2.filter2D(
            rows, -1, across[None], anchor=(first, 0), borderType=cv2.BORDER_REPLICATE
        )
        return np.asarray(image[:, ::scale])

    return np.stack([total([filtered(band, term) for term in taps]) for band in range(count)])


def _plane(phases: Phases, i: int, j: int) -> Array:
    """Returns for every coarse pixel but the outermost the fine pixel (i, j) from its corner."""
    scale = len(phases)
    return crop(phases[i % scale][j % scale], 1, i // scale, j // scale)
