"""Imports one plugin, and checks what it offers."""

import inspect
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import EntryPoint
from pathlib import Path
from typing import Any

import pluggy

from srstac.plugin import hooks
from srstac.plugin.method import Method

RESERVED_NAMES = frozenset({"auto"})

# A name becomes part of item ids, paths and package names.
_NAME = re.compile(r"[a-z][a-z0-9]*([-_][a-z0-9]+)*")
_MAX_NAME_LENGTH = 40
_UPGRADE = "Upgrade srstac, or install an older release of the plugin."


class PluginError(Exception):
    """Why a plugin cannot be used, and what to do about it."""


@dataclass(frozen=True)
class Plugin:
    methods: Sequence[type[Method[Any, Any]]]
    profiles: Sequence[Path]


def load_plugin(entry: EntryPoint) -> Plugin:
    try:
        return _load(entry)
    except PluginError:
        raise
    except (Exception, SystemExit) as error:
        ours = isinstance(error, ImportError) and (error.name or "").partition(".")[0] == "srstac"
        remedy = _UPGRADE if ours else "Reinstall it, or uninstall it."
        raise PluginError(f"It failed with {type(error).__name__}: {error}. {remedy}") from error


def name_fault(name: object) -> str | None:
    """Why no method may have this name, if so."""
    if not (isinstance(name, str) and _NAME.fullmatch(name) and len(name) <= _MAX_NAME_LENGTH):
        return (
            f"{name!r} cannot name a method. Use up to {_MAX_NAME_LENGTH} lower-case letters and "
            "digits, a letter first, with - or _ between words."
        )
    return (
        f"The name {name!r} is kept for srstac. Choose another." if name in RESERVED_NAMES else None
    )


def _load(entry: EntryPoint) -> Plugin:
    module = entry.load()
    wanted = getattr(module, "SRSTAC_INTERFACE", 1)
    if type(wanted) is not int or wanted < 1:
        raise PluginError(f"Its SRSTAC_INTERFACE is {wanted!r}. Make it a whole number, from 1.")
    if wanted > hooks.INTERFACE_VERSION:
        raise PluginError(
            f"It needs version {wanted} of the plugin interface, and this srstac has version "
            f"{hooks.INTERFACE_VERSION}. {_UPGRADE}"
        )
    manager = pluggy.PluginManager("srstac")  # one each, so that a fault is laid at the right door
    manager.add_hookspecs(hooks)
    try:
        manager.register(module, entry.name)
        manager.check_pending()
    except pluggy.PluginValidationError as error:
        first_line = str(error).partition("\n")[0]
        raise PluginError(f"Its hooks do not fit this srstac ({first_line}). {_UPGRADE}") from error
    methods = [method for each in manager.hook.srstac_methods() for method in each]
    profiles = [Path(path) for each in manager.hook.srstac_profiles() for path in each]
    if not any(caller.get_hookimpls() for caller in vars(manager.hook).values()):
        raise PluginError("It implements no hook. Mark its `srstac_methods` with `@hookimpl`.")
    if missing := [path for path in profiles if not path.exists()]:
        raise PluginError(f"Its profile {missing[0]} is missing. Reinstall it.")
    for method in methods:
        _check(method)
    return Plugin(methods, profiles)


def _check(method: Any) -> None:
    if not (isinstance(method, type) and issubclass(method, Method)):
        raise PluginError(f"It offers {method!r}. Return subclasses of srstac.plugin.Method.")
    if inspect.isabstract(method):
        raise PluginError(f"Its {method.__name__} is abstract. Give it a `reconstruct`.")
    if fault := name_fault(getattr(method, "name", None)):
        raise PluginError(f"Its {method.__name__} needs another `name`. {fault}")
