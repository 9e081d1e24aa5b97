"""The options that several commands share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    import pystac
    import xarray as xr

    from srstac.catalog.area import Area
    from srstac.io.access import Access
    from srstac.stack.partition import Partition


Command = Callable[..., Any]


@dataclass(frozen=True)
class Selection:
    source: str
    collections: tuple[str, ...] = ()
    bbox: str | None = None
    aoi: "str | Area | None" = None
    datetime: str | None = None
    ids: tuple[str, ...] = ()
    max_cloud: float | None = None
    headers: tuple[tuple[str, str], ...] = ()
    header_hosts: tuple[str, ...] = ()
    bands: tuple[str, ...] = ()
    reference: str | None = None
    max_frames: int = 32
    mask: bool = True
    radiometry: tuple[tuple[str, tuple[float, float]], ...] = ()  # no band's name means all
    decibels: bool = False
    requester_pays: bool = False

    def __repr__(self) -> str:
        return "Selection(...)"  # the source and the headers may hold tokens

    def search(self, max_cloud: float | None = None) -> "pystac.ItemCollection":
        from srstac.catalog.search import search

        return search(
            self.source,
            collections=self.collections,
            bbox=self.bbox,
            aoi=self.aoi,
            datetime=self.datetime,
            ids=self.ids,
            max_cloud=max_cloud,
            access=self._access(),
        )

    def load(
        self, extra_bands: Sequence[str] = (), items: "Sequence[pystac.Item] | None" = None
    ) -> "xr.Dataset":
        """The stack of the chosen bands and then `extra_bands`, from `items` or a new search."""
        items = items or list(self.search())  # a cloudy scene may be clear over the area

        from srstac.stack.load import default_bands, load

        bands = [*(self.bands or default_bands(items)), *extra_bands]
        by_band = dict(self.radiometry)
        for_all = dict.fromkeys(bands, by_band.pop("")) if "" in by_band else {}
        return load(
            items,
            bands,
            bbox=self.bbox,
            aoi=self.aoi,
            reference=self.reference,
            max_frames=self.max_frames,
            max_cloud=self.max_cloud,
            mask=self.mask,
            radiometry=for_all | by_band,
            decibels=self.decibels,
            access=self._access(),
        )

    def pieces(self, every: str | None) -> "list[Partition]":
        """The inputs of each item: one, or a grid for a large area, and a series of either."""
        from srstac.catalog.area import area_from
        from srstac.stack.granules import ReadOptions
        from srstac.stack.load import default_bands, granules_of
        from srstac.stack.partition import partition

        items = list(self.search())
        scenes = granules_of(items, ReadOptions(access=self._access()))
        band = (self.bands or default_bands(items))[0]
        return partition(scenes, band, area_from(self.bbox, self.aoi), every, self.max_frames)

    def load_piece(self, extra_bands: Sequence[str], piece: "Partition") -> "xr.Dataset":
        own = replace(self, reference=piece.reference or self.reference)
        if piece.cell:
            own = replace(own, bbox=None, aoi=piece.cell)
        return own.load(extra_bands, piece.items)

    def _access(self) -> "Access":
        from srstac.catalog.search import source_href
        from srstac.io.access import Access

        hosts = (*self.header_hosts, source_href(self.source)) if self.headers else ()
        return Access(dict(self.headers), hosts, self.requester_pays)


def _names(ctx: click.Context, param: click.Parameter, values: Sequence[str]) -> tuple[str, ...]:
    return tuple(name.strip() for value in values for name in value.split(",") if name.strip())


def _headers(ctx: click.Context, param: click.Parameter, lines: Sequence[str]) -> Any:
    pairs = [line.partition(":") for line in lines if line.strip()]
    if not all(colon and len(name.split()) == 1 for name, colon, _ in pairs):
        raise click.BadParameter("write it as 'Name: value'")
    return tuple((name.strip(), value.strip()) for name, _, value in pairs)


def _scalings(ctx: click.Context, param: click.Parameter, texts: Sequence[str]) -> Any:
    try:
        return tuple((text.rpartition("=")[0].strip(), scaling(text)) for text in texts)
    except ValueError:
        raise click.BadParameter("write it as 0.0001,-0.1 or red=0.0001,-0.1") from None


def scaling(text: str) -> tuple[float, float]:
    scale, _, offset = text.rpartition("=")[2].partition(",")
    return float(scale), float(offset or 0)


class _LineList(click.types.StringParamType):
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
        "--aoi", metavar="FILE", help="The area: GeoJSON, WKT, GeoPackage, Shapefile or KML."
    ),
    click.option("--datetime", metavar="RANGE", help="Such as 2024, 2024-06/2024-08 or 2024-06/.."),
    click.option("--ids", metavar="ID,...", help="Only these items.", **_LIST),
    header_option("An HTTP header for the source's host. Or SRSTAC_HEADERS, one a line."),
    click.option(
        "--header-host", "header_hosts", metavar="HOST", help="Another host to get them.", **_LIST
    ),
]
_LOAD = [
    click.option(
        "--bands", metavar="NAME,...", help="Common or native names. [default: usual]", **_LIST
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
    click.option("--decibels", is_flag=True, help="Radar in dB instead of linear power."),
    click.option("--requester-pays", is_flag=True, help="Accept AWS's bill for such buckets."),
]


def search_options(command: Command) -> Command:
    """Adds SOURCE and the search filters, and passes them as the one argument `selection`."""
    return _with_selection(command, _SEARCH)


def selection_options(command: Command) -> Command:
    """As `search_options`, with the options for loading too."""
    return _with_selection(command, [*_SEARCH, *_LOAD])


def _with_selection(command: Command, options: Sequence[Callable[[Command], Command]]) -> Command:
    @wraps(command)
    def bundled(*args: Any, **values: Any) -> Any:
        own = {f.name: values.pop(f.name) for f in fields(Selection) if f.name in values}
        return command(*args, selection=Selection(**own), **values)

    decorated: Command = bundled
    for option in reversed(options):
        decorated = option(decorated)
    return decorated


def parse_options(context: click.Context, parameter: click.Parameter, pairs: Any) -> dict[str, str]:
    """A click callback for repeated KEY=VALUE."""
    if wrong := [pair for pair in pairs if "=" not in pair]:
        raise click.BadParameter(f"{wrong[0]!r} is not KEY=VALUE, such as preset=paper.")
    split = (pair.split("=", 1) for pair in pairs)
    return {key.strip().replace("-", "_"): value.strip() for key, value in split}


def parse_guide(context: click.Context, parameter: click.Parameter, text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


_SETTINGS = [
    click.option("--scale", default=2, show_default=True, help="Output pixels to an input pixel."),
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
        "--device", type=click.Choice(["auto", "cpu", "gpu"]), default="auto", show_default=True,
        help="Where to compute.",
    ),
]  # fmt: skip


def settings_options(command: Command) -> Command:
    """Adds the arguments of a `Recipe` that any method takes."""
    for option in reversed(_SETTINGS):
        command = option(command)
    return command


@dataclass(frozen=True)
class Truth:
    place: str
    bands: str | None
    radiometry: tuple[float, float] | None
    nodata: float | None
    match_light: bool
    register: bool

    def open(self, like: "xr.Dataset") -> "xr.Dataset":
        from srstac.catalog.search import names
        from srstac.quality.truth import open_truth

        bands = names(self.bands)
        return open_truth(
            self.place, like, bands=bands, radiometry=self.radiometry, nodata=self.nodata
        )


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


def truth_options(command: Command) -> Command:
    """Passes them as the one argument `truth`, which is None without --truth."""

    @wraps(command)
    def bundled(
        *args: Any, truth: str | None, match_light: bool, register: bool, **values: Any
    ) -> Any:
        hints = {key: values.pop(f"truth_{key}") for key in ("bands", "radiometry", "nodata")}
        if truth is not None:
            given = Truth(truth, match_light=match_light, register=register, **hints)
            return command(*args, truth=given, **values)
        if match_light or not register or any(hint is not None for hint in hints.values()):
            raise click.UsageError("These options describe a truth. Name it with --truth.")
        return command(*args, truth=None, **values)

    decorated: Command = bundled
    for option in reversed(_TRUTH):
        decorated = option(decorated)
    return decorated
