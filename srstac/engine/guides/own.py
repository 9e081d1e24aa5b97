"""Makes the reader of a guide that lies in the same frames as the bands."""

from collections.abc import Sequence

from srstac.engine.alignment import Alignment
from srstac.engine.groups import BandGroup, group_bands
from srstac.engine.guides.mixed import MixedGuide, NestedGuide
from srstac.engine.reader import FrameGuide, GuideReader, MedianGuide
from srstac.engine.settings import Job
from srstac.errors import UsageError
from srstac.plugin import Method
from srstac.windows import Window

MAX_GUIDE_PIXEL_SHARE = 0.75  # of a band's pixel, for a guide to count as finer; not measured


def own_guide(
    job: Job, group: BandGroup, alignment: Alignment, windows: Sequence[Window]
) -> GuideReader | None:
    """Returns the reader of a group's guide.

    It is None without a guide, and for the guide's own grid if there is a coarser one. Wide
    samples take a guide on their own grid too.
    """
    if not job.guide:
        return None
    is_wide = job.is_wide(group.bands[0].name)
    grids = {(job.stack[name].dims, job.is_wide(name)) for name in job.bands}
    is_beside = job.stack[job.guide[0]].dims == group.variables[0].dims
    if len(grids) > 1 and is_beside and not is_wide:
        return None
    guides = group_bands(job.stack, job.guide, job.guide_psfs)
    _check(guides, group, is_wide)
    if len(guides) == 1:
        return _reader(job, guides[0], group, alignment, windows)

    fine, coarse = (guide.only(alignment.frames) for guide in guides)
    ratio, inset_px = coarse.nesting_in(group)
    unit = fine.nesting_in(coarse)[0]
    alignment = alignment.on_finer(coarse, group)
    windows = [window.scaled(ratio) for window in windows]
    readers = [_reader(job, guide, coarse, alignment, windows) for guide in (fine, coarse)]
    mixed = MixedGuide.fit(readers[0], readers[1], windows)
    position_px = (0.0, 0.0)  # a median lies where the bands do
    if isinstance(readers[0], FrameGuide):
        position_px = unit * inset_px[0], unit * inset_px[1]
    return NestedGuide(mixed, unit, [fine, coarse], unit * ratio, position_px)


def _check(guides: Sequence[BandGroup], group: BandGroup, is_wide: bool) -> None:
    """Refuses a guide that is not finer than the group, or has too many resolutions."""
    if len(guides) > 2:
        raise UsageError("The guide bands have over two resolutions. Name bands of one or two.")
    largest = abs(group.grid.transform.a)
    if not is_wide:
        largest *= MAX_GUIDE_PIXEL_SHARE
    if abs(guides[-1].grid.transform.a) > largest:
        raise UsageError(
            f"The guide {guides[-1].bands[0].name!r} is not finer than {group.bands[0].name!r}. "
            "Name a finer band, such as pan."
        )


def _reader(
    job: Job, guide: BandGroup, group: BandGroup, alignment: Alignment, windows: Sequence[Window]
) -> FrameGuide | MedianGuide:
    """Returns the reader of a guide's bands of one grid, in windows of the group."""
    # A trainer's guide is a truth, which a median would blur.
    if alignment.is_median and isinstance(job.method, Method):
        return MedianGuide.of(guide, group, alignment, windows)
    return FrameGuide(guide.only([alignment.frames[alignment.base]]), *guide.nesting_in(group))
