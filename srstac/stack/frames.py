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
from srstac.cores import reader_threads
from srstac.errors import NoFramesError, ReadError, of_frame
from srstac.io.access import connections_to, provider_of
from srstac.raster.grid import crs_of, extent_of, pixel_size_ratio
from srstac.stack.coverage import (
    ClearFraction,
    Sample,
    fills_a_gap,
    gap_fillers,
    is_measured,
    measure_clear,
)
from srstac.stack.granules import Granule
from srstac.stack.overpasses import (
    candidates_for,
    cover,
    file_grids,
    group_overpasses,
    unusable_reference,
    usual_crs,
)
from srstac.stack.places import (
    SMALL_OFFSET_SHARE,
    are_spread,
    beyond,
    extent_of_all,
    outline_of,
    places_of,
)

OUTSIDE = "outside the area"

# No measurement is on record for any of these.
_MAX_MEASURED = 256  # acquisitions; beyond, the items' cloud cover decides which
_SIZE_TOLERANCE = 1.2  # a frame whose pixels differ from the lead's by this factor is dropped
_RESAMPLED_WORTH = 0.75  # of a frame that is as clear, and on the grid
_WORTH_DIGITS = 3  # frames that agree to so many decimals count as equally clear
_MARGINS_PER_PERIMETER = 100  # a footprint's box is widened by its perimeter over this
_NEIGHBOUR_SHARE = 0.5  # a scene with more of its ground beside a frame is no second look at it


@dataclass(eq=False)
class Acquisition:
    """One acquisition: a granule, or the tiles of one pass in the order that they are laid.

    The first frame of a user's own files may be patched with neighbouring scenes of other passes.
    """

    granules: list[Granule]
    spares: list[Granule] = field(default_factory=list)  # of that pass; they may fill gaps
    clear_fraction: ClearFraction = field(default_factory=lambda: ClearFraction(0.0, None))
    patches: list[Granule] = field(default_factory=list)  # those of `granules` from other passes

    @property
    def name(self) -> str:
        return self.granules[0].name

    @property
    def time(self) -> datetime:
        return min(granule.time for granule in [self.granules[0], *self.patches])

    @property
    def until(self) -> datetime | None:
        """The end of the period that the frame shows, or None if it shows a moment."""
        first = self.granules[0]
        if self.patches:
            return max(granule.time for granule in [first, *self.patches])
        return None if first.item.datetime else first.item.common_metadata.end_datetime


