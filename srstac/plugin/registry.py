"""Finds the installed plugins, and builds a method or a trainer from a name and options."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from srstac.errors import UsageError
from srstac.plugin.algorithm import Options
from srstac.plugin.loading import PluginError, load_plugin
from srstac.plugin.method import Method
from srstac.plugin.training import Trainer

logger = logging.getLogger(__name__)


@dataclass
class Registry:
    methods: dict[str, type[Method[Any, Any]]] = field(default_factory=dict)
    profiles: dict[Path, str] = field(default_factory=dict)  # with the plugin that brought each
    problems: list[tuple[str, str]] = field(default_factory=list)  # a name, and why it is unusable

    def warn(self) -> None:
        for _, message in self.problems:
            _warn_once(message)


def discover(only: str | None = None) -> Registry:
    """Loads the plugins. One that fails is recorded, and the others still work.

    `only` spares importing the built-in plugins of any other name. A stranger's is always
    imported, since nothing else tells which names it claims.
    """
    registry = Registry()
    claims: dict[str, dict[type[Method[Any, Any]], str]] = {}
    for entry, package in _entries():
        if package == "srstac" and only not in (None, entry.name):
            continue
        label = f"{entry.name!r} of the package {package}"
        try:
            plugin = load_plugin(entry)
        except PluginError as error:
            registry.problems.append((entry.name, f"The plugin {label} cannot be used. {error}"))
            continue
        registry.profiles |= dict.fromkeys(plugin.profiles, label)
        for method in plugin.methods:
            claims.setdefault(method.name, {})[method] = label
    for name, claimants in sorted(claims.items()):
        if len(claimants) == 1:
            (registry.methods[name],) = claimants
        else:
            message = (
                f"The method {name!r} is offered by the plugin "
                f"{' and by '.join(claimants.values())}, so none of them is used. "
                "Uninstall one, or rename its method."
            )
            registry.problems.append((name, message))
    return registry


def create_method(name: str, options: Mapping[str, Any]) -> Method[Any, Any]:
    method = _find(name)
    return method(validate_options(name, method.options_model, options))


def installed_trainers() -> dict[str, type[Trainer[Any]]]:
    return {name: method.trainer for name, method in discover().methods.items() if method.trainer}


def create_trainer(name: str, options: Mapping[str, Any]) -> Trainer[Any]:
    if (kind := _find(name).trainer) is None:
        raise UsageError(f"{name} has nothing to learn. {choices(name, installed_trainers())}")
    trainer = kind(validate_options(f"train {name}", kind.options_model, options))
    trainer.name = name
    return trainer


def _entries() -> list[tuple[EntryPoint, str]]:
    """In a fixed order, each with its package's name, which is slow to read."""
    entries = sorted(entry_points(group="srstac"), key=lambda entry: entry.name)
    distributions = {id(entry.dist): entry.dist for entry in entries}
    names = {key: dist.name if dist else "unknown" for key, dist in distributions.items()}
    return [(entry, names[id(entry.dist)]) for entry in entries]


def _find(name: str) -> type[Method[Any, Any]]:
    registry = discover(only=name)
    if name not in registry.methods and (own := [m for n, m in registry.problems if n == name]):
        raise UsageError(own[-1])
    registry.warn()
    if name not in registry.methods:
        raise UsageError(f"Unknown method {name!r}. {choices(name, discover().methods)}")
    return registry.methods[name]


@cache
def _warn_once(message: str) -> None:
    logger.warning("%s", message)


def validate_options(owner: str, model: type[Options], given: Mapping[str, Any]) -> Options:
    try:
        return model.model_validate(given)
    except ValidationError as error:
        first, known = error.errors()[0], model.model_fields
        key = ".".join(map(str, first["loc"]))
        if first["type"] == "extra_forbidden":
            advice = choices(key, known) if known else "It takes no options."
            raise UsageError(f"{owner} has no option {key!r}. {advice}") from error
        what = f"{key}={first['input']}" if key else "options"
        reason = first["msg"].removeprefix("Value error, ")
        raise UsageError(f"Bad {what} for {owner}: {reason}.") from error


def choices(wrong: str, known: Iterable[str]) -> str:
    names = sorted(known)
    guess = "".join(f"Did you mean {name!r}? " for name in get_close_matches(wrong, names, 1))
    return f"{guess}Choose from: {', '.join(names)}."
