"""A scene of the page: one window of the ground, and what is shown and said of each result."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from math import isqrt

import numpy as np
import rasterio
import xarray as xr
from rasterio.errors import RasterioError

from srstac.errors import ReadError
from srstac.imaging import Floats
from srstac.io.folder import Folder
from srstac.output.html.charts import (
    Bar,
    Dot,
    MtfChart,
    compact_uri,
    exact_uri,
    mtf_chart,
    phase_dots,
    ranking_bars,
    thumbnail_uri,
)
from srstac.output.html.frames import FrameCard, SourceReader, chips, frame_cards
from srstac.output.html.ground import ground_of
from srstac.output.html.handover import Handover, handover
from srstac.output.html.layers import LayerView, Legend, layers_of, legends
from srstac.output.html.views import Group, ResultView, middle_of, period_in_words
from srstac.output.picture import COLOUR_ENDS, ColourScale, for_the_eye, render
from srstac.output.reading import read_result
from srstac.output.visual import VISUAL, stretch_of
from srstac.plugin import is_radar
from srstac.quality.findings import findings, headline
from srstac.schema import Comparison, Entry, Finding, Json, Record
from srstac.stack.model import BEFORE, grid_of
from srstac.stack.results import band_names, display_bands, read_bands
from srstac.validation.scores import MAX_WINDOW_PX, baseline_of, window_of
from srstac.windows import Window

# These limits keep a page small; see docs/report.md. No measurement is on record.
MOST_SCENE_PIXELS = 5_000_000  # of all its results together
OVERVIEW_PX, ICON_PX = 480, 96


def shown_window(result: xr.Dataset, scale: int, result_count: int = 1) -> Window:
    """Returns the window of the result's grid that a scene of so many results shows.

    It is the middle of what the item keeps of its input, or else of the result.
    """
    band = display_bands(result)[0]
    kept = window_of(result, band, scale) or Window(0, 0, *result[band].shape)
    return middle_of(kept, min(MAX_WINDOW_PX, isqrt(MOST_SCENE_PIXELS // result_count)))


def enlarged_input(result: xr.Dataset, scale: int, window: Window) -> Floats | None:
    """Returns the input's display bands (band, y, x), enlarged and ready for the eye.

    It returns None if the result was written without its input there.
    """
    bands = display_bands(result)
    if BEFORE not in result.coords or not set(bands) <= set(result["band"].values):
        return None
    # Radar is enlarged in dB: a spline through linear power would ring, and flatter the result.
    chosen = result.sel(band=bands)
    coarse = chosen[BEFORE].copy(data=shown_values(chosen[BEFORE].values, result))
    inside = window.overlap(Window(0, 0, *result[bands[0]].shape))
    rows, cols = inside.slices()
    cut = chosen.assign_coords({BEFORE: coarse.variable}).isel(y=rows, x=cols)
    if min(inside.shape) < 2 or not (baseline := baseline_of(cut, bands, scale)):
        return None
    known = baseline.window.moved(*inside.origin)
    enlarged = np.full((len(bands), *window.shape), np.nan, np.float32)
    enlarged[:, *known.slices(window)] = baseline.bicubic
    return enlarged


def visual_stretch(result: ResultView, data: xr.Dataset) -> list[Json]:
    """Returns the stretch of a result's `visual`, or the one that it would have."""
    for asset in result.item.get_assets(role=VISUAL).values():
        stored = asset.extra_fields.get("srstac:stretch", [])
        if [each.get("band") for each in stored] == display_bands(data):
            return list(stored)
    return stretch_of(data)


def shown_values(pixels: Floats, result: xr.Dataset) -> Floats:
    """Converts pixels (band, y, x) of the result's display bands to the values to stretch."""
    units = (result[band].attrs.get("units") for band in display_bands(result))
    return np.stack(list(map(for_the_eye, pixels, units)))


def encode_truth(pixels: Floats, result: xr.Dataset, window: Window) -> bytes:
    """Returns a GeoTIFF of the truth (band, y, x) in a window of the result's display bands."""
    bands = display_bands(result)
    grid = grid_of(result[bands[0]])[window.slices()]
    with rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff", count=len(bands), height=grid.height, width=grid.width, nodata=np.nan,
            dtype="float32", crs=grid.crs, transform=grid.transform, compress="deflate",
        ) as file:  # fmt: skip
            file.write(pixels)
            file.descriptions = bands
        return bytes(memory.read())


