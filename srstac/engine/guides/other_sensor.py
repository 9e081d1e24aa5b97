"""The dates of a finer sensor that guide a coarser one's, as Sentinel-2's do Landsat's."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC

import numpy as np
import xarray as xr

from srstac.catalog.bands import all_bands
from srstac.engine.blur import choose_blur
from srstac.engine.groups import BandGroup, group_bands
from srstac.errors import NoFramesError, ReadError, TransientError
from srstac.progress import quietly
from srstac.raster.grid import crs_of, extent_of
from srstac.schema import GuideFrame
from srstac.source import Source
from srstac.stack.granules import Granule, ReadOptions
from srstac.stack.load import LoadedStack, granules_of
from srstac.stack.model import StackMetadata, grid_of
from srstac.stack.overpasses import group_overpasses
from srstac.stack.partition import Partition, guiding

logger = logging.getLogger(__name__)

# No measurement is on record for these.
CANDIDATES = 12  # the nearest passes, whose clouds are measured; a month or two of Sentinel-2
MAX_DATES = 3  # that guide one result, as each costs as much time again
ENOUGH_CLEAR = 1.7  # the sum of their clear shares: about two dates
LEAST_CLEAR = 0.3  # of a date that is taken while clearer ones are left


@dataclass(frozen=True, eq=False)
class GuideDates:
    """Frames of a finer sensor, and which of them guide each result of a job's stack."""

    stack: xr.Dataset
    chosen: Mapping[str | None, Sequence[int]]  # by the reference's id, or None; the nearest first
    places_result: bool  # whether the result is laid on them, as it is in no series

    def groups(self, frame: int) -> list[BandGroup]:
        """Returns the bands of one of these frames by grid, the finest first."""
        psfs = {str(name): choose_blur(x, self._ratio(x))[0] for name, x in self.stack.items()}
        return [group.only([frame]) for group in group_bands(self.stack, list(psfs), psfs)]

    def described(self, frame: int) -> GuideFrame:
        """Describes one of these frames for the record."""
        name = str(self.stack["id"].values[frame])
        source = StackMetadata.of(self.stack).frames[name]
        time = self.stack["time"].values[frame].astype("datetime64[us]").item()
        return GuideFrame(
            id=name,
            acquired=time.replace(tzinfo=UTC),
            items=source.items,
            hrefs=source.hrefs,
            files_digest=source.files_digest,
            bands=list(map(str, self.stack)),
        )

    def _ratio(self, band: xr.DataArray) -> int | None:
        """Returns how many of the finest pixels span one of a coarser band's."""
        ratio = round(max(x.shape[-1] for x in self.stack.values()) / band.shape[-1])
        return ratio if ratio > 1 else None


def guide_dates_for(
    imagery: Source, part: Partition, loaded: LoadedStack, metadata: StackMetadata
) -> GuideDates | None:
    """Chooses the nearest clear dates of a sensor that guides the loaded one, if there are any.

    They may lie outside the part's own items. `metadata` is told of what could not be used.
    """
    if not (loaded.lead.sensor.guided_by and (metadata.reference or part.period)):
        return None
    finer = guiding(loaded.lead, granules_of(imagery.items, ReadOptions()))
    if not finer:
        return None
    times = _times_to_guide(loaded.stack, part, metadata.reference)
    passes = group_overpasses(finer)
    pass_times = np.array([x[0].time.replace(tzinfo=None) for x in passes], "datetime64[us]")
    nearest = {k for x in times.values() for k in np.argsort(abs(pass_times - x))[:CANDIDATES]}
    try:
        stack = _load(imagery, part, loaded, [x for k in sorted(nearest) for x in passes[k]])
    except TransientError:  # or an outage would leave a softer item for good
        raise
    except (NoFramesError, ReadError) as error:
        metadata.warnings.append(f"No date of {finer[0].sensor.name} guides this result. {error}")
        logger.warning("%s", metadata.warnings[-1])
        return None
    metadata.transient += StackMetadata.of(stack).transient
    chosen = {name: _nearest_clear(stack, time) for name, time in times.items()}
    return GuideDates(stack, chosen, places_result=not part.period)


def _times_to_guide(
    stack: xr.Dataset, part: Partition, reference: str | None
) -> dict[str | None, np.datetime64]:
    """Returns the time of each result that a stack may give, by its reference."""
    times = dict(zip(map(str, stack["id"].values), stack["time"].values, strict=True))
    if reference is None:
        return {None: stack["time"].values[len(times) // 2]}
    return {name: time for name, time in times.items() if part.period or name == reference}


def _load(
    imagery: Source, part: Partition, loaded: LoadedStack, granules: Sequence[Granule]
) -> xr.Dataset:
    """Loads the bands that most of these granules have, over the ground of the loaded stack."""
    listed = [all_bands(granule.item, granule.sensor) for granule in granules]
    bands = max(listed, key=lambda names: (listed.count(names), len(names)))
    grid = grid_of(next(iter(loaded.stack.values())))
    anchor = part.anchor if part.anchor and part.anchor.sensor == granules[0].sensor else None
    own = replace(
        part,
        items=[granule.item for granule in granules],
        reference=None,
        anchor=anchor if anchor and anchor.find(bands[0]) else None,
        anchor_band=None,
        extent=extent_of(grid),
    )
    with quietly(logging.ERROR):
        stack = imagery.load_frames(
            [], own, bands=bands, reference=None, at_own_size=True, max_frames=len(granules)
        ).stack
    if crs_of(grid_of(stack[bands[0]])) != crs_of(grid):
        raise NoFramesError("They lie on another projection. Give an area that both cover.")
    return stack


def _nearest_clear(stack: xr.Dataset, time: np.datetime64) -> list[int]:
    """Lists the frames nearest to a time, until they have seen the ground often enough."""
    clear = stack["clear"].values
    by_distance = np.argsort(abs(stack["time"].values - time), kind="stable")[:CANDIDATES]
    usable = by_distance[clear[by_distance] >= min(LEAST_CLEAR, clear[by_distance].max())]
    count = np.searchsorted(np.cumsum(clear[usable]), ENOUGH_CLEAR) + 1
    return [int(frame) for frame in usable[: min(count, MAX_DATES)]]
