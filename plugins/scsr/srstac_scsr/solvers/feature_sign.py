"""The lasso by feature-sign search, from the Gram matrix alone (Lee et al. 2006).

With the signs of the active atoms fixed, the lasso is a linear system. Each step moves towards its
solution, as far as no coefficient changes sign; once there, the most correlated atom joins.
"""

import numpy as np

from srstac.imaging import Floats
from srstac.imaging.compiling import compiled_loop
from srstac_scsr.solvers.loops import Count, largest, solve_transposed, subtract_rows

TOLERANCE = 1e-4  # of the penalty: float32 correlations are no more exact
MIN_PIVOT = 1e-7  # a dependent atom then causes a long step, which makes another one leave
ROUNDS_PER_ATOM = 10  # bounds the search, for each atom that a code has room for; not measured


@compiled_loop
def feature_sign(
    gram: Floats,
    correlations: Floats,
    capacity: int,
    penalty: float,
    values: Floats,
    chosen: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Writes each signal's code as a row of the CSR matrix (values, chosen, ends)."""
    left, active = np.empty(len(gram), np.float32), np.empty(capacity, np.int32)
    code, goal, signs = np.empty(capacity), np.empty(capacity), np.empty(capacity)
    lower, along = np.empty((capacity, capacity)), np.empty(capacity)

    for signal in range(len(correlations)):
        own = correlations[signal]
        count, factored = np.int64(0), 0
        for _ in range(ROUNDS_PER_ATOM * capacity):
            subtract_rows(own, gram, active, code, count, left)
            for k in range(count):
                left[active[k]] = 0
            atom = largest(left)
            if abs(left[atom]) <= penalty * (1 + TOLERANCE) or count == capacity:
                break
            active[count] = atom
            code[count] = 0
            signs[count] = 1 if left[atom] > 0 else -1
            count += 1
            while True:
                for k in range(factored, count):
                    _extend(gram, active, k, own[active[k]] - penalty * signs[k], lower, along)
                solve_transposed(lower, along, count, goal)
                factored = _advance(code, goal, signs, count)
                if factored == count:
                    break
                count -= 1
                for k in range(factored, count):
                    active[k], code[k], signs[k] = active[k + 1], code[k + 1], signs[k + 1]
        start = ends[signal]
        for k in range(count):
            values[start + k], chosen[start + k] = code[k], active[k]
        ends[signal + 1] = start + count


@compiled_loop
def _extend(
    gram: Floats, active: np.ndarray, row: int, right: float, lower: Floats, along: Floats
) -> None:
    """Adds a row to the Cholesky factor L of the active atoms, and to the solution of L z = b."""
    atom = active[row]
    pivot = float(gram[atom, atom])
    for i in range(row):
        value = np.float64(gram[atom, active[i]])
        for j in range(i):
            value -= lower[row, j] * lower[i, j]
        value /= lower[i, i]
        lower[row, i] = value
        pivot -= value * value
        right -= value * along[i]
    lower[row, row] = np.sqrt(max(pivot, MIN_PIVOT))
    along[row] = right / lower[row, row]


@compiled_loop
def _advance(code: Floats, goal: Floats, signs: Floats, count: Count) -> int:
    """Moves the code towards the goal. Returns the first entry to reach zero, or else `count`."""
    share, first = 1.0, count
    for k in range(count):
        if goal[k] * signs[k] < 0 and code[k] / (code[k] - goal[k]) <= share:
            share, first = code[k] / (code[k] - goal[k]), k
    for k in range(count):
        code[k] += share * (goal[k] - code[k])
    return int(first)
