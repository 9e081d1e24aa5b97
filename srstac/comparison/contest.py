"""Runs each method on the same pixels, writes and scores its result, and stores the ranking."""

import hashlib
import logging
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import xarray as xr

from srstac.comparison.contestants import Contestant
from srstac.comparison.judge import Judge
from srstac.comparison.local_copy import copy_stack
from srstac.comparison.ranking import rank
from srstac.engine.blur import choose_blur
from srstac.engine.execution import execute
from srstac.engine.psf_file import read_psfs
from srstac.engine.request import Recipe, output_bands
from srstac.engine.store import TaskStore
from srstac.errors import SrstacError, UsageError, WriteError
from srstac.evaluation import FinerBandCheck
from srstac.progress import reporter
from srstac.publish.catalog import Shelf
from srstac.publish.comparisons import Comparison, Entry, add_comparison, read_comparisons
from srstac.publish.output import record_of, write
from srstac.stack import adopt
from srstac.workers import Threads

logger = logging.getLogger(__name__)

INHERITED = ("title", "description")
COVERAGE_GAP = 0.02


def compare(
    stack: xr.Dataset,
    contestants: Sequence[Contestant],
    recipe: Recipe,
    out: str | Path,
    judge: Judge | FinerBandCheck | None = None,
) -> Comparison:
    """`recipe` holds all but the method. One that cannot run gets an entry that says why."""
    stack = adopt(stack)
    _check(stack, contestants, recipe)
    folder = Shelf.open(out).root
    read_comparisons(folder)  # if it cannot be added to, that should show before the work
    check, judge = (judge, None) if isinstance(judge, FinerBandCheck) else (None, judge)
    entries, notes = [], judge.notes if judge else []
    with folder.workbench() as bench:
        with reporter(True) as report:
            local = copy_stack(stack, bench, report)
        for number, contestant in enumerate(contestants, 1):
            logger.info("Method %d of %d: %s", number, len(contestants), contestant.label)
            entry, result = _run(contestant, recipe, local, bench)
            if result is not None:
                entry.item = write(result, out).id
                if judge:
                    judge.examine(entry.label, result)
                if check:
                    try:
                        entry.finer_band_gain_db = check.score(contestant.recipe(recipe)).gain_db
                    except Exception as error:  # a plugin may fail in any way
                        notes.append(f"{entry.label} could not be scored. {_reason(error)}")
            entries.append(entry)
            del result  # and with it its tiles

    for entry in entries:
        entry.truth = judge.scores(entry.label) if judge else None
    entries, basis, explanation = rank(entries, check)
    comparison = Comparison(
        created=datetime.now(UTC).replace(microsecond=0),
        basis=basis,
        explanation=explanation,
        warnings=[*dict.fromkeys(notes), *_uneven_coverage(entries)],
        entries=entries,
    )
    if judge and judge.window_file:
        comparison.truth_window = f"truth-{hashlib.sha256(judge.window_file).hexdigest()[:12]}.tif"
        folder.write(comparison.truth_window, judge.window_file)
    add_comparison(comparison, folder)
    return comparison


def _check(stack: xr.Dataset, contestants: Sequence[Contestant], recipe: Recipe) -> None:
    """Refuses early what would fail for every method."""
    bands = [stack[name] for name in output_bands(stack, recipe.guide)]
    choose_blur(bands[0], recipe.scale, recipe.mtf)
    if recipe.psf:
        read_psfs(Path(recipe.psf), bands)
    refusals = []
    for contestant in contestants:
        try:
            contestant.recipe(recipe)
        except UsageError as error:
            refusals.append(error)
    if len(refusals) == len(contestants):
        raise refusals[0]


def _run(
    contestant: Contestant, recipe: Recipe, stack: xr.Dataset, scratch: Path
) -> tuple[Entry, xr.Dataset | None]:
    entry = Entry(label=contestant.label, method=contestant.method, options=contestant.options)
    started = time.perf_counter()
    try:
        own = contestant.recipe(recipe)
        request = own.request(stack if own.guide else stack.drop_vars(recipe.guide))
        with reporter(True) as report:
            result = execute(request, TaskStore.temporary(scratch), Threads(), report)
    except WriteError:
        raise
    except Exception as error:  # a plugin may fail in any way
        entry.error = _reason(error)
        logger.warning("%s did not run. %s", entry.label, entry.error)
        return entry, None
    entry.seconds = round(time.perf_counter() - started, 3)
    record = record_of(result)
    entry.method, entry.valid_share = record.method, record.quality.valid_share
    entry.held_out = record.quality.held_out
    return entry, result.assign_attrs({k: stack.attrs[k] for k in INHERITED if k in stack.attrs})


def _reason(error: Exception) -> str:
    ours = isinstance(error, SrstacError)
    return str(error) if ours else f"It failed with {type(error).__name__}: {error}"


def _uneven_coverage(entries: Sequence[Entry]) -> list[str]:
    shares = [entry.valid_share for entry in entries if entry.valid_share is not None]
    if not shares or max(shares) - min(shares) <= COVERAGE_GAP:
        return []
    return [
        f"The results cover from {min(shares):.0%} to {max(shares):.0%} of the area, so they are "
        "not judged on quite the same ground."
    ]
