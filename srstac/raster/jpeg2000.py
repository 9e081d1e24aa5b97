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

Read = Callable[[int, int], bytes]  # from start to stop

_SIZ, _TLM, _PPM, _SOT = 0xFF51, 0xFF55, 0xFF60, 0xFF90
_TILE_START = re.compile(rb"\xff\x90\x00\x0a(..)(....)\x00\x01", re.DOTALL)  # of its only part
_START_BYTES = 12
_END = b"\xff\xd9"


@dataclass(frozen=True)
class Codestream:
    header: bytes  # all before the first tile, without what tells where things lie
    tile_shape: tuple[int, int]
    columns: int
    starts: dict[int, int]  # by tile, as far as they are known; one past the last is the end

    @classmethod
    def of(cls, read: Read, size: int) -> "Codestream | None":
        """None unless the file has several tiles, each in one part."""
        try:
            boxes, at, end = _boxes(read, size)
            header, segments, at = read(at, at + 2), [], at + 2
            while (found := struct.unpack(">HH", read(at, at + 4)))[0] != _SOT:
                segments.append((found[0], segment := read(at, at := at + 2 + found[1])))
                header += segment * (found[0] != _TLM)
            width, height, left, top, across, down = struct.unpack_from(
                ">6I", dict(segments)[_SIZ], 6
            )
            columns, rows = -(-width // across), -(-height // down)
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
        """These neighbours in a row of tiles. None if the file does not keep its tiles in order."""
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
            (tile, length), at = _numbers(found), start + found.start()
            if low <= tile < high and _START_BYTES < length <= ceiling - at:
                self.starts.setdefault(tile, at)
                self.starts.setdefault(tile + 1, at + length)
        return first in self.starts or (start, stop) != (floor, ceiling)


def _boxes(read: Read, size: int) -> tuple[bytes, int, int]:
    """The boxes before the codestream and its own head, then where it starts and stops."""
    at = 0
    if read(0, 2) == b"\xff\x4f":
        return b"", 0, size
    while True:
        (length, kind), inside = struct.unpack(">I4s", read(at, at + 8)), at + 8
        if length == 1:
            (length,), inside = struct.unpack(">Q", read(inside, inside + 8)), inside + 8
        if kind == b"jp2c":
            return read(0, at) + b"\0\0\0\0jp2c", inside, at + length if length else size
        at += length or size


def _lengths(index: bytes) -> Iterator[int]:
    """Of the tile parts that one TLM segment lists."""
    number_bytes, length_bytes = index[5] >> 4 & 3, 4 if index[5] & 64 else 2
    for at in range(6 + number_bytes, len(index), number_bytes + length_bytes):
        yield int.from_bytes(index[at : at + length_bytes])


def _numbers(start: re.Match[bytes]) -> tuple[int, int]:
    """A tile's number and its length in bytes."""
    return int.from_bytes(start[1]), int.from_bytes(start[2])
