"""The held-out check: reconstructs sample windows with real frames hidden, to predict them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any

import numpy as np

from srstac.imaging import Floats, Mask, Observations, RawSamples
from srstac.imaging.observations import observe
from srstac.plugin import Scene, Tile
from srstac.quality.consistency import predict
from srstac.quality.findings import MIN_FRAMES
from srstac.quality.held_out_scores import MIN_CELLS, MIN_PIXELS, Block, prediction_sums
from srstac.quality.metrics import Sums
from srstac.windows import Window

AREA_PER_WINDOW_PX = 2_000_000  # a window costs a tile, so this holds it to 3% of them
# No measurement of the rest is on record.
MAX_WINDOWS = 9
CELL_PX = 32
MIN_CELLS_ACROSS = 3
MANY_PLANES = 500  # of frames times bands; beyond, a smaller window saves memory
MAX_WASTE = 5  # a tile this many times the window costs more than compiling for the window


@dataclass(frozen=True, eq=False)
class HeldOutCheck:
    """The check of one scene.

    Its windows, frames and rival are the same for any method and any tile size.
    """

    scene: Scene
    reconstruct: Callable[[Tile], Floats]
    tile_shape: tuple[int, int]
    halo_px: int

    def regions(self) -> list[list[Window]]:
        """Returns the groups of windows to check, or none for too few frames."""
        if len(self.scene.frames) < MIN_FRAMES:
            return []
        return check_regions(self.scene)

    def __call__(self, region: Sequence[Window]) -> Sums:
        """Returns the sums of the first window in which enough frames are clear, if any."""
        for window in region:
            # A hidden frame is a gap like a cloud, so the tile keeps the shape that was compiled.
            read = as_tile(window, self.tile_shape).grown(self.halo_px)
            if sums := self._check(read, window.slices(read)):
                return sums
        return {}

    def _check(self, read: Window, inner: tuple[slice, slice]) -> Sums:
        """Hides cells in the `inner` part of a window, and scores their prediction."""
        scene = self.scene
        tile = scene.read(*read)
        real, offsets_px = tile.observations.raw, tile.observations.offsets_px
        clear = np.asarray(np.isfinite(real[..., *inner]).all(axis=1))
        worth = np.sqrt(scene.radiometry.reliability.mean(axis=1))
        rival = scene.lead if scene.reference is None else scene.reference
        if rival is None:  # the clearest, which a single-frame method would take
            rival = int(np.lexsort([worth, clear.mean(axis=(1, 2))])[-1])
        cells = list(_cells(clear, worth, rival))
        if len(cells) < MIN_CELLS:
            return {}

        # All that is derived from the frames is derived again: anchor, light and trust.
        full = tile.observations
        hidden = real
        real = real[..., *inner].copy()
        for frame, rows, cols in cells:
            hidden[..., *inner][frame, :, rows, cols] = np.nan
        given = observe(hidden, offsets_px, scene.radiometry, scene.reference, full.lead)
        if full.samples:
            beyond = full.samples.values - full.values
            real += beyond[..., *inner] * scene.radiometry.gain[..., None, None]
            samples = full.samples._replace(values=given.values + beyond * np.isfinite(hidden))
            given = replace(given, samples=samples, helpers=full.helpers)
        del full
        tile = replace(tile, observations=given)  # which frees those that saw everything
        predicted = predict(scene, self.reconstruct(tile), given.as_sampled().offsets_px)
        given = _within(given, inner)
        return prediction_sums(scene, given, predicted[..., *inner], real, cells, rival)


def check_regions(scene: Scene) -> list[list[Window]]:
    """Splits the clear windows into as many groups as a run can afford to check.

    Each group has its central window first.
    """
    clear = np.array(scene.sample_windows)
    if len(scene.frames) * len(scene.bands) > MANY_PLANES:
        clear[:, 2:] = np.minimum(clear[:, 2:], MIN_CELLS_ACROSS * CELL_PX)
    count = np.clip(round(np.prod(scene.shape) / AREA_PER_WINDOW_PX), 1, MAX_WINDOWS)
    groups = np.array_split(clear, min(count, len(clear)))
    return [[Window(*w) for w in np.roll(g, -(len(g) // 2), axis=0).tolist()] for g in groups]


def as_tile(window: Window, tile_shape: tuple[int, int]) -> Window:
    """Extends a window to a tile's shape, unless that would waste too much."""
    height, width = np.maximum(tile_shape, window.shape).tolist()
    if height * width > MAX_WASTE * window.height * window.width:
        return window
    return Window(window.top, window.left, height, width)


def _cells(clear: Mask, worth: Floats, rival: int) -> Iterator[Block]:
    """Cuts the window up. The clear frames take turns, and reliable ones come round sooner."""
    cuts = (
        np.linspace(0, n, max(n // CELL_PX, MIN_CELLS_ACROSS) + 1).astype(int).tolist()
        for n in clear.shape[1:]
    )
    turns = np.ones(len(clear))
    for rows, cols in product(*([slice(*ends) for ends in pairwise(cut)] for cut in cuts)):
        shared = (clear[:, rows, cols] & clear[rival, rows, cols]).sum(axis=(1, 2))
        merit = shared * (shared >= MIN_PIXELS) * worth / turns
        merit[rival] = 0
        if np.count_nonzero(merit) >= MIN_FRAMES - 1:
            frame = int(merit.argmax())
            turns[frame] += 1
            yield Block(frame, rows, cols)


def _within(frames: Observations, inner: tuple[slice, slice]) -> Observations:
    """Cuts all arrays of the observations to a part of their window."""

    def cut(array: np.ndarray) -> np.ndarray:
        return array if array.shape[-2:] == (1, 1) else array[..., *inner]

    arrays: dict[str, Any] = {
        name: cut(value) for name, value in vars(frames).items() if isinstance(value, np.ndarray)
    }
    samples = frames.samples and RawSamples(*map(cut, frames.samples))
    return Observations(**arrays, samples=samples)
