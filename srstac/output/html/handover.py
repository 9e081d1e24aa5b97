"""What a reader takes away: the files to open, and the command that makes them again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

import pystac

from srstac.output.collection_assets import MOSAIC, PARQUET
from srstac.output.html.views import ResultView
from srstac.output.request import command_of, rebuilt_request, recorded_request
from srstac.output.visual import VISUAL
from srstac.stack.model import BEFORE, FILLED, FRAMES, SUPPORT, UNCERTAINTY

MOST_COMMANDS = 4  # of a series that several runs have added to; no measurement is on record

_ITEM = "The STAC item: how the result was made, and how good it is. srstac.open reads it."
_LAYERS = {
    UNCERTAINTY: "The error to expect in each band, as one standard deviation.",
    SUPPORT: "How many frames lie behind each pixel.",
    FILLED: "The days to the date that filled a cloudy pixel, and 0 where it was seen.",
    BEFORE: "A sample of the input, to compare with.",
    FRAMES: "A chip of each frame that was used.",
}
_COLLECTION_FILES = {
    f"../{MOSAIC}": "The bands of the whole collection as one layer for a GIS, the latest on top.",
    f"../{PARQUET}": "A table of the collection's items, as stac-geoparquet.",
}


@dataclass(frozen=True)
class Command:
    text: str
    is_recorded: bool  # or else it was concluded from the result
    lacks: tuple[str, ...]


@dataclass(frozen=True)
class Handover:
    """The files of a result or a series, and the commands that made it."""

    folder: str | None  # within the output; None for a single file or a cube
    files: dict[str, str]  # what each is, by its name; the one to open first leads
    commands: list[Command]


def handover(results: Sequence[ResultView], bands: list[str]) -> Handover:
    """Describes one result, or the dates of a series by the first that is given."""
    item = results[0].item
    folder = None
    if not _whole_file(item):
        folder = "/".join(filter(None, (item.collection_id, item.id)))
    commands = dict.fromkeys(_command(x, bands) for x in results if recorded_request(x.item))
    shown = list(commands)[:MOST_COMMANDS] or [_command(results[0], bands)]
    return Handover(folder, dict(_files(results[0], bands)), shown)


def _whole_file(item: pystac.Item) -> PurePosixPath | None:
    """Returns the single file or the cube that holds a result, if it has no folder of its own."""
    asset = item.assets.get("data")
    if not asset or PurePosixPath(asset.href).parent.name == item.id:
        return None
    return PurePosixPath(asset.href)


def _command(result: ResultView, bands: list[str]) -> Command:
    recorded = recorded_request(result.item)
    request = recorded or rebuilt_request(result.item, result.record, bands)
    file = _whole_file(result.item)
    out = f"again{file.suffix}" if file else "again"
    return Command(command_of(request, out), recorded is not None, tuple(request.lacks))


def _files(result: ResultView, bands: list[str]) -> Iterator[tuple[str, str]]:
    item = result.item
    listed = ", ".join(bands)
    if file := _whole_file(item):
        if result.cube:
            yield file.name, f"The cube of {listed} on all dates, for srstac.open_series or xarray."
        else:
            yield file.name, f"Open this in a GIS. It holds the values of {listed}."
            yield file.with_suffix(".json").name, _ITEM
        return
    pictures_first = sorted(item.assets, key=lambda key: not item.assets[key].has_role(VISUAL))
    for key in pictures_first:
        yield PurePosixPath(item.assets[key].href).name, _purpose(key, item.assets[key])
    yield f"{item.id}.json", _ITEM
    if item.collection_id:
        yield from _COLLECTION_FILES.items()


def _purpose(key: str, asset: pystac.Asset) -> str:
    """Says what an asset's file is for."""
    if asset.has_role(VISUAL):
        return "Open this in a GIS or a web map. It is a picture that needs no adjusting."
    if asset.has_role("thumbnail"):
        return "A small picture of the whole result."
    if asset.has_role("data"):
        units = asset.extra_fields.get("unit")
        return f"The values of {key}{f', as {units}' if units else ''}, to measure with."
    return _LAYERS.get(key) or f"{asset.title or 'A layer of the method'}."
