"""A stored model gives the result that it gave when it was trained. Never regenerate these.

`srstac train` made the models from catalogs/sample, with the options that each one records.
The files of results hold what the release that wrote each model made of the frames below.
"""

from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

import srstac
from srstac.plugin.profiles import CATALOGS
from testkit.shifted import frames_of, ground, pixels_of, stack_of

HERE = Path(__file__).parent
FRAMES = frames_of(ground((48, 48), bands=2), 2)
RUNS = {
    "weights-1": ("magigan", "weights", 3),
    "weights-2": ("magigan", "weights", 3),
    "weights-2-alone": ("magigan", "weights", 1),
    "dictionary-1-joint": ("scsr", "dictionary", 1),
    "dictionary-1-bands": ("scsr", "dictionary", 1),
}


def result_of(name):
    method, option, count = RUNS[name]
    stack = stack_of(FRAMES[:count], mtf_source="published", fitted_mtf=0.4, units="reflectance")
    options = {option: HERE / f"{name.removesuffix('-alone')}.safetensors"}
    return pixels_of(srstac.super_resolve(stack, method, reference=0, options=options))


@pytest.mark.parametrize("name", RUNS)
def test_it_gives_its_result(name):
    stored = load_file(HERE / f"results-{name.split('-')[1]}.safetensors")[name]
    assert np.quantile(np.abs(result_of(name) - stored), 0.99) < 2e-4


def result_on_raw_samples():
    stack = srstac.load(srstac.search(CATALOGS / "sample/catalog.json"), ["rededge3", "nir08"])
    options = {"weights": HERE / "weights-3.safetensors"}
    return pixels_of(srstac.super_resolve(stack, "magigan", options=options))[:, 96:160, 96:160]


def test_a_network_of_the_raw_samples_gives_its_result():
    stored = load_file(HERE / "results-3.safetensors")["weights-3"]
    assert np.quantile(np.abs(result_on_raw_samples() - stored), 0.99) < 2e-4
