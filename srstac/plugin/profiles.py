"""Profiles: what is known about providers, sensors, products, masks and layouts, kept as TOML."""

import logging
import os
import tomllib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from srstac.errors import UsageError

logger = logging.getLogger(__name__)

FORMAT_VERSION = 1
_KINDS = {"providers", "sensors", "products", "masks", "layouts", "layers", "encodings"}

_PACKAGE = Path(__file__).parents[1]
_IN_WHEEL = _PACKAGE / "_catalogs"

CATALOGS = _IN_WHEEL if _IN_WHEEL.is_dir() else _PACKAGE.parent / "catalogs"

_parsed = cache(tomllib.loads)  # as every file is read for each kind of profile


class Profile(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    name: str


P = TypeVar("P", bound=Profile)


def profiles(kind: str, model: type[P]) -> dict[str, P]:
    """Returns the profiles of one kind by name.

    The user's come ahead of plugins', and theirs ahead of ours.
    """
    found: dict[str, P] = _read(kind, model, os.environ.get("SRSTAC_PROFILES", ""))
    return found


def is_shipped(kind: str, profile: Profile) -> bool:
    """Tells whether a profile is one of ours, or a default, and not a user's or a plugin's."""
    return not profile.model_fields_set - {"name"} or profile in _shipped(kind, type(profile))


@cache
def _shipped(kind: str, model: Any) -> list[Profile]:
    tables = _tables(CATALOGS / f"{kind}.toml")[kind]
    return [model.model_validate({**fields, "name": name}) for name, fields in tables.items()]


@cache
def _read(kind: str, model: Any, search_path: str) -> dict[str, Any]:
    """Reads the profiles of one kind from all files. Of those with one name, the first counts."""
    found: dict[str, Any] = {}
    owners: dict[str, str | None] = {}
    for path, plugin in _files(search_path):
        try:
            for name, fields in _tables(path).get(kind, {}).items():
                found.setdefault(name, model.model_validate({**fields, "name": name}))
                owner = owners.setdefault(name, plugin)
                if owner and plugin not in (None, owner):
                    logger.warning(
                        "The plugins %s and %s both describe %s.%s, and the first is used. "
                        "Uninstall one, or put your own profile in SRSTAC_PROFILES.",
                        owner, plugin, kind, name,
                    )  # fmt: skip
        except ValidationError as error:
            fault = error.errors()[0]
            field = ".".join(map(str, (kind, name, *fault["loc"])))
            raise UsageError(f"Correct {field} in the profile {path}: {fault['msg']}.") from None
        except (OSError, ValueError, TypeError, AttributeError) as error:
            raise UsageError(f"The profile {path} cannot be read: {error}.") from None
    return found


def _files(search_path: str) -> Iterator[tuple[Path, str | None]]:
    """Yields each file in order of precedence, with the plugin that brought it, if one did."""
    from srstac.plugin.registry import discover

    registry = discover(only="")  # the built-in plugins bring none
    registry.warn()
    own = [Path(entry) for entry in search_path.split(os.pathsep) if entry]
    for place in [*own, *registry.profiles, CATALOGS]:
        paths = sorted(place.glob("*.toml")) if place.is_dir() else [place]
        for path in paths:
            yield path, registry.profiles.get(place)


def _tables(path: Path) -> dict[str, Any]:
    """Reads a file's tables by kind, and refuses an unknown format or kind."""
    tables = dict(_parsed(path.read_text("utf-8-sig")))
    if tables.pop("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise ValueError("its format_version is not the number 1, or needs a newer srstac")
    if unknown := set(tables) - _KINDS:
        raise ValueError(f"{min(unknown)!r} is none of {', '.join(sorted(_KINDS))}")
    return tables
