"""The terminal: messages as text or as JSON lines, tables that survive a pipe, and signals."""

import json
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from datetime import UTC, datetime
from typing import Any, TextIO

import click

_FIELDS = ("progress", "exit_code")  # what a record may bring in `extra`

# No measurement is on record for these.
ECHO_SECONDS = 0.5  # `timeout` and other wrappers deliver one signal twice
_REPEAT_SECONDS = 0.05  # until a signal whose interrupt was lost is sent again


def printable(text: str) -> str:
    """Escapes the control characters in text from a catalog, which would steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


@contextmanager
def messages(as_json: bool) -> Iterator[None]:
    """Shows our messages. As JSON, all else that Python writes to stderr becomes JSON too."""
    logger = logging.getLogger("srstac")
    logger.setLevel(logging.INFO)
    handler: logging.Handler
    if as_json:
        owner: logging.Logger = logging.root
        handler = _JsonLines(sys.stderr)
    else:
        owner = logger
        handler = _Text()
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
        self._stream = stream
        self._handler = handler
        self._pending = ""

    def write(self, text: str) -> int:
        self._pending += text
        if text.endswith("\n"):
            message = self._pending
            self._pending = ""
            if message.strip():
                record = logging.LogRecord("stderr", logging.INFO, "", 0, message, None, None)
                self._handler.handle(record)
        return len(text)

    def isatty(self) -> bool:
        return False  # so that progress is logged, not drawn

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _public(text: str) -> str:
    """Makes a message fit to show: without tokens in its URLs, or control characters."""
    if "://" in text:
        from srstac.io.hrefs import redact_text  # its package is slow to import

        text = redact_text(text)
    return printable(text)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [[printable(cell).replace("\n", " ") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


class Stopped(click.ClickException):
    """The end of a command by a signal, with the exit code that a shell would give it."""

    def __init__(self, number: int) -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name}.")
        self.exit_code = 128 + number  # type: ignore[misc]


class _Stop:
    """A signal handler that raises KeyboardInterrupt, once."""

    def __init__(self) -> None:
        self.number: int | None = None
        self.deaf_until: float | None = None
        self.earlier_hook = sys.unraisablehook

    def __call__(self, number: int, frame: object) -> None:
        if self.deaf_until is None:
            self.number = number
            self.deaf_until = time.monotonic() + ECHO_SECONDS
            raise KeyboardInterrupt
        if time.monotonic() > self.deaf_until:
            os._exit(128 + number)  # a container's first process has no default action

    def repeat_if_lost(self, lost: Any) -> None:
        """Sends the signal again if its interrupt was lost.

        Python drops what is raised inside a finalizer or the collector's callbacks.
        """
        if self.number and isinstance(lost.exc_value, KeyboardInterrupt):
            threading.Timer(_REPEAT_SECONDS, os.kill, (os.getpid(), self.number)).start()
            self.deaf_until = None
        else:
            self.earlier_hook(lost)


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Lets SIGINT or SIGTERM interrupt the block. Raises `Stopped` once that has cleaned up."""
    stop = _Stop()
    earlier = {}  # the handlers, by signal
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                earlier[number] = signal.signal(number, stop)
    sys.unraisablehook = stop.repeat_if_lost
    try:
        yield
    except (KeyboardInterrupt, Exception) as error:
        # An import or a library that is interrupted may fail with an error of its own.
        if stop.number:
            raise Stopped(stop.number) from error
        raise
    finally:
        sys.unraisablehook = stop.earlier_hook
        if stop.number is None:  # otherwise a second signal still ends the wait for threads
            for number, handler in earlier.items():
                signal.signal(number, handler)
