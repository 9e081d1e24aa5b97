"""Writes the catalogs that magigan's shipped weights are trained on.

python -m benchmarks.magigan_catalogs FOLDER
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.imagery import DATA, read
from tests.builders import CORNER, SENTINEL2, make_item, save_catalog

IS_BENCHMARK = False
TRAINING = DATA / "training"
BANDS = ("blue", "green", "red", "nir")
CLEAR_CLASSES = (2, 4, 5, 6, 7)


def probav_folders(held_out):
    """One scene in eight is kept for validation."""
    folders = sorted(TRAINING.glob("probav/*/imgset*"))
    return [folder for index, folder in enumerate(folders) if (index % 8 == 4) == held_out]


def probav_image(path, mask):
    return np.where(read(path.with_name(mask), float)[0] > 0, read(path, float)[0] / 16383, np.nan)


def probav_frames(folder):
    paths = sorted(folder.glob("LR*.png"))
    return [probav_image(path, path.name.replace("LR", "QM")) for path in paths]


def probav_places():
    for folder in probav_folders(held_out=False):
        truth = (probav_image(folder / "HR.png", "SM.png"), 100)
        frames = [{"red": frame, "truth": truth} for frame in probav_frames(folder)]
        yield folder.name, frames, 300, {"platform": "proba-v"}


def ground_places():
    for path in sorted(TRAINING.glob("sentinel2/*_10m.tif")):
        yield path.stem, [dict(zip(BANDS, read(path, float) / 1e4, strict=True))], 10, SENTINEL2
    for folder in sorted(TRAINING.glob("sentinel2-series/*")):
        dates = [read(path, float) for path in sorted(folder.glob("*.tif"))]
        dates = [np.where(np.isin(d[4], CLEAR_CLASSES), d[:4] / 1e4, np.nan) for d in dates]
        yield folder.name, [dict(zip(BANDS, d, strict=True)) for d in dates], 10, SENTINEL2
    for path in sorted(TRAINING.glob("naip/*.tif"))[2::4]:  # the others are kept for validation
        yield (
            path.stem,
            [dict(zip(BANDS, read(path, float)[[2, 1, 0, 3]] / 500, strict=True))],
            10,
            {},
        )


def write(folder, places):
    items = []
    for index, (name, frames, gsd, properties) in enumerate(places):
        corner = (CORNER[0], CORNER[1] - 40_000 * index)  # apart, so that each is one scene
        where = {"gsd": gsd, "corner": corner, "properties": properties}
        for day, bands in enumerate(frames):
            items.append(make_item(folder, f"{name}-{day:02d}", bands, day=day, **where))
    print(save_catalog(folder, items))


if __name__ == "__main__":
    write(Path(sys.argv[1], "ground").resolve(), ground_places())
    write(Path(sys.argv[1], "proba-v").resolve(), probav_places())
