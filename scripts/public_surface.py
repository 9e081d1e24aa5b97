"""Writes tests/public_surface.txt: every public name of the Python API, with its signature."""

import dataclasses
import inspect
from functools import cached_property
from importlib import import_module
from pathlib import Path

from pydantic import BaseModel

LIST = Path(__file__).parents[1] / "tests/public_surface.txt"
IMAGING = (
    "compiling", "dense", "device", "forward", "injection", "inversion", "operators", "pairs",
    "regression",
    "phases", "scattered", "steady", "xla", "young",
)  # fmt: skip
FOR_PLUGINS = ("srstac.plugin", "srstac.imaging", *(f"srstac.imaging.{name}" for name in IMAGING))
MODULES = ("srstac", "srstac.accessor", "srstac.testing", *FOR_PLUGINS)


def public_names(module_name):
    module = import_module(module_name)
    if module_name == "srstac":
        return dir(module)
    own = (n for n, x in vars(module).items() if getattr(x, "__module__", None) == module_name)
    return sorted(getattr(module, "__all__", None) or (n for n in own if not n.startswith("_")))


def signature(function):
    """Without annotations, which print differently from one Python or NumPy to the next."""
    found = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    return str(inspect.Signature(parameters))


def members(kind):
    for name, member in sorted(vars(kind).items()):
        if name.startswith("_") or (issubclass(kind, BaseModel) and name.startswith("model_")):
            continue
        if inspect.isroutine(member) and not isinstance(member, cached_property):
            yield name + signature(getattr(kind, name))
        elif not (dataclasses.is_dataclass(kind) and name in kind.__dataclass_fields__):
            yield name


def surface():
    for module_name in MODULES:
        for name in public_names(module_name):
            value, path = getattr(import_module(module_name), name), f"{module_name}.{name}"
            if inspect.isclass(value) and value.__module__.startswith("srstac"):
                maker = vars(value).get("__init__")
                is_own = maker and maker.__module__.startswith("srstac")
                yield path + (signature(value) if is_own else "")
                yield from (f"{path}.{member}" for member in members(value))
            else:
                yield path + (signature(value) if inspect.isfunction(value) else "")


if __name__ == "__main__":
    LIST.write_text("".join(f"{line}\n" for line in surface()))
