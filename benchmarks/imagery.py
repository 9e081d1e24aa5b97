"""The real imagery in SRSTAC_DATA. Without it, importing this skips the benchmark."""

import os
import sys
import warnings
from pathlib import Path

import rasterio

from benchmarks import SKIPPED

warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)

DATA = Path(os.environ.get("SRSTAC_DATA", ""))
if not (os.environ.get("SRSTAC_DATA") and (DATA / "sentinel2").is_dir()):
    print("Skipped: it needs real imagery. Set SRSTAC_DATA to its folder.")
    sys.exit(SKIPPED)


def read(path, dtype="float32"):
    """(band, y, x), as stored."""
    with rasterio.open(path) as file:
        return file.read().astype(dtype)


def middle(image, size):
    top, left = (max(n - size, 0) // 2 for n in image.shape[1:])
    return image[:, top : top + size, left : left + size]


def sentinel2(size):
    """The middle of each 10 m scene that nothing was trained on, as reflectance."""
    for path in sorted(DATA.glob("sentinel2/*_10m.tif")):
        yield middle(read(path, float) / 1e4, size)
