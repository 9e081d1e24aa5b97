"""`run` and `super_resolve`: from imagery to results."""

import logging
import shlex
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, Unpack, overload

import pystac
import xarray as xr

from srstac.catalog.area import area_from
from srstac.catalog.search import names
from srstac.engine.dry_run import describe_run
from srstac.engine.execute import execute, execute_lazily
from srstac.engine.settings import FileFormat, Job, Settings
from srstac.engine.store import TileStore
from srstac.errors import NoFramesError, ReadError, SrstacError, UsageError, WriteError
from srstac.io.hrefs import redact
from srstac.output.catalog import CATALOG, OutputCatalog, scratch_folder, write_item
from srstac.output.collection_assets import write_collection_assets
from srstac.output.item import file_stem
from srstac.output.reading import read_record
from srstac.output.single_file import OutputFile
from srstac.output.versions import Versions
from srstac.parallel import Cluster, Threads, Workers, start_workers
from srstac.plugin import Method
from srstac.progress import Report, counted, reporter, tracked
from srstac.quality.findings import findings, raw_samples_line
from srstac.schema import Json, digest_of
from srstac.source import Selection, Source, SourceLike
from srstac.stack.extras import ExtraReadError, without_frame
from srstac.stack.granules import NotAmongItemsError
from srstac.stack.partition import Partition
from srstac.stack.results import record_of

logger = logging.getLogger(__name__)


class _RunOptions(Selection, total=False):
    method: str | Method[Any, Any]
    scale: int
    options: Mapping[str, Any] | None
    guide: str | Sequence[str]
    mtf: float | None
    psf: str | Path | None
    sharpness: float
    tile_size: int | None
    device: str
    raw_samples: bool
    helper_bands: bool
    every: Literal["month", "week", "acquisition"] | None
    workers: int | None
    client: Any
    overwrite: bool
    compress: Literal["zstd", "deflate"]
    keep_dtype: bool


@dataclass(frozen=True)
class RunResult:
    item: pystac.Item  # with absolute hrefs
    seconds: float | None  # None if an earlier run made it


