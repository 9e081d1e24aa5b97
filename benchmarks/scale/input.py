"""A large stack for the scale benchmarks, and the cost of a run on it.

The stack has dates of 4 bands with 10% cloud, as COGs. Its ground is real, mirrored to any size.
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


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mb: float


@contextmanager
def catalog_of(size_px, block_px=512, dates=8):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(
            os.environ.get("SRSTAC_BENCH_CACHE", scratch), f"{size_px}-{block_px}-{dates}"
        )
        if not (folder / "catalog.json").exists():
            with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts at its parent's
                pool.submit(_write, folder, size_px, block_px, dates).result()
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


def _write(folder, size_px, block_px, dates):
    import numpy as np
    from scipy import ndimage

    from benchmarks.imagery import DATA, read
    from testkit.builders import CLEAR, CLOUD, bbox_of, make_item, save_catalog, write_raster
    from testkit.shifted import frames_of

    rng = np.random.default_rng(0)
    real = read(DATA / "sentinel2/virginia_10m.tif")[:, :600, :600] / 1e4
    period = np.pad(real, [(0, 0), (0, 600), (0, 600)], "symmetric")
    shifts = rng.uniform(-0.5, 0.5, (dates, 2))
    frames = frames_of(np.pad(period, [(0, 0), (16, 16), (16, 16)], "wrap"), 2, shifts, 0.001)
    items = []
    for index, frame in enumerate(frames[..., 8:-8, 8:-8]):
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