def read_truth(folder: Folder, name: str, result: xr.Dataset, window: Window) -> Floats | None:
    """Reads a window of what `encode_truth` stored, or None if a user has deleted it."""
    if "/" in name:
        return None
    content = folder.read(name)
    if not content:
        return None
    try:
        with rasterio.MemoryFile(content) as memory, memory.open(driver="GTiff") as file:
            corner = file.transform.c, file.transform.f
            pixels = file.read()
    except RasterioError as error:
        raise ReadError(f"{folder.href(name)} is damaged. Delete it.") from error
    left, top = ~grid_of(result[display_bands(result)[0]]).transform @ corner
    stored = Window(round(top), round(left), *pixels.shape[1:])
    shown = np.full((len(pixels), *window.shape), np.nan, np.float32)
    part = stored.overlap(window)
    shown[:, *part.slices(window)] = pixels[:, *part.slices(stored)]
    return shown


@dataclass(frozen=True)
class View:
    """A picture of the scene's window that the slider can show."""

    key: str
    name: str
    caption: str
    uri: str


@dataclass(frozen=True)
class Details:
    """All that a scene says of one of its results. A series says the last two once for all."""

    key: str
    label: str
    result: ResultView
    layers: dict[str, LayerView]
    frames: list[FrameCard] = field(default_factory=list)
    handover: Handover | None = None

    @property
    def id(self) -> str:
        return self.result.id

    @property
    def record(self) -> Record:
        return self.result.record

    @property
    def headline(self) -> str:
        return headline(self.record)

    @property
    def findings(self) -> list[Finding]:
        return findings(self.record)

    @property
    def mtf(self) -> MtfChart | None:
        return mtf_chart(self.record)

    @property
    def phases(self) -> list[Dot]:
        return phase_dots(self.record)


@dataclass(frozen=True)
class Moment:
    """One date of a series, as series.js takes it."""

    key: str
    label: str
    seconds: float  # since 1970
    pictures: dict[str, str]  # the URIs of "after", and of "before" if the result keeps its input
    curves: dict[str, Json]  # the packed plane of each band or index that has data


@dataclass(frozen=True)
class Series:
    """What a scene has besides if its results are the dates of a series."""

    moments: list[Moment]
    start: int  # the index of the date that is shown first
    curves: dict[str, str]  # the units of each band or index
    block_px: int  # the side of the squares that a curve averages
    is_exact: bool  # whether the pictures are stored without loss
    frames: list[FrameCard]
    handover: Handover


@dataclass(frozen=True)
class SceneView:
    """A scene as its template shows it. `lead` is its result with the most frames or data."""

    lead: ResultView
    window: Window  # of the lead's grid
    colours: str
    views: list[View]
    results: list[Details]
    overview: str | None
    icon: str
    comparison: Comparison | None = None
    series: Series | None = None

    @property
    def count(self) -> int:
        """The number of different results."""
        return len({result.id for result in self.results})

    @property
    def title(self) -> str:
        if not self.series:
            return self.lead.title
        period = period_in_words([time for each in self.results for time in each.result.times])
        return ", ".join(filter(None, (self.lead.sensor, period)))

    @property
    def outline(self) -> list[str]:
        """A few phrases that say what it is."""
        if not self.series:
            return self.lead.outline
        phrases = (self.lead.refinement, f"a series of {self.count} dates", self.lead.place)
        return list(filter(None, phrases))

    @property
    def first(self) -> Details:
        """The result that is described when the page opens."""
        return self.results[self.series.start if self.series else 0]

    @cached_property
    def legends(self) -> list[Legend]:
        most_frames = max(len(result.record.frames) for result in self.results)
        return list(legends([result.layers for result in self.results], most_frames))

    @cached_property
    def script_data(self) -> Json:
        """What the page's script needs besides the markup."""
        return {
            "width": self.window.width,
            "height": self.window.height,
            "origin": [self.window.left, self.window.top],
            "ground": ground_of(self.lead.grid, self.window),
            "legends": {legend.name: asdict(legend) for legend in self.legends},
            "layers": {
                result.key: {name: layer.plane.packed for name, layer in result.layers.items()}
                for result in self.results
            },
            "dates": self.series and list(map(asdict, self.series.moments)),
        }

    @property
    def size(self) -> int:
        """The size of its pictures and values, in bytes."""
        cards = [card for result in self.results for card in result.frames]
        if self.series:
            cards += self.series.frames
        uris = [view.uri for view in self.views] + [x.picture.uri for x in cards if x.picture]
        return sum(map(len, uris)) + len(str(self.script_data))

    @property
    def is_detail(self) -> bool:
        """Whether the window is only a part of the result."""
        return self.window.shape != self.lead.shape

    @property
    def ranking(self) -> list[tuple[Entry, Bar | None]]:
        assert self.comparison
        return list(zip(self.comparison.entries, ranking_bars(self.comparison), strict=True))


