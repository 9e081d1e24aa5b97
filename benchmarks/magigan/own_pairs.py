"""What training on a user's own pairs gains, and what each step of pairing them is worth.

python -m benchmarks.magigan.own_pairs [CASE]...

The sensor is unlike any that the shipped networks know: it is smeared along its track, and noisy.
Its orthophotos are as untidy as a user's. The unseen scenes are scored against their exact ground.
"""

import logging
import tempfile
from contextlib import nullcontext
from itertools import product
from pathlib import Path
from unittest import mock

import click
import numpy as np
from affine import Affine
from odc.geo.geobox import GeoBox
from rasterio.warp import Resampling, reproject
from scipy import ndimage

import srstac
from benchmarks.imagery import DATA, read
from benchmarks.tables import print_table, signed
from srstac.imaging import crop
from srstac.plugin import load_model
from srstac.training import matching
from srstac.validation import pushbroom
from testkit.builders import CORNER, CRS, make_item, write_raster
from testkit.shifted import pixels_of

AERIAL = DATA / "training/aerial"
BANDS = ("red", "green", "blue")
SCALE, GROUND_M, SIDE_PX = 4, 2.5, 360  # the last in pixels of the ground
SIGMAS_PX = (0.75, 0.5)  # along and across the track, in input pixels; 0.49 is assumed for both
NOISE = 0.003  # in reflectance
ORTHO_CRS, ORTHO_M = "EPSG:3035", 1.0
MAX_SHIFT_PX = 1.0  # in input pixels
GAMMAS = (1.8, 2.6)
CHANGED_SHARE = 0.25
FIELDS = 30  # in a scene
WITHOUT_PARTNER = 2  # scenes
UNSEEN_KINDS = ("Desert", "Desert", "Fields", "Fields", "Town", "Town")


def same_mean_and_contrast(coarse, fine, kept, sensor):
    """Stands in for matching the light. Without even this, the units would differ."""
    ours, theirs = (x[:, kept, None] for x in (coarse, sensor.observe(fine)))
    gain = ours.std(axis=1, keepdims=True) / theirs.std(axis=1, keepdims=True)
    return gain * (fine - theirs.mean(axis=1, keepdims=True)) + ours.mean(axis=1, keepdims=True)


# Whether the sensor has a lattice, and a function of `matching` with what stands in for it.
CASES = {
    "whole": (False, None),
    "unaligned": (False, ("measure_shift", lambda *_: np.zeros(2))),
    "linear-light": (False, ("in_light_of", same_mean_and_contrast)),
    "with-change": (False, ("changed", lambda coarse, seen, known: np.zeros_like(known))),
    "lattice": (True, None),
}


def grounds():
    """Returns scenes to learn from and unseen ones, in reflectance: desert, fields and towns."""
    deserts = [read(path) for path in sorted(AERIAL.glob("naip-desert/*.tif"))]
    fields = joined("naip-iowa-farmland/*.tif", 3, 10)
    towns = joined("naip-california-towns/claremont_2020*.tif", 6, 2)
    towns += joined("naip-california-towns/chico_2020*.tif", 6, 2)
    towns += joined("naip-california-towns/riverside_2020*.tif", 6, 2)
    seen = [*deserts[:8], *fields[:8], *towns[:4]]
    unseen = [*deserts[8:], *fields[8:], *towns[4:]]
    return [
        [0.02 + 0.5 * (x[:3, :SIDE_PX, :SIDE_PX] / 255) ** 2.2 for x in part]
        for part in (seen, unseen)
    ]


def joined(pattern, side, count):
    """Joins chips into `count` scenes of `side` × `side`."""
    chips = (read(path)[:3] for path in sorted(AERIAL.glob(pattern)))
    chips = (chip for chip in chips if chip.shape[1] == chip.shape[2] >= SIDE_PX / side)
    rows = [[[next(chips) for _ in range(side)] for _ in range(side)] for _ in range(count)]
    return [np.block(scene) for scene in rows]


