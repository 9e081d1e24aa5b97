"""What a user sees of a run: progress, as a bar or as log lines, and counts and tables in words."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from srstac.process import log_level, process_name

logger = logging.getLogger(__name__)

T = TypeVar("T")
Report = Callable[[str, int, int], None]  # what is being done, steps done, steps in all

LOG_EVERY_SECONDS = 60  # also within a tenth of a stage; chosen, not measured

MAX_NAMED = 5  # frames or files in a message


class _Downloads:
    """The bytes that this process and its workers have downloaded."""

    def __init__(self) -> None:
        self._by_process: Counter[str] = Counter()
        self._lock = threading.Lock()

    def add(self, count: int) -> None:
        with self._lock:
            self._by_process[process_name()] += count

    def own(self) -> dict[str, int]:
        """Returns this process's count, in the form that `merge` takes in another."""
        return {process_name(): self._by_process[process_name()]}

    def merge(self, others: dict[str, int]) -> None:
        """Takes in other processes' counts. They are running totals, so the higher one holds."""
        with self._lock:
            self._by_process |= Counter(others)

    def total(self) -> int:
        with self._lock:
            return self._by_process.total()


downloads = _Downloads()


def unreported(stage: str, done: int, total: int) -> None:
    """Reports nothing, for a caller who wants no progress."""


@contextmanager
def reporter(show: bool) -> Iterator[Report]:
    """Gives a `Report` that draws a bar on a terminal, logs elsewhere, or is silent."""
    if not show:
        yield unreported
        return
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_terminal:
        yield _Lines()
        return
    from rich.markup import escape
    from rich.progress import MofNCompleteColumn, Progress, ProgressColumn

    earlier_bytes = downloads.total()

    class Downloaded(ProgressColumn):
        def render(self, task: object) -> str:
            return _downloaded(downloads.total() - earlier_bytes)

    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), Downloaded())
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("", total=None)
        yield lambda stage, done, total: bar.update(
            task, description=escape(stage), completed=done, total=total
        )


def tracked(steps: Iterable[T], report: Report, stage: str, total: int) -> Iterator[T]:
    """Passes the steps on, and reports each as done when it arrives."""
    report(stage, 0, total)
    for done, step in enumerate(steps, 1):
        report(stage, done, total)
        yield step


class _Lines:
    """A `Report` that logs a line for each tenth of a stage."""

    def __init__(self) -> None:
        self.tenth = ("", 0)  # of the last line: its stage, and the tenths that were done
        self.seconds = 0.0  # when it was logged
        self.earlier_bytes = downloads.total()

    def __call__(self, stage: str, done: int, total: int) -> None:
        tenth = (stage, 10 * done // max(total, 1))
        now = time.monotonic()
        if tenth != self.tenth or now > self.seconds + LOG_EVERY_SECONDS:
            self.tenth = tenth
            self.seconds = now
            progress = {"stage": stage, "done": done, "total": total}
            line = f"{stage}: {done} of {total}"
            if count := downloads.total() - self.earlier_bytes:
                progress["downloaded_bytes"] = count
                line += f", {_downloaded(count)}"
            logger.info("%s", line, extra={"progress": progress})


def _downloaded(count: int) -> str:
    return f"{count / 1e6:,.1f} MB downloaded" if count else ""


def printable(text: str) -> str:
    """Escapes the control characters in text from a catalog, which would steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [[printable(cell).replace("\n", " ") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def first_few(names: Sequence[str]) -> str:
    """Lists the first few names for a message, with an ellipsis for any others."""
    if len(names) > MAX_NAMED:
        names = [*names[:MAX_NAMED], "..."]
    return ", ".join(names)


def counted(count: int, noun: str) -> str:
    """Returns a count with its noun, such as "1 frame" or "1,200 frames"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


@contextmanager
def quietly(level: int = logging.WARNING) -> Iterator[None]:
    """Drops our messages up to `level`, for a step that would seem to speak of the user's run."""
    present = logging.getLogger("srstac").getEffectiveLevel()
    with log_level("srstac", max(level + 1, present)):
        yield
