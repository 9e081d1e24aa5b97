"""Finding the image files that a user named: in folders, by globs and in archives."""

import calendar
import glob
import os
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from srstac.catalog import filenames
from srstac.errors import ReadError, UsageError
from srstac.io import limits
from srstac.io.access import Location, providers

CONVERTED, UNPACKED = "converted", "unpacked"  # folders for what cannot be read where it lies
NETCDF = {".nc", ".nc4"}

_IMAGES = {".tif", ".tiff", ".jp2", ".png", ".jpg", ".jpeg", ".bmp", ".webp", ".hdf", *NETCDF}
_SIDECARS = {".txt", ".xml", ".json", ".md", ".csv", ".ovr", ".prj", ".tfw", ".pgw", ".jgw", ".wld"}
_ARCHIVES = (".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_ZARR_MARKS = ("zarr.json", ".zgroup")
_HDF4_MAGIC = b"\x0e\x03\x13\x01"
_MAX_FILES_PER_ITEM = 20  # on average, in the limit on files; not measured
_MAX_ARCHIVE_DEPTH = 2  # an order of scenes holds an archive for each

Member = tuple[str, int, float, Callable[[], IO[bytes] | None]]  # name, size, time and content


def is_image(path: Path) -> bool:
    return path.suffix.lower() in _IMAGES


def is_zarr(path: Path) -> bool:
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


def holds_images(place: str) -> bool:
    """Tells whether `place` is a local image, archive or glob, or a folder that is no catalog."""
    path = Path(place).expanduser()
    if "://" in place or place in providers():
        return False
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir may raise)
        return not any((path / name).exists() for name in ("catalog.json", "collection.json"))
    return is_image(path) or _is_archive(path) or _is_glob(path)


def find_files(places: Iterable[Path], out: Path) -> list[Path]:
    """Lists the files named, and the images in the folders and archives named, without sidecars.

    Archives are unpacked into `out`.
    """
    found: dict[Path, None] = {}
    for path in _expand(places, out.resolve()):
        found[path] = None
        if len(found) > _MAX_FILES_PER_ITEM * limits.MAX_ITEMS:
            raise UsageError(f"There are over {len(found) - 1:,} files. Name a part of them.")
    if not found:
        raise UsageError(
            "No image is among these. Give GeoTIFF, JPEG 2000, PNG, JPEG, NetCDF or Zarr."
        )
    return sorted(found, key=filenames.natural_order)


def refuse_hdf_eos(path: Path) -> None:
    try:
        with path.open("rb") as file:
            start = file.read(len(_HDF4_MAGIC))
    except OSError as error:
        raise Location(str(path)).failure(error.strerror) from None
    if start == _HDF4_MAGIC:
        raise UsageError(
            f"{path.name} is HDF-EOS, whose stacked blocks srstac does not read. Convert each "
            "camera's file to GeoTIFF with NASA's HEG tool (HDF-EOS to GeoTIFF), all to one "
            "projection, and keep the camera (AN, AF, ...) and the band in the names."
        )


def _expand(places: Iterable[Path], out: Path) -> Iterator[Path]:
    """Yields the files that these files, folders, globs and archives stand for."""
    for place in (place.expanduser() for place in places):
        if _is_glob(place):
            matches = glob.glob(str(place), recursive=True)  # noqa: PTH207
            if not matches:
                raise UsageError(f"No file matches {place}. Check the pattern.")
            paths = (x for x in map(Path, matches) if x.is_dir() or is_image(x) or _is_archive(x))
            yield from _expand((path for path in paths if not _is_ours(path, out)), out)
        elif place.is_dir():
            yield from _walk(place.resolve(), out)
        elif not place.is_file():
            raise UsageError(f"{place} does not exist. Check the path.")
        elif _is_archive(place):
            yield from _walk(_unpack(place, out), out)
        elif place.suffix.lower() not in _SIDECARS:
            yield place.parent.resolve() / place.name


def _walk(folder: Path, out: Path, depth: int = 0) -> Iterator[Path]:
    """Yields the images, masks and Zarr stores in a folder that lies `depth` archives deep."""
    if is_zarr(folder):
        yield folder
        return
    for path in sorted(folder.glob("[!.]*")):
        if _is_ours(path, out) or path.name == "__MACOSX":
            continue
        if path.is_dir() and not path.is_symlink():
            yield from _walk(path, out, depth)
        elif _is_archive(path) and depth < _MAX_ARCHIVE_DEPTH:
            yield from _walk(_unpack(path, out), out, depth + 1)
        elif (is_image(path) or path.suffix == ".gml") and path.is_file():
            yield path


def _is_ours(path: Path, out: Path) -> bool:
    """Tells whether an earlier run wrote this among the files, so that it is no frame of theirs."""
    if path.is_dir():
        return path in (out / CONVERTED, out / UNPACKED) or (path / ".srstac.lock").exists()
    with suppress(OSError):
        return is_image(path) and b'"srstac:digest"' in path.with_suffix(".json").read_bytes()
    return False


def _is_glob(path: Path) -> bool:
    return any(sign in str(path) for sign in "*?[") and not os.path.lexists(path)


def _is_archive(path: Path) -> bool:
    return path.name.lower().endswith(_ARCHIVES)


def _unpack(archive: Path, out: Path) -> Path:
    """Unpacks an archive's plain files, and returns their folder.

    They keep their own times, so that a result made from them keeps its id.
    """
    lowered = archive.name.lower()
    suffix_start = ".z" if ".zip" in lowered else ".t"
    stem = archive.name[: lowered.rindex(suffix_start)].strip(".") or "_"
    folder = out / UNPACKED / f"{zlib.crc32(bytes(archive.resolve())):08x}" / stem
    try:
        for name, size, seconds, content in _members(archive):
            parts = [x for x in PurePosixPath(name.replace("\\", "/")).parts if x.strip("./")]
            if not parts:
                continue
            path = folder.joinpath(*(part.replace(":", "_") for part in parts))
            if path.is_file() and (path.stat().st_size, path.stat().st_mtime) == (size, seconds):
                continue  # it is unpacked already
            path.parent.mkdir(parents=True, exist_ok=True)
            if size > shutil.disk_usage(path.parent).free:
                raise UsageError(f"{archive} does not fit into {out}. Unpack it yourself.")
            if source := content():
                with source, path.open("wb") as file:
                    shutil.copyfileobj(source, file, 2**20)
                os.utime(path, (seconds, seconds))
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, RuntimeError) as error:
        cause = str(error).partition("\n")[0].rstrip(":")
        raise ReadError(f"Cannot unpack {archive}: {cause}. Download it again.") from None
    return folder


def _members(archive: Path) -> Iterator[Member]:
    member: Any
    if archive.suffix.lower() == ".zip":
        with zipfile.ZipFile(archive) as zipped:
            for member in zipped.infolist():
                if not member.is_dir():
                    seconds = calendar.timegm(member.date_time)
                    yield member.filename, member.file_size, seconds, partial(zipped.open, member)
    else:
        with tarfile.open(archive) as tar:
            for member in filter(tarfile.TarInfo.isfile, tar):
                yield member.name, member.size, member.mtime, partial(tar.extractfile, member)
