"""The lasso by iterative shrinkage: ISTA, and with momentum FISTA (Beck and Teboulle 2009)."""

import numpy as np

from srstac.imaging import Floats
from srstac.imaging.compiling import compiled_loop


def proximal_descent(
    signals: Floats,
    atoms: Floats,
    step: float,
    threshold: float,
    iterations: int,
    accelerated: bool,
) -> Floats:
    """Returns dense codes. The iterations are fixed, so a code does not depend on its batch."""
    codes, ahead, move = np.zeros((3, len(signals), len(atoms)), np.float32)
    back = np.ascontiguousarray(step * atoms.T)
    pace = 1.0
    momentum = np.float32(0)
    for _ in range(iterations):
        np.matmul(signals - ahead @ atoms, back, out=move)
        if accelerated:
            previous, pace = pace, (1 + np.sqrt(1 + 4 * pace**2)) / 2
            momentum = np.float32((previous - 1) / pace)
        _shrink(codes.ravel(), ahead.ravel(), move.ravel(), np.float32(step * threshold), momentum)
    return np.asarray(codes)


@compiled_loop
def _shrink(
    codes: Floats, ahead: Floats, move: Floats, threshold: np.float32, momentum: np.float32
) -> None:
    """Sets the codes to ahead + move, shrunk by the threshold, and `ahead` to the next start."""
    for i in range(len(codes)):
        value = ahead[i] + move[i]
        value -= min(max(value, -threshold), threshold)
        ahead[i] = value + momentum * (value - codes[i])
        codes[i] = value
