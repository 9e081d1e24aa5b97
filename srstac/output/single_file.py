"""A result as one multi-band COG, with its item beside it."""

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np
import pystac
import xarray as xr

from srstac.engine.settings import FileFormat
from srstac.errors import TransientError, UsageError
from srstac.io import LocalFolder, file_at, folder_at
from srstac.io.folder import Folder
from srstac.output.cog import FLOATS, choose_encoding, measure, write_cog
from srstac.output.item import SCHEMA_FILE, Finished, make_item, raster_asset, to_bytes
from srstac.output.reading import read_item, record_from
from srstac.output.versions import SUBJECT, Inputs
from srstac.progress import first_few
from srstac.schema import Json, Record
from srstac.stack.lazy import lazy_planes
from srstac.stack.model import grid_of, read_window
from srstac.stack.results import band_names, stored_as

_PENDING = "srstac:pending"


@dataclass(frozen=True)
class OutputFile:
    """A GeoTIFF that one result is written to."""

    folder: Folder
    name: str
    file_format: FileFormat
    overwrite: bool  # whether it may replace another result

    @classmethod
    def at(cls, out: str | Path, file_format: FileFormat, overwrite: bool) -> "OutputFile | None":
        """Returns the file that `out` names, or None if it is not named like a GeoTIFF.

        A folder of such a name stays a catalog, and gives None too.
        """
        if not str(out).lower().endswith((".tif", ".tiff")):
            return None
        folder = folder_at(out)
        if isinstance(folder, LocalFolder):
            is_folder = folder.path.is_dir()
        else:
            is_folder = bool(folder.read("catalog.json"))
        if is_folder:
            return None
        return cls(*file_at(out), file_format, overwrite)

    @property
    def item_name(self) -> str:
        return PurePosixPath(self.name).with_suffix(".json").name

    @property
    def hrefs(self) -> list[str]:
        """The files that writing makes, replaces or deletes."""
        return [self.folder.href(x) for x in (self.name, self.item_name, *self._sidecar_names)]

    @property
    def _sidecar_names(self) -> list[str]:
        """The files in which a GIS keeps the statistics, overviews and mask of an earlier image."""
        return [f"{self.name}{suffix}" for suffix in (".aux.xml", ".ovr", ".msk")]

    def stored(self) -> "StoredFile":
        """Looks at what lies under the two names now."""
        content = self.folder.read(self.item_name)
        has_image = bool(self.folder.read(self.name, slice(0, 1)))
        taken = None
        if has_image or content:
            taken = self.folder.href(self.name if has_image else self.item_name)
        try:
            item = json.loads(content or b"")
            fields = item["properties"]
            record = record_from(fields)
            is_own = item["assets"]["data"]["href"] == f"./{self.name}"
        except (ValueError, KeyError, TypeError, AttributeError):
            return StoredFile(taken)
        if not is_own:
            return StoredFile(taken)
        return StoredFile(taken, record, fields.get(SUBJECT), has_image and _PENDING not in fields)

    def item(self) -> pystac.Item:
        return read_item(self.folder, self.item_name)

    def write_draft(self, result: xr.Dataset, record: Record, path: Path) -> Json:
        """Writes the image to a local path, and returns its item."""
        bands = [result[name].transpose("y", "x") for name in band_names(result)]
        statistics = [measure(band.variable) for band in bands]
        stored = stored_as(record) if self.file_format.keep_dtype else {}
        encodings = [
            choose_encoding(band.variable, figures, stored.get(str(band.name)))
            for band, figures in zip(bands, statistics, strict=True)
        ]
        if len({encoding.dtype for encoding in encodings}) > 1:
            encodings = [FLOATS] * len(bands)
        grid = grid_of(bands[0])
        planes = [partial(read_window, band.variable) for band in bands]
        image = lazy_planes(("band", "y", "x"), planes, grid.shape.yx, np.float32)
        described = [{"name": str(band.name), **band.attrs} for band in bands]
        write_cog(image, grid, encodings, described, path, self.file_format.compress)
        asset = raster_asset(path, "data", described, encodings, statistics)
        item = make_item(result, record, grid, {"data": asset})
        return item | {"links": [x for x in item["links"] if x["href"] != f"./{SCHEMA_FILE}"]}

    def replace(self, draft: Path, item: Json) -> None:
        """Puts the image and its item in place.

        Meanwhile the item says that it is pending, so that it never passes for that of another
        image, and the run after a kill knows the image for its own.
        """
        pending = {"properties": item["properties"] | {_PENDING: True}, "assets": item["assets"]}
        self.folder.write(self.item_name, to_bytes(pending))
        for name in self._sidecar_names:
            self.folder.remove(name)
        self.folder.move_in(draft)
        self.folder.write(self.item_name, to_bytes(item))


