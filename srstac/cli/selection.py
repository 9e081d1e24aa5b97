"""The options that say which imagery a command works on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    import pystac
    import xarray as xr

    from srstac.catalog import Access
    from srstac.catalog.area import Area
    from srstac.stack.pieces import Piece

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
        from srstac.catalog import search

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

        from srstac.stack.loading import default_bands, load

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

    def pieces(self, every: str | None) -> "list[Piece]":
        """The inputs of each item: one, or a grid for a large area, and a series of either."""
        from srstac.catalog.aoi import area_from
        from srstac.stack.loading import default_bands, scenes_of
        from srstac.stack.pieces import cut_into_pieces
        from srstac.stack.scenes import Reading

        items = list(self.search())
        scenes = scenes_of(items, Reading(access=self._access()))
        band = (self.bands or default_bands(items))[0]
        return cut_into_pieces(scenes, band, area_from(self.bbox, self.aoi), every, self.max_frames)

    def load_piece(self, extra_bands: Sequence[str], piece: "Piece") -> "xr.Dataset":
        own = replace(self, reference=piece.reference or self.reference)
        if piece.cell:
            own = replace(own, bbox=None, aoi=piece.cell)
        return own.load(extra_bands, piece.items)

    def _access(self) -> "Access":
        from srstac.catalog import Access
        from srstac.catalog.searching import source_href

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


class _Lines(click.types.StringParamType):
    envvar_list_splitter = "\n"


def header_option(help: str) -> Callable[[Command], Command]:
    return click.option(
        "--header", "headers", type=_Lines(), metavar="'NAME: VALUE'", multiple=True,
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
