"""Reads a job file, YAML or JSON, into mappings, lists and text.

Every value stays as it was typed, as on a command line. YAML's own types would turn `off` into
False, the id `0012` into 10 and `2024-06-01` into a date, and leave `1e-4` as text all the same.
"""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import yaml

from srstac.errors import ReadError, UsageError
from srstac.io import file_at, limits
from srstac.io.access import Access, Location
from srstac.io.documents import decode, read_bytes
from srstac.io.hrefs import absolute, redact

FORMAT_VERSION = "1"
# The limits of docs/catalogs.md. No measurement is on record for them.
MAX_BYTES = 16 * 2**20
MAX_YAML_VALUES = 300_000

_AS_TYPED: dict[str, Any] = {"parse_int": str, "parse_float": str, "parse_constant": str}
_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {"str", "int", "float", "bool", "null", "timestamp", "seq", "map", "value"}


def read_job(href: str, access: Access) -> dict[str, Any]:
    """Reads a job's keys, all but `format_version`. A null is None."""
    name = redact(href)
    data = _fetch(href, access)
    if len(data) > MAX_BYTES:
        raise UsageError(f"{name} is too large for a job file, at over 16 MB. Check the path.")
    try:
        try:
            job = _parse(decode(data, name))
        except ReadError:  # another code page does no harm in a comment
            job = _parse(data.decode(errors="replace"))
            if "\\ufffd" in json.dumps(job):
                raise
    except ReadError as error:
        raise UsageError(str(error)) from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{name}: {error}.") from None
    if not isinstance(job, dict) or not job:
        raise UsageError(f"{name} holds no job. Write lines of `key: value`, such as `scale: 2`.")
    version = job.pop("format_version", "1")  # a file without one is of the first format
    if version not in (FORMAT_VERSION, f"{FORMAT_VERSION}.0"):
        raise UsageError(
            f"{name} has format_version {version}, and this srstac reads {FORMAT_VERSION}. "
            "Upgrade srstac, or correct the number."
        )
    return job


def _fetch(href: str, access: Access) -> bytes:
    if "://" not in href or href.startswith(("file://", "http://", "https://")):
        return read_bytes(Location(absolute(href), access))
    folder, name = file_at(href)
    data = folder.read(name)
    if data is None:
        raise ReadError(f"There is no job file at {redact(href)}. Check the address.")
    return data


def _parse(text: str) -> Any:
    """Parses JSON or YAML. A fault is a `ValueError` whose text can follow the file's name."""
    # What pasting from a web page or a chat brings along, and comments in JSON. Lines keep count.
    text = re.sub(r"(?m)^(```|[ \t]*//).*", "", text)
    if "\xa0" in text:
        text = re.sub(r"(?m)(^|(?<=[:-]))[ \xa0]+", lambda spaces: " " * len(spaces[0]), text)
    json_fault = None
    if text.lstrip().startswith("{"):  # YAML refuses the tabs that indent much JSON
        try:
            return json.loads(text, object_pairs_hook=_mapping, **_AS_TYPED)
        except json.JSONDecodeError as error:
            json_fault = f"line {error.lineno}, column {error.colno} is not JSON: {error.msg}"
    try:
        nodes = [n for n in yaml.compose_all(text, _loader(text)) if n.value != ""]
    except yaml.YAMLError as error:
        raise ValueError(json_fault or _yaml_fault(error)) from None
    if len(nodes) > 1:
        raise ValueError("it holds several documents. Give one job a file")
    return _value(nodes[0], set()) if nodes else None


def _loader(text: str) -> Any:
    """Returns the YAML loader, once it has checked that the text is within the limits.

    libyaml's is quick, but deep nesting would overflow its stack.
    """
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    depth = 0
    for count, event in enumerate(yaml.parse(text, loader)):
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        if depth > limits.MAX_DEPTH:
            raise ValueError(f"it is nested over {limits.MAX_DEPTH} deep. Write plain values")
        if count > MAX_YAML_VALUES:
            raise ValueError(
                f"it holds over {MAX_YAML_VALUES:,} values. Save it as JSON, or give a large area "
                "as a file"
            )
    return loader


def _yaml_fault(error: yaml.YAMLError) -> str:
    """Describes a fault without YAML's own excerpt of the line, which may hold a token."""
    if isinstance(error, yaml.MarkedYAMLError) and (mark := error.problem_mark):
        return (
            f"line {mark.line + 1}, column {mark.column + 1} is not YAML: {error.problem}. "
            "Indent with spaces, and quote values that hold `: ` or start with a symbol"
        )
    return "it holds control characters. Save it as plain text"


def _value(node: yaml.Node, seen: set[yaml.Node]) -> Any:
    """Converts a YAML node to plain values. `seen` gathers the lists and mappings met so far."""
    line = node.start_mark.line + 1
    tag = node.tag.removeprefix(_TAG)
    if tag not in _PLAIN_TAGS:
        raise ValueError(f"line {line} uses YAML's {tag}. Write the value out")
    if isinstance(node, yaml.ScalarNode):
        return None if tag == "null" else node.value
    if node in seen:  # aliases of aliases grow without bound
        raise ValueError(f"an alias repeats what starts on line {line}. Write it out")
    seen.add(node)
    if isinstance(node, yaml.SequenceNode):
        return [_value(child, seen) for child in node.value]
    return _mapping((_value(key, seen), _value(value, seen)) for key, value in node.value)


def _mapping(pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
    """Makes a dict of pairs, and refuses a key that is repeated or is no text."""
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if not isinstance(key, str):
            raise ValueError("a key is not a name. Look for a template's {{ }} left unfilled")
        if key.strip() in mapping:
            raise ValueError(f"the key {key!r} stands twice. Keep one")
        mapping[key.strip()] = value
    return mapping


def with_numbers(value: Any) -> Any:
    """Restores the coordinates of inline GeoJSON."""
    if isinstance(value, dict):
        return {key: with_numbers(part) for key, part in value.items()}
    if isinstance(value, list):
        return [with_numbers(part) for part in value]
    with suppress(ValueError, TypeError):
        return float(value)
    return value
