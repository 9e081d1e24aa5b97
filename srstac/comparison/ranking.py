"""Puts methods in order where a truth allows it, and otherwise says what can be said.

The held-out gain shows whether the frames helped, but orders methods no better than chance.
"""

from collections.abc import Sequence

from srstac.publish.comparisons import Basis, Entry
from srstac.quality.findings import shows_gain

TIE_DB = 0.01
BY_TRUTH = (
    "Ranked by closeness to the truth, in cPSNR, which forgives a shift and a bias. "
    "The true gain is over a cubic enlargement of the input."
)
NO_BASIS = "Without a truth there is no sound basis for a ranking."
FIX = "To rank the methods, give --truth; `srstac simulate` makes frames that have one."


def rank(entries: Sequence[Entry]) -> tuple[list[Entry], Basis | None, str]:
    """The entries, best first if they can be ranked; the basis of that; and both in words."""
    entries = sorted(entries, key=lambda entry: not entry.item)
    scores_db = {entry.label: entry.truth.cpsnr_db for entry in entries if entry.truth}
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
    return ranked, "truth", BY_TRUTH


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
