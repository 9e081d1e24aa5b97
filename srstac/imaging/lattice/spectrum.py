"""The two traces that regridding leaves in a band's spectrum.

Interpolation echoes each raw frequency f at f − k, for each of the lattice's vectors k. So the
product of two such frequencies beats as exp(2πi index), which gives the phase. And a tilted lattice
leaves the corner of the product's spectrum empty but for these echoes, so a right phase predicts
that corner. The beat hardly uses the corner, which makes it an independent proof.

All of it is narrow in frequency, and is therefore kept on cells of 4 × 4 pixels.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any, TypeAlias

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from srstac.imaging.arrays import Floats
from srstac.imaging.filters import local_mean, smooth
from srstac.imaging.lattice.design import Kernel, kernel_transfer

Waves: TypeAlias = NDArray[np.complexfloating[Any, Any]]

CELL_PX = 4
DETAIL_SIGMA_PX = 1.0  # the detail keeps 98% of the frequencies that are used

# In cycles per pixel, from maps of the coherence of f and f − k in the training scenes.
BEAT_WIDTH = 0.075  # across the strip around k / 2 in which it is high
BEAT_LENGTH = 0.11  # of each of three parts of that strip
BEAT_SPACING = 0.23
CORNER_WIDTH = 0.05

# No measurement is on record for the rest.
TAPER_SIGMA_PX = 1.2  # a hard edge would ring in the corner, which is a hundredth of the detail
CONTRAST_SIGMA_CELLS = 1.0
BLUR_REACH_SIGMAS = 2.2  # where the Gaussian over cells is cut off
RAW_SLOPE = 3.0  # the raw samples' power falls as this power of the frequency
RAW_KNEE = 0.1  # in cycles per raw sample; below it, that power levels off
MODEL_NODES = 13  # the echoes' weights are smooth, so they are interpolated from so many


@dataclass(frozen=True, eq=False)
class Corner:
    """The corner of a band's spectrum and its two echoes, at unit local contrast.

    With the right `turns`, `seen` ≈ Σ Re(echoes × exp(2πi (index − carriers @ place))).
    """

    seen: Floats  # (row, column) of cells
    echoes: Waves  # (vector, row, column)
    carriers: Floats  # (vector, 2)


@dataclass(frozen=True, eq=False)
class BandSpectrum:
    """The spectrum of one band's detail. Cell (i, j) lies on the pixel (4 i, 4 j)."""

    values: Waves
    clear: Floats  # (row, column) of cells: 1 on clear pixels, fading to 0 towards gaps and edges

    @classmethod
    def of(cls, band: Floats) -> "BandSpectrum":
        """Transforms a (y, x) image that is NaN in its gaps."""
        shape = [CELL_PX * fft.next_fast_len(-(-n // CELL_PX)) for n in band.shape]
        is_clear = np.isfinite(band)
        if is_clear.any():  # so that flat ground has no detail at all, not even rounding errors
            band = band - band.flat[is_clear.argmax()]
        if is_clear.all():
            detail = band - smooth(band, DETAIL_SIGMA_PX)
            taper = _whole_taper(band.shape)
        else:
            weights = is_clear.astype(np.float32)
            known = np.where(is_clear, band, np.float32(0))
            detail = known - local_mean(known, weights, DETAIL_SIGMA_PX)
            taper = _taper(weights)
        clear = np.zeros([n // CELL_PX for n in shape], np.float32)
        cells = taper[::CELL_PX, ::CELL_PX]
        clear[: cells.shape[0], : cells.shape[1]] = cells
        return cls(fft.fft2(detail * taper, shape), clear)

    def beats(self, vectors: Floats) -> tuple[Waves, Floats]:
        """Returns the beats (vector, row, column) near these vectors, and their carriers.

        A beat's expected value is a positive multiple of exp(2πi (index − carrier @ place)).
        """
        shape = np.array(self.values.shape)
        middles = np.round(vectors / 2 * shape).astype(int)
        all_widths = (BEAT_LENGTH, BEAT_WIDTH), (BEAT_WIDTH, BEAT_LENGTH)
        beats = []
        for lengthwise, (middle, widths) in enumerate(zip(middles, all_widths, strict=True)):
            step = np.zeros(2, int)
            step[lengthwise] = round(BEAT_SPACING * shape[lengthwise])
            window = _gaussian(self.clear.shape, widths)
            parts = [self._patch(middle + offset) * window for offset in (-step, 0, step)]
            before, central, after = _evened(_to_cells(parts))
            beats.append((central**2 / 2 + before * after) * self.clear)
        return np.array(beats), 2 * middles / shape

    def corner(self, vectors: Floats, kernel: Kernel) -> Corner:
        """Returns the corner, and the echoes that a lattice with these vectors would put there."""
        shape = np.array(self.values.shape)
        steps = np.round(vectors * shape).astype(int)
        rounded = tuple(np.round(vectors, 2).ravel().tolist())
        weights = _echo_weights(rounded, kernel, self.clear.shape)
        patches = np.array([self._patch(shape // 2 - step) for step in (0, *steps)])
        waves = _to_cells(patches * weights)
        seen, echoes = waves[0], waves[1:]
        power = seen.real**2 + power_of(echoes).sum(axis=0) / 2
        unit = self.clear / np.sqrt(smooth(power, CONTRAST_SIGMA_CELLS) / 2 + np.float32(1e-30))
        return Corner(seen.real * unit, echoes * unit, steps / shape)

    def _patch(self, centre: np.ndarray) -> Waves:
        """Cuts the frequencies around a bin, in the order of a transform of the cells."""
        rows, cols = (
            (middle + _bins(count)) % size
            for middle, count, size in zip(centre, self.clear.shape, self.values.shape, strict=True)
        )
        return np.asarray(self.values.take(rows, 0).take(cols, 1))


def blurred(cells: Floats, sigma_cells: float) -> Floats:
    """Smooths (row, column) or (row, column, part), with zeros beyond the block."""
    size = 2 * round(BLUR_REACH_SIGMAS * sigma_cells) + 1
    edge = cv2.BORDER_CONSTANT
    return np.asarray(cv2.GaussianBlur(cells, (size, size), sigma_cells, borderType=edge))


def blurred_waves(waves: Waves, sigma_cells: float) -> Waves:
    """Smooths complex planes (..., row, column), with zeros beyond the block."""
    parts = np.ascontiguousarray(waves).view(np.float32).reshape(-1, *waves.shape[-2:], 2)
    smoothed = np.array([blurred(plane, sigma_cells) for plane in parts])
    return smoothed.view(np.complex64).reshape(waves.shape)


def power_of(waves: Waves) -> Floats:
    """Returns the squared magnitude of complex values."""
    return np.asarray(waves.real**2 + waves.imag**2)


def _to_cells(patches: Iterable[Waves]) -> Waves:
    """Transforms patches back, unscaled. At this size OpenCV takes half the time of SciPy."""
    planes = [cv2.idft(patch.view(np.float32).reshape(*patch.shape, 2)) for patch in patches]
    return np.array(planes).view(np.complex64)[..., 0]


def _evened(waves: Waves) -> Waves:
    """Divides by the local amplitude, so that a few bright roofs do not decide."""
    power = smooth(power_of(waves), CONTRAST_SIGMA_CELLS)
    return np.asarray(waves * (1 / np.sqrt(power + np.float32(1e-30))))


def _taper(weights: Floats) -> Floats:
    """Returns a window that is 1 amid clear pixels, and fades to 0 towards gaps and edges."""
    size = 2 * round(3 * TAPER_SIGMA_PX) + 1
    near = cv2.GaussianBlur(weights, (size, size), TAPER_SIGMA_PX, borderType=cv2.BORDER_CONSTANT)
    return np.asarray(np.maximum(2 * near - 1, 0) ** 2 * weights)


@lru_cache(maxsize=8)
def _whole_taper(shape: tuple[int, int]) -> Floats:
    return _taper(np.ones(shape, np.float32))


@lru_cache(maxsize=64)
def _bins(count: int) -> np.ndarray:
    """Returns the signed number of each bin of a transform, in the transform's order."""
    return np.fft.ifftshift(np.arange(count) - count // 2)


@lru_cache(maxsize=16)
def _gaussian(cells: tuple[int, int], widths: tuple[float, float]) -> Floats:
    """Returns a Gaussian window over a patch, with widths (y, x) in cycles per pixel."""
    down, across = (
        np.exp(-0.5 * (fft.fftfreq(count, CELL_PX) / width) ** 2)
        for count, width in zip(cells, widths, strict=True)
    )
    return np.outer(down, across).astype(np.float32)


@lru_cache(maxsize=64)
def _echo_weights(vectors: tuple[float, ...], kernel: Kernel, cells: tuple[int, int]) -> Floats:
    """Returns the filters of the corner and of its two sources, in the order of `_patch`."""
    nodes = _echo_ratios(vectors, kernel)
    rows, cols = ((fft.fftfreq(n).astype(np.float32) + 0.5) * (MODEL_NODES - 1) for n in cells)
    x, y = np.meshgrid(cols, rows)
    ratios = [cv2.remap(plane, x, y, cv2.INTER_LINEAR) for plane in nodes]
    window = _gaussian(cells, (CORNER_WIDTH, CORNER_WIDTH))
    return np.array([window, *(2 * ratio * window for ratio in ratios)])


@lru_cache(maxsize=1024)
def _echo_ratios(vectors: tuple[float, ...], kernel: Kernel) -> Floats:
    """Returns the regression of each frequency f in the corner on f − k, for both vectors k."""
    axis = 0.5 + np.linspace(-0.5, 0.5, MODEL_NODES) / CELL_PX
    corner = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    folds = np.array(list(product(range(-2, 2), repeat=2)))[:, None, None]
    raw = (corner + folds) @ np.linalg.inv(np.reshape(vectors, (2, 2)))
    squared = ((raw - raw.round()) ** 2).sum(axis=-1)
    power = (squared + RAW_KNEE**2) ** (-RAW_SLOPE / 2)
    passed = kernel_transfer(kernel, raw).prod(axis=-1)
    ratios = []
    for step in np.eye(2):
        source = kernel_transfer(kernel, raw - step).prod(axis=-1)
        ratios.append((passed * source * power).sum(axis=0) / (source**2 * power).sum(axis=0))
    return np.array(ratios, np.float32)
