"""What the networks are built of. They run on NumPy, or on JAX for a GPU and for training."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from srstac.imaging import Array, Floats
from srstac.imaging.compiling import takes_loops
from srstac.plugin import UsageError

T = TypeVar("T")

STATIC = {"static": True}  # for a field that shapes the program, and is no array
FIRST_GAIN = 0.3  # of batch normalisation, before training; not measured


@dataclass(frozen=True, eq=False)
class Conv:
    """A convolution over (batch, y, x, channel) that keeps the size, or divides it by `stride`."""

    kernel: Array  # (size² × inputs, outputs): a matrix, for the optimiser to orthogonalise
    bias: Array
    gain: Array | None  # if there is one, the batch is normalised
    size: int = field(metadata=STATIC)
    stride: int = field(metadata=STATIC)

    @classmethod
    def random(
        cls,
        rng: np.random.Generator,
        inputs: int,
        outputs: int,
        *,
        size: int = 3,
        stride: int = 1,
        spread: float = 1.0,
        normalised: bool = False,
    ) -> "Conv":
        """Returns a layer to train, whose weights have a deviation of `spread` over √fan-in."""
        fan_in = size**2 * inputs
        kernel = rng.normal(0, spread / np.sqrt(fan_in), (fan_in, outputs)).astype(np.float32)
        gain = np.full(outputs, FIRST_GAIN, np.float32) if normalised else None
        return cls(kernel, np.zeros(outputs, np.float32), gain, size, stride)

    def __call__(self, x: Array) -> Array:
        if self.gain is None:
            return self._convolved(x, self.bias)
        y = self._convolved(x, 0)
        factor, mean = self._normalisation(y)
        return (y - mean) * factor + self.bias

    def frozen(self, x: Array) -> "Conv":
        """Folds in the statistics of this batch, so that tiles do not depend on their own."""
        if self.gain is None:
            return self
        factor, mean = self._normalisation(self._convolved(x, 0))
        return Conv(self.kernel * factor, self.bias - mean * factor, None, self.size, self.stride)

    def _convolved(self, x: Array, bias: Array) -> Array:
        if self.size == 1:
            y = x @ self.kernel
            y += bias
            return y
        is_numpy = isinstance(x, np.ndarray) and isinstance(self.kernel, np.ndarray)
        if is_numpy and (self.size, self.stride) == (3, 1):
            if not takes_loops(x):
                return _convolved_by_rows(x, self.kernel, bias)
            from srstac_magigan.winograd import convolve  # numba takes long to load

            return convolve(x, self.kernel, bias)
        from jax import lax

        kernel = self.kernel.reshape(self.size, self.size, x.shape[-1], -1)
        layout = ("NHWC", "HWIO", "NHWC")
        return bias + lax.conv_general_dilated(
            x, kernel, (self.stride,) * 2, "SAME", dimension_numbers=layout
        )

    def _normalisation(self, y: Array) -> tuple[Array, Array]:
        """Returns the factor and the mean by which each channel of this batch is normalised."""
        return self.gain / (y.var(axis=(0, 1, 2)) + 1e-5) ** 0.5, y.mean(axis=(0, 1, 2))


def _convolved_by_rows(images: Floats, kernel: Floats, bias: Array) -> Floats:
    """Does a 3 × 3 convolution as one matrix product for each row, which stays in the cache."""
    padded = np.pad(images, [(0, 0), (1, 1), (1, 1), (0, 0)])
    patches = np.moveaxis(sliding_window_view(padded, (3, 3), axis=(1, 2)), 3, -1)
    result = np.empty((*images.shape[:3], kernel.shape[1]), np.float32)
    for row in np.ndindex(images.shape[:2]):
        np.matmul(patches[row].reshape(-1, len(kernel)), kernel, out=result[row])
    result += bias
    return result


def relu(x: Array) -> Array:
    xp = x.__array_namespace__()
    return xp.maximum(x, xp.zeros(x.shape[-2:], x.dtype))  # NumPy is slow to compare with a number


def with_weights(part: T, name: str, arrays: Mapping[str, np.ndarray]) -> T:
    """Returns a network of the same form, with the arrays stored under its paths from `name`."""
    filled: Any = part
    if isinstance(part, np.ndarray):
        filled = stored_array(arrays, name, part.shape)
    elif isinstance(part, list):
        filled = [with_weights(x, f"{name}.{index}", arrays) for index, x in enumerate(part)]
    elif is_dataclass(part):
        own = {x.name: getattr(part, x.name) for x in fields(part)}
        filled = replace(
            filled, **{key: with_weights(x, f"{name}.{key}", arrays) for key, x in own.items()}
        )
    return cast(T, filled)


def stored_array(arrays: Mapping[str, np.ndarray], name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Returns a model's array, and refuses a model that lacks it or has it in another shape."""
    if name not in arrays or arrays[name].shape != shape:
        raise UsageError(
            f"The model lacks an array {name} of shape {shape}, so it does not fit "
            "its network. Train it again with `srstac train magigan`."
        )
    return arrays[name]