@dataclass(frozen=True)
class StoredFile:
    """What lies where a single file is to go."""

    taken: str | None  # the href of a file that is in the way
    record: Record | None = None  # if it is a result
    subject: str | None = None  # what the run that made it was asked for
    is_whole: bool = False  # whether its image is there


@dataclass(frozen=True)
class FileEntry:
    """A result's place in a single file, where it takes over only from one of the same scene.

    The rules are checked before the work, and again under the file's lock once the image is made.
    """

    file: OutputFile
    subject: str | None = None  # of a run; None for a result that is only written
    inputs: Inputs | None = None  # of that run, as it has loaded them

    def find(self, digest: str) -> pystac.Item | None:
        return self._kept(digest, self.inputs)

    def write(self, result: xr.Dataset, record: Record, scratch: Folder) -> Finished:
        """Writes the image and its item. The draft needs a local folder, not `scratch`."""
        file = self.file
        with file.folder.temporary_dir() as scratch_dir:
            draft = scratch_dir / file.name
            item = file.write_draft(result, record, draft)
            if self.subject:
                item["properties"][SUBJECT] = self.subject
            with file.folder.locked(file.name):
                if kept := self._kept(record.digest, Inputs.of_record(record)):
                    return Finished(kept, is_new=False)
                file.replace(draft, item)
                return Finished(file.item(), is_new=True)

    def _kept(self, digest: str, inputs: Inputs | None) -> pystac.Item | None:
        """Returns the stored item if it stays, or None if a result of these inputs may be written.

        It raises if the stored file neither serves nor may be replaced.
        """
        stored = self.file.stored()
        record = stored.record
        is_same_scene = self._is_same_scene(stored, digest, inputs)
        if stored.taken and not (is_same_scene or self.file.overwrite):
            raise _exists(stored.taken)
        if record is None or not stored.is_whole:
            return None
        if inputs and inputs.lost:
            if is_same_scene and inputs.add_nothing_to(record):
                is_as_good = not (record.incomplete and self.file.overwrite)
                return self.file.item() if is_as_good else None
            if not record.incomplete:
                raise TransientError(
                    f"{first_few(inputs.lost)} could not be read for now, so the complete result "
                    f"{stored.taken} stays. Run the same command later, or choose another name."
                )
        if self.file.overwrite or record.incomplete:
            return None
        if record.digest != digest:  # the scene has gained frames since
            raise _exists(stored.taken)
        return self.file.item()

    def _is_same_scene(self, stored: StoredFile, digest: str, inputs: Inputs | None) -> bool:
        """Tells whether the stored result is this one, but for the frames that could be read."""
        if stored.record is None:
            return False
        if stored.record.digest == digest:
            return True
        is_same_request = self.subject is not None and stored.subject == self.subject
        return is_same_request and inputs is not None and inputs.are_those_of(stored.record)


def _exists(href: str | None) -> UsageError:
    return UsageError(f"{href} exists. Choose another name, or overwrite it (--overwrite).")
