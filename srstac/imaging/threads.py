"""Spreads the steps of a plan over the cores."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def map_on_cores(function: Callable[[T], R], arguments: Iterable[T]) -> list[R]:
    """With no more threads than cores, since the allocator keeps each thread's memory apart."""
    from dask.system import CPU_COUNT  # it knows a container's limit

    with ThreadPoolExecutor(CPU_COUNT) as pool:
        return list(pool.map(function, arguments))
