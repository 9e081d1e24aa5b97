"""A result as one multi-band COG, with its item beside it."""

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np
import pystac
import xarray as xr

from srstac.engine.settings import FileFormat
from srstac.errors import UsageError
from srstac.io import LocalFolder, file_at, folder_at
from srstac.io.folder import Folder
from srstac.output.cog import FLOATS, choose_encoding, measure, write_cog
from srstac.output.item import SCHEMA_FILE, Finished, make_item, raster_asset, to_bytes
from srstac.output.reading import read_item
from srstac.schema import Record
from srstac.stack.lazy import lazy_planes
from srstac.stack.model import grid_of, read_window
from srstac.stack.results import band_names, stored_as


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

    def find(self, digest: str) -> pystac.Item | None:
        """Returns the finished item with this digest, or None if it has to be written.

        Without `overwrite`, it refuses to lose any other file but an incomplete result.
        """
        content = self.folder.read(self.item_name)
        try:
            fields = json.loads(content or b"")["properties"]
        except (ValueError, KeyError, TypeError):
            fields = {}
        has_image = bool(self.folder.read(self.name, slice(0, 1)))
        is_same = fields.get("srstac:digest") == digest
        is_incomplete = fields.get("srstac:incomplete")
        if self.overwrite or (is_same and is_incomplete):
            return None
        if is_same and has_image:
            return read_item(self.folder, self.item_name)
        if (has_image or content) and not (is_same or is_incomplete):
            taken = self.name if has_image else self.item_name
            raise UsageError(
                f"{self.folder.href(taken)} exists. "
                "Choose another name, or overwrite it (--overwrite)."
            )
        return None

    def write(self, result: xr.Dataset, record: Record, scratch: Folder) -> Finished:
        """Writes the image and then its item. The draft needs a local folder, not `scratch`."""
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
        with self.folder.temporary_dir() as scratch_dir:
            path = scratch_dir / self.name
            write_cog(image, grid, encodings, described, path, self.file_format.compress)
            asset = raster_asset(path, "data", described, encodings, statistics)
            item = make_item(result, record, grid, {"data": asset})
            item["links"] = [x for x in item["links"] if x["href"] != f"./{SCHEMA_FILE}"]
            self.folder.remove(self.item_name)  # so that it never describes another image
            self.folder.move_in(path)
        self.folder.write(self.item_name, to_bytes(item))
        return Finished(read_item(self.folder, self.item_name), is_new=True)
