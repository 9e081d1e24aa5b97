"""`compare`: several methods on the same pixels, each written and scored, and their ranking."""

import hashlib
import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Unpack

import xarray as xr

from srstac.catalog.search import names
from srstac.engine.blur import choose_blur, read_psfs
from srstac.engine.execute import execute
from srstac.engine.settings import AUTO, Settings, usual_scale
from srstac.engine.store import TileStore
from srstac.errors import SrstacError, UsageError, WriteError
from srstac.evaluation import FinerBandCheck, Truth, TruthLike, aligned, finer_band_of, opened
from srstac.output.catalog import OutputCatalog, add_comparison, read_comparisons
from srstac.output.html import page
from srstac.output.html.scenes import encode_truth, shown_window
from srstac.output.resume import write
from srstac.parallel import Threads
from srstac.plugin.registry import choices, create_method, default_needs, discover
from srstac.progress import reporter
from srstac.quality.findings import shows_gain
from srstac.schema import BASELINE, Basis, Comparison, Entry, EntryScores, Scores, TruthScores
from srstac.source import Selection, Source, SourceLike
from srstac.stack.model import output_bands
from srstac.stack.results import display_bands, record_of
from srstac.stack.unreadable import without_unreadable_frames
from srstac.validation.scores import score_against

logger = logging.getLogger(__name__)

INHERITED = ("title", "description")

# No measurement is on record for these.
COVERAGE_GAP = 0.02  # results whose valid shares differ by more draw a warning
TIE_DB = 0.01  # scores this close share a rank

BY_TRUTH = (
    "Ranked by closeness to the truth, in cPSNR, which forgives a shift and a bias. "
    "The true gain is over a cubic enlargement of the input."
)
BY_FINER_BAND = (
    "Ranked by a real check on these frames: each method sharpened {covered} ×{scale}, and its "
    "detail was compared with the finer {band}. The gain is over a cubic enlargement."
)
BY_HIDDEN_BAND = (
    "Ranked by a real check on these frames: each method predicted the raw samples of a band that "
    "it was not given. The gain over a cubic enlargement is estimated from that."
)
NO_BASIS = "Without a truth there is no sound basis for a ranking."
FIX = "To rank the methods, give a truth (--truth); `srstac simulate` makes frames that have one."


def compare(
    source: SourceLike,
    methods: str | Sequence[str] | None,
    out: str | Path,
    *,
    truth: TruthLike = None,
    options: Mapping[str, Any] | None = None,
    scale: int | None = None,
    guide: str | Sequence[str] = (),
    mtf: float | None = None,
    psf: str | Path | None = None,
    sharpness: float = 1.0,
    tile_size: int | None = None,
    device: str = "auto",
    **selection: Unpack[Selection],
) -> Comparison:
    """Runs several methods on the same frames, writes and ranks their results, and makes a report.

    One that cannot run gets an entry that says why. `scale` to `device` are as in `super_resolve`.

    Args:
        source: What `search` takes, items, or a stack.
        methods: None is all that need no option. "NAME:LABEL" runs one again, with other options.
        out: The catalog to add the results to.
        truth: As in `evaluate`. Without one, a finer band or a hidden one ranks them.
        options: A key "LABEL.KEY" is for that method, and a bare one for all that have it.
        **selection: Arguments of `search` and `load`.

    Returns:
        An entry for each method, best first if they can be ranked, and the report's address.

    >>> ranking = srstac.compare(SAMPLE, ["bicubic", "fourier"], "ranked", bands="swir16")
    >>> [(entry.rank, entry.label) for entry in ranking.entries]
    [(1, 'fourier'), (2, 'bicubic')]
    """
    if isinstance(methods, str):
        methods = methods.split(",")
    labels = [label.strip() for label in methods or () if label.strip()]
    chosen = method_choices(labels, options or {})
    if scale is None:
        scale = max(usual_scale(choice.method, choice.options) for choice in chosen)
    shared = Settings(
        scale=scale, guide=list(names(guide)), mtf=mtf, psf=psf, sharpness=sharpness,
        tile_size=tile_size, device=device,
    )  # fmt: skip
    imagery = Source(source, selection)
    stack = imagery.load(shared.guide)
    _check(stack, chosen, shared)
    exact = opened(truth, stack.drop_vars(shared.guide))
    scorer = check = None
    if exact:
        scorer = _TruthScorer(exact)
    elif not imagery.is_stack:
        check = _finer_band_check(imagery, shared.guide)
    comparison = _compare(stack, chosen, shared, out, scorer, check)
    if not any(entry.item for entry in comparison.entries):
        raise SrstacError(f"No method could run. {comparison.entries[0].error}")
    for warning in comparison.warnings:
        logger.warning("%s", warning)
    return comparison.model_copy(update={"report": page.report(out)})


