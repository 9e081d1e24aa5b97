"""Running JAX programs: the device, the compiler's settings and its cache. Imports JAX."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
from array_api_compat import array_namespace
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from srstac.errors import UsageError
from srstac.imaging.arrays import Array, is_on_device
from srstac.imaging.device import GPU_ADVICE
from srstac.process import gpu_memory_on_demand, log_level, while_methods_run

MIN_KEPT_COMPILE_S = 0.2  # a program that compiles faster is not kept on disk; not measured

_CPU_OPTIONS: dict[str, Any] = {
    # This pass removes optimization barriers before fusion, and stencils then run 3 to 10 times
    # slower, because each is computed again inside the next.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_enable_fast_min_max": True,
}


def find_device(wanted: str) -> Any:
    """Finds the JAX device to compute on.

    Call it before any other use of JAX, which then takes a GPU's memory only as needed. While
    srstac runs a method on a GPU, products have full precision unless another is set.

    Args:
        wanted: "cpu", "gpu", or "auto" for a GPU if there is one.

    Returns:
        The first GPU, or else the CPU.

    Raises:
        UsageError: If "gpu" is wanted and JAX finds none.
    """
    _start_jax()
    if wanted != "cpu":
        try:
            gpu = jax.devices("gpu")[0]
        except RuntimeError as error:
            if wanted == "gpu":
                raise UsageError(f"JAX finds no GPU. {GPU_ADVICE}") from error
        else:
            while_methods_run(_full_precision)
            return gpu
    return jax.devices("cpu")[0]


def put(arrays: Any, device: Any) -> Any:
    """Puts arrays on a JAX device. Those of CuPy get there without leaving the GPU.

    Args:
        arrays: A tree of arrays of NumPy, CuPy or JAX.
        device: The JAX device, from `find_device`.

    Returns:
        The same tree, of JAX's arrays.
    """

    def shared(array: Array) -> Array:
        if not is_on_device(array):
            return array
        xp = array_namespace(array)
        flat = xp.reshape(array, (-1,))  # which is contiguous, as JAX needs it
        return jax.numpy.from_dlpack(xp.reshape(flat, array.shape))

    return jax.device_put(jax.tree.map(shared, arrays), device)


def compiled(
    function: Callable[..., Any], device: Any, *, one_core: bool = False, **jit_options: Any
) -> Any:
    """Applies `jax.jit`, tuned for stencils, and has the program kept on disk for the next run.

    Args:
        function: The function to compile.
        device: The JAX device that it is to run on, from `find_device`.
        one_core: Whether to keep its loops on one core. That suits a program that runs on one tile
            for each core: split again, its loops would only push each other out of the cache.
        **jit_options: Further arguments of `jax.jit`.

    Returns:
        The function as `jax.jit` returns it.
    """
    while_methods_run(_keeping_programs)
    if device.platform != "cpu":
        return jax.jit(function, **jit_options)
    options = dict(_CPU_OPTIONS)
    if one_core:
        options["xla_disable_hlo_passes"] += ",cpu-parallel-task-assigner"
    return jax.jit(function, compiler_options=options, **jit_options)


@cache
def _start_jax() -> None:
    """Starts JAX's backends, which read the environment only then."""
    with gpu_memory_on_demand(), suppress(RuntimeError):  # the search for a device reports it
        jax.default_backend()


@contextmanager
def _setting(name: str, value: Any) -> Iterator[None]:
    """Sets an option of JAX for all threads, as a method may start its own."""
    earlier = getattr(jax.config, name)
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, earlier)


@contextmanager
def _full_precision() -> Iterator[None]:
    """Keeps a GPU from multiplying float32 with 10 bits of mantissa. Sensors give 12 or more."""
    name = "jax_default_matmul_precision"
    if getattr(jax.config, name) is not None:
        yield
        return
    with _setting(name, "highest"):
        yield


@contextmanager
def _keeping_programs() -> Iterator[None]:
    """Points JAX's cache of programs at the user's cache folder, unless it has one already."""
    name = "jax_compilation_cache_dir"
    if getattr(jax.config, name) or not (folder := _cache_folder()):
        yield
        return
    try:
        with (
            _setting(name, str(folder)),
            _setting("jax_persistent_cache_min_compile_time_secs", MIN_KEPT_COMPILE_S),
        ):
            yield
    finally:
        with log_level("jax._src.compilation_cache", logging.WARNING):
            reset_cache()  # or JAX goes on using the folder


def _cache_folder() -> Path | None:
    """Returns the folder for programs. A read-only or missing home only costs compile time."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "srstac/jax"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
