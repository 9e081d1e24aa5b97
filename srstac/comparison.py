"""`compare`: several methods on the same pixels, each written and scored, and their ranking."""

import hashlib
import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from srstac.engine.blur import choose_blur, read_psfs
from srstac.engine.execute import execute
from srstac.engine.settings import AUTO, Settings
from srstac.engine.store import TileStore
from srstac.errors import ReadError, SrstacError, UsageError, WriteError
from srstac.evaluation import FinerBandCheck
from srstac.output.catalog import OutputCatalog, add_comparison, read_comparisons, write
from srstac.output.html.scenes import encode_truth, shown_window
from srstac.parallel import Threads
from srstac.plugin.registry import choices, create_method, discover
from srstac.progress import Report, reporter, tracked
from srstac.quality.alignment import truth_on
from srstac.quality.findings import shows_gain
from srstac.quality.scores import score_against
from srstac.schema import Basis, Comparison, Entry, EntryScores, Scores, TruthScores, record_of
from srstac.stack.convert import as_stack
from srstac.stack.lazy import lazy_planes
from srstac.stack.model import ATTRIBUTE, StackMetadata, display_bands, output_bands
from srstac.windows import Tiling, Window

logger = logging.getLogger(__name__)

INHERITED = ("title", "description")
COVERAGE_GAP = 0.02

TIE_DB = 0.01
BY_TRUTH = (
    "Ranked by closeness to the truth, in cPSNR, which forgives a shift and a bias. "
    "The true gain is over a cubic enlargement of the input."
)
BY_FINER_BAND = (
    "Ranked by a real check on these frames: each method sharpened {covered} ×{scale}, and its "
    "detail was compared with the finer {band}. The gain is over a cubic enlargement."
)
NO_BASIS = "Without a truth there is no sound basis for a ranking."
FIX = "To rank the methods, give --truth; `srstac simulate` makes frames that have one."

BLOCK_PX = 1024
READERS = 8


@dataclass(frozen=True)
class Contestant:
    label: str  # NAME, or NAME:VARIANT where one method runs with several sets of options
    options: dict[str, Any]

    @property
    def method(self) -> str:
        return self.label.partition(":")[0]

    def recipe(self, shared: Settings) -> Settings:
        """A method that takes no guide runs without it, which shows what the guide is worth."""
        guided = self.method == AUTO or create_method(self.method, self.options).needs.guide != "no"
        guide = shared.guide if guided else ()
        return replace(shared, method=self.method, options=self.options, guide=guide)


def contestants(labels: Sequence[str], options: Mapping[str, Any]) -> list[Contestant]:
    """All installed methods if none is named. Wrong names and options are refused here, early.

    An option `LABEL.KEY` is for that method, and a bare `KEY` for every method that has it.
    """
    labels = labels or sorted(discover().methods)
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise UsageError(
            f"{repeated[0]} is named twice. To run it with other options, name it as "
            f"{repeated[0]}:b, and give -o {repeated[0]}:b.KEY=VALUE."
        )
    chosen = [Contestant(label, {}) for label in labels]
    for key, value in sorted(options.items(), key=lambda pair: "." in pair[0]):
        for contestant in _addressed(key, chosen):
            contestant.options[key.rpartition(".")[2]] = value
    for contestant in chosen:
        if contestant.method != AUTO:
            create_method(contestant.method, contestant.options)
    return chosen


def _addressed(key: str, chosen: Sequence[Contestant]) -> list[Contestant]:
    label, _, name = key.rpartition(".")
    if label:
        found = [c for c in chosen if c.label.replace("-", "_") == label.replace("-", "_")]
        problem = f"The option {key!r} is for a method that is not compared."
        advice = choices(label, (c.label for c in chosen))
    else:
        found = [c for c in chosen if name in _option_names(c.method)]
        problem = f"None of these methods has an option {key!r}."
        advice = "`srstac methods` lists their options."
    if not found:
        raise UsageError(f"{problem} {advice}")
    return found


