"""Makes a composite meet the neighbouring cells of a grid, without knowing anything of them.

Both sides of a border read the same windows across it. There the frames' plain median has one
light and one position, and each cell bends its own to that.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from srstac.engine.alignment import Alignment, read_aligned
from srstac.engine.groups import BandGroup, red_motion_index
from srstac.imaging import Floats, Motion, Radiometry, measure_radiometry
from srstac.imaging.motion import MAX_NODES, NEGLIGIBLE_PX
from srstac.imaging.observations import median_frame
from srstac.imaging.radiometry import median
from srstac.plugin import is_radar
from srstac.windows import Window

# No measurement of these is on record.
WINDOW_PX = 96  # around a tie point
LEAST_SHARE = 0.1  # of a window, that a frame has to show to count there
THIN_SHARE = 0.5  # of the best frame's pixels; one with fewer takes its light from the others


@dataclass(frozen=True, eq=False)
class Borders:
    """A cell's frames, and the points on its sides at which it has to meet its neighbours."""

    group: BandGroup
    tie_points: Mapping[str, Sequence[tuple[float, float]]]  # by side: x and y in the CRS

    def windows(self, shape: Sequence[int] = (WINDOW_PX, WINDOW_PX)) -> list[Window]:
        """Returns a window around each tie point."""
        points = {point for points in self.tie_points.values() for point in points}
        return [self._window(point, shape) for point in sorted(points)]

    def align_to_neighbours(self, alignment: Alignment) -> Alignment:
        """Bends the motion so that each border lies where the frames' median does."""
        group = self.group.only(alignment.frames)
        nodes = alignment.motion.nodes_px
        red = Motion(nodes[:, red_motion_index(group, nodes)], group.shape)
        is_placed = ~np.isin(alignment.frames, alignment.unregistered)

        def misplaced(window: Window) -> Floats | None:
            there = _shows(group.read(window)) & is_placed
            if not there.any():
                return None
            shifts_px = red.over(*window).mean(axis=(-2, -1)) - group.grid_offsets_px[group.frames]
            return np.asarray(np.median(shifts_px[there], axis=0))

        if (field := self._field(misplaced)) is None:
            return alignment
        if np.ptp(field, axis=(1, 2)).max() < NEGLIGIBLE_PX:  # a plain shift is faster to undo
            field = field.mean(axis=(1, 2), keepdims=True)
        elif nodes.shape[-2:] != (1, 1):
            field = _resized(field, nodes.shape[-2:])
        return replace(alignment, motion=Motion(nodes - field, group.shape))

    def fit_light(
        self, alignment: Alignment, light: Radiometry, windows: Sequence[Window]
    ) -> tuple[Radiometry, "SeamCorrection | None"]:
        """Completes the `light` from the cell's own `windows`, and fits its seam correction."""
        group = self.group
        if is_radar(group.bands[0].units):  # it keeps its power
            return self._calibrate_partial_frames(alignment, light, windows), None
        if any(files and files.reader.resamples for files in group.files):
            # A resampled pixel's last digits depend on the window in which it is read.
            calibrating, correcting = self, replace(self, group=replace(group, kept={}))
        else:
            calibrating = correcting = self._in_memory(alignment, windows[0].shape)
        light = calibrating._calibrate_partial_frames(alignment, light, windows)
        return light, correcting._seam_correction(alignment, light)

    def _in_memory(self, alignment: Alignment, shape: Sequence[int]) -> "Borders":
        """Keeps what aligned windows of `shape` and of the usual side need at each tie point."""
        kept = dict(self.group.kept)
        for pair in zip(self.windows(), self.windows(shape), strict=True):
            needed = Window.hull(*(window.grown(alignment.over(window)[1]) for window in pair))
            if not any(around.overlap(needed) == needed for around in kept):
                kept[needed] = dict(zip(self.group.frames, self.group.read(needed), strict=True))
        return replace(self, group=replace(self.group, kept=kept))

    def _calibrate_partial_frames(
        self, alignment: Alignment, light: Radiometry, windows: Sequence[Window]
    ) -> Radiometry:
        """Matches a frame that the cell's own `windows` hardly show to the frames that they do."""
        samples = [read_aligned(self.group, alignment, window) for window in windows]
        counts = sum(np.isfinite(raw).sum(axis=(1, 2, 3)) for raw, _ in samples)
        thin = counts < THIN_SHARE * np.max(counts)
        if not thin.any():
            return light
        on_borders = self.windows(windows[0].shape)
        samples += [read_aligned(self.group, alignment, window) for window in on_borders]

        def beside_others(raw: Floats, offsets_px: Floats) -> tuple[Floats, Floats]:
            anchor = median_frame(light.level(raw)[~thin], offsets_px[~thin])
            anchor = np.where(np.isfinite(raw[~thin]).any(axis=0), anchor, np.nan)
            return np.array([anchor, *raw[thin]]), np.array([0 * offsets_px[0], *offsets_px[thin]])

        matched = measure_radiometry([beside_others(*sample) for sample in samples], 0, False)
        gain, bias = light.gain.copy(), light.bias.copy()
        gain[thin], bias[thin] = matched.gain[1:], matched.bias[1:]
        return replace(light, gain=gain, bias=bias)

    def _seam_correction(self, alignment: Alignment, light: Radiometry) -> "SeamCorrection | None":
        """Fits what gives the borders the plain median's light. None if they show no ground."""

        def gain_and_bias(window: Window) -> Floats | None:
            raw, offsets_px = read_aligned(self.group, alignment, window)
            seen = np.isfinite(raw).any(axis=0).all(axis=0)
            there = _shows(raw)
            if not there.any() or not seen.any():
                return None
            plain = median(raw)
            own = median_frame(light.level(raw), offsets_px)
            gain = np.median(light.gain[there], axis=0)
            return np.column_stack([gain, plain[:, seen].mean(1) - gain * own[:, seen].mean(1)])

        field = self._field(gain_and_bias)
        return None if field is None else SeamCorrection(field, self.group.shape)

    def _window(self, point: tuple[float, float], shape: Sequence[int]) -> Window:
        col, row = ~self.group.grid.transform @ point
        return Window(round(row) - shape[0] // 2, round(col) - shape[1] // 2, *shape)

    def _field(self, measure: Callable[[Window], Floats | None]) -> Floats | None:
        """Spreads what `measure` finds at the tie points over the cell, as (..., rows, cols).

        On a side, the field depends on that side's tie points alone. It is None if nothing is
        found.
        """
        found = {window: measure(window) for window in self.windows()}
        rows, cols = np.meshgrid(*[np.linspace(0, 1, MAX_NODES)] * 2, indexing="ij")
        distances = {"top": rows, "bottom": 1 - rows, "left": cols, "right": 1 - cols}
        total, weights = np.zeros(()), np.zeros(())
        for side, points in self.tie_points.items():
            axis = int(side in ("top", "bottom"))
            windows = sorted(self._window(point, (WINDOW_PX, WINDOW_PX)) for point in points)
            by_centre = {window.origin[axis] + WINDOW_PX // 2: found[window] for window in windows}
            known = {centre: value for centre, value in by_centre.items() if value is not None}
            if known:
                along = (rows, cols)[axis] * self.group.shape[axis]
                shares = [np.interp(along, list(known), one) for one in np.eye(len(known))]
                weight = 1 / (distances[side] + 1e-4) ** 2
                total = total + weight * np.tensordot(list(known.values()), shares, (0, 0))
                weights = weights + weight
        return total / weights if weights.any() else None


@dataclass(frozen=True, eq=False)
class SeamCorrection:
    """A smooth change of light over a cell, by which it meets its neighbours."""

    nodes: Floats  # (band, 2, rows, cols): a gain and a bias, bilinear in between
    shape: tuple[int, int]  # of the scene

    def __call__(self, pixels: Floats, window: Window) -> Floats:
        """Corrects (band, y, x) that shows a window of input pixels, on any finer grid."""
        factor = pixels.shape[-1] // window.width
        shape = (factor * self.shape[0], factor * self.shape[1])
        fields = (Motion(band, shape).over(*window.scaled(factor)) for band in self.nodes)
        return np.array([gain * x + bias for x, (gain, bias) in zip(pixels, fields, strict=True)])


def _shows(raw: Floats) -> np.ndarray:
    """Tells for each frame whether it has enough data in a window to count there."""
    return np.asarray(np.isfinite(raw).mean(axis=(1, 2, 3)) > LEAST_SHARE)


def _resized(field: Floats, shape: tuple[int, ...]) -> Floats:
    """Interpolates a field onto (rows, cols) nodes."""
    return Motion(field, (shape[0], shape[1])).over(0, 0, *shape)
