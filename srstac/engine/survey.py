"""Chooses and reads the few windows from which a whole scene is registered and calibrated."""

from itertools import product
from math import ceil

import numpy as np

from srstac.engine.bands import BandGroup
from srstac.engine.tiles import Window
from srstac.imaging import Floats
from srstac.imaging.registration import Survey
from srstac.imaging.threads import map_on_cores

WINDOW_PX = 128
TRIES_PER_REGION = 5


def regions(shape: tuple[int, int]) -> list[list[Window]]:
    """The scene in 3 × 3 regions, or 5 × 5 if large; each as its windows, the central first."""
    size = [n // max(1, round(n / WINDOW_PX)) for n in shape]
    parts = [
        np.array_split(np.arange(n // s) * s, min(n // s, 5 if n > 4096 else 3))
        for n, s in zip(shape, size, strict=True)
    ]

    def central_first(rows: np.ndarray, cols: np.ndarray) -> list[Window]:
        windows = [Window(int(top), int(left), *size) for top, left in product(rows, cols)]
        return sorted(windows, key=lambda w: np.hypot(w.top - rows.mean(), w.left - cols.mean()))

    return [central_first(rows, cols) for rows, cols in product(*parts)]


def clear_shares(group: BandGroup) -> Floats:
    """By frame, the share of pixels with data in the central windows."""
    windows = [region[0] for region in regions(group.shape)]
    return np.asarray(np.mean([_clear(group.read(w)) for w in windows], axis=0))


def clear_windows(group: BandGroup, frame: int) -> list[Window]:
    """A window in each region where this frame has data. Empty if it has none at all."""
    alone = group.only([frame])

    def best_of(windows: list[Window], enough: float) -> Window | None:
        best, best_share = None, 0.0
        for window in windows:
            if (share := _clear(alone.read(window))[0]) > best_share:
                best, best_share = window, share
            if share > enough:
                break
        return best

    candidates = regions(group.shape)
    found = map_on_cores(lambda r: best_of(r[:: ceil(len(r) / TRIES_PER_REGION)], 0.5), candidates)
    windows = [window for window in found if window]
    # A river or a coast can slip between the tries.
    return windows or [window for region in candidates if (window := best_of(region, 0))]


def read_survey(group: BandGroup, windows: list[Window]) -> Survey:
    pixels = np.stack(map_on_cores(group.read, windows))
    return Survey(pixels, [window[:2] for window in windows], group.shape)


def _clear(pixels: Floats) -> Floats:
    return np.asarray(np.isfinite(pixels).mean(axis=(1, 2, 3)))
