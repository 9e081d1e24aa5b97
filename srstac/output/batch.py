"""Makes all the items of a run: one file, the dates of a cube, or those of a catalog."""

import logging
import shlex
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import pystac

from srstac.engine.ids import collection_digest, place_of, request_digest, settings_key
from srstac.engine.settings import Job, Settings
from srstac.errors import NoFramesError, ReadError, SrstacError, UsageError
from srstac.io.folder import Folder
from srstac.output.catalog import CATALOG, OutputCatalog
from srstac.output.collection_assets import write_collection_assets
from srstac.output.cube.entry import CubeEntry, cube_controls, cube_request, refuse_foreign
from srstac.output.cube.layout import Cube
from srstac.output.item import Finished, file_stem
from srstac.output.jobs import Jobs, finish_job, job_for
from srstac.output.reading import read_record
from srstac.output.request import request_of
from srstac.output.resume import CatalogEntry, CurrentEntry, Destination
from srstac.output.single_file import FileEntry, OutputFile
from srstac.output.versions import Inputs, Versions, control_mark, recorded_controls
from srstac.parallel import Cluster, Workers
from srstac.progress import Report, counted, reporter, tracked
from srstac.quality.findings import findings, headline, raw_samples_line
from srstac.schema import ControlFrame, digest_of
from srstac.source import Source
from srstac.stack.granules import NotAmongItemsError
from srstac.stack.partition import Partition

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunResult:
    """An item of a run, and the time that it took to make."""

    item: pystac.Item  # with absolute hrefs
    seconds: float | None  # None if an earlier run made it
    is_complete: bool = True  # False if it lacks a frame or a helper band that could not be read


Outcome = RunResult | SrstacError  # a part's item, or why it has none


def run_into_file(
    file: OutputFile,
    settings: Settings,
    imagery: Source,
    parts: Sequence[Partition],
    workers: Workers,
) -> RunResult:
    """Makes the one item of a run as a single file."""
    if len(parts) > 1:
        raise UsageError(
            f"This run makes {len(parts)} items, and a file holds one. "
            "Give a folder as the output (--out)."
        )
    started = time.perf_counter()
    job = job_for(settings, imagery, parts[0])
    subject = digest_of(request_digest(parts[0], imagery, settings), job.method.revision)
    entry = FileEntry(file, subject, Inputs.of_job(job))
    with reporter(True) as report:
        asked = request_of(imagery, settings)
        finished = finish_job(job, entry, file.folder, workers, report, asked)
        done = _result_of(job, finished, started)
    logger.info("%s", _summary(done))
    logger.info("To see it, open it in a GIS: qgis %s", shlex.quote(file.folder.href(file.name)))
    return done


def run_all(
    settings: Settings,
    imagery: Source,
    parts: Sequence[Partition],
    catalog: OutputCatalog,
    every: str | None,
    workers: Workers,
    overwrite: bool,
) -> list[RunResult]:
    """Makes an item of each part in the catalog, and returns them in the parts' order.

    A part without clear frames is left out. One that cannot be read fails the run, but only after
    the others are made.
    """
    _check_workers_see(catalog.root, CATALOG, workers)

    def destination(index: int, job: Job, its_workers: Workers, report: Report) -> Destination:
        part = parts[index]
        subject = request_digest(part, imagery, settings)
        if part.place:
            subject = digest_of(subject, part.place)
        control = control_mark(_place_digest(part, imagery), job.control)
        versions = Versions(catalog, subject, every, job.method.revision, control)
        entry = CatalogEntry(catalog, job.file_format, its_workers, report)
        return CurrentEntry.at_start(entry, versions, job, overwrite)

    def stored_controls(part: Partition) -> Iterator[Sequence[ControlFrame]]:
        return recorded_controls(catalog, _place_digest(part, imagery))

    asked = request_of(imagery, settings, every)
    jobs = Jobs(settings, imagery, parts, catalog.folder, destination, stored_controls, asked)
    outcomes = _make_parts(jobs, workers)
    done = [outcome for outcome in outcomes if isinstance(outcome, RunResult)]
    if done and catalog.collection:
        _list_unused_sources(catalog, imagery, parts, outcomes)
        write_collection_assets(catalog)
    _raise_if_failed(outcomes)
    return done


