"""Progress: a bar on a terminal, and elsewhere a log line for each tenth of a stage."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

logger = logging.getLogger(__name__)

T = TypeVar("T")
Report = Callable[[str, int, int], None]  # what is being done, steps done, steps in all

LOG_EVERY_SECONDS = 60


def unreported(stage: str, done: int, total: int) -> None:
    pass


@contextmanager
def reporter(show: bool) -> Iterator[Report]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import MofNCompleteColumn, Progress

    if not show:
        yield unreported
    elif (console := Console(stderr=True)).is_terminal:
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=console, transient=True) as bar:
            task = bar.add_task("", total=None)
            yield lambda stage, done, total: bar.update(
                task, description=escape(stage), completed=done, total=total
            )
    else:
        yield _Lines()


def tracked(steps: Iterable[T], report: Report, stage: str, total: int) -> Iterator[T]:
    report(stage, 0, total)
    for done, step in enumerate(steps, 1):
        report(stage, done, total)
        yield step


class _Lines:
    def __init__(self) -> None:
        self.tenth, self.seconds = ("", 0), 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        tenth, now = (stage, 10 * done // max(total, 1)), time.monotonic()
        if tenth != self.tenth or now > self.seconds + LOG_EVERY_SECONDS:
            self.tenth, self.seconds = tenth, now
            progress = {"stage": stage, "done": done, "total": total}
            logger.info("%s: %d of %d", stage, done, total, extra={"progress": progress})


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@contextmanager
def quietly(level: int = logging.WARNING) -> Iterator[None]:
    """Drops our messages up to `level`, for a step that would seem to speak of the user's run."""
    ours = logging.getLogger("srstac")
    earlier = ours.level
    ours.setLevel(max(level + 1, ours.getEffectiveLevel()))
    try:
        yield
    finally:
        ours.setLevel(earlier)
