"""Fits the weights of the uncertainty on the training imagery, and prints them.

python -m benchmarks.quality.calibration [radar]

Errors have heavy tails, so the fit is by the likelihood of Student's t. One factor then sets the
share of Sentinel-2's real errors within twice the uncertainty, and one more term that of Landsat's.
"""

import logging
import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress, islice, product
from unittest.mock import patch

import numpy as np
from scipy.optimize import brentq, minimize

from benchmarks import cases
from benchmarks import training_set as places
from benchmarks.fourier import radar_scenes
from benchmarks.imagery import read
from benchmarks.quality.scenes import BORDER, dates, probav
from srstac import super_resolve
from srstac.engine.settings import Settings
from srstac.errors import UsageError
from srstac.evaluation import FinerBandCheck
from srstac.imaging import block_repeat, crop, smooth
from srstac.quality import uncertainty
from srstac.quality.consistency import MARGIN_PX
from srstac.windows import Window
from testkit.shifted import pixels_of, stack_of

IS_BENCHMARK = False

SHARE_WITHIN = 0.95
FREEDOM = 8
PIXELS = 4000  # from each kind of case
LANDSAT_PX, LANDSAT_STEP_PX = 124, 83  # windows of about the size of the other pairs
COVERED = ["rededge3", "nir08"]
VISIBLE = places.FINER[:3]


def with_terms(run, scale):
    """What a run of one tile returns, and its variance's terms (term, band, y, x) on its grid."""
    bands = []

    def recorded(*arguments, measure=uncertainty.variance_terms):
        bands[:] = measure(*arguments)
        return bands

    with patch.object(uncertainty, "variance_terms", recorded):
        returned = run()
    zeros = 0 * next(iter(bands[0].values()))
    terms = [[band.get(name, 0) + zeros for band in bands] for name in uncertainty.WEIGHTS]
    terms = crop(smooth(np.array(terms), uncertainty.SPREAD_SIGMA_PX), MARGIN_PX)
    return returned, block_repeat(terms, scale)


def of_case(method, case):
    """(1 + term, ...): the true error, then the terms of the variance."""
    (pixels, _, _), terms = with_terms(partial(case.run, method), case.scale)
    terms = terms[..., : pixels.shape[1], : pixels.shape[2]]
    return np.array([case.errors(pixels), *(term[BORDER] for term in terms)])


def of_pair(recipe, check):
    result, terms = with_terms(partial(check.run, replace(recipe, tile_size=256)), 2)
    return of_mix(check.truth, cases.pixels_of(result, COVERED), terms)


def of_mix(truth, pixels, terms):
    """Returns the error and the terms of the mix of bands that imitates a real truth."""
    errors = truth.errors(pixels)
    spreads = np.sqrt(terms[..., : errors.shape[0], : errors.shape[1]])
    return np.array([errors, *np.einsum("b,tbyx->tyx", truth.mix, spreads) ** 2])


def landsat_trials():
    """Yields windows of green and red with their pan band, but for those of open water alone."""
    (folder,) = places.files("landsat/*", held_out=False)
    coarse = np.concatenate([read(folder / name) for name in ("B3.tif", "B4.tif")]) * 2e-5 - 0.1
    pan = cases.last_band_under(folder / "B4.tif", folder / "B8.tif", coarse.shape[1:])
    starts = (range(0, size - LANDSAT_PX, LANDSAT_STEP_PX) for size in coarse.shape[1:])
    for top, left in product(*starts):
        window = Window(top, left, LANDSAT_PX, LANDSAT_PX)
        frame, truth = coarse[:, *window.slices()], pan[window.scaled(2).slices()]
        with suppress(UsageError):
            yield cases.against_finer_band([frame], truth, is_landsat=True)


def of_landsat(trial):
    result, terms = with_terms(partial(super_resolve, trial.stack), 2)
    planes = of_mix(trial.truth, cases.pixels_of(result, cases.GREEN_AND_RED), terms)
    return planes[:, np.isfinite(planes[0])]


