"""What keeps the core easy to find one's way in."""

import ast
import re
import runpy
import sys
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from importlib.metadata import packages_distributions
from pathlib import Path

import grimp
import pytest

from srstac import SrstacError

ROOT = Path(__file__).parents[1]


def nodes(*patterns):
    paths = (path for pattern in patterns for path in ROOT.glob(pattern))
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text()))]


def test_no_package_has_more_than_twenty_modules():
    counts = Counter(path.parent.name for path in ROOT.glob("srstac/*/[!_]*.py"))
    assert {name for name, count in counts.items() if count > 20} <= {"imaging"}


def test_benchmarks_and_scripts_import_nothing_from_the_tests():
    found = nodes("benchmarks/**/*.py", "scripts/*.py", "testkit/*.py")
    modules = {node.module for node in found if isinstance(node, ast.ImportFrom)}
    assert [name for name in modules if name.partition(".")[0] == "tests"] == []


def test_one_module_has_rasterios_private_names_and_says_if_they_have_gone(monkeypatch):
    sources = {path.name: path.read_text() for path in ROOT.glob("srstac/**/*.py")}
    assert [name for name, text in sources.items() if "rasterio._" in text] == [
        "rasterio_private.py"
    ]
    monkeypatch.delattr("rasterio._path._UnparsedPath")
    with pytest.raises(SrstacError, match=r"install 'rasterio>=1\.4"):
        runpy.run_path(ROOT / "srstac/io/rasterio_private.py")


def test_no_private_attribute_of_xarray_is_used():
    found = nodes("srstac/**/*.py", "plugins/*/srstac_*/**/*.py")
    attributes = {
        node.attr
        for node in found
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self"
    }
    assert attributes & {"_data", "_in_memory", "_variables", "_variable"} == set()


def test_no_imports_form_a_circle_even_inside_functions():
    plugins = [path.name for path in ROOT.glob("plugins/*/srstac_*")]
    graph = grimp.build_graph("srstac", *plugins, cache_dir=None)
    imported = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    imported["srstac"] = set()  # it only lists the public names
    assert len(list(TopologicalSorter(imported).static_order())) > 200  # a circle raises


def test_no_two_classes_share_a_name():
    classes = [
        x for x in nodes("srstac/**/*.py", "plugins/*/srstac_*/**/*.py") if type(x) is ast.ClassDef
    ]
    assert [name for name, count in Counter(x.name for x in classes).items() if count > 1] == []


def test_the_packages_that_are_imported_are_those_that_are_declared():
    modules = set()
    for node in nodes("srstac/**/*.py", "plugins/*/srstac_*/**/*.py"):
        if isinstance(node, ast.Import | ast.ImportFrom):
            modules |= {getattr(node, "module", alias.name) for alias in node.names}
    owners = packages_distributions() | {"pystac": ["pystac"]}  # its extensions share the folder
    imported = {
        "-".join(module.split(".")[:2])
        if top in ("odc", "arro3")
        else owners[top][0].lower().replace("_", "-")
        for module in modules
        if (top := module.partition(".")[0]) not in sys.stdlib_module_names and "srstac" not in top
    }
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = [*project["dependencies"], *extras["plot"], *extras["onnx"]]
    used_by_xarray = {"h5netcdf", "cftime"}
    assert imported | used_by_xarray == {re.match(r"[\w-]+", line)[0] for line in declared}


def test_the_smoke_test_installs_the_declared_lower_bounds():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    locked = dict(re.findall(r"(.+)==(.+)", (ROOT / "tests/lowest.lock").read_text()))
    bounds = dict(re.match(r"([\w-]+).*>=(.+)", line).groups() for line in declared)
    assert {
        name: locked[name]
        for name, bound in bounds.items()
        if not f"{locked[name]}.".startswith(f"{bound}.")
    } == {}


def test_the_files_that_the_architecture_names_exist():
    section = (
        (ROOT / "docs/architecture.md").read_text().partition("## One run")[2].partition("\n## ")[0]
    )
    steps = re.findall(r"^\| \d+ \| `([\w/.]+)` \| `(\w+)", section, re.MULTILINE)
    assert 0 < len(steps) <= 10
    assert [
        step
        for step in steps
        if not re.search(rf"(def|class) {step[1]}\b", (ROOT / "srstac" / step[0]).read_text())
    ] == []
