"""Where array API numerics run: NumPy on the CPU, or CuPy on a GPU."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any, cast

import numpy as np
from array_api_compat import array_namespace, device, is_cupy_array

from srstac.errors import UsageError
from srstac.imaging.arrays import Array, Floats, is_on_device

__all__ = ["Device", "beside", "clipped", "fft_for", "mixed", "to_host"]

GPU_ADVICE = (
    "It takes an NVIDIA driver, and srstac's extra cuda12 or cuda13 to suit it "
    "(in the checkout: pip install '.[cuda12]'). Or set the device to 'cpu' (--device cpu)."
)


@dataclass(frozen=True)
class Device:
    """An array library, by name so that it can be sent to a worker, and one of its devices."""

    library: str = "numpy"
    place: Any = None  # None is the library's current device

    @classmethod
    def find(cls, wanted: str) -> "Device":
        """Finds the device to compute on.

        Args:
            wanted: "cpu", "gpu", or "auto" for a GPU if one works.

        Returns:
            CuPy's current GPU, or else NumPy.

        Raises:
            UsageError: If "gpu" is wanted and CuPy cannot use one.
        """
        if wanted == "cpu":
            return cls()
        try:
            cupy = import_module("cupy")
            float(cupy.ones(1).sum())  # CuPy imports without a GPU, and fails at first use
        except Exception as error:  # drivers raise classes of their own
            if wanted == "auto":
                return cls()
            raise UsageError(f"CuPy cannot use a GPU ({error}). {GPU_ADVICE}") from error
        return cls("cupy")

    @classmethod
    def shared_with(cls, platform: str) -> "Device":
        """Finds the device for the stages that come before a JAX program.

        Args:
            platform: That of the program's device, "cpu" or "gpu".

        Returns:
            CuPy's GPU for a program on the GPU, if CuPy works, and else NumPy.
        """
        return cls.find("auto" if platform == "gpu" else "cpu")

    @property
    def kind(self) -> str:
        """Either "gpu" or "cpu"."""
        return "gpu" if self.library == "cupy" else "cpu"

    def put(self, values: Array) -> Array:
        """Puts values on the device, in single precision.

        Args:
            values: A NumPy array of any shape, or an array that an earlier call returned.

        Returns:
            An array of the device's library, complex64 for complex values and else float32.
        """
        if is_on_device(values):
            return to_host(values) if self.library == "numpy" else values
        xp = array_namespace(import_module(self.library).empty(0))
        return xp.asarray(_single(values), device=self.place)


def beside(array: Array, values: np.ndarray) -> Array:
    """Puts values on the device of another array, in single precision.

    Args:
        array: An array on that device.
        values: A NumPy array of any shape.

    Returns:
        An array of the same library as `array`, complex64 for complex values and else float32.
    """
    return array_namespace(array).asarray(_single(values), device=device(array))


def mixed(matrix: Floats, images: Array) -> Array:
    """Mixes images on any device into others.

    Args:
        matrix: The weights in NumPy, (m, n).
        images: The images, (n, y, x).

    Returns:
        The mixes, (m, y, x), on the same device.
    """
    return array_namespace(images).tensordot(beside(images, matrix), images, axes=1)


def clipped(array: Array, low: float, high: float) -> Array:
    """Limits an array on any device, without the array API's own `clip`, which is slow in NumPy.

    Args:
        array: The values.
        low: The least that they may be.
        high: The most.

    Returns:
        A new array on the same device.
    """
    if is_on_device(array):
        return array_namespace(array).clip(array, float(low), float(high))
    return array.clip(low, high)


def transformed(images: Array, down: Floats, across: Floats) -> Floats:
    """Applies NumPy matrices to the columns and the rows of images, as suits a GPU."""
    return cast(Floats, beside(images, down) @ images @ beside(images, across.T))


def to_host(array: Array) -> Floats:
    """Brings an array back from its device.

    Args:
        array: An array of NumPy, CuPy or another library with the array API.

    Returns:
        Its values in NumPy. A NumPy array is not copied.
    """
    if isinstance(array, np.ndarray):  # another thread may be halfway through importing CuPy
        return array
    if is_cupy_array(array):
        return np.asarray(array.get())
    return np.asarray(np.from_dlpack(array))


def _single(values: np.ndarray) -> np.ndarray:
    """Returns the values in single precision, and contiguous."""
    dtype = np.complex64 if np.iscomplexobj(values) else np.float32
    return np.ascontiguousarray(values, dtype)


def fft_for(array: Array) -> Any:
    """Chooses the Fourier transforms for a kind of array.

    Args:
        array: An array of the kind that is to be transformed.

    Returns:
        The module `fft` of its library. For NumPy it is SciPy's, which takes half the time.
    """
    from scipy import fft

    if isinstance(array, np.ndarray):
        return fft
    return array_namespace(array).fft


def sparse_for(array: Array) -> Any:
    """Returns the module of sparse matrices for an array of NumPy or CuPy."""
    return import_module("cupyx.scipy.sparse" if is_on_device(array) else "scipy.sparse")
