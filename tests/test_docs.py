"""The examples in the docs work, and the links lead somewhere."""

import re
import shlex
import sys
import tomllib
from itertools import chain
from pathlib import Path
from types import ModuleType

import click
import numpy as np
import onnx
import pytest
from click.testing import CliRunner
from scipy import ndimage

import srstac
from scripts import cli_reference
from srstac.cli import main
from srstac.io.access import providers
from srstac.plugin.profiles import CATALOGS
from srstac.testing import CHECKS
from testkit.shifted import cubic, frames_of, gain_db, ground, pixels_of, stack_of
from tests.manual import ROOT, examples
from tests.methods import install

PAGES = [
    page.relative_to(ROOT).as_posix()
    for pattern in ("*.md", "docs/*.md", "catalogs/*.md", "plugins/*/*.md")
    for page in sorted(ROOT.glob(pattern))
]
TUTORIAL = "docs/plugin-tutorial.md"
FINE = ground((96, 96))
FRAMES = frames_of(FINE, 2)


@pytest.fixture
def _beside_the_sample(tmp_path, monkeypatch):
    (tmp_path / "demo").symlink_to(CATALOGS)  # which has the sample, as the demo's folder does
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def module_of(tmp_path, monkeypatch):
    """Imports an example from a file, where pydantic finds the options' docstrings."""

    def load(name, code):
        module, path = ModuleType(name), tmp_path / f"{name}.py"
        path.write_text(code)
        module.__file__ = str(path)
        monkeypatch.setitem(sys.modules, name, module)
        exec(compile(code, path, "exec"), vars(module))
        return module

    return load


@pytest.mark.usefixtures("_beside_the_sample")
@pytest.mark.parametrize(
    "code", examples("README.md") + examples("docs/python.md"), ids=lambda code: str(len(code))
)
@pytest.mark.slow
def test_a_python_example_runs(code):
    exec(code, names := {})
    assert names["result"]["support"].min() == 1


@pytest.mark.usefixtures("_beside_the_sample")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "sh offline")])
@pytest.mark.slow
def test_the_offline_commands_of_a_page_run(page):
    script = "".join(examples(page, "sh offline")).replace("\\\n", " ")
    commands = [words for line in script.splitlines() if (words := shlex.split(line, True))]
    assert {program for program, *_ in commands} == {"srstac"}
    for _, *arguments in commands:
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == 0, f"srstac {shlex.join(arguments)}\n{result.stderr}"


def test_the_tutorials_method_is_short_sharp_and_passes_its_tests(module_of, monkeypatch):
    (project,), (code, tests, _) = examples(TUTORIAL, "toml"), examples(TUTORIAL)
    ((name, module),) = tomllib.loads(project)["project"]["entry-points"]["srstac"].items()
    plugin = module_of(module, code)
    install(monkeypatch, name, lambda: plugin)
    result = srstac.super_resolve(stack_of(FRAMES), name, reference=0)
    assert len(code.splitlines()) < 40
    assert gain_db(pixels_of(result), cubic(FRAMES[0], 2), FINE) > 3
    for check in CHECKS:
        module_of("their_tests", tests).test_the_contract(check)


def test_the_tutorials_wrapper_runs_a_network(module_of, tmp_path):
    taps = np.array([[0.25, 0.75, 0], [0, 0.75, 0.25]], np.float32)  # bilinear, by phase
    kernels = np.einsum("iy,jx->ijyx", taps, taps).reshape(4, 1, 3, 3)
    network = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["": 13]>
        bilinear (float[n, 1, h, w] coarse) => (float[n, 1, y, x] fine) {
            phases = Conv <pads = [1, 1, 1, 1]> (coarse, kernels)
            fine = DepthToSpace <blocksize = 2> (phases)
        }""")
    network.graph.initializer.append(onnx.numpy_helper.from_array(kernels, "kernels"))
    onnx.save(network, tmp_path / "network.onnx")
    wrapper = module_of("wrapper", examples(TUTORIAL)[2])
    method = wrapper.Network(wrapper.NetworkOptions(model=tmp_path / "network.onnx"))

    result = pixels_of(srstac.super_resolve(stack_of(FRAMES[:1]), method))
    bilinear = ndimage.zoom(FRAMES[0], (1, 2, 2), order=1, mode="nearest", grid_mode=True)
    assert result[:, 1:-1, 1:-1] == pytest.approx(bilinear[:, 1:-1, 1:-1], abs=1e-6)
    for check in CHECKS:
        check(method)


def test_the_example_plugin_brings_the_example_profiles(module_of, tmp_path, monkeypatch):
    (tmp_path / "profiles.toml").write_text(examples("docs/profiles.md", "toml")[0])
    plugin = module_of("example", examples("docs/plugins.md")[0])
    install(monkeypatch, "example", lambda: plugin)
    assert providers()["ours"].token_variable == "OUR_TOKEN"


def test_the_reference_of_the_command_line_is_current():
    """`make docs` rewrites it."""
    assert cli_reference.PAGE.read_text("utf-8") == cli_reference.reference()


@pytest.mark.parametrize("name", main.list_commands(click.Context(main)))
def test_the_reference_leads_to_every_flag_of_a_command(name):
    _, *parts = re.split(r"^## (.*)", cli_reference.PAGE.read_text("utf-8"), flags=re.MULTILINE)
    sections = dict(zip(map(str.lower, parts[::2]), parts[1::2], strict=True))
    own = sections[f"srstac {name}"]
    text = own + "".join(sections[title] for title in re.findall(r"\[([\w ]+)\]\(#", own))
    rows = " ".join(re.findall(r"^-\S+(?: -\S+| / \S+)?", text, re.MULTILINE))
    command = main.get_command(click.Context(main), name)
    flags = [x.opts + x.secondary_opts for x in command.params if isinstance(x, click.Option)]
    assert sorted(re.findall(r"-[\w-]+", rows)) == sorted(chain(*flags))


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: srstac\.(\w+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(dir(srstac))


def anchors_of(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_between_pages_lead_somewhere():
    links = [
        (page, (ROOT / page).parent / (target or Path(page).name), anchor)
        for page in PAGES
        for target, anchor in re.findall(r"\]\(([^):#]*)#?([\w-]*)\)", (ROOT / page).read_text())
    ]
    assert links
    assert [link for link in links if not link[1].exists()] == []
    assert [link for link in links if link[2] and link[2] not in anchors_of(link[1])] == []
