"""The dates that a result used or left out: a picture of each, and the reason in plain words."""

import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from math import isqrt
from pathlib import Path

import numpy as np
import pystac
import xarray as xr
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_reproject

from srstac.catalog.area import Area
from srstac.catalog.indices import operands
from srstac.catalog.items import period_of
from srstac.errors import SrstacError
from srstac.imaging import Floats
from srstac.io.hrefs import is_remote, redact_text
from srstac.output.html.charts import exact_uri, faithful_uri
from srstac.output.html.views import ResultView, day, middle_of, period_in_words
from srstac.output.picture import for_the_eye, render
from srstac.output.request import Request, recorded_request
from srstac.output.visual import stretched
from srstac.schema import Json, Record, UsedFrame
from srstac.source import Source
from srstac.stack.load import load_frames
from srstac.stack.model import FRAMES, grid_of
from srstac.stack.results import display_bands
from srstac.windows import Window

logger = logging.getLogger(__name__)

# These limits keep a page small; see docs/report.md. No measurement is on record.
MOST_FRAMES = 120
MOST_FRAME_PIXELS = 1_500_000  # of all the frames of a scene together
MOST_SIDE_PX = 320

# The arguments of a run that it takes to find its items again, and to read them as it did.
_FINDING = ("collections", "datetime", "bands", "radiometry", "sensor", "nodata")
_SCALING = ("radiometry", "decibels")
_PLAIN_REASONS = {
    r"not among the (\d+) clearest \w+": r"Only the \1 clearest dates were taken",
    r"no clear pixel in the area": "Cloud, shadow or a gap covers the whole area",
    r"(\d+%) cloud, above the limit of (.+)": r"Cloud covers \1 of the area, and the limit is \2",
    r"could not be registered: no texture in common": (
        "It could not be lined up with the others, as it shares no detail with them"
    ),
    r"no clear pixels where the reference has them": "It is clear only where the date shown is not",
    r"the same acquisition as (.+)": r"It repeats the overpass of \1",
    r"outside the area": "It lies outside the area",
    r"unreadable: (.+)": r"Its files could not be read: \1",
    r"(\S+) uses one frame": r"The method \1 takes only one date",
}


@dataclass(frozen=True)
class Picture:
    """A date's picture, and what it shows."""

    uri: str
    caption: str
    date: str | None = None


@dataclass(frozen=True)
class FrameCard:
    id: str
    date: str
    role: str  # in two or three words
    reason: str
    picture: Picture | None
    number: int | None = None  # from 1; None if it was left out


def frame_cards(record: Record, pictures: Mapping[str, Picture]) -> list[FrameCard]:
    """Describes a result's frames: those that it used, and then those that it left out."""
    used = [used_card(x, record, pictures.get(x.id), n) for n, x in enumerate(record.frames, 1)]
    left_out = [left_out_card(x.id, x.reason, pictures.get(x.id)) for x in record.dropped]
    return used + left_out


def used_card(frame: UsedFrame, record: Record, picture: Picture | None, number: int) -> FrameCard:
    date = period_in_words([time for time in (frame.acquired, frame.acquired_until) if time])
    role = f"Used for {frame.trusted_share:.0%}"
    reason = f"It lent detail to {frame.trusted_share:.0%} of the result."
    if frame.trusted_share < 1:
        reason += " Elsewhere it is cloudy, or unlike the other dates."
    if frame.id == record.reference:
        role, reason = "The date shown", "The result shows this date, in its light and position."
    down, right = frame.shift_px.get("red") or next(iter(frame.shift_px.values()))
    shift = f" Its shift is {right:+z.2f}, {down:+z.2f} input pixels, to the right and down."
    return FrameCard(frame.id, date, role, reason + shift.replace("-", "−"), picture, number)


def left_out_card(name: str, reason: str, picture: Picture | None) -> FrameCard:
    date = picture.date if picture else None
    return FrameCard(name, date or name, "Left out", plain_reason(reason), picture)


def plain_reason(reason: str) -> str:
    """Turns the reason that an item records into a sentence."""
    reason = redact_text(reason).rstrip(".")
    for pattern, sentence in _PLAIN_REASONS.items():
        if found := re.fullmatch(pattern, reason):
            return f"{found.expand(sentence)}."
    return f"{reason[:1].upper()}{reason[1:]}."


