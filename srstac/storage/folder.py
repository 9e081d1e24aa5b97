"""What srstac needs of a place that keeps files."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any


class Folder(ABC):
    """A file appears whole or not at all. A folder is only an address, so a worker can have it."""

    @abstractmethod
    def __truediv__(self, name: str) -> "Folder": ...

    def href(self, name: str) -> str:
        return str(self / name)

    @abstractmethod
    def read(self, name: str, span: slice | None = None) -> bytes | None:
        """The file's bytes, or those of `span` that it has. None if there is no such file."""

    @abstractmethod
    def open_raster(self, name: str) -> Any:
        """The file as a rasterio dataset, to be closed by the same thread."""

    @abstractmethod
    def write(self, name: str, content: bytes, *, durable: bool = True) -> None:
        """Unless it is `durable`, a power cut may leave the file damaged."""

    @abstractmethod
    def take(self, path: Path) -> None:
        """Moves in a file that was made in `workbench`."""

    @abstractmethod
    def update(self, name: str, change: Callable[[bytes | None], bytes]) -> None:
        """Rewrites a file without losing what others write at once. May call `change` again."""

    @abstractmethod
    def remove(self, name: str = "") -> None:
        """Deletes a file, or without a name all of the folder, if it is there."""

    @abstractmethod
    def workbench(self) -> AbstractContextManager[Path]:
        """A temporary local folder for files that are to be taken in."""

    @abstractmethod
    def filling(self, scratch: "Folder") -> AbstractContextManager["Folder"]:
        """Where to put this folder's new files, so that they appear as nearly at once as can be."""
