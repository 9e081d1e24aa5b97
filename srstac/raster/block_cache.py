"""A file's pixels, decoded a block at a time into a bounded cache, and downloaded ahead of need.

No file stays open, so a stack of any size needs few descriptors and little memory.
"""

import math
import mmap
import os
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import groupby
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import Interleaving

from srstac.io.access import Location
from srstac.io.hrefs import is_remote
from srstac.io.remote import HEADER_BYTES, RemoteFile, Span
from srstac.raster.decoding import with_file
from srstac.raster.jpeg2000 import Codestream
from srstac.raster.spill import Spill
from srstac.windows import Tiling, Window

LEAST_BYTES, MOST_BYTES = 32 * 2**20, 160 * 2**20  # in memory; more goes to the disk
MOST_SPILT_BYTES = 2 * 2**30
NEIGHBOURHOOD_PX = 640  # two tiles and their halos, which are read at about the same time

_TIFF, _JPEG_2000 = "GTiff", "JP2OpenJPEG"
_MAX_BANDS_TOGETHER = 16
_LEAST_MAPPED_BYTES = 2**15


class _Cache:
    """Decoded parts of blocks. The least recently used go first."""

    def __init__(self) -> None:
        self.parts: OrderedDict[Hashable, tuple[Window, NDArray[Any]]] = OrderedDict()
        self.size_bytes, self.limit_bytes = 0, LEAST_BYTES
        self.spill = Spill()
        self.lock = threading.Lock()

    def get(self, key: Hashable, window: Window) -> NDArray[Any] | None:
        with self.lock:
            held, values = self.parts.get(key, (None, None))
            if held is not None and values is not None and held.overlap(window) == window:
                self.parts.move_to_end(key)
                return values[window.slices(held)]
        return self.spill.get(key, window)

    def put(self, key: Hashable, window: Window, values: NDArray[Any]) -> None:
        values = _in_own_pages(values)
        with self.lock:
            if earlier := self.parts.pop(key, None):
                self.size_bytes -= earlier[1].nbytes
            self.parts[key] = window, values
            self.size_bytes += values.nbytes
            while self.size_bytes > self.limit_bytes and len(self.parts) > 1:
                oldest, (held, dropped) = self.parts.popitem(last=False)
                self.size_bytes -= dropped.nbytes
                self.spill.put(oldest, held, dropped)


def _in_own_pages(values: NDArray[Any]) -> NDArray[Any]:
    """On the heap, a dropped block would stay with the thread that decoded it."""
    if values.nbytes < _LEAST_MAPPED_BYTES:
        return values
    copy = np.ndarray(
        values.shape, values.dtype, mmap.mmap(-1, values.nbytes, access=mmap.ACCESS_COPY)
    )
    copy[:] = values
    return copy


_cache = _Cache()
_turns: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
_fetches: "WeakKeyDictionary[Blocks, dict[Hashable, Future[None]]]" = WeakKeyDictionary()


def clear_cache() -> None:
    global _cache
    _cache = _Cache()


if hasattr(os, "register_at_fork"):  # two processes would overwrite each other's pixels on disk
    os.register_at_fork(after_in_child=clear_cache)


def grow_cache(working_bytes: int) -> None:
    _cache.limit_bytes = max(_cache.limit_bytes, min(LEAST_BYTES + working_bytes, MOST_BYTES))
    if working_bytes > MOST_BYTES:
        spill = _cache.spill
        spill.limit_bytes = max(spill.limit_bytes, min(working_bytes, MOST_SPILT_BYTES))


