"""Compiles loops that array operations run slowly, unless there is too little work to repay that.

A module with such loops imports numba, so it is itself imported only where they are called.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np

from srstac.imaging.arrays import Array

__all__ = ["compiled_loop", "takes_loops"]

F = TypeVar("F", bound=Callable[..., Any])

# For so many input values, array operations take about as long as numba does to load its compiled
# loops, and a tenth as long as it does to compile them in a first run.
FEW_SAMPLES = 300_000

_FAST = {"reassoc", "contract", "arcp"}  # all but what would do away with NaN
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _FAST}

_is_worth_compiling = ContextVar("is_worth_compiling", default=True)


def compiled_loop(function: F) -> F:
    """Compiles a function at its first call, and keeps the result on disk for the next run.

    Args:
        function: A function of arrays and numbers that numba can compile without Python objects.

    Returns:
        The compiled function. It releases the GIL, may reorder its arithmetic, and divides by zero
        as NumPy does.
    """
    import numba

    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere to keep it, which only costs compile time
        return cast(F, numba.njit(**_OPTIONS)(function))


def inlined_step(function: F) -> F:
    """Compiles a function into each loop that calls it, where a call would cost more than it."""
    import numba

    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


@contextmanager
def working_on(sample_count: int) -> Iterator[None]:
    """Tells `takes_loops` in this thread how many input values the whole job has.

    Loops and array operations round differently, so the choice never depends on what is compiled.
    """
    earlier = _is_worth_compiling.set(sample_count > FEW_SAMPLES)
    try:
        yield
    finally:
        _is_worth_compiling.reset(earlier)


def takes_loops(array: Array) -> bool:
    """Tells whether compiled loops are to work on an array, rather than array operations.

    Args:
        array: An array of any library.

    Returns:
        False on a GPU, and in a job that is too small to repay the compiler.
    """
    return isinstance(array, np.ndarray) and _is_worth_compiling.get()
