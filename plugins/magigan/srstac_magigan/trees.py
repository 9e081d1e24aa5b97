"""The networks as JAX's trees: to compile them, and to store what training makes. Imports JAX."""

from collections.abc import Callable, Mapping
from functools import cache
from threading import Lock
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import register_dataclass

from srstac.imaging.xla import compiled, find_device, put
from srstac_magigan.generator import FramePool, Generator, ResidualBlock, Trunk
from srstac_magigan.layers import Conv, stored_array
from srstac_magigan.on_samples.network import SampleCheck, SampleNetwork

T = TypeVar("T")

_compiling = Lock()


def tree(network: type[T]) -> type[T]:
    """Registers a dataclass of layers with JAX. Importing this module registers the layers too."""
    return register_dataclass(network)


for _part in (Conv, FramePool, ResidualBlock, Trunk, Generator, SampleCheck, SampleNetwork):
    tree(_part)


def run_compiled(function: Callable[..., Any], device: str, *inputs: Any) -> Any:
    """Calls a function on the device, where it is compiled once, and waits for the result."""
    target = find_device(device)
    inputs = put(inputs, target)
    with _compiling:  # or every thread's first tile would compile it; the call is asynchronous
        result = _program(function, target)(*inputs)
    return jax.block_until_ready(result)  # or the inputs of many calls would wait in memory


@cache
def _program(function: Callable[..., Any], device: Any) -> Any:
    return compiled(function, device)


def to_arrays(tree: Any, prefix: str) -> dict[str, np.ndarray]:
    """Returns each array under its path, such as `faithful.blocks.0.first.kernel`."""
    return {_name(prefix, path): np.asarray(x) for path, x in jax.tree.leaves_with_path(tree)}


def from_arrays(tree: T, prefix: str, arrays: Mapping[str, np.ndarray]) -> T:
    """Undoes `to_arrays`, into a tree of the same form, such as an optimiser's state."""
    filled: T = jax.tree.map_with_path(
        lambda path, own: stored_array(arrays, _name(prefix, path), np.shape(own)), tree
    )
    return filled


def _name(prefix: str, path: Any) -> str:
    return f"{prefix}.{jax.tree_util.keystr(path, simple=True, separator='.')}"
