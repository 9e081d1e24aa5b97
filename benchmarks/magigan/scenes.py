"""Stacks with a known truth, for magigan's benchmarks."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import ndimage

import srstac
from benchmarks.imagery import DATA, read, sentinel2
from benchmarks.training_set import probav_folders, probav_frames, probav_image
from srstac.imaging import Psf
from srstac.stack.from_xarray import as_stack
from srstac.stack.model import StackMetadata
from testkit.shifted import MTF, shoot

ANGLES = (0, 26.1, -26.1, 45.6, -45.6, 60, -60, 70.5, -70.5)
MISR_MTF, MISR_GSD_M, RELIEF_M = 0.24, 275, 300
GROUND_PX = 376


def views(red, rng, noise=0.0005):
    """Nine views of real terrain, 4 times coarser, and their shifts (view, 2, y, x)."""
    dem = read(DATA / "dem.tif", float)[0]
    dem = ndimage.gaussian_filter(np.where(dem > 0, dem, np.median(dem)), 6)[::-4, ::-4]
    places = np.indices(np.floor_divide(red.shape, 4))
    height_m = dem[: places.shape[1], : places.shape[2]]
    height_m = (height_m - height_m.mean()) / np.ptp(height_m) * RELIEF_M
    blurred = ndimage.gaussian_filter(red, 4 * Psf.gaussian(MISR_MTF).sigma_px)
    frames, shifts = [], []
    for angle in ANGLES:
        shift = rng.uniform(-0.5, 0.5, (2, 1, 1)) * (angle != 0) + np.zeros(places.shape)
        shift[0] += height_m * np.tan(np.radians(angle)) / MISR_GSD_M
        view = ndimage.map_coordinates(blurred, (places + shift + 0.5) * 4 - 0.5, mode="nearest")
        view = view * (1 - abs(angle) / 400) + abs(angle) / 4000
        frames.append(view + rng.normal(0, noise, view.shape))
        shifts.append(shift)
    return np.array(frames, np.float32), np.array(shifts, np.float32)


@dataclass(frozen=True)
class Case:
    frames: np.ndarray  # (frame, band, y, x)
    truth: np.ndarray  # (band, y × scale, x × scale)
    mtf: float
    reference: int | None = 0
    platform: str = "simulated"
    rim_px: int = 8  # of the result, which is not scored

    def run(self, method="magigan", **options):
        bands = {f"b{i}": (("time", "y", "x"), b) for i, b in enumerate(self.frames.swapaxes(0, 1))}
        stack = as_stack(xr.Dataset(bands))
        lineage = StackMetadata.of(stack)
        for frame in lineage.frames.values():
            frame.properties = {"platform": self.platform}
        stack.attrs["srstac"] = lineage.model_dump_json()
        scale = self.truth.shape[-1] // self.frames.shape[-1]
        settings = {"scale": scale, "reference": self.reference, "mtf": self.mtf}
        result = srstac.super_resolve(stack, method, options=options, **settings)
        return np.array([result[name].values for name in bands])


def angles(rng, noise=0.0005):
    for ground in sentinel2(GROUND_PX):
        yield Case(views(ground[2], rng, noise)[0][:, None], ground[[2]], MISR_MTF)


def noisy_angles(rng):
    return angles(rng, noise=0.005)


def _over_ground(rng, view_of, light_of=lambda angle, shape: 1):
    """Nine views of flat ground, as `view_of(image, angle)` shows it."""
    for ground in sentinel2(GROUND_PX):
        frames = []
        for angle in ANGLES:
            seen = view_of(ground[2] * light_of(angle, ground.shape[1:]), angle)
            shift_px = rng.uniform(-0.5, 0.5, 2) * (angle != 0)
            frames.append(shoot(seen[None], 4, shift_px) + rng.normal(0, 0.0005, (1, 94, 94)))
        yield Case(np.array(frames, np.float32), ground[[2]], MTF)


def _raised(mask, px_at_45, least_px=0):
    """The ground under `mask` stands so high that it moves between the views."""

    def view(image, angle):
        rows = 4 * (px_at_45 * np.tan(np.radians(angle)) + least_px * np.sign(angle))
        cover = ndimage.shift(mask.astype(float), (rows, 0), order=1)
        return image + cover * (ndimage.shift(image, (rows, 0), mode="nearest") - image)

    return view


def terraces(rng):
    """Steps in height: blocks of 12 pixels, as roofs and mesas are, that move by up to 4."""
    blocks = np.kron(rng.random((8, 8)) < 0.4, np.ones((48, 48)))[:GROUND_PX, :GROUND_PX]
    return _over_ground(rng, _raised(blocks, 1.4))


def cloud_deck(rng):
    """The middle floats so high that it moves by 10 to 12 pixels in every other view."""
    view_of = _raised(np.pad(np.ones((GROUND_PX - 160,) * 2), 80), 0.6, 10)
    return (replace(case, rim_px=80) for case in _over_ground(rng, view_of))


def moving_shadows(rng):
    """Sharp shadows of small clouds take 70% of the light from a third of each other view."""

    def light(angle, shape):
        blots = ndimage.gaussian_filter(rng.normal(size=shape), 16)
        return 1 - 0.7 * (angle != 0) * (blots > 0.43 * blots.std())

    return _over_ground(rng, _raised(np.pad(np.ones((GROUND_PX - 160,) * 2), 80), 0.7), light)


def dates(rng):
    """Eight shifted dates of four bands, twice coarser, with other light and a changed field."""
    for truth in sentinel2(256):
        frames = []
        for date in range(8):
            ground, (top, left) = truth.copy(), rng.integers(232, size=2)
            if date:
                ground[:, top : top + 24, left : left + 24] = truth[:, :24, :24]
                ground *= rng.uniform(0.9, 1.1, (4, 1, 1))
            frame = shoot(ground, 2, rng.uniform(-0.5, 0.5, 2) * (date > 0))
            frames.append(frame + rng.normal(0, 0.001, frame.shape))
        yield Case(np.array(frames, np.float32), truth, MTF)


def probav(rng):
    """The ten real scenes that training leaves out."""
    for folder in probav_folders(held_out=True):
        frames = np.array(probav_frames(folder), np.float32)[:, None]
        yield Case(frames, probav_image(folder / "HR.png", "SM.png")[None], 0.45, None, "proba-v")
