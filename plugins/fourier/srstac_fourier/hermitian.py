"""Many small Hermitian positive definite systems, solved side by side.

Each step works on whole planes of frequencies. For 4 × 4 systems that is over 20 times faster than
handing them to LAPACK one by one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from array_api_compat import array_namespace

from srstac.imaging import Array


@dataclass(frozen=True, eq=False)
class Factors:
    """The factors M = L D Lᴴ for each frequency."""

    lower: Sequence[Array]  # column j of L below its diagonal: (n − j − 1, ...)
    inverse_diagonal: Sequence[Array]

    @classmethod
    def of(cls, columns: Sequence[Array]) -> "Factors":
        """Factorises M from its columns, which it overwrites.

        Column j runs from its diagonal down: (n − j, ...).
        """
        xp = array_namespace(columns[0])
        lower, inverse_diagonal = [], []
        for j, column in enumerate(columns):
            inverse_diagonal.append(1 / xp.real(column[0, ...]))
            lower.append(column[1:, ...] * inverse_diagonal[j])
            for i, later in enumerate(columns[j + 1 :]):
                later -= lower[j][i:, ...] * xp.conj(column[i + 1, ...])
        return cls(lower, inverse_diagonal)

    def solve(self, wanted: Array) -> Array:
        """Returns M⁻¹ wanted, in place of `wanted` (n, ...), which it overwrites."""
        xp = array_namespace(wanted)
        for j, column in enumerate(self.lower):
            wanted[j + 1 :, ...] -= column * wanted[j, ...]
        for j, column in reversed(list(enumerate(self.lower))):
            known = xp.sum(xp.conj(column) * wanted[j + 1 :, ...], axis=0)
            wanted[j, ...] = wanted[j, ...] * self.inverse_diagonal[j] - known
        return wanted
