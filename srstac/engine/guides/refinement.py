"""Refines any method's result with a finer sensor's dates, where the ground has not changed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from srstac.engine.alignment import Alignment, read_aligned
from srstac.engine.groups import BandGroup
from srstac.engine.guides.mixed import MixedGuide, NestedGuide, ReadGuide
from srstac.engine.guides.other_sensor import GuideDates
from srstac.engine.reader import FrameGuide
from srstac.engine.settings import Job
from srstac.imaging import Floats, ForwardModel, Motion, fill_gaps
from srstac.imaging.filters import on_grid
from srstac.imaging.injection import GuidePair, on_output_grid
from srstac.imaging.regression import LEAST_EXPLAINED, Kinship, Regression, blended
from srstac.plugin import Scene, Tile
from srstac.schema import Json
from srstac.windows import Window

# The result is to be as sharp as the guide, and the bands have aliases that no guide explains.
# Chosen on Sentinel-2's training dates, recorded anew as Landsat would and guided by the next.
OTHER_SENSOR = Kinship(
    most_softening_px=0,
    most_widening=1.15,
    alias_sigma_px=0.6,
    noise=2.0,
    fully_trusted=0.8,
    kind_ridge=3.0,
    unchanged=(0.4, 0.6),
)
SAMPLES = 5  # windows in which each date is fitted; not measured
NESTING_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Refinement:
    """The dates that guide one grid of bands, each with its regression."""

    guides: Sequence[NestedGuide]
    regressions: Sequence[Regression]
    facts: Sequence[Json]  # of each

    @classmethod
    def fit(cls, job: Job, scene: Scene, group: BandGroup) -> "Refinement | None":
        """Fits each of the job's guide dates. It is None if none can guide these bands."""
        if job.guide_dates is None or guide_ratio(job, group) is None:
            return None
        sensor = ForwardModel([band.psf for band in scene.bands], scene.scale)
        names = [band.name for band in scene.bands]
        tiles = scene.samples(SAMPLES)
        guides, regressions, facts = [], [], []
        for frame in job.guide_frames:
            guide = _reader(job.guide_dates.groups(frame), group, list(map(_window, tiles)))
            pairs = [guide(_window(x)).paired(x.observations, x.scale) for x in tiles]
            if regression := Regression.fit(sensor, pairs, kinship=OTHER_SENSOR):
                guides.append(guide)
                regressions.append(regression)
                facts.append({"id": job.guide_dates.described(frame).id, **regression.facts(names)})
        if not any(x.explained.max() > LEAST_EXPLAINED for x in regressions):
            scene.warnings.append(
                "The finer sensor's nearest dates show little of this ground as it is here, so "
                "they add little. Add clear dates that are nearer in time."
            )
        return cls(guides, regressions, facts) if guides else None

    def __call__(self, alone: Floats, tile: Tile) -> Floats:
        """Returns a tile's result (band, y × scale, x × scale), from that without these dates."""
        frames, window = tile.observations, _window(tile)
        for guide in self.guides:
            guide.fetch_ahead(window)
        pairs = (guide(window).paired(frames, tile.scale) for guide in self.guides)
        fits = zip(self.regressions, pairs, strict=True)
        return blended(alone, [fit(pair, frames.seen) for fit, pair in fits if pair.usable.any()])


def guide_ratio(job: Job, group: BandGroup) -> int | None:
    """Returns how many pixels of the job's guide dates span one of a group's, if they guide it."""
    if job.guide_dates is None or not job.guide_frames or job.is_wide(group.bands[0].name):
        return None
    finest = job.guide_dates.groups(job.guide_frames[0])[0]
    ratio = group.grid.transform.a / finest.grid.transform.a
    is_nested = abs(ratio - round(ratio)) < NESTING_TOLERANCE * ratio
    return round(ratio) if is_nested and round(ratio) > 1 else None


def laid_on_guide(
    job: Job, group: BandGroup, alignment: Alignment, windows: Sequence[Window]
) -> Alignment:
    """Moves all frames alike, so that the result lies on the nearest guide date that matches."""
    dates: GuideDates | None = job.guide_dates
    ratio = guide_ratio(job, group)
    if dates is None or ratio is None or not dates.places_result:
        return alignment
    base = alignment.frames[alignment.base]
    windows = windows[:: -(-len(windows) // SAMPLES)]
    shown = [
        on_grid(*read_aligned(group.only([base]), alignment.only(base), x))[0] for x in windows
    ]
    sensor = ForwardModel([band.psf for band in group.bands], ratio)
    for frame in job.guide_frames:
        guide = _reader(dates.groups(frame)[:1], group, windows)
        pairs = []
        for bands, seen in zip(shown, map(guide, windows), strict=True):
            fine = on_output_grid(seen.pixels, ratio, seen.offset_px, ratio)
            pairs.append(GuidePair.of(fill_gaps(bands), fine, np.isfinite(bands) & seen.seen))
        fit = Regression.fit(sensor, pairs, kinship=OTHER_SENSOR)
        if fit and fit.explained.max() > LEAST_EXPLAINED:
            move = Motion.shift(fit.footprint.shift_px, alignment.motion.shape)
            return replace(alignment, motion=alignment.motion + move)
    return alignment


def _reader(
    guides: Sequence[BandGroup], group: BandGroup, windows: Sequence[Window]
) -> NestedGuide:
    """Returns the reader of one date's bands of up to two grids, in windows of the group."""
    fine = guides[0]
    ratio, (down, across) = fine.nesting_in(group)
    read: ReadGuide
    if len(guides) == 1:
        dy, dx = fine.grid_offsets_px[fine.frames[0]].tolist()
        read = FrameGuide(fine, 1, (-dy, -dx))  # its pixels as they are
        return NestedGuide(read, 1, guides, ratio, (down + dy, across + dx))
    coarse = guides[1]
    unit, inset_px = fine.nesting_in(coarse)
    top, left = down - inset_px[0], across - inset_px[1]
    own = [x.scaled(ratio).moved(-round(top), -round(left)).coarsened(unit) for x in windows]
    read = MixedGuide.fit(FrameGuide(fine, unit, inset_px), FrameGuide(coarse, 1, (0, 0)), own)
    return NestedGuide(read, unit, guides[:2], ratio, (top, left))


def _window(tile: Tile) -> Window:
    return Window(*tile.origin, *tile.observations.seen.shape[1:])
