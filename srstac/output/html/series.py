"""A series as one scene: each date's pictures under one stretch, and the values for its curves."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import ceil, isqrt, sqrt

import numpy as np
import xarray as xr

from srstac.catalog.indices import calculate, common_indices, operands
from srstac.errors import ReadError
from srstac.imaging import Floats
from srstac.io import file_at
from srstac.output.catalog import COLLECTION, DROPPED
from srstac.output.html.charts import compact_uri, exact_uri, faithful_uri, thumbnail_uri
from srstac.output.html.frames import (
    MOST_FRAMES,
    FrameCard,
    SourceReader,
    chips,
    left_out_card,
    used_card,
)
from srstac.output.html.handover import handover
from srstac.output.html.layers import TRUST_LAYERS, PackedPlane, layers_of
from srstac.output.html.scenes import (
    ICON_PX,
    OVERVIEW_PX,
    Details,
    Moment,
    SceneView,
    Series,
    View,
    colours_in_words,
    enlarged_input,
    shown_values,
    shown_window,
    visual_stretch,
)
from srstac.output.html.views import Group, ResultView, middle_of
from srstac.output.picture import for_the_eye
from srstac.output.reading import read_result
from srstac.output.visual import stretched
from srstac.plugin import is_radar
from srstac.schema import Json
from srstac.stack.model import read_window
from srstac.stack.results import band_names, display_bands, formulas_of, read_bands
from srstac.windows import Window

# These limits let a page be mailed, however many dates it has; docs/report.md has its sizes.
MOST_PIXELS = 6_000_000  # of the pictures of all dates together
MOST_EXACT_PIXELS = 1_200_000  # with more, the pictures are compressed with a loss
MOST_VALUES = 2_500_000  # of all curves together
MOST_BANDS = 12

OFFERED_INDICES = ("ndvi", "ndwi", "nbr")  # of plants, water and burns, where the bands allow


@dataclass(frozen=True)
class _Painter:
    """Makes what the page holds of each date, alike for all."""

    lead: ResultView
    window: Window  # of the lead's grid
    stretch: Sequence[Json]
    bands: list[str]
    indices: dict[str, str]  # the formulas of those that the results lack
    block_px: int  # the side of the squares that a curve averages
    is_exact: bool

    def date(self, key: str, result: ResultView) -> tuple[Moment, Details]:
        data = read_result(result.item)
        window = self.window.moved(*self.lead.origin_in(result))
        shown = display_bands(data)
        values = {x: read_window(data[x].variable, window) for x in {*self.bands, *shown}}
        after = shown_values(np.stack([values[name] for name in shown]), data)
        pictures = {"after": self._uri(after)}
        if (before := enlarged_input(data, result.record.scale, window)) is not None:
            pictures["before"] = self._uri(before)
        planes = {name: PackedPlane.of(x, self.block_px) for name, x in self._curves(values, data)}
        packed = {name: plane.packed for name, plane in planes.items() if plane}
        moment = Moment(key, result.period, result.times[0].timestamp(), pictures, packed)
        layers = layers_of(data, window, result.record.scale, only=TRUST_LAYERS)
        return moment, Details(key, result.period, result, layers)

    def _uri(self, values: Floats) -> str:
        encode = exact_uri if self.is_exact else faithful_uri
        return encode(stretched(values, self.stretch))

    def _curves(
        self, values: Mapping[str, Floats], data: xr.Dataset
    ) -> Iterator[tuple[str, Floats]]:
        for name in self.bands:
            yield name, for_the_eye(values[name], data[name].attrs.get("units"))
        by_colour = {_colour_of(data[name]): values[name] for name in self.bands}
        for name, formula in self.indices.items():
            yield name, calculate(formula, by_colour)


def make_series(group: Group, sources: SourceReader, problems: list[str]) -> SceneView:
    """Makes the scene of a series. Dates that cannot be read are noted in `problems`."""
    results = list(group.results.values())
    lead = max(results, key=lambda result: result.record.quality.valid_share)
    data = read_result(lead.item)
    painter = _painter(lead, data, len(results))
    moments, details = [], []
    for index, result in enumerate(results):
        try:
            moment, described = painter.date(f"date-{index}", result)
        except ReadError as error:
            if result is lead:
                raise
            problems.append(f"Left out: {error}")
        else:
            moments.append(moment)
            details.append(described)
    start = [each.result for each in details].index(lead)
    values = shown_values(read_bands(data, display_bands(data), painter.window), data)
    series = Series(
        moments=moments,
        start=start,
        curves=_curve_units(data, painter),
        block_px=painter.block_px,
        is_exact=painter.is_exact,
        frames=_frames(results, lead, data, painter, sources),
        handover=handover([lead, *results], band_names(data)),
    )
    return SceneView(
        lead=lead,
        window=painter.window,
        colours=colours_in_words(data, values, painter.stretch),
        views=_views(moments[start].pictures),
        results=details,
        overview=thumbnail_uri(lead.item, OVERVIEW_PX),
        icon=compact_uri(stretched(values, painter.stretch), ICON_PX),
        series=series,
    )


def _views(pictures: Mapping[str, str]) -> list[View]:
    """Names the pictures of the date that is shown first. A cube keeps no input."""
    if "before" not in pictures:
        return [View("after", "Chosen date", "The result", pictures["after"])]
    return [
        View("before", "Before", "The input, enlarged by a cubic spline", pictures["before"]),
        View("after", "After", "The result", pictures["after"]),
    ]


def _painter(lead: ResultView, data: xr.Dataset, count: int) -> _Painter:
    """Chooses how much of each of so many dates the page holds."""
    window = middle_of(shown_window(data, lead.record.scale), isqrt(MOST_PIXELS // count))
    pixel_count = count * window.height * window.width
    bands = band_names(data)[:MOST_BANDS]
    colours = {_colour_of(data[x]) for x in bands if data[x].attrs.get("units") == "reflectance"}
    formulas = {name: common_indices()[name].formula for name in OFFERED_INDICES}
    indices = {
        name: formula
        for name, formula in formulas.items()
        if name not in bands and colours.issuperset(operands(formula))
    }
    block_px = ceil(sqrt(pixel_count * (len(bands) + len(indices)) / MOST_VALUES))
    is_exact = pixel_count <= MOST_EXACT_PIXELS
    return _Painter(lead, window, visual_stretch(lead, data), bands, indices, block_px, is_exact)


def _colour_of(band: xr.DataArray) -> str:
    """Returns the name by which a formula knows a band. Landsat's near infrared is nir08."""
    return str(band.attrs.get("common_name", band.name)).replace("nir08", "nir")


