"""Who does the work: threads of this process, or the workers of a Dask cluster."""

import itertools
import logging
import math
import multiprocessing
import os
import sys
import threading
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from itertools import chain, zip_longest
from operator import call
from typing import Any, TypeVar
from weakref import WeakSet

from srstac.cores import (
    core_count,
    is_our_process,
    keep_freed_memory,
    one_blas_thread,
    release_freed_memory,
)
from srstac.errors import SrstacError, UsageError
from srstac.gpus import VISIBLE_GPUS, gpus_can_be_shared, visible_gpus
from srstac.process import (
    log_level,
    process_name,
    restoring_variables,
    running_methods,
    shared,
)

logger = logging.getLogger(__name__)

T = TypeVar("T")
R = TypeVar("R")

# No measurement is on record for these.
TASKS_PER_THREAD = 4  # in flight, so that the graph does not grow with the area
MAX_BATCH = 16  # arguments in one task of a cluster
MAX_JOBS = 64  # at once
MAX_UPCOMING = 32  # arguments whose input is downloaded while the cores compute
LEAST_TASKS_PER_GPU = 16  # to be worth starting a process, which loads and compiles again
_SPARE_JOBS = 2  # at once, beyond one for each of a cluster's threads
_RECOUNT_EVERY_TASKS = 32  # how often the threads are counted, as workers come and go

_first_turns = itertools.count()  # so that jobs start at different seats


class Workers(ABC):
    @abstractmethod
    def map(self, function: Callable[[T], R], arguments: Sequence[T]) -> Generator[R, None, None]:
        """Yields the results in order. `function` may be large; each worker gets it once."""

    def upcoming(self, count: int) -> list[Sequence[int]]:
        """Lists for each of `count` arguments of `map` those that its machine should get next."""
        return [range(index + 1, count)[:MAX_UPCOMING] for index in range(count)]

    def for_gpu_tasks(self, count: int) -> "Workers":
        """Returns the workers for so many tasks that compute on a GPU."""
        return self

    def run(self, function: Callable[[], R]) -> R:
        """Calls a function on one worker, and returns its result."""
        (result,) = self.map(call, [function])
        return result

    def share(
        self, lead: Callable[["Workers", T], R], jobs: Sequence[T]
    ) -> Generator[R, None, None]:
        """Calls `lead` on this machine for each job, with workers for it. Yields in order."""
        return (lead(self, job) for job in jobs)


@dataclass(frozen=True)
class Threads(Workers):
    count: int = field(default_factory=core_count)

    def map(self, function: Callable[[T], R], arguments: Sequence[T]) -> Generator[R, None, None]:
        release_freed_memory()  # of the stage before
        with one_blas_thread(), running_methods(), ThreadPoolExecutor(self.count) as pool:
            yield from _in_order(lambda x: pool.submit(function, x), arguments, lambda: self.count)

    def run(self, function: Callable[[], R]) -> R:
        with running_methods():
            return function()


@dataclass(frozen=True, kw_only=True)
class ThreadsOrGpuWorkers(Threads):
    """Threads, which hand many tasks for a GPU to a process for each of several GPUs."""

    lifetime: ExitStack  # of those processes, which start when they are first needed

    def for_gpu_tasks(self, count: int) -> Workers:
        gpu_count = len(self._gpus)
        if gpu_count > 1 and count >= LEAST_TASKS_PER_GPU * gpu_count:
            return self._gpu_workers
        return self

    @cached_property
    def _gpus(self) -> list[str]:
        """The GPUs for workers. This process holds the first too, as it has planned on it."""
        return visible_gpus() if gpus_can_be_shared() else []

    @cached_property
    def _gpu_workers(self) -> Workers:
        count = len(self._gpus)
        logger.info("Starting a worker for each of %d GPUs.", count)
        threads_each = math.ceil(self.count / count)  # as much of a tile's work is for the CPU
        return self.lifetime.enter_context(_local_workers(count, threads_each))


