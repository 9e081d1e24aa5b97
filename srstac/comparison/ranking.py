"""Puts methods in order by a truth or a finer band, and otherwise says what can be said.

The held-out gain shows whether the frames helped, but orders methods no better than chance.
"""

from collections.abc import Sequence

from srstac.evaluation import FinerBandCheck
from srstac.publish.comparisons import Basis, Entry
from srstac.quality.findings import shows_gain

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


def rank(
    entries: Sequence[Entry], check: FinerBandCheck | None = None
) -> tuple[list[Entry], Basis | None, str]:
    """The entries, best first if they can be ranked; the basis of that; and both in words."""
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
