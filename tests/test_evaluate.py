import json
import shutil

import pytest
import rasterio
from click.testing import CliRunner
from skimage.metrics import peak_signal_noise_ratio

import srstac
from srstac.cli import main
from srstac.output.simulated import simulate
from srstac.plugin.profiles import CATALOGS


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A simulation, and its frame enlarged by bicubic."""
    folder = tmp_path_factory.mktemp("evaluate")
    image = srstac.load(srstac.search(CATALOGS / "sample"), "swir16").isel(y=slice(96), x=slice(96))
    simulation = simulate(image, folder / "sim", frames=1)
    result = srstac.super_resolve(srstac.load(srstac.search(simulation.catalog)), "bicubic")
    srstac.write(result, folder / "out")
    return folder


def evaluate(*arguments):
    return CliRunner().invoke(main, ["evaluate", *map(str, arguments)], catch_exceptions=False)


@pytest.mark.parametrize("truth", ["sim", "sim/truth.json", "sim/truth.tif"])
def test_the_scores_are_those_of_the_files_and_bicubic_gains_nothing(folder, truth):
    (found,) = json.loads(evaluate(folder / "out", "--truth", folder / truth, "--json").stdout)
    with (
        rasterio.open(folder / "out" / found["id"] / "swir16.tif") as result,
        rasterio.open(folder / "sim/truth.tif") as exact,
    ):
        psnr_db = peak_signal_noise_ratio(exact.read(1), result.read(1) * 1e-4, data_range=1)
    scores = found["truth"]
    assert scores["scores"]["psnr_db"] == pytest.approx(psnr_db, abs=1e-3)
    assert scores["gain_db"] == pytest.approx(0, abs=0.01)
    assert scores["shares"]["omission"] > 0.9


def test_the_result_and_the_truth_may_be_urls(folder, server):
    shutil.copytree(folder, server.folder / "copy")
    local, remote = (
        evaluate(f"{place}/out", "--truth", f"{place}/sim/catalog.json", "--json").stdout
        for place in (folder, f"{server.url}/copy")
    )
    assert json.loads(remote) == json.loads(local)


def test_the_text_needs_no_truth_and_owns_up_to_the_models(folder):
    text = evaluate(folder / "out").stdout
    assert "Note: The frames are simulated" in text
    assert "Gain from several frames: not checked" in text
    assert "not with published scores" in " ".join(text.split())
    assert "PSNR" not in text
    assert "no closer to the truth" in evaluate(folder / "out", "--truth", folder / "sim").stdout


def test_an_option_for_a_truth_needs_one(folder):
    done = evaluate(folder / "out", "--match-light")
    assert (done.exit_code, "--truth" in done.stderr) == (2, True)
