"""Whole runs: each method against plain reading and writing, one date at ×4, and a first run.

python -m benchmarks.speed [METHOD]...
"""

import os
import sys
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from unittest.mock import patch

import numpy as np
import rasterio
from rasterio.enums import Resampling
from scipy import ndimage

from benchmarks.imagery import DATA, middle, read
from benchmarks.measures import wall_timed
from benchmarks.scale.input import BANDS, catalog_of, cost
from benchmarks.tables import print_table
from testkit.builders import make_item, save_catalog

METHODS = ("bicubic", "fourier", "rbf", "scsr", "abtv", "magigan")
SERIES_PX, DATE_PX, FIRST_PX = 1536, 1024, 256
REPEATS = 3
CACHE_VARIABLES = ("XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR", "NUMBA_CACHE_DIR")


def read_and_enlarge(source):
    """The least that any method has to do, by GDAL alone."""
    paths = sorted(source.parent.glob("frame-*/*.tif"))
    for path in paths:
        with rasterio.open(path) as file:
            file.read()
    with tempfile.TemporaryDirectory() as out:
        for name in BANDS:
            with rasterio.open(source.parent / "frame-0" / f"{name}.tif") as file:
                height, width = 2 * file.height, 2 * file.width
                pixels = file.read(out_shape=(1, height, width), resampling=Resampling.cubic)
                layout = file.meta | {"driver": "COG", "height": height, "width": width}
            with rasterio.open(Path(out, f"{name}.tif"), "w", compress="deflate", **layout) as file:
                file.write(pixels)


def series_row(source, method):
    """GDAL and the method take turns, as the machine's speed drifts."""
    turns = [
        (wall_timed(read_and_enlarge, source)[1], cost(source, method)) for _ in range(REPEATS)
    ]
    seconds = median(run.seconds for _, run in turns)
    ratio = median(run.seconds / plain for plain, run in turns)
    peak_mb = max(run.peak_mb for _, run in turns)
    return f"`{method}`", f"{seconds:.0f}", f"{ratio:.1f}", f"{peak_mb:.0f}"


@contextmanager
def real_date(size_px, nir_shift_px=0, *, lattice=True):
    """Real pixels, mirrored to the size. Without `lattice` they are mirrored as a whole too."""
    pixels = middle(read(DATA / "sentinel2/virginia_10m.tif"), size_px) / 1e4
    pixels = np.pad(pixels, [(0, 0), *((0, size_px - n) for n in pixels.shape[1:])], "symmetric")
    pixels[-1] = ndimage.shift(pixels[-1], nir_shift_px, mode="nearest")
    if not lattice:
        pixels = pixels[..., ::-1]
    with tempfile.TemporaryDirectory() as folder:
        save_catalog(folder, [make_item(folder, "frame-0", dict(zip(BANDS, pixels, strict=True)))])
        yield Path(folder, "catalog.json")


def cpu_seconds_per_mpx(method):
    with real_date(DATE_PX) as source:
        runs = [cost(source, method, "--scale", "4") for _ in range(REPEATS)]
    return f"{median(run.cpu_seconds for run in runs) / DATE_PX**2 * 1e6:.1f}"


def first_run_seconds(method, nir_shift_px=0, *, lattice=True):
    def seconds(source):
        with (
            tempfile.TemporaryDirectory() as empty,
            patch.dict(os.environ, dict.fromkeys(CACHE_VARIABLES, empty)),
        ):
            return cost(source, method).seconds

    with real_date(FIRST_PX, nir_shift_px, lattice=lattice) as source:
        return f"{median(seconds(source) for _ in range(REPEATS)):.1f}"


def print_one_date():
    measures = {
        "CPU seconds for a million input pixels at ×4, files included": cpu_seconds_per_mpx,
        f"Seconds for {FIRST_PX}² pixels at ×2, with nothing compiled yet": first_run_seconds,
        "The same where a band lies apart": partial(first_run_seconds, nir_shift_px=0.5),
        "The same without a lattice": partial(first_run_seconds, nir_shift_px=0.5, lattice=False),
    }
    rows = [(name, measure("bicubic"), measure("auto")) for name, measure in measures.items()]
    print_table(("One real date of 4 bands", "`bicubic`", "`auto`"), rows)


if __name__ == "__main__":
    with catalog_of(SERIES_PX) as series:
        rows = [series_row(series, method) for method in sys.argv[1:] or METHODS]
    print_table(("Method", "Seconds", "Ratio", "Peak MB"), rows)
    print_one_date()
