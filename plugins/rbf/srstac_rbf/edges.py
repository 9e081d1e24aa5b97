"""Where the edges are, and which way they run."""

import numpy as np

from srstac.imaging import Floats, smooth

DIRECTIONS_RAD = np.pi / 4 * np.arange(4)  # across the edge, from the x axis towards y

# No measurement is on record for either.
TENSOR_SIGMA_PX = 1.2
FAINT = 4.0  # a slope, in noise per pixel, below which a direction counts for little


def edge_shares(images: Floats) -> Floats:
    """Returns each pixel's shares (5, y, x): that of the round basis, then each direction's.

    Images are (band, y, x), in units of their noise. Shares follow the structure tensor smoothly,
    because a switch between filters would leave a step for the deblurring to amplify.
    """
    gy, gx = np.gradient(images, axis=(1, 2))
    tensor = np.stack([gx**2 + gy**2, gx**2 - gy**2, 2 * gx * gy]).sum(axis=1)
    energy, cosine, sine = smooth(tensor, TENSOR_SIGMA_PX)
    directed = np.maximum(np.stack([cosine, sine, -cosine, -sine]) / (energy + FAINT**2), 0) ** 2
    return np.concatenate([1 - directed.sum(axis=0, keepdims=True), directed])