@dataclass
class FrameSelector:
    """Chooses the frames of one stack, and notes why each other granule is left out."""

    bands: Sequence[str]
    area: Area | None
    max_frames: int
    max_cloud: float | None
    dropped: dict[str, str]  # the reason, by granule
    crs: str | None = None  # of the stack, if it is not the first frame's
    covers_all: bool = False  # whether all the granules' ground is wanted, not one frame's
    unreadable: dict[str, ReadError] = field(default_factory=dict)  # by granule
    _foreign: set[Granule] = field(default_factory=set)  # in another CRS

    def choose(self, granules: list[Granule], reference: str | None) -> list[Acquisition]:
        """Returns the frames, with their files open: the reference or the best, then by merit.

        Without an area, `self.area` becomes that first frame's ground, or with `covers_all` that
        of its tiles and neighbours too.
        """
        granules = self._in_area(granules)
        self.area = self.area and _within_reach(self.area, granules)
        wanted = candidates_for(reference, granules, self.dropped) if reference else []
        overpasses = self._shortlist(group_overpasses(granules), wanted)
        exempt = wanted  # from the limit on cloud
        to_show = self._to_show(overpasses, wanted)
        if self.area is None:
            self.area = self._ground_of(to_show)
            if self.area is None:
                candidates = wanted or [members[0] for members in overpasses]
                lone = [Acquisition([granule]) for granule in candidates]
                wanted = self._lead(self._ranked(lone, exempt), wanted).granules
                self.area = extent_of(wanted[0].plane(self.bands[0]).raster.grid)
            kept = [[x for x in members if x.name not in self.dropped] for members in overpasses]
            near = [self._in_area(members, wanted) for members in kept]
            overpasses = [members for members in near if members]
        self._choose_crs([granule for members in overpasses for granule in members], wanted)
        frames = []
        for members in overpasses:
            first = _only(wanted, members)
            tiles = cover(members, self.area, first, self.dropped, self._foreign)
            frames.append(Acquisition(tiles, [x for x in members if x not in tiles]))
        if len(frames) <= self.max_frames:  # any of them may be opened, so they need not wait
            self._fetch_headers(frames)
        ranked = self._ranked(frames, exempt)
        self._fetch_headers(ranked[: self.max_frames])
        lead = self._lead(ranked, wanted)
        rest = [frame for frame in ranked if frame is not lead and frame.name not in self.dropped]
        if to_show:
            self._drop_misfits(lead)
            rest = self._patch(lead, rest, set(to_show))
        if not reference:
            rest = self._gaps_first(lead, rest)
        return self._fill([lead], rest)

    def _to_show(self, overpasses: list[list[Granule]], wanted: list[Granule]) -> list[Granule]:
        """Lists the granules whose ground is to be covered, or none if one frame's grid does that.

        They are those of the wanted passes, or of all. Of places far apart, one is taken.
        """
        if not self.covers_all:
            return []
        passes = [members for members in overpasses if not wanted or set(members) & set(wanted)]
        places = places_of([granule for members in passes for granule in members])
        place = max(places, key=lambda place: (not set(place).isdisjoint(wanted), len(place)))
        return place if are_spread(place) else []

    def _ground_of(self, granules: list[Granule]) -> Area | None:
        """Returns what the files of these granules cover, or None if there is none to read."""
        grids = file_grids(granules, self.bands[0])
        if not grids:
            return None
        return extent_of_all(grids.values(), usual_crs(grids, None))

    def _drop_misfits(self, lead: Acquisition) -> None:
        """Drops the lead's tiles that do not fit its first, as files of one day may be anything."""
        first, *others = lead.granules
        for granule in others:
            if reason := mismatch([granule], first, self.bands):
                lead.granules.remove(granule)
                self.dropped[granule.name] = reason

    def _patch(
        self, lead: Acquisition, rest: list[Acquisition], to_show: set[Granule]
    ) -> list[Acquisition]:
        """Moves scenes that lie beside the lead into it, and returns what is left of the rest.

        So a method that takes one frame covers all the ground, and every other frame overlaps the
        one that it is registered to.
        """
        share = _NEIGHBOUR_SHARE if self.max_frames > 1 else SMALL_OFFSET_SHARE
        ground = outline_of(lead.granules)
        left = []
        for frame in rest:
            patches = [x for x in beyond(ground, frame.granules, share) if x in to_show]
            if patches and not self._attempt([frame], self._open):
                continue
            if patches and not mismatch(patches, lead.granules[0], self.bands):
                lead.granules += patches
                lead.patches += patches
                ground |= outline_of(patches)
                frame.granules = [x for x in frame.granules if x not in patches]
                if frame.granules:
                    left += self._ranked([frame], [])
            else:
                left.append(frame)
        lead.clear_fraction = measure_clear(lead.granules, self.bands[0], self.area)
        return left

    def _choose_crs(self, granules: list[Granule], wanted: list[Granule]) -> None:
        """Sets the CRS, unless it is given, to the one in which the fewest frames are resampled."""
        grids = file_grids(granules, self.bands[0], only_if_mixed=True)
        if self.crs is None and grids:
            wanted_grids = {granule: grids[granule] for granule in wanted if granule in grids}
            self.crs = usual_crs(wanted_grids or grids, self.area)
        self._foreign = {granule for granule, grid in grids.items() if crs_of(grid) != self.crs}

    def _gaps_first(self, lead: Acquisition, rest: list[Acquisition]) -> list[Acquisition]:
        """Moves the frames that fill the lead's gaps to the front of the rest.

        The clearest frames may all miss one part, such as the side of another orbit.
        """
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

        frames = [lead, *rest]
        first = [frames[number] for number in gap_fillers(map(clear, frames), self.max_frames)]
        return first + [frame for frame in rest if frame not in first]

    def _join(self, frame: Acquisition) -> None:
        """Adds the spares that hold pixels which the frame lacks."""
        spares = frame.spares
        frame.spares = []
        if self.area is None:
            return
        for spare in spares:
            try:
                is_needed = fills_a_gap(spare, frame.granules, self.bands[0], self.area)
                if is_needed and not mismatch([spare], frame.granules[0], self.bands):
                    frame.granules.append(spare)
                    del self.dropped[spare.name]
            except ReadError as error:
                self.unreadable[spare.name] = error
                self.dropped[spare.name] = str(error)

    def _in_area(self, granules: list[Granule], exempt: Sequence[Granule] = ()) -> list[Granule]:
        """Returns the granules that touch the area or are exempt, and drops the others."""
        if self.area is None or self.area.crs is None:
            return granules
        near = [x for x in granules if x in exempt or touches(x.footprint, self.area.lonlat)]
        self.dropped |= {granule.name: OUTSIDE for granule in set(granules) - set(near)}
        if not near and not exempt:
            mirror = swapped(self.area)
            cause = "Check it."
            if mirror and any(touches(granule.footprint, mirror.shape) for granule in granules):
                cause = "Latitude and longitude are probably swapped."
            raise NoFramesError(f"No item touches the area. {cause}")
        return near

    def _shortlist(
        self, overpasses: list[list[Granule]], wanted: list[Granule]
    ) -> list[list[Granule]]:
        """Keeps as many passes as are measured: the wanted, then by their items' cloud cover."""

        def merit(members: list[Granule]) -> tuple[bool, float]:
            least_cloud = min(cloud_percent(granule.item) or 0 for granule in members)
            return set(wanted).isdisjoint(members), least_cloud

        overpasses = sorted(overpasses, key=merit)
        count = max(_MAX_MEASURED, self.max_frames)
        for members in overpasses[count:]:
            self._drop(Acquisition(members), f"not among the {count} clearest scenes")
        return overpasses[:count]

    def _ranked(self, frames: list[Acquisition], exempt: list[Granule]) -> list[Acquisition]:
        """Returns the usable frames, clearest first, then the nearest to nadir and in time."""

        def assess(frame: Acquisition) -> None:
            if is_measured(frame.granules[0], self.bands[0]):
                self._join(frame)
            frame.clear_fraction = measure_clear(frame.granules, self.bands[0], self.area)

        limit = self.max_cloud
        usable = []
        for frame in self._attempt(frames, assess):
            cloud = frame.clear_fraction.cloud_percent or 0
            if frame.clear_fraction.clear == 0:
                self._drop(frame, "no clear pixel in the area")
            elif limit is not None and cloud > limit and not set(exempt) & set(frame.granules):
                self._drop(frame, f"{cloud:.0f}% cloud, above the limit of {limit:g}%")
            else:
                usable.append(frame)
        if not usable:
            return []
        times = sorted(frame.time for frame in usable)
        middle = exempt[0].time if exempt else times[len(times) // 2]
        return sorted(usable, key=lambda frame: _merit(frame, middle, self._foreign))

    def _lead(self, ranked: list[Acquisition], wanted: list[Granule]) -> Acquisition:
        """Returns the best frame that opens, of those with a wanted granule if any is wanted."""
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
            f"No frame is usable ({reasons}). Widen the dates (--datetime), raise the limit on "
            "cloud (--max-cloud), or turn the mask off (--no-mask, or mask=False)."
        )

    def _fill(self, chosen: list[Acquisition], rest: list[Acquisition]) -> list[Acquisition]:
        """Adds frames that open and fit the first, until there are enough. Drops the others."""
        while rest and len(chosen) < self.max_frames:
            room = self.max_frames - len(chosen)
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
        for frame in frames:
            for granule in frame.granules:
                granule.fetch_headers(self.bands)

    def _open(self, frame: Acquisition) -> None:
        self._join(frame)
        for granule in frame.granules:
            for band in self.bands:
                granule.layer(band)

    def _attempt(
        self, frames: list[Acquisition], work: Callable[[Acquisition], None]
    ) -> list[Acquisition]:
        """Returns the frames for which `work` succeeds, and drops the others."""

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
                self.unreadable |= {granule.name: error for granule in frame.granules}
                self._drop(frame, str(error).removeprefix(f"{frame.name}: "))
        return done

    def _drop(self, frame: Acquisition, reason: str) -> None:
        self.dropped |= {granule.name: reason for granule in frame.granules}


