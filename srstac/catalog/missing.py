"""Which stored values are no measurements, whether or not a file or an array declares them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Flags = NDArray[np.bool_]

# Ground is not exactly black, or exactly anything, along so many pixels. Not measured.
RUN_PX = 8
_USUAL_FILL = (-9999, -32768)
_LARGEST = 1e30  # beyond lies the fill of floats, such as -3.4e38


def is_coded(stored: NDArray[Any], codes: Sequence[float]) -> Flags:
    """Flags the values that are one of these codes, or one that no product uses for data."""
    missing = np.zeros(stored.shape, bool)
    if stored.dtype.kind == "f":
        missing = ~(np.abs(stored) < min(_LARGEST, float(np.finfo(stored.dtype).max)))
    if stored.dtype.kind in "if":
        codes = (*codes, *_USUAL_FILL)
    for code in set(codes):
        with np.errstate(over="ignore"):  # a code need not fit the type
            missing |= stored == code
    return missing


def in_runs(flags: Flags) -> Flags:
    """Keeps the flags that lie in a long run along a row or a column, as a collar's pixels do."""
    found = np.zeros_like(flags)
    if not flags.any():
        return found
    for axis in (-1, -2):
        line, marked = np.moveaxis(flags, axis, 0), np.moveaxis(found, axis, 0)
        count = max(len(line) - RUN_PX + 1, 0)
        starts = np.logical_and.reduce([line[k : k + count] for k in range(RUN_PX)])
        for k in range(RUN_PX):
            marked[k : k + count] |= starts
    return found
