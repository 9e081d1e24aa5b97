"""The sheet of all results, for a catalog that has more than the page shows in detail."""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from srstac.quality.findings import Finding, findings, shows_gain
from srstac.report.images import thumbnail_uri
from srstac.report.results import Result
from srstac.report.scenes import Scene

MOST_CARDS = 600
CARD_PX = 160
READERS = 8


@dataclass(frozen=True)
class Card:
    result: Result
    gain: Finding
    uri: str | None
    scene: int | None  # from 1, if it is shown in detail


@dataclass(frozen=True)
class Sheet:
    verdict: str
    warnings: list[str]
    cards: list[Card]


def make_sheet(results: Sequence[Result], scenes: Sequence[Scene]) -> Sheet:
    numbers = {shown.id: n for n, scene in enumerate(scenes, 1) for shown in scene.results}

    def card(result: Result) -> Card:
        uri = thumbnail_uri(result.item, CARD_PX)
        return Card(result, findings(result.record)[0], uri, numbers.get(result.id))

    with ThreadPoolExecutor(READERS) as pool:
        cards = list(pool.map(card, sorted(results, key=_by_time_and_place)[:MOST_CARDS]))
    counts = Counter(warning for result in results for warning in set(result.record.warnings))
    warnings = [f"In {count} of them: {text}" for text, count in counts.most_common()]
    return Sheet(_verdict(results), warnings, cards)


def _by_time_and_place(result: Result) -> tuple[list[float], float, float]:
    west, _, _, north = result.item.bbox or (0, 0, 0, 0)
    return [time.timestamp() for time in result.times[:1]], -north, west


def _verdict(results: Sequence[Result]) -> str:
    checks = [check for result in results if (check := result.record.quality.held_out)]
    if not checks:
        return "None could be tested on a held-out frame."
    gains_db = [check.gain_db for check in checks]
    return (
        f"Of {len(checks)} that were tested on a held-out frame, {sum(map(shows_gain, checks))} "
        f"gained over a single frame. The range is {min(gains_db):+.1f} to {max(gains_db):+.1f} dB."
    )
