"""A 3 × 3 convolution on the CPU with a quarter of the multiplications. Imports numba.

It is Winograd's F(4 × 4, 3 × 3), as in Lavin and Gray 2016. Along each axis, four outputs are a
product of polynomials, which is evaluated at six points and interpolated again.
"""

import numpy as np

from srstac.imaging import Floats
from srstac.imaging.compiling import compiled_loop

OUTPUTS, POINTS = 4, 6
_FINITE_POINTS = (0, 1, -1, 2, -2)  # the sixth is ∞
_AT_ONE = _FINITE_POINTS.index(1)  # every output takes the value there once


def _evaluation(terms: int) -> Floats:
    """Returns the matrix that takes a polynomial's coefficients to its values at the points."""
    return np.vstack([np.vander(_FINITE_POINTS, terms, increasing=True), np.eye(terms)[-1]])


_OF_TAPS = np.kron(_evaluation(3), _evaluation(3)).astype(np.float32)
_OF_PIXELS = np.ascontiguousarray(np.linalg.inv(_evaluation(POINTS)).T, np.float32)
_TO_PIXELS = np.ascontiguousarray(_evaluation(OUTPUTS).T, np.float32)


def convolve(images: Floats, kernel: Floats, bias: Floats) -> Floats:
    """Convolves images (batch, y, x, input) with zeros around them, in strips that fit the cache.

    The kernel is (9 × input, output), and the result (batch, y, x, output).
    """
    height, width, inputs = images.shape[1:]
    outputs = kernel.shape[1]
    taps = (_OF_TAPS @ kernel.reshape(9, -1)).reshape(POINTS, POINTS, inputs, outputs)
    result = np.empty((len(images), height, width, outputs), np.float32)

    # With a spare block at its end, each row of a strip can run on into the next.
    blocks = (width + 1) // OUTPUTS + 1
    rows = np.zeros((POINTS + 1, blocks * OUTPUTS * inputs), np.float32)
    values = np.empty((POINTS, blocks, POINTS, inputs), np.float32)
    products = np.empty((POINTS, blocks, POINTS, outputs), np.float32)
    columns = np.empty((POINTS * blocks, OUTPUTS, outputs), np.float32)
    for image, made in zip(images, result, strict=True):
        for top in range(0, height, OUTPUTS):
            _mix(_OF_PIXELS, _strip(image, top), 0, rows[None, :POINTS], inputs)
            _mix(
                _OF_PIXELS, rows.reshape(-1, inputs), OUTPUTS, values.reshape(-1, POINTS, inputs), 0
            )
            np.matmul(values.swapaxes(1, 2), taps, out=products.swapaxes(1, 2))
            products[_AT_ONE, :, _AT_ONE] += bias
            _mix(_TO_PIXELS, products.reshape(-1, outputs), POINTS, columns, 0)
            wanted = made[top : top + OUTPUTS].reshape(1, -1, width * outputs)
            _mix(_TO_PIXELS, columns.reshape(POINTS, -1), 0, wanted, 0)
    return result


def _strip(image: Floats, top: int) -> Floats:
    """Returns the six rows that the outputs from row `top` on read, each as one line."""
    strip = image[max(top - 1, 0) : top + POINTS - 1]
    if len(strip) < POINTS:
        above = int(top == 0)
        strip = np.pad(strip, [(above, POINTS - above - len(strip)), (0, 0), (0, 0)])
    return np.ascontiguousarray(strip, np.float32).reshape(POINTS, -1)


@compiled_loop
def _mix(matrix: Floats, lines: Floats, step: int, mixed: Floats, inset: int) -> None:
    """Fills each block of `mixed` (block, line, value) from `inset` on with a mix of six lines.

    Those of one block begin `step` lines after those of the last.
    """
    start = np.uint64(inset)  # an index that cannot be negative lets the loop vectorise
    count = np.uint64(min(lines.shape[1], mixed.shape[2] - inset))
    for block in range(mixed.shape[0]):
        first = block * step
        for line in range(mixed.shape[1]):
            shares = matrix[line]
            for index in range(count):
                total = np.float32(0)
                for point in range(POINTS):
                    total += shares[point] * lines[first + point, index]
                mixed[block, line, start + index] = total
