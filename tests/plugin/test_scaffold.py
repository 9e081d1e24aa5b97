import json
import os
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import rasterio
from click.testing import CliRunner

from srstac.cli import main
from srstac.plugin.profiles import CATALOGS
from srstac.plugin.registry import create_method
from tests.methods import install


@pytest.fixture
def new_plugin(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(main, ["new-plugin", *arguments])


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["x", "none", "my-net_2", "a" * 40])
def test_the_package_is_tidy_and_offers_its_method(new_plugin, monkeypatch, name):
    assert new_plugin(name).exit_code == 0
    (folder,) = Path().iterdir()
    for verb in (["check", "--select", "B,E,F,I,UP"], ["format", "--check"]):
        subprocess.run([sys.executable, "-m", "ruff", *verb, "--no-cache"], cwd=folder, check=True)
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    members = runpy.run_path(f"{folder}/{project['entry-points']['srstac'][name]}/__init__.py")
    install(monkeypatch, name, lambda: type("Module", (), members))
    assert create_method(name, {"strength": "2"}).options.strength == 2


@pytest.mark.parametrize(
    ("name", "message"),
    [
        *[(name, "cannot name a method") for name in ("", "../up", "My Net", "2x", "a.b", "é")],
        *[(name, "cannot name a method") for name in ('x"\nimport os', "x\n", "a" * 41, "x-")],
        ("auto", "kept for srstac"),
        ("abtv", "taken"),
    ],
)
def test_a_bad_name_gets_one_message_and_writes_nothing(new_plugin, name, message):
    result = new_plugin(name, "--out", "package")
    assert (result.exit_code, result.stderr.count("\n"), message in result.stderr) == (2, 1, True)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("obstacle", "code"), [("README.md", 2), ("tests/test_method.py", 2), ("tests", 1)]
)
def test_nothing_is_overwritten_or_left_half_done(new_plugin, tmp_path, obstacle, code):
    Path(obstacle).parent.mkdir(exist_ok=True)
    Path(obstacle).write_text("mine")
    result = new_plugin("mine", "--out", ".")
    assert (result.exit_code, obstacle in result.stderr) == (code, True)
    assert files_in(tmp_path) == {tmp_path / obstacle: b"mine"}


@pytest.mark.slow
def test_it_installs_beside_the_wheel_passes_its_tests_and_runs(tmp_path):
    if not (environment := os.environ.get("SRSTAC_WHEEL_ENV")):
        pytest.skip("needs the clean environment that `make test-wheel` builds")

    def run(program, *arguments, cwd=tmp_path):
        clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        command = [Path(environment, "bin", program), *arguments]
        return subprocess.check_output(command, cwd=cwd, env=clean, text=True)

    assert environment in run("python", "-c", "import srstac; print(srstac.__file__)")
    run("srstac", "new-plugin", "my-method", "--out", "package")
    run("pip", "install", "--quiet", "./package[test]")
    assert "9 passed" in run("pytest", cwd=tmp_path / "package")
    sample = CATALOGS / "sample/catalog.json"
    options = "--bands swir16 --method my-method -o strength=0.5 --scale 3 --out out --json"
    (item,) = json.loads(run("srstac", "run", sample, *options.split()))["features"]
    assert item["properties"]["srstac:method"] == "my-method"
    assert item["properties"]["srstac:options"] == {"strength": 0.5}
    with rasterio.open(item["assets"]["swir16"]["href"]) as file:
        assert file.res == pytest.approx((20 / 3, 20 / 3))
        assert file.read(1).std() > 0
