"""Sentinel-2's 20 m bands solved with its 10 m bands, and without them, in dB over cubic.

On real pixels B08 is hidden, and what its raw samples show at 5 m is the truth of B8A. The other
bands have no real truth, so the ten are also recorded anew with pixels twice as large.
"""

import argparse
import logging
import tempfile

import numpy as np

import srstac
from benchmarks.cases import items_of, loaded, pixels_of
from benchmarks.imagery import DATA
from benchmarks.measures import psnr
from benchmarks.tables import print_table, signed
from benchmarks.training_set import BANDS_10M, BANDS_20M, make_stack, with_finer
from srstac.imaging import block_mean, smooth, upsample
from srstac.validation.scores import RealTruth
from testkit.builders import SENTINEL2

SIDE_PX = 128  # of the 20 m bands
RAW_MTF = 0.49  # between the ground and the raw samples of a like sensor with an MTF of 0.3
REDUCTION_SIGMA_PX = 0.7  # with a mean of 2 × 2 pixels, this gives a like sensor's pixels


def scenes(folder):
    """Yields the 10 m and the 20 m bands of each place, as (band, y, x)."""
    towns = [sorted(town.glob("*_20m.tif"))[0] for town in sorted(folder.glob("towns/*"))]
    for path in [*sorted(folder.glob("sentinel2/*_20m.tif")), *towns]:
        (_, _, coarse), (_, _, fine) = with_finer([path])
        yield fine[0, :, : 2 * SIDE_PX, : 2 * SIDE_PX], coarse[0, :, :SIDE_PX, :SIDE_PX]


def alone_and_together(fine, coarse, method):
    """Yields the 20 m bands, four times finer: from themselves, and with these 10 m bands."""
    guide = dict(zip(BANDS_10M, fine, strict=False))
    items = items_of([coarse], BANDS_20M, 20, SENTINEL2, finer=guide)
    runs = {"bands": BANDS_20M, "scale": 4}, {"bands": [*guide, *BANDS_20M], "guide": [*guide]}
    for settings in runs:
        with tempfile.TemporaryDirectory() as out:
            srstac.run(items, out, method=method, **settings)
            yield pixels_of(srstac.open(out), BANDS_20M)


def real_gains_db(fine, coarse, method):
    hidden = srstac.super_resolve(make_stack((["nir"], 10, fine[None, 3:])), "fourier")
    truth = RealTruth.of(coarse[[3]], hidden["nir"].values)
    return [truth.gain_db(x[[3]]) for x in alone_and_together(fine[:3], coarse, method)]


def recorded(bands, names):
    with tempfile.TemporaryDirectory() as out:
        source = loaded([bands], names, 10, SENTINEL2)
        made = srstac.simulate(
            source, out, frames=1, mtf=RAW_MTF, lattice="sentinel-2", max_shift_px=0
        )
        return pixels_of(srstac.load(srstac.search(made.catalog), names), names)[:, 0]


def simulated_gains_db(fine, coarse, method):
    reduced = recorded(coarse, BANDS_20M)
    results = [
        upsample(reduced, 4),
        *alone_and_together(recorded(fine, BANDS_10M), reduced, method),
    ]
    images = block_mean(smooth(np.array(results), REDUCTION_SIGMA_PX), 2)
    cubic, *found = (
        np.array([psnr(band[None], truth[None]) for band, truth in zip(x, coarse, strict=True)])
        for x in images
    )
    return np.subtract(found, cubic)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="magigan")
    parser.add_argument("--training", action="store_true", help="Take the training places.")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    gains_db = np.array(
        [
            np.column_stack([real_gains_db(*x, args.method), simulated_gains_db(*x, args.method)])
            for x in scenes(DATA / "training" if args.training else DATA)
        ]
    )
    alone, together = gains_db.swapaxes(0, 1)
    rows = {
        "Without the 10 m bands": alone.mean(axis=0),
        "With them": together.mean(axis=0),
        "Their least gain in a scene": (together - alone).min(axis=0),
    }
    header = "", "Real B8A", "Simulated B05", "B06", "B07", "B8A", "B11", "B12"
    print_table(header, [(name, *map(signed, row)) for name, row in rows.items()])


if __name__ == "__main__":
    main()
