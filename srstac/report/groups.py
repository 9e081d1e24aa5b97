"""Which results show the same scene, and the order of the scenes."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from srstac.publish.comparisons import Comparison
from srstac.report.results import Result

MOST_IN_A_SCENE = 8


@dataclass(frozen=True)
class Group:
    results: dict[str, Result]  # by label
    comparison: Comparison | None = None

    @property
    def first(self) -> Result:
        return next(iter(self.results.values()))

    @property
    def made(self) -> str:
        """In ISO 8601."""
        if self.comparison:
            return f"{self.comparison.created:%Y-%m-%dT%H:%M:%SZ}"
        times = (x.item.properties.get("processing:datetime", "") for x in self.results.values())
        return max(map(str, times))


def group(results: Sequence[Result], comparisons: Sequence[Comparison]) -> list[Group]:
    """Latest first, from results and comparisons in the order they were written."""
    by_id, placed = {result.id: result for result in results}, set[str]()
    groups = []
    for comparison in reversed(comparisons):
        members = {e.label: by_id[e.item] for e in comparison.entries if e.item in by_id}
        if ids := {result.id for result in members.values()} - placed:
            groups.append(Group(dict(list(members.items())[:MOST_IN_A_SCENE]), comparison))
            placed |= ids
    alike = defaultdict(list)
    for result in reversed(results):
        if result.id not in placed:
            alike[result.subject].append(result)
    groups += [Group(_labelled(same[:MOST_IN_A_SCENE])) for same in alike.values()]
    return _ordered(groups)


def _ordered(groups: Sequence[Group]) -> list[Group]:
    """A series or a grid counts as made at once; in it, those with most data come first."""
    ends = {
        each.first.item.collection_id: each.made for each in sorted(groups, key=lambda x: x.made)
    }

    def key(each: Group) -> tuple[str, float]:
        if (collection := each.first.item.collection_id) is None:
            return each.made, 1
        return ends[collection], round(each.first.record.quality.valid_share, 1)

    return sorted(groups, key=key, reverse=True)


def _labelled(results: Sequence[Result]) -> dict[str, Result]:
    """By method, and where that is not enough, by a number in the order of writing."""
    labelled = {}
    for result in results:
        method = result.record.method
        twins = [other for other in reversed(results) if other.record.method == method]
        labelled[f"{method} ({twins.index(result) + 1})" if twins[1:] else method] = result
    return labelled
