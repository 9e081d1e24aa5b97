"""The options that several commands share."""

from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import Any

import click

import srstac

Command = Callable[..., Any]


def _names(ctx: click.Context, param: click.Parameter, values: Sequence[str]) -> tuple[str, ...]:
    """Splits the values of a repeated flag at their commas."""
    return tuple(name.strip() for value in values for name in value.split(",") if name.strip())


def _headers(ctx: click.Context, param: click.Parameter, lines: Sequence[str]) -> Any:
    """Parses lines of 'Name: value' into pairs."""
    pairs = [line.partition(":") for line in lines if line.strip()]
    if not all(colon and len(name.split()) == 1 for name, colon, _ in pairs):
        raise click.BadParameter("write it as 'Name: value'")
    return tuple((name.strip(), value.strip()) for name, _, value in pairs)


def _scalings(ctx: click.Context, param: click.Parameter, texts: Sequence[str]) -> Any:
    """Parses [BAND=]SCALE,OFFSET by band, with "*" where no band is named."""
    try:
        return {text.rpartition("=")[0].strip() or "*": scaling(text) for text in texts}
    except ValueError:
        raise click.BadParameter("write it as 0.0001,-0.1 or red=0.0001,-0.1") from None


def scaling(text: str) -> tuple[float, float]:
    """Parses SCALE,OFFSET. The offset is 0 if it is left out."""
    scale, _, offset = text.rpartition("=")[2].partition(",")
    return float(scale), float(offset or 0)


class _LineList(click.types.StringParamType):
    """Text whose environment variable holds one value on each line."""

    envvar_list_splitter = "\n"


def header_option(help: str) -> Callable[[Command], Command]:
    return click.option(
        "--header", "headers", type=_LineList(), metavar="'NAME: VALUE'", multiple=True,
        callback=_headers, envvar="SRSTAC_HEADERS", help=help,
    )  # fmt: skip


_LIST: dict[str, Any] = {"multiple": True, "callback": _names}
_SEARCH = [
    click.argument("source"),
    click.option("-c", "--collection", "collections", metavar="ID", help="Collections.", **_LIST),
    click.option("--bbox", metavar="W,S,E,N", help="The area, in degrees."),
    click.option(
        "--aoi",
        metavar="FILE",
        help="The area: GeoJSON, Esri JSON, WKT, GeoPackage, Shapefile or KML.",
    ),
    click.option("--point", metavar="LON,LAT", help="The area: the middle of a square."),
    click.option("--size", metavar="LENGTH", help="That square's side. [default: 5km]"),
    click.option("--datetime", metavar="RANGE", help="Such as 2024, 2024-06/2024-08 or 2024-06/.."),
    click.option("--ids", metavar="ID,...", help="Only these items.", **_LIST),
    header_option("An HTTP header for the source's host. Or SRSTAC_HEADERS, one a line."),
    click.option(
        "--header-host", "header_hosts", metavar="HOST", help="Another host to get them.", **_LIST
    ),
    click.option("--requester-pays", is_flag=True, help="Accept AWS's bill for such buckets."),
]
_LOAD = [
    click.option(
        "--bands",
        metavar="NAME,...",
        help="Common or native names, rgb, all, or Sentinel-2's twelve as surface. "
        "For run also indices: ndvi, 'sr=nir/red'. "
        "[default: blue, green, red and nir; of radar, each polarisation]",
        **_LIST,
    ),
    click.option("--reference", metavar="ID|DATE", help="The acquisition that the result shows."),
    click.option(
        "--max-frames",
        type=click.IntRange(1),
        metavar="N",
        default=32,
        help="Keep the N clearest acquisitions. [default: 32]",
    ),
    click.option(
        "--max-cloud",
        type=click.FloatRange(0, 100),
        metavar="PCT",
        help="Drop frames with more cloud inside the area.",
    ),
    click.option("--mask/--no-mask", default=True, help="Mask clouds and shadows. [default: mask]"),
    click.option(
        "--radiometry",
        metavar="[BAND=]SCALE,OFFSET",
        multiple=True,
        callback=_scalings,
        help="Use these in place of what the items declare.",
    ),
    click.option("--sensor", metavar="NAME", help="Of files: such as sentinel-2 or landsat-oli."),
    click.option(
        "--nodata", type=float, metavar="N", help="Of files: the value of missing pixels."
    ),
    click.option("--decibels", is_flag=True, help="Radar in dB instead of linear power."),
]


