"""The control frames of a series, on which all its results lie.

They are a few of its clearest frames. The series lies where they do in the median, so that one
misplaced date moves nothing. Every item records them, and a later run takes the same.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy import ndimage

from srstac.engine.alignment import Alignment, align
from srstac.engine.groups import (
    BandGroup,
    clear_windows,
    read_samples,
    red_band,
    red_motion_index,
)
from srstac.errors import ReadError
from srstac.imaging import (
    Floats,
    Motion,
    WindowPair,
    block_mean,
    estimate_motion,
    fill_gaps,
    smooth,
)
from srstac.imaging.lending import LEAST_LIKENESS, LIKENESS_SIGMAS_PX
from srstac.imaging.motion import NEGLIGIBLE_PX
from srstac.plugin import is_radar
from srstac.schema import ControlFrame
from srstac.windows import Window

CONTROL_FRAMES = 7  # their median has under half of one frame's error, if those are independent
WITNESSES = 3  # control frames that place a result; their median outvotes one false match
MAX_APART_PX = 0.4  # from that median; true matches of the training towns differ by up to 0.36
LEAST_TILTED_PX = 1024  # a scene's side; no date of the training series is tilted within less
SURE_AREA_PX = 48**2  # in 32² pixels, the training farmland has false matches of 3 pixels
USUAL_SHIFT_PX = 1.0  # Sentinel-2's stated error between dates is less
SPECKLE_DOUBT_PX = 0.1  # radar is placed by its orbit better than speckle lets a match tell
_NESTING_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Control:
    """The control frames, the clearest first, and their pixels."""

    frames: Sequence[ControlFrame]  # as items record them
    group: BandGroup
    at_hand: Mapping[int, ControlFrame]  # those that the source has, by frame of the group

    def aligned(
        self, group: BandGroup, alignment: Alignment, ids: Sequence[str], windows: Sequence[Window]
    ) -> Alignment:
        """Moves all frames of a result alike, so that it lies on the control frames.

        It stays where it is unless they agree on the move.

        Args:
            group: The finest bands of the result's frames.
            alignment: Where those lie against each other.
            ids: Of the stack's frames.
            windows: In which the base frame is clear.
        """
        has_speckle = is_radar(group.bands[0].units)
        moves = list(islice(self._moves(group, alignment, ids, windows), WITNESSES))
        if moves:
            each_px = Motion.stack([without_bends(move) for move in moves]).nodes_px
            move_px = np.median(each_px, axis=0)
            apart_px = np.abs(each_px - move_px).max(axis=(1, 2, 3))
        if not moves or (apart_px < MAX_APART_PX).sum() < min(2, len(self.at_hand)):
            return replace(alignment, is_on_control=has_speckle)
        motion = alignment.motion
        if np.abs(move_px).max() > (SPECKLE_DOUBT_PX if has_speckle else NEGLIGIBLE_PX):
            motion += Motion(move_px, motion.shape)
        return replace(alignment, motion=motion, is_on_control=True)

    def _moves(
        self, group: BandGroup, alignment: Alignment, ids: Sequence[str], windows: Sequence[Window]
    ) -> Iterator[Motion]:
        """Yields the move that each control frame asks for. Those of the result need no match."""
        nesting = self._nesting(group)
        if nesting is None:
            return
        nodes = alignment.motion.nodes_px
        red_px = dict(zip(alignment.frames, nodes[:, red_motion_index(group, nodes)], strict=True))
        placed = {ids[frame]: frame for frame in red_px if frame not in alignment.unregistered}
        for control in self.at_hand.values():
            if (frame := placed.get(control.id)) is not None:
                wanted_px = group.grid_offsets_px[frame] + control.shift_px
                yield Motion(wanted_px[:, None, None] - red_px[frame], group.shape)

        base = alignment.frames[alignment.base]
        shown = group.only([base])
        if nodes.shape[1] > 1:  # the bands lie apart, and red tells the frame's place
            shown = shown.only_band(red_band(group) or 0)
        for index in (k for k, control in self.at_hand.items() if control.id not in placed):
            if motion := self._match(shown, windows, index, *nesting):
                yield Motion(motion.nodes_px - red_px[base], group.shape)

    def _match(
        self, frame: BandGroup, windows: Sequence[Window], index: int, ratio: int, corner_px: Floats
    ) -> Motion | None:
        """Returns a frame's motion on the series' ground, by control frame `index` of the group."""
        names = [band.name for band in self.group.bands]
        own = [k for k, band in enumerate(frame.bands) if band.name in names]
        theirs = [names.index(frame.bands[k].name) for k in own]
        if not own:
            return None
        whole_px = np.round(corner_px).astype(int)
        places = [window.scaled(ratio).moved(*whole_px.tolist()) for window in windows]
        control = self.group.only([index])
        try:
            control.fetch_ahead(places)
            fixed = [block_mean(control.read(place)[0, theirs], ratio) for place in places]
        except ReadError:  # another control frame serves as well
            return None
        moving = [frame.read(window)[0, own] for window in windows]
        pairs = list(map(WindowPair, fixed, moving, (window.origin for window in windows)))
        motion = _sure_motion(pairs, frame.shape)
        if motion is None:
            return None
        control_px = self.group.grid_offsets_px[index] + self.at_hand[index].shift_px
        return motion + Motion.shift((control_px + whole_px - corner_px) / ratio, frame.shape)

    def _nesting(self, group: BandGroup) -> tuple[int, Floats] | None:
        """Returns how many control pixels span one of a group's, and its corner (y, x) in them."""
        relative = ~self.group.grid.transform @ group.grid.transform
        ratio = round(relative.a)
        is_whole = np.allclose([relative.a, relative.e], ratio, rtol=_NESTING_TOLERANCE)
        if self.group.grid.crs != group.grid.crs or not is_whole:
            return None
        return ratio, np.array([relative.f, relative.c])


