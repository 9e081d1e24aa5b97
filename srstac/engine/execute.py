"""Sees a job through on whichever workers there are, whatever fails to read on the way."""

import json
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TypeVar

import xarray as xr

from srstac.engine.dataset import TileGraph, as_dataset
from srstac.engine.dates.together import plan_together
from srstac.engine.ids import job_digest
from srstac.engine.plan import Plan, make_plan
from srstac.engine.record import make_record
from srstac.engine.settings import Job
from srstac.engine.store import TileResult, TileStore
from srstac.engine.tile import GridPlan
from srstac.errors import ReadError, TransientError
from srstac.io.remote import stop_fetching
from srstac.parallel import Threads, Workers
from srstac.progress import Report, counted, downloads, tracked
from srstac.schema import digest_of
from srstac.stack.extras import ExtraReadError, without_frame
from srstac.stack.indices import formulas
from srstac.stack.model import ATTRIBUTE
from srstac.stack.results import PendingRecord, band_checksum, band_names
from srstac.windows import Window

logger = logging.getLogger(__name__)

T = TypeVar("T")


def execute(job: Job, store: TileStore, workers: Workers, report: Report) -> xr.Dataset:
    """Plans and runs a job, and returns the result, which reads its pixels from `store`."""

    def attempt(job: Job, losses: Sequence[str], unreadable: Mapping[int, str]) -> xr.Dataset:
        plan = workers.run(partial(make_plan, job, _store_after(losses, store), unreadable))
        (totals,) = _run_tasks([plan], workers, report)
        return _result(plan, totals, in_dask=False)

    return _despite_losses(job, attempt, report)


def execute_together(
    job: Job, stores: Mapping[int, TileStore], workers: Workers, report: Report
) -> dict[int, Callable[[], xr.Dataset]]:
    """Makes the tiles of several dates of a series, which are the frames that have a store.

    Returns a function that gives each date's result. A date that has to be executed on its own
    has none.
    """

    def attempt(
        job: Job, losses: Sequence[str], unreadable: Mapping[int, str]
    ) -> dict[int, Callable[[], xr.Dataset]]:
        own = {frame: _store_after(losses, store) for frame, store in stores.items()}
        plans = workers.run(partial(plan_together, job, own, unreadable))
        if not plans:
            return {}
        logger.info("Solving %s together.", counted(len(plans), "date"))
        totals = _run_tasks(list(plans.values()), workers, report)
        for grid in (grid for plan in plans.values() for grid in plan.grids):
            grid.join([])  # so that each date's memory is freed once it is written
        pairs = zip(plans.items(), totals, strict=True)
        return {frame: partial(_result, plan, total, False) for (frame, plan), total in pairs}

    metadata = job.metadata.model_copy(deep=True)  # in which losses are noted
    return _despite_losses(replace(job, reference=None, metadata=metadata), attempt, report)


def _despite_losses(
    job: Job, attempt: Callable[[Job, Sequence[str], Mapping[int, str]], T], report: Report
) -> T:
    """Starts an attempt again without each frame, helper band or mask that fails to read.

    Tiles have to agree on what they use. An attempt is given the lost helper bands and masks, and
    the reason for each lost frame of the stack.
    """
    losses: list[str] = []
    unreadable: dict[int, str] = {}
    metadata = job.metadata
    while True:
        try:
            report("Registering", 0, 1)
            return attempt(job, losses, unreadable)
        except ExtraReadError as error:
            losses.append(f"{error.variable} of {error.frame_id or 'all frames'}")
            logger.warning("Doing without %s. %s", losses[-1], error)
            if error.is_transient:
                metadata.transient.append(losses[-1])
            job = replace(job, stack=without_frame(job.stack, error.variable, error.frame_id))
        except ReadError as error:
            if (lost := _dispensable_frame(job, error, unreadable)) is None:
                raise
            unreadable[lost] = f"unreadable: {error}"
            metadata.unreadable.append(job.ids[lost])
            if isinstance(error, TransientError):
                metadata.transient.append(job.ids[lost])
        finally:
            stop_fetching()


