"""A written result, as the page names and describes it."""

from collections.abc import Hashable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import pystac
from pyproj import CRS

from srstac.record import Record


@dataclass(frozen=True, eq=False)
class Result:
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
