"""Reading and writing files: on disk, on the web and in object storage. Internal."""

from pathlib import Path

from srstac.io.folder import Folder, LocalFolder
from srstac.io.objects import ObjectFolder

__all__ = ["Folder", "LocalFolder", "ObjectFolder", "file_at", "folder_at"]


def folder_at(place: str | Path) -> Folder:
    """Returns the folder at a path or a URL: s3://, gs://, az://, or http(s):// for reading."""
    text = str(place).removeprefix("file://")
    if "://" in text:
        return ObjectFolder.at(text)
    return LocalFolder(Path(text).expanduser().resolve())


def file_at(place: str | Path) -> tuple[Folder, str]:
    """Returns the folder that holds a file, and the file's name."""
    if "://" in str(place):
        parent, _, name = str(place).rpartition("/")
        return folder_at(parent), name
    return folder_at(Path(place).parent), Path(place).name
