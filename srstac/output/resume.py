"""Finishes one item: finds it, or else computes and writes it, and clears its scratch folder."""

import hashlib
import logging
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Protocol

import numpy as np
import pystac
import xarray as xr

from srstac.cores import core_count
from srstac.engine.ids import job_digest, written_digest
from srstac.engine.settings import FileFormat, Job
from srstac.errors import ReadError, WriteError
from srstac.io.folder import Folder
from srstac.output.catalog import OutputCatalog, write_item
from srstac.output.cog import windows
from srstac.output.cube.entry import CubeEntry, cube_request, output_cube, refuse_foreign
from srstac.output.item import KEPT_ATTRIBUTES, Finished, item_path
from srstac.output.reading import read_item
from srstac.output.single_file import FileEntry, OutputFile
from srstac.output.versions import Inputs, Versions
from srstac.parallel import Threads, Workers
from srstac.progress import Report, unreported
from srstac.schema import Record, digest_of
from srstac.stack.results import checked_record, record_of, with_layers

logger = logging.getLogger(__name__)

MAX_WRITERS = 4  # each holds a few rows of blocks; no measurement is on record


class Destination(Protocol):
    """Where one item goes: a single file, or a place in a catalog or a cube."""

    def find(self, digest: str) -> pystac.Item | None:
        """Returns an item that makes the work needless, if there is one."""

    def write(self, result: xr.Dataset, record: Record, scratch: Folder) -> Finished:
        """Stores a result, unless that would spoil a better one."""


def finish(
    destination: Destination,
    digest: str,
    scratch: Folder,
    compute: Callable[[], tuple[xr.Dataset, Record]],
) -> Finished:
    """Finishes the item with this digest. After a failure, `scratch` keeps the work so far."""
    if item := destination.find(digest):
        finished = Finished(item, is_new=False)
    else:
        try:
            result, record = compute()
            finished = destination.write(result, record, scratch)
        except (ReadError, WriteError):
            # The same run may have finished elsewhere, and cleared the tiles that both used.
            twin = destination.find(digest)
            if not twin:
                raise
            finished = Finished(twin, is_new=True)
    scratch.remove()
    return finished


def scratch_folder(folder: Folder, name: str) -> Folder:
    """Returns where an unfinished item in this folder keeps its tiles and drafts."""
    return folder / f".srstac-{name}"


@dataclass(frozen=True)
class CatalogEntry:
    """An item's place in a catalog, where it is written once and never replaced."""

    catalog: OutputCatalog
    file_format: FileFormat
    workers: Workers
    report: Report = unreported

    def find(self, digest: str) -> pystac.Item | None:
        name = self.catalog.find(digest)
        return read_item(self.catalog.folder, item_path(name)) if name else None

    def write(self, result: xr.Dataset, record: Record, scratch: Folder) -> Finished:
        name = self.catalog.find(record.digest)  # another run may have written it meanwhile
        if not name:
            name = write_item(
                result, record, self.catalog, scratch, self.workers, self.file_format, self.report
            )
        return Finished(read_item(self.catalog.folder, item_path(name)), is_new=True)


