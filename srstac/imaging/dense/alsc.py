"""Adaptive least-squares correlation (Gruen 1985), and region growing with it. Imports numba.

Around a pixel p of the moving image, and with d the step to another pixel of the window,

    fixed(p + d + shift + A d) ≈ gain · moving(p + d) + bias

A match is 8 numbers: the shift (dy, dx), A row by row, the correlation, and the shift's standard
error. The fit is linearised on the moving side, so its normal matrix is built only once.
"""

import heapq

import numpy as np

from srstac.imaging.arrays import Floats
from srstac.imaging.compiling import compiled_loop

CORRELATION, ERROR = 6, 7  # where a match holds them
MATCH_SIZE = 8

# No measurement is on record for the rest.
OVERSAMPLING = 3  # of the fixed image, so that reading it bilinearly blurs next to nothing
RADIUS_PX = 5  # of the window
MAX_TRIES = 2  # at one place, each from another neighbour
MAX_STEPS = 8
LAST_STEP_PX = 0.02  # a fit that moves less has converged
MIN_GAIN = 0.2
CORRELATED_PIXELS = 4  # smoothing leaves about one independent sample in so many
MIN_CORRELATION = 0.8
MAX_ERROR_PX = 0.5
MAX_STRAY_PX = 1.5  # from where the fit began
MAX_STRAIN = 0.8  # of any element of A
STIFFNESS = 0.1  # holds A back where the window cannot tell it


@compiled_loop
def grow(fixed: Floats, moving: Floats, seeds: Floats, spacing_px: int, matches: Floats) -> None:
    """Fills `matches` (row, col, 8) on a lattice, always from the best match that is not yet used.

    `moving` is (3, y, x): the image and its slopes. Seeds are rows of y, x, dy, dx.
    """
    rows, cols = matches.shape[:2]
    trial = np.zeros(MATCH_SIZE)
    tries = np.zeros((rows, cols), np.int64)
    queue = [(0.0, 0, 0) for _ in range(0)]  # empty, but of a type that numba can infer
    for seed in seeds:
        row = min(round(seed[0] / spacing_px), rows - 1)
        col = min(round(seed[1] / spacing_px), cols - 1)
        trial.fill(0)
        trial[0], trial[1] = seed[2], seed[3]
        fits = correlate(fixed, moving, row * spacing_px, col * spacing_px, trial)
        if fits and trial[CORRELATION] > matches[row, col, CORRELATION]:
            for i in range(MATCH_SIZE):
                matches[row, col, i] = trial[i]
            heapq.heappush(queue, (-trial[CORRELATION], row, col))

    while queue:
        _, from_row, from_col = heapq.heappop(queue)
        for down, across in ((0, 1), (1, 0), (0, -1), (-1, 0)):
            row, col = from_row + down, from_col + across
            inside = 0 <= row < rows and 0 <= col < cols
            if not inside or matches[row, col, CORRELATION] > 0 or tries[row, col] >= MAX_TRIES:
                continue
            tries[row, col] += 1
            for i in range(MATCH_SIZE):
                trial[i] = matches[from_row, from_col, i]
            trial[0] += spacing_px * (trial[2] * down + trial[3] * across)
            trial[1] += spacing_px * (trial[4] * down + trial[5] * across)
            if correlate(fixed, moving, row * spacing_px, col * spacing_px, trial):
                for i in range(MATCH_SIZE):
                    matches[row, col, i] = trial[i]
                heapq.heappush(queue, (-trial[CORRELATION], row, col))


