"""`run` and `super_resolve`: from imagery to results."""

import logging
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, Unpack, overload

import xarray as xr

from srstac.catalog.search import names
from srstac.engine.execute import execute, execute_lazily
from srstac.engine.settings import FileFormat, Settings, check_band_count, usual_scale
from srstac.engine.store import TileStore
from srstac.errors import UsageError
from srstac.importer.summary import as_text
from srstac.output.batch import (
    RunResult,
    run_all,
    run_into_cube,
    run_into_file,
    with_collection,
)
from srstac.output.catalog import OutputCatalog
from srstac.output.cube.entry import output_cube
from srstac.output.dry_run import describe_run
from srstac.output.jobs import job_for
from srstac.output.single_file import OutputFile
from srstac.parallel import Threads, start_workers
from srstac.plugin import Method
from srstac.progress import reporter
from srstac.schema import Json
from srstac.source import Selection, Source, SourceLike

logger = logging.getLogger(__name__)


class _RunOptions(Selection, total=False):
    method: str | Method[Any, Any]
    scale: int | None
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
    align: bool
    fill_clouds: bool
    workers: int | None
    client: Any
    overwrite: bool
    compress: Literal["zstd", "deflate"]
    keep_dtype: bool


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
    scale: int | None = None,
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
    align: bool = True,
    fill_clouds: bool = False,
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
        source: What `search` takes, items, or what `import_files` takes. A list may name several
            catalogs. Beside Sentinel-2, each date of Landsat is guided by its nearest clear ones.
        out: The catalog to add to: a folder, or an s3://, gs:// or az:// URL. A name such
            as "sharp.tif" gives one multi-band COG, with its item beside it. "cube.zarr" or
            "cube.nc" gives a cube of time, y and x, which `open_series` opens.
        helper_bands: Whether a method that takes raw samples also gets those of other bands on
            the same grid, which are then downloaded too.
        every: Makes a time series, with an item for each such period.
        align: Whether the items of a series are laid on each other, or keep their own position.
        fill_clouds: Fills a date's clouds from the dates before and after, and marks that in the
            layer `filled`. It needs a reference, or a series of every acquisition.
        workers: Processes on this machine, in place of a thread for each core. They take the
            visible GPUs in turn.
        client: A `distributed.Client` or a scheduler's address, whose workers can reach `out`.
        overwrite: Makes finished items again, and replaces them.
        compress: "deflate" is slower, and older software reads it.
        keep_dtype: Stores the bands in the input's type, scale and offset, clipped to its range.
        dry_run: Only returns the frames and sizes, as `--dry-run --json` prints them.
        **selection: Arguments of `search` and `load`, such as `bbox`, `datetime` and `bands`.

    Returns:
        Each item with the seconds that it took, which are None if an earlier run made it, and
        whether it is complete. A dry run gives a dictionary instead.

    >>> (done,) = srstac.run(SAMPLE, "sharp", bands="swir16", method="fourier")
    >>> done.item.properties["srstac:method"]
    'fourier'
    """
    has_scale = scale is not None
    scale = usual_scale(method, options) if scale is None else scale
    settings = Settings(
        method=method, scale=scale, options=options or {}, guide=list(names(guide)), mtf=mtf,
        psf=psf, sharpness=sharpness, tile_size=tile_size, device=device,
        raw_samples=raw_samples, helper_bands=helper_bands, align=align or not every,
        fill_clouds=fill_clouds,
        file_format=FileFormat(compress, keep_dtype).checked(),
    )  # fmt: skip
    imagery = Source(source, selection, settings.needs.bands)
    if imagery.is_stack:  # its id would follow from its files, whatever was done to its pixels
        raise UsageError("`run` takes a catalog or items. Give a stack to `super_resolve`.")
    if every not in (None, "month", "week", "acquisition"):
        raise UsageError(f"Unknown period {every!r}. Choose from: month, week, acquisition.")
    if every and selection.get("reference"):
        raise UsageError(
            "A time series chooses its own frames. "
            "Give a period or a reference, not both (--every or --reference)."
        )
    if fill_clouds and every != "acquisition" and not selection.get("reference"):
        raise UsageError(
            "A composite has no clouds of its own to fill. Make an item of each date "
            "(--every acquisition), or leave the filling out (--fill-clouds)."
        )
    if not (out or dry_run):
        raise UsageError("Give `out`, the folder or URL to write to.")

    understood = imagery.understood()
    if understood and not dry_run:
        logger.info("%s", as_text(understood))
    check_band_count(len({*imagery.bands, *settings.guide}))
    parts = imagery.partitions(every)
    guide_scale = max((part.guide_scale or 0 for part in parts), default=0)
    if not has_scale and settings.takes_guide_dates and guide_scale in settings.needs.scales:
        settings = replace(settings, scale=guide_scale)
    if not out or dry_run:
        plan = describe_run(parts, partial(job_for, settings, imagery), imagery, settings)
        return plan | {"files": understood}
    if cube := output_cube(out, settings.file_format):
        imagery.refuse_as_output(cube.hrefs, psf, *settings.options.values())
        settings = replace(settings, file_format=FileFormat())  # which is that of COGs
        with start_workers(workers, client) as pool:
            done = run_into_cube(settings, imagery, parts, cube, every, pool, overwrite)
        logger.info("To open it in Python: srstac.open_series(%r)", str(out))
        return done
    file = OutputFile.at(out, settings.file_format, overwrite)
    if file and fill_clouds:
        raise UsageError(
            "A single file has no layer to mark filled pixels in. "
            "Give a folder as the output (--out)."
        )
    imagery.refuse_as_output(file.hrefs if file else [str(out)], psf, *settings.options.values())
    with start_workers(workers, client) as pool:
        if file:
            return [run_into_file(file, settings, imagery, parts, pool)]
        catalog = OutputCatalog.open(out)
        if any(part.name for part in parts):
            catalog = with_collection(catalog, parts, imagery, settings, every)
        done = run_all(settings, imagery, parts, catalog, every, pool, overwrite)
    pronoun = "them" if len(done) > 1 else "it"
    logger.info("To see %s: srstac report %s", pronoun, shlex.quote(str(out)))
    return done


def super_resolve(
    stack: xr.Dataset | xr.DataArray,
    method: str | Method[Any, Any] = "auto",
    *,
    scale: int | None = None,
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
        scale: How many output pixels span one pixel of the finest band. By default 2, or else the
            least that the method has.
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
    scale = usual_scale(method, options) if scale is None else scale
    settings = Settings(
        method=method, scale=scale, options=options or {}, guide=guide, mtf=mtf, psf=psf,
        sharpness=sharpness, tile_size=tile_size, device=device, raw_samples=raw_samples,
    )  # fmt: skip
    job = settings.job(stack, reference)
    store = TileStore.temporary(scratch)
    if lazy:
        return execute_lazily(job, store)
    with reporter(progress) as report:
        return execute(job, store, Threads(), report)