@overload
def run(
    source: SourceLike, out: Any = None, *, dry_run: Literal[True], **more: Unpack[_RunOptions]
) -> Json: ...
@overload
def run(source: SourceLike, out: str | Path, **more: Unpack[_RunOptions]) -> list[RunResult]: ...
def run(
    source: SourceLike,
    out: str | Path | None = None,
    *,
    method: str | Method[Any, Any] = "auto",
    scale: int = 2,
    options: Mapping[str, Any] | None = None,
    guide: str | Sequence[str] = (),
    mtf: float | None = None,
    psf: str | Path | None = None,
    sharpness: float = 1.0,
    tile_size: int | None = None,
    device: str = "auto",
    raw_samples: bool = True,
    helper_bands: bool = True,
    every: Literal["month", "week", "acquisition"] | None = None,
    workers: int | None = None,
    client: Any = None,
    overwrite: bool = False,
    compress: Literal["zstd", "deflate"] = "zstd",
    keep_dtype: bool = False,
    dry_run: bool = False,
    **selection: Unpack[Selection],
) -> list[RunResult] | Json:
    """Super-resolves an area into COGs and STAC items. Run again, it skips what is finished.

    An area larger than a source tile becomes a grid of items. Memory does not grow with it.
    `method` to `raw_samples` are as in `super_resolve`.

    Args:
        source: What `search` takes, items, or what `import_files` takes.
        out: The catalog to add to: a folder, or an s3://, gs:// or az:// URL. A name such
            as "sharp.tif" gives one multi-band COG, with its item beside it.
        helper_bands: Whether a method that takes raw samples also gets those of other bands on
            the same grid, which are then downloaded too.
        every: Makes a time series, with an item for each such period.
        workers: Processes on this machine, in place of a thread for each core.
        client: A `distributed.Client` or a scheduler's address, whose workers can reach `out`.
        overwrite: Makes finished items again, and replaces them.
        compress: "deflate" is slower, and older software reads it.
        keep_dtype: Stores the bands in the input's type, scale and offset, clipped to its range.
        dry_run: Only returns the frames and sizes, as `--dry-run --json` prints them.
        **selection: Arguments of `search` and `load`, such as `bbox`, `datetime` and `bands`.

    >>> (done,) = srstac.run(SAMPLE, "sharp", bands="swir16", method="fourier")
    >>> done.item.properties["srstac:method"]
    'fourier'
    """
    settings = Settings(
        method=method, scale=scale, options=options or {}, guide=list(names(guide)), mtf=mtf,
        psf=psf, sharpness=sharpness, tile_size=tile_size, device=device,
        raw_samples=raw_samples, helper_bands=helper_bands,
        file_format=FileFormat(compress, keep_dtype).checked(),
    )  # fmt: skip
    imagery = Source(source, selection)
    if imagery.is_stack:  # its id would follow from its files, whatever was done to its pixels
        raise UsageError("`run` takes a catalog or items. Give a stack to `super_resolve`.")
    if every not in (None, "month", "week", "acquisition"):
        raise UsageError(f"Unknown period {every!r}. Choose from: month, week, acquisition.")
    if every and selection.get("reference"):
        raise UsageError("A time series chooses its own frames. Give --every or --reference.")
    if not (out or dry_run):
        raise UsageError("Give `out`, the folder or URL to write to.")

    parts = imagery.partitions(every)
    if not out or dry_run:
        return describe_run(parts, partial(_job, settings, imagery), imagery, settings)
    with start_workers(workers, client) as pool:
        if file := OutputFile.at(out):
            return [_run_into(file, settings, imagery, parts, pool, overwrite)]
        catalog = OutputCatalog.open(out)
        if any(part.name for part in parts):
            catalog = _with_collection(catalog, parts, selection, settings, every)
        done = _run_all(settings, imagery, parts, catalog, every, pool, overwrite)
    logger.info("To see %s: srstac report %s", "them" if done[1:] else "it", shlex.quote(str(out)))
    return done


def super_resolve(
    stack: xr.Dataset | xr.DataArray,
    method: str | Method[Any, Any] = "auto",
    *,
    scale: int = 2,
    options: Mapping[str, Any] | None = None,
    reference: str | int | None = None,
    guide: Sequence[str] = (),
    mtf: float | None = None,
    psf: str | Path | None = None,
    sharpness: float = 1.0,
    tile_size: int | None = None,
    device: str = "auto",
    raw_samples: bool = True,
    scratch: str | Path | None = None,
    progress: bool = False,
    lazy: bool = False,
) -> xr.Dataset:
    """Super-resolves a stack of frames.

    Args:
        stack: From `srstac.load`, odc-stac or rioxarray. Frames must be on their native grid.
        method: The name of an installed method, which `srstac methods` lists, or an instance of
            one. "auto" chooses from the sensor, the frames and the guide.
        scale: How many output pixels span one pixel of the finest band.
        options: The method's options.
        reference: The id, date or index of the frame to show. By default it is the one given to
            `load`, and without one the result is a composite of all frames.
        guide: Variables of the stack that lend their finer detail, and are not themselves output.
        mtf: The transfer at Nyquist of the blur to undo. By default that blur is the one between
            the sensor and a like one with the finer pixels.
        psf: A file from `srstac psf`, in place of either.
        sharpness: From 0.5 to 1.5. More than 1 looks crisper than is true, and less is softer.
        tile_size: In input pixels. It sets the memory used, and hardly changes the result.
        device: "auto", "cpu" or "gpu".
        raw_samples: Whether to recover the sensor's raw samples, for a method that takes them.
        scratch: The folder or URL in which finished tiles wait, for as long as the result lives.
        progress: Whether to show a progress bar on a terminal, and elsewhere to log progress.
        lazy: Only plans, and gives Dask arrays with a chunk for each tile. They are computed when
            looked at, by the current Dask scheduler, and once: give a cluster a shared `scratch`.
            An unreadable frame then raises, and the method's own layers appear only in `write`.

    Returns:
        A variable (y, x) for each band, NaN where nothing was seen, and layers such as `support`.
        They are read lazily. `attrs["srstac"]` is JSON: the frames, the options and the quality.
        The coordinates `before` and `frames` hold a sample of the input.

    >>> stack = srstac.load(srstac.search(SAMPLE), "red")
    >>> result = srstac.super_resolve(stack, "fourier", scale=3, tile_size=64, lazy=True)
    >>> result.red[:100, :100].values.shape  # one tile is computed
    (100, 100)
    """
    guide = [guide] if isinstance(guide, str) else list(guide)
    settings = Settings(
        method=method, scale=scale, options=options or {}, guide=guide, mtf=mtf, psf=psf,
        sharpness=sharpness, tile_size=tile_size, device=device, raw_samples=raw_samples,
    )  # fmt: skip
    job, store = settings.job(stack, reference), TileStore.temporary(scratch)
    if lazy:
        return execute_lazily(job, store)
    with reporter(progress) as report:
        return execute(job, store, Threads(), report)


