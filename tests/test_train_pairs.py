"""Training on a user's own finer images: pairing them, holding places out, and the score."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from affine import Affine
from click.testing import CliRunner
from odc.geo.geobox import GeoBox
from scipy import ndimage

import srstac
from srstac.cli import main
from srstac.imaging import ForwardModel, Psf
from srstac.plugin import load_model
from srstac.training import matching
from srstac.validation.truth import Overlay
from srstac.windows import Window
from srstac_magigan import weights
from srstac_magigan.learning import run
from srstac_magigan.learning.trainer import MagiganTrainer
from testkit.builders import CORNER, CRS, make_item, save_catalog, write_raster
from testkit.shifted import MTF, ground, rms, shoot
from tests.pushbroom import product

FINE = np.concatenate([ground((128, 256), seed) for seed in (0, 1)])
SENSOR = ForwardModel([Psf.gaussian(MTF)] * 2, 2)
CHANGE = np.s_[:, 30:70, 40:90]
OTHER = {"platform": "other"}


def displayed(fine):
    """Gives the ground with a changed field, in display values."""
    light = fine.copy()
    light[CHANGE] = fine[:, ::-1, ::-1][CHANGE]
    return 255 * (light.clip(0.01) / 0.4) ** (1 / 2.2)


def test_a_photo_becomes_the_ground_except_where_that_changed():
    truth = matching.as_truth(shoot(FINE, 2), displayed(FINE), SENSOR)
    assert np.isnan(truth[CHANGE]).mean() > 0.95
    assert np.isnan(truth).mean() < 0.2
    assert rms(truth - FINE) < 0.04 * FINE.std()


def test_the_shift_is_measured_and_other_ground_has_none():
    photo = ndimage.shift(displayed(FINE), (0, 1.4, -0.8), mode="nearest")
    shift_px = matching.measure_shift(shoot(FINE, 2), photo, SENSOR)
    assert shift_px == pytest.approx([0.7, -0.4], abs=0.05)
    assert matching.measure_shift(shoot(FINE, 2), np.ones_like(photo), SENSOR) is None


def test_a_far_finer_photo_is_read_as_the_mean_of_each_pixel():
    photo = ndimage.zoom(FINE[0, :40, :40], 13).astype("float32")
    own = GeoBox(photo.shape, Affine(0.2, 0, 0, 0, -0.2, 0), CRS)
    onto = GeoBox((32, 32), Affine(2.6, 0, 0, 0, -2.6, 0), CRS)
    overlay = Overlay(xr.Variable(("y", "x"), photo), own, onto, shift_px=(2 / 13, 5 / 13))
    means = photo[2:418, 5:421].reshape(32, 13, 32, 13).mean(axis=(1, 3))
    resampled = overlay._resampled(Window(0, 0, 32, 32))
    assert rms(resampled - means) < 0.02 * means.std()


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Trains on two dates of one place and a scene elsewhere. The photos lie 6 m to the east."""
    monkeypatch.chdir(tmp_path)
    same = dict(zip(("red", "nir"), shoot(FINE, 2), strict=True))
    unlike = {name: 0.7 * band + 0.3 * band[::-1] for name, band in same.items()}
    far = (CORNER[0] + 9000, CORNER[1])
    items = [
        make_item(tmp_path, "unlike", unlike, properties=OTHER),
        make_item(tmp_path, "same", same, day=5, properties=OTHER),
        make_item(tmp_path, "far", same, corner=far, properties=OTHER),
    ]
    save_catalog(tmp_path, items)
    photo = ndimage.zoom(displayed(FINE)[::-1], (1, 4, 4), mode="nearest", grid_mode=True)
    for name, left in (("west", 0), ("east", 512)):
        tile = photo[:, :, left : left + 512].round().clip(0, 255).astype("uint8")
        corner = (CORNER[0] + 6 + 1.25 * left, CORNER[1])
        write_raster(f"photos/{name}.tif", tile, gsd=1.25, corner=corner)
    Path("job.yaml").write_text(
        "{method: magigan, source: catalog.json, bands: [red, nir], truth: photos, "
        "truth_bands: [nir, red], out: model, options: {steps: 0, batch: 1}}"
    )
    return lambda *args: CliRunner().invoke(main, ["train", "--job", "job.yaml", *args])


@pytest.mark.slow
def test_the_trainer_gets_the_ground_and_no_gain_is_said_plainly(train, monkeypatch):
    given, usual = [], MagiganTrainer.train
    monkeypatch.setattr(MagiganTrainer, "train", lambda *x: given.append(x[1]) or usual(*x))
    said = train().stderr
    assert "Paired 1 of 2 scenes" in said
    assert "no better than the shipped one" in said
    record = load_model("model", "magigan").training
    assert record["truth"]["shift_px"] == pytest.approx(0.6, abs=0.05)
    assert (record["held_out"]["gain_db"], record["held_out"]["plots"]) == (0, 1)
    assert record["start_sha256"] == load_model(weights.FOLDER / "x2.safetensors", "magigan").sha256
    assert "Copernicus" in record["credit"]

    alone, series = given[0].scenes
    assert [frame.id for frame in alone.frames] == [series.frames[series.reference].id] == ["same"]
    truth = alone.read(0, 0, 64, 64).guide.pixels
    west, east = (rms(truth - half) for half in np.split(FINE, 2, axis=2))
    assert min(west, east) < 0.1 * FINE.std()
    assert (record["held_out"]["bboxes"][0][0] > 15.005) == (west < east)
    assert np.isnan(alone.read(0, 64, 64, 8).guide.pixels).all()


def test_a_truth_of_other_ground_is_refused(train):
    write_raster("elsewhere.tif", displayed(FINE).astype("uint8"), gsd=5, corner=(400_000, 5e6))
    result = train("--truth", "elsewhere.tif")
    assert result.exit_code == 1
    assert "No scene could be paired" in result.stderr


def test_one_plot_cannot_be_both_learnt_and_held_out(train):
    assert "too little ground" in train("--truth", "photos/west.tif").stderr


def test_the_model_never_replaces_a_photo(train):
    shutil.copy("photos/west.tif", "kept.tif")
    assert train("--out", "photos/west.tif", "--overwrite").exit_code == 2
    assert Path("photos/west.tif").read_bytes() == Path("kept.tif").read_bytes()


@pytest.mark.slow
def test_with_a_lattice_the_raw_samples_are_learnt_and_it_resumes(train, tmp_path, monkeypatch):
    fine = FINE + np.random.default_rng(0).normal(0, 0.01, FINE.shape)
    item = make_item(tmp_path, "s2", dict(zip(("red", "nir"), product(fine).pixels, strict=True)))
    arguments = {
        "bands": ["red", "nir"],
        "truth": srstac.Truth("photos", bands="nir,red"),
        "options": {"steps": 2, "batch": 1},
    }
    with monkeypatch.context() as patch:
        patch.setattr("srstac.training.held_out.score", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            srstac.train("magigan", item, "model", **arguments)
    monkeypatch.setattr(run, "to_arrays", None)  # which any further step would need
    path = srstac.train("magigan", item, "model", **arguments)
    assert weights.part_of(load_model(path, "magigan")) == "raw-samples"
    result = srstac.super_resolve(srstac.load(item, "red"), "magigan", options={"weights": path})
    assert result.sr.record.facts["weights"] == "model"
