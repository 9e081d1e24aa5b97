"""Finds the control frames of a series: those that its stored items name, or else new ones."""

import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pystac

from srstac.catalog.items import cloud_percent
from srstac.cores import one_blas_thread
from srstac.engine.dates.control import CONTROL_FRAMES, Control, median_shifts_px
from srstac.engine.groups import BandGroup, group_bands
from srstac.errors import NoFramesError, ReadError, UsageError
from srstac.imaging import Psf
from srstac.progress import quietly
from srstac.schema import ControlFrame
from srstac.source import Source
from srstac.stack.granules import ReadOptions
from srstac.stack.load import granules_of
from srstac.stack.model import StackMetadata
from srstac.stack.overpasses import group_overpasses
from srstac.stack.partition import Partition

logger = logging.getLogger(__name__)

CANDIDATES = 3 * CONTROL_FRAMES  # acquisitions, as an item's cloud cover says little of the area
_ANY_BLUR = Psf.gaussian(0.3)  # registration does not ask


def control_for(
    imagery: Source,
    series: Sequence[Partition],
    bands: Sequence[str],
    stored: Iterable[Sequence[ControlFrame]],
) -> Control | None:
    """Returns the control of the parts of one place, or None if no frame can serve.

    Args:
        imagery: The run's source.
        series: The parts of that place.
        bands: Those that are sharpened.
        stored: The sets of control frames on which earlier results may lie there.
    """
    stored = list(stored)
    with quietly(logging.ERROR):
        found = next(filter(None, (_again(imagery, series[0], bands, x) for x in stored)), None)
    if found:
        return found
    if stored:
        logger.warning(
            "The stored dates lie on %s, which the source no longer has. The new ones lie on each "
            "other, but may be up to a pixel from those. To avoid that, keep it in the source.",
            stored[0][0].id,
        )
    with quietly(logging.ERROR):
        return _chosen(imagery, series, bands)


def _chosen(imagery: Source, series: Sequence[Partition], bands: Sequence[str]) -> Control | None:
    """Chooses the clearest frames of the sensor whose grid the series takes."""
    lists = {id(part.items): part.items for part in series}.values()
    granules = granules_of([item for items in lists for item in items], ReadOptions())
    if anchor := series[0].anchor:
        granules = [x for x in granules if x.sensor.name == anchor.sensor.name] or granules
    overpasses = group_overpasses(granules)
    overpasses.sort(key=lambda members: min(cloud_percent(x.item) or 0 for x in members))
    items = [granule.item for members in overpasses[:CANDIDATES] for granule in members]
    try:
        group, metadata = _loaded(imagery, series[0], bands, items)
        shifts_px = _despite_unreadable(group, list(metadata.frames))
    except (NoFramesError, ReadError):  # each part says so itself
        return None
    ids = list(metadata.frames)
    frames = {
        frame: ControlFrame(id=ids[frame], items=metadata.frames[ids[frame]].items, shift_px=shift)
        for frame, shift in shifts_px.items()
    }
    return Control(list(frames.values()), group, frames) if frames else None


def _despite_unreadable(group: BandGroup, ids: Sequence[str]) -> dict[int, tuple[float, float]]:
    """Measures the shifts of those of the group's frames that can be read."""
    while True:
        try:
            with one_blas_thread():
                return median_shifts_px(group)
        except ReadError as error:
            left = [frame for frame in group.frames if ids[frame] != error.frame_id]
            if not 0 < len(left) < len(group.frames):
                raise
            group = group.only(left)


def _again(
    imagery: Source, part: Partition, bands: Sequence[str], frames: Sequence[ControlFrame]
) -> Control | None:
    """Loads recorded control frames, also from beyond the period that was asked for."""
    wanted = {name for frame in frames for name in frame.items}
    items = [item for item in imagery.items if item.id in wanted]
    if len(items) < len(wanted):
        with suppress(NoFramesError, UsageError):
            items = imagery.items_with_ids(sorted(wanted)) or items
    try:
        group, metadata = _loaded(imagery, part, bands, items)
    except (NoFramesError, UsageError):  # they show another place, or lack a band
        return None
    ids = list(metadata.frames)
    at_hand = {ids.index(frame.id): frame for frame in frames if frame.id in ids}
    return Control(frames, group, at_hand) if at_hand else None


def _loaded(
    imagery: Source, part: Partition, bands: Sequence[str], items: Sequence[pystac.Item]
) -> tuple[BandGroup, StackMetadata]:
    """Loads the clearest of these items on a part's grid. The group has the clearest first."""
    if not items:
        raise NoFramesError("The source has none of the control frames.")
    own = replace(part, items=items, reference=None)
    loaded = imagery.load_frames(
        [], own, at_own_size=True, max_frames=CONTROL_FRAMES, max_cloud=None
    )
    stack = loaded.stack
    group = group_bands(stack, bands, dict.fromkeys(bands, _ANY_BLUR))[0]
    metadata = StackMetadata.of(stack)
    lead = list(metadata.frames).index(loaded.lead.name)
    others = np.argsort(-stack["clear"].values, kind="stable").tolist()
    return group.only(list(dict.fromkeys([lead, *others]))), metadata
