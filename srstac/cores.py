"""The cores of this process: its lasting threads, and how BLAS and the allocator serve them."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import copy_context
from functools import cache, lru_cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from srstac.process import shared

T = TypeVar("T")
R = TypeVar("R")

# No measurement is on record for these.
_READER_THREADS = 8
_KEPT_FREE_BYTES = 2**29  # that the heap may hold before it shrinks
_LEAST_MAPPED_BYTES = 2**25  # a smaller array comes from the heap

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8  # from malloc.h

_claimed = threading.Event()


def core_count() -> int:
    from dask.system import CPU_COUNT  # it knows a container's limit, and is slow to import

    return int(CPU_COUNT)


def map_on_cores(function: Callable[[T], R], arguments: Iterable[T]) -> list[R]:
    """Calls a function on each argument, in parallel threads.

    All callers share one thread for each core, so tiles may call it.

    Args:
        function: What to call, with one argument. It has to be safe in several threads at once.
        arguments: One for each call.

    Returns:
        The results, in the order of the arguments.
    """
    if threading.current_thread().name.startswith("srstac-core"):  # it would wait for itself
        return list(map(function, arguments))
    context = copy_context()
    pool = _lasting_threads("srstac-core", core_count(), os.getpid())
    return list(pool.map(lambda argument: context.copy().run(function, argument), arguments))


def reader_threads(count: int = _READER_THREADS, job: str = "read") -> ThreadPoolExecutor:
    """Returns threads for waiting on disks and the network.

    Each `job` has its own, so that none queues for another.
    """
    return _lasting_threads(f"srstac-{job}", count, os.getpid())


@cache
def _lasting_threads(name: str, count: int, process: int) -> ThreadPoolExecutor:
    """Returns the one pool of this name and size. `process` gives a forked child its own."""
    return ThreadPoolExecutor(count, name)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keeps BLAS from using threads of its own, which only spin where every core has a task.

    Returns:
        A context manager. Unlike threadpoolctl's, it may overlap with one in another thread.
    """
    with _blas_limits() as undo:
        reader_threads(1, "blas").submit(_limit_blas, undo).result()
        pools = _thread_pools(len(sys.modules))
        with pools.limit(limits=1):  # for what each thread sets for itself, such as MKL
            yield


@shared
@contextmanager
def _blas_limits() -> Iterator[ExitStack]:
    """Holds limits for one thread, as only the thread that has set OpenBLAS's may lift it."""
    undo = ExitStack()
    try:
        yield undo
    finally:
        reader_threads(1, "blas").submit(undo.close).result()


def _limit_blas(undo: ExitStack) -> None:
    """Limits the libraries that are loaded by now. A limit without effect is not kept."""
    pools = _thread_pools(len(sys.modules))
    earlier = pools.info()
    with ExitStack() as limit:
        limit.enter_context(pools.limit(limits=1, user_api="blas"))
        if pools.info() != earlier:
            undo.push(limit.pop_all())


@lru_cache(maxsize=1)
def _thread_pools(module_count: int) -> ThreadpoolController:
    """Finds the loaded libraries that have threads. That is slow, and only an import adds one."""
    return ThreadpoolController()


def claim_process() -> None:
    """Marks this process as one that ends with our command, and tunes its allocator for good."""
    _claimed.set()
    keep_freed_memory()


def is_our_process() -> bool:
    """Tells whether our command has claimed this process, which else is a caller's."""
    return _claimed.is_set()


@cache
def keep_freed_memory() -> None:
    """Keeps freed arrays for the next tile, as fetching their pages anew takes a tenth of its time.

    A Dask worker would return every one of them to the system, which triples that time.
    It cannot be undone, so it is not for a caller's process.
    """
    _call("mallopt", M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)
    _call("mallopt", M_ARENA_MAX, 1)  # so that any thread can use what another has freed
    _call("mallopt", M_MMAP_THRESHOLD, _LEAST_MAPPED_BYTES)


def release_freed_memory() -> None:
    """Returns freed memory to the system, as new threads may not get what finished ones freed."""
    _call("malloc_trim", 0)


def _call(function: str, *arguments: int) -> None:
    """Calls a function of glibc's allocator. Under another C library it does nothing."""
    with suppress(AttributeError, OSError, TypeError):
        getattr(ctypes.CDLL(None), function)(*arguments)
