"""A command's options from a job file and from SRSTAC_* variables.

Keys and variables are the command's own flags, so a new flag needs nothing here.
"""

import json
import logging
import os
import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import click

from srstac.errors import UsageError

logger = logging.getLogger(__name__)

PREFIX = "SRSTAC_"
# Kubernetes sets these for each service, such as one named srstac-scheduler.
_SERVICE_VARIABLE = re.compile(r"_(SERVICE_HOST|PORT)(_|$)")
_SEPARATORS = {
    "bbox": ",",
    "point": ",",
    "guide": ",",
    "datetime": "/",
}  # of single values that have parts
_RIVALS = (
    {"bbox", "aoi", "point"},
    {"bbox", "aoi", "size"},
    {"workers", "scheduler"},
    {"every", "reference"},
)

Layer = dict[str, Any]  # by parameter name, the text or texts that its flag would be given


def job_options(command: click.Command) -> click.Command:
    """Adds --job and the variables. It goes above `click.command`."""
    job = click.Option(
        ["--job"], metavar="FILE|URL", expose_value=False,
        help="Options as YAML or JSON. Each also has a variable, such as SRSTAC_MAX_CLOUD. "
        "Flags win over variables, and those over the file.",
    )  # fmt: skip
    params = [*command.params, job]
    return _JobCommand(
        command.name, command.context_settings, command.callback, params, command.help,
        command.epilog, command.short_help,
    )  # fmt: skip


class _JobCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        parsed, _, _ = self.make_parser(ctx).parse_args(list(args))
        flags = {name: v for name, v in parsed.items() if isinstance(v, str | list | bool)}
        if ctx.resilient_parsing or "help" in flags:
            return super().parse_args(ctx, args)
        keys = {key: param for param in self.params if param.nargs > 0 for key in _keys(param)}
        given = _over(_from_variables(ctx, keys), flags)
        if href := given.get("job"):
            given = _over(_from_file(ctx, keys, href, given), given)
        ctx.default_map = given
        rest = super().parse_args(ctx, args)
        if "options" in flags:  # click has dropped those that the flags leave alone
            ctx.params["options"] = keys["options"].process_value(ctx, given["options"])
        return rest


def _keys(param: click.Parameter) -> list[str]:
    """The flag's name, and for one that can be repeated its plural too."""
    name = max(param.opts, key=len).lstrip("-").replace("-", "_")
    return [f"{name}s", name] if param.name == f"{name}s" else [name]


def _over(lower: Layer, upper: Layer) -> Layer:
    """A value replaces its rival too, and a method's options are merged one by one."""
    replaced = {name for rivals in _RIVALS if rivals & upper.keys() for name in rivals}
    kept = {name: value for name, value in lower.items() if name not in replaced}
    return kept | upper | {"options": [*lower.get("options", []), *upper.get("options", [])]}


def _from_variables(ctx: click.Context, keys: dict[str, click.Parameter]) -> Layer:
    known, layer = {PREFIX + key.upper(): param for key, param in keys.items()}, {}
    for name, text in sorted(os.environ.items()):
        if not name.startswith(PREFIX) or not text.strip() or _SERVICE_VARIABLE.search(name):
            continue
        if param := known.get(name):
            lines = [line.strip() for line in text.splitlines() if line.strip()]
            value = lines if param.multiple else text.strip()
            _check(ctx, param, value, name)
            layer[str(param.name)] = value
        elif close := get_close_matches(name.removeprefix(PREFIX).lower(), keys, 1, 0.75):
            logger.warning("%s is ignored. Did you mean %s?", name, PREFIX + close[0].upper())
    return layer


def _from_file(
    ctx: click.Context, keys: dict[str, click.Parameter], href: str, given: Layer
) -> Layer:
    from srstac.cli.job_file import read_job
    from srstac.io.access import Access
    from srstac.io.hrefs import redact

    headers, hosts = (
        keys[key].process_value(ctx, given.get(key, ())) for key in ("headers", "header_hosts")
    )
    layer: Layer = {}
    for written, value in read_job(href, Access(dict(headers), hosts)).items():
        key, place = written.lstrip("-").replace("-", "_"), f"{redact(href)}, key {written!r}"
        if key == "job" or key not in keys:
            raise UsageError(f"{place}: {_unknown(key, keys.keys() - {'job'})}")
        param = keys[key]
        if param.name in layer:
            raise UsageError(f"{place}: it stands twice, in two spellings. Keep one.")
        if value is not None:
            try:
                texts = _repeated(param, value) if param.multiple else _single(param, value)
            except ValueError as error:
                raise UsageError(f"{place}: {error}.") from None
            _check(ctx, param, texts, place)
            layer[str(param.name)] = texts
    return layer


def _unknown(key: str, known: Iterable[str]) -> str:
    names = sorted({*known, "format_version"})
    if close := get_close_matches(key.lower(), names, 1, 0.65):
        return f"there is no such key. Did you mean {close[0]!r}?"
    return f"there is no such key. A method's own go under 'options'. The keys: {', '.join(names)}."


def _check(ctx: click.Context, param: click.Parameter, value: Any, place: str) -> None:
    try:
        param.process_value(ctx, value)
    except click.BadParameter as error:
        raise UsageError(f"{place}: {error.message.rstrip('.')}.") from None


def _single(param: click.Parameter, value: Any) -> str:
    from srstac.cli.job_file import with_numbers

    if param.name == "aoi" and isinstance(value, dict):
        return json.dumps(with_numbers(value))
    text = _text(value, _SEPARATORS.get(str(param.name)))
    return text.removesuffix(".0") if isinstance(param.type, click.types.IntParamType) else text


def _repeated(param: click.Parameter, value: Any) -> list[str]:
    metavar = param.metavar or ""
    sign = "=" if "=" in metavar else ":" if ":" in metavar else None
    if isinstance(value, dict) and sign:
        return [f"{k}{sign}{_text(v, ',')}" for k, v in value.items() if v is not None]
    if not isinstance(value, list):
        return [_text(value)]
    texts = [text for part in value for text in _repeated(param, part)]
    is_one_scaling = param.name == "radiometry" and not re.search("[=,]", "".join(texts))
    return [",".join(texts)] if texts and is_one_scaling else texts


def _text(value: Any, separator: str | None = None) -> str:
    if isinstance(value, list) and separator:
        return separator.join(map(_text, value))
    if isinstance(value, list | dict):
        found = "a list" if isinstance(value, list) else "keys and values"
        raise ValueError(f"it takes a plain value here, not {found}")
    if value is None or not str(value).strip():
        raise ValueError("a value is empty. Fill it in, or remove it")
    return str(value).lower() if isinstance(value, bool) else str(value).strip()
