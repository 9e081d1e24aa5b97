"""A real Dask scheduler and its workers, as processes on loopback."""

import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

from distributed import Client

DASK = [sys.executable, "-m", "dask"]
LOCAL = ["--host", "127.0.0.1", "--no-dashboard"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def running(command, port, **options):
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            for _ in range(600):
                assert process.poll() is None, f"{command[0]} ended early"
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.1)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()


@contextmanager
def cluster(cores=(None, None)):
    """The scheduler's address, and a single-threaded worker for each core; None is any core."""
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    quiet = {"stderr": subprocess.DEVNULL}
    with ExitStack() as stack:
        scheduler = [*DASK, "scheduler", *LOCAL, "--dashboard-address", "127.0.0.1:0"]
        stack.enter_context(running([*scheduler, "--port", port], port, **quiet))
        workers = []
        for core in cores:
            command = [] if core is None else ["taskset", "-c", str(core)]
            command += [*DASK, "worker", address, *LOCAL, "--dashboard-address", "127.0.0.1:0"]
            command += ["--nthreads", "1", "--no-nanny", "--memory-limit", "0"]
            workers.append(stack.enter_context(subprocess.Popen(command, **quiet)))
            stack.callback(workers[-1].kill)
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(len(cores), timeout=120)
        yield address, workers
