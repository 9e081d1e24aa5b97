"""Sees a job through on whichever workers there are, and records what was used and gained."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import closing
from datetime import UTC, datetime
from functools import partial

import numpy as np
import shapely
import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.engine.dataset import assemble
from srstac.engine.plan import plan_digest, plan_run
from srstac.engine.settings import Job, job_digest
from srstac.engine.store import TileResult, TileStore
from srstac.engine.tile import Finished, FinishedPart, GridPlan, Preview, Tasks, TileJob
from srstac.errors import ReadError
from srstac.parallel import Workers
from srstac.progress import Report, tracked
from srstac.quality.consistency import misfit
from srstac.quality.findings import quality_warnings
from srstac.quality.metrics import significant
from srstac.quality.summary import MeasuredGrid, summarise
from srstac.schema import DroppedFrame, Record, UsedFrame
from srstac.stack.model import FrameSource
from srstac.windows import Tiling, Window

logger = logging.getLogger(__name__)

EARTH_RADIUS_M = 6_371_000


def execute(request: Job, store: TileStore, workers: Workers, report: Report) -> xr.Dataset:
    """The result, which reads its pixels from `store`."""
    unreadable: dict[int, str] = {}
    while True:
        try:
            report("Registering", 0, 1)
            parts, dropped = workers.run(partial(_plan, request, unreadable))
            finished = _finish(_tasks(request, parts, store), workers, report)
            break
        except ReadError as error:
            # Tiles have to agree on their frames, so without one of them all start again.
            if (lost := _dispensable_frame(request, error, unreadable)) is None:
                raise
            unreadable[lost] = f"unreadable: {error}"
    for index, reason in dropped.items():
        logger.warning("Dropped %s: %s", request.ids[index], reason)
    record = make_record(request, finished, dropped)
    for warning in record.warnings[len(request.metadata.warnings) :]:  # loading has said its own
        logger.warning("%s", warning)
    return assemble(request, finished, record)


def _plan(request: Job, unreadable: Mapping[int, str]) -> tuple[list[GridPlan], dict[int, str]]:
    dropped = dict(unreadable)
    return plan_run(request, dropped), dropped


def _tasks(request: Job, parts: Sequence[GridPlan], store: TileStore) -> list[Tasks]:
    aoi, preview = shapely.from_wkt(request.metadata.aoi), Preview.of(parts[0])
    tile_size = request.tile_size or request.method.needs.tile_px
    tilings = [Tiling.of(part.scene.shape, tile_size) for part in parts]
    return [
        Tasks(
            TileJob(
                request.method,
                part,
                tiling.tile_shape,
                request.scale,
                aoi,
                preview,
                part is parts[0],
            ),
            tiling,
            store / plan_digest(request, part),
        )
        for part, tiling in zip(parts, tilings, strict=True)
    ]


def _finish(parts: Sequence[Tasks], workers: Workers, report: Report) -> Finished:
    todo = [(index, task) for index, tasks in enumerate(parts) for task in tasks.all()]
    totals, kept = [TileResult()] * len(parts), 0
    with closing(workers.map(partial(_do, parts), todo)) as results:
        shown = tracked(results, report, "Reconstructing", len(todo))
        for (outcome, was_there), (index, task) in zip(shown, todo, strict=True):
            totals[index] += outcome
            kept += was_there and isinstance(task, Window)
    if kept:
        tiles = sum(isinstance(task, Window) for _, task in todo)
        logger.info("Kept %d of %d tiles from an earlier run.", kept, tiles)
    return [
        FinishedPart(tasks.job.part, tasks.tiling, tasks.store, total)
        for tasks, total in zip(parts, totals, strict=True)
    ]


def _do(parts: Sequence[Tasks], task: tuple[int, Window | str]) -> tuple[TileResult, bool]:
    return parts[task[0]](task[1])


def _dispensable_frame(request: Job, error: ReadError, unreadable: Mapping[int, str]) -> int | None:
    """The frame that failed to read, if the run can do without it."""
    left = [frame for frame in range(len(request.ids)) if frame not in unreadable]
    named = (k for k in left if request.ids[k] == error.frame_id and k != request.reference)
    return next(named, None) if len(left) > 1 else None


def make_record(request: Job, finished: Finished, dropped: Mapping[int, str]) -> Record:
    scene, metadata = finished[0].part.scene, request.metadata
    reasons = metadata.dropped | {request.ids[frame]: why for frame, why in dropped.items()}
    grids = [
        MeasuredGrid(part.scene, outcome.sums, part.enlargement, _pixel_m(part.group.grid))
        for part, _, _, outcome in finished
    ]
    record = Record(
        digest=job_digest(request),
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
        warnings=[*metadata.warnings, *_run_warnings(finished)],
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


def _used_frame(request: Job, finished: Finished, frame: int) -> UsedFrame:
    finest = finished[0].part
    name = finest.scene.frames[frame].id
    source = request.metadata.frames.get(name, FrameSource())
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
