"""SIGTERM and Ctrl-C: the first stops the work cleanly, and a second ends the process at once."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

ECHO_SECONDS = 0.5  # `timeout` and other wrappers deliver one signal twice


class Stopped(click.ClickException):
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
            self.number, self.deaf_until = number, time.monotonic() + ECHO_SECONDS
            raise KeyboardInterrupt
        if time.monotonic() > self.deaf_until:
            os._exit(128 + number)  # a container's first process has no default action

    def repeat_if_lost(self, lost: Any) -> None:
        """Python drops what is raised inside a finalizer or the collector's callbacks."""
        if self.number and isinstance(lost.exc_value, KeyboardInterrupt):
            threading.Timer(0.05, os.kill, (os.getpid(), self.number)).start()
            self.deaf_until = None
        else:
            self.earlier_hook(lost)


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Either signal interrupts the block. Once that has cleaned up, `Stopped` is raised."""
    stop, earlier = _Stop(), {}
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
