"""Opening a file in GDAL, which never touches the network: it gets remote bytes from us.

So credentials reach every request, and a request that fails is known to have failed.
"""

import errno
import io
import logging
import os
import re
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import ExitStack, suppress
from contextvars import Context, ContextVar
from functools import cache, partial
from itertools import product
from math import ceil
from pathlib import Path
from typing import Any, TypeVar

import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.session import DummySession

from srstac.cores import reader_threads
from srstac.errors import ReadError
from srstac.io.access import Location
from srstac.io.hrefs import is_remote
from srstac.io.rasterio_private import GdalError, UnparsedPath, register_opener
from srstac.io.remote import HEADER_BYTES, RemoteFile
from srstac.process import ignoring
from srstac.raster import formats

T = TypeVar("T")

# Formats such as VRT name further files, which would let a remote file read local ones.
_REMOTE_DRIVERS = ["GTiff", "JP2OpenJPEG", "PNG", "JPEG"]
_FOLDER_DRIVERS = ["Zarr", "AIG"]
_LOCAL_ARCHIVE = re.compile(r"/vsi(zip|tar|gzip|mem)/(?!.*vsi\w+[/?])")
_UNKNOWN_FORMAT = re.compile("not recognized as|is an ENVI header file")  # in GDAL's words
_COG_TRAILER_BYTES = 4  # GDAL's COG layout repeats the last bytes of each block after it

# How far a stream reads ahead. No measurement is on record.
_AHEAD_GROWTH = 4
_MOST_AHEAD_BYTES = 2**25

_streams: dict[str, Callable[[], io.IOBase]] = {}
_setup_lock = threading.Lock()
_is_our_call = ContextVar("is_our_call", default=False)

logger = logging.getLogger(__name__)


def _is_shown(record: logging.LogRecord) -> bool:
    """Turns what GDAL remarks during our calls into debug messages. Its errors are raised."""
    if _is_our_call.get():
        logger.debug("GDAL: %s", record.getMessage())
    return not _is_our_call.get()


for _name in (rasterio.env.GDALEnv.__module__, GdalError.__module__):  # these log for GDAL
    logging.getLogger(_name).addFilter(_is_shown)


def with_file(
    location: Location,
    reader: str,
    action: Callable[[Any], T],
    driver: str | None = None,
    content: bytes | None = None,
) -> T:
    """Opens a file, and returns what `action` makes of it.

    Without a `driver`, a local file is refused if it reads more than rasters in its own folder.
    With one it is opened again, for its pixels alone. `content` stands in for a remote file's own.
    """
    if not is_remote(location.href):
        if driver is None:
            reach_of(location.href).refuse_unnamed()
        return with_checked_file(location, action, driver)
    if threading.current_thread() is threading.main_thread():
        # GDAL would swallow a Ctrl-C that is raised in our stream, and read on.
        same = partial(with_file, location, reader, action, driver, content)
        result: T = reader_threads(1, "decode").submit(same).result()
        return result

    file = RemoteFile.of(location, reader)
    name = uuid.uuid4().hex
    failures: list[Exception] = []
    header = content or file.read(0, HEADER_BYTES)
    if content:
        _streams[name] = partial(io.BytesIO, content)
    else:
        _streams[name] = partial(_Stream, file, header, failures)
    with _setup_lock:
        folder, context, _ = _file_system(os.getpid())
    # A decoder's own threads would not find the stream.
    options = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_NUM_THREADS": "1"}
    try:
        return context.copy().run(_in_gdal, location, f"{folder}/{name}", driver, options, action)
    finally:
        del _streams[name]
        if failures:  # whatever the decoder made of the missing bytes
            raise failures[0] from None


