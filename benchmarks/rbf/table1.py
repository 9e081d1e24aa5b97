"""The RBF paper's Table 1 on real Landsat 8 red: four shifted frames at 60 m, back to 30 m.

Images are stretched to 8 bits, with noise of half a level. Every algorithm gets its best
strength or number of iterations in each experiment.
"""

import logging

import numpy as np

from benchmarks.imagery import DATA, read
from benchmarks.measures import psnr
from benchmarks.tables import print_table
from srstac import super_resolve
from testkit.shifted import frames_of, pixels_of, stack_of

EXPERIMENTS = {
    "Even shifts": [[0, 0], [0.05, 0.45], [0.5, -0.05], [0.45, 0.55]],
    "Uneven shifts": [[0, 0], [0.1, 0.3], [-0.35, 0.15], [0.2, -0.15]],
}
STRENGTHS = [{"strength": strength} for strength in (0.01, 0.03, 0.1, 0.3, 1, 3)]
ITERATIONS = [{"iterations": count} for count in (10, 30, 100, 300)]
ROWS = {  # the algorithm, its settings, and the paper's PSNR
    "NN": ({"algorithm": "nearest"}, STRENGTHS, "38.81, 40.78"),
    "IDW": ({"algorithm": "idw"}, STRENGTHS, "38.78, 40.75"),
    "MLE": ({"algorithm": "mle"}, ITERATIONS, "38.02, 41.40"),
    "IBP": ({"algorithm": "ibp"}, ITERATIONS, "37.63, 40.26"),
    "RBF": ({"algorithm": "rbf"}, STRENGTHS, "42.73, 46.28"),
    "EDRBF": ({"algorithm": "edrbf"}, STRENGTHS, "42.94, 46.28"),
    "RBF, exponential": ({"basis": "exponential"}, STRENGTHS, ""),
    "RBF, thin-plate": ({"basis": "thin-plate"}, STRENGTHS, ""),
}


def landsat():
    for path in sorted(DATA.glob("landsat/*/B4.tif")):
        image = read(path, float)[:, :240, :240]
        low, high = np.percentile(image, [0.1, 99.9])
        yield np.clip(255 * (image - low) / (high - low), 0, 255)


def score(trials, options):
    results = (super_resolve(stack, "rbf", reference=0, options=options) for stack, _ in trials)
    pairs = zip(results, trials, strict=True)
    return np.mean([psnr(pixels_of(result), truth, 255) for result, (_, truth) in pairs])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    experiments = [
        [(stack_of(frames_of(truth, 2, shifts, noise=0.5)), truth) for truth in landsat()]
        for shifts in EXPERIMENTS.values()
    ]
    rows = []
    for label, (options, settings, paper) in ROWS.items():
        best = [max(score(trials, options | s) for s in settings) for trials in experiments]
        rows.append([label, *(f"{value:.2f}" for value in best), paper])
    print_table(["PSNR, dB", *EXPERIMENTS, "The paper's two experiments"], rows)
