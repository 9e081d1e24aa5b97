"""A file's pixels, decoded a block at a time into a bounded cache, and downloaded ahead of need.

No file stays open, so a stack of any size needs few descriptors and little memory.
"""

import math
import os
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import groupby
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import Interleaving

from srstac.io.access import Location
from srstac.io.hrefs import is_remote
from srstac.io.remote import HEADER_BYTES, RemoteFile, Span
from srstac.raster.decoding import with_file
from srstac.raster.jpeg2000 import Codestream
from srstac.raster.spill import SpillingCache
from srstac.windows import Tiling, Window

# No measurement is on record for these.
LEAST_BYTES, MOST_BYTES = 32 * 2**20, 160 * 2**20  # in memory; more goes to the disk
NEIGHBOURHOOD_PX = 640  # two tiles and their halos, which are read at about the same time
_LEAST_DECODED_PX = 256  # the side of what is decoded at once, in TIFF and JPEG 2000
_LEAST_DECODED_OTHER_PX = 1024  # in other formats, which are dear to open
_MAX_BANDS_TOGETHER = 16

_TIFF, _JPEG_2000 = "GTiff", "JP2OpenJPEG"


_cache = SpillingCache(LEAST_BYTES, MOST_BYTES)
_fetches: "WeakKeyDictionary[Blocks, dict[Hashable, Future[None]]]" = WeakKeyDictionary()


def clear_cache() -> None:
    global _cache
    _cache = SpillingCache(LEAST_BYTES, MOST_BYTES)


if hasattr(os, "register_at_fork"):  # two processes would overwrite each other's pixels on disk
    os.register_at_fork(after_in_child=clear_cache)


def grow_cache(working_bytes: int) -> None:
    """Makes room for a reader who returns to so many bytes: in memory, and beyond that on disk."""
    _cache.make_room(working_bytes)


