"""An unattended run: one item or many, each skipped if it is finished and resumed if it is not."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import pystac
import xarray as xr

from srstac.engine.execution import execute
from srstac.engine.identity import request_digest
from srstac.engine.request import Recipe, Request
from srstac.engine.store import TaskStore
from srstac.errors import NoFramesError, ReadError, UsageError, WriteError
from srstac.progress import reporter
from srstac.publish.catalog import CATALOG, Shelf, item_path
from srstac.publish.output import record_of, scratch_folder, shelve
from srstac.publish.reading import read_item
from srstac.stack.pieces import Piece
from srstac.stack.reference import UnknownReferenceError
from srstac.workers import Workers

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Done:
    item: pystac.Item
    seconds: float | None  # None if an earlier run made it


@dataclass(frozen=True, eq=False)
class Batch:
    recipe: Recipe
    shelf: Shelf
    workers: Workers
    overwrite: bool = False

    def run(self, pieces: Sequence[Piece], load: Callable[[Piece], xr.Dataset]) -> Iterator[Done]:
        """A piece without clear frames is left out. One that cannot be read fails the run last."""
        if not self.workers.run(partial(self.shelf.root.read, CATALOG, slice(0, 1))):
            raise UsageError(
                f"The workers cannot see {self.shelf.root}. Give --out a folder that they share "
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

    def _make(self, load: Callable[[Piece], xr.Dataset], piece: Piece) -> Done:
        started = time.perf_counter()
        request = self.recipe.request(load(piece))
        digest = request_digest(request)
        name = earlier = self.shelf.find(digest)
        if name is None or self.overwrite:
            try:
                name = self._compute(request, digest, earlier)
            except (ReadError, WriteError):
                # The same run may have finished elsewhere, and cleared the tiles that both used.
                if earlier or not (name := self.shelf.find(digest)):
                    raise
        scratch_folder(self.shelf, digest).remove()
        is_new = earlier is None or self.overwrite
        item = read_item(self.shelf.folder, item_path(name))
        return Done(item, time.perf_counter() - started if is_new else None)

    def _compute(self, request: Request, digest: str, replaced: str | None) -> str:
        scratch = scratch_folder(self.shelf, digest)
        with reporter(True) as report:
            result = execute(request, TaskStore(scratch), self.workers, report)
            if replaced:  # only now, when all that replaces it is stored
                self.shelf.withdraw(replaced)
            elif twin := self.shelf.find(digest):
                return twin
            return shelve(result, record_of(result), self.shelf, scratch, self.workers, report)