def _option_names(method: str) -> set[str]:
    if method == AUTO:
        return set()
    known = discover(only=method).methods.get(method) or create_method(method, {})  # which refuses
    return set(known.options_model.model_fields)


@dataclass
class Judge:
    """All gains are over one input: as in the report, that of the result with most frames."""

    truth: xr.Dataset
    match_light: bool = False
    register: bool = True
    notes: list[str] = field(default_factory=list, init=False)
    window_file: bytes | None = field(default=None, init=False)
    _found: dict[str, TruthScores] = field(default_factory=dict, init=False)
    _input: Scores | None = field(default=None, init=False)
    _most_frames: int = field(default=0, init=False)

    def examine(self, label: str, result: xr.Dataset) -> None:
        try:
            aligned = truth_on(
                result, self.truth, register=self.register, match_light=self.match_light
            )
        except UsageError as error:
            self.notes.append(f"{label} could not be scored. {error}")
            return
        found = self._found[label] = score_against(result, aligned)
        self.notes += found.notes
        record, bands = record_of(result), display_bands(result)
        if len(record.frames) <= self._most_frames:
            return
        self._most_frames, self._input = len(record.frames), found.bicubic
        if set(bands) <= set(aligned.bands):
            window = shown_window(result, record.scale)
            pixels = aligned.read(window)[[aligned.bands.index(band) for band in bands]]
            self.window_file = encode_truth(pixels, result, window)

    def scores(self, label: str) -> EntryScores | None:
        """To be asked once all results are examined."""
        if (found := self._found.get(label)) is None:
            return None
        whole, window = found.scores, found.in_window
        gain_db = window.cpsnr_db - self._input.cpsnr_db if window and self._input else None
        return EntryScores(
            psnr_db=whole.psnr_db, cpsnr_db=whole.cpsnr_db, ssim=whole.ssim, gain_db=gain_db
        )


def compare(
    stack: xr.Dataset,
    contestants: Sequence[Contestant],
    recipe: Settings,
    out: str | Path,
    judge: Judge | FinerBandCheck | None = None,
) -> Comparison:
    """`recipe` holds all but the method. One that cannot run gets an entry that says why."""
    stack = as_stack(stack)
    _check(stack, contestants, recipe)
    folder = OutputCatalog.open(out).root
    read_comparisons(folder)  # if it cannot be added to, that should show before the work
    check, judge = (judge, None) if isinstance(judge, FinerBandCheck) else (None, judge)
    entries, notes = [], judge.notes if judge else []
    with folder.temporary_dir() as scratch_dir:
        with reporter(True) as report:
            local = copy_stack(stack, scratch_dir, report)
        for number, contestant in enumerate(contestants, 1):
            logger.info("Method %d of %d: %s", number, len(contestants), contestant.label)
            entry, result = _run(contestant, recipe, local, scratch_dir)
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


def _check(stack: xr.Dataset, contestants: Sequence[Contestant], recipe: Settings) -> None:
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
    contestant: Contestant, recipe: Settings, stack: xr.Dataset, scratch: Path
) -> tuple[Entry, xr.Dataset | None]:
    entry = Entry(label=contestant.label, method=contestant.method, options=contestant.options)
    started = time.perf_counter()
    try:
        own = contestant.recipe(recipe)
        request = own.request(stack if own.guide else stack.drop_vars(recipe.guide))
        with reporter(True) as report:
            result = execute(request, TileStore.temporary(scratch), Threads(), report)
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


