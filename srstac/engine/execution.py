"""Sees a request through: the plan, then every task, on whichever workers there are."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial

import shapely
import xarray as xr

from srstac.engine.identity import plan_digest
from srstac.engine.outcome import Outcome
from srstac.engine.plan import Part, plan_run
from srstac.engine.preview import Preview
from srstac.engine.reconstruct import TileJob
from srstac.engine.recording import make_record
from srstac.engine.request import Request
from srstac.engine.result import assemble
from srstac.engine.store import TaskStore
from srstac.engine.tasks import Finished, FinishedPart, Tasks
from srstac.engine.tiles import Tiling, Window
from srstac.errors import ReadError
from srstac.progress import Report, tracked
from srstac.workers import Workers

logger = logging.getLogger(__name__)


def execute(request: Request, store: TaskStore, workers: Workers, report: Report) -> xr.Dataset:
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
    for warning in record.warnings[len(request.lineage.warnings) :]:  # loading has said its own
        logger.warning("%s", warning)
    return assemble(request, finished, record)


def _plan(request: Request, unreadable: Mapping[int, str]) -> tuple[list[Part], dict[int, str]]:
    dropped = dict(unreadable)
    return plan_run(request, dropped), dropped


def _tasks(request: Request, parts: Sequence[Part], store: TaskStore) -> list[Tasks]:
    aoi, preview = shapely.from_wkt(request.lineage.aoi), Preview.of(parts[0])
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
    totals, kept = [Outcome()] * len(parts), 0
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


def _do(parts: Sequence[Tasks], task: tuple[int, Window | str]) -> tuple[Outcome, bool]:
    return parts[task[0]](task[1])


def _dispensable_frame(
    request: Request, error: ReadError, unreadable: Mapping[int, str]
) -> int | None:
    """The frame that failed to read, if the run can do without it."""
    left = [frame for frame in range(len(request.ids)) if frame not in unreadable]
    named = (k for k in left if request.ids[k] == error.frame_id and k != request.reference)
    return next(named, None) if len(left) > 1 else None
