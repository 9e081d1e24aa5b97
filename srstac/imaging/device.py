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
    "(in the checkout: pip install '.[cuda12]'). Or use --device cpu."
)


@dataclass(frozen=True)
class Device:
    """An array library, by name so that it can be sent to a worker, and one of its devices."""

    library: str = "numpy"
    place: Any = None  # None is the library's current device

    @classmethod
    def find(cls, wanted: str) -> "Device":
        """The device for "cpu", "gpu" or "auto"."""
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
        return "gpu" if self.library == "cupy" else "cpu"

    def put(self, values: np.ndarray) -> Array:
        """Copies to the device, in single precision."""
        xp = array_namespace(import_module(self.library).empty(0))
        return xp.asarray(_single(values), device=self.place)


def beside(array: Array, values: np.ndarray) -> Array:
    """`values` on the device of `array`, in single precision."""
    return array_namespace(array).asarray(_single(values), device=device(array))


def to_host(array: Array) -> Floats:
    if isinstance(array, np.ndarray):  # another thread may be halfway through importing CuPy
        return array
    return np.asarray(array.get() if is_cupy_array(array) else np.from_dlpack(array))


def _single(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.complex64 if np.iscomplexobj(values) else np.float32)


def fft_for(array: Array) -> Any:
    """The transforms for its kind of array. On the CPU SciPy's take half the time of NumPy's."""
    from scipy import fft

    return fft if isinstance(array, np.ndarray) else array_namespace(array).fft
