"""scsr's speed: its solvers beside SPAMS, one image, and training. Exits with 1 on a miss."""

import logging
import os
from functools import partial

import numpy as np
import spams
from threadpoolctl import threadpool_limits

from benchmarks.measures import wall_timed
from benchmarks.scsr.scenes import train, unguided
from benchmarks.tables import print_table
from srstac.imaging import ForwardModel, Psf
from srstac_scsr import coupled
from srstac_scsr.dictionary import read_coupled, shipped
from srstac_scsr.examples import TrainingPair
from srstac_scsr.patches import unit
from srstac_scsr.solvers import Coder

PENALTY, OMP_ATOMS = 0.15, 6


def solvers(trial):
    """Both get all cores and float32, and both compute their Gram matrix each time."""
    example = TrainingPair.of(trial.truth[:1], ForwardModel([Psf.gaussian(0.3)], 2))
    patches = coupled.training_rows(example)[:30_000, 25:]
    dictionary = read_coupled(shipped("luminance", 2), "luminance", 2).atoms[:, 25:]
    rows, holds = [], []
    for values, count in ((36, 256), (100, 1024)):
        signals, atoms = unit(patches[:, :values]), unit(dictionary[:count, :values])
        theirs = {"X": signals.T, "D": atoms.T, "numThreads": os.cpu_count()}
        pairs = {
            "OMP": (lambda c, y: c.omp(y, OMP_ATOMS, least_squares=True), spams.omp, 0),
            "lasso": (lambda c, y: c.feature_sign(y, PENALTY), spams.lasso, PENALTY),
        }
        for name, (solve, reference, penalty) in pairs.items():
            setting = (
                {"lambda1": penalty} if penalty else {"lambda1": 0.0, "L": OMP_ATOMS, "eps": 0.0}
            )
            with threadpool_limits(1, "blas"):
                ours, seconds = wall_timed(
                    lambda s=solve, d=atoms, y=signals: s(Coder(d), y), repeats=5
                )
            other, other_seconds = wall_timed(partial(reference, **theirs, **setting), repeats=3)
            costs = [
                (0.5 * np.sum((signals - z @ atoms) ** 2) + penalty * abs(z).sum()) / len(signals)
                for z in (ours, other.T)
            ]
            rates = [f"{len(signals) / s:,.0f}" for s in (seconds, other_seconds)]
            rows.append([name, f"{values} × {count}", *rates, *(f"{c:.6f}" for c in costs)])
            holds.append(seconds <= other_seconds and np.isclose(*costs, rtol=1e-3))
    header = ["Solver", "Values × atoms", "Patches/s", "SPAMS", "Objective", "SPAMS"]
    print_table(header, rows)
    return all(holds)


def tasks(trial):
    rows = []
    for preset, target in (("default", 0.3), ("paper", 3)):
        _, seconds = wall_timed(partial(trial.run, preset=preset), repeats=8)
        rows.append((f"RGB 128² to 256², warm, preset={preset}", seconds, target))
    for variant in ("joint", "luminance", "bands"):
        _, seconds = train(variant, 1024, 100_000)
        rows.append((f"1,024 atoms from 100,000 patches, variant={variant}", seconds, 120))
    print_table(["Task", "Seconds", "Target"], [(a, f"{b:.3g}", c) for a, b, c in rows])
    return all(seconds < target for _, seconds, target in rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    image = unguided("sweden", ("red", "green", "blue"), size=256)
    raise SystemExit(not all([solvers(image), tasks(image)]))
