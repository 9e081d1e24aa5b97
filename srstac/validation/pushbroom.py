"""How a push-broom sensor samples on a tilted lattice, and how its provider regrids the samples.

A place is (row, column) in the product's pixels. Its index is (u, v) in raw samples, across and
along track: `k @ place + phase`, bent by relief. Samples lie where both are whole numbers.

Nothing here comes from `srstac.imaging` but types, so that its lattice finder has a fair test.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import BaseModel
from scipy import ndimage

from srstac.imaging import Floats
from srstac.validation import optics

LatticeName = Literal["sentinel-2", "landsat"]
Pair = tuple[float, float]

# The track against north. With each design's spacings, k stays in the range of real products.
TRACK_TILT_DEG = (12.5, 15.5)
DATE_TILT_DEG = 0.1  # moves k by 0.002; over real dates of one orbit it is steady within 0.01

# How far a border strays either way, in widths of a module. Not measured.
DATE_BORDER_SHARE, BAND_BORDER_SHARE = 0.15, 0.1

HILL_WIDTH_PX = 40  # real phases can be smoothed over 10 to 40 pixels without loss
ALONG_TRACK_BEND = 0.2  # of the bend across track. Not measured.
UNBENDING_STEPS = 6  # each leaves under a fifth of the error, on the steepest hills allowed

TILE_PX = 256  # the samples around a long, tilted strip would not fit in memory at once
MARGIN_SAMPLES = 12  # a cubic spline's reach falls by 0.27 with each, so to 1e-7
NOISE_BLOCK_SAMPLES = 64  # arbitrary, but a seed's noise depends on it


def cubic_spline(samples: Floats, index: Floats) -> Floats:
    """Interpolates (u, v) samples at an index (2, ...) by the cubic B-spline through them."""
    return np.asarray(ndimage.map_coordinates(samples, index, order=3))


def cubic_convolution(samples: Floats, index: Floats) -> Floats:
    """Interpolates (u, v) samples at an index (2, ...) by Keys' kernel with a = -0.5."""
    u, v = whole = np.floor(index).astype(int)
    weights = {step: _keys_weight(np.abs(whole + step - index)) for step in (-1, 0, 1, 2)}
    values = np.zeros(u.shape)
    for across, along in itertools.product(weights, repeat=2):
        values += weights[across][0] * weights[along][1] * samples[u + across, v + along]
    return values


def _keys_weight(distance: Floats) -> Floats:
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = ((-0.5 * distance + 2.5) * distance - 4) * distance + 2
    return np.where(distance <= 1, near, far)


@dataclass(frozen=True)
class Design:
    """What a sensor and its provider fix. Spacings are in the product's pixels."""

    across_spacing_px: Pair  # the least and the most, over modules
    along_spacing_px: float
    line_tilt_deg: float  # the most that a module's line of detectors is off square to the track
    kernel: Callable[[Floats, Floats], Floats]


# From the vectors k found in real products.
DESIGNS: dict[LatticeName, Design] = {
    "sentinel-2": Design((1.0, 1.04), 1.05, 1.4, cubic_spline),
    "landsat": Design((0.952, 0.962), 0.96, 0.4, cubic_convolution),
}


class TrueModule(BaseModel):
    """The lattice of one detector module, in one band of one frame."""

    k: tuple[Pair, Pair]  # across and along track, each (y, x) in cycles per pixel
    phase: Pair  # the index of pixel (0, 0), without relief


class TrueLattice(BaseModel):
    """The modules of one band of one frame, from left to right, and the borders between them."""

    modules: list[TrueModule]
    border_columns: list[float]  # in row 0
    border_columns_per_row: float

    def module_at(self, places: Floats) -> np.ndarray:
        """Numbers the module that each place (2, ...) is regridded from."""
        rows, columns = places
        columns_in_row_0 = columns - self.border_columns_per_row * rows
        return np.asarray(np.searchsorted(self.border_columns, columns_in_row_0, side="right"))


@dataclass(frozen=True, eq=False)
class Orbit:
    """What all dates share: the track, and the geometry of the modules."""

    design: Design
    shape: tuple[int, int]  # of a frame
    tilt_deg: float
    across_spacings_px: Floats  # by module
    line_tilts_deg: Floats  # by module

    @classmethod
    def random(
        cls, design: Design, shape: tuple[int, int], modules: int, rng: np.random.Generator
    ) -> Self:
        tilt_deg = rng.uniform(*TRACK_TILT_DEG)
        spacings_px = rng.uniform(*design.across_spacing_px, modules)
        line_tilts_deg = rng.uniform(-1, 1, modules) * design.line_tilt_deg
        return cls(design, shape, tilt_deg, spacings_px, line_tilts_deg)

    def random_pass(self, bands: int, rng: np.random.Generator) -> list[TrueLattice]:
        """Draws one date's lattices. Its bands share k, but not their phases and borders."""
        tilt_deg = self.tilt_deg + rng.uniform(-1, 1) * DATE_TILT_DEG
        vectors = self._vectors(tilt_deg)
        count = len(vectors)
        height, width = self.shape
        slope = -np.tan(np.radians(tilt_deg))
        # In widths of a module, along the middle row.
        date_borders = np.arange(1, count) + rng.uniform(-1, 1) * DATE_BORDER_SHARE
        lattices = []
        for _ in range(bands):
            phases = rng.random((count, 2)).round(4)
            borders = date_borders + rng.uniform(-1, 1, count - 1) * BAND_BORDER_SHARE
            columns = borders * width / count - slope * height / 2
            lattices.append(
                TrueLattice(
                    modules=[
                        TrueModule(k=k.tolist(), phase=phase.tolist())
                        for k, phase in zip(vectors, phases, strict=True)
                    ],
                    border_columns=columns.round(2).tolist(),
                    border_columns_per_row=round(slope, 6),
                )
            )
        return lattices

    def _vectors(self, tilt_deg: float) -> Floats:
        """Gives k as (module, 2, 2). One is square to the track, the other to the detectors."""
        track = np.radians(tilt_deg)
        lines = np.radians(tilt_deg + self.line_tilts_deg)
        across = np.outer(1 / self.across_spacings_px, (np.sin(track), np.cos(track)))
        along = np.stack([np.cos(lines), -np.sin(lines)], axis=1) / self.design.along_spacing_px
        return np.stack([across, along], axis=1).round(6)


