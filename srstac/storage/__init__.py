"""Folders on disk and in object storage, behind one interface."""

from pathlib import Path

from srstac.storage.folder import Folder
from srstac.storage.local import LocalFolder
from srstac.storage.objects import ObjectFolder

__all__ = ["Folder", "LocalFolder", "ObjectFolder", "file_at", "folder_at"]


def folder_at(place: str | Path) -> Folder:
    """A path, or a URL: s3://, gs://, az://, or http(s):// for reading."""
    text = str(place).removeprefix("file://")
    return (
        ObjectFolder.at(text) if "://" in text else LocalFolder(Path(text).expanduser().resolve())
    )


def file_at(place: str | Path) -> tuple[Folder, str]:
    """The folder that holds a file, and the file's name."""
    if "://" in str(place):
        parent, _, name = str(place).rpartition("/")
        return folder_at(parent), name
    return folder_at(Path(place).parent), Path(place).name