def run_into_cube(
    settings: Settings,
    imagery: Source,
    parts: Sequence[Partition],
    cube: Cube,
    every: str | None,
    workers: Workers,
    overwrite: bool,
) -> list[RunResult]:
    """Makes a date of each part in the cube. Parts that give none are treated as in `run_all`."""
    if len({(part.cell and part.cell.shape.wkb, part.place) for part in parts}) > 1:
        raise UsageError(
            "This run makes items on several grids, and a cube has one. Choose a smaller area, or "
            "give a folder as the output (--out)."
        )
    refuse_foreign(cube)
    probe = f".srstac-{uuid.uuid4().hex}"
    cube.folder.write(probe, b"?", durable=False)
    try:
        _check_workers_see(cube.folder, probe, workers)
    finally:
        cube.folder.remove(probe)
    options = digest_of(settings_key(settings, imagery.selection))
    request = cube_request(settings.method_name, settings.scale, every, options)
    subjects = [part.period or request_digest(part, imagery, settings) for part in parts]
    ended = [threading.Event() for _ in parts]

    def destination(index: int, job: Job, its_workers: Workers, report: Report) -> Destination:
        return CubeEntry(
            cube, request, subjects[index], its_workers, overwrite, report, job, subjects,
            wait_for_turn=lambda: [earlier.wait() for earlier in ended[:index]],
        )  # fmt: skip

    asked = request_of(imagery, settings, every)
    jobs = Jobs(
        settings, imagery, parts, cube.folder, destination, lambda _: cube_controls(cube), asked
    )
    outcomes = _make_parts(jobs, workers, lambda index: ended[index].set())
    with cube.locked():
        refuse_foreign(cube)
        cube.close()
    _raise_if_failed(outcomes)
    return [outcome for outcome in outcomes if isinstance(outcome, RunResult)]


def _make_parts(
    jobs: Jobs, workers: Workers, on_end: Callable[[int], None] = lambda index: None
) -> list[Outcome]:
    """Loads each part and has its item finished. `on_end` is told of each, however it ends."""
    parts = jobs.parts
    items_run_in_parallel = len(parts) > 1 and isinstance(workers, Cluster)
    loading = threading.Lock()  # the parts share their source items

    def make_item(its_workers: Workers, index: int) -> RunResult:
        part = parts[index]
        with reporter(show=not items_run_in_parallel) as report:
            with loading:
                if part.name:
                    logger.info("Item %d of %d: %s", index + 1, len(parts), part.name)
                started = time.perf_counter()
                job = jobs.job(index)
            finished = jobs.finish(index, job, its_workers, report)
            return _result_of(job, finished, started)

    def item_or_error(its_workers: Workers, index: int) -> Outcome:
        try:
            return make_item(its_workers, index)
        except (NoFramesError, NotAmongItemsError, ReadError) as error:
            if len(parts) == 1:
                raise
            return error
        finally:
            jobs.release(index)
            on_end(index)

    outcomes: list[Outcome] = []
    with (
        reporter(show=items_run_in_parallel) as report,
        closing(workers.share(item_or_error, range(len(parts)))) as arriving,
    ):
        for outcome, part in zip(
            tracked(arriving, report, "Items", len(parts)), parts, strict=True
        ):
            outcomes.append(outcome)
            if isinstance(outcome, RunResult):
                logger.info("%s", _summary(outcome))
            else:
                logger.warning("Leaving out %s. %s", part.name, outcome)
    return outcomes


