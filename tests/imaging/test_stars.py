import json

import numpy as np
import pytest
from click.testing import CliRunner

from srstac.cli import main
from srstac.imaging.stars import find_stars, fit_psf, register_stars
from testkit.builders import write_catalog
from testkit.shifted import sky


def transfer(mtf, frequencies):
    """Gaussian optics and a square detector, which together have this MTF at Nyquist."""
    return (mtf / np.sinc(0.5)) ** (4 * np.square(frequencies)) * np.sinc(frequencies)


def test_stars_register_as_well_as_the_paper_reports():
    image, centres = sky(0.17, 0.01)
    stars = [image[r - 6 : r + 7, c - 6 : c + 7] - 0.1 for r, c in centres.round().astype(int)]
    phases = centres - centres.round()
    assert np.abs(register_stars(stars) - (phases - phases[0])).mean() < 0.035


@pytest.mark.parametrize("mtf", [0.17, 0.3])
def test_the_transfer_is_recovered_beyond_nyquist(mtf):
    stars = find_stars(sky(mtf, 0.005)[0])
    frequencies = [0, 0.25, 0.5, 0.7]
    expected = np.outer(*[transfer(mtf, frequencies)] * 2)
    assert len(stars) == 18
    assert np.abs(fit_psf(stars).transfer(frequencies, frequencies) - expected).max() < 0.03


def test_saturated_stars_are_left_out():
    assert find_stars(np.minimum(sky(0.1, 0.001)[0], 0.25)) == []


def test_run_accepts_what_psf_measured(tmp_path):
    source = str(write_catalog(tmp_path / "in", [{"red": 0.3 * sky(0.4, 0.002)[0]}]))
    psf, runner = str(tmp_path / "psf.json"), CliRunner()
    assert runner.invoke(main, ["psf", source, "--out", psf]).exit_code == 0
    run = ["run", source, "--method", "bicubic", "--psf", psf, "--out", str(tmp_path), "--json"]
    (item,) = json.loads(runner.invoke(main, run).stdout)["features"]
    expected = {"mtf": pytest.approx(0.4, abs=0.03), "source": "measured"}
    assert item["properties"]["srstac:blur"] == {"red": expected | {"undone_mtf": expected["mtf"]}}


def test_a_scene_without_stars_is_refused(tmp_path):
    source = str(write_catalog(tmp_path, [{"red": np.full((40, 40), 0.2)}]))
    result = CliRunner().invoke(main, ["psf", source, "--out", str(tmp_path / "psf.json")])
    assert (result.exit_code, "0 point sources" in result.stderr) == (1, True)