@dataclass(frozen=True)
class Cluster(Workers):
    client: Any
    is_local: bool = False  # whether the workers share this machine's disk
    priority: int = 0
    _seats: list[str] = field(default_factory=list)  # a worker's address for each of its threads
    _futures: WeakSet[Any] = field(default_factory=WeakSet)
    _stopped: threading.Event = field(default_factory=threading.Event)

    def share(self, lead: Callable[[Workers, T], R], jobs: Sequence[T]) -> Generator[R, None, None]:
        """Leads several jobs at once. Earlier ones go first, so that few have tiles on the disk."""

        def led(number: int) -> R:
            return lead(replace(self, priority=-number), jobs[number])

        jobs_at_once = min(self._threads() + _SPARE_JOBS, MAX_JOBS)
        with ThreadPoolExecutor(jobs_at_once, "srstac-job") as pool:
            try:
                yield from pool.map(led, range(len(jobs)))
            except BaseException:
                self._stopped.set()
                pool.shutdown(wait=False, cancel_futures=True)
                with suppress(Exception):  # a lost scheduler has cancelled them already
                    self.client.cancel(list(self._futures))
                raise

    def upcoming(self, count: int) -> list[Sequence[int]]:
        """On other machines these are the rest of an argument's batch, and its seat's next one."""
        if self.is_local:
            return super().upcoming(count)
        with self._explaining():
            seat_count = self._threads()
        cut = list(batches(range(count), seat_count))
        return [
            [*batch[index + 1 :], *following]
            for batch, following in zip_longest(cut, cut[seat_count:], fillvalue=())
            for index in range(len(batch))
        ]

    def map(self, function: Callable[[T], R], arguments: Sequence[T]) -> Generator[R, None, None]:
        turns = itertools.count(next(_first_turns))  # its own, so that `upcoming` can tell them
        with self._explaining():
            # As a task's result it is made again if the worker that holds it dies.
            held = self._submit(Sealed(function).itself)

            def submit(batch: Sequence[T]) -> Any:
                # Dask would send all to the worker that holds `held`, and is slow to move them.
                seats = self._seats.copy()
                hint = {}
                if seats:
                    worker = seats[next(turns) % len(seats)]
                    hint = {"workers": [worker], "allow_other_workers": True}
                return self._submit(_open, held, Sealed(batch), **hint)

            pending = _in_order(submit, batches(arguments, self._threads()), self._threads)
            with closing(pending):
                yield from chain.from_iterable(pending)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Turns the loss of workers or of the scheduler into one message."""
        from distributed import KilledWorker
        from distributed.comm.core import CommClosedError

        try:
            yield
        except KilledWorker as error:
            raise SrstacError(
                "Workers keep dying on one task, probably for lack of memory. Give them more, "
                "or a smaller tile size (--tile-size)."
            ) from error
        except Exception as error:
            is_cut = isinstance(error, CancelledError | CommClosedError)
            if not is_cut and self.client.status == "running":
                raise
            raise SrstacError(
                "The connection to the scheduler is lost. Run the same command again to resume."
            ) from error

    def _submit(self, *task: Any, **hint: Any) -> Any:
        # Without `fifo_timeout`, a worker takes the last of the tasks that come at once first.
        future = self.client.submit(
            *task, pure=False, priority=self.priority, fifo_timeout=0, **hint
        )
        self._futures.add(future)
        if self._stopped.is_set():
            future.cancel()
            raise CancelledError
        return future

    def _threads(self) -> int:
        """Asks the scheduler which threads there are, and returns their number, at least 1."""
        self._seats[:] = Counter(self.client.nthreads()).elements()
        return max(len(self._seats), 1)


@contextmanager
def start_workers(count: int | None = None, scheduler: Any = None) -> Iterator[Workers]:
    """Gives `count` processes on this machine, a cluster's workers, or else a thread for each core.

    `scheduler` is an address, or a `distributed.Client`, which is left open. The processes take the
    visible GPUs in turn.
    """
    if count and scheduler:
        raise UsageError(
            "A cluster brings its own workers. Give a number of workers or a cluster, not both "
            "(--workers or --scheduler; in Python, workers or client)."
        )
    with ExitStack() as stack:
        if count:
            yield stack.enter_context(_local_workers(count, threads_each=1))
        elif scheduler:
            yield stack.enter_context(_workers_of(scheduler))
        elif is_our_process():
            # Each new process imports the program again. A caller's script may not expect that,
            # nor that its method is sent to them.
            yield ThreadsOrGpuWorkers(lifetime=stack)
        else:
            yield Threads()


@contextmanager
def _workers_of(scheduler: Any) -> Iterator[Cluster]:
    from distributed import Client

    if isinstance(scheduler, Client):
        yield Cluster(scheduler)
        return
    with _quiet_dask(), _connect(scheduler) as client:
        if not client.nthreads():
            logger.info("Waiting for a worker to join the scheduler.")
        yield Cluster(client)


@contextmanager
def _local_workers(count: int, threads_each: int) -> Iterator[Cluster]:
    with _quiet_dask(), _local_cluster(count, threads_each) as cluster, _connect(cluster) as client:
        if hasattr(os, "setpgrp"):
            client.run(os.setpgrp)  # Ctrl-C then reaches only this process, which stops them
        yield Cluster(client, is_local=True)


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Keeps Dask from logging its failures, which come as our errors."""
    import_module("distributed")  # which sets its loggers' levels
    with (
        log_level("distributed", logging.CRITICAL),
        log_level("distributed.client", logging.CRITICAL),
    ):
        yield


