"""The record of a finished run: what was used, how, and how good the result is."""

from collections.abc import Mapping
from datetime import UTC, datetime

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.engine.identity import request_digest
from srstac.engine.request import Request
from srstac.engine.tasks import Finished
from srstac.quality.findings import quality_warnings
from srstac.quality.misfit import misfit
from srstac.quality.summary import MeasuredGrid, summarise
from srstac.quality.sums import significant
from srstac.record import DroppedFrame, Record, UsedFrame
from srstac.stack.model import (
    FrameSource,
)

EARTH_RADIUS_M = 6_371_000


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
        sharpness=request.sharpness,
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
