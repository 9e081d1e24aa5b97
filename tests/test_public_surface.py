import ast
import re
from pathlib import Path

from scripts.public_surface import FOR_PLUGINS, LIST, public_names, surface

ROOT = Path(__file__).parents[1]


def test_the_public_names_are_those_that_were_promised():
    """If a change only adds, `python -m scripts.public_surface` records it."""
    assert list(surface()) == LIST.read_text().splitlines()


def test_built_in_plugins_import_only_public_names():
    public = {(module, name) for module in FOR_PLUGINS for name in public_names(module)}
    imported = {
        (node.module, name.name)
        for path in ROOT.glob("plugins/*/srstac_*/**/*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and re.match(r"srstac\b", node.module or "")
        for name in node.names
    }
    assert imported
    assert imported - public == set()


def test_the_reference_names_the_public_modules():
    section = (ROOT / "docs/plugins.md").read_text().partition("## What a plugin may import")[2]
    assert set(re.findall(r"`(srstac\.[\w.]+)`", section)) == {*FOR_PLUGINS, "srstac.testing"}
