"""Products of a push-broom sensor with known lattices. Shares no code with the finder."""

from dataclasses import dataclass

import numpy as np

from srstac.validation import optics, pushbroom
from testkit.shifted import MTF, ground

NOISE = 0.0005


@dataclass(frozen=True)
class Product:
    pixels: np.ndarray  # (band, y, x)
    index: np.ndarray  # (band, 2, y, x): the true (u, v) of each pixel
    modules: np.ndarray  # (band, y, x): the number of each pixel's detector module
    seen_at: list  # by band: what a detector sees at places (2, n), without noise


def product(fine, sensor="sentinel-2", *, scale=2, seed=0, shift_px=(0, 0), **geometry):
    """Takes one date of the ground (band, y, x). A pixel sees the ground at (y, x) + shift."""
    shape, rng = tuple(n // scale for n in fine.shape[1:]), np.random.default_rng(seed)
    design = pushbroom.DESIGNS[sensor]
    orbit = pushbroom.Orbit.random(design, shape, geometry.get("modules", 1), rng)
    bend = geometry.get("relief_px", 0) * pushbroom.hills(shape, rng)
    lattices = orbit.random_pass(len(fine), rng)
    scans = [pushbroom.Scan(lattice, shape, bend, design.kernel) for lattice in lattices]
    seen_at = [optics.blurred_ground(band, MTF, scale, np.array(shift_px)) for band in fine]
    pixels = [scan.product(at, NOISE, rng) for scan, at in zip(scans, seen_at, strict=True)]
    truth = np.array([scan.true_index() for scan in scans], float)
    return Product(np.array(pixels, "float32"), truth[:, :2], truth[:, 2], seen_at)


def town(shape, bands=1, seed=0):
    """Makes ground at twice the resolution of `shape` pixels, with plots two pixels wide."""
    rng = np.random.default_rng(seed)
    fine = ground((4 * shape[0], 4 * shape[1]), seed, bands)
    fine += 0.03 * rng.normal(size=fine.shape[1:])
    return fine.reshape(bands, 2 * shape[0], 2, 2 * shape[1], 2).mean(axis=(2, 4))
