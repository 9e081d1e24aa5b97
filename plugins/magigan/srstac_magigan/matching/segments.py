"""Stage 1: segments by graph cut (Boykov and Jolly 2001)."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from srstac.imaging import Floats, Mask, smooth

# No measurement is on record for these.
SURROUNDINGS_PX = 6.0
DARK_MARGIN = 0.5  # in contrasts: how far dark ground lies below its surroundings
MAX_DARKNESS = 3  # no pixel pulls harder than this to either side
COHESION = 1.5  # the cost of a border through flat ground, in contrasts
LEVELS = 4  # capacities are whole numbers, and few of them make the flow quick to find


def dark_side(image: Floats, darkness: Floats, contrast: float) -> Mask:
    """Returns the pixels whose `darkness` is above 0 on the whole, cut along the image's edges."""
    down, across = (np.exp(-0.5 * (np.diff(image, axis=a) / contrast) ** 2) for a in (0, 1))
    costs = (darkness.clip(-MAX_DARKNESS, MAX_DARKNESS), COHESION * down, COHESION * across)
    return minimum_cut(*(np.round(LEVELS * cost).astype(np.int32) for cost in costs))


def minimum_cut(gains: np.ndarray, down: np.ndarray, across: np.ndarray) -> Mask:
    """Returns the pixels with the largest sum of `gains`, less the costs of the pairs they part.

    `down` (y − 1, x) and `across` (y, x − 1) are the costs of parting neighbours.
    """
    pixels = np.arange(gains.size).reshape(gains.shape)
    source, sink = (np.full_like(pixels, gains.size + i) for i in (0, 1))
    links = [(source, pixels, gains.clip(0)), (pixels, sink, (-gains).clip(0))]
    for one, other, cost in (
        (pixels[1:], pixels[:-1], down),
        (pixels[:, 1:], pixels[:, :-1], across),
    ):
        links += [(one, other, cost), (other, one, cost)]
    tails, heads, capacities = (
        np.concatenate(part, axis=None) for part in zip(*links, strict=True)
    )
    graph = sparse.csr_array((capacities, (tails, heads)), shape=(gains.size + 2,) * 2)
    graph.eliminate_zeros()
    spare = graph - csgraph.maximum_flow(graph, gains.size, gains.size + 1).flow
    reached = csgraph.breadth_first_order(spare > 0, gains.size, return_predecessors=False)
    return np.isin(pixels, reached)


def borders(image: Floats, contrast: float) -> Floats:
    """Marks with 1 both sides of each border between locally dark and bright ground."""
    darkness = (smooth(image, SURROUNDINGS_PX) - image) / contrast - DARK_MARGIN
    dark = dark_side(image, darkness, contrast)
    return np.asarray(
        ndimage.maximum_filter(dark, 3) != ndimage.minimum_filter(dark, 3), np.float32
    )
