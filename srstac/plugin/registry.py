"""Finds and checks the installed plugins, and builds a method or a trainer by its name."""

import inspect
import logging
import re
import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from difflib import get_close_matches
from functools import cache, lru_cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

import pluggy
from pydantic import ValidationError

from srstac.errors import UsageError
from srstac.plugin import hooks
from srstac.plugin.interface import Method, Needs, Options, Trainer

logger = logging.getLogger(__name__)

RESERVED_NAMES = frozenset({"auto"})

# A name becomes part of item ids, paths and package names.
_NAME = re.compile(r"[a-z][a-z0-9]*([-_][a-z0-9]+)*")
_MAX_NAME_LENGTH = 40
_UPGRADE = "Upgrade srstac, or install an older release of the plugin."


@dataclass
class Registry:
    """What the installed plugins offer, and what of that cannot be used."""

    methods: dict[str, type[Method[Any, Any]]] = field(default_factory=dict)
    profiles: dict[Path, str] = field(default_factory=dict)  # with the plugin that brought each
    problems: list[tuple[str, str]] = field(default_factory=list)  # a name, and why it is unusable

    def warn(self) -> None:
        """Logs each problem, once in a process."""
        for _, message in self.problems:
            _warn_once(message)


def methods() -> list[dict[str, Any]]:
    """Lists the installed methods.

    Returns:
        For each method its `name`, `summary`, `needs`, `presets`, and `options` as a JSON schema.
        The needs are those under the default options, or None if it cannot run with those.

    >>> "fourier" in [method["name"] for method in srstac.methods()]
    True
    """
    registry = discover()
    registry.warn()
    described = []
    for name, method in registry.methods.items():
        try:
            model = method.options_model
            needs = default_needs(method)
            described.append({
                "name": name,
                "summary": (inspect.getdoc(method) or "").partition("\n")[0],
                "needs": asdict(needs) if needs else None,
                "options": model.model_json_schema(),
                "presets": {key: dict(values) for key, values in model.presets.items()},
            })  # fmt: skip
        except Exception as error:  # a stranger's code must not hide the other methods
            logger.warning(
                "The method %r cannot describe itself (%r). Tell its authors.", name, error
            )
    return described


def default_needs(method: type[Method[Any, Any]]) -> Needs | None:
    """Returns a method's needs without options, or None if it has to be given one, like a model."""
    if any(field.is_required() for field in method.options_model.model_fields.values()):
        return None
    try:
        return method().needs
    except UsageError:
        return None


def discover(only: str | None = None) -> Registry:
    """Loads the plugins. One that fails is recorded, and the others still work.

    `only` spares importing the built-in plugins of any other name. A stranger's is always
    imported, since nothing else tells which names it claims.
    """
    registry = Registry()
    claims: dict[str, dict[type[Method[Any, Any]], str]] = {}
    for entry, package in installed_entries():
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
    """Builds the installed method of this name, with these options checked."""
    method = _find(name)
    return method(validate_options(name, method.options_model, options))


def installed_trainers() -> dict[str, type[Trainer[Any]]]:
    """Returns the trainers by the name of their method."""
    return {name: method.trainer for name, method in discover().methods.items() if method.trainer}


def create_trainer(name: str, options: Mapping[str, Any]) -> Trainer[Any]:
    """Builds the trainer of the method of this name, with these options checked."""
    kind = _find(name).trainer
    if kind is None:
        raise UsageError(f"{name} has nothing to learn. {choices(name, installed_trainers())}")
    trainer = kind(validate_options(f"train {name}", kind.options_model, options))
    trainer.name = name
    return trainer


def installed_entries() -> Sequence[tuple[EntryPoint, str]]:
    """Returns the plugins' entry points in a fixed order, each with its package's name.

    Finding them opens a file of every installed package. So they are kept until a folder of
    `sys.path` changes, as it does when a plugin is installed under a running notebook.
    """
    return _entries(tuple((folder, _changed_ns(folder)) for folder in sys.path))


