"""Holds any method's result to what real pixels support: no fringes, halos or negative light."""

from itertools import combinations_with_replacement

import cv2
import numpy as np

from srstac.imaging import Floats, block_repeat, smooth, upsample
from srstac.imaging.arrays import FEW_BANDS
from srstac.plugin import LINEAR_POWER, Tile

# docs/running.md states these rules. No measurement of their figures is on record.
COLOUR_SIGMA_PX = 2.5  # of the neighbourhood whose edges say which colours are real
REAL_SHARE = 0.15  # a colour with this share of the neighbourhood's detail keeps half of its gain
DEPTH = 2.0  # a dark spot may be this much deeper again than the input shows it
SPOT_SIGMA_PX = 0.7  # spreads that allowance around the spot
RESOLVED_DEPTH = 0.1  # of the range nearby: raw samples resolve shadows that the pixels hide
DARKEST_SHARE = 0.5  # of the darkest input pixel nearby
NEGATIVE_DEPTH = 2  # a negative pixel of the input may get this many times as deep

SOLVED_ROWS = 16  # at a time, so that the solver's copies stay in the processor's cache
MIN_POWER = 1e-6  # -60 dB, far under any radar's noise
_NEIGHBOURS = np.ones((3, 3), np.uint8)


def without_fringes(pixels: Floats, anchor: Floats, contrasts: Floats) -> Floats:
    """Keeps what a method added to the cubic spline only in the colours of the edges around it.

    Real bands lie a tenth of a pixel apart and alias differently, so their finest differences are
    mostly false. With C the local covariance of their gradients at unit trace, the addition is
    multiplied by C² / (C² + κ²). A field's edge is itself such a colour, and stays sharp.

    C is a matrix in every pixel, so many bands are taken in even groups of neighbours.
    """
    count = -(-len(anchor) // FEW_BANDS)
    groups = (np.array_split(bands, count) for bands in (pixels, anchor, contrasts))
    return np.concatenate(list(map(_group_without_fringes, *groups)))


def _group_without_fringes(pixels: Floats, anchor: Floats, contrasts: Floats) -> Floats:
    """Applies the rule of `without_fringes` to a few bands together."""
    if len(anchor) == 1:
        return pixels
    scale = pixels.shape[-1] // anchor.shape[-1]
    units = contrasts[:, None, None]
    kept = _kept_colours(anchor / units)
    result = upsample(anchor, scale)
    added = (pixels - result) / units
    for band, other in np.ndindex(kept.shape[:2]):
        result[band] += _enlarged(units[band] * kept[band, other], scale) * added[other]
    return result


def _kept_colours(bands: Floats) -> Floats:
    """Returns the factor (band, band, y, x) of `without_fringes`, for bands at unit contrast."""
    down, across = np.array(np.gradient(bands, axis=(1, 2)))
    matrices = np.empty((len(bands), *bands.shape), np.float32)
    for band, other in combinations_with_replacement(range(len(bands)), 2):
        product = down[band] * down[other] + across[band] * across[other]
        matrices[band, other] = matrices[other, band] = smooth(product, COLOUR_SIGMA_PX)
    matrices /= np.trace(matrices) + 1e-12
    identity = np.eye(len(bands), dtype=np.float32)[:, :, None, None]
    floor = REAL_SHARE**2 * identity
    for top in range(0, bands.shape[1], SOLVED_ROWS):  # each C gives way to its factor
        strip = matrices[:, :, top : top + SOLVED_ROWS]
        inverse = _inverted(np.einsum("ijyx,jkyx->ikyx", strip, strip) + floor)
        strip[:] = (1 + REAL_SHARE**2) * (identity - REAL_SHARE**2 * inverse)
    return matrices


def _inverted(matrices: Floats) -> Floats:
    """Inverts positive definite matrices (row, column, y, x) in place, by Gauss and Jordan.

    On whole planes that is several times faster than a call of LAPACK for each pixel.
    """
    for pivot in range(len(matrices)):
        column = matrices[:, pivot].copy()
        matrices[:, pivot] = 0
        matrices[pivot, pivot] = 1
        row = matrices[pivot] / column[pivot]
        matrices -= column[:, None] * row
        matrices[pivot] = row
    return matrices


def without_halos(pixels: Floats, tile: Tile) -> Floats:
    """Keeps the pixels beside a bright edge from getting darker than the input nearby.

    A dark spot may deepen.
    """
    result = np.empty_like(pixels)
    for index, (band, plane) in enumerate(zip(tile.bands, tile.observations.anchor, strict=True)):
        darkest = cv2.erode(plane, _NEIGHBOURS)
        spot_depth = np.maximum(cv2.medianBlur(plane, 3) - plane, 0)
        floor = darkest - DEPTH * smooth(spot_depth, SPOT_SIGMA_PX)
        if tile.observations.samples:
            floor -= RESOLVED_DEPTH * (cv2.dilate(plane, _NEIGHBOURS) - darkest)
        if band.units == "reflectance":
            floor = np.maximum(floor, darkest - (1 - DARKEST_SHARE) * np.abs(darkest))
        np.maximum(pixels[index], _enlarged(floor, tile.scale), out=result[index])
    return result


def without_negatives(pixels: Floats, tile: Tile, reference: int | None) -> Floats:
    """Lets light fall below zero only where the product's own correction took it there."""
    raw = tile.observations.raw
    scale = pixels.shape[-1] // raw.shape[-1]
    shown = raw if reference is None else raw[[reference]]
    result = pixels.copy()
    for index, band in enumerate(tile.bands):
        if band.units == LINEAR_POWER:
            np.maximum(result[index], MIN_POWER, out=result[index])
        elif band.units == "reflectance" and result[index].min() < 0:
            floor = NEGATIVE_DEPTH * np.minimum(np.nan_to_num(shown[:, index]).min(axis=0), 0)
            np.maximum(result[index], block_repeat(floor, scale), out=result[index])
    return result


def _enlarged(plane: Floats, scale: int) -> Floats:
    """Enlarges a (y, x) plane by bilinear interpolation."""
    return np.asarray(cv2.resize(np.asarray(plane, np.float32), None, fx=scale, fy=scale))
