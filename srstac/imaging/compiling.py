"""Compiles loops that no array operation can express. Imports numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

__all__ = ["compiled_loop"]

F = TypeVar("F", bound=Callable[..., Any])

_FAST = {"reassoc", "contract", "arcp"}  # all but what would do away with NaN
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _FAST}


def compiled_loop(function: F) -> F:
    """Compiles a function at its first call, and keeps the result on disk for the next run.

    Args:
        function: A function of arrays and numbers that numba can compile without Python objects.

    Returns:
        The compiled function. It releases the GIL, may reorder its arithmetic, and divides by zero
        as NumPy does.
    """
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere to keep it, which only costs compile time
        return cast(F, numba.njit(**_OPTIONS)(function))


def inlined_step(function: F) -> F:
    """Compiles a function into each loop that calls it, where a call would cost more than it."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))
