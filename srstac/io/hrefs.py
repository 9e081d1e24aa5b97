"""Telling local paths from URLs, joining them, and keeping tokens out of sight."""

import logging
import os
import re
from pathlib import Path
from unicodedata import normalize
from urllib.parse import unquote, urljoin, urlsplit

_SCHEME = re.compile(r"[a-zA-Z][a-zA-Z0-9+.-]+://")
_USER = re.compile(r"(?<=://)[^/\s@]+@")
_QUERY = re.compile(r"\?[^\s'\"]*=[^\s'\"]*")


def is_remote(href: str) -> bool:
    return href.startswith(("http://", "https://", "s3://"))


def host_of(href: str) -> str:
    """The host, with its port if it has one; for S3, the bucket. Empty for anything else."""
    try:
        return urlsplit(href).netloc.rpartition("@")[2].lower() if is_remote(href) else ""
    except ValueError:
        return ""


def absolute(href: str, base: str | None = None) -> str:
    """`href` as seen from the document at `base`, or from the working directory."""
    if _SCHEME.match(href):
        return unquote(urlsplit(href).path) if href.startswith("file://") else href
    if base is not None and base.startswith("s3://"):  # urljoin only knows web schemes
        return "s3" + urljoin("http" + base[2:], href.removeprefix("//")).removeprefix("http")
    if base is not None and is_remote(base):
        return urljoin(base, href)
    folder = Path(base).parent if base else Path.cwd()
    # Links get percent-encoded, and macOS takes accents apart.
    spellings = [href, *(normalize(form, unquote(href)) for form in ("NFC", "NFD"))]
    paths = list(dict.fromkeys(os.path.normpath(folder / name) for name in spellings))
    return next(filter(os.path.lexists, paths), paths[0]) if paths[1:] else paths[0]


def redact(text: str) -> str:
    """Text without the query strings and passwords of its URLs, where tokens travel."""
    return _QUERY.sub("", _USER.sub("", text))


def redact_record(record: logging.LogRecord) -> bool:
    """A logging filter for the libraries that quote the URLs they fetch."""
    record.msg, record.args = redact(record.getMessage()), None
    return True
