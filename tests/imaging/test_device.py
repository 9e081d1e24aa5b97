import sys
from types import SimpleNamespace

import array_api_strict
import numpy as np
import pytest

from srstac import UsageError
from srstac.imaging import fold, settle
from srstac.imaging.device import Device, beside, to_host


def no_driver(size):
    raise RuntimeError("cudaErrorInsufficientDriver")


@pytest.mark.parametrize("cupy", [None, SimpleNamespace(ones=no_driver)], ids=["absent", "no GPU"])
def test_without_a_gpu_auto_falls_back_and_gpu_says_what_to_do(monkeypatch, cupy):
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    assert Device.find("auto").kind == "cpu"
    with pytest.raises(UsageError, match="--device cpu"):
        Device.find("gpu")


@pytest.mark.parametrize(("wanted", "kind"), [("auto", "gpu"), ("gpu", "gpu"), ("cpu", "cpu")])
def test_a_working_cupy_is_used_unless_the_cpu_is_asked_for(monkeypatch, wanted, kind):
    monkeypatch.setitem(sys.modules, "cupy", SimpleNamespace(ones=np.ones))
    assert Device.find(wanted).kind == kind


def test_arrays_go_to_the_device_in_single_precision_and_come_back():
    place = array_api_strict.Device("device1")
    there = Device("array_api_strict", place).put(np.arange(3.0))
    turned = there * beside(there, np.array([1j]))
    assert (turned.device, turned.dtype) == (place, array_api_strict.complex64)
    assert to_host(turned).tolist() == [0, 1j, 2j]


@pytest.mark.parametrize("library", ["jax", "cupy"])
def test_numpy_arrays_pass_while_another_thread_imports_a_library(library, monkeypatch):
    class Unseen(np.ndarray):
        """No cache knows this type yet."""

    monkeypatch.setitem(sys.modules, library, SimpleNamespace())
    array = np.ones((2, 3), np.float32).view(Unseen)
    assert settle(array) is array
    assert fold(np.add, 0, array).tolist() == [2, 2, 2]
    assert to_host(beside(array, array)).shape == (2, 3)
