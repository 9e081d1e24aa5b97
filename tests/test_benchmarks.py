"""The command that runs the benchmarks. The benchmarks themselves are no tests."""

import os
import shutil
import subprocess
import sys

import pytest
from click.testing import CliRunner

import benchmarks.__main__ as runner

MAIN = '"""A title."""\n{}\nif __name__ == "__main__":\n    {}\n'
MODULES = {
    "good": MAIN.format("", 'print("| a table |")'),
    "good_but_for_a_package": MAIN.format("from no_such_package.x import y", "pass"),
    "good_but_for_data": MAIN.format("import benchmarks.imagery", 'print("ran without data")'),
    "misses": MAIN.format("", "raise SystemExit(1)"),
    "tool": MAIN.format("IS_BENCHMARK = False", "raise SystemExit(1)"),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    (folder := tmp_path / "benchmarks").mkdir()
    for name in ("__init__.py", "imagery.py"):
        shutil.copy(runner.FOLDER / name, folder)
    for name, code in MODULES.items():
        (folder / f"{name}.py").write_text(code)
    (folder / "group").mkdir()
    (folder / "group/member.py").write_text(MODULES["good"])
    monkeypatch.setattr(runner, "FOLDER", folder)
    monkeypatch.delenv("SRSTAC_DATA", raising=False)
    return lambda *arguments: CliRunner().invoke(runner.main, arguments)


def test_what_cannot_run_is_skipped_with_the_reason(run, capfd):
    result, printed = run("goo"), capfd.readouterr().out
    assert result.exit_code == 0
    assert (
        printed == "| a table |\nSkipped: it needs real imagery. Set SRSTAC_DATA to its folder.\n"
    )
    assert " cores of " in result.stdout
    assert "it needs no_such_package" in result.stdout
    assert "Skipped: good_but_for_a_package, good_but_for_data." in result.stdout


def test_a_whole_name_runs_that_benchmark_alone(run):
    assert run("--list", "good").stdout == "good: A title.\n"


def test_a_miss_or_a_wrong_name_is_an_error(run):
    assert (run("misses").exit_code, run("tool").exit_code) == (1, 2)
    listed = {line.split(":")[0] for line in run("--list").stdout.splitlines()}
    assert listed == {*MODULES, "group.member"} - {"tool"}


@pytest.mark.slow
def test_every_benchmark_imports(tmp_path):
    (tmp_path / "sentinel2").mkdir()
    found = runner.find_benchmarks(runner.FOLDER)
    names = [f"benchmarks.{name}" for name, x in found.items() if not runner.missing_packages(x)]
    child = subprocess.run(
        [sys.executable, "-c", f"import {', '.join(names)}"],
        cwd=runner.FOLDER.parent, env=os.environ | {"SRSTAC_DATA": str(tmp_path)},
        capture_output=True, text=True,
    )  # fmt: skip
    assert "benchmarks.speed" in names
    assert child.returncode == 0, child.stderr
