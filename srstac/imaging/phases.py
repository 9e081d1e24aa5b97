"""The scale² phases of a fine grid: the planes `image[i::scale, j::scale]`, row by row."""

import numpy as np
from array_api_compat import array_namespace, device

from srstac.imaging.arrays import Array, Floats


def phases_px(scale: int) -> Floats:
    """Lists where each phase lies from the centre of its coarse pixel.

    Args:
        scale: How many fine pixels span a coarse one.

    Returns:
        The (dy, dx) in coarse pixels, (scale², 2), row by row.
    """
    return np.asarray((np.indices((scale, scale)).reshape(2, -1).T + 0.5) / scale - 0.5)


def interleave(planes: Array, scale: int) -> Array:
    """Puts phases together into a fine image.

    Args:
        planes: The phases, (scale², y, x), row by row, in NumPy or CuPy.
        scale: How many fine pixels span a coarse one.

    Returns:
        The image, (y × scale, x × scale), on the same device.
    """
    xp = array_namespace(planes)
    height, width = planes.shape[1:]
    image = xp.empty((height * scale, width * scale), dtype=planes.dtype, device=device(planes))
    for phase in range(scale**2):
        image[phase // scale :: scale, phase % scale :: scale] = planes[phase, ...]
    return image