def parse_options(context: click.Context, parameter: click.Parameter, pairs: Any) -> dict[str, str]:
    """Parses repeated KEY=VALUE, as a click callback."""
    if wrong := [pair for pair in pairs if "=" not in pair]:
        raise click.BadParameter(f"{wrong[0]!r} is not KEY=VALUE, such as preset=paper.")
    split = (pair.split("=", 1) for pair in pairs)
    return {key.strip().replace("-", "_"): value.strip() for key, value in split}


def parse_guide(context: click.Context, parameter: click.Parameter, text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


_SETTINGS = [
    click.option(
        "--scale", type=int, help="Output pixels to an input pixel. [default: 2, or a model's own]"
    ),
    click.option(
        "--guide", default="", metavar="BANDS", callback=parse_guide,
        help="Finer bands that lend their detail.",
    ),
    click.option("--mtf", type=float, help="The blur to undo, as its transfer at Nyquist."),
    click.option("--psf", type=click.Path(path_type=Path), help="A blur measured by `srstac psf`."),
    click.option(
        "--sharpness", default=1.0, show_default=True,
        help="From 0.5, softer, to 1.5, crisper. 1 is faithful.",
    ),
    click.option("--tile-size", type=int, help="In input pixels. It sets the memory used."),
    click.option(
        "--device", type=click.Choice(["auto", "cpu", "gpu"], False), default="auto",
        show_default=True, help="Where to compute.",
    ),
]  # fmt: skip


_TRUTH = [
    click.option(
        "--truth", metavar="FILE_OR_ITEM",
        help="An image of the same ground, at least as fine as the result and on any grid.",
    ),
    click.option(
        "--truth-bands", metavar="NAME,...", help="The names of that file's bands, in order."
    ),
    click.option(
        "--truth-radiometry", type=scaling, metavar="SCALE,OFFSET",
        help="Its value = stored × scale + offset. [default: as it declares]",
    ),
    click.option("--truth-nodata", type=float, metavar="N", help="Its stored value for no data."),
    click.option("--match-light", is_flag=True, help="Give it the result's mean and contrast."),
    click.option(
        "--register/--no-register", default=True,
        help="Take out a shift between it and the result. [default: register]",
    ),
]  # fmt: skip


def search_options(command: Command) -> Command:
    """Adds SOURCE and the filters of a search. Those for a login become the argument `access`."""
    return _with_access(command, _SEARCH)


def selection_options(command: Command) -> Command:
    """Adds what `search_options` adds, and the options for loading."""
    return _with_access(command, [*_SEARCH, *_LOAD])


def settings_options(command: Command) -> Command:
    """Adds the options that any method takes."""
    return _with_options(command, _SETTINGS)


def truth_options(command: Command) -> Command:
    """Adds the options of a truth. They become the argument `truth`, None without --truth."""

    @wraps(command)
    def bundled(truth: str | None, match_light: bool, register: bool, **values: Any) -> Any:
        hints = {key: values.pop(f"truth_{key}") for key in ("bands", "radiometry", "nodata")}
        if truth is not None:
            given = srstac.Truth(truth, match_light=match_light, register=register, **hints)
            return command(truth=given, **values)
        if match_light or not register or any(hint is not None for hint in hints.values()):
            raise click.UsageError("These options describe a truth. Name it with --truth.")
        return command(truth=None, **values)

    return _with_options(bundled, _TRUTH)


def _with_access(command: Command, options: Sequence[Callable[[Command], Command]]) -> Command:
    """Adds options, and passes those for a login as the one argument `access`."""

    @wraps(command)
    def bundled(
        headers: Any, header_hosts: Any, requester_pays: bool = False, **values: Any
    ) -> Any:
        unset = [name for name in ("collections", "ids") if not values[name]]
        access = srstac.Access(dict(headers), header_hosts, requester_pays)
        return command(access=access, **values | dict.fromkeys(unset))

    return _with_options(bundled, options)


def _with_options(command: Command, options: Sequence[Callable[[Command], Command]]) -> Command:
    for option in reversed(options):
        command = option(command)
    return command
