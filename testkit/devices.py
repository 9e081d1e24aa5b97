"""A stand-in for a GPU: a second device whose arrays refuse to mix with NumPy's."""

from dataclasses import dataclass
from types import SimpleNamespace

import array_api_strict
from scipy import sparse

from srstac.imaging import splines
from srstac.imaging.device import Device, to_host

SECOND = Device("array_api_strict", array_api_strict.Device("device1"))


@dataclass
class SparseMatrix:
    """Takes only arrays of that device, as CuPy's takes only those of the GPU."""

    matrix: sparse.spmatrix

    @classmethod
    def of(cls, arrays, shape):
        assert all(array.device == SECOND.place for array in arrays)
        return cls(sparse.csr_matrix(tuple(map(to_host, arrays)), shape=shape))

    @property
    def T(self):
        return SparseMatrix(self.matrix.T)

    def __matmul__(self, vector):
        assert (vector.device, vector.dtype) == (SECOND.place, array_api_strict.float32)
        return SECOND.put(self.matrix @ to_host(vector))


def use_second_device(monkeypatch):
    """Has every search for a device find this one. Returns the list of the matrices made there."""
    made = []

    def csr_matrix(arrays, shape):
        made.append(shape)
        return SparseMatrix.of(arrays, shape)

    def sparse_for(array):
        is_there = getattr(array, "device", None) == SECOND.place
        return SimpleNamespace(csr_matrix=csr_matrix) if is_there else sparse

    monkeypatch.setattr(Device, "find", lambda wanted: SECOND)
    monkeypatch.setattr(splines, "sparse_for", sparse_for)
    return made
