"""What a run was asked for, as its items record it, and the command that asks for it again."""

import json
import os
import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

import pystac
from pydantic import BaseModel, ValidationError

from srstac.catalog.aoi import path_of, read_aoi
from srstac.catalog.area import Area
from srstac.catalog.indices import common_index
from srstac.catalog.period import Period
from srstac.catalog.search import names
from srstac.engine.settings import Settings
from srstac.io.access import providers
from srstac.io.hrefs import redact, redact_text
from srstac.progress import printable
from srstac.schema import Json, Record
from srstac.source import Source
from srstac.stack.load import MAX_FRAMES

FIELD = "srstac:request"

# The arguments of `run` that shape a result, with their defaults. No other is recorded, and no
# other gets from an item into a command.
DEFAULTS: Json = {
    "collections": None, "bbox": None, "aoi": None, "datetime": None, "ids": None, "bands": None,
    "reference": None, "max_frames": MAX_FRAMES, "max_cloud": None, "mask": True,
    "radiometry": None, "sensor": None, "nodata": None, "decibels": False, "method": "auto",
    "scale": None, "options": None, "guide": None, "mtf": None, "psf": None, "sharpness": 1.0,
    "tile_size": None, "raw_samples": True, "helper_bands": True, "every": None, "align": True,
    "fill_clouds": False, "compress": "zstd", "keep_dtype": False, "requester_pays": False,
    "header_hosts": None,
}  # fmt: skip
_FLAGS = {"collections": "--collection", "options": "-o", "header_hosts": "--header-host"}

# No measurement is on record for these.
MOST_AOI_CHARACTERS = 10_000  # as every cell of a grid repeats it
LINE_CHARACTERS = 80

_SECRET_NAME = re.compile(r"token|secret|passw|credential|auth|(^|_|api)key$", re.I)
_API_ITEM = re.compile(r"(https?://.+)/collections/([^/]+)/items/[^/]+")
_UNKNOWN_SOURCE = "SOURCE, the catalog or the files that were read"


class Request(BaseModel):
    """The arguments of a run, without any secret."""

    source: list[str] = []  # a provider, a catalog, or files; empty if it is not known
    arguments: Json = {}  # those of `DEFAULTS` that depart from it
    lacks: list[str] = []  # in words, what has to be added to repeat the run


def request_of(imagery: Source, settings: Settings, every: str | None = None) -> Request:
    """Describes a run for its items. Paths become absolute, and URLs lose their queries."""
    lacks: list[str] = []
    given = {name: getattr(settings, name, None) for name in DEFAULTS}
    given |= {**imagery.selection, **settings.file_format._asdict(), "every": every}
    given["method"] = settings.method_name
    given["options"] = _options(settings, lacks)
    given["aoi"] = _aoi(given["aoi"], lacks)
    given["psf"] = settings.psf and _address(settings.psf, lacks)
    given["datetime"] = _period(given["datetime"])
    if access := imagery.selection.get("access"):
        given |= {"requester_pays": access.requester_pays, "header_hosts": access.hosts}
        lacks += [f"the header {name}, in SRSTAC_HEADERS" for name in access.headers]
    origin: Any = imagery.origin
    if imagery.is_address:
        places = origin if isinstance(origin, list | tuple) else [origin]
        source = [_address(place, lacks) for place in places]
    else:
        hrefs = [item.get_self_href() or "" for item in imagery.items]
        source, given["collections"] = _source_of_items(hrefs, lacks)
        given["ids"] = [item.id for item in imagery.items]
    return Request(source=source, arguments=_departures(given), lacks=lacks)


def recorded_request(item: pystac.Item) -> Request | None:
    """Returns the request in an item, or None if it has none that can be read."""
    with suppress(ValidationError):
        return Request.model_validate(item.properties.get(FIELD))
    return None


def rebuilt_request(item: pystac.Item, record: Record, bands: list[str]) -> Request:
    """Concludes a request from what went into a result with these bands, as far as that tells."""
    lacks: list[str] = []
    hrefs = [href for frame in record.frames for href in frame.hrefs]
    source, collections = _source_of_items(hrefs, lacks)
    given = {
        "collections": collections,
        "bbox": item.bbox and [round(degrees, 5) for degrees in item.bbox],
        "ids": [name for frame in record.frames for name in frame.items or [frame.id]],
        "bands": [_band_or_index(name, record) for name in bands],
        "reference": record.reference,
        "max_frames": max(len(record.frames), MAX_FRAMES),
        "method": record.method,
        "scale": record.scale,
        "options": _without_secrets(record.options, lacks),
        "guide": record.guide,
        "sharpness": record.sharpness,
        "fill_clouds": record.filled_share > 0,
    }
    return Request(source=source, arguments=_departures(given), lacks=lacks)


