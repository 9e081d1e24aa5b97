"""A cache of arrays. What does not fit into memory goes to a file that is written round and round.

Reading an array back from there is faster than decoding or computing it again.
"""

import mmap
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Hashable
from contextlib import AbstractContextManager, suppress
from functools import cached_property
from typing import IO, Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from srstac.windows import Window

# No measurement is on record for these.
MOST_SPILT_BYTES = 2 * 2**30
_LEAST_MAPPED_BYTES = 2**15


class SpillingCache:
    """Arrays (y, x) that each cover a window. The least recently used go to the disk first."""

    def __init__(self, least_bytes: int, most_bytes: int) -> None:
        """Makes an empty cache, whose share of memory may grow between these limits."""
        self.parts: OrderedDict[Hashable, tuple[Window, NDArray[Any]]] = OrderedDict()
        self.size_bytes = 0
        self.limit_bytes = least_bytes
        self.spill = Spill()
        self._least_bytes, self._most_bytes = least_bytes, most_bytes
        self._turns: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
        self._lock = threading.Lock()

    def make_room(self, working_bytes: int) -> None:
        """Grows for a reader who returns to so many bytes: in memory, and beyond that on disk."""
        # A little too few would lose each array before its turn.
        wanted_bytes = self._least_bytes + working_bytes
        self.limit_bytes = max(self.limit_bytes, min(wanted_bytes, self._most_bytes))
        if wanted_bytes > self._most_bytes:
            spilt_bytes = min(wanted_bytes, MOST_SPILT_BYTES)
            self.spill.limit_bytes = max(self.spill.limit_bytes, spilt_bytes)

    def turn(self, name: Hashable) -> AbstractContextManager[Any]:
        """Returns the lock by which threads that miss the same arrays make them only once."""
        with self._lock:
            lock: AbstractContextManager[Any] = self._turns.setdefault(name, threading.RLock())
        return lock

    def get(self, key: Hashable, window: Window | None = None) -> NDArray[Any] | None:
        """Returns all that is kept under a key, or the values of a window if it covers that."""
        with self._lock:
            if key in self.parts:
                held, values = self.parts[key]
                wanted = window or held
                if held.overlap(wanted) == wanted:
                    self.parts.move_to_end(key)
                    return values[wanted.slices(held)]
        return self.spill.get(key, window)

    def put(self, key: Hashable, window: Window, values: NDArray[Any]) -> None:
        """Keeps the values of a window, in place of any under the same key."""
        values = _in_own_pages(values)
        with self._lock:
            if earlier := self.parts.pop(key, None):
                self.size_bytes -= earlier[1].nbytes
            self.parts[key] = window, values
            self.size_bytes += values.nbytes
            while self.size_bytes > self.limit_bytes and len(self.parts) > 1:
                oldest, (held, dropped) = self.parts.popitem(last=False)
                self.size_bytes -= dropped.nbytes
                self.spill.put(oldest, held, dropped)


def _in_own_pages(values: NDArray[Any]) -> NDArray[Any]:
    """Copies a large array off the heap, where once dropped it would stay with its thread."""
    if values.nbytes < _LEAST_MAPPED_BYTES:
        return values
    pages = mmap.mmap(-1, values.nbytes, access=mmap.ACCESS_COPY)
    copy = np.ndarray(values.shape, values.dtype, pages)
    copy[:] = values
    return copy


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

    def get(self, key: Hashable, window: Window | None = None) -> NDArray[Any] | None:
        """Returns all that is kept under a key, or the values of a window if it covers that."""
        with self._lock, suppress(OSError):
            if (part := self._parts.get(key)) is None:
                return None
            window = window or part.window
            if part.window.overlap(window) != window:
                return None
            rows, cols = window.slices(part.window)
            row_bytes = part.window.width * part.dtype.itemsize
            self._file.seek(part.start + rows.start * row_bytes)
            data = self._file.read(window.height * row_bytes)
            shape = window.height, part.window.width
            return np.frombuffer(data, part.dtype).reshape(shape)[:, cols]
        return None

    def _forget(self, start: int, stop: int) -> None:
        """Drops the parts that begin in this range, which are the oldest."""
        while self._parts and start <= next(iter(self._parts.values())).start < stop:
            self._parts.popitem(last=False)

    @cached_property
    def _file(self) -> IO[bytes]:
        return tempfile.TemporaryFile(buffering=0, prefix="srstac-")
