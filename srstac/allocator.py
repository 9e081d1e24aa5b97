"""Steers glibc's allocator. Under another C library these do nothing."""

import ctypes
from contextlib import suppress
from functools import cache

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from malloc.h


@cache
def keep_freed_memory() -> None:
    """Dask has each freed array returned to the system, which triples the time of a tile."""
    _call("mallopt", M_TRIM_THRESHOLD, 2**29)
    _call("mallopt", M_MMAP_THRESHOLD, 2**25)


def release_freed_memory() -> None:
    """New threads may not get the memory that finished ones have freed."""
    _call("malloc_trim", 0)


def _call(function: str, *arguments: int) -> None:
    with suppress(AttributeError, OSError, TypeError):
        getattr(ctypes.CDLL(None), function)(*arguments)