def recorded(ground, has_lattice, rng):
    """Returns the sensor's frame, on its own grid or regridded as Sentinel-2's is."""
    shape = (SIDE_PX // SCALE,) * 2
    blurred = ndimage.gaussian_filter(ground, (0, *np.multiply(SIGMAS_PX, SCALE)), mode="nearest")

    def sampler(band):
        return lambda at: ndimage.map_coordinates(band, (at + 0.5) * SCALE - 0.5, mode="nearest")

    if not has_lattice:
        frame = np.array([sampler(band)(np.indices(shape)) for band in blurred])
        return frame + rng.normal(0, NOISE, frame.shape)
    design = pushbroom.DESIGNS["sentinel-2"]
    lattices = pushbroom.Orbit.random(design, shape, 1, rng).random_pass(len(ground), rng)
    scans = [pushbroom.Scan(lattice, shape, np.zeros(shape), design.kernel) for lattice in lattices]
    pairs = zip(scans, blurred, strict=True)
    return np.array([scan.product(sampler(band), NOISE, rng) for scan, band in pairs])


def photographed(ground, other, rng):
    """Returns the ground in display values, with some fields from `other` ground."""
    seeds = np.ones(ground.shape[1:], bool)
    seeds[*rng.integers(SIDE_PX, size=(2, FIELDS))] = False
    _, nearest = ndimage.distance_transform_edt(seeds, return_indices=True)
    is_changed = (rng.random(seeds.shape) < CHANGED_SHARE)[*nearest]
    light = np.where(is_changed, other, ground) * rng.uniform(0.8, 1.2, (3, 1, 1))
    light *= 1 + 0.2 * np.tensordot(rng.uniform(-1, 1, 2), np.indices(seeds.shape) / SIDE_PX, 1)
    return 255 * (light / light.max()) ** (1 / rng.uniform(*GAMMAS))


def write_orthophotos(folder, name, photo, corner, rng):
    """Writes a photo off its place, in another CRS and order of bands, as four tiles."""
    east, north = corner + rng.uniform(-1, 1, 2) * MAX_SHIFT_PX * SCALE * GROUND_M / np.sqrt(2)
    own = GeoBox(photo.shape[1:], Affine(GROUND_M, 0, east, 0, -GROUND_M, north), CRS)
    grid = own.to_crs(ORTHO_CRS, resolution=ORTHO_M)
    pixels = np.zeros((3, *grid.shape), np.float32)
    reproject(
        photo[::-1].astype("float32"), pixels, src_transform=own.transform, src_crs=CRS,
        dst_transform=grid.transform, dst_crs=ORTHO_CRS, resampling=Resampling.lanczos,
    )  # fmt: skip
    stored = np.where(pixels > 0, pixels.round().clip(1, 255), 0).astype("uint8")
    halves = ([slice(0, size // 2), slice(size // 2, size)] for size in grid.shape)
    for number, tile in enumerate(product(*halves)):
        profile = {"crs": ORTHO_CRS, "transform": grid[tile].transform, "nodata": 0}
        write_raster(folder / f"{name}-{'abcd'[number]}.tif", stored[:, *tile], **profile)


def scene_items(folder, scenes, has_lattice):
    """Returns an item for each scene, side by side."""
    rng = np.random.default_rng(0)
    properties = {"platform": "sentinel-2a" if has_lattice else "other"}
    return [
        make_item(
            folder, f"scene-{index}", dict(zip(BANDS, recorded(x, has_lattice, rng), strict=True)),
            corner=corner_of(index), properties=properties,
        )
        for index, x in enumerate(scenes)
    ]  # fmt: skip


def corner_of(index):
    return np.add(CORNER, (2000 * index, 0))


def gain_db(item, ground, weights):
    """Scores the weights against the shipped ones, on the exact ground."""
    stack = srstac.load(item, BANDS)
    errors = []
    for options in ({}, {"weights": weights}):
        result = srstac.super_resolve(stack, "magigan", scale=SCALE, options=options)
        errors.append(np.mean(crop(pixels_of(result) - ground, 4 * SCALE) ** 2, axis=(1, 2)))
    return np.mean(10 * np.log10(errors[0] / errors[1]))


def write_truth(folder, seen):
    rng = np.random.default_rng(1)
    for index, ground in enumerate(seen[WITHOUT_PARTNER:], WITHOUT_PARTNER):
        photo = photographed(ground, seen[index - 1], rng)
        write_orthophotos(folder, f"ortho-{index}", photo, corner_of(index), rng)
    return srstac.Truth(folder, bands=BANDS[::-1])


@click.command()
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
def main(cases):
    logging.disable(logging.WARNING)
    seen, unseen = grounds()
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        truth = write_truth(folder / "orthophotos", seen)
        for case in cases or CASES:
            has_lattice, stand_in = CASES[case]
            items = scene_items(folder / case, [*seen, *unseen], has_lattice)
            with mock.patch.object(matching, *stand_in) if stand_in else nullcontext():
                weights = srstac.train(
                    "magigan", items[: len(seen)], folder / f"{case}.safetensors", bands=BANDS,
                    scale=SCALE, truth=truth,
                )  # fmt: skip
            record = load_model(weights, "magigan").training
            gains = [gain_db(*x, weights) for x in zip(items[len(seen) :], unseen, strict=True)]
            figures = record["held_out"]["gain_db"], np.mean(gains), *gains
            rows.append((case, record["options"]["learn"], *map(signed, figures)))
    print_table(("Case", "Network", "Reported", "Unseen", *UNSEEN_KINDS), rows)


if __name__ == "__main__":
    main()
