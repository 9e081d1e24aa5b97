"""Puts methods in order, where the evidence allows it, and says on what grounds."""

from collections.abc import Callable, Sequence
from math import inf

from srstac.publish.comparisons import Basis, Entry
from srstac.quality.findings import shows_gain

TRUTH_TIE_DB = 0.01
FIX = "Give --truth to rank them."


def rank(entries: Sequence[Entry]) -> tuple[list[Entry], Basis | None, str]:
    """The entries, best first and with their ranks; the basis of that; and both in words."""
    done = [entry for entry in entries if entry.item]
    scored = [entry for entry in done if entry.truth]
    basis: Basis | None
    if len(done) < 2:
        basis, ranks, words = None, {}, "There is no ranking: fewer than two methods ran."
    elif len(scored) >= 2:
        basis, ranks = "truth", _ranks(scored, _cpsnr_db, lambda *_: TRUTH_TIE_DB)
        words = (
            "Ranked by closeness to the truth, in cPSNR, which forgives a shift and a bias. "
            "The true gain is over a cubic enlargement of the input."
        )
    elif objection := _against_held_out(done):
        basis, ranks, words = None, {}, f"There is no sound basis for a ranking: {objection} {FIX}"
    else:
        checked = [entry for entry in done if entry.held_out]
        basis, ranks = "held_out", _ranks(checked, _gain_db, _margin_db)
        words = (
            "There is no truth, so this ranks how well each method predicts real frames that it "
            "was not given. Methods within the margin of error share a rank."
        )
        if unchecked := [entry.label for entry in done if not entry.held_out]:
            words += f" That cannot be checked for {', '.join(unchecked)}."
    by_label = {entry.label: entry for entry in entries}
    ranked = [by_label.pop(label).model_copy(update={"rank": n}) for label, n in ranks.items()]
    return [*ranked, *sorted(by_label.values(), key=_unranked_order)], basis, words


def _against_held_out(done: Sequence[Entry]) -> str | None:
    checks = [entry.held_out for entry in done if entry.held_out]
    if len(checks) < 2:
        return "it takes two methods that can be tested on a frame they were not given."
    if not any(map(shows_gain, checks)):
        return "no method predicts a held-out frame better than a single frame does."
    if len({frozenset(check.frames) for check in checks}) > 1:
        return "the methods were tested on different frames."
    gains_db = [check.gain_db for check in checks]
    if max(gains_db) - min(gains_db) <= min(check.margin_db for check in checks):
        return "the methods' held-out gains lie within the margin of error of each other."
    return None


def _ranks(
    entries: Sequence[Entry],
    score_db: Callable[[Entry], float],
    tie_db: Callable[[Entry, Entry], float],
) -> dict[str, int]:
    """By label, best first. An entry shares the rank of its group's best if it is close to it."""
    ordered = sorted(entries, key=score_db, reverse=True)
    ranks, leader = {}, 0
    for place, entry in enumerate(ordered):
        if score_db(ordered[leader]) - score_db(entry) > tie_db(ordered[leader], entry):
            leader = place
        ranks[entry.label] = leader + 1
    return ranks


def _unranked_order(entry: Entry) -> tuple[bool, float]:
    return not entry.item, -entry.held_out.gain_db if entry.held_out else inf


def _cpsnr_db(entry: Entry) -> float:
    assert entry.truth
    return entry.truth.cpsnr_db


def _gain_db(entry: Entry) -> float:
    assert entry.held_out
    return entry.held_out.gain_db


def _margin_db(*pair: Entry) -> float:
    return max(entry.held_out.margin_db for entry in pair if entry.held_out)
