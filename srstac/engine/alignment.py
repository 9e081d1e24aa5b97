"""Where a scene's frames lie against each other, and in what light."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from srstac.cores import map_on_cores
from srstac.engine.groups import BandGroup, red_band, red_motion_index
from srstac.imaging import Floats, Motion, Radiometry, interpolate
from srstac.imaging.filters import fill_gaps
from srstac.imaging.parallax import displaced_share
from srstac.imaging.radiometry import measure_radiometry
from srstac.imaging.registration import Estimator, Samples, register, whole_pixel_align
from srstac.plugin import is_radar
from srstac.windows import Window

TRIED_BASES = 3  # of a composite; not measured
PARALLAX_SAMPLES = 3  # of the frames, and of the windows; no measurement is on record
PARALLAX_SHARE = 0.12  # waves and traffic give real revisits up to 0.07


@dataclass(frozen=True, eq=False)
class Alignment:
    """The frames that a run uses, and how each is moved against the result."""

    frames: Sequence[int]  # indices into the stack
    base: int  # index into `frames`: the reference, or the frame that a composite starts from
    composite: bool
    motion: Motion  # nodes are (frame, band or 1, 2, rows, cols)
    unregistered: Sequence[int]  # frames of the stack that only their georeferencing placed
    fillers: Sequence[int]  # indices into `frames`: those that count only where no other saw
    has_parallax: bool
    is_on_control: bool = False  # whether the result lies on the control frames of its series

    @property
    def lead(self) -> int | None:
        """The frame that a composite follows, as a median of such views would be a smear."""
        return self.base if self.composite and self.has_parallax else None

    @property
    def is_median(self) -> bool:
        """Whether the result has the light and place of the frames' median, not of one frame."""
        return self.composite and not self.has_parallax

    @property
    def reference(self) -> int | None:
        """The reference's index into `frames`, or None for a composite."""
        return None if self.composite else self.base

    def over(self, window: Window) -> tuple[Floats, int]:
        """Returns the shifts in a window, and the margin that holds every sample nearest to it."""
        shifts_px = self.motion.over(*window)
        return shifts_px, int(np.abs(shifts_px).max() + 0.501)  # a half rounds up, with room

    def aligned(self, pixels: Floats, shifts_px: Floats, margin_px: int) -> tuple[Floats, Floats]:
        """Aligns frames by whole pixels, and keeps of a filler only what no other frame saw."""
        raw, offsets_px = whole_pixel_align(pixels, shifts_px, margin_px)
        if fillers := list(self.fillers):
            is_seen = np.isfinite(np.delete(raw, fillers, axis=0)).any(axis=0)
            raw[fillers] = np.where(is_seen, np.nan, raw[fillers])
        return raw, offsets_px

    def only(self, frame: int) -> "Alignment":
        """Returns the alignment of one of the stack's frames as a reference, in the same place."""
        motion = Motion(self.motion.nodes_px[[self.frames.index(frame)]], self.motion.shape)
        return Alignment([frame], 0, False, motion, [], [], False, self.is_on_control)

    def on_coarser(self, group: BandGroup, finest: BandGroup) -> "Alignment":
        """Returns the same alignment for bands on a coarser grid, so that all bands agree."""
        return self._on(group, finest, 1 / finest.nesting_in(group)[0], group.shape)

    def on_finer(self, guide: BandGroup, group: BandGroup) -> "Alignment":
        """Returns the same alignment for a guide, onto the grid that is nested in the group's."""
        ratio, inset = guide.nesting_in(group)
        guide = replace(guide, grid_offsets_px=guide.grid_offsets_px + inset)
        return self._on(guide, group, ratio, (ratio * group.shape[0], ratio * group.shape[1]))

    def _on(
        self, target: BandGroup, source: BandGroup, factor: float, shape: tuple[int, int]
    ) -> "Alignment":
        """Moves red's motion to another grid, with `factor` pixels to one of the source's."""
        own, other = (g.grid_offsets_px[self.frames, None, :, None, None] for g in (target, source))
        nodes = self.motion.nodes_px
        nodes = nodes[:, [red_motion_index(source, nodes)]]
        return replace(self, motion=Motion((nodes - other) * factor + own, shape))


