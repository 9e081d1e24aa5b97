"""Sentinel-2's 60 m bands with the other bands as their guide, in dB over cubic.

The data has no real 60 m band. So B02 stands in for B01, and B08 for B09: each is reduced to 60 m,
left out of the guide, and is the truth at 10 m. Real ones hold more haze and vapour.
"""

import logging
import tempfile

import numpy as np

import srstac
from benchmarks.cases import pixels_of
from benchmarks.guides.ten_bands import scenes
from benchmarks.imagery import DATA
from benchmarks.measures import psnr
from benchmarks.tables import print_table, signed
from benchmarks.training_set import BANDS_20M
from srstac.imaging import block_mean, fill_gaps, smooth, upsample
from testkit.builders import make_item

WIDE = ["coastal", "nir09"]
SIDE_PX = 40  # of 60 m
OPTICS_SIGMA_PX = 2.2  # of 10 m; with a mean of 6 × 6 pixels, this gives an MTF of 0.33
KEPT = ["green", "red"]
RUNS = {
    "`magigan`, without a guide": {"bands": WIDE, "scale": 3},
    "`magigan`, with the 10 m bands": {"bands": [*KEPT, *WIDE], "guide": KEPT},
    "`--bands surface`": {"bands": "surface"},
}


def gains_db(fine, coarse):
    """Returns the gain of each run and stand-in in one place."""
    side_px = min(SIDE_PX, *(n // 3 for n in coarse.shape[1:]))
    fine = fill_gaps(fine[:, : 6 * side_px, : 6 * side_px])
    coarse = fill_gaps(coarse[:, : 3 * side_px, : 3 * side_px])
    truths = fine[[0, 3]]
    wide = block_mean(smooth(truths, OPTICS_SIGMA_PX), 6)
    grids = (KEPT, fine[1:3], 10), (BANDS_20M, coarse, 20), (WIDE, wide, 60)
    bands = {n: (x, gsd) for names, stack, gsd in grids for n, x in zip(names, stack, strict=True)}

    def scores(pixels):
        if pixels.shape[-1] > truths.shape[-1]:
            pixels = block_mean(pixels, pixels.shape[-1] // truths.shape[-1])
        pixels = upsample(pixels, truths.shape[-1] // pixels.shape[-1])
        return np.array(
            [psnr(*pair) for pair in zip(pixels[:, None], truths[:, None], strict=True)]
        )

    gains = []
    with tempfile.TemporaryDirectory() as folder:
        item = make_item(folder, "frame", bands)
        for number, settings in enumerate(RUNS.values()):
            srstac.run(item, f"{folder}/{number}", **settings)
            gains.append(scores(pixels_of(srstac.open(f"{folder}/{number}"), WIDE)) - scores(wide))
    return gains


def main():
    logging.disable(logging.WARNING)
    gains = np.array([gains_db(*scene) for scene in scenes(DATA)])
    rows = [
        (name, *map(signed, own.mean(axis=0)), signed(own.min()))
        for name, own in zip(RUNS, gains.swapaxes(0, 1), strict=True)
    ]
    print_table((f"{len(gains)} places", "B02 as B01", "B08 as B09", "Least"), rows)


if __name__ == "__main__":
    main()
