"""The held-out gain and the uncertainty, which need no truth, checked against the truth.

python -m benchmarks.quality_truth [METHOD]...

Nothing was tuned on these scenes. The true gain is over cubic interpolation of one frame.
"""

import logging
import sys
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.stats import spearmanr

from benchmarks.imagery import DATA
from benchmarks.quality_scenes import BORDER, copies, dates, probav, revisits
from benchmarks.tables import print_table
from srstac.quality.findings import shows_gain
from srstac.record import HeldOut

METHODS = ("fourier", "abtv", "magigan", "bicubic")
MIN_RANKED = 8  # fewer scenes give no rank correlation worth printing


class Trial(NamedTuple):
    true_gain_db: float
    check: HeldOut | None
    within: float  # the share of errors within twice the uncertainty
    uncertainty: float  # RMS, as is the error
    error: float


def families():
    scenes = list(probav(DATA))
    return {
        "PROBA-V": scenes,
        "PROBA-V, 4 frames": [case.first(4) for case in scenes],
        "Revisits": [case.first(count) for case in revisits(DATA) for count in (3, 5, 8)],
        "Dates": list(dates(DATA)),
        "Dates ×4": list(dates(DATA, scale=4)),
        "Regridded": list(dates(DATA, regridded=True)),
        "Copies": list(copies(DATA, noise=0)),
        "Noisy copies": [case for noise in (0.001, 0.005) for case in copies(DATA, noise)],
    }


def trial(case, method):
    pixels, expected, record = case.run(method)
    errors = case.errors(pixels)
    errors, expected = (x[np.isfinite(errors)] for x in (errors, expected[BORDER]))
    within = np.mean(np.abs(errors) < 2 * expected)
    sizes = (np.sqrt(np.mean(x**2)) for x in (expected, errors))
    return Trial(case.true_gain_db(pixels), record.quality.held_out, within, *sizes)


def held_out_row(trials):
    checked = [t for t in trials if t.check]
    gains = np.array(
        [(t.true_gain_db, t.check.gain_db, t.check.gain_over_mean_db) for t in checked]
    )
    shown = f"{sum(shows_gain(t.check) for t in checked)} of {len(checked)}"
    rank = f"{spearmanr(*gains.T[:2]).statistic:.2f}" if len(checked) >= MIN_RANKED else ""
    return [*(f"{gain:+.2f}" for gain in gains.mean(axis=0)), shown, rank]


def uncertainty_row(trials):
    within = [t.within for t in trials]
    size = np.median([t.uncertainty / t.error for t in trials])
    return [f"{np.mean(within):.1%}", f"{min(within):.0%} to {max(within):.0%}", f"{size:.2f}"]


def print_pairs(results, names):
    """How often the held-out gain puts two methods on one stack in their true order."""
    pairs = [
        (a, b)
        for name in names
        for runs in zip(*(v for (family, _), v in results.items() if family == name), strict=True)
        for a, b in combinations([run for run in runs if run.check], 2)
    ]
    ahead = np.array([a.check.gain_db - b.check.gain_db for a, b in pairs])
    right = ahead * [a.true_gain_db - b.true_gain_db for a, b in pairs] > 0
    apart = np.abs(ahead) > [max(a.check.margin_db, b.check.margin_db) for a, b in pairs]
    print(
        f"{', '.join(names)}: {right.sum()} of {len(pairs)} pairs of methods are in their true "
        f"order, and {right[apart].sum()} of the {apart.sum()} that differ by more than the margin."
    )


def main(methods):
    results = {
        (family, method): [trial(case, method) for case in cases]
        for family, cases in families().items()
        for method in methods
        # One frame of PROBA-V shows another day than the truth does.
        if method != "bicubic" or family in ("Revisits", "Dates", "Dates ×4")
    }
    rows = [[f, f"`{m}`", *held_out_row(t)] for (f, m), t in results.items() if m != "bicubic"]
    header = ["True gain", "Held-out gain", "Over the mean", "Shows a gain", "Rank correlation"]
    print_table(["Case", "Method", *header], rows)
    for method in (m for m in methods if m != "bicubic"):
        both = results["PROBA-V", method] + results["PROBA-V, 4 frames", method]
        print(
            f"{method}: PROBA-V at both depths has a rank correlation of {held_out_row(both)[-1]}."
        )
    print_pairs(results, ["PROBA-V", "PROBA-V, 4 frames"])
    print_pairs(results, ["Revisits", "Dates", "Dates ×4", "Regridded"])
    print()
    rows = [[f, f"`{m}`", *uncertainty_row(trials)] for (f, m), trials in results.items()]
    print_table(["Case", "Method", "Within 2σ", "By scene", "RMS σ / RMS error"], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(sys.argv[1:] or METHODS)
