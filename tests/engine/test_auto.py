import re

import numpy as np
import pytest

import srstac
from srstac.engine.settings import Settings
from srstac.plugin.profiles import CATALOGS
from testkit.builders import make_item, reflectance
from testkit.shifted import record_of, stack_of


@pytest.mark.parametrize(
    ("frames", "units", "method", "reason"),
    [
        (1, "reflectance", "magigan", "one optical frame"),
        (5, "reflectance", "magigan", "5 optical frames.*learned prior"),
        (5, "linear power", "fourier", "radar"),
        (1, "dB", "fourier", "radar"),
    ],
)
def test_auto_follows_the_sensor_and_the_frames(frames, units, method, reason):
    job = Settings().job(stack_of(np.ones((frames, 1, 8, 8)), units=units))
    assert job.method.name == method
    assert re.search(reason, job.method_reason)


def test_auto_uses_a_guide_and_says_so(tmp_path, caplog):
    fine = reflectance((48, 48))
    item = make_item(tmp_path, "a", {"swir16": (fine[::2, ::2], 20), "red": fine})
    with caplog.at_level("INFO", "srstac"):
        record = record_of(srstac.super_resolve(srstac.load(item, ["swir16", "red"]), guide="red"))
    assert record["method"] == "magigan"
    assert f"Chose magigan: {record['method_reason']}" in caplog.messages


@pytest.mark.parametrize(("guide", "method"), [(["red"], "magigan"), (["red", "B08"], "scsr")])
def test_a_guide_of_the_bands_own_light_is_injected(guide, method):
    stack = srstac.load(srstac.search(CATALOGS / "sample"), ["nir08", *guide])
    assert Settings(guide=guide).job(stack).method.name == method