def _check_workers_see(folder: Folder, name: str, workers: Workers) -> None:
    if not workers.run(partial(folder.read, name, slice(0, 1))):
        raise UsageError(
            f"The workers cannot see {folder}. As the output (--out), give a folder that "
            "they share with this machine, or object storage."
        )


def _list_unused_sources(
    catalog: OutputCatalog,
    imagery: Source,
    parts: Sequence[Partition],
    outcomes: Sequence[Outcome],
) -> None:
    """Notes in the collection which source items went into no item, and why."""
    reasons = {source.id: "outside the area" for source in imagery.items}
    used: set[str] = set()
    for part, outcome in zip(parts, outcomes, strict=True):
        ids = [source.id for source in part.items]
        if isinstance(outcome, RunResult):
            used.update(ids)
        else:
            reasons |= dict.fromkeys(ids, f"{part.name} is left out: {outcome}")
    unused = {name: reason for name, reason in reasons.items() if name not in used}
    catalog.list_dropped(unused, used)


def _raise_if_failed(outcomes: Sequence[Outcome]) -> None:
    """Raises if a part could not be read, or if none gave an item."""
    errors = [outcome for outcome in outcomes if isinstance(outcome, SrstacError)]
    if unread := [error for error in errors if isinstance(error, ReadError)]:
        raise ReadError(
            f"{len(unread)} of {len(outcomes)} items failed; running again tries only those. "
            f"The first: {unread[0]}"
        )
    if len(errors) == len(outcomes):
        raise errors[-1]


def _place_digest(part: Partition, imagery: Source) -> str:
    """Returns what the items of one place in a series share, in all runs."""
    return digest_of(place_of(part, imagery), part.place)


def _result_of(job: Job, finished: Finished, started: float) -> RunResult:
    """Describes a finished item. One that was kept may lack a frame that only this run found."""
    seconds = time.perf_counter() - started if finished.is_new else None
    record = read_record(finished.item)
    tried = {frame.id for frame in record.dropped}
    tried |= {name for frame in record.frames for name in (frame.id, *frame.items)}
    has_failures = record.incomplete or any(frame.failed for frame in record.dropped)
    is_complete = not has_failures and tried >= set(job.metadata.unreadable)
    return RunResult(finished.item, seconds, is_complete)


def with_collection(
    catalog: OutputCatalog,
    parts: Sequence[Partition],
    imagery: Source,
    settings: Settings,
    every: str | None,
) -> OutputCatalog:
    """Gives a grid or a series a collection, which a run over another period or area adds to."""
    digest = collection_digest(parts, imagery, settings)
    words = [settings.method_name, f"x{settings.scale}", every, digest]
    description = f"Imagery super-resolved x{settings.scale} by srstac"
    if every:
        description += f", an item for each {every}"
    name = file_stem("-".join(filter(None, words)))
    return replace(catalog, collection=name, description=description)


def _summary(done: RunResult) -> str:
    """Returns the lines that tell the user about an item."""
    record = read_record(done.item)
    single_file = done.item.assets.get("data")
    href = single_file.href if single_file else done.item.self_href
    if not done.item.get_self_href():  # a date of a cube
        href = f"{done.item.id} in {href}"
    if done.seconds is None:
        remark = "Overwriting (--overwrite) makes it again."
        if not done.is_complete:
            remark = "It is still incomplete."
        return f"Already there: {done.item.get_self_href() or href}\n  {remark}"
    height, width = done.item.properties["proj:shape"]
    lines = [
        f"Wrote {href}",
        headline(record),
        f"{width} x {height} pixels, {record.quality.valid_share:.0%} with data, from "
        f"{counted(len(record.frames), 'frame')} ({record.quality.mean_support:.1f} behind a "
        f"pixel), in {done.seconds:.1f} s",
        record.filled_share and f"Filled from other dates: {record.filled_share:.0%} more",
        raw_samples_line(record),
        *(f"{x.name}: {x.value} ({x.verdict})" for x in findings(record) if x.verdict != "unknown"),
    ]
    return "\n  ".join(line for line in lines if line)
