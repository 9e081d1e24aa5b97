"""Super-resolution for STAC catalogs. `run` does it all, and the other functions one step each."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from srstac.errors import NoFramesError, ReadError, SrstacError, UsageError, WriteError

if TYPE_CHECKING:
    from srstac.api import run, super_resolve
    from srstac.catalog.search import search
    from srstac.comparison import compare
    from srstac.engine.blur import estimate_psf
    from srstac.evaluation import Truth, evaluate
    from srstac.importer.items import import_files
    from srstac.io.access import Access
    from srstac.output.batch import RunResult
    from srstac.output.html.page import report
    from srstac.output.reading import open as open
    from srstac.output.reading import open_series
    from srstac.output.resume import write
    from srstac.output.simulated import Simulation, simulate
    from srstac.output.transactions import publish
    from srstac.plugin.registry import methods
    from srstac.schema import Comparison, Evaluation, Record
    from srstac.series.animation import timelapse
    from srstac.series.field_statistics import fields
    from srstac.stack.load import load
    from srstac.training.job import train

# Without `open`, so that `from srstac import *` leaves the built-in one alone.
__all__ = [
    "Access", "Comparison", "Evaluation", "NoFramesError", "ReadError", "Record", "RunResult",
    "Simulation", "SrstacError", "Truth", "UsageError", "WriteError", "compare", "estimate_psf",
    "evaluate", "fields", "import_files", "load", "methods", "open_series", "publish", "report",
    "run", "search", "simulate", "super_resolve", "timelapse", "train", "write",
]  # fmt: skip

# Imported on first use, so that `srstac --help` and plugins do not pay for the whole stack.
_MODULES = {
    "api": ("run", "super_resolve"),
    "catalog.search": ("search",),
    "comparison": ("compare",),
    "engine.blur": ("estimate_psf",),
    "evaluation": ("Truth", "evaluate"),
    "io.access": ("Access",),
    "output.batch": ("RunResult",),
    "output.resume": ("write",),
    "output.html.page": ("report",),
    "output.reading": ("open", "open_series"),
    "output.simulated": ("Simulation", "simulate"),
    "output.transactions": ("publish",),
    "plugin.registry": ("methods",),
    "schema": ("Comparison", "Evaluation", "Record"),
    "series.animation": ("timelapse",),
    "series.field_statistics": ("fields",),
    "importer.items": ("import_files",),
    "stack.load": ("load",),
    "training.job": ("train",),
}


def __getattr__(name: str) -> Any:
    """Imports a public name on first use. Once xarray is loaded, it registers `.sr` too."""
    home = next((module for module, names in _MODULES.items() if name in names), None)
    if not home:
        raise AttributeError(f"module 'srstac' has no attribute {name!r}")
    value = getattr(import_module(f"srstac.{home}"), name)
    if "xarray" in sys.modules:
        import_module("srstac.accessor")
    return value


def __dir__() -> list[str]:
    return [*__all__, "open"]
