"""The sheet of all results, for a catalog that has more than the page shows in detail."""

import re
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import median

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
    return Sheet(_verdict(results), _warnings(results), cards)


def _warnings(results: Sequence[Result]) -> list[str]:
    """The commonest first. Those that differ only in their figures count as one."""
    kinds = defaultdict(list)
    for result in results:
        alike = {re.sub(r"[-+\d.]+", "", text): text for text in result.record.warnings}
        for kind, text in alike.items():
            kinds[kind].append(text)
    return [
        f"In {len(texts)} of them{', such as' * (len(set(texts)) > 1)}: {texts[0]}"
        for texts in sorted(kinds.values(), key=len, reverse=True)
    ]


def _by_time_and_place(result: Result) -> tuple[list[float], float, float]:
    west, _, _, north = result.item.bbox or (0, 0, 0, 0)
    return [time.timestamp() for time in result.times[:1]], -north, west


def _verdict(results: Sequence[Result]) -> str:
    checks = [check for result in results if (check := result.record.quality.held_out)]
    if not checks:
        return "None could be tested on a held-out frame."
    gains_db = [check.gain_db for check in checks]
    return (
        f"{len(checks)} could be tested on a held-out frame, and {sum(map(shows_gain, checks))} "
        f"gained over a single frame. The median gain is {median(gains_db):+.1f} dB."
    )
