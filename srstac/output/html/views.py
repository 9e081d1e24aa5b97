"""Written results as the page names and describes them, and which of them show one scene."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import pystac
from pyproj import CRS

from srstac.schema import Comparison, Record

MOST_IN_A_SCENE = 8


@dataclass(frozen=True, eq=False)
class ResultView:
    item: pystac.Item
    record: Record

    @property
    def id(self) -> str:
        return self.item.id

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self.item.properties["proj:shape"]
        return int(height), int(width)

    @property
    def sensor(self) -> str:
        fields = self.item.properties
        name = str(fields.get("constellation") or fields.get("platform") or "")
        return name[:1].upper() + name[1:]

    @property
    def title(self) -> str:
        given = self.item.properties.get("title")
        return str(given or ", ".join(filter(None, (self.sensor, self.period))))

    @property
    def times(self) -> list[datetime]:
        """Of the frames that it shows, in order."""
        shown = (f for f in self.record.frames if self.record.reference in (None, f.id))
        return sorted(time for f in shown for time in (f.acquired, f.acquired_until) if time)

    @property
    def period(self) -> str:
        days = dict.fromkeys(map(day, self.times[:1] + self.times[-1:]))
        return " to ".join(days) or "Undated"

    @property
    def place(self) -> str:
        if not self.item.bbox:
            return ""
        west, south, east, north = self.item.bbox
        lat, lon = (south + north) / 2, (west + (east - west) % 360 / 2 + 180) % 360 - 180
        return f"{abs(lat):.3f}° {'NS'[lat < 0]}, {abs(lon):.3f}° {'EW'[lon < 0]}"

    @cached_property
    def pixel_m(self) -> float | None:
        fields = self.item.properties
        known = fields.get("proj:code") or fields.get("proj:wkt2")
        if not known or not (crs := CRS.from_user_input(known)).is_projected:
            return None
        return abs(float(fields["proj:transform"][0])) * crs.axis_info[0].unit_conversion_factor

    @property
    def outline(self) -> list[str]:
        """What it is, in a few phrases."""
        scale, count = self.record.scale, len(self.record.frames)
        grid = f"A grid {scale} times finer"
        if self.pixel_m:
            grid = f"From {self.pixel_m * scale:.4g} m to {self.pixel_m:.4g} m pixels"
        if count == 1:
            frames = "one frame"
        elif self.record.reference:
            frames = f"one frame, helped by {count - 1} more"
        else:
            frames = f"a composite of {count} frames"
        period = self.period if self.times and self.period not in self.title else ""
        share = self.record.quality.valid_share
        gaps = f"{share:.0%} with data, the rest hatched" if share < 0.99 else ""
        return [part for part in (grid, frames, period, self.place, gaps) if part]

    @property
    def subject(self) -> Hashable:
        """Equal for results that show the same thing, and so may lie side by side."""
        fields, record = self.item.properties, self.record
        grid = fields.get("proj:code"), *fields["proj:transform"], *self.shape
        shown = [f for f in record.frames if record.reference in (None, f.id)]
        bands = tuple(self.item.get_assets(role="data"))
        return grid, bands, tuple((f.id, *f.hrefs) for f in shown)


def day(time: datetime) -> str:
    return f"{time.day} {time:%b %Y}"


@dataclass(frozen=True)
class Group:
    results: dict[str, ResultView]  # by label
    comparison: Comparison | None = None

    @property
    def first(self) -> ResultView:
        return next(iter(self.results.values()))

    @property
    def made(self) -> str:
        """In ISO 8601."""
        if self.comparison:
            return f"{self.comparison.created:%Y-%m-%dT%H:%M:%SZ}"
        times = (x.item.properties.get("processing:datetime", "") for x in self.results.values())
        return max(map(str, times))


def group(results: Sequence[ResultView], comparisons: Sequence[Comparison]) -> list[Group]:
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


def _labelled(results: Sequence[ResultView]) -> dict[str, ResultView]:
    """By method, and where that is not enough, by a number in the order of writing."""
    labelled = {}
    for result in results:
        method = result.record.method
        twins = [other for other in reversed(results) if other.record.method == method]
        labelled[f"{method} ({twins.index(result) + 1})" if twins[1:] else method] = result
    return labelled
