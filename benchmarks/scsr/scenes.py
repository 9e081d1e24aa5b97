"""What scsr's benchmarks share: real pixels reduced to inputs, so that their truth is known."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage

import srstac
from benchmarks.imagery import DATA, middle, read
from benchmarks.measures import psnr, wall_timed
from srstac.cli import main
from srstac.imaging import ForwardModel, Psf
from testkit.builders import CORNER, SENTINEL2, make_item, save_catalog

SCRATCH = tempfile.TemporaryDirectory()
MTF = {"blue": 0.304, "green": 0.276, "red": 0.233, "nir": 0.222}
MTF_20M = {"B05": 0.343, "B06": 0.336, "B07": 0.338, "B8A": 0.325, "B11": 0.21, "B12": 0.19}
NOISE = 0.001


@dataclass
class Trial:
    item: object
    bands: list
    truth: np.ndarray
    scale: int = 2
    guide: tuple = ()

    def __post_init__(self):
        self.stack = srstac.load(self.item, [*self.bands, *self.guide]).compute()
        for band in self.stack.data_vars.values():  # the reduction added all of the sensor's blur
            band.attrs["mtf_source"] = "given"

    def run(self, method="scsr", **options):
        guide = self.guide if method == "scsr" else ()
        stack = self.stack[[*self.bands, *guide]]
        result = srstac.super_resolve(stack, method, scale=self.scale, options=options, guide=guide)
        return np.stack([result[band].values for band in self.bands])

    def psnr(self, pixels):
        return psnr(pixels, self.truth)


def reduced(fine, mtfs, scale=2, noise=0.0):
    coarse = ForwardModel([Psf.gaussian(mtf) for mtf in mtfs], scale).observe(fine)
    return coarse + np.random.default_rng(0).normal(0, noise, coarse.shape)


def item_of(bands, **options):
    return make_item(tempfile.mkdtemp(dir=SCRATCH.name), "scene", bands, **options)


def unguided(place, bands=tuple(MTF), scale=2, size=288):
    """The middle of a Sentinel-2 scene's 10 m bands."""
    image = read(DATA / f"sentinel2/{place}_10m.tif") / 1e4
    truth = middle(image[[list(MTF).index(band) for band in bands]], size)
    coarse = reduced(truth, [MTF[band] for band in bands], scale, NOISE)
    return Trial(item_of(dict(zip(bands, coarse, strict=True))), list(bands), truth, scale)


def red_edge(place, size=200):
    """Sentinel-2's 20 m bands, guided by its 10 m bands."""
    truth = read(DATA / f"sentinel2/{place}_20m.tif")[:, :size, :size] / 1e4
    fine = read(DATA / f"sentinel2/{place}_10m.tif")[:, : 2 * size, : 2 * size] / 1e4
    bands = {n: (x, 20) for n, x in zip(MTF_20M, reduced(truth, MTF_20M.values()), strict=True)}
    bands |= dict(zip(MTF, reduced(fine, MTF.values()), strict=True))
    return Trial(item_of(bands), list(MTF_20M), truth, guide=tuple(MTF))


def landsat(place, size=256):
    """Landsat 8's visible bands, guided by a pan band that keeps its inset."""
    folder = DATA / "landsat" / place
    truth = np.concatenate([read(folder / f"B{n}.tif") for n in (2, 3, 4)]) * 2e-5 - 0.1
    top, left = ((n - size) // 2 for n in truth.shape[1:])
    truth = truth[:, top : top + size, left : left + size]
    with rasterio.open(folder / "B4.tif") as red, rasterio.open(folder / "B8.tif") as pan:
        rows, cols = np.indices((size - 1, size - 1)) + 1.0
        x, y = (~pan.transform @ red.transform) @ (cols + left, rows + top)
        blurred = ndimage.gaussian_filter(pan.read(1) * 2e-5 - 0.1, 2 * Psf.gaussian(0.3).sigma_px)
    guide = ndimage.map_coordinates(blurred, [y - 0.5, x - 0.5], mode="nearest")
    names = ["blue", "green", "red"]
    bands = dict(zip(names, reduced(truth, [0.3] * 3), strict=True))
    bands["pan"] = (guide, 15, (CORNER[0] + 7.5, CORNER[1] - 7.5))
    item = item_of(bands, gsd=30, properties={"platform": "landsat-8"})
    return Trial(item, names, truth, guide=("pan",))


def train(variant, atoms, patches):
    """Runs `srstac train` on the training scenes. Returns the file and the seconds it took."""
    folder = Path(tempfile.mkdtemp(dir=SCRATCH.name))
    items = [
        make_item(folder, p.stem, dict(zip(MTF, read(p) / 1e4, strict=True)), properties=SENTINEL2)
        for p in sorted(DATA.glob("training/sentinel2/*_10m.tif"))
    ]
    arguments = f"--bands red,green,blue -o variant={variant} -o atoms={atoms} -o patches={patches}"
    command = ["train", "scsr", str(save_catalog(folder, items)), "--out", str(folder / "model")]
    _, seconds = wall_timed(main, [*command, *arguments.split()], standalone_mode=False)
    return folder / "model", seconds
