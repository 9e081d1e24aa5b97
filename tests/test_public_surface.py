import ast
import inspect
import re
from functools import cached_property
from importlib import import_module
from pathlib import Path

from scripts.public_surface import FOR_PLUGINS, LIST, MODULES, public_names, surface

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


def test_public_functions_say_what_they_take_and_return():
    named = [
        getattr(import_module(module), name) for module in MODULES for name in public_names(module)
    ]
    members = [
        getattr(kind, name)
        for kind in filter(inspect.isclass, named)
        for name in vars(kind)
        if not name.startswith(("_", "model_"))
        and not isinstance(vars(kind)[name], cached_property)
    ]
    lacking = []
    for function in filter(inspect.isroutine, [*named, *members]):
        text, signature = inspect.getdoc(function) or "", inspect.signature(function)
        wanted = [r"\A[A-Z][a-z-]+s\b"]
        if signature.parameters.keys() - {"self"}:
            wanted.append("Args:")
            if signature.return_annotation not in (None, "None"):
                wanted.append("Returns:|Yields:")
        lacking += [(function, x) for x in wanted if not re.search(x, text)]
    assert lacking == []
