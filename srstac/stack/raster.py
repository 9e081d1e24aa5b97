"""One raster file: where its pixels lie, and reading a window of them.

Files stay open between reads, are signed afresh for each, and are tried again.
"""

import logging
import math
import os
import threading
import time
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
import pyproj
import rasterio
from affine import Affine
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from rasterio._err import CPLE_BaseError
from rasterio._path import _UnparsedPath
from rasterio.crs import CRS
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.session import Session

from srstac.catalog.area import LONLAT, transformer
from srstac.catalog.conversion import FileFacts
from srstac.errors import ReadError
from srstac.io.access import Location
from srstac.io.hrefs import is_remote, redact_record

Floats = NDArray[np.float64]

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
_handles_lock = threading.Lock()


@dataclass(frozen=True, eq=False)
class Raster:
    location: Location
    owner: str  # names the load, so that a later one sees a file that has changed
    shape: tuple[int, int]
    transform: Affine  # with GCPs, only the best affine fit
    crs: str | None
    gcps: Floats | None  # rows of x, y, column, row
    bands: tuple[FileFacts, ...]
    nodata: tuple[float | None, ...]
    block_shape: tuple[int, int]
    has_mask_band: bool
    contradicts_item: bool

    @classmethod
    def open(cls, location: Location, owner: str, declared: dict[str, Any]) -> "Raster":
        """Where the file and the item's `declared` fields disagree, the file is right."""

        def describe(file: Any) -> Raster:
            if not file.count:
                raise ReadError(f"{location} holds no image. `srstac import` converts NetCDF.")
            transform, crs, gcps = _georeference(file, declared)
            stated = _stated_transform(declared)
            facts = zip(file.dtypes, file.scales, file.offsets, file.units, strict=True)
            return cls(
                location,
                owner,
                file.shape,
                transform,
                crs,
                gcps,
                tuple(FileFacts(dtype, file.shape, *rest) for dtype, *rest in facts),
                file.nodatavals,
                file.block_shapes[0],
                file.mask_flag_enums[0] == [MaskFlags.per_dataset],
                gcps is None and stated is not None and not _is_close(stated, transform),
            )

        return with_file(location, owner, describe)

    def read(self, index: int, rows: slice, cols: slice) -> tuple[NDArray[Any], Any]:
        """Stored values, and where the file's own mask band hides them (False without one)."""
        window = ((rows.start, rows.stop), (cols.start, cols.stop))

        def action(file: Any) -> tuple[NDArray[Any], Any]:
            hidden = self.has_mask_band and file.read_masks(index, window=window) == 0
            return file.read(index, window=window), hidden

        return with_file(self.location, self.owner, action)

    @cached_property
    def grid(self) -> GeoBox:
        """Its own grid if that is north-up, or else a north-up grid around it."""
        a, b, _, d, e, _ = self.transform[:6]
        if self.gcps is None and a > 0 > e and b == d == 0:
            return GeoBox(self.shape, self.transform, self.crs)
        height, width = self.shape
        x, y = mapped(self.transform, *np.meshgrid([0.0, width], [0.0, height]))
        step_x, step_y = math.hypot(a, d), math.hypot(b, e)
        if self.gcps is not None:
            step_x = step_y = float(f"{math.sqrt(step_x * step_y):.2g}")
            x, y = (np.round(axis / step_x) * step_x for axis in self.gcps.T[:2])
        shape = (math.ceil(np.ptp(y) / step_y - 1e-6), math.ceil(np.ptp(x) / step_x - 1e-6))
        return GeoBox(shape, Affine(step_x, 0, x.min(), 0, -step_y, y.max()), self.crs)

    def pixels_at(self, x: Floats, y: Floats, crs: str | None) -> tuple[Floats, Floats]:
        """Columns and rows of map points, with 0 at the file's outer corner."""
        if crs != self.crs:
            x, y = transformer(crs, self.crs).transform(x, y)
        with np.errstate(invalid="ignore"):  # beyond the projection's reach
            if self.gcps is None:
                cols, rows = mapped(~self.transform, x, y)
            else:
                points = np.stack([x.ravel(), y.ravel()], 1)
                cols, rows = self._spline(points).T.reshape(2, *x.shape)
        return cols, rows

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import RBFInterpolator

        assert self.gcps is not None
        return RBFInterpolator(self.gcps[:, :2], self.gcps[:, 2:], kernel="thin_plate_spline")


def mapped(transform: Affine, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    a, b, c, d, e, f = transform[:6]
    return a * x + b * y + c, d * x + e * y + f


def _georeference(file: Any, declared: dict[str, Any]) -> tuple[Affine, str | None, Floats | None]:
    points, points_crs = file.gcps
    if len(points) >= 3 and points_crs and not file.crs:
        return _from_gcps(points, _crs_name(points_crs.to_wkt()))
    crs = _crs_name(file.crs.to_wkt()) if file.crs else stated_crs(declared)
    if not file.transform.is_identity:
        return file.transform, crs, None
    if stated := _stated_transform(declared):
        return stated, crs, None
    return Affine.scale(1, -1), None, None


def _from_gcps(points: list[Any], crs: str) -> tuple[Affine, str, Floats]:
    x, y, cols, rows = np.unique([(p.x, p.y, p.col, p.row) for p in points], axis=0).T
    lon, lat = transformer(crs, LONLAT).transform(x, y)
    local = _local_crs(np.degrees(np.angle(np.exp(1j * np.radians(lon)).mean())), lat.mean())
    gcps = np.stack([*transformer(crs, local).transform(x, y), cols, rows], 1)
    fit = np.linalg.lstsq(np.stack([cols, rows, np.ones_like(cols)], 1), gcps[:, :2])[0]
    return Affine(*fit.T.ravel()), local, gcps


def _local_crs(lon: float, lat: float) -> str:
    if not -80 < lat < 84:
        return "EPSG:3413" if lat > 0 else "EPSG:3031"
    return f"EPSG:{(32601 if lat >= 0 else 32701) + int((lon + 180) // 6) % 60}"


@lru_cache(maxsize=64)
def _crs_name(wkt: str) -> str:
    authority = CRS.from_wkt(wkt).to_authority(confidence_threshold=90)
    return ":".join(authority) if authority else wkt


def stated_crs(declared: dict[str, Any]) -> str | None:
    stated = declared.get("proj:code") or declared.get("proj:epsg") or declared.get("proj:wkt2")
    try:
        return _crs_name(pyproj.CRS(stated).to_wkt()) if stated else None
    except pyproj.exceptions.CRSError:
        raise ReadError(f"Its file has no CRS, and {stated!r} is unknown. Correct it.") from None


def _stated_transform(declared: dict[str, Any]) -> Affine | None:
    try:
        stated = Affine(*map(float, declared["proj:transform"][:6]))
    except (KeyError, TypeError, ValueError):
        return None
    return None if stated.is_degenerate or stated.is_identity else stated


def _is_close(one: Affine, other: Affine) -> bool:
    return bool((~one @ other).almost_equals(Affine.identity(), precision=1e-3))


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
            from srstac.io.s3 import gdal_options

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
