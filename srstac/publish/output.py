"""Adds a result to an output catalog. The item comes last, so that none is ever half there."""

import hashlib
import uuid
from contextlib import closing
from pathlib import Path

import numpy as np
import pystac
import xarray as xr
from dask.system import CPU_COUNT
from pydantic import ValidationError

from srstac.errors import UsageError
from srstac.progress import Report, tracked, unreported
from srstac.publish.assets import AssetWriter
from srstac.publish.catalog import Shelf, item_path, to_bytes
from srstac.publish.cog import windows
from srstac.publish.item import KEPT_ATTRIBUTES, SCHEMA_FILE, item_id, make_item, schema
from srstac.publish.reading import read_item
from srstac.record import Record, digest_of
from srstac.stack.model import ATTRIBUTE, grid_of
from srstac.storage import Folder
from srstac.workers import Threads, Workers

MAX_WRITERS = 4  # each holds a few rows of blocks


def write(result: xr.Dataset, out: str | Path) -> pystac.Item:
    """Writes a result of `super_resolve` as COGs and an item of the catalog `out`/catalog.json.

    `out` is a folder, or an s3://, gs:// or az:// URL. Earlier items are never touched: as a
    result can be edited, its pixels are part of the item's id. Returns the item, with absolute
    hrefs.
    """
    record, shelf = record_of(result), Shelf.open(out)
    record.digest = digest_of(record.digest, _content(result))
    if not (name := shelf.find(record.digest)):
        scratch = scratch_folder(shelf, uuid.uuid4().hex)
        try:
            name = shelve(result, record, shelf, scratch, Threads(min(CPU_COUNT, MAX_WRITERS)))
        finally:
            scratch.remove()
    return read_item(shelf.folder, item_path(name))


def record_of(result: xr.Dataset) -> Record:
    try:
        return Record.model_validate_json(result.attrs[ATTRIBUTE])
    except (KeyError, ValidationError) as error:
        raise UsageError(
            f"This is not a result of super_resolve, or it has lost attrs[{ATTRIBUTE!r}]."
        ) from error


def scratch_folder(shelf: Shelf, digest: str) -> Folder:
    """Where an unfinished item keeps its tiles and drafts."""
    return shelf.folder / f".srstac-{digest}"


def shelve(
    result: xr.Dataset,
    record: Record,
    shelf: Shelf,
    scratch: Folder,
    workers: Workers,
    report: Report = unreported,
) -> str:
    """Writes the files, then the item, then its link. Returns the item's id."""
    name = item_id(record)
    grid = grid_of(next(iter(result.data_vars.values())).transpose(..., "y", "x"))
    with (shelf.folder / name).filling(scratch) as draft:
        keys = list(writer := AssetWriter(result, draft))
        with closing(workers.map(writer, keys)) as written:
            assets = dict(zip(keys, tracked(written, report, "Writing", len(keys)), strict=True))
        item = shelf.housed(make_item(result, record, grid, assets))
        draft.write(SCHEMA_FILE, to_bytes(schema()))
        draft.write(f"{name}.json", to_bytes(item))
    shelf.add(item)
    return name


def _content(result: xr.Dataset) -> str:
    described = [result.attrs.get(key) for key in KEPT_ATTRIBUTES]
    digest = hashlib.sha256(repr(described).encode())
    for name, array in result.data_vars.items():
        digest.update(repr([name, array.dims, sorted(array.attrs.items())]).encode())
        for window in windows(array.variable):
            digest.update(np.ascontiguousarray(array.variable[..., *window].values).data)
    digest.update(result["x"].values.tobytes() + result["y"].values.tobytes())
    return digest.hexdigest()