def landsat_weight(weights):
    """Returns the weight that Landsat needs besides those that all sensors share."""
    errors, *terms = np.hstack([of_landsat(trial) for trial in landsat_trials()])
    terms = dict(zip(uncertainty.WEIGHTS, terms, strict=True))
    shared = sum(weight * terms[name] for name, weight in weights.items())

    def surplus(weight):
        return np.mean(errors**2 < 4 * (shared + weight * terms["landsat_aliases"])) - SHARE_WITHIN

    return brentq(surplus, 0, 100)


def real_kinds():
    """B07 and B8A against the real B08: the places held out, and all the large ones."""
    large = [stack for stack in places.real_pairs() if stack.sizes["y"] > 100]
    stacks = [*islice(places.real_pairs(held_out=True), 0, None, 3), *large]
    alone = [FinerBandCheck.of(stack, "B08", COVERED) for stack in stacks]
    for method in ("magigan", "magigan", "scsr", "fourier"):
        yield partial(of_pair, Settings(method=method)), alone
    for method in ("magigan", "scsr"):
        yield partial(of_pair, Settings(method=method, guide=VISIBLE)), alone
    series = [FinerBandCheck.of(stack, "B08", COVERED) for stack in places.real_series()][::2]
    for method in ("magigan", "fourier"):
        yield partial(of_pair, Settings(method=method)), series


def other_kinds():
    """PROBA-V, and simulations for the scales and the phases that no real pair has."""
    scenes = list(islice(probav(places.TRAINING), 0, None, 8))
    yield from ((partial(of_case, "fourier"), scenes[first::2]) for first in range(2))
    for scale in (2, 4):
        yield partial(of_case, "fourier"), list(dates(places.TRAINING, scale))
    for method, scale in (("bicubic", 2), ("fourier", 3), ("scsr", 4)):
        yield partial(of_case, method), [case.first(1) for case in dates(places.TRAINING, scale)]


def of_radar(method, scale, case):
    frames, truth = case
    stack = stack_of(frames, ("vv", "vh"), units="linear power", mtf_source="assumed")
    run = partial(super_resolve, stack, method, scale=scale, tile_size=256)
    result, terms = with_terms(run, scale)
    errors = pixels_of(result) - truth[:, : result.sizes["y"], : result.sizes["x"]]
    terms = terms[..., : errors.shape[1], : errors.shape[2]]
    return np.array([errors[BORDER], *(term[BORDER] for term in terms)])


def radar_kinds():
    for count, scale in ((1, 2), (3, 2), (10, 2), (20, 2), (10, 3)):
        yield partial(of_radar, "fourier", scale), list(radar_scenes.series(count, scale))
    yield partial(of_radar, "bicubic", 2), list(radar_scenes.series(1))


def samples(kinds, rng):
    """(1 + term, pixel). All kinds count alike."""
    columns = []
    for measure, scenes in kinds:
        for planes in map(measure, scenes):
            columns.append(
                rng.choice(planes[:, np.isfinite(planes[0])], PIXELS // len(scenes), axis=1)
            )
    return np.hstack(columns, dtype=float)


def fit(real, others):
    """The weights of the terms that these have."""
    is_used = np.hstack([real, others]).any(axis=1)
    real, others = real[is_used], others[is_used]
    errors, terms = np.split(np.hstack([real, others]), [1])

    def cost(logs):
        variance = np.exp(logs) @ terms
        return np.mean(np.log(variance) + (FREEDOM + 1) * np.log1p(errors**2 / variance / FREEDOM))

    weights = np.exp(minimize(cost, np.full(len(terms), -1.0)).x)
    weights *= np.quantile(real[0] ** 2 / (weights @ real[1:]), SHARE_WITHIN) / 4
    return dict(zip(compress(uncertainty.WEIGHTS, is_used[1:]), weights, strict=True))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    rng = np.random.default_rng(0)
    if sys.argv[1:] == ["radar"]:
        fitted = fit(radar := samples(radar_kinds(), rng), radar[:, :0])
    else:
        fitted = fit(samples(real_kinds(), rng), samples(other_kinds(), rng))
        fitted["landsat_aliases"] = landsat_weight(fitted)
    for name, weight in fitted.items():
        print(f'"{name}": {weight:.2g},')
