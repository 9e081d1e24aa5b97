"""Array types and shapes, and what lets one piece of numerics run on NumPy and on JAX."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = Any  # of NumPy, CuPy or JAX

T = TypeVar("T")


def _is_of_jax(array: Array) -> bool:
    """Asks the array itself, because another thread may be halfway through importing JAX."""
    return bool(array.__class__.__module__.startswith("jax"))


def settle(array: Array) -> Array:
    """Has XLA store an array, which it would otherwise compute again for every slice of it."""
    if not _is_of_jax(array):
        return array
    from jax import lax

    return lax.optimization_barrier(array)


def fold(step: Callable[..., T], total: T, *arrays: Array) -> T:
    """Runs `total = step(total, *rows)` along the first axis; in JAX as one compiled loop."""
    if _is_of_jax(arrays[0]):
        from jax import lax

        return lax.scan(lambda total, rows: (step(total, *rows), None), total, arrays)[0]
    for rows in zip(*arrays, strict=True):
        total = step(total, *rows)
    return total


def crop(array: Array, margin: int, dy: int = 0, dx: int = 0) -> Array:
    """The last two axes less `margin` on every side, moved by (dy, dx). Axes of 1 broadcast."""
    height, width = array.shape[-2:]
    if (height, width) == (1, 1):
        return array
    return array[..., margin + dy : height - margin + dy, margin + dx : width - margin + dx]


def pad(array: Array, margin: int, mode: str = "constant") -> Array:
    """The inverse of `crop` in shape."""
    if array.shape[-2:] == (1, 1):
        return array
    widths = [(0, 0)] * (array.ndim - 2) + [(margin, margin)] * 2
    return array.__array_namespace__().pad(array, widths, mode=mode)


def block_repeat(array: np.ndarray, size: int) -> np.ndarray:
    """Each pixel of the last two axes as a block of size × size."""
    return array.repeat(size, axis=-1).repeat(size, axis=-2)


def block_mean(images: Floats, size: int) -> Floats:
    """The mean of each block of size × size pixels, on the last two axes."""
    blocks = (images[..., i::size, j::size] for i, j in np.ndindex(size, size))
    return np.asarray(sum(blocks) / np.float32(size**2))
