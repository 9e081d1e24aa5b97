"""Divides what a search found into the inputs of single items: by place, and by time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

import pystac

from srstac.catalog.area import Area
from srstac.stack.cells import Cell, cut_into_cells
from srstac.stack.passes import cover, group_passes
from srstac.stack.scenes import Scene

PERIODS = {"month": "%Y-%m", "week": "%G-W%V"}
CANDIDATES_PER_FRAME = 3  # the nearest acquisitions may be the cloudy ones


@dataclass(frozen=True, eq=False)
class Piece:
    name: str  # for messages; empty if it is all that was found
    items: Sequence[pystac.Item]
    cell: Area | None = None  # in place of the area that was asked for
    reference: str | None = None


def cut_into_pieces(
    scenes: Sequence[Scene], band: str, area: Area | None, every: str | None, max_frames: int
) -> list[Piece]:
    return [
        Piece(
            ", ".join(filter(None, (cell.name, period))),
            list({id(scene.item): scene.item for scene in members}.values()),
            cell.area if cell.name else None,
            reference,
        )
        for cell in cut_into_cells(scenes, band, area)
        for period, members, reference in _periods(cell, every, max_frames)
    ]


def _periods(
    cell: Cell, every: str | None, max_frames: int
) -> Iterator[tuple[str | None, Sequence[Scene], str | None]]:
    """Each period's name, its scenes, and the one to show if it is not a composite."""
    if every is None:
        yield None, cell.scenes, None
        return
    passes = group_passes(cell.scenes)
    if every == "acquisition":
        for members in passes:
            shown = cover(members, cell.area, None, {})[0]
            nearest = _nearest(passes, members[0].time)[: CANDIDATES_PER_FRAME * max_frames]
            others = [scene for group in nearest if group is not members for scene in group]
            yield shown.name, [*members, *others], shown.name
        return
    periods: dict[str, list[Scene]] = {}
    for members in passes:
        periods.setdefault(members[0].time.strftime(PERIODS[every]), []).extend(members)
    for period, members in periods.items():
        yield period, members, None


def _nearest(passes: list[list[Scene]], time: datetime) -> list[list[Scene]]:
    return sorted(passes, key=lambda members: abs(members[0].time - time))
