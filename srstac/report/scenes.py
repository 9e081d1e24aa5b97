"""A scene of the page: one window of the ground, as the input and as each result show it."""

from collections.abc import Sequence
from dataclasses import dataclass

import xarray as xr

from srstac.engine.tiles import Window
from srstac.evaluation.windows import read_bands
from srstac.imaging import Floats
from srstac.publish.comparisons import Comparison, Entry
from srstac.publish.picture import display_bands, render
from srstac.publish.reading import read_result
from srstac.report.charts import Bar, ranking_bars
from srstac.report.details import Details, View, describe
from srstac.report.groups import Group
from srstac.report.images import compact_uri, exact_uri, thumbnail_uri
from srstac.report.results import Result
from srstac.report.window import enlarged_input, read_truth, shown_values, shown_window
from srstac.storage import Folder

OVERVIEW_PX, ICON_PX = 480, 96


@dataclass(frozen=True)
class Scene:
    lead: Result
    window: Window  # of the results' grid
    colours: str
    views: list[View]
    results: list[Details]
    overview: str | None
    icon: str
    comparison: Comparison | None

    @property
    def count(self) -> int:
        return len({result.id for result in self.results})

    @property
    def size(self) -> int:
        """Of its pictures, in bytes."""
        uris = [view.uri for view in self.views]
        for result in self.results:
            uris += [layer.picture.uri for layer in result.layers]
            uris += [frame.uri for frame in result.frames if frame.uri]
        return sum(map(len, uris))

    @property
    def is_detail(self) -> bool:
        return self.window[2:] != self.lead.shape

    @property
    def ranking(self) -> list[tuple[Entry, Bar | None]]:
        assert self.comparison
        return list(zip(self.comparison.entries, ranking_bars(self.comparison), strict=True))


def make_scene(group: Group, folder: Folder) -> Scene:
    datasets = {result: read_result(result.item) for result in group.results.values()}
    lead = max(datasets, key=lambda result: len(result.record.frames))
    data, bands = datasets[lead], display_bands(datasets[lead])
    window = shown_window(data, lead.record.scale, len(group.results))
    before = enlarged_input(data, lead.record.scale, window)
    stretch = shown_values(read_bands(data, bands, window), data) if before is None else before

    def picture(pixels: Floats) -> str:
        return exact_uri(render(shown_values(pixels, data), like=stretch))

    views, details = [], []
    if before is not None:
        is_composite = lead.record.reference is None and len(lead.record.frames) > 1
        caption = f"The {'frames’ median' if is_composite else 'input'}, enlarged by a cubic spline"
        views.append(View("before", "Before", caption, exact_uri(render(before))))
    for index, (label, result) in enumerate(group.results.items()):
        uri = picture(read_bands(datasets[result], bands, window))
        views.append(View(f"result-{index}", label, _caption(label, result), uri))
        details.append(describe(result, datasets[result], views[-1], window))
    name = group.comparison.truth_window if group.comparison else None
    if name and (truth := read_truth(folder, name, data, window)) is not None:
        views.append(View("truth", "Truth", "What the methods were scored against", picture(truth)))
    return Scene(
        lead=lead,
        window=window,
        colours=_colours(data, bands),
        views=views,
        results=details,
        overview=thumbnail_uri(lead.item, OVERVIEW_PX),
        icon=compact_uri(render(stretch), ICON_PX),
        comparison=group.comparison,
    )


def _caption(label: str, result: Result) -> str:
    count, guide = len(result.record.frames), result.record.guide
    start = "From" if label.startswith(result.record.method) else f"{result.record.method}, from"
    frames = f"{start} one frame" if count == 1 else f"{start} {count} frames"
    return f"{frames}, guided by {', '.join(guide)}" if guide else frames


def _colours(data: xr.Dataset, bands: Sequence[str]) -> str:
    names = [data[band].attrs.get("common_name", band) for band in bands]
    decibels = ", in dB" if data[bands[0]].attrs.get("units") in ("linear power", "dB") else ""
    if names == ["red", "green", "blue"]:
        return "natural colour"
    return f"{'false colour' if bands[1:] else 'grey'} ({', '.join(bands)}{decibels})"
