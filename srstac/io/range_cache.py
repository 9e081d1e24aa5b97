"""Downloaded byte ranges, in a bounded folder that a user's processes on one machine share.

Each remote file has a folder, and each range a file that appears whole. Any of them may vanish at
any time: the least recently used go when room is needed, and all when the last process ends.
"""

import atexit
import hashlib
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from srstac.errors import UsageError, WriteError

# No measurement is on record for these. By default the cache holds the lesser of the first two.
DEFAULT_GB = 16
DEFAULT_SHARE_OF_FREE = 0.25
_TRIMS = 16  # while as much is written as the cache holds
_LOCK_POLL_SECONDS = 0.01

_untrimmed_bytes = 0


class Extent(NamedTuple):
    """A range that is stored. Its file's name holds these fields."""

    start: int
    stop: int
    file_size: int
    version: str  # of the remote file

    @property
    def name(self) -> str:
        return "_".join(map(str, self))


def folder_for(*names: str) -> Path:
    """Returns the folder in the cache that these names stand for. It may not exist yet."""
    return _root(os.getpid()) / hashlib.sha256("\n".join(names).encode()).hexdigest()[:32]


def extents(folder: Path) -> list[Extent]:
    """Lists the ranges that a folder holds, by their start."""
    try:
        names = [name.split("_") for name in os.listdir(folder) if "." not in name]  # noqa: PTH208
    except FileNotFoundError:
        return []
    return sorted(
        Extent(int(start), int(stop), int(size), version) for start, stop, size, version in names
    )


def gaps(folder: Path, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Yields the start and stop of each part of a range that is not stored."""
    for extent in extents(folder):
        if start < extent.start < stop:
            yield start, extent.start
        if extent.start < stop:
            start = max(start, extent.stop)
    if start < stop:
        yield start, stop


def read(folder: Path, start: int, stop: int) -> bytes | None:
    """Returns the bytes of a range, or None unless all of it is there."""
    parts = []
    for extent in extents(folder):
        if extent.start <= start < min(extent.stop, stop):
            try:
                with (folder / extent.name).open("rb") as file:
                    file.seek(start - extent.start)
                    parts.append(file.read(stop - start))
                os.utime(folder / extent.name)
            except FileNotFoundError:
                return None
            start += len(parts[-1])
    return b"".join(parts) if start >= stop else None


@contextmanager
def draft(folder: Path, chunks: Iterable[bytes]) -> Iterator[Path]:
    """Writes the chunks to a file, which `keep` adds to the cache. An error of theirs passes."""
    path = folder / f"{uuid.uuid4().hex}.partial"
    try:
        with _writing():
            folder.mkdir(exist_ok=True)
            file = path.open("wb", buffering=0)
        with file:
            for chunk in chunks:
                with _writing():
                    rest = memoryview(chunk)
                    while rest:
                        rest = rest[file.write(rest) :]
        yield path
    finally:
        path.unlink(missing_ok=True)


def keep(path: Path, extent: Extent) -> None:
    """Adds a draft to the cache as this extent, and now and then makes room first."""
    global _untrimmed_bytes
    new_bytes = extent.stop - extent.start
    _untrimmed_bytes += new_bytes
    limit_bytes = _limit_bytes()
    if _untrimmed_bytes > limit_bytes / _TRIMS:
        _untrimmed_bytes = 0
        _trim(limit_bytes - limit_bytes // _TRIMS - new_bytes)
    with suppress(FileNotFoundError, PermissionError):  # on Windows, a twin is being read
        path.replace(path.with_name(extent.name))


@contextmanager
def locked(folder: Path, name: str) -> Iterator[None]:
    """Holds a named lock against other threads and other processes."""
    lock = FileLock(folder / f"{name}.lock")
    with _writing():
        lock.acquire(poll_interval=_LOCK_POLL_SECONDS)
    try:
        yield
    finally:
        lock.release()


def _trim(room_bytes: int) -> None:
    """Deletes all but the most recently used ranges that fit into `room_bytes`."""
    found = []
    for folder, _, names in os.walk(_root(os.getpid())):
        for path in (Path(folder, name) for name in names if "." not in name):
            with suppress(FileNotFoundError):
                status = path.stat()
                found.append((status.st_mtime_ns, status.st_size, path))
    for _, size, path in sorted(found, reverse=True):
        room_bytes -= size
        if room_bytes < 0:
            with suppress(OSError):
                path.unlink()


def _limit_bytes() -> int:
    if not (text := os.environ.get("SRSTAC_CACHE_GB")):
        return _default_bytes(_root(os.getpid()))
    try:
        return int(float(text) * 1e9)
    except (ValueError, OverflowError):
        raise UsageError(f"SRSTAC_CACHE_GB is {text!r}. Give a number, such as 8.") from None


@cache
def _default_bytes(root: Path) -> int:
    return int(min(DEFAULT_GB * 1e9, DEFAULT_SHARE_OF_FREE * shutil.disk_usage(root).free))


@cache
def _root(process: int) -> Path:
    """Makes the user's cache folder, and marks it as in use until this process ends."""
    user = os.getuid() if hasattr(os, "getuid") else 0  # on Windows the folder is the user's own
    with _writing():
        root = Path(tempfile.gettempdir(), f"srstac-downloads-{user}")
        root.mkdir(0o700, exist_ok=True)
        status = root.lstat()
        if status.st_uid != user or not stat.S_ISDIR(status.st_mode):
            root = Path(tempfile.mkdtemp(prefix="srstac-downloads-"))
        in_use = FileLock(root / f"{uuid.uuid4().hex}.user", thread_local=False)
        in_use.acquire()
    atexit.register(_leave, root, in_use, process)
    return root


def _leave(root: Path, in_use: FileLock, process: int) -> None:
    """Gives up this process's mark. The last to leave clears all, also what a killed one left."""
    if process != os.getpid():
        return
    in_use.release()
    with suppress(Timeout, OSError):
        for mark in root.glob("*.user"):
            with FileLock(mark, timeout=0):
                pass
            mark.unlink(missing_ok=True)
        for folder in root.iterdir():
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WriteError(
            f"Cannot keep downloads in the temporary folder: {error.strerror}. "
            "Name another in TMPDIR, or lower SRSTAC_CACHE_GB."
        ) from None