def command_of(request: Request, out: str) -> str:
    """Spells a request as a command for a POSIX shell, in lines that can be read."""
    places = [f"./{x}" if x.startswith("-") else redact(x) for x in request.source]
    phrases = [[place] for place in places or ["SOURCE"]]
    for name in DEFAULTS:
        phrases += _flags(name, request.arguments.get(name))
    lines = ["srstac run"]
    for words in [*phrases, ["--out", out]]:
        text = shlex.join(printable(word).replace("\n", " ") for word in words)
        if len(lines[-1]) + len(text) < LINE_CHARACTERS:
            lines[-1] += f" {text}"
        else:
            lines.append(f"  {text}")
    return " \\\n".join(lines)


def _flags(name: str, value: Any) -> Iterator[list[str]]:
    """Yields an argument's flag with its value, once for each entry of a dictionary."""
    flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
    if value is None or value == DEFAULTS[name]:
        return
    if isinstance(DEFAULTS[name], bool):
        yield [flag if value else f"--no-{flag.removeprefix('--')}"]
    elif isinstance(value, dict):
        yield from ([flag, f"{key}={_text(entry)}"] for key, entry in value.items())
    else:
        yield [flag, _text(value)]


def _text(value: Any) -> str:
    """Spells a value as the command line takes it."""
    if isinstance(value, list):
        return ",".join(map(_text, value))
    return redact_text(value) if isinstance(value, str) else json.dumps(value)


def _departures(given: Mapping[str, Any]) -> Json:
    """Returns the arguments that are set and not at their defaults, as JSON values."""
    plain = {name: _plain(given.get(name)) for name in DEFAULTS}
    for name in ("collections", "ids", "bands"):
        plain[name] = list(names(plain[name]))
    return {name: x for name, x in plain.items() if x not in (None, [], {}, DEFAULTS[name])}


def _plain(value: Any) -> Any:
    """Converts a value to one that JSON can hold."""
    if hasattr(value, "tolist"):  # of NumPy
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, Path):
        return _absolute(value)
    with suppress(TypeError, ValueError):
        return json.loads(json.dumps(value, allow_nan=False))
    return str(value)


def _absolute(path: Path) -> str:
    """Returns a path that holds from any folder. A link keeps its name, which may hold a date."""
    path = path.expanduser().absolute()
    if ".." in path.parts[:-1]:
        path = path.parent.resolve() / path.name
    return str(path)


def _address(place: str | os.PathLike[str], lacks: list[str]) -> str:
    """Returns a provider's name, a URL without its secrets, or an absolute path."""
    text = os.fspath(place)
    if "://" not in text:
        is_provider = text in providers() and not Path(text).is_file()
        return text if is_provider else _absolute(Path(text))
    if redact(text) != text:
        lacks.append(f"the query or the password of {redact(text)}")
    return redact(text)


def _source_of_items(hrefs: list[str], lacks: list[str]) -> tuple[list[str], list[str]]:
    """Returns the source in which items with these hrefs are found, and their collections."""
    hrefs = list(dict.fromkeys(map(redact, hrefs)))
    in_apis = [found for href in hrefs if (found := _API_ITEM.fullmatch(href))]
    if len(in_apis) == len(hrefs) and len({found[1] for found in in_apis}) == 1:
        return [in_apis[0][1]], [found[2] for found in in_apis]
    if len(hrefs) == 1 and hrefs[0]:
        return hrefs, []
    lacks.append(_UNKNOWN_SOURCE)
    return [], []


def _options(settings: Settings, lacks: list[str]) -> Json:
    """Returns the options that the method was given."""
    options = settings.options
    if not isinstance(settings.method, str):
        options = settings.method.options.model_dump(exclude_unset=True)
    return _without_secrets(options, lacks)


def _without_secrets(options: Mapping[str, Any], lacks: list[str]) -> Json:
    """Leaves out the options that are null or named like a secret, and redacts URLs."""
    kept = {}
    for name, value in _plain(options).items():
        if value is None:
            continue
        if _SECRET_NAME.search(name):
            lacks.append(f"the option {name}")
        else:
            kept[name] = _redacted(value)
    return kept


def _redacted(value: Any) -> Any:
    if isinstance(value, dict):
        return _without_secrets(value, [])
    if isinstance(value, list):
        return list(map(_redacted, value))
    return redact_text(value) if isinstance(value, str) else value


def _aoi(aoi: Any, lacks: list[str]) -> str | None:
    """Returns an area as the path of its file, or else as WKT in degrees."""
    if aoi is None:
        return None
    if path := path_of(aoi):
        return _address(path, lacks)
    area = aoi if isinstance(aoi, Area) else read_aoi(aoi)
    if len(area.lonlat.wkt) <= MOST_AOI_CHARACTERS:
        return str(area.lonlat.wkt)
    lacks.append("AOI, a file with the area")
    return "AOI"


def _period(period: Any) -> str | None:
    """Spells a period that was given as a date, or as its two ends."""
    if period is None or isinstance(period, str):
        return period
    parsed, whole = Period.parse(period), Period()
    ends = (parsed.start, parsed.end)
    return "/".join(".." if end in (whole.start, whole.end) else end.isoformat() for end in ends)


def _band_or_index(name: str, record: Record) -> str:
    formula = record.indices.get(name)
    if formula is None or common_index(name, formula):
        return name
    return f"{name}={formula}"