@compiled_loop
def correlate(fixed: Floats, moving: Floats, y: int, x: int, match: Floats) -> bool:
    """Refines `match` at the moving pixel (y, x) in place, and says whether it holds."""
    size = (2 * RADIUS_PX + 1) ** 2
    basis = np.empty((8, size))  # by unknown: the shift, A, the gain and the bias
    steps = np.empty((3, size))  # dy, dx, and the root of the weight
    count = 0
    for row in range(max(y - RADIUS_PX, 0), min(y + RADIUS_PX + 1, moving.shape[1])):
        for col in range(max(x - RADIUS_PX, 0), min(x + RADIUS_PX + 1, moving.shape[2])):
            dy, dx = row - y, col - x
            nearness = 1 - (dy * dy + dx * dx) / (RADIUS_PX + 1) ** 2
            if nearness <= 0 or np.isnan(moving[0, row, col] + _read(fixed, y, x, dy, dx, match)):
                continue
            gy, gx = nearness * moving[1, row, col], nearness * moving[2, row, col]
            value = nearness * moving[0, row, col]
            for i, term in enumerate((gy, gx, gy * dy, gy * dx, gx * dy, gx * dx, value, nearness)):
                basis[i, count] = term
            steps[0, count], steps[1, count], steps[2, count] = dy, dx, nearness
            count += 1
    if count < size // 4:
        return False

    inverse = np.empty((8, 8))
    for i in range(8):
        for j in range(i + 1):
            inverse[i, j] = inverse[j, i] = _dot(basis[i], basis[j], count)
    stiffness = STIFFNESS * (inverse[0, 0] + inverse[1, 1])
    for i in range(2, 6):
        inverse[i, i] += stiffness
    total_weight = inverse[7, 7]
    _invert(inverse)

    seen = np.zeros(size)
    moments, fit = np.empty(8), np.empty(8)
    start_y, start_x = match[0], match[1]
    gain = 1.0
    for _ in range(MAX_STEPS):
        for n in range(count):
            value = steps[2, n] * _read(fixed, y, x, int(steps[0, n]), int(steps[1, n]), match)
            seen[n] = seen[n] if np.isnan(value) else value
        for i in range(8):
            moments[i] = _dot(basis[i], seen, count)
        power = _dot(seen, seen, count)
        for i in range(2, 6):
            moments[i] += stiffness * gain * match[i]
        for i in range(8):
            fit[i] = _dot(inverse[i], moments, 8)
        for i in range(2, 6):
            moments[i] -= stiffness * gain * match[i]
        gain = fit[6]
        if not gain > MIN_GAIN:
            return False
        for i in range(6):
            match[i] -= fit[i] / gain
        if max(abs(match[0] - start_y), abs(match[1] - start_x)) > MAX_STRAY_PX:
            return False
        if max(abs(fit[0]), abs(fit[1])) < LAST_STEP_PX * gain:
            unexplained = max(power - _dot(fit, moments, 8), 0.0)
            variance = power - moments[7] ** 2 / total_weight
            match[CORRELATION] = np.sqrt(max(1 - unexplained / variance, 0.0))
            spread = (
                CORRELATED_PIXELS * (inverse[0, 0] + inverse[1, 1]) * unexplained / total_weight
            )
            match[ERROR] = np.sqrt(spread) / gain
            strain = max(abs(match[2]), abs(match[3]), abs(match[4]), abs(match[5]))
            is_sure = match[CORRELATION] > MIN_CORRELATION and match[ERROR] < MAX_ERROR_PX
            return bool(is_sure and strain < MAX_STRAIN)
    return False


@compiled_loop
def _read(fixed: Floats, y: int, x: int, dy: int, dx: int, match: Floats) -> float:
    """Reads the oversampled fixed image where the match puts the moving pixel (y + dy, x + dx).

    Beyond the image, it returns NaN.
    """
    row = (y + dy + match[0] + match[2] * dy + match[3] * dx + 0.5) * OVERSAMPLING - 0.5
    col = (x + dx + match[1] + match[4] * dy + match[5] * dx + 0.5) * OVERSAMPLING - 0.5
    if not (0 <= row < fixed.shape[0] - 1 and 0 <= col < fixed.shape[1] - 1):
        return np.nan
    top, left = int(row), int(col)
    upper = fixed[top, left] + (col - left) * (fixed[top, left + 1] - fixed[top, left])
    lower = fixed[top + 1, left] + (col - left) * (fixed[top + 1, left + 1] - fixed[top + 1, left])
    return float(upper + (row - top) * (lower - upper))


@compiled_loop
def _dot(a: Floats, b: Floats, count: int) -> float:
    """Returns the dot product of the first `count` elements."""
    total = 0.0
    for n in range(count):
        total += a[n] * b[n]
    return total


@compiled_loop
def _invert(matrix: Floats) -> None:
    """Inverts a positive definite matrix in place, by Gauss-Jordan.

    A singular one gives no match.
    """
    for pivot in range(len(matrix)):
        scale = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1
        for col in range(len(matrix)):
            matrix[pivot, col] *= scale
        for row in range(len(matrix)):
            if row != pivot:
                factor = matrix[row, pivot]
                matrix[row, pivot] = 0
                for col in range(len(matrix)):
                    matrix[row, col] -= factor * matrix[pivot, col]
