import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import srstac
from srstac.cli import main
from testkit.builders import bbox_of, write_catalog, write_raster
from testkit.shifted import frames_of, ground, shoot
from tests.methods import Mean, install_method


@pytest.fixture
def run(tmp_path, monkeypatch):
    install_method(monkeypatch, Mean)
    frames = frames_of(ground((96, 96)), 2)[:3, 0]
    source = write_catalog(tmp_path / "in", [{"red": frame} for frame in frames])
    start = ["run", str(source), "--method", "mean", "--out", str(tmp_path / "out")]
    return lambda *more: CliRunner().invoke(main, [*start, *more])


def test_run_prints_only_the_item_on_stdout(run, tmp_path):
    result = run("--bands", "B04", "--scale", "3", "--json")
    (item,) = json.loads(result.stdout)["features"]
    assert Path(item["assets"]["B04"]["href"]).is_relative_to(tmp_path / "out")
    assert item["properties"]["proj:shape"] == [144, 144]
    assert item["properties"]["end_datetime"] == "2024-06-11T10:00:00Z"
    assert "from 3 frames" in result.stderr
    assert not list((tmp_path / "out").glob(".srstac-*"))


def test_a_mistyped_command_gets_the_right_one():
    assert "Did you mean 'run'" in CliRunner().invoke(main, ["rn"]).stderr


def test_a_run_needs_a_place_to_write():
    result = CliRunner().invoke(main, ["run", "catalog.json"])
    assert (result.exit_code, "Missing option '--out'" in result.stderr) == (2, True)


def test_methods_are_listed_with_their_scales_and_options():
    text = " ".join(CliRunner().invoke(main, ["methods"]).stdout.split())
    assert re.search(r"abtv: .* Scales: 2, 3, 4\. .*norm=.* One of: l2, l1\.", text)


def test_a_pipe_with_an_old_code_page_gets_a_stand_in_for_what_it_lacks():
    result = CliRunner(charset="cp437").invoke(main, ["import", "--help"])
    assert "stored ? scale" in " ".join(result.stdout.split())


def test_each_band_is_scored_against_a_truth(tmp_path):
    truth = ground((64, 64), bands=2).astype("float32")
    path = write_raster(tmp_path / "truth.tif", truth, gsd=5)
    red, nir = shoot(truth, 2)
    source = write_catalog(tmp_path / "in", [{"red": red, "nir": nir}])
    srstac.run(source, tmp_path / "out", method="bicubic")
    command = ["evaluate", str(tmp_path / "out"), "--truth", str(path), "--truth-bands", "red,nir"]
    text = CliRunner().invoke(main, command).stdout
    assert re.search(r"band +PSNR +over bicubic.*\nred +[\d.]+ dB.*\nnir +[\d.]+ dB", text)


def test_a_bbox_that_the_shell_split_is_joined(run):
    words = ", ".join(map(str, bbox_of(4, 4, 40, 40))).split()
    assert run("--bbox", *words, "--dry-run").exit_code == 0


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("--datetime 1999", 1, "2024"),
        ("--bands purple", 2, "'purple'.*red"),
        ("--method abvt", 2, "Did you mean 'abtv'"),
        ("--method abtv -o strenght=1", 2, "Did you mean 'strength'"),
        ("--method abtv -o norm=l3", 2, "norm=l3.*'l2' or 'l1'"),
        ("--method abtv -o strength=nan", 2, "finite"),
        ("-o strength", 2, "KEY=VALUE"),
        ("--header secret", 2, "'Name: value'"),
        ("--radiometry red", 2, "red=0.0001,-0.1"),
        ("--scale 7", 2, "Choose from: 2, 3, 4"),
        ("--ids frame-0", 1, "at least 2 usable frames.*Widen"),
        ("--guide red", 2, "takes no guide"),
        ("--mtf 3", 2, "0.01 to 0.9"),
        ("--tile-size 2", 2, "16 or more"),
        ("--device gpu", 2, "CPU only"),
        ("--psf absent.json", 1, "Cannot read the PSF"),
        ("--out ftp://127.0.0.1/x", 2, "Give a folder, or s3"),
        ("--out http://127.0.0.1/x", 2, "srstac publish"),
        ("--every month --reference frame-0", 2, "--every or --reference"),
        ("--workers 2 --scheduler 127.0.0.1:1", 2, "--workers or --scheduler"),
        ("--scheduler nonsense://x", 2, "no scheduler's address.*tcp://"),
        ("--scheduler 127.0.0.1", 2, "no scheduler's address"),
        ("--out /dev/null/x", 1, "a file is in the way"),
        ("--method auto -o strength=1", 2, "Name it with --method"),
    ],
)
def test_wrong_use_gets_one_message(run, tmp_path, arguments, code, message):
    result = run(*arguments.split())
    assert isinstance(result.exception, SystemExit)
    assert (result.exit_code, result.stdout, result.stderr.count("Error:")) == (code, "", 1)
    assert re.search(message, result.stderr, re.DOTALL)
    assert not list((tmp_path / "out").glob("*/"))


def test_an_unreadable_frame_is_dropped_unless_it_is_the_reference(run, tmp_path):
    (tmp_path / "in/frame-1/red.tif").write_text("not a raster")
    (item,) = json.loads(run("--json").stdout)["features"]
    assert [frame["id"] for frame in item["properties"]["srstac:dropped"]] == ["frame-1"]
    failed = run("--reference", "frame-1")
    assert (failed.exit_code, "red.tif" in failed.stderr) == (1, True)


@pytest.mark.parametrize(("command", "heavy"), [("--help", "numpy"), ("methods", "jax")])
def test_listing_imports_nothing_heavy(command, heavy):
    code = f"from srstac.cli import main; main([{command!r}], standalone_mode=False)"
    check = f"import sys; sys.exit({heavy!r} in sys.modules or 'numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", f"{code}; {check}"]).returncode == 0


@pytest.mark.slow
def test_a_run_on_local_files_leaves_boto3_until_rasterio_needs_it(tmp_path):
    source = write_catalog(tmp_path / "in", [{"red": ground((48, 48))[0]}])
    arguments = ["run", str(source), "--method", "bicubic", "--out", str(tmp_path / "out")]
    code = f"""
import sys
from srstac.cli import main
main({arguments!r}, standalone_mode=False)
print({{"boto3", "scipy.interpolate", "rich.progress", "jax", "numba", "zarr"}} & set(sys.modules))
from rasterio.session import AWSSession
print(AWSSession(aws_access_key_id="id", aws_secret_access_key="secret").credentials)
"""
    heavy, keys = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert heavy == "set()"
    assert "'aws_access_key_id': 'id'" in keys
