"""Choosing the frames of a stack: the clearest acquisitions that measure the same thing."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np
import shapely

from srstac.catalog.area import Area, polygons_of
from srstac.catalog.items import cloud_percent, swapped, touches
from srstac.catalog.missing import Flags
from srstac.errors import NoFramesError, ReadError, of_frame
from srstac.io.access import connections_to, provider_of
from srstac.parallel import reader_threads
from srstac.raster.grid import crs_of, extent_of, pixel_size_ratio
from srstac.stack.coverage import (
    ClearFraction,
    Sample,
    fills_a_gap,
    gap_fillers,
    is_measured,
    measure_clear,
)
from srstac.stack.granules import (
    Granule,
    candidates_for,
    cover,
    file_grids,
    group_overpasses,
    unusable_reference,
    usual_crs,
)

_MAX_MEASURED = 256  # acquisitions; beyond, the items' cloud cover decides which
_SIZE_TOLERANCE = 1.2
_RESAMPLED_WORTH = 0.75  # of a frame that is as clear, and on the grid


@dataclass(eq=False)
class Acquisition:
    """One acquisition: a granule, or the tiles of one pass in the order that they are laid."""

    granules: list[Granule]
    spares: list[Granule] = field(default_factory=list)  # of that pass; they may fill gaps
    clear_fraction: ClearFraction = field(default_factory=lambda: ClearFraction(0.0, None))

    @property
    def name(self) -> str:
        return self.granules[0].name

    @property
    def time(self) -> datetime:
        return self.granules[0].time


@dataclass
class FrameSelector:
    bands: Sequence[str]
    area: Area | None
    max_frames: int
    max_cloud: float | None
    dropped: dict[str, str]  # the reason, by granule
    crs: str | None = None  # of the stack, if it is not the first frame's
    unreadable: dict[str, ReadError] = field(default_factory=dict)  # by granule
    _foreign: set[Granule] = field(default_factory=set)  # in another CRS

    def choose(self, granules: list[Granule], reference: str | None) -> list[Acquisition]:
        """The frames with their files open: the reference or else the best, then by merit."""
        granules = self._in_area(granules)
        self.area = self.area and _within_reach(self.area, granules)
        wanted = candidates_for(reference, granules, self.dropped) if reference else []
        overpasses = self._shortlist(group_overpasses(granules), wanted)
        exempt = wanted
        if self.area is None:
            lone = [
                Acquisition([granule])
                for granule in wanted or [members[0] for members in overpasses]
            ]
            wanted = self._lead(self._ranked(lone, exempt), wanted).granules
            self.area = extent_of(wanted[0].plane(self.bands[0]).raster.grid)
            overpasses = [
                [s for s in members if s.name not in self.dropped] for members in overpasses
            ]
            overpasses = [
                near for members in overpasses if (near := self._in_area(members, wanted))
            ]
        self._choose_crs([s for members in overpasses for s in members], wanted)
        frames = []
        for members in overpasses:
            first = _only(wanted, members)
            tiles = cover(members, self.area, first, self.dropped, self._foreign)
            frames.append(Acquisition(tiles, [s for s in members if s not in tiles]))
        if len(frames) <= self.max_frames:  # any of them may be opened, so they need not wait
            self._fetch_headers(frames)
        ranked = self._ranked(frames, exempt)
        self._fetch_headers(ranked[: self.max_frames])
        lead = self._lead(ranked, wanted)
        rest = [frame for frame in ranked if frame is not lead and frame.name not in self.dropped]
        return self._fill([lead], rest if reference else self._gaps_first(lead, rest))

    def _choose_crs(self, granules: list[Granule], wanted: list[Granule]) -> None:
        """The one in which the fewest frames need resampling."""
        grids = file_grids(granules, self.bands[0], only_if_mixed=True)
        if self.crs is None and grids:
            self.crs = usual_crs({s: grids[s] for s in wanted if s in grids} or grids, self.area)
        self._foreign = {s for s, grid in grids.items() if crs_of(grid) != self.crs}

    def _gaps_first(self, lead: Acquisition, rest: list[Acquisition]) -> list[Acquisition]:
        """The clearest frames may all miss one part, such as the side of another orbit."""
        if not 1 < self.max_frames <= len(rest) or lead.clear_fraction.clear >= 1:
            return rest
        assert self.area is not None
        granule, band = lead.granules[0], self.bands[0]
        lattice = (granule.mask_layer or granule.layer(band)).plane.raster.grid
        sample = Sample.of(lattice, self.area.on(crs_of(lattice)), edges=True)

        def clear(frame: Acquisition) -> Flags:
            with suppress(ReadError):  # opening it will say so
                return sample.clear(frame.granules, band)
            return np.zeros(sum(inside.sum() for inside in sample.inside), bool)

        first = [rest[n - 1] for n in gap_fillers(map(clear, [lead, *rest]), self.max_frames)]
        return first + [frame for frame in rest if frame not in first]

    def _join(self, frame: Acquisition) -> None:
        """Adds the spares that hold pixels which the frame lacks."""
        spares, frame.spares = frame.spares, []
        for spare in spares if self.area else ():
            assert self.area is not None
            try:
                is_needed = fills_a_gap(spare, frame.granules, self.bands[0], self.area)
                if is_needed and not mismatch([spare], frame.granules[0], self.bands):
                    frame.granules.append(spare)
                    del self.dropped[spare.name]
            except ReadError as error:
                self.unreadable[spare.name], self.dropped[spare.name] = error, str(error)

    def _in_area(self, granules: list[Granule], exempt: Sequence[Granule] = ()) -> list[Granule]:
        if self.area is None or self.area.crs is None:
            return granules
        near = [s for s in granules if s in exempt or touches(s.footprint, self.area.lonlat)]
        self.dropped |= {granule.name: "outside the area" for granule in set(granules) - set(near)}
        if not near and not exempt:
            mirror = swapped(self.area)
            is_swapped = mirror and any(
                touches(granule.footprint, mirror.shape) for granule in granules
            )
            cause = "Latitude and longitude are probably swapped." if is_swapped else "Check it."
            raise NoFramesError(f"No item touches the area. {cause}")
        return near

    def _shortlist(
        self, overpasses: list[list[Granule]], wanted: list[Granule]
    ) -> list[list[Granule]]:
        def merit(members: list[Granule]) -> tuple[bool, float]:
            return not set(wanted) & set(members), min(cloud_percent(s.item) or 0 for s in members)

        overpasses, count = sorted(overpasses, key=merit), max(_MAX_MEASURED, self.max_frames)
        for members in overpasses[count:]:
            self._drop(Acquisition(members), f"not among the {count} clearest scenes")
        return overpasses[:count]

    def _ranked(self, frames: list[Acquisition], exempt: list[Granule]) -> list[Acquisition]:
        """The usable frames, clearest first; among equals, the nearest to nadir and in time."""

        def assess(frame: Acquisition) -> None:
            if is_measured(frame.granules[0], self.bands[0]):
                self._join(frame)
            frame.clear_fraction = measure_clear(frame.granules, self.bands[0], self.area)

        usable = []
        for frame in self._attempt(frames, assess):
            cloud, limit = frame.clear_fraction.cloud_percent or 0, self.max_cloud
            if frame.clear_fraction.clear == 0:
                self._drop(frame, "no clear pixel in the area")
            elif limit is not None and cloud > limit and not set(exempt) & set(frame.granules):
                self._drop(frame, f"{cloud:.0f}% cloud, above the limit of {limit:g}%")
            else:
                usable.append(frame)
        times = sorted(frame.time for frame in usable)
        middle = exempt[0].time if exempt else times[len(times) // 2] if times else None
        return sorted(usable, key=lambda frame: _merit(frame, middle or frame.time, self._foreign))

    def _lead(self, ranked: list[Acquisition], wanted: list[Granule]) -> Acquisition:
        """The best frame that opens, among those with a wanted granule if any is wanted."""
        for frame in ranked:
            is_wanted = not wanted or set(frame.granules) & set(wanted)
            if is_wanted and self._attempt([frame], self._open):
                return frame
        names = [granule.name for granule in wanted] or list(self.dropped)
        if errors := [self.unreadable[name] for name in names if name in self.unreadable]:
            raise errors[0]
        if wanted:
            raise unusable_reference(names[0], self.dropped)
        reasons = "; ".join(f"{name}: {self.dropped[name]}" for name in names[-3:])
        raise NoFramesError(
            f"No frame is usable ({reasons}). "
            "Widen --datetime, raise --max-cloud, or pass --no-mask."
        )

    def _fill(self, chosen: list[Acquisition], rest: list[Acquisition]) -> list[Acquisition]:
        while rest and (room := self.max_frames - len(chosen)):
            batch, rest = rest[:room], rest[room:]
            for frame in self._attempt(batch, self._open):
                if reason := mismatch(frame.granules, chosen[0].granules[0], self.bands):
                    self._drop(frame, reason)
                else:
                    chosen.append(frame)
        for frame in rest:
            self._drop(frame, f"not among the {self.max_frames} clearest frames")
        return chosen

    def _fetch_headers(self, frames: list[Acquisition]) -> None:
        for granule in (granule for frame in frames for granule in frame.granules):
            granule.fetch_headers(self.bands)

    def _open(self, frame: Acquisition) -> None:
        self._join(frame)
        for granule in frame.granules:
            for band in self.bands:
                granule.layer(band)

    def _attempt(
        self, frames: list[Acquisition], work: Callable[[Acquisition], None]
    ) -> list[Acquisition]:
        """The frames for which `work` succeeds. The others are dropped."""

        def failure(frame: Acquisition) -> ReadError | None:
            try:
                work(frame)
            except ReadError as error:
                return of_frame(error, frame.name, f"{frame.name}: ")
            return None

        pool = pool_for(frames, self.bands[0])
        done = []
        for frame, error in zip(frames, pool.map(failure, frames), strict=True):
            if error is None:
                done.append(frame)
            else:
                self.unreadable |= dict.fromkeys(
                    (granule.name for granule in frame.granules), error
                )
                self._drop(frame, str(error).removeprefix(f"{frame.name}: "))
        return done

    def _drop(self, frame: Acquisition, reason: str) -> None:
        self.dropped |= {granule.name: reason for granule in frame.granules}


def pool_for(frames: Sequence[Acquisition], band: str) -> ThreadPoolExecutor:
    first = frames[0].granules[0] if frames else None
    if first is None or not first.is_remote(band):
        return reader_threads()
    return reader_threads(connections_to(provider_of(first.item)))


def _within_reach(area: Area, granules: list[Granule]) -> Area:
    """The area without its parts far from every granule. Footprints are rough, hence the margin."""
    outlines = [granule.footprint for granule in granules]
    if None in outlines:
        return area
    boxes = shapely.envelope(shapely.get_parts(outlines))
    reach = shapely.union_all(shapely.buffer(boxes, shapely.length(boxes) / 100, quad_segs=1))
    return area if reach.covers(area.lonlat) else Area(polygons_of(area.lonlat & reach))


def _merit(frame: Acquisition, middle: datetime, foreign: set[Granule]) -> tuple[Any, ...]:
    off_nadir = frame.granules[0].item.properties.get("view:off_nadir")
    angle = abs(off_nadir) if isinstance(off_nadir, int | float) else 0
    worth = frame.clear_fraction.clear * (_RESAMPLED_WORTH if frame.granules[0] in foreign else 1)
    return -round(worth, 3), angle, abs(frame.time - middle), frame.name


def _only(wanted: list[Granule], members: list[Granule]) -> Granule | None:
    """The granule that the user named, if it is one of these. A date may name several."""
    named = [granule for granule in members if granule in wanted]
    return named[0] if len(named) == 1 else None


def mismatch(granules: list[Granule], lead: Granule, bands: Sequence[str]) -> str | None:
    """Why one of the granules does not fit the lead, if one does not."""
    return next(
        (reason for granule in granules for reason in _differences(granule, lead, bands)), None
    )


def _differences(granule: Granule, lead: Granule, bands: Sequence[str]) -> Iterator[str]:
    levels = granule.product.level, lead.product.level
    if all(levels) and levels[0] != levels[1]:
        yield f"it holds {levels[0]}, but {lead.name} {levels[1]}"
    for key in lead.sensor.must_share:
        values = granule.item.properties.get(key), lead.item.properties.get(key)
        if None not in values and values[0] != values[1]:
            yield f"its {key} is {values[0]}, not {values[1]}"
    for band in bands:
        names = granule.common_name(band), lead.common_name(band)
        if all(names) and names[0] != names[1]:  # B4 is red on Landsat 8, and NIR on Landsat 7
            yield f"its {band} is {names[0]}, not {names[1]}"
        own, other = granule.layer(band), lead.layer(band)
        if (own.plane.raster.crs is None) != (other.plane.raster.crs is None):
            yield f"only one of it and {lead.name} has a CRS"
        ratio = pixel_size_ratio(own.plane.raster, other.plane.raster.grid)
        if not 1 / _SIZE_TOLERANCE < ratio < _SIZE_TOLERANCE:
            yield f"its {band} pixels are {ratio:.2g} times as wide as {lead.name}'s"
        units = own.conversion.units or "unknown", other.conversion.units or "unknown"
        if units[0] != units[1]:
            yield f"the units of its {band} are {units[0]}, not {units[1]}"
