"""Makes all the items of a run: one file, or each cell and period of a catalog."""

import logging
import shlex
import threading
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import pystac
import xarray as xr

from srstac.engine.execute import execute_despite_extras
from srstac.engine.ids import collection_digest, job_digest, request_digest
from srstac.engine.settings import Job, Settings
from srstac.engine.store import TileStore
from srstac.errors import NoFramesError, ReadError, SrstacError, UsageError
from srstac.io.folder import Folder
from srstac.output.catalog import CATALOG, OutputCatalog
from srstac.output.collection_assets import write_collection_assets
from srstac.output.item import Finished, file_stem
from srstac.output.reading import read_record
from srstac.output.resume import CatalogEntry, CurrentEntry, Destination, finish, scratch_folder
from srstac.output.single_file import OutputFile
from srstac.output.versions import Versions
from srstac.parallel import Cluster, Workers
from srstac.progress import Report, counted, reporter, tracked
from srstac.quality.findings import findings, raw_samples_line
from srstac.raster.block_cache import clear_cache
from srstac.schema import Record
from srstac.source import Source
from srstac.stack.granules import NotAmongItemsError
from srstac.stack.partition import Partition
from srstac.stack.results import record_of

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunResult:
    item: pystac.Item  # with absolute hrefs
    seconds: float | None  # None if an earlier run made it


def job_for(settings: Settings, imagery: Source, part: Partition) -> Job:
    offered = imagery.own_guide if not settings.guide and settings.takes_guide else []
    loaded = imagery.load_frames(settings.guide or offered, part, at_own_size=True)
    stack = loaded.stack
    if len({band.shape for band in stack.values()}) > 1:
        settings = replace(settings, guide=settings.guide or offered)
    else:  # a file with all its bands on one grid has nothing finer
        stack = stack.drop_vars(set(offered) - set(imagery.bands))
    job = settings.job(stack, named=imagery.named_bands, is_at_own_size=True)
    return settings.with_extras(job, loaded)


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
            f"This run makes {len(parts)} items, and a file holds one. Give --out a folder."
        )
    started, job = time.perf_counter(), job_for(settings, imagery, parts[0])
    with reporter(True) as report:
        done = _timed(_finish_job(job, file, file.folder, workers, report), started)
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
    """A part without clear frames is left out. One that cannot be read fails the run last."""
    if not workers.run(partial(catalog.root.read, CATALOG, slice(0, 1))):
        raise UsageError(
            f"The workers cannot see {catalog.root}. Give --out a folder that they share "
            "with this machine, or object storage."
        )
    done, failures = [], []
    left_out = {item.id: "outside the area" for item in imagery.items}
    listed: set[str] = set()  # in an item that was made
    loading = threading.Lock()  # the parts share their items
    items_run_in_parallel = len(parts) > 1 and isinstance(workers, Cluster)

    def make(workers: Workers, number: int) -> RunResult | SrstacError:
        part = parts[number]
        try:
            with loading:
                if part.name:
                    logger.info("Item %d of %d: %s", number + 1, len(parts), part.name)
                started, job = time.perf_counter(), job_for(settings, imagery, part)
            subject = request_digest(part, imagery, settings)
            versions = Versions(catalog, subject, every, job.method.revision)
            earlier, is_short = catalog.find(job_digest(job)), bool(job.metadata.transient)
            with reporter(not items_run_in_parallel) as report:
                entry = CatalogEntry(catalog, job.file_format, workers, report)
                current = CurrentEntry(entry, versions, job, overwrite, earlier, is_short)
                return _timed(_finish_job(job, current, catalog.folder, workers, report), started)
        except (NoFramesError, NotAmongItemsError, ReadError) as error:
            if len(parts) == 1:
                raise
            return error

    with (
        reporter(items_run_in_parallel) as report,
        closing(workers.share(make, range(len(parts)))) as made,
    ):
        for result, part in zip(tracked(made, report, "Items", len(parts)), parts, strict=True):
            if isinstance(result, RunResult):
                done.append(result)
                listed |= {source.id for source in part.items}
                logger.info("%s", _summary(result))
            else:
                logger.warning("Leaving out %s. %s", part.name, result)
                failures.append(result)
                left_out |= {x.id: f"{part.name} is left out: {result}" for x in part.items}
    if done and catalog.collection:
        catalog.list_dropped({k: v for k, v in left_out.items() if k not in listed}, listed)
        write_collection_assets(catalog)
    if unread := [error for error in failures if isinstance(error, ReadError)]:
        raise ReadError(
            f"{len(unread)} of {len(parts)} items failed; running again tries only those. "
            f"The first: {unread[0]}"
        )
    if not done:
        raise failures[-1]
    return done


def _finish_job(
    job: Job, destination: Destination, folder: Folder, workers: Workers, report: Report
) -> Finished:
    digest = job_digest(job)
    scratch = scratch_folder(folder, digest)

    def compute() -> tuple[xr.Dataset, Record]:
        result = execute_despite_extras(job, TileStore(scratch), workers, report)
        clear_cache()  # writing needs the memory more
        return result, record_of(result)

    return finish(destination, digest, scratch, compute)


def _timed(finished: Finished, started: float) -> RunResult:
    seconds = time.perf_counter() - started if finished.is_new else None
    return RunResult(finished.item, seconds)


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
    record = read_record(done.item)
    if done.seconds is None:
        again = "It is still incomplete." if record.incomplete else "--overwrite makes it again."
        return f"Already there: {done.item.self_href}\n  {again}"
    height, width = done.item.properties["proj:shape"]
    lines = [
        f"Wrote {data.href if (data := done.item.assets.get('data')) else done.item.self_href}",
        f"{width} x {height} pixels, {record.quality.valid_share:.0%} with data, from "
        f"{counted(len(record.frames), 'frame')} ({record.quality.mean_support:.1f} behind a "
        f"pixel), in {done.seconds:.1f} s",
        raw_samples_line(record),
        *(f"{x.name}: {x.value} ({x.verdict})" for x in findings(record) if x.verdict != "unknown"),
    ]
    return "\n  ".join(lines)