def _job(settings: Settings, imagery: Source, part: Partition) -> Job:
    offered = imagery.own_guide if not settings.guide and settings.takes_guide else []
    loaded = imagery.load_frames(settings.guide or offered, part, at_own_size=True)
    stack = loaded.stack
    if len({band.shape for band in stack.values()}) > 1:
        settings = replace(settings, guide=settings.guide or offered)
    else:  # a file with all its bands on one grid has nothing finer
        stack = stack.drop_vars(set(offered) - set(imagery.bands))
    job = settings.job(stack, named=imagery.named_bands, is_at_own_size=True)
    return settings.with_extras(job, loaded)


def _execute(job: Job, store: TileStore, workers: Workers, report: Report) -> xr.Dataset:
    """Executes the job, and starts again without any helper band or mask that fails to read."""
    transient, own_store = list(job.metadata.transient), store
    losses: list[str] = []
    while True:
        try:
            return execute(job, own_store, workers, report)
        except ExtraReadError as error:
            lost = f"{error.variable} of {error.frame_id or 'all frames'}"
            logger.warning("Doing without %s. %s", lost, error)
            if error.is_transient:
                transient.append(lost)
            job.metadata.transient = list(transient)  # frames that were lost are tried again
            job = replace(job, stack=without_frame(job.stack, error.variable, error.frame_id))
            losses.append(lost)
            own_store = store / digest_of(losses)  # these tiles must not pass for whole ones


def _run_into(
    file: OutputFile,
    settings: Settings,
    imagery: Source,
    parts: Sequence[Partition],
    workers: Workers,
    overwrite: bool,
) -> RunResult:
    if len(parts) > 1:
        raise UsageError(
            f"This run makes {len(parts)} items, and a file holds one. Give --out a folder."
        )
    started, job = time.perf_counter(), _job(settings, imagery, parts[0])
    if item := file.find(job.digest, overwrite):
        done = RunResult(item, None)
    else:
        scratch = file.folder / f".srstac-{job.digest}"
        with reporter(True) as report:
            result = _execute(job, TileStore(scratch), workers, report)
        item = file.write(result, record_of(result), job.file_format)
        scratch.remove()
        done = RunResult(item, time.perf_counter() - started)
    logger.info("%s", _summary(done))
    logger.info("To see it, open it in a GIS: qgis %s", shlex.quote(file.folder.href(file.name)))
    return done


