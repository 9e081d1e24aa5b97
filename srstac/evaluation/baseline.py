"""The bicubic baseline, from the window of its input that a result carries."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from srstac.engine.tiles import Window
from srstac.evaluation.windows import read_bands
from srstac.imaging import Floats, block_repeat, fill_gaps, upsample
from srstac.stack.model import grid_of

MAX_WINDOW_PX = 1024  # of the result; it is held in memory


@dataclass(frozen=True, eq=False)
class Baseline:
    """Both images are (band, y, x), with the same gaps."""

    window: Window
    result: Floats
    bicubic: Floats


def baseline_of(result: xr.Dataset, names: Sequence[str], scale: int) -> Baseline | None:
    """None if the result carries no input, or has been cut to a part without it."""
    if (window := window_of(result, names[0], scale)) is None:
        return None
    before = result["before"].sel(band=list(names))
    whole = _place(result, names[0], scale)
    rows, cols = window.slices(whole)
    # With a margin for the spline, where there is one.
    top, left = (max(span.start // scale - 8, 0) for span in (rows, cols))
    coarse = before[:, top : rows.stop // scale + 8, left : cols.stop // scale + 8].values
    gaps = block_repeat(np.isnan(coarse), scale)
    bicubic = np.where(gaps, np.nan, upsample(fill_gaps(coarse), scale))
    enlarged = Window(whole.top + top * scale, whole.left + left * scale, *bicubic.shape[1:])
    pair = np.stack([read_bands(result, names, window), bicubic[:, *window.slices(enlarged)]])
    pair[:, np.isnan(pair).any(axis=0)] = np.nan
    return Baseline(window, *pair)


def with_its_input(result: xr.Dataset, names: Sequence[str], scale: int) -> tuple[Floats, Floats]:
    """The middle of the input that a result carries, and the result there. NaN in the gaps."""
    before, whole = result["before"].sel(band=list(names)), _place(result, names[0], scale)
    sizes = np.minimum(before.shape[1:], MAX_WINDOW_PX // scale)
    middle = Window(*((before.shape[1:] - sizes) // 2).tolist(), *sizes.tolist())
    top, left, height, width = middle.scaled(scale)
    fine = read_bands(result, names, Window(whole.top + top, whole.left + left, height, width))
    return before[:, *middle.slices()].values.astype(np.float32), fine


def window_of(result: xr.Dataset, band: str, scale: int) -> Window | None:
    """The part of the result for which there is a baseline."""
    if "before" not in result.coords:
        return None
    top, left, height, width = _place(result, band, scale).overlap(
        Window(0, 0, *result[band].shape)
    )
    rows, cols = min(height, MAX_WINDOW_PX), min(width, MAX_WINDOW_PX)
    middle = Window(top + (height - rows) // 2, left + (width - cols) // 2, rows, cols)
    return middle if rows and cols else None


def _place(result: xr.Dataset, band: str, scale: int) -> Window:
    """Of the input's window, in the result's pixels."""
    before = grid_of(result["before"])
    left, top = ~grid_of(result[band]).transform @ (before.transform.c, before.transform.f)
    return Window(round(top), round(left), before.height * scale, before.width * scale)
