"""scsr's gain over cubic interpolation in dB: alone, and guided, for each of its variants."""

import logging

import numpy as np

from benchmarks.scsr.scenes import landsat, red_edge, unguided
from benchmarks.tables import print_table


def gains(trial, runs):
    cubic = trial.psnr(trial.run("bicubic"))
    return [trial.psnr(run(trial)) - cubic for run in runs]


def scsr(**options):
    return lambda trial: trial.run(**options)


def cells(values):
    return [f"{value:+.2f}" for value in values]


def alone():
    rows, runs = [], [scsr(), scsr(preset="paper"), scsr(variant="bands")]
    for scale in (2, 3, 4):
        places = ("inn", "sweden", "virginia")
        trials = [unguided(place, ("red", "green", "blue"), scale, 192) for place in places]
        rows.append([f"x{scale}", *cells(np.mean([gains(t, runs) for t in trials], axis=0))])
    print_table(["Scale", "default", "paper (luminance)", "variant=bands"], rows)


def guided():
    runs = [scsr(), scsr(preset="paper"), *(scsr(variant=v) for v in ("ihs", "pca", "brovey"))]
    rows = [
        [f"Landsat 8, {place}", *cells(gains(landsat(place), runs))]
        for place in ("liverpool", "momotombo")
    ]
    rows += [
        [f"Sentinel-2 20 m, {place}", *cells(gains(red_edge(place), runs))]
        for place in ("sweden", "virginia")
    ]
    print_table(["Scene", "default", "paper (guide)", "IHS", "PCA", "Brovey"], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    alone()
    guided()