def make_scene(group: Group, folder: Folder, sources: SourceReader) -> SceneView:
    datasets = {result: read_result(result.item) for result in group.results.values()}
    lead = max(datasets, key=lambda result: len(result.record.frames))
    data = datasets[lead]
    bands = display_bands(data)
    window = shown_window(data, lead.record.scale, len(group.results))
    before = enlarged_input(data, lead.record.scale, window)
    stretch = before
    if stretch is None:
        stretch = shown_values(read_bands(data, bands, window), data)

    scale = ColourScale.of(data)

    def picture(pixels: Floats) -> str:
        return exact_uri(render(shown_values(pixels, data), stretch, scale))

    views, details = [], []
    if before is not None:
        is_composite = lead.record.reference is None and len(lead.record.frames) > 1
        subject = "frames’ median" if is_composite else "input"
        caption = f"The {subject}, enlarged by a cubic spline"
        views.append(View("before", "Before", caption, exact_uri(render(before, scale=scale))))
    for index, (label, result) in enumerate(group.results.items()):
        own = datasets[result]
        key = f"result-{index}"
        views.append(
            View(key, label, _caption(label, result), picture(read_bands(own, bands, window)))
        )
        layers = layers_of(own, window, result.record.scale)
        frames = _frames(result, own, window, sources if result is lead else None)
        details.append(
            Details(key, label, result, layers, frames, handover([result], band_names(own)))
        )
    if group.comparison and group.comparison.truth_window:
        truth = read_truth(folder, group.comparison.truth_window, data, window)
        if truth is not None:
            caption = "What the methods were scored against"
            views.append(View("truth", "Truth", caption, picture(truth)))
    return SceneView(
        lead=lead,
        window=window,
        colours=colours_in_words(data, stretch),
        views=views,
        results=details,
        overview=thumbnail_uri(lead.item, OVERVIEW_PX),
        icon=compact_uri(render(stretch, scale=scale), ICON_PX),
        comparison=group.comparison,
    )


def _frames(
    result: ResultView, data: xr.Dataset, window: Window, sources: SourceReader | None
) -> list[FrameCard]:
    """Describes a result's frames, with pictures from their source or else the item's chips."""
    record = result.record
    pictures = chips(data, record)
    if sources:
        ids = [frame.id for frame in record.frames] + [frame.id for frame in record.dropped]
        pictures |= sources.pictures(result, data, window, ids, visual_stretch(result, data))
    return frame_cards(record, pictures)


def _caption(label: str, result: ResultView) -> str:
    record = result.record
    start = "From" if label.startswith(record.method) else f"{record.method}, from"
    frames = "one frame" if len(record.frames) == 1 else f"{len(record.frames)} frames"
    caption = f"{start} {frames}"
    if record.guide:
        caption += f", guided by {', '.join(record.guide)}"
    return caption


def colours_in_words(data: xr.Dataset, like: Floats, stretch: Sequence[Json] = ()) -> str:
    """Says how the bands are shown: in a `stretch`, or else by the range of `like`."""
    bands = display_bands(data)
    if scale := ColourScale.of(data):
        ends = (stretch[0]["black"], stretch[0]["white"]) if stretch else scale.ends_for(like)
        first, last = COLOUR_ENDS[scale.name]
        low, high = (f"{end:.3g}".replace("-", "−") for end in ends)
        return f"colours of {bands[0]}, from {first} at {low} to {last} at {high}"
    names = [data[band].attrs.get("common_name", band) for band in bands]
    if names == ["red", "green", "blue"]:
        return "natural colour"
    kind = "false colour" if len(bands) > 1 else "grey"
    shown = ", ".join(bands)
    if is_radar(data[bands[0]].attrs.get("units")):
        shown += ", in dB"
    return f"{kind} ({shown})"
