"""Messages on stderr: text for a person at a terminal, JSON lines for a log collector."""

import json
import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from datetime import UTC, datetime
from typing import Any, TextIO

import click

_FIELDS = ("progress", "exit_code")  # what a record may bring in `extra`


def printable(text: str) -> str:
    """Text from a catalog, without the control characters that would steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


@contextmanager
def messages(as_json: bool) -> Iterator[None]:
    """Shows our messages. As JSON, all else that Python writes to stderr becomes JSON too."""
    logger = logging.getLogger("srstac")
    logger.setLevel(logging.INFO)
    owner = logging.root if as_json else logger
    handler = _JsonLines(sys.stderr) if as_json else _Text()
    owner.addHandler(handler)
    try:
        if as_json:
            logging.captureWarnings(True)
            with redirect_stderr(_Stray(sys.stderr, handler)):
                yield
        else:
            yield
    finally:
        owner.removeHandler(handler)
        logging.captureWarnings(False)


class _Text(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        click.echo(prefix + _public(record.getMessage()), err=True)


class _JsonLines(logging.StreamHandler[TextIO]):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {
            "time": time.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": _public(record.getMessage().strip()),
            **{name: getattr(record, name) for name in _FIELDS if hasattr(record, name)},
        }
        if record.exc_info:
            line["traceback"] = _public(logging.Formatter().formatException(record.exc_info))
        return json.dumps(line, default=str)


class _Stray(threading.local):
    """Stands in for stderr, and logs what is printed to it. Each thread has its own line."""

    def __init__(self, stream: TextIO, handler: logging.Handler) -> None:
        self._stream, self._handler, self._pending = stream, handler, ""

    def write(self, text: str) -> int:
        self._pending += text
        if text.endswith("\n"):
            message, self._pending = self._pending, ""
            if message.strip():
                record = logging.LogRecord("stderr", logging.INFO, "", 0, message, None, None)
                self._handler.handle(record)
        return len(text)

    def isatty(self) -> bool:
        return False  # so that progress is logged, not drawn

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _public(text: str) -> str:
    if "://" in text:
        from srstac.catalog.hrefs import redact  # its package is slow to import

        text = redact(text)
    return printable(text)
