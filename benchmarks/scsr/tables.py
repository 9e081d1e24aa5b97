"""The paper's comparisons of solvers (Table 3.4) and dictionary sizes (Figure 3.14), repeated."""

import logging
from functools import partial

from skimage.metrics import structural_similarity

from benchmarks.measures import wall_timed
from benchmarks.scsr.scenes import train, unguided
from benchmarks.tables import print_table

PAPER_SECONDS = {"ista": 659, "fista": 620, "omp": 81, "feature-sign": 50}
PAPER_TRAINING_MINUTES = {256: 136, 512: 185, 1024: 350}


def scores(trial, **options):
    pixels, seconds = wall_timed(partial(trial.run, **options), repeats=2)
    truth = trial.truth[0]
    similarity = structural_similarity(truth, pixels[0], data_range=float(truth.max()))
    gain = trial.psnr(pixels) - trial.psnr(trial.run("bicubic"))
    return [f"{seconds:.2f}", f"{gain:+.2f}", f"{similarity:.4f}"]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    image, columns = unguided("sweden", ["red"], size=256), ["Seconds", "dB over cubic", "SSIM"]
    trained = {atoms: train("bands", atoms, 50_000) for atoms in PAPER_TRAINING_MINUTES}
    rows = [
        [solver, *scores(image, dictionary=trained[256][0], solver=solver), seconds]
        for solver, seconds in PAPER_SECONDS.items()
    ]
    print_table(["Solver", *columns, "Paper, seconds"], rows)
    rows = [
        [atoms, *scores(image, dictionary=path), f"{seconds:.0f}", PAPER_TRAINING_MINUTES[atoms]]
        for atoms, (path, seconds) in trained.items()
    ]
    print_table(["Atoms", *columns, "Training, seconds", "Paper, minutes"], rows)
