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
_TEST_DATA_VARIABLE = "SRSTAC_DATA"  # of the tests and benchmarks, and no slip for SRSTAC_NODATA
# What joins the parts of a single value that a job gives as a list.
_SEPARATORS = {"bbox": ",", "point": ",", "guide": ",", "datetime": "/"}
# How like a known name a slip has to be, from 0 to 1, to be taken for it. Neither was measured.
_VARIABLE_LIKENESS = 0.75
_KEY_LIKENESS = 0.65
# The options of one set exclude each other.
_RIVALS = (
    {"bbox", "aoi", "point"},
    {"bbox", "aoi", "size"},
    {"workers", "scheduler"},
    {"source", "more_files"},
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
    """A command whose defaults come from the variables and the job file."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        parsed, _, _ = self.make_parser(ctx).parse_args(list(args))
        flags = {name: v for name, v in parsed.items() if isinstance(v, str | list | bool)}
        help_option = self.get_help_option(ctx)
        if ctx.resilient_parsing or (help_option and help_option.name in flags):
            return super().parse_args(ctx, args)
        keys = {key: param for param in self.params if param.nargs > 0 for key in _keys(param)}
        given = _over(_from_variables(ctx, keys), flags)
        if href := given.get("job"):
            given = _over(_from_file(ctx, keys, href, given), given)
        ctx.default_map = given
        rest = super().parse_args(ctx, args)
        if "options" in flags:  # click has dropped those that the flags leave alone
            ctx.params["options"] = keys["options"].process_value(ctx, given["options"])
        if href and str(ctx.params.get("out")).lower().endswith((".tif", ".tiff")):
            from srstac.io.overlap import refuse_overlap

            refuse_overlap([f"{ctx.params['out'].rpartition('.')[0]}.json"], [href])
        return rest


def _keys(param: click.Parameter) -> list[str]:
    """Lists the flag's name, and for one that can be repeated its plural too."""
    name = max(param.opts, key=len).lstrip("-").replace("-", "_")
    if param.name == f"{name}s":
        return [f"{name}s", name]
    return [name]


def _over(lower: Layer, upper: Layer) -> Layer:
    """Lays one layer over another.

    A value replaces its rival too, and a method's options are merged one by one.
    """
    replaced = {name for rivals in _RIVALS if rivals & upper.keys() for name in rivals}
    kept = {name: value for name, value in lower.items() if name not in replaced}
    return kept | upper | {"options": [*lower.get("options", []), *upper.get("options", [])]}


def _from_variables(ctx: click.Context, keys: dict[str, click.Parameter]) -> Layer:
    """Reads the SRSTAC_* variables, and warns of those that look like a slip."""
    known = {PREFIX + key.upper(): param for key, param in keys.items()}
    layer: Layer = {}
    for name, text in sorted(os.environ.items()):
        if not name.startswith(PREFIX) or not text.strip() or _SERVICE_VARIABLE.search(name):
            continue
        if param := known.get(name):
            lines = [line.strip() for line in text.splitlines() if line.strip()]
            value = lines if param.multiple else text.strip()
            _check(ctx, param, value, name)
            layer[str(param.name)] = value
            continue
        if name == _TEST_DATA_VARIABLE:
            continue
        key = name.removeprefix(PREFIX).lower()
        if close := get_close_matches(key, keys, 1, _VARIABLE_LIKENESS):
            logger.warning("%s is ignored. Did you mean %s?", name, PREFIX + close[0].upper())
    return layer


def _from_file(
    ctx: click.Context, keys: dict[str, click.Parameter], href: str, given: Layer
) -> Layer:
    """Reads a job file, with the headers that the flags and variables have `given`."""
    from srstac.cli.job_file import read_job
    from srstac.io.access import Access
    from srstac.io.hrefs import redact

    headers = keys["headers"].process_value(ctx, given.get("headers", ()))
    hosts = keys["header_hosts"].process_value(ctx, given.get("header_hosts", ()))
    layer: Layer = {}
    for written, value in read_job(href, Access(dict(headers), hosts)).items():
        key = written.lstrip("-").replace("-", "_")
        place = f"{redact(href)}, key {written!r}"
        if key == "job" or key not in keys:
            raise UsageError(f"{place}: {_unknown(key, keys.keys() - {'job'})}")
        param = keys[key]
        if param.name in layer:
            raise UsageError(f"{place}: it stands twice, in two spellings. Keep one.")
        takes_several = any(each.name == "more_files" for each in ctx.command.params)
        if value is not None:
            try:
                if key == "source" and takes_several and isinstance(value, list) and value:
                    value, *layer["more_files"] = (_single(param, each) for each in value)
                texts = _repeated(param, value) if param.multiple else _single(param, value)
            except ValueError as error:
                raise UsageError(f"{place}: {error}.") from None
            _check(ctx, param, texts, place)
            layer[str(param.name)] = texts
    return layer


def _unknown(key: str, known: Iterable[str]) -> str:
    """Says that a key is unknown, with the nearest key or else all of them."""
    names = sorted({*known, "format_version"})
    if close := get_close_matches(key.lower(), names, 1, _KEY_LIKENESS):
        return f"there is no such key. Did you mean {close[0]!r}?"
    return f"there is no such key. A method's own go under 'options'. The keys: {', '.join(names)}."


def _check(ctx: click.Context, param: click.Parameter, value: Any, place: str) -> None:
    """Refuses a value that its flag would refuse, in a message that names its `place`."""
    try:
        param.process_value(ctx, value)
    except click.BadParameter as error:
        raise UsageError(f"{place}: {error.message.rstrip('.')}.") from None


def _single(param: click.Parameter, value: Any) -> str:
    """Converts a job's value to the text of a flag that is given once."""
    from srstac.cli.job_file import with_numbers

    if param.name == "aoi" and isinstance(value, dict):
        return json.dumps(with_numbers(value))
    text = _text(value, _SEPARATORS.get(str(param.name)))
    if isinstance(param.type, click.types.IntParamType):
        return text.removesuffix(".0")
    return text


def _repeated(param: click.Parameter, value: Any) -> list[str]:
    """Converts a job's value to the texts of a flag that can be repeated."""
    metavar = param.metavar or ""
    sign = next((sign for sign in "=:" if sign in metavar), None)  # as in KEY=VALUE
    if isinstance(value, dict) and sign:
        return [f"{k}{sign}{_text(v, ',')}" for k, v in value.items() if v is not None]
    if not isinstance(value, list):
        return [_text(value)]
    texts = [text for part in value for text in _repeated(param, part)]
    is_one_scaling = param.name == "radiometry" and not re.search("[=,]", "".join(texts))
    if texts and is_one_scaling:
        return [",".join(texts)]
    return texts


def _text(value: Any, separator: str | None = None) -> str:
    """Converts a plain value to text, and also a list if there is a separator to join it with."""
    if isinstance(value, list) and separator:
        return separator.join(map(_text, value))
    if isinstance(value, list | dict):
        found = "a list" if isinstance(value, list) else "keys and values"
        raise ValueError(f"it takes a plain value here, not {found}")
    if value is None or not str(value).strip():
        raise ValueError("a value is empty. Fill it in, or remove it")
    if isinstance(value, bool):
        return str(value).lower()
    return str(value).strip()