@dataclass(frozen=True)
class CurrentEntry:
    """A run's place in a catalog, where its item takes over from outdated and incomplete ones.

    A run that loses frames spoils no item: if a current one has tried all that it has, that stays.
    """

    entry: CatalogEntry
    versions: Versions
    inputs: Inputs  # as they were loaded
    overwrite: bool
    earlier_id: str | None  # of the item with the job's digest, if one was there at the start

    @classmethod
    def at_start(
        cls, entry: CatalogEntry, versions: Versions, job: Job, overwrite: bool
    ) -> "CurrentEntry":
        """Notes the state of the catalog and of the job before any tile is computed."""
        earlier_id = entry.catalog.find(job_digest(job))
        return cls(entry, versions, Inputs.of_job(job), overwrite, earlier_id)

    def find(self, digest: str) -> pystac.Item | None:
        if self.inputs.lost and (kept := self._covering(self.inputs)):
            return self._made_current(kept)
        if self._replaces_earlier:
            return None
        name = self.entry.catalog.find(digest)
        return self._made_current(name) if name else None

    def write(self, result: xr.Dataset, record: Record, scratch: Folder) -> Finished:
        if record.incomplete and (kept := self._covering(Inputs.of_record(record))):
            return Finished(self._made_current(kept), is_new=False)
        if self.earlier_id:  # only now, when all that replaces it is stored
            self.entry.catalog.remove(self.earlier_id)
        written = self.entry.write(result, record, scratch)
        return Finished(self._made_current(written.item.id), is_new=True)

    @cached_property
    def _replaces_earlier(self) -> bool:
        """Whether the item with the job's digest has to be made again."""
        if self.earlier_id is None:
            return False
        return self.overwrite or self.versions.record(self.earlier_id).incomplete

    def _covering(self, inputs: Inputs) -> str | None:
        """Returns the id of a current item to which these inputs would add nothing."""
        return self.versions.find_covering(inputs, only_complete=self.overwrite)

    def _made_current(self, name: str) -> pystac.Item:
        """Marks the item with this id as the current one, and returns it."""
        self.versions.mark_current(name)
        return self.versions.item(name)


def write(
    result: xr.Dataset,
    out: str | Path,
    *,
    compress: str = "zstd",
    keep_dtype: bool = False,
    overwrite: bool = False,
) -> pystac.Item:
    """Writes a result of `super_resolve` as COGs and an item of the catalog `out`/catalog.json.

    Earlier items are never touched: as a result can be edited, its pixels are part of the item's
    id.

    Args:
        result: A variable (y, x) for each band, as `super_resolve` or `open` gives it.
        out: A folder, or an s3://, gs:// or az:// URL. A name such as "sharp.tif" gives one
            multi-band COG, with the item beside it. "cube.zarr" or "cube.nc" gives a cube's date.
        compress: As in `run`.
        keep_dtype: As in `run`.
        overwrite: Lets a single file replace another, or a cube's date one of the same time.

    Returns:
        The item, with absolute hrefs. If the pixels were edited or cut, it says so in
        `srstac:warnings`.

    >>> result = srstac.super_resolve(srstac.load(srstac.search(SAMPLE), "swir16"), "bicubic")
    >>> list(srstac.write(result, "sharp").get_assets(role="data"))
    ['swir16']
    """
    record = checked_record(result)
    file_format = FileFormat(compress, keep_dtype).checked()
    known_warnings = record_of(result).warnings
    for warning in record.warnings[len(known_warnings) :]:
        logger.warning("%s", warning)
    result = with_layers(result)
    record.digest = written_digest(record.digest, _content_digest(result), file_format)

    destination: Destination
    writers = Threads(min(core_count(), MAX_WRITERS))
    if cube := output_cube(out, file_format):
        options = digest_of(record.options, record.guide, record.sharpness)
        request = cube_request(record.method, record.scale, None, options)
        refuse_foreign(cube)
        entry = CubeEntry(cube, request, record.digest, writers, overwrite)
        item = entry.write(result, record, cube.folder).item
        with cube.locked():
            cube.close()
        return item
    if file := OutputFile.at(out, file_format, overwrite):
        destination = FileEntry(file, inputs=Inputs.of_record(record))
        folder = file.folder
    else:
        catalog = OutputCatalog.open(out)
        destination = CatalogEntry(catalog, file_format, writers)
        folder = catalog.folder
    scratch = scratch_folder(folder, uuid.uuid4().hex)
    try:
        return finish(destination, record.digest, scratch, lambda: (result, record)).item
    except BaseException:
        scratch.remove()  # no later call could find it
        raise


def _content_digest(result: xr.Dataset) -> str:
    """Returns a digest of a result's pixels, attributes and coordinates."""
    described = [result.attrs.get(key) for key in KEPT_ATTRIBUTES]
    digest = hashlib.sha256(repr(described).encode())
    for name, array in result.data_vars.items():
        digest.update(repr([name, array.dims, sorted(array.attrs.items())]).encode())
        for window in windows(array.variable):
            digest.update(np.ascontiguousarray(array.variable[..., *window].values).data)
    digest.update(result["x"].values.tobytes() + result["y"].values.tobytes())
    return digest.hexdigest()
