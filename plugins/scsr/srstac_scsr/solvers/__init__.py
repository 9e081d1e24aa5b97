"""Sparse coding of many signals over one dictionary, on all cores.

Each solver is imported on use, as numba takes long to load and the default variant needs none.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from srstac.imaging import Floats, map_on_cores

# No measurement is on record for either.
BATCH_VALUES = 2**18  # the correlations of one batch stay in a core's cache
PROXIMAL_ITERATIONS = 100


class Coder:
    """Finds codes (signal, atom) with few entries, so that codes @ atoms is close to the signals.

    The lasso solvers minimise ½ ‖y − α D‖² + penalty ‖α‖₁.
    """

    def __init__(self, atoms: Floats) -> None:
        self.atoms = np.ascontiguousarray(atoms, np.float32)

    def feature_sign(self, signals: Floats, penalty: float) -> sparse.csr_array:
        from srstac_scsr.solvers.feature_sign import feature_sign

        capacity = min(self.atoms.shape[1] + 1, len(self.atoms))
        return self._from_gram(feature_sign, signals, capacity, float(penalty))

    def omp(
        self, signals: Floats, max_atoms: int, penalty: float = 0, least_squares: bool = False
    ) -> sparse.csr_array:
        """Codes greedily, and stops where the lasso would: when no correlation passes the penalty.

        With `least_squares` it takes the atom that lowers the error most, not the most correlated.
        """
        from srstac_scsr.solvers.omp import omp

        capacity = min(max_atoms, *self.atoms.shape)
        return self._from_gram(omp, signals, capacity, float(penalty), least_squares)

    def ista(
        self, signals: Floats, penalty: float, iterations: int = PROXIMAL_ITERATIONS
    ) -> sparse.csr_array:
        return self._descend(signals, penalty, iterations, accelerated=False)

    def fista(
        self, signals: Floats, penalty: float, iterations: int = PROXIMAL_ITERATIONS
    ) -> sparse.csr_array:
        return self._descend(signals, penalty, iterations, accelerated=True)

    @cached_property
    def _gram(self) -> Floats:
        return self.atoms @ self.atoms.T

    @cached_property
    def _step(self) -> float:
        """The step of proximal descent: one over the Gram matrix's largest eigenvalue."""
        return float(1 / np.linalg.eigvalsh(self.atoms.T @ self.atoms)[-1])

    def _from_gram(
        self, kernel: Callable[..., None], signals: Floats, capacity: int, *settings: float
    ) -> sparse.csr_array:
        """Codes the signals by a compiled kernel, with at most `capacity` atoms for each."""
        gram = self._gram

        def solve(batch: Floats) -> sparse.csr_array:
            values = np.empty(len(batch) * capacity, np.float32)
            chosen = np.empty(len(values), np.int32)
            ends = np.zeros(len(batch) + 1, np.int32)
            kernel(gram, batch @ self.atoms.T, capacity, *settings, values, chosen, ends)
            used = slice(ends[-1])
            parts = values[used].copy(), chosen[used].copy(), ends
            return sparse.csr_array(parts, shape=(len(batch), len(gram)))

        return self._in_batches(solve, signals)

    def _descend(
        self, signals: Floats, penalty: float, iterations: int, accelerated: bool
    ) -> sparse.csr_array:
        from srstac_scsr.solvers.proximal import proximal_descent

        step = self._step

        def solve(batch: Floats) -> sparse.csr_array:
            codes = proximal_descent(batch, self.atoms, step, penalty, iterations, accelerated)
            return sparse.csr_array(codes)

        return self._in_batches(solve, signals)

    def _in_batches(
        self, solve: Callable[[Floats], sparse.csr_array], signals: Floats
    ) -> sparse.csr_array:
        signals = np.ascontiguousarray(signals, np.float32)
        batches = np.array_split(signals, 1 + len(signals) * len(self.atoms) // BATCH_VALUES)
        return sparse.vstack(map_on_cores(solve, batches), format="csr")