def rank(
    entries: Sequence[Entry], check: FinerBandCheck | None = None
) -> tuple[list[Entry], Basis | None, str]:
    """The entries, best first if they can be ranked; the basis of that; and both in words.

    The held-out gain shows whether the frames helped, but orders methods no better than chance.
    """
    entries = sorted(entries, key=lambda entry: not entry.item)
    scores_db = {entry.label: entry.truth.cpsnr_db for entry in entries if entry.truth}
    basis: Basis = "truth"
    words = BY_TRUTH
    if check:
        gains = {entry.label: entry.finer_band_gain_db for entry in entries}
        scores_db = {label: gain for label, gain in gains.items() if gain is not None}
        basis, covered = "finer_band", " and ".join(check.covered)
        words = BY_FINER_BAND.format(covered=covered, scale=check.truth.scale, band=check.band)
    if not scores_db:
        return entries, None, " ".join(filter(None, [NO_BASIS, _held_out(entries), FIX]))
    if len(scores_db) == 1:
        return entries, None, "There is no ranking: only one method could be scored."
    ranks = {
        label: 1 + sum(other > score + TIE_DB for other in scores_db.values())
        for label, score in scores_db.items()
    }
    ranked = [entry.model_copy(update={"rank": ranks.get(entry.label)}) for entry in entries]
    ranked.sort(key=lambda entry: (entry.rank is None, -scores_db.get(entry.label, 0)))
    return ranked, basis, words


def _held_out(entries: Sequence[Entry]) -> str:
    gained = {entry.label: shows_gain(entry.held_out) for entry in entries if entry.held_out}
    if not gained:
        return ""
    if not any(gained.values()):
        return "No method predicts a held-out frame measurably better than a single frame does."
    names = ", ".join(label for label, has_gained in gained.items() if has_gained)
    return (
        f"The held-out gain shows that using several frames helped {names}. "
        "A larger one does not mean a truer result."
    )


def copy_stack(stack: xr.Dataset, folder: Path, report: Report) -> xr.Dataset:
    """The same stack, read lazily from `folder`. Like a run, it drops unreadable frames."""
    metadata, ids = StackMetadata.of(stack), [str(name) for name in stack["id"].values]
    copies = {}
    for index, (key, array) in enumerate(stack.data_vars.items()):
        count, height, width = array.shape
        copies[str(key)] = [_Copy(folder / f"{index}-{k}", (height, width)) for k in range(count)]

    def copy_frame(frame: int) -> ReadError | None:
        try:
            for name, planes in copies.items():
                planes[frame].fill(stack[name].variable[frame])
        except ReadError as error:
            return error
        return None

    with closing(Threads(READERS).map(copy_frame, range(len(ids)))) as copied:
        errors = zip(ids, tracked(copied, report, "Reading", len(ids)), strict=True)
        lost = {name: error for name, error in errors if error}
    if fatal := lost.get(metadata.reference or "") or (len(lost) == len(ids) and lost[ids[0]]):
        raise fatal
    for name, error in lost.items():
        logger.warning("Dropped %s: unreadable: %s", name, error)
        metadata.dropped[name] = f"unreadable: {error}"

    kept = [frame for frame, name in enumerate(ids) if name not in lost]
    local = stack.isel(time=kept).assign_attrs({ATTRIBUTE: metadata.model_dump_json()})
    for name, frames in copies.items():
        band, planes = stack[name].variable, [frames[frame] for frame in kept]
        lazy = lazy_planes([*map(str, band.dims)], planes, planes[0].shape, np.float32)
        lazy.attrs, lazy.encoding = band.attrs, band.encoding
        local[name] = lazy
    return local


@dataclass(frozen=True)
class _Copy:
    """One band of one frame, as a file for each block."""

    stem: Path
    shape: tuple[int, int]

    def fill(self, source: xr.Variable) -> None:
        for block, path in self._files(Window(0, 0, *self.shape)):
            path.write_bytes(source[*block.slices()].values.astype(np.float32).tobytes())

    def __call__(self, rows: slice, cols: slice) -> np.ndarray:
        window = Window(rows.start, cols.start, rows.stop - rows.start, cols.stop - cols.start)
        values = np.empty(window[2:], np.float32)
        for block, path in self._files(window):
            part, stored = block.overlap(window), np.memmap(path, np.float32, "r", shape=block[2:])
            values[part.slices(window)] = stored[part.slices(block)]
        return values

    def _files(self, window: Window) -> Iterator[tuple[Window, Path]]:
        for block in Tiling(self.shape, (BLOCK_PX, BLOCK_PX)).touching(window):
            path = Path(f"{self.stem}-{block.top}-{block.left}")
            yield block.overlap(Window(0, 0, *self.shape)), path