def align(
    group: BandGroup,
    survey: Samples,
    base: int,
    composite: bool,
    estimator: Estimator,
    aligns_bands: bool,
) -> tuple[Alignment, dict[int, str]]:
    """Registers the group's frames to its frame `base`. Also returns why any were dropped.

    A composite takes another base if most frames do not match that one.
    """
    grid_offsets = group.grid_offsets_px[group.frames]
    clear = np.asarray(np.isfinite(survey.windows).any(axis=2))
    has_speckle = all(is_radar(band.units) for band in group.bands)
    motions = {}
    dropped = {}
    unregistered = []
    base_band = red_band(group) if aligns_bands else None
    bases = [base]
    if composite and not has_speckle:  # the clearest frame may be full of unmasked cloud
        by_clearness = np.argsort(-clear.sum(axis=(0, 2, 3)), kind="stable").tolist()
        bases = list(dict.fromkeys([base, *by_clearness]))[:TRIED_BASES]
    base, matched = _best_base(survey, bases, base_band, estimator)
    for frame, motion in enumerate(matched):
        overlap = (clear[:, frame] & clear[:, base]).any()
        if motion is not None:
            motions[frame] = motion
        elif composite or (has_speckle and overlap):  # its own georeferencing has to do
            nominal = grid_offsets[frame] - grid_offsets[base]
            motions[frame] = Motion.shift(nominal[None], group.shape)
            unregistered.append(group.frames[frame])
        elif overlap:
            dropped[group.frames[frame]] = "could not be registered: no texture in common"
        else:
            dropped[group.frames[frame]] = "no clear pixels where the reference has them"

    kept = list(motions)
    nodes = Motion.stack(list(motions.values())).nodes_px
    has_parallax = _has_parallax(survey, motions, base)
    if composite and not has_parallax:  # what the frames' own georeferencing gives in the median
        red = nodes[:, red_motion_index(group, nodes)]
        misplaced = red - grid_offsets[kept, :, None, None]
        is_placed = np.array([group.frames[frame] not in unregistered for frame in kept])
        nodes = nodes - np.median(misplaced[is_placed], axis=0)
    else:
        nodes = nodes + grid_offsets[base, :, None, None]
    fillers = []
    if not has_speckle:  # speckle hides a radar frame's texture, and its georeferencing is exact
        fillers = [n for n, frame in enumerate(kept) if group.frames[frame] in unregistered]
    alignment = Alignment(
        frames=[group.frames[frame] for frame in kept],
        base=kept.index(base),
        composite=composite,
        motion=Motion(nodes, group.shape),
        unregistered=unregistered,
        fillers=fillers,
        has_parallax=has_parallax,
    )
    return alignment, dropped


def _best_base(
    survey: Samples, bases: Sequence[int], base_band: int | None, estimator: Estimator
) -> tuple[int, list[Motion | None]]:
    """Registers all frames to the first base that most match, or else to the one that fits best."""
    tried = {}
    for base in bases:
        tried[base] = register(survey, base, base_band, estimator)
        if 2 * sum(map(bool, tried[base])) > len(tried[base]):
            break
    return max(tried.items(), key=lambda pair: sum(map(bool, pair[1])))


def _has_parallax(survey: Samples, motions: Mapping[int, Motion], base: int) -> bool:
    """Tells whether half of a few frames show the ground elsewhere than their motion has it."""
    others = [frame for frame in motions if frame != base]
    windows = range(0, len(survey.windows), ceil(len(survey.windows) / PARALLAX_SAMPLES))

    def share(frame: int) -> float:
        shares = []
        for window in windows:
            pair = survey.windows[window, [base, frame], :1]
            place = (*survey.origins[window], *pair.shape[-2:])
            shifts_px = (motions[k].over(*place)[:1] for k in (base, frame))
            fixed, moving = (
                np.where(np.isfinite(pixels), interpolate(fill_gaps(pixels), -shift), np.nan)[0]
                for pixels, shift in zip(pair, shifts_px, strict=True)
            )
            shares.append(displaced_share(fixed, moving))
        return float(np.mean([x for x in shares if x is not None] or [0]))

    shares = map_on_cores(share, others[:: ceil(len(others) / PARALLAX_SAMPLES) or 1])
    return bool(shares and np.median(shares) > PARALLAX_SHARE)


def calibrate(group: BandGroup, alignment: Alignment, windows: Sequence[Window]) -> Radiometry:
    """Measures the light and the noise of the aligned frames in these windows."""
    group.fetch_ahead(windows)
    samples = map_on_cores(lambda w: read_aligned(group, alignment, w), windows)
    return measure_radiometry(samples, alignment.base, alignment.is_median)


def read_aligned(group: BandGroup, alignment: Alignment, window: Window) -> tuple[Floats, Floats]:
    """Reads the frames (frame, band, y, x), aligned by whole pixels, and their samples' offsets."""
    shifts_px, margin_px = alignment.over(window)
    return alignment.aligned(group.read(window.grown(margin_px)), shifts_px, margin_px)
