"""Written results as the page names and describes them, and which of them show one scene."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from math import prod

import pystac
from affine import Affine
from odc.geo.geobox import GeoBox

from srstac.output.cube.layout import VERSION_FIELD
from srstac.schema import Comparison, Record
from srstac.windows import Window

# No measurement is on record for these.
MOST_IN_A_SCENE = 8
FULL_SHARE = 0.99  # with less data than this, the outline speaks of the gaps
LATTICE_TOLERANCE_PX = 0.01


@dataclass(frozen=True, eq=False)
class ResultView:
    """A written result, with the words and figures by which the page presents it."""

    item: pystac.Item
    record: Record

    @property
    def id(self) -> str:
        return self.item.id

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self.item.properties["proj:shape"]
        return int(height), int(width)

    @cached_property
    def grid(self) -> GeoBox:
        fields = self.item.properties
        crs = fields.get("proj:code") or fields.get("proj:wkt2")
        return GeoBox(self.shape, Affine(*fields["proj:transform"][:6]), crs)

    @property
    def cube(self) -> str | None:
        """The href of the cube that it is a date of, if any."""
        return self.item.assets["data"].href if VERSION_FIELD in self.item.properties else None

    def origin_in(self, other: "ResultView") -> tuple[int, int]:
        """Returns the row and the column of another's grid at which its own starts."""
        relative = ~other.grid.transform @ self.grid.transform
        return round(relative.f), round(relative.c)

    def shows_ground_of(self, other: "ResultView") -> bool:
        """Tells whether both have the same pixels, and most of the smaller lies in the other."""
        top, left = self.origin_in(other)
        relative = ~other.grid.transform @ self.grid.transform
        is_aligned = relative.almost_equals(Affine.translation(left, top), LATTICE_TOLERANCE_PX)
        shared = Window(top, left, *self.shape).overlap(Window(0, 0, *other.shape))
        if self.grid.crs != other.grid.crs or not is_aligned or shared.is_empty:
            return False
        return 2 * prod(shared.shape) > min(prod(self.shape), prod(other.shape))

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
        """The acquisition times of the frames that it shows, in order."""
        shown = (f for f in self.record.frames if self.record.reference in (None, f.id))
        return sorted(time for f in shown for time in (f.acquired, f.acquired_until) if time)

    @property
    def period(self) -> str:
        return period_in_words(self.times)

    @property
    def place(self) -> str:
        """The latitude and longitude of its centre, as text. Empty if it has none."""
        if not self.item.bbox:
            return ""
        west, south, east, north = self.item.bbox
        lat = (south + north) / 2
        width_deg = (east - west) % 360  # also across the antimeridian
        lon = (west + width_deg / 2 + 180) % 360 - 180
        north_or_south = "S" if lat < 0 else "N"
        east_or_west = "W" if lon < 0 else "E"
        return f"{abs(lat):.3f}° {north_or_south}, {abs(lon):.3f}° {east_or_west}"

    @cached_property
    def pixel_m(self) -> float | None:
        """The width of the result's pixels, or None if its grid is not projected."""
        crs = self.grid.crs
        if crs is None or not crs.projected:
            return None
        return float(abs(self.grid.transform.a) * crs.proj.axis_info[0].unit_conversion_factor)

    @property
    def refinement(self) -> str:
        """How much finer its pixels are, in words."""
        scale = self.record.scale
        if self.pixel_m:
            return f"From {self.pixel_m * scale:.4g} m to {self.pixel_m:.4g} m pixels"
        return f"A grid {scale} times finer"

    @property
    def outline(self) -> list[str]:
        """A few phrases that say what it is."""
        count = len(self.record.frames)
        if count == 1:
            frames = "one frame"
        elif self.record.reference:
            frames = f"one frame, helped by {count - 1} more"
        else:
            frames = f"a composite of {count} frames"
        phrases = [self.refinement, frames]
        if self.times and self.period not in self.title:
            phrases.append(self.period)
        if self.place:
            phrases.append(self.place)
        share = self.record.quality.valid_share
        if share < FULL_SHARE:
            phrases.append(f"{share:.0%} with data, the rest hatched")
        return phrases

    @property
    def subject(self) -> Hashable:
        """A key that is equal for results that show the same thing, and may lie side by side."""
        fields, record = self.item.properties, self.record
        grid = fields.get("proj:code"), *fields["proj:transform"], *self.shape
        shown = [f for f in record.frames if record.reference in (None, f.id)]
        bands = tuple(self.item.get_assets(role="data"))
        return grid, bands, tuple(record.indices.items()), tuple((f.id, *f.hrefs) for f in shown)


