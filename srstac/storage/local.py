"""A folder on disk. Renaming makes its changes atomic."""

import os
import shutil
import tempfile
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from srstac.errors import ReadError, WriteError
from srstac.storage.folder import Folder


@dataclass(frozen=True)
class LocalFolder(Folder):
    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def __truediv__(self, name: str) -> "LocalFolder":
        return LocalFolder(Path(os.path.normpath(self.path / name)))

    def read(self, name: str, span: slice | None = None) -> bytes | None:
        try:
            with (self.path / name).open("rb") as file:
                file.seek(span.start if span else 0)
                return file.read(span.stop - span.start if span else -1)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise ReadError(
                f"Cannot read {self.href(name)}: {error.strerror}. Check it and its permissions."
            ) from error

    def open_raster(self, name: str) -> Any:
        import rasterio

        with warnings.catch_warnings(action="ignore"):  # a plain image has no georeferencing
            return rasterio.open(self.path / name, driver="GTiff")

    def write(self, name: str, content: bytes, *, durable: bool = True) -> None:
        draft = self.path / f".{uuid.uuid4().hex}.partial"
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                draft.write_bytes(content)
                if durable:
                    _flush(draft)
                draft.replace(self.path / name)
            finally:
                draft.unlink(missing_ok=True)

    def take(self, path: Path) -> None:
        with writing(self.path):
            _flush(path)
            path.replace(self.path / path.name)

    def update(self, name: str, change: Callable[[bytes | None], bytes]) -> None:
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            with FileLock(self.path / ".srstac.lock"):
                if (new := change(old := self.read(name))) != old:
                    self.write(name, new)

    def remove(self, name: str = "") -> None:
        with writing(self.path):
            if name:
                (self.path / name).unlink(missing_ok=True)
            else:
                shutil.rmtree(self.path, ignore_errors=True)

    @contextmanager
    def workbench(self) -> Iterator[Path]:
        with writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(
                prefix=".", dir=self.path, ignore_cleanup_errors=True
            ) as bench:
                yield Path(bench)

    @contextmanager
    def filling(self, scratch: Folder) -> Iterator[Folder]:
        with scratch.workbench() as bench, writing(self.path.parent):
            draft = bench / "new"
            draft.mkdir()
            yield LocalFolder(draft)
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(self.path.parent / ".srstac.lock"):
                # A twin run that was quicker stays. It may also have cleared some of this draft.
                if not all((self.path / file.name).exists() for file in draft.iterdir()):
                    self.remove()
                    draft.rename(self.path)


@contextmanager
def writing(place: object) -> Iterator[None]:
    """Turns the failures of the system and of GDAL into one message."""
    from rasterio._err import CPLE_BaseError
    from rasterio.errors import RasterioError

    try:
        yield
    except (OSError, RasterioError, CPLE_BaseError) as error:
        cause = getattr(error, "strerror", None) or error.__cause__ or error
        if isinstance(error, FileExistsError | NotADirectoryError):
            raise WriteError(
                f"Cannot make {place}: a file is in the way. Name a folder."
            ) from error
        raise WriteError(
            f"Cannot write to {place}: {str(cause).rstrip('.')}. "
            "Check its permissions and free space, or choose another folder."
        ) from error


def _flush(path: Path) -> None:
    """After a power cut, a rename could otherwise outlive the contents."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
