"""Fits the weights of the uncertainty on the training imagery, and prints them.

python -m benchmarks.quality_calibration

Errors have heavy tails, so the fit is by the likelihood of Student's t. One factor then sets the
share of errors within twice the uncertainty.
"""

import logging
from itertools import islice
from unittest.mock import patch

import numpy as np
from scipy.optimize import minimize

from benchmarks.imagery import DATA
from benchmarks.quality_scenes import BORDER, copies, dates, probav, revisits
from srstac.imaging import block_repeat, crop, smooth
from srstac.quality import uncertainty
from srstac.quality.sampling import MARGIN_PX

IS_BENCHMARK = False

SHARE_WITHIN = 0.95
FREEDOM = 8
PIXELS = 4000  # from each kind of case


def kinds(folder):
    """Each a method and its cases. All count alike, so the real scenes come as several."""
    scenes = list(islice(probav(folder), 0, None, 2))
    yield from (("fourier", scenes[first::5]) for first in range(5))
    for scale in (2, 3, 4):
        yield "fourier", dates(folder, scale)
        yield from ((m, [c.first(1) for c in dates(folder, scale)]) for m in ("bicubic", "fourier"))
    yield "scsr", dates(folder)
    yield "fourier", [case.first(3) for case in dates(folder)]
    yield "fourier", copies(folder, noise=0)
    for method in ("bicubic", "fourier"):
        yield method, dates(folder, noise=0.005)
        yield method, revisits(folder)
    for method in ("fourier", "abtv", "magigan"):
        yield method, dates(folder, regridded=True)
    yield from ((method, dates(folder)) for method in ("abtv", "magigan"))


def samples(case, method, count, rng):
    """(1 + term, pixel): the true error, then the terms of the variance. A case is one tile."""
    bands = []

    def recorded(*arguments, measure=uncertainty.variance_terms):
        bands[:] = measure(*arguments)
        return bands

    with patch.object(uncertainty, "variance_terms", recorded):
        pixels, _, _ = case.run(method)
    planes, (height, width) = [case.errors(pixels)], pixels.shape[1:]
    for name in uncertainty.WEIGHTS:
        term = np.array([terms.get(name, 0) + 0 * terms["lost_detail"] for terms in bands])
        term = crop(smooth(term, uncertainty.SPREAD_SIGMA_PX), MARGIN_PX)
        planes.append(block_repeat(term, case.scale)[:, :height, :width][BORDER])
    return rng.choice(np.array(planes, float)[:, np.isfinite(planes[0])], count, axis=1)


def fit(errors, terms):
    def cost(logs):
        variance = np.exp(logs) @ terms
        return np.mean(np.log(variance) + (FREEDOM + 1) * np.log1p(errors**2 / variance / FREEDOM))

    weights = np.exp(minimize(cost, np.full(len(terms), -1.0)).x)
    return weights * np.quantile(errors**2 / (weights @ terms), SHARE_WITHIN) / 4


def main():
    rng, columns = np.random.default_rng(0), []
    for method, cases in kinds(DATA / "training"):
        cases = list(cases)
        columns += [samples(case, method, PIXELS // len(cases), rng) for case in cases]
    errors, *terms = np.hstack(columns)
    for name, weight in zip(uncertainty.WEIGHTS, fit(errors, np.array(terms)), strict=True):
        print(f'"{name}": {weight:.2g},')


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main()