def _restoring_dask_variables() -> AbstractContextManager[None]:
    """Takes back the variables that Dask sets in this process for its workers to inherit."""
    import dask.config

    names = dask.config.get("distributed.nanny.pre-spawn-environ")
    return restoring_variables(*names, "PYTHONHASHSEED", "__DASK_PARENT_PID")


_while_starting = shared(_restoring_dask_variables)  # or a BLAS loaded later keeps one thread


@shared
@contextmanager
def _while_running() -> Iterator[None]:
    """Takes back what Dask's clusters leave in this process, once the last has closed."""
    loggers = [logging.getLogger(f"distributed.{name}") for name in ("nanny", "scheduler")]
    handlers = [list(each.handlers) for each in loggers]
    start_method = multiprocessing.get_start_method(allow_none=True)
    paths = set(sys.path)
    try:
        with _restoring_dask_variables():  # a worker that dies is started again
            yield
    finally:
        for each, earlier in zip(loggers, handlers, strict=True):
            each.handlers = earlier
        if start_method is None:  # a start fixes it, and the caller could choose no other
            multiprocessing.set_start_method(None, force=True)
        for path in set(sys.path) - paths:
            if "dask-scratch-space" in path:
                sys.path.remove(path)


@contextmanager
def _local_cluster(count: int, threads_each: int) -> Iterator[Any]:
    from distributed import LocalCluster, Nanny

    gpus = visible_gpus()

    class GpuNanny(Nanny):
        """Leaves its worker one of several GPUs, also when it starts that again."""

        def __init__(self, scheduler: str, *, name: int, **options: Any) -> None:
            variables = {VISIBLE_GPUS: gpus[name % len(gpus)]} if len(gpus) > 1 else {}
            super().__init__(scheduler, name=name, env=variables, **options)

    with _while_running():
        with _while_starting():
            cluster = LocalCluster(
                n_workers=count, threads_per_worker=threads_each, worker_class=GpuNanny,
                host="127.0.0.1", dashboard_address=None, memory_limit=None,
                silence_logs=logging.CRITICAL,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # or two runs want one port
            )  # fmt: skip
        with cluster:
            yield cluster


def _connect(cluster: Any) -> Any:
    from distributed import Client
    from distributed.comm.addressing import get_address_host_port

    advice = "Start one with `dask scheduler`, and give its address as tcp://HOST:8786."
    try:
        if isinstance(cluster, str):
            get_address_host_port(cluster)  # a client that fails on it hangs when it is collected
        return Client(cluster, set_as_default=False)
    except ValueError as error:
        raise UsageError(f"{cluster!r} is no scheduler's address. {advice}") from error
    except OSError as error:
        raise SrstacError(f"No scheduler answers at {cluster}. {advice}") from error


@dataclass(frozen=True, eq=False)
class Sealed:
    """A wrapper that keeps Dask from looking into a value, or computing the arrays in it."""

    value: Any
    home: str = field(default_factory=process_name)

    @property
    def is_away(self) -> bool:
        """Whether it has been sent to another process. A worker may also be a caller's thread."""
        return self.home != process_name()

    def itself(self) -> "Sealed":
        return self


def _open(function: Sealed, batch: Sealed) -> list[Any]:
    """Unseals a function and a batch on a worker, and returns the batch's results."""
    if batch.is_away:
        keep_freed_memory()
    with running_methods():
        return list(map(function.value, batch.value))


def batches(arguments: Sequence[T], threads: int) -> Iterator[Sequence[T]]:
    """Cuts the arguments into batches, which get smaller towards the end.

    Neighbours stay together, as they share what a worker has cached.
    """
    start = 0
    while left := len(arguments) - start:
        size = min(max(left // (TASKS_PER_THREAD * threads), 1), MAX_BATCH)
        yield arguments[start : start + size]
        start += size


def _in_order(
    submit: Callable[[T], Any], arguments: Iterable[T], threads: Callable[[], int]
) -> Generator[Any, None, None]:
    """Submits each argument and yields the results in order, with few tasks in flight."""
    pending: deque[Any] = deque()
    room = 0
    try:
        for index, argument in enumerate(arguments):
            if index % _RECOUNT_EVERY_TASKS == 0:
                room = TASKS_PER_THREAD * threads()
            pending.append(submit(argument))
            while len(pending) >= room:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            with suppress(Exception):  # a lost scheduler has cancelled them already
                future.cancel()
