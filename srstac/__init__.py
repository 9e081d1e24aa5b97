"""Super-resolution for STAC catalogs: `search`, `load`, `super_resolve`, `write`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from srstac.errors import NoFramesError, ReadError, SrstacError, UsageError, WriteError

if TYPE_CHECKING:
    from srstac.catalog import Access, search
    from srstac.engine import super_resolve
    from srstac.publish import write
    from srstac.stack import load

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
    "Access": "catalog",
    "search": "catalog",
    "load": "stack",
    "super_resolve": "engine",
    "write": "publish",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'srstac' has no attribute {name!r}")
    return getattr(import_module(f"srstac.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
