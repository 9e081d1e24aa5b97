"""Landsat's visible bands with their pan band as the guide, against Sentinel-2's, in dB over cubic.

It is the one real case in which a guide sees the bands' own light, so `auto` goes by it.
"""

import logging

import numpy as np

import srstac
from benchmarks.cases import pixels_of
from benchmarks.imagery import DATA, read
from benchmarks.tables import print_table, signed
from benchmarks.training_set import make_stack
from srstac.validation.scores import RealTruth

FOLDER = DATA / "landsat-and-sentinel2"
VISIBLE = ["blue", "green", "red"]


def row(method):
    coarse, pan, finer = (
        read(FOLDER / f"{name}.tif")[:3] / 1e4
        for name in ("landsat_30m", "landsat_15m", "sentinel2_10m")
    )
    stack = make_stack((VISIBLE, 30, coarse[None]), (["pan"], 15, pan[None]), sensor="landsat-oli")
    result = pixels_of(srstac.super_resolve(stack, method, scale=3, guide="pan"), VISIBLE)
    bands = zip(coarse[:, None], finer, result[:, None], strict=True)
    gains_db = [RealTruth.of(band, truth).gain_db(found) for band, truth, found in bands]
    return f"`{method}`", *map(signed, gains_db), signed(np.mean(gains_db))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print_table(("Method", "Blue", "Green", "Red", "Mean"), map(row, ("magigan", "scsr")))