def _sure_motion(pairs: Sequence[WindowPair], shape: tuple[int, int]) -> Motion | None:
    """Matches two frames, but believes a large shift only if enough ground is then alike."""
    motion = estimate_motion(pairs, shape)
    if motion is None or np.abs(motion.mean_px).max() < USUAL_SHIFT_PX:
        return motion
    fixed = np.hstack([_detail(pair.fixed) for pair in pairs])
    moved = np.hstack([
        ndimage.shift(_detail(pair.moving), (0, *motion.mean_px), order=1, cval=np.nan)
        for pair in pairs
    ])  # fmt: skip
    is_shared = np.isfinite(fixed + moved).all(axis=0)
    if is_shared.sum() < SURE_AREA_PX:
        return None
    fixed, moved = fixed[:, is_shared], moved[:, is_shared]
    powers = (fixed**2).sum(axis=1) * (moved**2).sum(axis=1)
    is_alike = (fixed * moved).sum(axis=1) > LEAST_LIKENESS * np.sqrt(powers)
    return motion if is_alike.any() else None


def _detail(pixels: Floats) -> Floats:
    """Returns the detail (band, y, x) in which dates are compared, with NaN in the gaps."""
    narrow, wide = (smooth(fill_gaps(pixels), sigma_px) for sigma_px in LIKENESS_SIGMAS_PX)
    return np.where(np.isfinite(pixels), narrow - wide, np.nan)


def without_bends(motion: Motion) -> Motion:
    """Returns the plane that fits a motion best, or in a small scene its mean.

    Shadows and crops pass for bends of over half a pixel, which would distort the result.
    """
    rows, cols = motion.nodes_px.shape[-2:]
    if max(motion.shape) < LEAST_TILTED_PX or rows * cols == 1:
        return Motion.shift(motion.mean_px, motion.shape)
    design = np.column_stack([np.ones(rows * cols), *np.indices((rows, cols)).reshape(2, -1)])
    fitted = motion.nodes_px.reshape(-1, rows * cols) @ design @ np.linalg.pinv(design)
    return Motion(fitted.reshape(motion.nodes_px.shape), motion.shape)


def median_shifts_px(group: BandGroup) -> dict[int, tuple[float, float]]:
    """Measures how far each frame's ground has to move to lie where all do in the median.

    The group's frames come clearest first. Those that match no other are left out.
    """
    windows = clear_windows(group, group.frames[0])
    if not windows:
        return {}
    survey, group = read_samples(group, windows)
    alignment, _ = align(group, survey, 0, True, _sure_motion, aligns_bands=False)
    shifts_px = alignment.motion.mean_px[:, 0] - group.grid_offsets_px[alignment.frames]
    shifts_px = np.round(shifts_px, 3) + 0.0
    return {
        frame: (dy, dx)
        for frame, (dy, dx) in zip(alignment.frames, shifts_px.tolist(), strict=True)
        if frame not in alignment.unregistered
    }