@dataclass(frozen=True)
class MethodChoice:
    label: str  # NAME, or NAME:VARIANT where one method runs with several sets of options
    options: dict[str, Any]

    @property
    def method(self) -> str:
        return self.label.partition(":")[0]

    def settings(self, shared: Settings) -> Settings:
        """Returns the shared settings with this method and its options.

        A method that takes no guide runs without it, which shows what the guide is worth.
        """
        guided = self.method == AUTO or create_method(self.method, self.options).needs.guide != "no"
        guide = shared.guide if guided else ()
        return replace(shared, method=self.method, options=self.options, guide=guide)


def method_choices(labels: Sequence[str], options: Mapping[str, Any]) -> list[MethodChoice]:
    """Pairs the named methods, or else all that need no option, with their options.

    An option `LABEL.KEY` is for that method, and a bare `KEY` for every method that has it. Wrong
    names and options are refused here, early.
    """
    labels = labels or [name for name, x in discover().methods.items() if default_needs(x)]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise UsageError(
            f"{repeated[0]} is named twice. To run it with other options, name it as "
            f"{repeated[0]}:b, and give it options (-o {repeated[0]}:b.KEY=VALUE)."
        )
    chosen = [MethodChoice(label, {}) for label in labels]
    for key, value in sorted(options.items(), key=lambda pair: "." in pair[0]):
        for choice in _addressed(key, chosen):
            choice.options[key.rpartition(".")[2]] = value
    for choice in chosen:
        if choice.method != AUTO:
            create_method(choice.method, choice.options)
    return chosen


def _addressed(key: str, chosen: Sequence[MethodChoice]) -> list[MethodChoice]:
    """Returns the methods that an option's key is for, and refuses a key that is for none."""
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
class _TruthScorer:
    """The scores of each result against a truth.

    All gains are over one input: as in the report, that of the result with most frames.
    """

    truth: Truth
    notes: list[str] = field(default_factory=list, init=False)
    window_file: bytes | None = field(default=None, init=False)
    _found: dict[str, TruthScores] = field(default_factory=dict, init=False)
    _input: Scores | None = field(default=None, init=False)
    _most_frames: int = field(default=0, init=False)

    def examine(self, label: str, result: xr.Dataset) -> None:
        """Scores a result, or notes why it cannot.

        Of the one with most frames so far, it also keeps the input's scores and the window of the
        truth that the report will show.
        """
        try:
            exact = aligned(self.truth, result)
        except UsageError as error:
            self.notes.append(f"{label} could not be scored. {error}")
            return
        found = self._found[label] = score_against(result, exact)
        self.notes += found.notes
        record, bands = record_of(result), display_bands(result)
        if len(record.frames) <= self._most_frames:
            return
        self._most_frames = len(record.frames)
        self._input = found.bicubic
        if set(bands) <= set(exact.bands):
            window = shown_window(result, record.scale)
            pixels = exact.read(window)[[exact.bands.index(band) for band in bands]]
            self.window_file = encode_truth(pixels, result, window)

    def scores(self, label: str) -> EntryScores | None:
        """Returns a method's scores, if it has any. All results must have been examined first."""
        found = self._found.get(label)
        if found is None:
            return None
        whole, window = found.scores, found.in_window
        gain_db = None
        if window and self._input:
            gain_db = window.cpsnr_db - self._input.cpsnr_db
        return EntryScores(
            psnr_db=whole.psnr_db, cpsnr_db=whole.cpsnr_db, ssim=whole.ssim, gain_db=gain_db
        )


def _compare(
    stack: xr.Dataset,
    chosen: Sequence[MethodChoice],
    shared: Settings,
    out: str | Path,
    scorer: _TruthScorer | None,
    check: FinerBandCheck | None,
) -> Comparison:
    """Runs, writes and scores each method, and adds their ranking to the output."""
    folder = OutputCatalog.open(out).root
    read_comparisons(folder)  # if it cannot be added to, that should show before the work
    entries = []
    notes = scorer.notes if scorer else []
    with reporter(True) as report:
        stack = without_unreadable_frames(stack, report)
    with folder.temporary_dir() as scratch:
        for number, choice in enumerate(chosen, 1):
            logger.info("Method %d of %d: %s", number, len(chosen), choice.label)
            entry, result = _run(choice, shared, stack, scratch)
            if result is not None:
                entry.item = write(result, out).id
                if scorer:
                    scorer.examine(entry.label, result)
                if check:
                    try:
                        entry.finer_band_gain_db = check.score(choice.settings(shared)).gain_db
                    except Exception as error:  # a plugin may fail in any way
                        notes.append(f"{entry.label} could not be scored. {_reason(error)}")
            entries.append(entry)
            del result  # and with it its tiles
    if scorer:
        for entry in entries:
            entry.truth = scorer.scores(entry.label)
    entries, basis, explanation = rank(entries, check)
    comparison = Comparison(
        created=datetime.now(UTC).replace(microsecond=0),
        basis=basis,
        explanation=explanation,
        warnings=[*dict.fromkeys(notes), *_uneven_coverage(entries)],
        entries=entries,
    )
    if scorer and scorer.window_file:
        comparison.truth_window = f"truth-{hashlib.sha256(scorer.window_file).hexdigest()[:12]}.tif"
        folder.write(comparison.truth_window, scorer.window_file)
    add_comparison(comparison, folder)
    return comparison


