"""Finds the tiles of a remote JPEG 2000 file in a few requests (ISO 15444-1, annexes A and I).

Most Sentinel-2 files have no index, and a decoder then hops from tile to tile, at a request each.
But a tile starts with a marker that coded data cannot hold, so its place can be guessed and
looked for. The decoder gets a file of the wanted tiles alone.
"""

import re
import struct
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import ceil

Read = Callable[[int, int], bytes]  # from start to stop

# The standard's markers.
_SIZ = 0xFF51  # the sizes of the image and its tiles
_TLM = 0xFF55  # the lengths of the tile parts
_PPM = 0xFF60  # the tiles' packet headers, kept in the main header
_SOT = 0xFF90  # the start of a tile part
_TILE_START = re.compile(rb"\xff\x90\x00\x0a(..)(....)\x00\x01", re.DOTALL)  # of its only part
_START_BYTES = 12
_BEGINNING, _END = b"\xff\x4f", b"\xff\xd9"  # of the codestream


@dataclass(frozen=True)
class Codestream:
    """The header of a tiled file, and where its tiles lie."""

    header: bytes  # all before the first tile, without what tells where things lie
    tile_shape: tuple[int, int]
    columns: int
    starts: dict[int, int]  # by tile, as far as they are known; one past the last is the end

    @classmethod
    def of(cls, read: Read, size: int) -> "Codestream | None":
        """Reads a file's header. Returns None unless it has several tiles, each in one part."""
        try:
            boxes, start, end = _boxes(read, size)
            header = read(start, start + 2)
            segments, at = _segments(read, start + 2)
            header += b"".join(body for kind, body in segments if kind != _TLM)
            width, height, left, top, across, down = struct.unpack_from(
                ">6I", dict(segments)[_SIZ], 6
            )
            columns, rows = ceil(width / across), ceil(height / down)
            lengths = [n for kind, body in segments if kind == _TLM for n in _lengths(body)]
        except (struct.error, KeyError, ZeroDivisionError):
            return None
        is_plain = not (left or top or _PPM in dict(segments)) and rows * columns > 1
        if not is_plain or not _TILE_START.match(read(at, at + _START_BYTES)):
            return None
        starts = {0: at, rows * columns: end - len(_END)}
        if len(lengths) == rows * columns:
            starts = dict(enumerate(accumulate(lengths, initial=at)))
        return cls(boxes + header, (down, across), columns, starts)

    def tiles(self, read: Read, row: int, cols: Sequence[int]) -> bytes | None:
        """Reads these neighbours in a row of tiles. None means that the tiles are out of order."""
        first, last = (row * self.columns + col for col in (cols[0], cols[-1]))
        margin = 1.0  # in tiles
        while unknown := [n for n in range(first, last + 2) if n not in self.starts]:
            if not self._search(read, unknown[0], last + 1, margin):
                return None
            margin *= 2
        data = read(self.starts[first], self.starts[last + 1])
        for tile in range(first, last + 1):
            found = _TILE_START.match(data, self.starts[tile] - self.starts[first])
            if not found or _numbers(found) != (tile, self.starts[tile + 1] - self.starts[tile]):
                return None
        return data

    def file_of(self, tiles: Sequence[bytes]) -> bytes:
        """Returns a file that holds only these tiles."""
        return b"".join([self.header, *tiles, _END])

    def _search(self, read: Read, first: int, last: int, margin: float) -> bool:
        """Reads where tiles of even size would put these starts. False if it is hopeless."""
        known = sorted(self.starts.copy())
        low, high = known[bisect_right(known, first) - 1], known[bisect_right(known, first)]
        floor, ceiling = self.starts[low], self.starts[high]
        mean = (ceiling - floor) / (high - low)
        start = max(floor, int(floor + (first - 1 - low - margin) * mean))
        stop = min(ceiling, int(floor + (last - low + margin) * mean) + _START_BYTES)
        for found in _TILE_START.finditer(read(start, stop)):
            tile, length = _numbers(found)
            at = start + found.start()
            if low <= tile < high and _START_BYTES < length <= ceiling - at:
                self.starts.setdefault(tile, at)
                self.starts.setdefault(tile + 1, at + length)
        return first in self.starts or (start, stop) != (floor, ceiling)


def _boxes(read: Read, size: int) -> tuple[bytes, int, int]:
    """Returns the boxes before the codestream and its own head, then where it starts and stops."""
    at = 0
    if read(0, 2) == _BEGINNING:  # a bare codestream
        return b"", 0, size
    while True:
        length, kind = struct.unpack(">I4s", read(at, at + 8))
        inside = at + 8
        if length == 1:  # the true length follows, in 64 bits
            (length,) = struct.unpack(">Q", read(inside, inside + 8))
            inside += 8
        if kind == b"jp2c":
            end = at + length if length else size  # a length of 0 means the rest of the file
            return read(0, at) + b"\0\0\0\0jp2c", inside, end
        at += length or size


def _segments(read: Read, at: int) -> tuple[list[tuple[int, bytes]], int]:
    """Returns the marker and the bytes of each segment from `at` on, and where the tiles start."""
    segments: list[tuple[int, bytes]] = []
    while True:
        marker, length = struct.unpack(">HH", read(at, at + 4))
        if marker == _SOT:
            return segments, at
        stop = at + 2 + length  # the length does not count the marker
        segments.append((marker, read(at, stop)))
        at = stop


def _lengths(index: bytes) -> Iterator[int]:
    """Yields the length in bytes of each tile part that one TLM segment lists."""
    sizes = index[5]  # the standard's Stlm
    number_bytes = (sizes >> 4) & 0b11
    length_bytes = 4 if sizes & 0b100_0000 else 2
    for at in range(6 + number_bytes, len(index), number_bytes + length_bytes):
        yield int.from_bytes(index[at : at + length_bytes])


def _numbers(start: re.Match[bytes]) -> tuple[int, int]:
    """Returns a tile's number and its length in bytes."""
    return int.from_bytes(start[1]), int.from_bytes(start[2])
