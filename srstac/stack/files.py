"""Raster files that stay open between reads, are signed afresh for each, and are tried again."""

import logging
import os
import threading
import time
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio._path import _UnparsedPath
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.session import Session

from srstac.catalog.access import Location
from srstac.catalog.hrefs import is_remote, redact_record

T = TypeVar("T")

BACKOFF_SECONDS = (0.5, 2.0)
_MAX_OPEN_FILES = min(400, os.sysconf("SC_OPEN_MAX") // 2) if hasattr(os, "sysconf") else 200
# Formats such as VRT name further files, which would let a remote file read local ones.
_REMOTE_DRIVERS = ["GTiff", "JP2OpenJPEG", "PNG", "JPEG"]
_REMOTE_DEFAULTS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_HTTP_CONNECTTIMEOUT": "10",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_HTTP_LOW_SPEED_TIME": "60",
    "GDAL_HTTP_MAX_RETRY": "4",
    "GDAL_HTTP_RETRY_DELAY": "0.5",
    "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/:/vsis3/",  # or a failure is remembered after closing
}


@dataclass
class _Handle:
    lock: threading.Lock = field(default_factory=threading.Lock)
    url: str = ""
    dataset: Any = None

    def close(self) -> None:
        if self.dataset is not None:
            self.dataset.close()
        self.dataset = None


_handles: OrderedDict[tuple[int, str, str], _Handle] = OrderedDict()
_handles_lock = threading.Lock()


def with_file(location: Location, owner: str, action: Callable[[Any], T]) -> T:
    """`action` of the open file. Threads with the same `owner` share it, and its decoded blocks."""
    _prepare_gdal()
    handle = _handle((os.getpid(), owner, location.href))
    with handle.lock:
        for backoff in (*BACKOFF_SECONDS, None):
            try:
                with _opened(handle, location) as dataset:
                    return action(dataset)
            except (RasterioError, CPLE_BaseError) as error:
                handle.close()
                cause = _root_cause(error, handle.url)
            if backoff is None or not is_remote(location.href) or _is_final(cause):
                break
            time.sleep(backoff)
    raise location.failure(cause)


class _Readers(ThreadPoolExecutor):
    """Threads that outlive a `with` block, because GDAL keeps its connections in them."""

    def __exit__(self, *details: Any) -> None:
        pass


def readers(count: int) -> ThreadPoolExecutor:
    """The threads for remote reads. GDAL's options, headers too, are global in the main thread."""
    return _readers(count, os.getpid())


@cache
def _readers(count: int, process: int) -> ThreadPoolExecutor:
    return _Readers(count, "srstac-read")


def _handle(key: tuple[int, str, str]) -> _Handle:
    with _handles_lock:
        handle = _handles.setdefault(key, _Handle())
        _handles.move_to_end(key)
        if len(_handles) > _MAX_OPEN_FILES:
            _handles.popitem(last=False)  # closed once its last reader lets go
    return handle


@contextmanager
def _opened(handle: _Handle, location: Location) -> Iterator[Any]:
    url = location.url()
    remote = is_remote(url)
    if handle.dataset is not None and not remote:  # setting GDAL up costs as much as a small read
        yield handle.dataset
        return
    with rasterio.Env(_Credentials(location, url), **(_defaults() if remote else {})):
        if handle.dataset is None or handle.url != url:
            handle.close()
            handle.url = url
            drivers = _REMOTE_DRIVERS if remote else None
            handle.dataset = DatasetReader(_UnparsedPath(_gdal_path(url)), drivers, sharing=False)
        yield handle.dataset


def _gdal_path(url: str) -> str:
    if url.startswith("s3://"):
        return "/vsis3/" + url.removeprefix("s3://")
    return f"/vsicurl/{url.replace(' ', '%20')}" if is_remote(url) else url


def _defaults() -> dict[str, str]:
    return {name: value for name, value in _REMOTE_DEFAULTS.items() if name not in os.environ}


@dataclass(repr=False)
class _Credentials(Session):  # type: ignore[misc]
    location: Location
    url: str

    def get_credential_options(self) -> dict[str, str]:
        if self.url.startswith("s3://"):
            from srstac.catalog.s3 import gdal_options

            return gdal_options(self.location)
        lines = [f"{name}: {value}\r\n" for name, value in self.location.headers(self.url).items()]
        return {"GDAL_HTTP_HEADERS": "".join(lines)} if lines else {}


def _root_cause(error: BaseException, url: str) -> str:
    while error.__cause__ is not None:
        error = error.__cause__
    return str(error).replace(_gdal_path(url), "the file").removeprefix("the file: ")


def _is_final(cause: str) -> bool:
    return any(sign in cause for sign in (": 404", "does not exist", "not recognized"))


@cache
def _prepare_gdal() -> None:
    for name in ("_env", "_err", "_base", "_io", "env"):
        logging.getLogger(f"rasterio.{name}").addFilter(redact_record)
    warnings.filterwarnings("ignore", category=NotGeoreferencedWarning, module=__name__)
