"""`run` and `super_resolve`: from imagery to results."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pystac
import xarray as xr

from srstac.engine.execute import execute
from srstac.engine.settings import Job, Settings, job_digest
from srstac.engine.store import TileStore
from srstac.errors import NoFramesError, ReadError, UsageError, WriteError
from srstac.output.catalog import CATALOG, OutputCatalog, scratch_folder, write_item
from srstac.output.item import item_path
from srstac.output.reading import read_item
from srstac.parallel import Threads, Workers
from srstac.plugin import Method
from srstac.progress import reporter
from srstac.schema import record_of
from srstac.stack.granules import UnknownReferenceError
from srstac.stack.partition import Partition

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunResult:
    item: pystac.Item
    seconds: float | None  # None if an earlier run made it


@dataclass(frozen=True, eq=False)
class Batch:
    recipe: Settings
    catalog: OutputCatalog
    workers: Workers
    overwrite: bool = False

    def run(
        self, pieces: Sequence[Partition], load: Callable[[Partition], xr.Dataset]
    ) -> Iterator[RunResult]:
        """A piece without clear frames is left out. One that cannot be read fails the run last."""
        if not self.workers.run(partial(self.catalog.root.read, CATALOG, slice(0, 1))):
            raise UsageError(
                f"The workers cannot see {self.catalog.root}. Give --out a folder that they share "
                "with this machine, or object storage."
            )
        failures: list[Exception] = []
        for number, piece in enumerate(pieces, 1):
            if piece.name:
                logger.info("Item %d of %d: %s", number, len(pieces), piece.name)
            try:
                yield self._make(load, piece)
            except (NoFramesError, UnknownReferenceError, ReadError) as error:
                if len(pieces) == 1:
                    raise
                logger.warning("Leaving out %s. %s", piece.name, error)
                failures.append(error)
        if unread := [error for error in failures if isinstance(error, ReadError)]:
            raise ReadError(
                f"{len(unread)} of {len(pieces)} items failed; running again tries only those. "
                f"The first: {unread[0]}"
            )
        if len(failures) == len(pieces):
            raise failures[-1]

    def _make(self, load: Callable[[Partition], xr.Dataset], piece: Partition) -> RunResult:
        started = time.perf_counter()
        request = self.recipe.request(load(piece))
        digest = job_digest(request)
        name = earlier = self.catalog.find(digest)
        if name is None or self.overwrite:
            try:
                name = self._compute(request, digest, earlier)
            except (ReadError, WriteError):
                # The same run may have finished elsewhere, and cleared the tiles that both used.
                if earlier or not (name := self.catalog.find(digest)):
                    raise
        scratch_folder(self.catalog, digest).remove()
        is_new = earlier is None or self.overwrite
        item = read_item(self.catalog.folder, item_path(name))
        return RunResult(item, time.perf_counter() - started if is_new else None)

    def _compute(self, request: Job, digest: str, replaced: str | None) -> str:
        scratch = scratch_folder(self.catalog, digest)
        with reporter(True) as report:
            result = execute(request, TileStore(scratch), self.workers, report)
            if replaced:  # only now, when all that replaces it is stored
                self.catalog.remove(replaced)
            elif twin := self.catalog.find(digest):
                return twin
            return write_item(
                result, record_of(result), self.catalog, scratch, self.workers, report
            )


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
    scratch: str | Path | None = None,
    progress: bool = False,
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
        scratch: The folder in which finished tiles wait, for as long as the result lives.
        progress: Whether to show a progress bar on a terminal, and elsewhere to log progress.

    Returns:
        A variable (y, x) for each band, NaN where nothing was seen, and layers such as `support`.
        They are read lazily. `attrs["srstac"]` is JSON: the frames, the options and the quality.
        The coordinates `before` and `frames` hold a sample of the input.
    """
    recipe = Settings(
        method=method, scale=scale, options=options or {}, mtf=mtf, psf=psf, tile_size=tile_size,
        guide=[guide] if isinstance(guide, str) else list(guide), device=device,
        sharpness=sharpness,
    )  # fmt: skip
    request = recipe.request(stack, reference)
    with reporter(progress) as report:
        return execute(request, TileStore.temporary(scratch), Threads(), report)