def _changed_ns(folder: str) -> int | None:
    try:
        return Path(folder).stat().st_mtime_ns
    except OSError:
        return None


@lru_cache(maxsize=1)
def _entries(state_of_path: Hashable) -> list[tuple[EntryPoint, str]]:
    """Reads the entry points. A package's name is slow to read, so that is done once for each."""
    entries = sorted(entry_points(group="srstac"), key=lambda entry: entry.name)
    distributions = {id(entry.dist): entry.dist for entry in entries}
    names = {key: dist.name if dist else "unknown" for key, dist in distributions.items()}
    return [(entry, names[id(entry.dist)]) for entry in entries]


def _find(name: str) -> type[Method[Any, Any]]:
    """Returns the method of this name, or says why there is none."""
    name = name.strip().lower()
    registry = discover(only=name)
    own_problems = [message for subject, message in registry.problems if subject == name]
    if name not in registry.methods and own_problems:
        raise UsageError(own_problems[-1])
    registry.warn()
    if name not in registry.methods:
        raise UsageError(f"Unknown method {name!r}. {choices(name, discover().methods)}")
    return registry.methods[name]


@cache
def _warn_once(message: str) -> None:
    logger.warning("%s", message)


def validate_options(owner: str, model: type[Options], given: Mapping[str, Any]) -> Options:
    """Checks the given options, and words the first fault as one of `owner`."""
    try:
        return model.model_validate(given)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"]))
        if first["type"] == "extra_forbidden":
            known = model.model_fields
            advice = choices(key, known) if known else "It takes no options."
            raise UsageError(f"{owner} has no option {key!r}. {advice}") from error
        what = f"{key}={first['input']}" if key else "options"
        reason = first["msg"].removeprefix("Value error, ")
        raise UsageError(f"Bad {what} for {owner}: {reason}.") from error


def choices(wrong: str, known: Iterable[str]) -> str:
    """Words the advice for a wrong name: the closest known one, if any is close, and then all."""
    names = sorted(known)
    guess = "".join(f"Did you mean {name!r}? " for name in get_close_matches(wrong, names, 1))
    return f"{guess}Choose from: {', '.join(names)}."


class PluginError(Exception):
    """Why a plugin cannot be used, and what to do about it."""


@dataclass(frozen=True)
class Plugin:
    """What one plugin offers."""

    methods: Sequence[type[Method[Any, Any]]]
    profiles: Sequence[Path]


def load_plugin(entry: EntryPoint) -> Plugin:
    """Imports and checks a plugin, and turns any failure into a `PluginError`."""
    try:
        return _load(entry)
    except PluginError:
        raise
    except (Exception, SystemExit) as error:
        ours = isinstance(error, ImportError) and (error.name or "").partition(".")[0] == "srstac"
        remedy = _UPGRADE if ours else "Reinstall it, or uninstall it."
        raise PluginError(f"It failed with {type(error).__name__}: {error}. {remedy}") from error


def name_fault(name: object) -> str | None:
    """Says why no method may have this name, or returns None if one may."""
    if not (isinstance(name, str) and _NAME.fullmatch(name) and len(name) <= _MAX_NAME_LENGTH):
        return (
            f"{name!r} cannot name a method. Use up to {_MAX_NAME_LENGTH} lower-case letters and "
            "digits, a letter first, with - or _ between words."
        )
    if name in RESERVED_NAMES:
        return f"The name {name!r} is kept for srstac. Choose another."
    return None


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
    """Refuses what a plugin offers unless it is a complete method with a valid name."""
    if not (isinstance(method, type) and issubclass(method, Method)):
        raise PluginError(f"It offers {method!r}. Return subclasses of srstac.plugin.Method.")
    if inspect.isabstract(method):
        raise PluginError(f"Its {method.__name__} is abstract. Give it a `reconstruct`.")
    if fault := name_fault(getattr(method, "name", None)):
        raise PluginError(f"Its {method.__name__} needs another `name`. {fault}")