def _finer_band_check(imagery: Source, guide: Sequence[str]) -> FinerBandCheck | None:
    """Prepares the check against a finer band, or returns None if the frames allow none."""

    def load(bands: list[str]) -> xr.Dataset:
        radiometry = imagery.selection.get("radiometry")
        if isinstance(radiometry, Mapping):
            radiometry = {name: x for name, x in radiometry.items() if name in ("*", *bands)}
        return imagery.load(bands=bands, radiometry=radiometry)

    item = imagery.items[-1]
    try:
        if not finer_band_of(item):
            return None
        return FinerBandCheck.loaded(item, guide, load)
    except SrstacError as error:
        logger.warning("The methods cannot be ranked by the finer band. %s", error)
        return None


def _check(stack: xr.Dataset, chosen: Sequence[MethodChoice], settings: Settings) -> None:
    """Refuses early what would fail for every method."""
    bands = [stack[name] for name in output_bands(stack, settings.guide)]
    choose_blur(bands[0], settings.scale, settings.mtf)
    if settings.psf:
        read_psfs(Path(settings.psf), bands)
    refusals = []
    for choice in chosen:
        try:
            choice.settings(settings)
        except UsageError as error:
            refusals.append(error)
    if len(refusals) == len(chosen):
        raise refusals[0]


def _run(
    choice: MethodChoice, settings: Settings, stack: xr.Dataset, scratch: Path
) -> tuple[Entry, xr.Dataset | None]:
    """Runs one method. If it fails, its entry says why and its result is None."""
    entry = Entry(label=choice.label, method=choice.method, options=choice.options)
    started = time.perf_counter()
    try:
        own = choice.settings(settings)
        if not own.guide:
            stack = stack.drop_vars(settings.guide)
        job = own.job(stack)
        with reporter(True) as report:
            result = execute(job, TileStore.temporary(scratch), Threads(), report)
    except WriteError:
        raise
    except Exception as error:  # a plugin may fail in any way
        entry.error = _reason(error)
        logger.warning("%s did not run. %s", entry.label, entry.error)
        return entry, None
    entry.seconds = round(time.perf_counter() - started, 3)
    record = record_of(result)
    entry.method = record.method
    entry.valid_share = record.quality.valid_share
    entry.held_out = record.quality.held_out
    if gain := record.quality.gain:
        entry.estimated_gain_db = gain.db
    elif record.method == BASELINE:
        entry.estimated_gain_db = 0.0
    return entry, result.assign_attrs({k: stack.attrs[k] for k in INHERITED if k in stack.attrs})


def _reason(error: Exception) -> str:
    if isinstance(error, SrstacError):
        return str(error)
    return f"It failed with {type(error).__name__}: {error}"


def _uneven_coverage(entries: Sequence[Entry]) -> list[str]:
    """Returns a warning if the results cover unlike shares of the area, and else none."""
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
    """Ranks the entries by the finer band if there is a `check`, by the truth, or by a hidden band.

    The held-out gain shows whether the frames helped, but orders methods no better than chance.

    Returns:
        The entries, best first if they can be ranked; the basis of that; and both in words.
    """
    entries = sorted(entries, key=lambda entry: not entry.item)
    scores_db = {entry.label: entry.truth.cpsnr_db for entry in entries if entry.truth}
    basis: Basis = "truth"
    words = BY_TRUTH
    if check:
        gains = {entry.label: entry.finer_band_gain_db for entry in entries}
        scores_db = {label: gain for label, gain in gains.items() if gain is not None}
        basis = "finer_band"
        covered = " and ".join(check.covered)
        words = BY_FINER_BAND.format(covered=covered, scale=check.truth.scale, band=check.band)
    if not scores_db and any(entry.estimated_gain_db for entry in entries):
        gains = {entry.label: entry.estimated_gain_db for entry in entries}
        scores_db = {label: gain for label, gain in gains.items() if gain is not None}
        basis, words = "hidden_band", BY_HIDDEN_BAND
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
    """Says in words what the held-out gains show, if any were measured."""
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
