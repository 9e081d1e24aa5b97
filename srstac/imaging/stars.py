"""A PSF from point sources, after Garg et al. (2024).

All are registered to one of them by NCC, which bears noise far better than centroids do. They are
merged on a finer grid by sinc interpolation, and only the merged response is centred.
"""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy import ndimage

from srstac.imaging.arrays import Floats, crop
from srstac.imaging.blocks import quadratic_peak
from srstac.imaging.filters import smooth
from srstac.imaging.psf import Psf

# No measurement is on record for any of these. The method was tested on simulated stars only.
CHIP_REACH_PX = 6
PSF_REACH_PX = 3
OVERSAMPLING = 4
MIN_PEAK_TO_BACKGROUND = 15  # in standard deviations of the ground around a star
MAX_PEAK_PIXELS = 2  # if more have the peak's value, it is saturated
ALIASING_SIGMA_PX = 1.0
FITTING_ROUNDS, CENTRING_ROUNDS = 4, 8
MAX_MOVE_PX = 0.2  # of a star in one round
CENTROID_SIGMA_PX = 1.5  # of a window that keeps far noise from pulling the centroid
ROUGHNESS_WEIGHT = 2e-5  # settles the phases that no star has

_CHIP_PX = np.arange(-CHIP_REACH_PX, CHIP_REACH_PX + 1)
_NODES_PX = np.arange(-2 * PSF_REACH_PX - 1, 2 * PSF_REACH_PX + 2) / 2
_STEPS_PX = np.array([[0, 0], [0.01, 0], [0, 0.01]])


def find_stars(image: Floats) -> list[Floats]:
    """Cuts chips around lone, compact, unsaturated peaks on even ground, less its level."""
    size = 2 * CHIP_REACH_PX + 1
    known = np.where(np.isfinite(image), image, -np.inf)
    is_highest = known == ndimage.maximum_filter(known, size)
    peaks = is_highest & (known > ndimage.minimum_filter(known, 3))
    around = np.pad(np.zeros((2 * PSF_REACH_PX + 1,) * 2, bool), PSF_REACH_PX, constant_values=True)
    stars = []
    for row, col in np.argwhere(crop(peaks, CHIP_REACH_PX)):
        chip = image[row : row + size, col : col + size]
        chip = chip - np.median(chip[around])
        peak = chip[CHIP_REACH_PX, CHIP_REACH_PX]
        is_clipped = (chip == peak).sum() > MAX_PEAK_PIXELS
        if peak > MIN_PEAK_TO_BACKGROUND * chip[around].std() and not is_clipped:
            stars.append(chip)
    return stars


def register_stars(stars: Sequence[Floats]) -> Floats:
    """Returns the (y, x) of each star relative to the first, in pixels, or NaN without a match."""
    # Smoothing takes out the aliasing, and the logarithm makes a Gaussian peak a paraboloid.
    smoothed = smooth(np.stack(stars), ALIASING_SIGMA_PX)
    template = crop(smoothed[0], 2)
    surfaces = [cv2.matchTemplate(s, template, cv2.TM_CCORR_NORMED) for s in smoothed]
    peaks = np.array([quadratic_peak(np.log(s.clip(1e-6))) or (np.nan,) * 2 for s in surfaces])
    return np.asarray(peaks - peaks[0])


def fit_psf(stars: Sequence[Floats]) -> Psf:
    """Fits one PSF to chips from `find_stars`, which are given with the brightest first."""
    places = register_stars(stars)
    found = np.isfinite(places).all(axis=1)
    chips, places = np.stack(stars)[found].astype(float), places[found]
    fluxes = crop(chips, CHIP_REACH_PX - 2).sum(axis=(1, 2))
    for _ in range(FITTING_ROUNDS):
        # Aliasing leaves NCC a few hundredths off, so each star is fitted to the merged one.
        merged = _merge(chips, places, fluxes)
        for star, chip in enumerate(chips):
            views = [_view(merged, places[star] + step) for step in _STEPS_PX]
            basis = [views[0], *((view - views[0]) / _STEPS_PX.max() for view in views[1:])]
            flux, *moved = np.linalg.lstsq(np.reshape(basis, (3, -1)).T, chip.ravel())[0]
            fluxes[star] = flux
            places[star] += np.clip(moved / flux, -MAX_MOVE_PX, MAX_MOVE_PX)

    grid = np.linspace(-PSF_REACH_PX, PSF_REACH_PX, 2 * PSF_REACH_PX * OVERSAMPLING + 1)
    centre = np.zeros(2)
    window = np.exp(-0.5 * (grid / CENTROID_SIGMA_PX) ** 2)
    for _ in range(CENTRING_ROUNDS):
        values = _sincs(grid + centre[0]) @ merged @ _sincs(grid + centre[1]).T
        mass = values * np.outer(window, window)
        centre += np.array([mass.sum(axis=1) @ grid, mass.sum(axis=0) @ grid]) / mass.sum()
    return Psf(values / values.sum(), OVERSAMPLING)


def _sincs(at_px: Floats) -> Floats:
    """Returns the weights (place, node) that interpolate a merged star along one axis."""
    return np.sinc(2 * (at_px[:, None] - _NODES_PX))


def _view(merged: Floats, place_px: Floats) -> Floats:
    """Returns the chip of a star of unit flux at that place."""
    return np.asarray(_sincs(_CHIP_PX - place_px[0]) @ merged @ _sincs(_CHIP_PX - place_px[1]).T)


def _merge(chips: Floats, places_px: Floats, fluxes: Floats) -> Floats:
    """Returns the one star, on nodes half a pixel apart, that explains all chips.

    Each star alone is aliased, so all are interpolated at once, by sincs.
    """
    views = [np.kron(_sincs(_CHIP_PX - y), _sincs(_CHIP_PX - x)) for y, x in places_px]
    design = np.vstack(list(views * fluxes[:, None, None]))
    same = np.eye(len(_NODES_PX))
    bend = np.diff(same, 4, axis=0)
    roughness = np.kron(bend.T @ bend, same) + np.kron(same, bend.T @ bend)
    normal = design.T @ design + ROUGHNESS_WEIGHT * (fluxes**2).sum() * roughness
    return np.linalg.solve(normal, design.T @ chips.ravel()).reshape(same.shape)
