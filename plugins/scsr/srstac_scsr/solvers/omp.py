"""Batch orthogonal matching pursuit, from the Gram matrix alone (Rubinstein et al. 2008)."""

import numpy as np

from srstac.imaging import Floats
from srstac.imaging.compiling import compiled_loop
from srstac_scsr.solvers.loops import largest, solve_transposed, subtract_rows

DEPENDENT = 1e-5  # an atom with less than this share outside the chosen ones adds only rounding


@compiled_loop
def omp(
    gram: Floats,
    correlations: Floats,
    capacity: int,
    penalty: float,
    least_squares: bool,
    values: Floats,
    chosen: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Writes each signal's code as a row of the CSR matrix (values, chosen, ends)."""
    size = len(gram)
    basis = np.empty((capacity, size), np.float32)  # the chosen atoms, orthonormal, against all
    lower, along, code = np.empty((capacity, capacity)), np.empty(capacity), np.empty(capacity)
    energy, outside = np.empty(size, np.float32), np.empty(size, np.float32)
    gain, steps = np.empty(size, np.float32), np.empty(capacity, np.int32)
    for i in range(size):
        energy[i] = gram[i, i]
    for i in range(capacity):
        steps[i] = i
    floor = np.float32(DEPENDENT)

    for signal in range(len(correlations)):
        left = correlations[signal]
        start = ends[signal]
        count = np.int64(0)
        for i in range(size):
            outside[i] = energy[i]
        while count < capacity:
            if least_squares:
                for i in range(size):
                    gain[i] = left[i] * left[i] / (abs(outside[i]) + floor)
            atom = largest(gain if least_squares else left)
            if abs(left[atom]) <= penalty or outside[atom] <= floor * energy[atom]:
                break
            for k in range(count):
                lower[count, k] = basis[k, atom]
            length = np.sqrt(outside[atom])
            row = basis[count]
            subtract_rows(gram[atom], basis, steps, lower[count], count, row)
            share = left[atom] / length
            inverse = np.float32(1) / length
            for i in range(size):
                unit = row[i] * inverse
                row[i] = unit
                left[i] -= share * unit
                outside[i] -= unit * unit
            lower[count, count] = length
            along[count] = share
            chosen[start + count] = atom
            count += 1
        solve_transposed(lower, along, count, code)
        for k in range(count):
            values[start + k] = code[k]
        ends[signal + 1] = start + count
