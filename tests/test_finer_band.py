import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import ndimage

import srstac
from srstac.cli import main
from srstac.errors import UsageError
from srstac.evaluation import FinerBandCheck
from srstac.plugin.profiles import CATALOGS
from srstac.validation.scores import RealTruth
from testkit.builders import CORNER, write_catalog
from testkit.shifted import cubic, ground, shoot
from tests.pages import Page, resolved, small_stack

FINE = ground((160, 160), bands=2)
COARSE = shoot(FINE, 2)


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def test_the_mix_and_the_shift_are_found_and_half_the_error_is_six_decibels():
    pan = ndimage.shift(0.6 * FINE[0] + 0.3 * FINE[1] + 0.05, (0.4, -0.7), order=5, mode="nearest")
    truth = RealTruth.of(COARSE, pan)
    assert truth.mix == pytest.approx([0.6, 0.3], abs=0.04)
    assert truth.gain_db(cubic(COARSE, 2)) == pytest.approx(0, abs=0.02)
    assert truth.gain_db((cubic(COARSE, 2) + FINE) / 2) == pytest.approx(6, abs=0.5)
    limits = np.full_like(FINE, 2 * 0.01 / 0.9)
    noise = np.random.default_rng(0).normal(0, 0.01 / 0.9, FINE.shape[1:])
    assert truth.share_within(FINE + noise, limits) == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize(
    ("fine", "message"), [(FINE[0, ::-1], "too unlike"), (FINE[0] * np.nan, "too few clear")]
)
def test_a_useless_truth_is_refused(fine, message):
    with pytest.raises(UsageError, match=message):
        RealTruth.of(COARSE, fine)


def test_compare_ranks_by_the_samples_own_finer_band_and_evaluate_agrees(tmp_path):
    methods = ("--methods", "bicubic,fourier", "--bands", "swir16")
    told = json.loads(
        invoke("compare", CATALOGS / "sample", *methods, "--out", tmp_path, "--json").stdout
    )
    fourier, bicubic = told["entries"]
    assert (told["basis"], fourier["label"], fourier["rank"]) == ("finer_band", "fourier", 1)
    assert bicubic["finer_band_gain_db"] == pytest.approx(0, abs=0.01)
    assert fourier["finer_band_gain_db"] > 0.7
    assert f"{fourier['finer_band_gain_db']:+.2f} dB" in Page(told["report"]).text

    (found,) = json.loads(
        invoke("evaluate", tmp_path / fourier["item"], "--finer-band", "--json").stdout
    )
    score = found["finer_band"]
    assert (score["band"], score["bands"]) == ("nir", ["rededge3", "nir08"])
    assert score["gain_db"] == pytest.approx(fourier["finer_band_gain_db"], abs=0.05)
    assert 0.9 < score["within_twice_uncertainty"] < 0.99


def test_the_check_does_not_speak_as_if_it_were_the_run(tmp_path, caplog):
    with caplog.at_level("INFO", "srstac"):
        compared = srstac.compare(CATALOGS / "sample", "auto,bicubic", tmp_path, bands=["swir16"])
    assert compared.basis == "finer_band"
    assert sum(message.startswith("Chose") for message in caplog.messages) == 1


def test_landsats_inset_pan_is_the_truth_and_never_the_guide(tmp_path):
    pan = ndimage.shift(FINE.mean(axis=0), -0.5, order=5, mode="nearest")[:-1, :-1]
    bands = {"green": COARSE[0], "red": COARSE[1], "pan": (pan, 15, np.add(CORNER, (7.5, -7.5)))}
    source = write_catalog(tmp_path / "in", [bands], gsd=30, properties={"platform": "landsat-8"})
    guided = ["--bands", "red", "--guide", "pan", "--method", "scsr"]
    invoke("run", source, *guided, "--out", tmp_path / "out")
    (found,) = json.loads(invoke("evaluate", tmp_path / "out", "--finer-band", "--json").stdout)
    assert (found["finer_band"]["band"], found["finer_band"]["guide"]) == ("pan", [])
    assert 1.5 < found["finer_band"]["gain_db"] < 6
    assert "Against a finer band" in invoke("evaluate", tmp_path / "out", "--finer-band").stdout


def test_frames_without_a_finer_band_are_refused_by_name(tmp_path):
    source = write_catalog(tmp_path / "in", [{"red": COARSE[0]}])
    invoke("run", source, "--method", "bicubic", "--out", tmp_path / "out")
    refused = invoke("evaluate", tmp_path / "out", "--finer-band")
    assert refused.exit_code == 2
    assert "frame-0 has no band that is a finer truth" in refused.stderr


def landsat_catalog(folder, pan):
    bands = {"green": COARSE[0], "red": COARSE[1], "pan": pan}
    return write_catalog(folder, [bands], gsd=30, properties={"platform": "landsat-8"})


def test_a_band_that_is_no_finer_leaves_a_comparison_unranked(tmp_path, caplog):
    source = landsat_catalog(tmp_path / "in", COARSE[0])
    compared = srstac.compare(source, "bicubic", tmp_path / "out", bands="red")
    assert compared.basis is None
    assert "cannot be ranked by the finer band. pan is no finer than" in caplog.text


def test_a_method_that_fails_in_the_check_keeps_its_result(tmp_path, monkeypatch):
    monkeypatch.setattr(FinerBandCheck, "run", lambda check, settings: 1 / 0)
    source = landsat_catalog(tmp_path / "in", (FINE.mean(axis=0), 15))
    compared = srstac.compare(source, "bicubic", tmp_path / "out", bands="red")
    assert compared.entries[0].item
    assert "bicubic could not be scored. It failed with ZeroDivisionError" in compared.warnings[0]


def test_frames_that_cannot_be_read_again_are_refused_for_the_item_at_fault(tmp_path):
    result = resolved(small_stack((32, 32), frames=1), "bicubic")
    first = srstac.write(result, tmp_path)
    srstac.write(result[["red"]], tmp_path)
    with pytest.raises(UsageError, match=f"{first.id}: The result does not say where its frames"):
        srstac.evaluate(tmp_path, finer_band=True)
