"""Whole runs: each method against plain reading and writing, one date at ×4, and a first run.

python -m benchmarks.speed [METHOD]...
"""

import os
import sys
import tempfile
from pathlib import Path
from statistics import median
from unittest.mock import patch

import rasterio
from rasterio.enums import Resampling

from benchmarks.measures import wall_timed
from benchmarks.scale_input import BANDS, catalog_of, cost
from benchmarks.tables import print_table

METHODS = ("bicubic", "fourier", "rbf", "scsr", "abtv", "magigan")
SERIES_PX, DATE_PX, FIRST_PX = 1536, 1024, 256
REPEATS = 3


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


def cpu_seconds_per_mpx(method):
    with catalog_of(DATE_PX, dates=1) as source:
        runs = [cost(source, method, "--scale", "4") for _ in range(REPEATS)]
    return median(run.cpu_seconds for run in runs) / DATE_PX**2 * 1e6


def first_run_seconds(method):
    with (
        catalog_of(FIRST_PX, dates=1) as source,
        tempfile.TemporaryDirectory() as empty,
        patch.dict(os.environ, XDG_CACHE_HOME=empty, JAX_COMPILATION_CACHE_DIR=empty),
    ):
        return cost(source, method).seconds


if __name__ == "__main__":
    with catalog_of(SERIES_PX) as series:
        rows = [series_row(series, method) for method in sys.argv[1:] or METHODS]
    print_table(("Method", "Seconds", "Ratio", "Peak MB"), rows)
    pair = ("bicubic", "auto")
    firsts = (median(first_run_seconds(method) for _ in range(REPEATS)) for method in pair)
    rows = [
        (
            "CPU seconds for a million input pixels at ×4",
            *(f"{cpu_seconds_per_mpx(x):.0f}" for x in pair),
        ),
        (
            f"Seconds for {FIRST_PX}² pixels at ×2, with nothing compiled yet",
            *(f"{x:.1f}" for x in firsts),
        ),
    ]
    print_table(("One date of 4 bands", *(f"`{method}`" for method in pair)), rows)
