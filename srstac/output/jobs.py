"""Makes and finishes the job of each part of a run. Those of a series share most of the work."""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from srstac.engine.dates.control import Control
from srstac.engine.dates.control_choice import control_for
from srstac.engine.dates.together import may_solve_together
from srstac.engine.execute import execute, execute_together
from srstac.engine.guides.other_sensor import guide_dates_for
from srstac.engine.ids import job_digest
from srstac.engine.settings import Job, Settings
from srstac.engine.store import TileStore
from srstac.errors import NoFramesError, ReadError
from srstac.io.folder import Folder
from srstac.output.item import Finished
from srstac.output.request import Request
from srstac.output.resume import Destination, finish, scratch_folder
from srstac.parallel import Workers
from srstac.progress import Report
from srstac.raster.block_cache import clear_cache
from srstac.schema import ControlFrame, Record
from srstac.source import Source
from srstac.stack.partition import Partition
from srstac.stack.results import record_of

Solved = Callable[[], xr.Dataset]  # gives a result whose tiles are made


def job_for(settings: Settings, imagery: Source, part: Partition, **changes: Any) -> Job:
    """Loads a part's frames, and returns the job that super-resolves them.

    If no guide is named, the source's own guide serves where the method takes one.
    `changes` replace arguments of the selection.
    """
    offered = imagery.own_guide if not settings.guide and settings.takes_guide else []
    guide = settings.guide or offered
    wide_guide = [] if settings.guide or not settings.takes_guide else imagery.wide_guide
    sharpened = imagery.common_names(imagery.bands)
    inputs = [x for x in imagery.common_names(settings.needs.inputs) if x not in sharpened]
    loaded = imagery.load_frames(
        [*guide, *wide_guide, *inputs],
        part,
        at_own_size=True,
        are_default_bands=not imagery.named_bands,
        **changes,
    )
    stack = loaded.stack
    if len({stack[name].shape for name in (*imagery.bands, *guide, *inputs)}) > 1:
        settings = replace(settings, guide=guide)
    else:  # a file with all its bands on one grid has nothing finer
        stack = stack.drop_vars(set(offered) - {*imagery.bands, *wide_guide})
    job = settings.job(
        stack,
        named=imagery.named_bands,
        is_at_own_size=True,
        coarseness=loaded.coarseness,
        wide_guide=wide_guide,
    )
    if job.takes_one_frame and loaded.needs_all_frames:  # so the scenes are laid into one
        return job_for(settings, imagery, part, max_frames=1)
    if settings.takes_guide_dates:
        job = replace(job, guide_dates=guide_dates_for(imagery, part, loaded, job.metadata))
    return settings.with_extras(job, loaded)


def finish_job(
    job: Job,
    destination: Destination,
    folder: Folder,
    workers: Workers,
    report: Report,
    request: Request,
    solve: Callable[[], Solved | None] = lambda: None,
) -> Finished:
    """Finishes a job's item, resuming from the tiles that an earlier run left in `folder`.

    If the item has to be made, the job is executed unless `solve` does that.
    """
    digest = job_digest(job)
    scratch = scratch_folder(folder, digest)

    def compute() -> tuple[xr.Dataset, Record]:
        solved = solve()
        result = solved() if solved else execute(job, TileStore(scratch), workers, report)
        clear_cache()  # writing needs the memory more
        return result, record_of(result).model_copy(update={"request": request.model_dump()})

    return finish(destination, digest, scratch, compute)


@dataclass(eq=False)
class _SharedStack:
    """The frames of a window in time, which are loaded once for all of its dates."""

    job: Job  # of the first of those
    frames: Mapping[int, int]  # the frame of the stack that each part shows, by the part's index
    solved: dict[int, Solved] | None = None  # by frame, once they were solved together
    lock: threading.Lock = field(default_factory=threading.Lock)

    def job_of(self, index: int) -> Job:
        frame = self.frames[index]
        metadata = self.job.metadata.model_copy(deep=True)  # in which a run notes its losses
        metadata.reference = self.job.ids[frame]
        return replace(self.job, reference=frame, metadata=metadata)


@dataclass(eq=False)
class Jobs:
    """The jobs of a run's parts, which are known by their index."""

    settings: Settings
    imagery: Source
    parts: Sequence[Partition]
    folder: Folder  # in which unfinished items keep their tiles
    destination: Callable[[int, Job, Workers, Report], Destination]
    stored_controls: Callable[[Partition], Iterable[Sequence[ControlFrame]]]
    request: Request  # which each item records
    _stacks: dict[int, _SharedStack] = field(default_factory=dict)  # of the unfinished parts
    _controls: dict[int, Control | None] = field(default_factory=dict)  # by the extent's `id`

    def job(self, index: int) -> Job:
        """Returns a part's job. Only one thread at a time may call this."""
        part = self.parts[index]
        if index in self._stacks:
            return self._stacks[index].job_of(index)
        job = job_for(self.settings, self.imagery, part)
        if part.period and self.settings.align:
            job = replace(job, control=self._control_of(part, job))
        if job.reference is None or not part.reference:
            return job
        frames = {index: job.reference}
        for later, other in enumerate(self.parts[index + 1 :], index + 1):
            if (
                other.items is part.items
                and other.reference in job.ids
                and later not in self._stacks
            ):
                frames[later] = job.ids.index(other.reference)
        self._stacks |= dict.fromkeys(frames, _SharedStack(job, frames))
        return self._stacks[index].job_of(index)

    def finish(self, index: int, job: Job, workers: Workers, report: Report) -> Finished:
        """Finishes a part's item. The first date of a stack to be made solves all that lack one."""

        def solve() -> Solved | None:
            stack = self._stacks.get(index)
            if stack is None or not may_solve_together(job):
                return None
            with stack.lock:
                if stack.solved is None:
                    stack.solved = self._solve_together(stack, index, workers, report)
                return stack.solved.pop(stack.frames[index], None)

        destination = self.destination(index, job, workers, report)
        return finish_job(job, destination, self.folder, workers, report, self.request, solve)

    def release(self, index: int) -> None:
        """Lets go of what a part that has ended shared with others."""
        self._stacks.pop(index, None)

    def _solve_together(
        self, stack: _SharedStack, first: int, workers: Workers, report: Report
    ) -> dict[int, Solved]:
        """Makes the tiles of the part `first`, and of those that share its stack and need any."""
        stores = {}
        for index, frame in stack.frames.items():
            job = stack.job_of(index)
            digest = job_digest(job)
            with suppress(ReadError):  # which that part reports in its turn
                destination = self.destination(index, job, workers, report)
                if index == first or (index in self._stacks and not destination.find(digest)):
                    stores[frame] = TileStore(scratch_folder(self.folder, digest))
        try:
            return execute_together(stack.job, stores, workers, report)
        except (NoFramesError, ReadError):  # each date then tells what it lacks
            return {}

    def _control_of(self, part: Partition, job: Job) -> Control | None:
        """Returns the control frames of a part's place."""
        if id(part.extent) not in self._controls:
            series = [other for other in self.parts if other.extent is part.extent]
            found = control_for(self.imagery, series, job.bands, self.stored_controls(part))
            self._controls[id(part.extent)] = found
        return self._controls[id(part.extent)]
