"""The loops over all atoms, written so that they vectorise."""

import numpy as np

from srstac.imaging import Floats
from srstac.imaging.compiling import compiled_loop

Count = int | np.int64  # a literal 0 would have numba compile a function twice
MAGNITUDE_BITS = 0x7FFFFFFF  # of a float32: all but its sign


@compiled_loop
def largest(values: Floats) -> int:
    """Returns the index of the greatest magnitude.

    Floats order as their bits do, and integers vectorise.
    """
    bits = values.view(np.int32)
    top = np.int32(0)
    for i in range(len(bits)):
        top = max(top, np.int32(bits[i] & MAGNITUDE_BITS))
    first = np.int32(len(bits))
    for i in range(len(bits)):
        is_top = np.int32(bits[i] & MAGNITUDE_BITS) == top
        first = min(first, np.int32(i if is_top else len(bits)))
    return int(first)


@compiled_loop
def subtract_rows(
    start: Floats, matrix: Floats, rows: np.ndarray, weights: Floats, count: Count, out: Floats
) -> None:
    """Sets out = start − Σ weights[k] × matrix[rows[k]], over the first `count` of them."""
    for i in range(len(out)):
        out[i] = start[i]
    for k in range(0, count - 3, 4):  # four at a time, which spares most loads and stores
        a, b, c, d = matrix[rows[k]], matrix[rows[k + 1]], matrix[rows[k + 2]], matrix[rows[k + 3]]
        p, q = np.float32(weights[k]), np.float32(weights[k + 1])
        r, s = np.float32(weights[k + 2]), np.float32(weights[k + 3])
        for i in range(len(out)):
            out[i] -= p * a[i] + q * b[i] + r * c[i] + s * d[i]
    for k in range(count - count % 4, count):
        a, p = matrix[rows[k]], np.float32(weights[k])
        for i in range(len(out)):
            out[i] -= p * a[i]


@compiled_loop
def solve_transposed(lower: Floats, right: Floats, count: Count, out: Floats) -> None:
    """Solves Lᵀ out = right for the first `count` rows of a lower triangular L."""
    for i in range(count):
        out[i] = right[i]
    for i in range(count - 1, -1, -1):
        value = out[i] / lower[i, i]
        out[i] = value
        for j in range(i):
            out[j] -= lower[i, j] * value
