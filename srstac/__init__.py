"""Super-resolution for STAC catalogs: `search`, `load`, `super_resolve`, `write`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from srstac.errors import NoFramesError, ReadError, SrstacError, UsageError, WriteError

if TYPE_CHECKING:
    from srstac.api import super_resolve
    from srstac.catalog.search import search
    from srstac.io.access import Access
    from srstac.output.catalog import write
    from srstac.stack.load import load

__all__ = [
    "Access",
    "NoFramesError",
    "ReadError",
    "SrstacError",
    "UsageError",
    "WriteError",
    "load",
    "search",
    "super_resolve",
    "write",
]

# Imported on first use, so that `srstac --help` and plugins do not pay for the whole stack.
_HOMES = {
    "Access": "io.access",
    "search": "catalog.search",
    "load": "stack.load",
    "super_resolve": "api",
    "write": "output.catalog",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'srstac' has no attribute {name!r}")
    return getattr(import_module(f"srstac.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
