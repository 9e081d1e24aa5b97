"""Running JAX programs: the device, the compiler's settings and its cache. Imports JAX."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from srstac.errors import UsageError
from srstac.imaging.device import GPU_ADVICE

# JAX would claim three quarters of a GPU at first use, and starve CuPy and other workers.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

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

    Args:
        wanted: "cpu", "gpu", or "auto" for a GPU if there is one.

    Returns:
        The first GPU, or else the CPU.

    Raises:
        UsageError: If "gpu" is wanted and JAX finds none.
    """
    if wanted != "cpu":
        try:
            gpu = jax.devices("gpu")[0]
        except RuntimeError as error:
            if wanted == "gpu":
                raise UsageError(f"JAX finds no GPU. {GPU_ADVICE}") from error
        else:
            # By default a GPU multiplies float32 with 10 bits of mantissa; sensors give 12 or more.
            if getattr(jax.config, "jax_default_matmul_precision", None) is None:
                jax.config.update("jax_default_matmul_precision", "highest")
            return gpu
    return jax.devices("cpu")[0]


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
    _keep_programs()
    if device.platform != "cpu":
        return jax.jit(function, **jit_options)
    options = dict(_CPU_OPTIONS)
    if one_core:
        options["xla_disable_hlo_passes"] += ",cpu-parallel-task-assigner"
    return jax.jit(function, compiler_options=options, **jit_options)


def _keep_programs() -> None:
    """Points JAX's cache of programs at the user's cache folder, unless it has one already."""
    if getattr(jax.config, "jax_compilation_cache_dir", None):
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "srstac/jax"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # a read-only or missing home only costs compile time
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", MIN_KEPT_COMPILE_S)