def hills(shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    """Draws periodic heights of deviation 1 that cover `shape`, and are as wide for any shape."""
    height, width = (max(size, 4 * HILL_WIDTH_PX) for size in shape)
    return optics.patches((height, width), HILL_WIDTH_PX, rng)


@dataclass(frozen=True, eq=False)
class Scan:
    """One band of one frame, on its way from the ground through raw samples to the product."""

    lattice: TrueLattice
    shape: tuple[int, int]
    bend_samples: Floats  # what relief adds to u, by pixel; it repeats beyond its edges
    kernel: Callable[[Floats, Floats], Floats]

    def true_index(self) -> Floats:
        """Gives u, v and the module's number for each pixel, as (3, y, x)."""
        planes = np.empty((3, *self.shape), np.float32)
        for number, pixels, index in self._pieces():
            planes[:2, *pixels] = index
            planes[2, *pixels] = number
        return planes

    def product(
        self, ground: Callable[[Floats], Floats], noise: float, rng: np.random.Generator
    ) -> Floats:
        """Takes the raw samples, and regrids them.

        Args:
            ground: Gives what a detector sees at places (2, n).
            noise: The standard deviation of a raw sample.

        Returns:
            The band as delivered, (y, x). Each pixel comes from one module alone.
        """
        seeds = rng.integers(2**32, size=len(self.lattice.modules))
        band = np.empty(self.shape)
        for number, pixels, index in self._pieces():
            first = np.floor(index.min(axis=1, keepdims=True)).astype(int) - MARGIN_SAMPLES
            last = np.ceil(index.max(axis=1, keepdims=True)).astype(int) + MARGIN_SAMPLES
            counts = tuple((last - first + 1).ravel())
            whole = first + np.indices(counts).reshape(2, -1)
            samples = ground(self._places(self.lattice.modules[number], whole)).reshape(counts)
            samples = samples + noise * _white_noise(seeds[number], first.ravel(), counts)
            band[*pixels] = self.kernel(samples, index - first)
        return band

    def _pieces(self) -> Iterator[tuple[int, np.ndarray, Floats]]:
        """Yields each module of each tile: its number, its pixels (2, n) and their index."""
        height, width = self.shape
        for top, left in itertools.product(range(0, height, TILE_PX), range(0, width, TILE_PX)):
            bottom, right = min(top + TILE_PX, height), min(left + TILE_PX, width)
            tile = np.mgrid[top:bottom, left:right].reshape(2, -1)
            numbers = self.lattice.module_at(tile)
            for number in np.unique(numbers):
                module = self.lattice.modules[number]
                pixels = tile[:, numbers == number]
                yield number, pixels, np.array(module.k) @ pixels + self._phase(module, pixels)

    def _places(self, module: TrueModule, index: Floats) -> Floats:
        """Finds the places (2, n) of an index, by iteration, as the bend depends on them."""
        inverse = np.linalg.inv(module.k)
        places = inverse @ index
        for _ in range(UNBENDING_STEPS):
            places = inverse @ (index - self._phase(module, places))
        return np.asarray(places)

    def _phase(self, module: TrueModule, places: Floats) -> Floats:
        """Returns a module's phase at places (2, n), with the bend that relief adds."""
        bend = ndimage.map_coordinates(self.bend_samples, places, order=1, mode="grid-wrap")
        phase: Floats = np.array(module.phase)[:, None]
        return np.asarray(phase + np.outer((1, ALONG_TRACK_BEND), bend))


def _white_noise(seed: int, first: np.ndarray, counts: tuple[int, ...]) -> Floats:
    """Cuts a window from endless noise of deviation 1, so that tiles agree on shared samples."""
    side = NOISE_BLOCK_SAMPLES

    def block(u: int, v: int) -> Floats:
        rng = np.random.default_rng([seed, u % 2**32, v % 2**32])  # a seed cannot be negative
        return rng.standard_normal((side, side))

    across, along = map(range, first // side, (first + counts) // side + 1)
    blocks = np.block([[block(u, v) for v in along] for u in across])
    top, left = first % side
    return blocks[top : top + counts[0], left : left + counts[1]]