def _store_after(losses: Sequence[str], store: TileStore) -> TileStore:
    """Returns where tiles go that lack these helper bands, as they must not pass for whole ones."""
    return store / digest_of(losses) if losses else store


def execute_lazily(job: Job, store: TileStore) -> xr.Dataset:
    """Plans at once. The result's chunks are its tiles, and its record waits for all of them."""
    plan = Threads().run(partial(make_plan, job, store, {}))
    known = {"digest": job_digest(job), "method": job.method.name, "scale": job.scale}
    record = PendingRecord(json.dumps(known | {"indices": formulas(job.outputs), "quality": None}))
    record.finish = partial(_finish, plan)
    return as_dataset(plan, {}, record, in_dask=True)


def _finish(plan: Plan) -> xr.Dataset:
    """Makes the tiles that a lazy result lacks, and returns it with its whole record."""
    totals = [TileGraph(grid).total() for grid in plan.grids]
    return _result(plan, totals, in_dask=True)


def _result(plan: Plan, totals: Sequence[TileResult], in_dask: bool) -> xr.Dataset:
    """Returns the result of finished tiles. No tile holds an index, so that is read for its sum."""
    record = make_record(plan, totals)
    result = as_dataset(plan, totals[0].layers, "", in_dask)
    if record.indices and record.checksums:
        known = record.checksums
        record.checksums = {x: known.get(x) or band_checksum(result[x]) for x in band_names(result)}
    result.attrs[ATTRIBUTE] = record.model_dump_json()
    return result


def _run_tasks(plans: Sequence[Plan], workers: Workers, report: Report) -> list[list[TileResult]]:
    """Runs all tasks of a plan, or of joined ones. Returns their sums, by plan and by grid."""
    grids = plans[0].grids
    todo = [(index, task) for index, grid in enumerate(grids) for task in grid.tasks()]
    totals = [[TileResult()] * len(grids) for _ in plans]
    kept = 0
    if any(map(_computes_on_gpu, grids)):
        workers = workers.for_gpu_tasks(len(todo))
    turns = list(enumerate(workers.upcoming(len(todo))))
    with closing(workers.map(partial(_run_task, grids, todo), turns)) as outcomes:
        shown = tracked(outcomes, report, "Reconstructing", len(todo))
        for (results, downloaded), (index, task) in zip(shown, todo, strict=True):
            for own, (result, was_there) in zip(totals, results, strict=True):
                own[index] += result
                kept += was_there and isinstance(task, Window)
            downloads.merge(downloaded)
    if kept:
        tiles = len(plans) * sum(isinstance(task, Window) for _, task in todo)
        logger.info("Kept %d of %d tiles from an earlier run.", kept, tiles)
    return totals


def _computes_on_gpu(grid: GridPlan) -> bool:
    """Tells whether the method says that it has found a GPU."""
    return grid.method.needs.gpu and grid.method.describe(grid.state).get("device") == "gpu"


def _run_task(
    grids: Sequence[GridPlan],
    todo: Sequence[tuple[int, Window | str]],
    turn: tuple[int, Sequence[int]],
) -> tuple[list[tuple[TileResult, bool]], dict[str, int]]:
    """Runs a task, and starts to download for later ones. `turn` has their numbers in `todo`.

    Returns what `GridPlan.run_for_all` does, and the bytes that this process has downloaded.
    """
    number, later_numbers = turn
    index, task = todo[number]
    following = (todo[later] for later in later_numbers)
    upcoming = [tile for grid, tile in following if grid == index and isinstance(tile, Window)]
    return grids[index].run_for_all(task, upcoming), downloads.own()


def _dispensable_frame(job: Job, error: ReadError, unreadable: Mapping[int, str]) -> int | None:
    """Returns the frame that failed to read, if the run can do without it."""
    left = [frame for frame in range(len(job.ids)) if frame not in unreadable]
    if len(left) <= 1:
        return None
    named = (k for k in left if job.ids[k] == error.frame_id and k != job.reference)
    return next(named, None)
