"""The pluggy hooks. A plugin is a module in the entry point group "srstac" that implements them."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pluggy

from srstac.plugin.interface import Method

# Rises whenever plugins gain something to build on. Those written for a lower one keep working.
INTERFACE_VERSION = 4

hookspec = pluggy.HookspecMarker("srstac")
hookimpl = pluggy.HookimplMarker("srstac")


@hookspec
def srstac_methods() -> Iterable[type[Method[Any, Any]]]:
    """Returns the super-resolution methods that this plugin provides."""
    raise NotImplementedError


@hookspec
def srstac_profiles() -> Iterable[Path]:
    """Returns TOML files, or folders of them, about sensors, products, masks or providers."""
    raise NotImplementedError