def chips(data: xr.Dataset, record: Record) -> dict[str, Picture]:
    """Returns the chips that an item keeps of the frames that it used, by their ids."""
    if FRAMES not in data.coords:
        return {}
    units = data[display_bands(data)[0]].attrs.get("units") or data[FRAMES].attrs.get("units")
    values = for_the_eye(data[FRAMES][:MOST_FRAMES].values, units)
    together = np.concatenate(list(values))[None]  # one stretch lets haze and light show
    caption = "A chip of one band, hatched where it has no clear data."
    return {
        frame.id: Picture(exact_uri(render(chip[None], like=together)), caption)
        for frame, chip in zip(record.frames, values, strict=False)
    }


@dataclass
class SourceReader:
    """Reads dates from the source of their run, as an item keeps none that it left out."""

    fetch: bool  # whether a source on the network may be read
    _sources: dict[str, Source] = field(default_factory=dict)  # by request; files are read once

    def pictures(
        self,
        result: ResultView,
        data: xr.Dataset,
        window: Window,
        ids: Iterable[str],
        stretch: Sequence[Json],
    ) -> dict[str, Picture]:
        """Returns the middle of a result's window on each of these dates that can be read."""
        parts = {frame.id: frame.items for frame in result.record.frames if frame.items}
        wanted = {name: parts.get(name, [name]) for name in islice(ids, MOST_FRAMES)}
        request = recorded_request(result.item)
        if not (wanted and request and result.item.bbox):
            return {}
        items = self._items(request, [name for names in wanted.values() for name in names])
        grid = _input_grid(data, window, result.record.scale, len(wanted))
        pictures = {}
        for name, names in wanted.items():
            if own := [items[x] for x in names if x in items]:
                with suppress(SrstacError):  # for which it may well have been left out
                    pictures[name] = _picture(own, request, grid, result.record, stretch)
        return pictures

    def _items(self, request: Request, ids: Sequence[str]) -> dict[str, pystac.Item]:
        """Finds those of a run's items again that may be read, by their ids."""
        places = request.source
        if not places or not (self.fetch or all(Path(x).is_absolute() for x in places)):
            return {}
        selection = {name: x for name, x in request.arguments.items() if name in _FINDING}
        try:
            source = Source(places if places[1:] else places[0], selection)
            source = self._sources.setdefault(request.model_dump_json(), source)
            found = source.items_with_ids(ids)
        except SrstacError as error:
            logger.info("The source cannot be read, so some dates have no picture. %s", error)
            return {}
        return {item.id: item for item in found if self.fetch or _is_local(item)}


def _is_local(item: pystac.Item) -> bool:
    return not any(is_remote(x.get_absolute_href() or x.href) for x in item.assets.values())


def _input_grid(data: xr.Dataset, window: Window, scale: int, count: int) -> GeoBox:
    """Returns the middle of a window in input pixels, as much as a page holds of so many dates."""
    side_px = min(MOST_SIDE_PX, isqrt(MOST_FRAME_PIXELS // count))
    middle = middle_of(window.coarsened(scale), side_px).scaled(scale)
    return grid_of(data[display_bands(data)[0]])[middle.slices()].zoom_out(scale)


def _picture(
    items: Sequence[pystac.Item],
    request: Request,
    grid: GeoBox,
    record: Record,
    stretch: Sequence[Json],
) -> Picture:
    """Reads one date on a grid, with its clouds. In place of an index it shows one of its bands."""
    bands = [each["band"] for each in stretch]
    formula = record.indices.get(bands[0])
    if formula:
        bands = operands(formula)[:1]
    area = Area(grid.extent.geom, str(grid.crs))
    scaling = {name: x for name, x in request.arguments.items() if name in _SCALING}
    stack = load_frames(items, bands, aoi=area, mask=False, **scaling).stack
    values = np.stack([_on_grid(stack[name][0], grid) for name in bands])
    image = render(values) if formula else stretched(values, stretch)
    caption = f"As it was delivered, with its clouds: {', '.join(bands)}."
    return Picture(faithful_uri(image), caption, day(period_of(items[0]).start))


def _on_grid(band: xr.DataArray, grid: GeoBox) -> Floats:
    placed = xr_reproject(band.compute(), grid, resampling="nearest", dst_nodata=np.nan)
    return for_the_eye(placed.values, band.attrs.get("units"))
