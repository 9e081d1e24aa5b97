"""Array types and shapes, and what lets one piece of numerics run on NumPy and on JAX."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from array_api_compat import array_namespace
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = Any  # of NumPy, CuPy or JAX

T = TypeVar("T")

# All of Sentinel-2's. Up to so many bands, work may grow with their square, where that is faster.
FEW_BANDS = 13


def _is_of_jax(array: Array) -> bool:
    """Tells whether an array is JAX's.

    It asks the array itself, because another thread may be halfway through importing JAX.
    """
    return bool(array.__class__.__module__.startswith("jax"))


def is_on_device(array: Array) -> bool:
    """Tells whether an array is CuPy's, or that of a like library which NumPy cannot read."""
    if isinstance(array, np.ndarray | np.generic) or _is_of_jax(array):
        return False
    return hasattr(array, "__cuda_array_interface__") or hasattr(array, "__array_namespace__")


def settle(array: Array) -> Array:
    """Has XLA store an array, which it would otherwise compute again for every slice of it.

    Args:
        array: An array of any library. Only one of JAX is affected.

    Returns:
        The same values.
    """
    if not _is_of_jax(array):
        return array
    from jax import lax

    return lax.optimization_barrier(array)


def fold(step: Callable[..., T], total: T, *arrays: Array) -> T:
    """Runs `total = step(total, *rows)` along the first axis, in JAX as one compiled loop.

    Args:
        step: Makes the next total of the last one and of one row of each array.
        total: The total to start from.
        *arrays: One or more arrays whose first axes are equally long.

    Returns:
        The last total.
    """
    if _is_of_jax(arrays[0]):
        from jax import lax

        return lax.scan(lambda total, rows: (step(total, *rows), None), total, arrays)[0]
    for rows in zip(*arrays, strict=True):
        total = step(total, *rows)
    return total


def crop(array: Array, margin: int, dy: int = 0, dx: int = 0) -> Array:
    """Cuts a margin off every side of the last two axes.

    Args:
        array: The images, (..., y, x). An array of 1 × 1 pixel broadcasts, so it stays as it is.
        margin: How many pixels to cut off each side.
        dy: How many pixels to move the cut-out down, within ±margin.
        dx: How many pixels to move it to the right, within ±margin.

    Returns:
        The cut-out, (..., y − 2 margin, x − 2 margin).
    """
    height, width = array.shape[-2:]
    if (height, width) == (1, 1):
        return array
    return array[..., margin + dy : height - margin + dy, margin + dx : width - margin + dx]


def pad(array: Array, margin: int, mode: str = "constant") -> Array:
    """Adds a margin to every side of the last two axes, which undoes the shape of `crop`.

    Args:
        array: The images, (..., y, x). An array of 1 × 1 pixel broadcasts, so it stays as it is.
        margin: How many pixels to add to each side.
        mode: How to fill them, as for `numpy.pad`. The default is with zeros.

    Returns:
        The padded images, (..., y + 2 margin, x + 2 margin).
    """
    if array.shape[-2:] == (1, 1):
        return array
    widths = [(0, 0)] * (array.ndim - 2) + [(margin, margin)] * 2
    return array.__array_namespace__().pad(array, widths, mode=mode)


def block_repeat(array: np.ndarray, size: int) -> np.ndarray:
    """Repeats each pixel as a square block.

    Args:
        array: The images, (..., y, x).
        size: The side of a block, in pixels.

    Returns:
        The larger images, (..., y × size, x × size).
    """
    if is_on_device(array):
        xp = array_namespace(array)
        return cast(np.ndarray, xp.repeat(xp.repeat(array, size, axis=-1), size, axis=-2))
    return array.repeat(size, axis=-1).repeat(size, axis=-2)


def block_mean(images: Floats, size: int) -> Floats:
    """Averages each square block of pixels.

    Args:
        images: The images, (..., y × size, x × size).
        size: The side of a block, in pixels.

    Returns:
        The means, (..., y, x). A block with a NaN gives NaN.
    """
    blocks = (images[..., i::size, j::size] for i, j in np.ndindex(size, size))
    if is_on_device(images):
        return cast(Floats, sum(blocks) / size**2)
    return np.asarray(sum(blocks) / np.float32(size**2))
