"""Where array API numerics run: NumPy on the CPU, or CuPy on a GPU."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
from array_api_compat import array_namespace, device, is_cupy_array

from srstac.errors import UsageError
from srstac.imaging.arrays import Array, Floats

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

    @property
    def kind(self) -> str:
        """Either "gpu" or "cpu"."""
        return "gpu" if self.library == "cupy" else "cpu"

    def put(self, values: np.ndarray) -> Array:
        """Puts values on the device, in single precision.

        Args:
            values: A NumPy array of any shape.

        Returns:
            An array of the device's library, complex64 for complex values and else float32.
        """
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
