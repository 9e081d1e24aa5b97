"""Settings, grids and trainings that the engine cannot use, and what it says of them."""

import numpy as np
import pytest

import srstac
from srstac.engine.settings import FileFormat, Settings
from testkit.builders import make_item, reflectance
from testkit.shifted import stack_of
from tests.methods import Mean

SMALL_DICTIONARY = {"atoms": 8, "patches": 1000, "iterations": 1}


def loaded(folder, **gsds):
    """Loads one frame of 600 m, whose bands have these pixel sizes."""
    bands = {name: (reflectance((600 // gsd,) * 2), gsd) for name, gsd in gsds.items()}
    return srstac.load(make_item(folder, "a", bands), list(bands))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": Mean(), "options": {"strength": 1}}, "has its options already"),
        ({"method": "bicubic", "device": "tpu"}, "Unknown device 'tpu'"),
    ],
)
def test_wrong_settings_are_named(settings, message):
    with pytest.raises(srstac.UsageError, match=message):
        Settings(**settings)


def test_an_unknown_compression_is_named():
    with pytest.raises(srstac.UsageError, match="Unknown compression 'zip'"):
        FileFormat("zip").checked()


def test_a_method_that_needs_a_guide_cannot_sharpen_it(tmp_path):
    settings = Settings(method="scsr", options={"variant": "ihs"}, guide=["red"])
    with pytest.raises(srstac.UsageError, match=r"cannot sharpen its own guide.*--bands"):
        settings.job(loaded(tmp_path, red=10, swir16=20), named=["red", "swir16"])


@pytest.mark.parametrize(
    ("gsds", "guide", "message"),
    [
        ({"swir16": 20, "red": 20}, ["red"], "'red' is not finer than 'swir16'"),
        ({"swir16": 40, "red": 10, "nir08": 20, "pan": 5}, ["red", "nir08", "pan"], "over two"),
        ({"swir16": 30, "red": 20}, ["red"], "do not divide those of 'swir16' evenly"),
    ],
)
def test_a_guide_on_an_unfit_grid_is_refused(tmp_path, gsds, guide, message):
    with pytest.raises(srstac.UsageError, match=message):
        srstac.super_resolve(loaded(tmp_path, **gsds), "scsr", guide=guide)


def test_a_training_leaves_out_a_scene_without_clear_pixels(tmp_path, caplog):
    clear = stack_of(reflectance((64, 64))[None, None])
    empty = stack_of(np.full((1, 1, 64, 64), np.nan))
    with pytest.raises(srstac.NoFramesError, match="No frame has a clear pixel"):
        srstac.train("scsr", empty, tmp_path / "model", options=SMALL_DICTIONARY)
    model = srstac.train("scsr", [empty, clear], tmp_path / "model", options=SMALL_DICTIONARY)
    assert model.exists()
    assert "Leaving out scene 1 of 2" in caplog.text


def test_a_training_that_could_not_be_written_does_not_start(tmp_path):
    with pytest.raises(srstac.WriteError, match="Cannot write in"):
        srstac.train("scsr", "never read", tmp_path / "missing/model")
