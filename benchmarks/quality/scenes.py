"""Stacks with a known truth, for the benchmarks of the quality measures.

Each source takes the folder to draw from: `DATA / "training"` to calibrate, `DATA` to report.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import ndimage

import srstac
from benchmarks.imagery import middle, read
from srstac.schema import Record
from srstac.stack.from_xarray import as_stack
from srstac.stack.model import StackMetadata
from testkit.shifted import MTF, cubic, shoot, stack_of

NOISE = 0.001
BORDER = np.s_[:, 8:-8, 8:-8]
CLEAR_CLASSES = (2, 4, 5, 6, 7)


@dataclass(frozen=True)
class Case:
    name: str
    frames: np.ndarray  # (frame, band, y, x)
    truth: np.ndarray  # (band, y × scale, x × scale)
    esa_cpsnr: float | None = None  # of PROBA-V's bicubic baseline; such a case is a composite

    @property
    def scale(self):
        return self.truth.shape[-1] // self.frames.shape[-1]

    def run(self, method):
        """The pixels, their uncertainty and the record."""
        stack, settings = as_stack(stack_of(self.frames)), {"reference": 0, "mtf": MTF}
        if self.esa_cpsnr:
            lineage, settings = StackMetadata.of(stack), {"mtf": 0.45}
            for frame in lineage.frames.values():
                frame.properties = {"platform": "proba-v"}
            stack.attrs["srstac"] = lineage.model_dump_json()
        result = srstac.super_resolve(stack, method, scale=self.scale, **settings)
        record = Record.model_validate_json(result.attrs["srstac"])
        pixels = np.array([result[band].values for band in record.quality.bands])
        return pixels, result["uncertainty"].values, record

    def errors(self, pixels):
        """Inside `BORDER`. PROBA-V's truth is first aligned and levelled, as ESA's score does."""
        if not self.esa_cpsnr:
            return (pixels - self.truth)[BORDER]
        moves = product(range(-3, 4), repeat=2)
        errors = min(
            ((pixels - np.roll(self.truth, m, (1, 2)))[BORDER] for m in moves), key=np.nanvar
        )
        return errors - np.nanmean(errors)

    def true_gain_db(self, pixels):
        """Over cubic interpolation of one frame."""
        error = _decibels(self.errors(pixels))
        if self.esa_cpsnr:
            return 20 * np.log10(65535 / 16383) - error - self.esa_cpsnr
        return _decibels(self.errors(cubic(self.frames[0], self.scale))) - error

    @cached_property
    def deblurred_gain_db(self):
        """That of the reference, or of the clearest frame, sharpened alone."""
        frame = np.isfinite(self.frames).sum(axis=(1, 2, 3)).argmax() if self.esa_cpsnr else 0
        return self.true_gain_db(replace(self, frames=self.frames[[frame]]).run("fourier")[0])

    def first(self, count):
        return replace(self, name=f"{self.name}/{count}", frames=self.frames[:count])


def _decibels(errors):
    return float(np.mean(10 * np.log10(np.nanmean(errors**2, axis=(1, 2)))))


def probav(folder):
    """Real revisits at 300 m with a real truth at 100 m."""
    norm = dict(line.split() for line in (folder / "probav/norm.csv").read_text().splitlines())

    def image(path, mask):
        return np.where(read(path.with_name(mask)) > 0, read(path) / 16383, np.nan)

    for scene in sorted(folder.glob("probav/*/imgset*")):
        frames = [image(p, p.name.replace("LR", "QM")) for p in sorted(scene.glob("LR*.png"))]
        truth = image(scene / "HR.png", "SM.png")
        yield Case(scene.name, np.array(frames), truth, float(norm[scene.name]))


def revisits(folder):
    """Real Sentinel-2 seasons with their clouds and change, reduced ×2. Clear dates come first."""
    rng = np.random.default_rng(0)
    for season in sorted(folder.glob("sentinel2-series/*")):
        images = [read(path) for path in sorted(season.glob("*.tif"))]
        clouds = [~np.isin(image[4], CLEAR_CLASSES) for image in images]
        order = sorted(
            range(len(images)), key=lambda k: (clouds[k].any(), abs(k - len(images) / 2))
        )
        frames = []
        for k in order:
            frame = shoot(images[k][:4] / 1e4, 2, rng.uniform(-0.5, 0.5, 2) * (k != order[0]))
            frame[:, ndimage.maximum_filter(clouds[k], 3)[::2, ::2]] = np.nan
            frames.append(frame + rng.normal(0, NOISE / 2, frame.shape))
        yield Case(season.name, np.array(frames), images[order[0]][:4] / 1e4)


def grounds(folder, size_px=192):
    """The middle of each 10 m Sentinel-2 image, as a name and reflectance (band, y, x)."""
    for path in sorted(folder.glob("sentinel2/*_10m.tif")):
        yield path.stem[:-4], middle(read(path) / 1e4, size_px)


def dates(folder, scale=2, regridded=False, noise=NOISE):
    """Eight shifted dates in other light. Regridding resamples the phase away, as Level-1C does."""
    rng = np.random.default_rng(0)
    for name, truth in grounds(folder):
        frames = []
        for date in range(8):
            shift = rng.uniform(-0.5, 0.5, 2) * (date > 0)
            frame = shoot(truth, scale, shift) * (rng.uniform(0.9, 1.1, (4, 1, 1)) if date else 1)
            frame += rng.normal(0, noise, frame.shape)
            if regridded and date:
                frame = ndimage.shift(frame, (0, *(shift + rng.normal(0, 0.2, 2))), mode="nearest")
            frames.append(frame)
        yield Case(name, np.array(frames), truth)


def copies(folder, noise):
    """One frame eight times, each with noise of its own."""
    rng = np.random.default_rng(0)
    for name, truth in grounds(folder):
        frame = shoot(truth, 2) + rng.normal(0, NOISE, (4, *np.floor_divide(truth.shape[1:], 2)))
        yield Case(name, frame + rng.normal(0, noise, (8, *frame.shape)), truth)