def _run_all(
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
                started, job = time.perf_counter(), _job(settings, imagery, part)
            subject = request_digest(part, imagery, settings)
            versions = Versions(catalog, subject, every, job.method.revision)
            item, is_new = _finished_item(
                job, versions, workers, overwrite, not items_run_in_parallel
            )
        except (NoFramesError, NotAmongItemsError, ReadError) as error:
            if len(parts) == 1:
                raise
            return error
        return RunResult(item, time.perf_counter() - started if is_new else None)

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


def _finished_item(
    job: Job, versions: Versions, workers: Workers, overwrite: bool, progress: bool
) -> tuple[pystac.Item, bool]:
    """The job's item, and whether it had to be made. A run that loses frames spoils no item."""
    catalog, digest = versions.catalog, job.digest
    scratch, earlier = scratch_folder(catalog, digest), catalog.find(digest)

    def find_covering(frames: Sequence[str]) -> str | None:
        is_short = bool(job.metadata.transient)
        return versions.find_covering(frames, only_complete=overwrite) if is_short else None

    def make() -> tuple[str, bool]:
        with reporter(progress) as report:
            result = _execute(job, TileStore(scratch), workers, report)
            record = record_of(result)
            if kept := find_covering([frame.id for frame in record.frames]):
                return kept, False
            if earlier:  # only now, when all that replaces it is stored
                catalog.remove(earlier)
            elif twin := catalog.find(digest):
                return twin, True
            return write_item(
                result, record, catalog, scratch, workers, job.file_format, report
            ), True

    name = find_covering(job.ids)
    if not name and earlier and not overwrite and not versions.record(earlier).incomplete:
        name = earlier
    try:
        name, is_new = (name, False) if name else make()
    except (ReadError, WriteError):
        # The same run may have finished elsewhere, and cleared the tiles that both used.
        if earlier or not (name := catalog.find(digest)):
            raise
        is_new = True
    versions.mark_current(name)
    scratch.remove()
    return versions.item(name), is_new


def request_digest(part: Partition, imagery: Source, settings: Settings) -> str:
    """What an item is asked to show. In a series, the collection stands for the rest."""
    asked = imagery.selection
    area = part.cell or area_from(asked.get("bbox"), asked.get("aoi"))
    place = area and [area.crs, area.shape.wkt]
    if part.period:
        return digest_of(place, part.period)
    chosen = {k: str(x) for k, x in asked.items() if k not in ("access", "aoi", "bbox") and x}
    origin = redact(str(imagery.origin)) if imagery.is_address else sorted(x.id for x in part.items)
    return digest_of(place, origin, chosen, settings_key(settings, asked), settings.scale)


def settings_key(settings: Settings, selection: Mapping[str, Any]) -> tuple[str, list[Any]]:
    """The method's name, and all else that makes results unlike each other."""
    method, options = settings.method, settings.options
    if not isinstance(method, str):
        options, method = method.options.model_dump(exclude_unset=True), method.name
    as_typed = {
        key: str(x).lower() if isinstance(x, bool) else str(x) for key, x in options.items()
    }
    how = [as_typed, settings.guide, settings.mtf, str(settings.psf)]
    how += [selection.get("decibels", False), selection.get("mask", True)]
    if settings.sharpness != 1:  # so that a stored collection keeps its name
        how.append(settings.sharpness)
    if settings.may_ask_for_raw_samples:
        if not settings.raw_samples:
            how.append("no raw samples")
        elif not settings.helper_bands:
            how.append("no helper bands")
    return method, how + settings.file_format.non_default_values


def _with_collection(
    catalog: OutputCatalog,
    parts: Sequence[Partition],
    selection: Selection,
    settings: Settings,
    every: str | None,
) -> OutputCatalog:
    """A grid or a series gets a collection, which a run over another period or area adds to."""
    method, how = settings_key(settings, selection)
    sources = sorted({item.collection_id or "" for part in parts for item in part.items})
    digest = digest_of(sources, names(selection.get("bands")), how)[:8]
    name = file_stem("-".join(filter(None, [method, f"x{settings.scale}", every, digest])))
    description = f"Imagery super-resolved x{settings.scale} by srstac"
    description += f", an item for each {every}" if every else ""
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
