"""The held-out gain and the uncertainty, which need no truth, checked against the truth.

python -m benchmarks.quality.truth [METHOD]...

None is training data. True gains are over one frame, interpolated or deblurred.
"""

import logging
import sys
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.stats import spearmanr

from benchmarks.imagery import DATA
from benchmarks.quality.scenes import BORDER, copies, dates, probav, revisits
from benchmarks.tables import print_table
from srstac.quality.findings import LEAST_GAIN_DB, shows_gain
from srstac.schema import HeldOut

METHODS = ("fourier", "abtv", "magigan", "bicubic")
REAL = ("PROBA-V", "PROBA-V, 4 frames", "Revisits")


class Trial(NamedTuple):
    true_gain_db: float
    over_deblurred_db: float
    check: HeldOut | None
    within: float  # the share of errors within twice the uncertainty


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
    within = np.mean((np.abs(errors) < 2 * expected[BORDER])[np.isfinite(errors)])
    gain_db = case.true_gain_db(pixels)
    return Trial(gain_db, gain_db - case.deblurred_gain_db, record.quality.held_out, within)


def gains_row(trials):
    checks = [t.check for t in trials if t.check]
    gains = [(*t[:2], t.check.gain_db, t.check.gain_over_mean_db) for t in trials if t.check]
    shown, none = sum(map(shows_gain, checks)), sum(c.gain_db <= LEAST_GAIN_DB for c in checks)
    said = f"{shown} / {len(checks) - shown - none} / {none}"
    return [*(f"{gain:+.1f}" for gain in np.mean(gains, axis=0)), said]


def rank_correlations(trials):
    *true, held_out = zip(*((*t[:2], t.check.gain_db) for t in trials if t.check), strict=True)
    return " / ".join(f"{spearmanr(gains, held_out).statistic:.2f}" for gains in true)


def coverage(trials):
    within = [100 * t.within for t in trials]
    return f"{np.mean(within):.1f} ({min(within):.0f} to {max(within):.0f})" if trials else ""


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
    names, fusing = dict.fromkeys(f for f, _ in results), [m for m in methods if m != "bicubic"]
    header = ["True, over cubic", "Over deblurred", "Held out", "Over the mean"]
    rows = [[f, f"`{m}`", *gains_row(results[f, m])] for f in names for m in fusing]
    print_table(["Case", "Method", *header, "Gain / uncertain / none"], rows)

    groups = {name: [name] for name in REAL} | {"All three": REAL}
    rows = [
        [name, *(rank_correlations([t for f in group for t in results[f, m]]) for m in fusing)]
        for name, group in groups.items()
    ]
    print_table(["Over cubic / over deblurred", *(f"`{m}`" for m in fusing)], rows)

    rows = [[f, *(coverage(results.get((f, m), [])) for m in methods)] for f in names]
    print_table(["Within 2σ, %", *(f"`{m}`" for m in methods)], rows)
    if len(fusing) > 1:
        print_pairs(results, REAL[:2])
        print_pairs(results, ["Revisits", "Dates", "Dates ×4", "Regridded"])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(sys.argv[1:] or METHODS)