def _curve_units(data: xr.Dataset, painter: _Painter) -> dict[str, str]:
    """Returns the units of each band or index that has a curve. Indices come first."""
    own_indices = [name for name in formulas_of(data) if name in painter.bands]
    curves = dict.fromkeys([*own_indices, *painter.indices], "")
    for name in painter.bands:
        units = data[name].attrs.get("units", "")
        curves[name] = "dB" if is_radar(units) else units
    return curves


def _frames(
    results: Sequence[ResultView],
    lead: ResultView,
    data: xr.Dataset,
    painter: _Painter,
    sources: SourceReader,
) -> list[FrameCard]:
    """Describes the frames that the time control does not reach: in composites, or left out."""
    shown = {result.record.reference for result in results}
    users = {x.id: (x, result) for result in results for x in result.record.frames}
    used = {name: pair for name, pair in users.items() if name not in shown}
    known = {name for frame, _ in users.values() for name in (frame.id, *frame.items)}
    reasons = _dropped_by_collection(lead)
    reasons |= {x.id: x.reason for result in results for x in result.record.dropped}
    left_out = {name: reason for name, reason in sorted(reasons.items()) if name not in known}
    pictures = sources.pictures(lead, data, painter.window, [*left_out, *used], painter.stretch)
    cards = []
    for number, (frame, result) in enumerate(used.values(), 1):
        if frame.id not in pictures and number <= MOST_FRAMES:
            with suppress(ReadError):  # which its date has reported
                pictures = chips(read_result(result.item), result.record) | pictures
        cards.append(used_card(frame, result.record, pictures.get(frame.id), number))
    return cards + [left_out_card(name, why, pictures.get(name)) for name, why in left_out.items()]


def _dropped_by_collection(result: ResultView) -> dict[str, str]:
    """Returns why sources went into no item of a result's collection, by their ids."""
    if not result.item.collection_id:
        return {}
    folder, name = file_at(f"{result.item.self_href.rsplit('/', 2)[0]}/{COLLECTION}")
    with suppress(ReadError, ValueError, KeyError, TypeError):  # the page can do without
        listed = json.loads(folder.read(name) or b"")[DROPPED]
        return {str(entry["id"]): str(entry["reason"]) for entry in listed}
    return {}
