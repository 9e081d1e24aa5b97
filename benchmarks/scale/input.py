"""A large stack for the scale benchmarks, and the cost of a run on it.

The stack has dates of 4 bands with 10% cloud, as COGs. Its ground is real, mirrored to any size,
and is sampled on tilted lattices over hills, as Sentinel-2 does it.
With SRSTAC_BENCH_CACHE set to a folder, it is made only once.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

COMMAND = Path(sys.executable).with_name("srstac")
BANDS = ("blue", "green", "red", "nir")
PERIOD_PX = 600  # after which the ground and its lattices repeat
RELIEF_SAMPLES = 0.3
NOISE = 0.0005


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mb: float


@contextmanager
def catalog_of(size_px, block_px=512, dates=8, *, lattice=True):
    """Without `lattice` the frames are mirrored, which tilts theirs where none is looked for."""
    with tempfile.TemporaryDirectory() as scratch:
        name = f"{size_px}-{block_px}-{dates}-{'lattice' if lattice else 'plain'}"
        folder = Path(os.environ.get("SRSTAC_BENCH_CACHE", scratch), name)
        if not (folder / "catalog.json").exists():
            with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts at its parent's
                pool.submit(_write, folder, size_px, block_px, dates, lattice).result()
        yield folder / "catalog.json"


def cost(source, method, *more):
    with tempfile.TemporaryDirectory() as out:
        run = ["run", source, "--method", method, "--reference", "frame-0", *more]
        return command_cost(*run, "--out", out)


def command_cost(*arguments):
    return process_cost([COMMAND, *arguments])


def process_cost(command, **how):
    """Of the command's own process. `how` is for `Popen`."""
    start = time.perf_counter()
    child = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, **how
    )
    messages = child.stderr.read()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(messages)
    return Cost(
        time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
    )


def _periods(dates, rng):
    """Yields one period (band, y, x) of each date."""
    import numpy as np

    from benchmarks.imagery import DATA, read
    from srstac.validation import optics, pushbroom
    from testkit.shifted import MTF

    real = read(DATA / "sentinel2/virginia_10m.tif")[:, :PERIOD_PX, :PERIOD_PX] / 1e4
    ground = np.pad(real, [(0, 0), (0, PERIOD_PX), (0, PERIOD_PX)], "symmetric")
    shape, design = (PERIOD_PX, PERIOD_PX), pushbroom.DESIGNS["sentinel-2"]
    orbit = pushbroom.Orbit.random(design, shape, 1, rng)
    bend = RELIEF_SAMPLES * pushbroom.hills(shape, rng)

    def scanned(band, lattice, shift_px):
        (module,) = lattice.modules
        module.k = (np.round(np.multiply(module.k, PERIOD_PX)) / PERIOD_PX).tolist()
        seen_at = optics.blurred_ground(np.pad(band, 16, "wrap"), MTF, 2, shift_px + 8)
        return pushbroom.Scan(lattice, shape, bend, design.kernel).product(seen_at, NOISE, rng)

    for shift_px in rng.uniform(-0.5, 0.5, (dates, 2)):
        lattices = orbit.random_pass(len(BANDS), rng)
        yield np.array([scanned(*pair, shift_px) for pair in zip(ground, lattices, strict=True)])


def _write(folder, size_px, block_px, dates, lattice):
    import numpy as np
    from scipy import ndimage

    from benchmarks.imagery import read
    from testkit.builders import CLEAR, CLOUD, bbox_of, make_item, save_catalog, write_raster

    rng = np.random.default_rng(0)
    items = []
    for index, period in enumerate(_periods(dates, rng)):
        frame = period if lattice else period[..., ::-1]
        haze = ndimage.gaussian_filter(rng.standard_normal((300, 300)), 10, mode="wrap")
        classes = np.where((haze > np.quantile(haze, 0.9)) & (index > 0), CLOUD, CLEAR)
        bands = dict(zip(BANDS, frame, strict=True)) | {"scl": (classes.astype("uint8"), 20)}
        items.append(item := make_item(folder, f"frame-{index}", bands, day=5 * index))
        item.bbox = west, south, east, north = bbox_of(0, 0, size_px, size_px)
        ring = [(west, south), (east, south), (east, north), (west, north), (west, south)]
        item.geometry = {"type": "Polygon", "coordinates": [ring]}
        for key, asset in item.assets.items():
            gsd, dtype = (20, "uint8") if key == "scl" else (10, "uint16")
            stored = read(Path(asset.href))[0].astype(dtype)
            stored = np.pad(stored, (0, size_px * 10 // gsd - len(stored)), "wrap")
            layout = {"blocksize": block_px, "compress": "deflate", "predictor": "yes", "level": 1}
            write_raster(asset.href, stored, gsd=gsd, driver="COG", overviews="none", **layout)
    save_catalog(folder, items)