def day(time: datetime) -> str:
    return f"{time.day} {time:%b %Y}"


def period_in_words(times: Sequence[datetime]) -> str:
    """Names the first and the last of times that are in order."""
    days = dict.fromkeys(map(day, [*times[:1], *times[-1:]]))
    return " to ".join(days) or "Undated"


def middle_of(window: Window, side_px: int) -> Window:
    """Returns the middle of a window, of at most this height and width."""
    height, width = min(window.height, side_px), min(window.width, side_px)
    top = window.top + (window.height - height) // 2
    left = window.left + (window.width - width) // 2
    return Window(top, left, height, width)


@dataclass(frozen=True)
class Group:
    """The results that one scene of the page shows: side by side, or as the dates of a series."""

    results: dict[str, ResultView]  # by label
    comparison: Comparison | None = None
    is_series: bool = False

    @property
    def first(self) -> ResultView:
        return next(iter(self.results.values()))

    @property
    def made(self) -> str:
        """The time of its comparison, or else of its latest result, in ISO 8601."""
        if self.comparison:
            return f"{self.comparison.created:%Y-%m-%dT%H:%M:%SZ}"
        times = (x.item.properties.get("processing:datetime", "") for x in self.results.values())
        return max(map(str, times))


def group(results: Sequence[ResultView], comparisons: Sequence[Comparison]) -> list[Group]:
    """Groups the results into scenes, latest first.

    The results and the comparisons must be in the order that they were written.
    """
    by_id = {result.id: result for result in results}
    placed: set[str] = set()
    groups = []
    for comparison in reversed(comparisons):
        members = {e.label: by_id[e.item] for e in comparison.entries if e.item in by_id}
        if ids := {result.id for result in members.values()} - placed:
            groups.append(Group(dict(list(members.items())[:MOST_IN_A_SCENE]), comparison))
            placed |= ids
    for dates in _series([result for result in results if result.id not in placed]):
        groups.append(Group({result.id: result for result in dates}, is_series=True))
        placed |= {result.id for result in dates}
    alike = defaultdict(list)
    for result in reversed(results):
        if result.id not in placed:
            alike[result.subject].append(result)
    groups += [Group(_labelled(same[:MOST_IN_A_SCENE])) for same in alike.values()]
    return _ordered(groups)


def _series(results: Sequence[ResultView]) -> list[list[ResultView]]:
    """Finds the results of a collection or a cube that show one place at several times."""
    places: dict[Hashable, list[dict[datetime, ResultView]]] = defaultdict(list)
    for result in results:
        home = result.cube or result.item.collection_id
        if not (home and result.times):
            continue
        known = places[home, *result.item.get_assets(role="data")]
        time = result.times[0]
        for dates in known:
            if time not in dates and result.shows_ground_of(next(iter(dates.values()))):
                dates[time] = result
                break
        else:
            known.append({time: result})
    found = (dates for known in places.values() for dates in known if len(dates) > 1)
    return [[dates[time] for time in sorted(dates)] for dates in found]


def _ordered(groups: Sequence[Group]) -> list[Group]:
    """Sorts groups, latest first.

    A series or a grid counts as made at once; in it, those with most data come first.
    """
    ends = {
        each.first.item.collection_id: each.made for each in sorted(groups, key=lambda x: x.made)
    }

    def key(each: Group) -> tuple[str, float]:
        collection = each.first.item.collection_id
        if collection is None:
            return each.made, 1
        return ends[collection], round(each.first.record.quality.valid_share, 1)

    return sorted(groups, key=key, reverse=True)


def _labelled(results: Sequence[ResultView]) -> dict[str, ResultView]:
    """Labels results by method, and where that is not enough, numbers them as written."""
    labelled = {}
    for result in results:
        method = result.record.method
        twins = [other for other in reversed(results) if other.record.method == method]
        label = method
        if len(twins) > 1:
            label += f" ({twins.index(result) + 1})"
        labelled[label] = result
    return labelled
