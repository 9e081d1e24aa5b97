"""A file on the web or in S3, of which each byte is downloaded once."""

import re
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from srstac.cores import reader_threads
from srstac.errors import ReadError, TransientError
from srstac.io import http, range_cache, tokens
from srstac.io.access import Location, connections_to
from srstac.io.range_cache import Extent
from srstac.io.response import Response
from srstac.progress import downloads

Span = tuple[int, int]  # start and stop, in bytes

# No measurement is on record for these.
HEADER_BYTES = 2**14  # the first request of each file
MAX_FILES = 20_000  # of which the size and the redirect are remembered
_GAP_BYTES = 2**15  # cheaper to download than to ask twice
_REFUSALS = 2  # that are tried again, with a fresh signature
_READ_TRIES = 5  # as a full cache may drop a range before it is read

_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+)")

_files: dict[tuple[str, str], "RemoteFile"] = {}
_files_lock = threading.Lock()
_pending: set[Future[None]] = set()


@dataclass(frozen=True)
class PinnedLocation(Location):
    """The way to one version of a file. Whichever process follows it, no other version is read."""

    size: int = 0
    version: str = ""


class RemoteFile:
    def __init__(self, location: Location, reader: str) -> None:
        self.location = location
        self.folder = range_cache.folder_for(reader, location.href)
        self.has_ranges = True
        self.is_failing = False  # so that the next to ask does not wait through all retries again
        self._first: Extent | None = None
        self._redirected_to: str | None = None
        if isinstance(location, PinnedLocation):
            self._first = Extent(0, 0, location.size, location.version)

    @classmethod
    def of(cls, location: Location, reader: str) -> "RemoteFile":
        """Returns the file. All who give the same `reader` share its downloads, in any process."""
        with _files_lock:
            file = _files.pop((reader, location.href), None) or cls(location, reader)
            _files[reader, location.href] = file
            if len(_files) > MAX_FILES:
                del _files[next(iter(_files))]
        return file

    @property
    def size(self) -> int:
        """The file's size in bytes, for which its header is downloaded if need be."""
        return self._first_extent().file_size

    @property
    def version(self) -> str:
        """A checksum of the ETag or else of the time that the server states, if it states any."""
        return self._first_extent().version

    def pinned(self) -> PinnedLocation:
        """Returns the way to the version that has been read."""
        fields: dict[str, Any] = vars(self.location) | {"size": self.size, "version": self.version}
        return PinnedLocation(**fields)

    def _first_extent(self) -> Extent:
        if self._first is None:
            with self.turn("header"):
                self._first = self._first or next(iter(range_cache.extents(self.folder)), None)
                if self._first is None:
                    self._download(0, HEADER_BYTES)
        assert self._first is not None
        return self._first

    def fetch_header(self) -> None:
        """Starts to download the header in the background."""
        if self._first is None:
            self.in_background(lambda: self.size)

    def stored(self, start: int, stop: int) -> bytes | None:
        """Returns the bytes of a range if the cache has them all, and else None."""
        return range_cache.read(self.folder, start, min(stop, self.size))

    def read(self, start: int, stop: int, ahead_bytes: int = 0) -> bytes:
        """Returns the bytes of a range. If it has to download, it takes at least `ahead_bytes`."""
        for _ in range(_READ_TRIES):
            if (data := self.stored(start, stop)) is not None:
                return data
            self.fetch([(start, max(stop, start + ahead_bytes))], "unplanned")
        raise ReadError(f"The downloads of {self.location} do not fit. Raise SRSTAC_CACHE_GB.")

    def fetch(self, spans: Iterable[Span], lane: str) -> None:
        """Downloads into the cache what it lacks of these spans.

        Those who may want the same bytes name one `lane`, and take turns.
        """
        for start, stop in _joined(spans):
            stop = min(stop, self.size)
            if any(range_cache.gaps(self.folder, start, stop)):
                if not self.has_ranges:  # any request brings the whole file
                    lane = "all"
                with self.turn(lane):
                    # A server may send less than was asked for, or more.
                    while gap := next(range_cache.gaps(self.folder, start, stop), None):
                        start = self._download(*gap)

    def turn(self, lane: str) -> AbstractContextManager[None]:
        """Returns the lock by which threads and processes take turns in a lane of this file."""
        return range_cache.locked(self.folder, lane)

    def in_background(self, work: Callable[[], object]) -> Future[None]:
        """Starts a download on another thread. A failure is left for whoever reads those bytes."""

        def quietly() -> None:
            with suppress(ReadError):
                if not self.is_failing:
                    work()

        future = reader_threads(connections_to(self.location.provider), "fetch").submit(quietly)
        _pending.add(future)
        future.add_done_callback(_pending.discard)
        return future

    def _download(self, start: int, stop: int) -> int:
        """Downloads a range, with retries, and returns where the stored bytes end."""
        attempt = partial(self._attempt, start, stop)
        try:
            end = attempt() if self.is_failing else http.retrying(attempt, refusals=_REFUSALS)
        except ReadError:
            self.is_failing = True
            raise
        self.is_failing = False
        return end

    def _attempt(self, start: int, stop: int) -> int:
        """Asks for a range where the last redirect led, or failing that at the file's href."""
        if shortcut := self._redirected_to:
            with suppress(ReadError):  # its signature expires
                return self._get(replace(self.location, redirected_to=shortcut), start, stop)
            self._redirected_to = None
        return self._get(self.location, start, stop)

    def _get(self, location: Location, start: int, stop: int) -> int:
        """Makes one request, stores what it brings, and returns where those bytes end."""
        headers = {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
        with http.open_request(location, tokens.signed, "GET", headers) as answer:
            self._redirected_to = answer.redirected_to or self._redirected_to
            chunks = _counted(answer.chunks)
            first, end, size = _stated(answer)
            if answer.status != 206:
                self.has_ranges = False
                if size and self._first is None:  # its header may be all that is ever needed
                    chunks = _first_bytes(chunks, stop)
                    end = min(stop, size)
            with range_cache.draft(self.folder, chunks) as path:
                length = path.stat().st_size
                extent = Extent(first, end or length, size or length, _version(answer))
                self._check(extent, start, length)
                range_cache.keep(path, extent)
        self._first = self._first or extent
        return extent.stop

    def _check(self, extent: Extent, start: int, length: int) -> None:
        """Raises unless the `length` bytes that came hold `start`, and are of the same file."""
        if not extent.file_size and self._first is None:
            raise ReadError(self.location.explain("it is empty"))
        first = self._first
        if first and (first.file_size, first.version) != (extent.file_size, extent.version):
            fault = "it changed while it was being read"
        elif not extent.start <= start < extent.stop or length != extent.stop - extent.start:
            fault = "the server sent other bytes than were asked for"
        else:
            return
        raise TransientError(f"Cannot read {self.location}: {fault}. Try again.")


def stop_fetching() -> None:
    """Gives up the background downloads that have not begun."""
    for future in _pending.copy():
        future.cancel()


def _stated(answer: Response) -> tuple[int, int, int]:
    """Returns where the body starts and stops in the file, and the file's size.

    The last two are 0 where the server does not say. A part that does not say its place starts at
    -1.
    """
    if answer.status == 206:
        found = _CONTENT_RANGE.fullmatch(answer.headers.get("content-range", ""))
        if not found:
            return -1, 0, 0
        first, last, size = map(int, found.groups())
        return first, last + 1, size
    length = answer.headers.get("content-length", "")
    is_plain = answer.headers.get("content-encoding", "identity") == "identity"
    size = int(length) if is_plain and length.isdecimal() else 0
    return 0, size, size


def _version(answer: Response) -> str:
    # A server weakens the same tag when it may compress the file.
    tag = answer.headers.get("etag", "").removeprefix("W/")
    stated = tag or answer.headers.get("last-modified", "")
    return f"{zlib.crc32(stated.encode(errors='replace')):x}" if stated else ""


def _counted(chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Passes the chunks on, and adds their bytes to the count of downloads."""
    for chunk in chunks:
        downloads.add(len(chunk))
        yield chunk


def _first_bytes(chunks: Iterator[bytes], count: int) -> Iterator[bytes]:
    for chunk in chunks:
        yield chunk[:count]
        count -= len(chunk)
        if count <= 0:
            return


def _joined(spans: Iterable[Span]) -> list[Span]:
    """Sorts the spans, and joins those that overlap or lie within `_GAP_BYTES` of each other."""
    joined: list[Span] = []
    for start, stop in sorted(spans):
        if joined and start <= joined[-1][1] + _GAP_BYTES:
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        else:
            joined.append((start, stop))
    return joined