@dataclass(frozen=True, eq=False)
class Blocks:
    location: Location
    reader: str  # those with the same one share blocks; a later one sees a file that has changed
    driver: str
    stored: Tiling  # the file's own blocks
    decoded: Tiling  # the same, or several of them where they are small
    together: tuple[int, ...]  # bands of which one cannot be decoded without the others
    focus: Window  # of a block, only this part is kept

    @classmethod
    def of(cls, file: Any, location: Location, reader: str) -> "Blocks":
        least_px = 256 if file.driver in (_TIFF, _JPEG_2000) else 1024  # these are dear to open
        height, width = (side * math.ceil(least_px / side) for side in file.block_shapes[0])
        is_mixed = file.interleaving == Interleaving.pixel and file.count <= _MAX_BANDS_TOGETHER
        return cls(
            location, reader, file.driver, Tiling(file.shape, file.block_shapes[0]),
            Tiling(file.shape, (height, width)), tuple(file.indexes) if is_mixed else (),
            Window(0, 0, *file.shape),
        )  # fmt: skip

    def read(self, index: int, window: Window) -> NDArray[Any]:
        """Of a band, or with its index negated, of GDAL's mask of it."""
        found = self._cached(index, window)
        if any(values is None for values in found.values()):
            with _cache.lock:
                turn = _turns.setdefault((self.reader, self.location.href), threading.RLock())
            with turn:  # another thread may be decoding the same blocks
                found = self._cached(index, window)
                for row in _rows([block for block, values in found.items() if values is None]):
                    found |= self._decode(index, row, window)
        whole = np.empty(window[2:], np.asarray(next(iter(found.values()))).dtype)
        for block, values in found.items():
            whole[block.overlap(window).slices(window)] = values
        return whole

    def fetch_ahead(self, index: int, window: Window) -> None:
        """Starts to download what `read` will need."""
        if not is_remote(self.location.href):
            return
        band, begun = 0 if index in self.together else index, _fetches.setdefault(self, {})
        blocks = [
            block
            for block in self.decoded.touching(window)
            if (band, block) not in begun or begun[band, block].cancelled()
        ]
        for row in _rows(blocks):
            parts = [self._part(block, window) for block in row]
            future = self._remote.in_background(partial(self._fetch, index, parts))
            begun |= {(band, block): future for block in row}

    def download_bytes(self, index: int) -> int:
        """What reading all of the focus takes."""
        if not is_remote(self.location.href) or not all(self.focus[2:]):
            return 0
        if self.driver == _TIFF and self._remote.has_ranges:
            spans = self._with_file(partial(self._spans, index, [self.focus]))
            return HEADER_BYTES + sum(max(b - max(a, HEADER_BYTES), 0) for a, b in spans)
        if self.driver == _JPEG_2000 and self._remote.has_ranges and _codestream(self._remote):
            share = len(list(self.stored.touching(self.focus))) / len(list(self.stored))
            return round(share * self._remote.size)
        return self._remote.size

    def working_pixels(self) -> int:
        """Of one band: enough that neighbouring tiles do not decode a block again."""
        return math.prod(
            min((math.ceil(NEIGHBOURHOOD_PX / block) + 1) * block, size)
            for size, block in zip(self.focus[2:], self.decoded.tile_shape, strict=True)
        )

    def _cached(self, index: int, window: Window) -> dict[Window, NDArray[Any] | None]:
        return {
            block: _cache.get(self._key(index, block), block.overlap(window))
            for block in self.decoded.touching(window)
        }

    def _decode(self, index: int, row: list[Window], window: Window) -> dict[Window, NDArray[Any]]:
        parts, found = [self._part(block, window) for block in row], {}

        def decode(file: Any) -> None:
            for block, part in zip(row, parts, strict=True):
                place = tuple((span.start, span.stop) for span in part.slices())
                for band in self.together if index in self.together else [index]:
                    values = (file.read if band > 0 else file.read_masks)(abs(band), window=place)
                    decoded.append((band, block, part, values))

        decoded: list[tuple[int, Window, Window, NDArray[Any]]] = []
        content = self._fetch(index, parts) if is_remote(self.location.href) else None
        self._with_file(decode, content)
        for band, block, part, values in decoded:  # only now is it known that no read failed
            _cache.put(self._key(band, block), part, values)
            if band == index:
                found[block] = values[block.overlap(window).slices(part)]
        return found

    def _fetch(self, index: int, parts: Sequence[Window]) -> bytes | None:
        """Downloads a row of blocks. Of JPEG 2000, returns a file that holds only those."""
        remote, lane = self._remote, str(parts[0].top // self.decoded.tile_shape[0])
        if self.driver == _TIFF and index > 0:
            remote.fetch(self._with_file(partial(self._spans, index, parts)), lane)
        elif self.driver == _JPEG_2000 and remote.has_ranges and (stream := _codestream(remote)):
            height, width = stream.tile_shape
            tiles = Tiling(self.stored.shape, stream.tile_shape).touching(parts[0].hull(parts[-1]))
            with remote.turn("search"):  # what one search finds shortens the next
                rows = [
                    stream.tiles(remote.read, row[0].top // height, [x.left // width for x in row])
                    for row in _rows(list(tiles))
                ]
            return stream.file_of(list(filter(None, rows))) if all(rows) else None
        elif self.driver not in (_TIFF, _JPEG_2000):
            remote.fetch([(0, remote.size)], "all")
        return None

    def _spans(self, index: int, parts: Sequence[Window], file: Any) -> list[Span]:
        spans = []
        for block in (block for part in parts for block in self.stored.touching(part)):
            name = f"{block.left // block.width}_{block.top // block.height}"
            start, size = (
                int(file.get_tag_item(f"BLOCK_{tag}_{name}", "TIFF", index) or 0)
                for tag in ("OFFSET", "SIZE")
            )
            spans += [(start, start + size)] * bool(size)
        return spans

    def _part(self, block: Window, window: Window) -> Window:
        return block.overlap(self.focus.hull(window) if all(self.focus[2:]) else window)

    def _key(self, index: int, block: Window) -> Hashable:
        return self.reader, self.location.href, index, block

    def _with_file(self, action: Any, content: bytes | None = None) -> Any:
        return with_file(self.location, self.reader, action, self.driver, content)

    @property
    def _remote(self) -> RemoteFile:
        return RemoteFile.of(self.location, self.reader)


def _rows(blocks: list[Window]) -> Iterator[list[Window]]:
    return (list(row) for _, row in groupby(blocks, key=lambda block: block.top))


@lru_cache(maxsize=2048)
def _codestream(file: RemoteFile) -> Codestream | None:
    return Codestream.of(partial(file.read, ahead_bytes=HEADER_BYTES), file.size)