def with_checked_file(
    location: Location, action: Callable[[Any], T], driver: str | None = None
) -> T:
    """Calls `action` on a local file or subdataset whose reach the caller has accepted."""
    options = {}
    if location.href.startswith("/vsi"):  # where its sidecars cannot be checked
        options["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
    elif driver == "GTiff":  # or each opening lists the folder
        options["GDAL_DISABLE_READDIR_ON_OPEN"] = "TRUE"
    return _in_gdal(location, location.href, driver, options, action)


def reach_of(place: str | Path) -> formats.Reach:
    """Finds the other files that GDAL reads for a local file, and raises if it would do more."""
    name = formats.file_in(str(place))
    if _LOCAL_ARCHIVE.match(str(place)):
        return formats.Reach(Path(name))
    try:
        Path(name).stat()  # GDAL takes other text for a URL, or for a VRT itself
    except (OSError, ValueError) as error:
        raise Location(name).failure(getattr(error, "strerror", error)) from None
    return with_gdal_options({}, partial(formats.reach_of, Path(name).absolute()))


def with_gdal_options(options: dict[str, str], action: Callable[[], T]) -> T:
    """Calls `action` under options of GDAL that no other thread sees.

    In the main thread rasterio would set them for the whole process, and then clear the caller's.
    """
    if threading.current_thread() is not threading.main_thread():
        earlier = _is_our_call.set(True)
        try:
            with rasterio.Env(DummySession(), **options):
                return action()
        finally:
            _is_our_call.reset(earlier)
    future = reader_threads(1, "gdal").submit(lambda: with_gdal_options(options, action))
    try:
        return future.result()
    finally:
        wait([future])  # after a Ctrl-C, its files must be closed before they are removed


def check_not_truncated(path: Path) -> None:
    """Raises if a GeoTIFF is cut short, as GDAL says nothing if the disk fills while it closes."""

    def is_whole(file: Any) -> bool:
        size = path.stat().st_size
        height, width = file.block_shapes[0]
        rows, cols = ceil(file.height / height), ceil(file.width / width)
        is_cog = file.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG"
        trailer = _COG_TRAILER_BYTES if is_cog else 0
        for band, row, col in product(file.indexes, range(rows), range(cols)):
            start, length = (
                int(file.get_tag_item(f"BLOCK_{tag}_{col}_{row}", "TIFF", band) or 0)
                for tag in ("OFFSET", "SIZE")
            )
            if not (start and length and start + length + trailer <= size):
                return False
        file.read(window=file.block_window(1, rows - 1, cols - 1))
        return True

    # In a COG the overviews come first, so they are there if the full image is.
    with suppress(ReadError):
        if with_file(Location(str(path)), "", is_whole, "GTiff"):
            return
    raise OSError(errno.ENOSPC, f"{path.name} was cut short, so the disk is probably full")


def _in_gdal(
    location: Location,
    path: str,
    driver: str | None,
    options: dict[str, str],
    action: Callable[[Any], T],
) -> T:
    """Calls `action` on the dataset at `path`, and turns GDAL's errors into a `ReadError`."""
    kind = formats.PixelReader if driver else DatasetReader
    drivers = formats.LOCAL_DRIVERS
    if driver:
        drivers = [driver]
    elif is_remote(location.href) or path.startswith("/vsi"):
        drivers = _REMOTE_DRIVERS
    elif os.path.isdir(path):  # noqa: PTH112 (Path.is_dir may raise)
        drivers = _FOLDER_DRIVERS

    def act() -> T:
        with ignoring(NotGeoreferencedWarning):  # plain images are opened here too
            dataset = kind(UnparsedPath(path), drivers, sharing=False)
        with dataset:
            return action(dataset)

    try:
        return with_gdal_options(options, act)
    except (RasterioError, GdalError) as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
    # Outside the handler, as a worker cannot send an error that is chained to one of GDAL's.
    if _UNKNOWN_FORMAT.search(str(cause)) and os.path.isfile(path):  # noqa: PTH113
        raise ReadError(f"Cannot read {location}. {formats.advice_on(Path(path))}.")
    raise location.failure(str(cause).replace(path, "the file").removeprefix("the file: "))


class _Stream(io.RawIOBase):
    """A remote file as GDAL reads it. Its errors are left in `failures`.

    Each time that the decoder asks for bytes that were not planned, it gets more in advance.
    """

    def __init__(self, file: RemoteFile, header: bytes, failures: list[Exception]) -> None:
        self.file = file
        self.header = header
        self.failures = failures
        self.position = 0
        self.size = file.size
        self.ahead_bytes = _AHEAD_GROWTH * HEADER_BYTES

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = (0, self.position, self.size)[whence] + offset
        return self.position

    def read(self, size: int = -1) -> bytes:
        start = self.position
        stop = self.size if size < 0 else start + size
        try:
            data = self._read(start, stop)
        except Exception as error:  # it cannot pass through GDAL
            self.failures.append(error)
            return b""
        self.position += len(data)
        return data

    def _read(self, start: int, stop: int) -> bytes:
        if stop <= len(self.header):
            return self.header[start:stop]
        if self.failures:
            return b""
        if (data := self.file.stored(start, stop)) is None:
            data = self.file.read(start, stop, self.ahead_bytes)
            self.ahead_bytes = min(_AHEAD_GROWTH * self.ahead_bytes, _MOST_AHEAD_BYTES)
        return data


def _open_stream(path: str, mode: str = "rb") -> io.IOBase:
    if (stream := _streams.get(path.rpartition("/")[2])) is None:
        raise FileNotFoundError(path)
    return stream()


@cache
def _file_system(process: int) -> tuple[str, Context, ExitStack]:
    """Registers our streams with GDAL, and returns their folder, context and registration.

    One serves all files, as GDAL's table of them is not safe to change while threads read.
    """
    context, lasting = Context(), ExitStack()
    path = context.run(lasting.enter_context, register_opener("remote/file", _open_stream))
    return path.rpartition("/")[0], context, lasting