def pool_for(frames: Sequence[Acquisition], band: str) -> ThreadPoolExecutor:
    """Returns the threads that read a band: for a remote one, as many as its provider allows."""
    if frames and frames[0].granules[0].is_remote(band):
        provider = provider_of(frames[0].granules[0].item)
        return reader_threads(connections_to(provider))
    return reader_threads()


def _within_reach(area: Area, granules: list[Granule]) -> Area:
    """Cuts off the area's parts far from every granule. Footprints are rough, hence the margin."""
    outlines = [granule.footprint for granule in granules]
    if None in outlines:
        return area
    boxes = shapely.envelope(shapely.get_parts(outlines))
    margins_deg = shapely.length(boxes) / _MARGINS_PER_PERIMETER
    reach = shapely.union_all(shapely.buffer(boxes, margins_deg, quad_segs=1))
    if reach.covers(area.lonlat):
        return area
    return Area(polygons_of(area.lonlat & reach))


def _merit(frame: Acquisition, middle: datetime, foreign: set[Granule]) -> tuple[Any, ...]:
    """Returns the key that sorts the best frame first."""
    off_nadir = frame.granules[0].item.properties.get("view:off_nadir")
    angle = abs(off_nadir) if isinstance(off_nadir, int | float) else 0
    worth = frame.clear_fraction.clear
    if frame.granules[0] in foreign:
        worth *= _RESAMPLED_WORTH
    return -round(worth, _WORTH_DIGITS), angle, abs(frame.time - middle), frame.name


def _only(wanted: list[Granule], members: list[Granule]) -> Granule | None:
    """Returns the granule that the user named, if just one of these is. A date may name several."""
    named = [granule for granule in members if granule in wanted]
    return named[0] if len(named) == 1 else None


def mismatch(granules: list[Granule], lead: Granule, bands: Sequence[str]) -> str | None:
    """Says why one of the granules does not fit the lead, or returns None if all do."""
    reasons = (reason for granule in granules for reason in _differences(granule, lead, bands))
    return next(reasons, None)


def _differences(granule: Granule, lead: Granule, bands: Sequence[str]) -> Iterator[str]:
    """Yields each way in which a granule measures something other than the lead does."""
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
