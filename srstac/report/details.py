"""What the page says of one result: its findings, charts, layers and frames."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import xarray as xr

from srstac.engine.tiles import Window
from srstac.publish.picture import display_bands, for_the_eye, render
from srstac.quality.findings import Finding, findings
from srstac.record import Record, UsedFrame
from srstac.report.charts import Dot, MtfChart, mtf_chart, phase_dots
from srstac.report.images import Coloured, colour, exact_uri
from srstac.report.results import Result, day

MOST_FRAMES = 48
MOST_LAYERS = 6
HEADLINES = 4


@dataclass(frozen=True)
class View:
    """A picture of the scene's window that the slider can show."""

    key: str
    name: str
    caption: str
    uri: str


@dataclass(frozen=True)
class Layer:
    name: str
    title: str
    units: str
    picture: Coloured


@dataclass(frozen=True)
class Frame:
    id: str
    date: str
    shift: str
    role: str
    uri: str | None


@dataclass(frozen=True)
class Details:
    id: str
    label: str
    view: View
    record: Record
    findings: list[Finding]
    mtf: MtfChart | None
    phases: list[Dot]
    layers: list[Layer]
    frames: list[Frame]

    @property
    def headlines(self) -> list[Finding]:
        return self.findings[:HEADLINES]

    @property
    def dropped(self) -> dict[str, str]:
        return {frame.id: frame.reason for frame in self.record.dropped}


def describe(result: Result, data: xr.Dataset, view: View, window: Window) -> Details:
    record = result.record
    return Details(
        id=result.id,
        label=view.name,
        view=view,
        record=record,
        findings=findings(record),
        mtf=mtf_chart(record),
        phases=phase_dots(record),
        layers=list(islice(_layers(data, record, window), MOST_LAYERS)),
        frames=_frames(data, record),
    )


def _layers(data: xr.Dataset, record: Record, window: Window) -> Iterator[Layer]:
    for name, layer in data.data_vars.items():
        if not layer.attrs.get("auxiliary"):
            continue
        title, units = layer.attrs.get("long_name", ""), layer.attrs.get("units", "")
        if "band" in layer.dims:
            band = display_bands(data)[0]
            layer, units = layer.sel(band=band), data[band].attrs.get("units", "")
            title = f"{title}, of {band}"
        values = layer[*window.slices()].values.astype(np.float32)
        if name == "support":
            picture = colour(np.where(values > 0, values, np.nan), len(record.frames))
        else:
            picture = colour(values)
        if picture:
            yield Layer(str(name), title, "frames" if name == "support" else units, picture)


def _frames(data: xr.Dataset, record: Record) -> list[Frame]:
    frames = record.frames[:MOST_FRAMES]
    uris: list[str | None] = [None] * len(frames)
    if "frames" in data.coords:
        units = data[display_bands(data)[0]].attrs.get("units")
        chips = for_the_eye(data["frames"][:MOST_FRAMES].values, units)
        together = np.concatenate(list(chips))[None]  # one stretch lets haze and light show
        uris = [exact_uri(render(chip[None], like=together)) for chip in chips]
    return [_frame(frame, record, uri) for frame, uri in zip(frames, uris, strict=True)]


def _frame(frame: UsedFrame, record: Record, uri: str | None) -> Frame:
    down, right = frame.shift_px.get("red") or next(iter(frame.shift_px.values()))
    shown = frame.id == record.reference
    return Frame(
        id=frame.id,
        date=day(frame.acquired) if frame.acquired and not frame.acquired_until else "no one date",
        shift=f"shift {right:+z.2f}, {down:+z.2f}".replace("-", "−"),
        role="the frame shown" if shown else f"used for {frame.trusted_share:.0%}",
        uri=uri,
    )
