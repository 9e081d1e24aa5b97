"""Searches a stack for point sources, tile by tile, and measures each band's PSF from them."""

import heapq
from itertools import product

import xarray as xr

from srstac.engine.bands import BandGroup, group_bands
from srstac.engine.blur import ASSUMED_MTF
from srstac.engine.request import output_bands
from srstac.engine.tiles import Tiling
from srstac.errors import SrstacError
from srstac.imaging import Floats, Psf
from srstac.imaging.stars import CHIP_REACH_PX, estimate_psf, find_stars

MIN_STARS = 6  # fewer seldom cover the sub-pixel phases
MAX_STARS = 100


def measure_psfs(stack: xr.Dataset) -> dict[str, tuple[Psf, int]]:
    """Each band's PSF, and the number of sources behind it."""
    measured = {}
    for name in output_bands(stack, ()):
        (group,) = group_bands(stack, [name], {name: Psf.gaussian(ASSUMED_MTF)})
        stars = _brightest_stars(group)
        if len(stars) < MIN_STARS:
            raise SrstacError(
                f"{name!r} shows {len(stars)} point sources, and a PSF takes {MIN_STARS}. They "
                "have to be unsaturated and alone on an even background, as stars are. "
                "Add frames or area, or give --mtf to `run` instead."
            )
        measured[name] = estimate_psf(stars), len(stars)
    return measured


def _brightest_stars(group: BandGroup) -> list[Floats]:
    windows = product(group.frames, Tiling.of(group.shape, 1024))
    images = (group.only([frame]).read(tile.grown(CHIP_REACH_PX))[0, 0] for frame, tile in windows)
    stars = (star for image in images for star in find_stars(image))
    return heapq.nlargest(MAX_STARS, stars, key=lambda star: float(star.max()))
