"""Our calls leave a program's process as they found it, also when they fail or overlap."""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import click
import dask
import distributed
import jax
import numpy as np
import pytest
import rasterio
from rasterio.env import get_gdal_config, set_gdal_config
from threadpoolctl import threadpool_info, threadpool_limits

import srstac
from srstac import cores, parallel
from srstac.cli import main
from srstac.cli.console import Stopped, messages
from srstac.imaging.xla import compiled, find_device
from srstac.output import cog
from srstac.process import gpu_memory_on_demand, ignoring, running_methods
from srstac.progress import quietly
from testkit.builders import reflectance, write_catalog

CACHE_BYTES = 777 * 2**20
OPTIONS = ["GDAL_DISABLE_READDIR_ON_OPEN", "GDAL_NUM_THREADS", "COG_TMP_COMPRESSION"]
LOGGERS = ["", "srstac", "py.warnings", "urllib3.connectionpool"]
LOGGERS += ["distributed", "distributed.client", "distributed.nanny", "distributed.scheduler"]


def state():
    loggers = map(logging.getLogger, LOGGERS)
    return {
        "GDAL": [get_gdal_config(name) for name in ("GDAL_CACHEMAX", *OPTIONS)],
        "environment": dict(os.environ),
        "folder": Path.cwd(),
        "loggers": [(x.level, *x.filters, *x.handlers) for x in loggers],
        "warnings": (list(warnings.filters), warnings.showwarning),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "sys": (sys.stderr, sys.unraisablehook, gc.get_threshold(), list(sys.path)),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "BLAS": {x["filepath"]: x["num_threads"] for x in threadpool_info()},
        "JAX": dict(jax.config.values),
        "Dask": repr(dask.config.config),
        "random": np.random.get_state()[1].tobytes(),  # noqa: NPY002
    }


@contextmanager
def unchanged():
    before = state()
    yield
    assert state() == before


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A catalog, and one run of it: what a library does as it is imported is not ours."""
    folder = tmp_path_factory.mktemp("source")
    path = write_catalog(folder, [{"red": reflectance((64, 64))}])
    srstac.run(path, folder / "first", bands="red", method="bicubic")
    return path


@pytest.fixture(autouse=True)
def callers_settings(source):
    earlier_bytes = get_gdal_config("GDAL_CACHEMAX")
    set_gdal_config("GDAL_CACHEMAX", CACHE_BYTES)
    with threadpool_limits(None):  # which restores them
        with ThreadPoolExecutor(1) as other:  # one that ends, or it alone could set them again
            other.submit(threadpool_limits, 2).result()
        yield
    set_gdal_config("GDAL_CACHEMAX", earlier_bytes)


@pytest.mark.parametrize("name", ["catalog", "one.tif"])
def test_each_step_and_a_small_cache_while_writing(source, tmp_path, monkeypatch, name):
    sizes, encode = set(), cog._encode
    monkeypatch.setattr(
        cog, "_encode", lambda *x: sizes.add(get_gdal_config("GDAL_CACHEMAX")) or encode(*x)
    )
    with rasterio.Env(GDAL_NUM_THREADS="2", COG_TMP_COMPRESSION="LZW"), unchanged():
        result = srstac.super_resolve(srstac.load(srstac.search(source), "red"), "bicubic")
        srstac.open(srstac.write(result, tmp_path / name)).load()
    assert sizes == {cog.WRITE_CACHE_BYTES}


def test_no_module_restores_what_another_thread_may_have_changed():
    root = Path(__file__).parents[1]
    paths = [*root.glob("srstac/**/*.py"), *root.glob("plugins/*/srstac_*/**/*.py")]
    unsafe = ("catch_warnings(", "threadpool_limits(", "ThreadpoolController(", "setLevel(")
    found = [path.name for path in paths if any(call in path.read_text() for call in unsafe)]
    assert sorted(found) == ["cores.py", "process.py"]


def test_a_write_that_fails(source, tmp_path, monkeypatch):
    monkeypatch.setattr(cog, "_encode", lambda *_: 1 / 0)
    with unchanged(), pytest.raises(ZeroDivisionError):
        srstac.run(source, tmp_path, bands="red", method="bicubic")


@pytest.mark.parametrize(
    "change",
    [
        cog._small_cache,
        gpu_memory_on_demand,
        ignoring,
        quietly,
        lambda: messages(as_json=True),
        lambda: messages(as_json=False),
    ],
)
def test_a_change_holds_until_the_last_of_overlapping_blocks_ends(change, monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    before = state()
    with unchanged(), ExitStack() as second:
        with change():
            during = state()
            second.enter_context(change())
        assert state() == during != before


def test_blas_gets_its_threads_back_from_another_thread_than_took_them():
    first, second = cores.one_blas_thread(), cores.one_blas_thread()
    with unchanged(), ThreadPoolExecutor(1) as other:
        with first:
            other.submit(second.__enter__).result()
        during = {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}
        other.submit(second.__exit__, None, None, None).result()
    assert during == {1}


def test_jax_keeps_programs_only_while_a_method_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("srstac.imaging.xla.MIN_KEPT_COMPILE_S", 0)
    with unchanged(), running_methods():
        compiled(lambda x: 3 * x, find_device("cpu"))(np.ones(3))
    assert len(list(tmp_path.rglob("*-cache"))) == 1
    assert not jax.config.jax_compilation_cache_dir


@pytest.mark.parametrize("log_format", ["text", "json"])
def test_a_command_that_a_signal_stops(monkeypatch, log_format):
    stop = click.Command("demo", callback=lambda: signal.raise_signal(signal.SIGTERM))
    monkeypatch.setitem(main.commands, "demo", stop)
    logging.captureWarnings(True)
    try:
        with unchanged():
            try:
                code = main(["--log-format", log_format, "demo"], standalone_mode=False)
            except Stopped as error:
                code = error.exit_code
    finally:
        logging.captureWarnings(False)
    assert code == 128 + signal.SIGTERM


def test_two_commands_at_once(monkeypatch):
    both = threading.Barrier(2, timeout=30)
    monkeypatch.setitem(main.commands, "demo", click.Command("demo", callback=both.wait))
    with unchanged(), ThreadPoolExecutor(2) as pool:
        command = ["--log-format", "json", "demo"]
        turns = pool.map(lambda _: main(command, standalone_mode=False), range(2))
        assert sorted(turns) == [0, 1]


def test_a_worker_in_the_callers_process_keeps_its_allocator(monkeypatch):
    calls = []
    monkeypatch.setattr(parallel, "keep_freed_memory", lambda: calls.append("mallopt"))
    parallel._open(parallel.Sealed(abs), parallel.Sealed([-1]))
    assert calls == []
    parallel._open(parallel.Sealed(abs), parallel.Sealed([-1], home="another process"))
    assert calls == ["mallopt"]


@pytest.mark.slow
def test_worker_processes_get_dasks_variables_and_the_caller_does_not(monkeypatch):
    for name in dask.config.get("distributed.nanny.pre-spawn-environ"):
        monkeypatch.delenv(name, raising=False)
    with unchanged(), parallel.start_workers(1) as workers:
        assert isinstance(workers.client, distributed.Client)
        assert list(workers.map(os.getenv, ["OMP_NUM_THREADS"])) == ["1"]
        assert "OMP_NUM_THREADS" not in os.environ
