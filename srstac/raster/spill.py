"""Decoded pixels that do not fit into memory, in a temporary file that is written round and round.

Reading them back a few rows at a time is faster than decoding their blocks again.
"""

import tempfile
import threading
from collections import OrderedDict
from collections.abc import Hashable
from contextlib import suppress
from functools import cached_property
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from srstac.windows import Window


class _Spilt(NamedTuple):
    window: Window
    dtype: np.dtype[Any]
    start: int  # in the file


class Spill:
    """The oldest pixels are overwritten first. A disk that is full or fails only costs time."""

    def __init__(self) -> None:
        self.limit_bytes = 0
        self._parts: OrderedDict[Hashable, _Spilt] = OrderedDict()  # the oldest first
        self._end = 0  # of the newest part
        self._lock = threading.Lock()

    def put(self, key: Hashable, window: Window, values: NDArray[Any]) -> None:
        """Keeps the values (y, x) of a window, if there is room for that many."""
        if values.nbytes > self.limit_bytes:
            return
        with self._lock, suppress(OSError):
            self._parts.pop(key, None)
            if self._end + values.nbytes > self.limit_bytes:
                self._forget(self._end, self.limit_bytes)
                self._end = 0
            start = self._end
            self._forget(start, start + values.nbytes)
            self._file.seek(start)
            if self._file.write(np.ascontiguousarray(values).data) == values.nbytes:
                self._parts[key] = _Spilt(window, values.dtype, start)
                self._end += values.nbytes

    def get(self, key: Hashable, window: Window) -> NDArray[Any] | None:
        """Returns the values of a window, if all of it is kept under this key."""
        with self._lock, suppress(OSError):
            part = self._parts.get(key)
            if part is None or part.window.overlap(window) != window:
                return None
            rows, cols = window.slices(part.window)
            row_bytes = part.window.width * part.dtype.itemsize
            self._file.seek(part.start + rows.start * row_bytes)
            data = self._file.read(window.height * row_bytes)
            return np.frombuffer(data, part.dtype).reshape(window.height, -1)[:, cols]
        return None

    def _forget(self, start: int, stop: int) -> None:
        """Drops the parts that begin in this range, which are the oldest."""
        while self._parts and start <= next(iter(self._parts.values())).start < stop:
            self._parts.popitem(last=False)

    @cached_property
    def _file(self) -> IO[bytes]:
        return tempfile.TemporaryFile(buffering=0, prefix="srstac-")
