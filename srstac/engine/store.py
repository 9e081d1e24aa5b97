"""Finished tiles, kept so that a run can resume and so that pixels need not travel.

Format 1: a safetensors file for each task. A later format has to use other file names.
"""

import json
import struct
import tempfile
import weakref
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import safetensors.numpy

from srstac.errors import ReadError
from srstac.io import folder_at
from srstac.io.folder import Folder, writing
from srstac.windows import Tiling, Window

FORMAT_VERSION = 1
HEADER_BYTES = 2**14  # a first guess, to save a request
LENGTH_BYTES = 8  # a safetensors file starts with the length of its header
DTYPES = {"F32": "<f4", "F16": "<f2", "U8": "u1", "U16": "<u2", "I16": "<i2"}


@dataclass(frozen=True, eq=False)
class TileResult:
    """What a task gives, which adds up over the tasks of a grid.

    Its pixels stay in the store, and the rest travels.
    """

    sums: Mapping[str, np.ndarray] = field(default_factory=dict)
    layers: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # their attributes
    images: Mapping[str, np.ndarray] = field(default_factory=dict)  # each (y, x), over the tile

    def __add__(self, other: "TileResult") -> "TileResult":
        sums = {
            name: np.add(self.sums.get(name, 0), other.sums.get(name, 0))
            for name in {**self.sums, **other.sums}
        }
        return TileResult(sums, {**self.layers, **other.layers})


class _Lease:
    """Keeps a temporary folder for as long as anything in this process refers to it."""


@dataclass(frozen=True)
class TileStore:
    """A folder with a file for each finished task: a tile, or a held-out check by its name."""

    folder: Folder
    lease: _Lease | None = field(default=None, compare=False)

    @classmethod
    def temporary(cls, parent: str | Path | None) -> "TileStore":
        """Makes a store in `parent` or the system's temporary folder, removed once unused."""
        folder: Folder
        if "://" in str(parent):
            folder = folder_at(str(parent)) / f".srstac-{uuid4().hex}"
        else:
            with writing(parent or tempfile.gettempdir()):
                folder = folder_at(tempfile.mkdtemp(prefix=".srstac-", dir=parent))
        lease = _Lease()
        weakref.finalize(lease, folder.remove)
        return cls(folder, lease)

    def __truediv__(self, name: str) -> "TileStore":
        return TileStore(self.folder / name, self.lease)

    def save(self, task: Window | str, result: TileResult) -> None:
        arrays = {f"sum/{name}": values for name, values in result.sums.items()}
        arrays |= {f"image/{name}": values for name, values in result.images.items()}
        arrays = {name: np.asarray(values, order="C") for name, values in arrays.items()}
        header = {"format_version": FORMAT_VERSION, "layers": result.layers, "crc": _crc(arrays)}
        content = safetensors.numpy.save(arrays, {"srstac": json.dumps(header)})
        self.folder.write(_file_name(task), content, durable=False)  # `find` checks it instead

    def find(self, task: Window | str) -> TileResult | None:
        """Returns a finished task's result without its images, or None if missing or damaged."""
        if (content := self.folder.read(_file_name(task))) is None:
            return None
        try:
            arrays = safetensors.numpy.load(content)
            metadata = json.loads(content[LENGTH_BYTES : _end(content)])["__metadata__"]
            header = json.loads(metadata["srstac"])
            if header["crc"] != _crc(arrays):
                return None
        except (safetensors.SafetensorError, ValueError, KeyError):
            return None
        sums = {name[4:]: x for name, x in arrays.items() if name.startswith("sum/")}
        return TileResult(sums, header["layers"])

    def rows(self, task: Window, image: str, rows: slice) -> np.ndarray | None:
        """Reads rows of one of a task's images, or returns None if it made no such image."""
        start = self._read(task, 0, HEADER_BYTES)
        end = _end(start)
        if end > len(start):
            start = self._read(task, 0, end)
        entry = json.loads(start[LENGTH_BYTES:end]).get(f"image/{image}")
        if entry is None:
            return None
        dtype = np.dtype(DTYPES[entry["dtype"]])
        width = entry["shape"][1]
        first, stop = (
            end + entry["data_offsets"][0] + row * width * dtype.itemsize
            for row in (rows.start, rows.stop)
        )
        return np.frombuffer(self._read(task, first, stop), dtype).reshape(-1, width)

    def _read(self, task: Window, start: int, stop: int) -> bytes:
        content = self.folder.read(_file_name(task), slice(start, stop))
        if not content:
            raise ReadError(f"A finished tile has gone from {self.folder}. Run it again.")
        return content


@dataclass(frozen=True)
class StoredImage:
    """One image of every tile, joined. Tiles without it give NaN."""

    store: TileStore
    name: str
    tiling: Tiling  # in input pixels
    factor: int  # the image's pixels to one of those

    def __call__(self, window: Window) -> np.ndarray:
        joined = None
        for tile in self.tiling.touching(window.coarsened(self.factor)):
            part = tile.scaled(self.factor).overlap(window)
            own_rows, own_cols = part.slices(tile.scaled(self.factor))
            values = self.store.rows(tile, self.name, own_rows)
            if values is None:
                continue
            if joined is None:
                nodata = np.nan if values.dtype.kind == "f" else 0
                joined = np.full(window.shape, nodata, values.dtype)
            joined[part.slices(window)] = values[:, own_cols]
        if joined is None:
            return np.full(window.shape, np.nan, np.float32)
        return joined


def _file_name(task: Window | str) -> str:
    name = task if isinstance(task, str) else f"{task.top}-{task.left}"
    return f"{name}.v{FORMAT_VERSION}.safetensors"


def _end(content: bytes) -> int:
    """Returns where the header of a safetensors file ends."""
    return LENGTH_BYTES + int(struct.unpack_from("<Q", content)[0])


def _crc(arrays: Mapping[str, np.ndarray]) -> int:
    crc = 0
    for name in sorted(arrays):
        crc = zlib.crc32(arrays[name].reshape(-1).data, zlib.crc32(name.encode(), crc))
    return crc
