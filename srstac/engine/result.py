"""The result of a run as a lazy `xarray.Dataset`, with the record of how it was made."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.engine.identity import request_digest
from srstac.engine.outcome import SUPPORT, Outcome
from srstac.engine.plan import Part
from srstac.engine.preview import Preview
from srstac.engine.reconstruct import refine
from srstac.engine.request import Request
from srstac.engine.store import StoredImage, TaskStore
from srstac.engine.tiles import Tiling, Window
from srstac.quality.findings import quality_warnings
from srstac.quality.misfit import misfit
from srstac.quality.summary import MeasuredGrid, summarise
from srstac.quality.sums import significant
from srstac.record import DroppedFrame, Record, UsedFrame
from srstac.stack.model import (
    ATTRIBUTE,
    BEFORE,
    FRAMES,
    PREVIEWS,
    UNCERTAINTY,
    FrameSource,
    grid_coords,
)
from srstac.stack.planes import Enlarged, lazy_planes

EARTH_RADIUS_M = 6_371_000


class FinishedPart(NamedTuple):
    part: Part
    tiling: Tiling
    store: TaskStore
    outcome: Outcome

    def image(self, name: str, coarser_by: int = 1) -> StoredImage:
        """One that the tiles made on the output grid, or on a grid coarser than that."""
        factor = self.part.scene.scale * self.part.enlargement // coarser_by
        return StoredImage(self.store, name, self.tiling, factor)


Finished = Sequence[FinishedPart]


def assemble(request: Request, finished: Finished, record: Record) -> xr.Dataset:
    finest = finished[0]
    grid = refine(finest.part.group.grid, request.scale)

    def variable(name: str, source: FinishedPart, **attrs: Any) -> xr.Variable:
        dtype = np.uint8 if name == SUPPORT else np.float32
        lazy = lazy_planes(("y", "x"), [source.image(f"fine/{name}")], grid.shape.yx, dtype)
        lazy.attrs = {key: value for key, value in attrs.items() if value is not None}
        lazy.encoding = {"grid_mapping": "spatial_ref"}
        return lazy

    bands = {
        band.name: variable(band.name, source, common_name=band.common_name, units=band.units)
        for source in finished
        for band in source.part.scene.bands
    }
    counts = {"long_name": "Number of frames behind each pixel"}
    layers = {
        name: variable(name, finest, **described, auxiliary=1)
        for name, described in {SUPPORT: counts, **finest.outcome.layers}.items()
    }
    attrs = {ATTRIBUTE: record.model_dump_json()}
    for key in ("platform", "constellation"):
        value, *others = (frame.properties.get(key) for frame in finest.part.scene.frames)
        if isinstance(value, str) and all(other == value for other in others):
            attrs[key] = value
    variables = {name: bands[name] for name in request.bands} | layers
    variables[UNCERTAINTY] = _uncertainty(request, finished)
    return xr.Dataset(variables, grid_coords(grid) | _previews(request, finished), attrs)


def _uncertainty(request: Request, finished: Finished) -> xr.Variable:
    """On the output grid, though each band has one value for each of its input pixels."""
    planes = {
        band.name: Enlarged(
            StoredImage(store, f"{UNCERTAINTY}/{band.name}", tiling, 1),
            part.scene.scale * part.enlargement,
        )
        for part, tiling, store, _ in finished
        for band in part.scene.bands
    }
    shape = refine(finished[0].part.group.grid, request.scale).shape.yx
    lazy = lazy_planes(("band", "y", "x"), [planes[n] for n in request.bands], shape, np.float32)
    lazy.attrs = {"long_name": "Expected error, 1 sigma", "auxiliary": 1, **_units(finished)}
    lazy.encoding = {"grid_mapping": "spatial_ref"}
    return lazy


def _units(finished: Finished) -> dict[str, str]:
    """The attribute for a variable of all bands, if they share it."""
    first, *others = {band.units for source in finished for band in source.part.scene.bands}
    return {"units": first} if first and not others else {}


def _previews(request: Request, finished: Finished) -> dict[str, Any]:
    finest = finished[0]
    preview, grid = Preview.of(finest.part), finest.part.group.grid
    ids = [frame.id for frame in finest.part.scene.frames]
    homes = {band.name: source for source in finished for band in source.part.scene.bands}

    def coords(name: str, images: list[StoredImage], window: Window) -> dict[str, Any]:
        dims = (PREVIEWS[name], f"y_{name}", f"x_{name}")
        lazy = lazy_planes(dims, images, grid.shape.yx, np.float32)[:, *window.slices()]
        lazy.attrs = _units(finished)
        axes = grid_coords(grid[window.slices()], f"_{name}")
        return {name: lazy, **{dim: axes[dim].variable for dim in dims[1:]}}

    before = [homes[name].image(f"{BEFORE}/{name}", request.scale) for name in request.bands]
    frames = [finest.image(f"{FRAMES}/{index}", request.scale) for index in range(len(ids))]
    return {
        "band": list(request.bands),
        "frame": ids,
        **coords(BEFORE, before, preview.before),
        **coords(FRAMES, frames, preview.frames),
    }


def make_record(request: Request, finished: Finished, dropped: Mapping[int, str]) -> Record:
    scene, lineage = finished[0].part.scene, request.lineage
    reasons = lineage.dropped | {request.ids[frame]: why for frame, why in dropped.items()}
    grids = [
        MeasuredGrid(part.scene, outcome.sums, part.enlargement, _pixel_m(part.group.grid))
        for part, _, _, outcome in finished
    ]
    record = Record(
        digest=request_digest(request),
        method=request.method.name,
        method_reason=request.method_reason,
        options=request.method.options.model_dump(mode="json"),
        scale=request.scale,
        reference=None if scene.reference is None else scene.frames[scene.reference].id,
        guide=list(request.guide),
        blur=dict(request.blur),
        frames=[_used_frame(request, finished, frame) for frame in range(len(scene.frames))],
        dropped=[DroppedFrame(id=name, reason=why) for name, why in reasons.items()],
        quality=summarise(grids, request.scale),
        facts=dict(request.method.describe(finished[0].part.state)),
        warnings=[*lineage.warnings, *_run_warnings(finished)],
    )
    record.warnings += quality_warnings(record)
    return record


def _pixel_m(grid: GeoBox) -> float | None:
    """The side of a square that covers as much ground as a pixel in the middle of the grid."""
    if grid.crs is None or not (grid.crs.geographic or grid.crs.projected):
        return None
    side = float(np.sqrt(abs(grid.transform.determinant)))
    side *= grid.crs.proj.axis_info[0].unit_conversion_factor  # to metres, or to radians
    if not grid.crs.geographic:
        return float(side)
    latitude = grid.transform.f + grid.transform.e * grid.height / 2
    return float(side * EARTH_RADIUS_M * np.sqrt(np.cos(np.radians(latitude))))


def _run_warnings(finished: Finished) -> list[str]:
    """What the method and the engine have to say, beside what loading said."""
    warnings = []
    for result in finished:
        warnings += result.part.scene.warnings
        bands = zip(result.part.scene.bands, result.outcome.sums["seen"], strict=True)
        warnings += [f"The band {b.name!r} has no clear pixel." for b, seen in bands if not seen]
    return list(dict.fromkeys(warnings))


def _used_frame(request: Request, finished: Finished, frame: int) -> UsedFrame:
    finest = finished[0].part
    name = finest.scene.frames[frame].id
    source = request.lineage.frames.get(name, FrameSource())
    shifts, radiometry, misfits = {}, {}, {}
    for result in finished:
        means, light = result.part.scene.motion.mean_px[frame], result.part.scene.radiometry
        for index, band in enumerate(result.part.scene.bands):
            dy, dx = (round(float(shift), 3) + 0.0 for shift in means[index % len(means)])
            shifts[band.name] = (dy, dx)
            radiometry[band.name] = source.radiometry.get(band.name, {}) | {
                "matched_gain": significant(light.gain[frame, index]),
                "matched_bias": significant(light.bias[frame, index]),
            }
            misfits[band.name] = misfit(result.outcome.sums, frame, index)
    motion, sums = finest.scene.motion, finished[0].outcome.sums
    bend = np.abs(motion.nodes_px[frame] - motion.mean_px[frame, ..., None, None]).max()
    return UsedFrame(
        id=name,
        acquired=_acquired(request.stack, finest.group.frames[frame]),
        acquired_until=source.until,
        hrefs=source.hrefs,
        shift_px=shifts,
        bend_px=round(float(bend), 3),
        radiometry=radiometry,
        trusted_share=significant(sums["trusted"][frame].sum() / max(sums["seen"].sum(), 1)),
        misfit=misfits,
    )


def _acquired(stack: xr.Dataset, frame: int) -> datetime | None:
    time = stack["time"].values[frame]
    if not isinstance(time, np.datetime64) or np.isnat(time):
        return None
    naive: datetime = time.astype("datetime64[us]").item()
    return naive.replace(tzinfo=UTC)