@dataclass(frozen=True, eq=False)
class Blocks:
    """The blocks of one file, which it reads through the cache."""

    location: Location
    reader: str  # those with the same one share blocks; a later one sees a file that has changed
    driver: str
    stored: Tiling  # the file's own blocks
    decoded: Tiling  # the same, or several of them where they are small
    together: tuple[int, ...]  # bands of which one cannot be decoded without the others
    focus: Window  # of a block, only this part is kept

    @classmethod
    def of(cls, file: Any, location: Location, reader: str) -> "Blocks":
        is_quick_to_open = file.driver in (_TIFF, _JPEG_2000)
        least_px = _LEAST_DECODED_PX if is_quick_to_open else _LEAST_DECODED_OTHER_PX
        height, width = (side * math.ceil(least_px / side) for side in file.block_shapes[0])
        is_mixed = file.interleaving == Interleaving.pixel and file.count <= _MAX_BANDS_TOGETHER
        together = tuple(file.indexes) if is_mixed else ()
        return cls(
            location,
            reader,
            file.driver,
            stored=Tiling(file.shape, file.block_shapes[0]),
            decoded=Tiling(file.shape, (height, width)),
            together=together,
            focus=Window(0, 0, *file.shape),
        )

    def read(self, index: int, window: Window) -> NDArray[Any]:
        """Reads a window (y, x) of a band, or with its index negated, of GDAL's mask of it."""
        found = self._cached(index, window)
        if any(values is None for values in found.values()):
            with _cache.turn((self.reader, self.location.href)):
                found = self._cached(index, window)
                for row in _rows([block for block, values in found.items() if values is None]):
                    found |= self._decode(index, row, window)
        dtype = np.asarray(next(iter(found.values()))).dtype
        whole = np.empty(window.shape, dtype)
        for block, values in found.items():
            whole[block.overlap(window).slices(window)] = values
        return whole

    def fetch_ahead(self, index: int, window: Window) -> None:
        """Starts to download what `read` will need."""
        if not is_remote(self.location.href):
            return
        band = 0 if index in self.together else index  # 0 stands for all that come together
        begun = _fetches.setdefault(self, {})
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
        """Estimates the bytes that reading all of the focus of a band downloads."""
        if not is_remote(self.location.href) or self.focus.is_empty:
            return 0
        if self.driver == _TIFF and self._remote.has_ranges:
            spans = self._with_file(partial(self._spans, index, [self.focus]))
            beyond_header = (max(stop - max(start, HEADER_BYTES), 0) for start, stop in spans)
            return HEADER_BYTES + sum(beyond_header)
        if self.driver == _JPEG_2000 and self._remote.has_ranges and _codestream(self._remote):
            share = len(list(self.stored.touching(self.focus))) / len(list(self.stored))
            return round(share * self._remote.size)
        return self._remote.size

    def working_pixels(self) -> int:
        """Counts the pixels of one band to keep, so that neighbouring tiles decode a block once."""
        return self.decoded.working_pixels(NEIGHBOURHOOD_PX, self.focus.shape)

    def _cached(self, index: int, window: Window) -> dict[Window, NDArray[Any] | None]:
        """Returns the window's values in each block that it touches, or None if not cached."""
        return {
            block: _cache.get(self._key(index, block), block.overlap(window))
            for block in self.decoded.touching(window)
        }

    def _decode(self, index: int, row: list[Window], window: Window) -> dict[Window, NDArray[Any]]:
        """Decodes a row of blocks into the cache, and returns the window's values in each."""
        parts = [self._part(block, window) for block in row]
        bands = self.together if index in self.together else (index,)
        decoded: list[tuple[int, Window, Window, NDArray[Any]]] = []

        def decode(file: Any) -> None:
            for block, part in zip(row, parts, strict=True):
                place = tuple((span.start, span.stop) for span in part.slices())
                for band in bands:
                    if band > 0:
                        values = file.read(band, window=place)
                    else:
                        values = file.read_masks(-band, window=place)
                    decoded.append((band, block, part, values))

        content = None
        if is_remote(self.location.href):
            content = self._fetch(index, parts)
        self._with_file(decode, content)
        found = {}
        for band, block, part, values in decoded:  # only now is it known that no read failed
            _cache.put(self._key(band, block), part, values)
            if band == index:
                found[block] = values[block.overlap(window).slices(part)]
        return found

    def _fetch(self, index: int, parts: Sequence[Window]) -> bytes | None:
        """Downloads a row of blocks. Of JPEG 2000, returns a file that holds only those."""
        remote = self._remote
        if self.driver == _TIFF and index > 0:
            lane = str(parts[0].top // self.decoded.tile_shape[0])  # one for each row of blocks
            remote.fetch(self._with_file(partial(self._spans, index, parts)), lane)
        elif self.driver == _JPEG_2000 and remote.has_ranges and (stream := _codestream(remote)):
            height, width = stream.tile_shape
            tiles = Tiling(self.stored.shape, stream.tile_shape).touching(parts[0].hull(parts[-1]))
            with remote.turn("search"):  # what one search finds shortens the next
                rows = [
                    stream.tiles(remote.read, row[0].top // height, [x.left // width for x in row])
                    for row in _rows(list(tiles))
                ]
            if all(rows):
                return stream.file_of(list(filter(None, rows)))
        elif self.driver not in (_TIFF, _JPEG_2000):
            remote.fetch([(0, remote.size)], "all")
        return None

    def _spans(self, index: int, parts: Sequence[Window], file: Any) -> list[Span]:
        """Lists the byte ranges of the TIFF blocks that these parts of a band touch."""
        spans = []
        for block in (block for part in parts for block in self.stored.touching(part)):
            name = f"{block.left // block.width}_{block.top // block.height}"
            start, size = (
                int(file.get_tag_item(f"BLOCK_{tag}_{name}", "TIFF", index) or 0)
                for tag in ("OFFSET", "SIZE")
            )
            if size:  # a sparse file leaves blocks out
                spans.append((start, start + size))
        return spans

    def _part(self, block: Window, window: Window) -> Window:
        """Returns the part of a block to decode: what lies in the hull of focus and window."""
        if self.focus.is_empty:
            return block.overlap(window)
        return block.overlap(self.focus.hull(window))

    def _key(self, index: int, block: Window) -> Hashable:
        return self.reader, self.location.href, index, block

    def _with_file(self, action: Any, content: bytes | None = None) -> Any:
        return with_file(self.location, self.reader, action, self.driver, content)

    @property
    def _remote(self) -> RemoteFile:
        return RemoteFile.of(self.location, self.reader)


def _rows(blocks: list[Window]) -> Iterator[list[Window]]:
    """Groups blocks that come row by row into their rows."""
    return (list(row) for _, row in groupby(blocks, key=lambda block: block.top))


@lru_cache(maxsize=2048)
def _codestream(file: RemoteFile) -> Codestream | None:
    return Codestream.of(partial(file.read, ahead_bytes=HEADER_BYTES), file.size)
