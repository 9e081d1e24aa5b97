"""Stage 2: a small CNN that turns a corner's patch into a vector. Imports JAX."""

from dataclasses import dataclass
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

from srstac.imaging import Array, Floats
from srstac.imaging.xla import find_device
from srstac_magigan.layers import Conv
from srstac_magigan.trees import tree

# No measurement is on record for these. The first three shape the stored network.
RADIUS_PX = 7
WIDTHS = (1, 8, 16, 32)
LENGTH = 32
BATCH = 256
_DISC = np.hypot(*(np.indices((2 * RADIUS_PX + 1,) * 2) - RADIUS_PX)) <= RADIUS_PX + 0.5


@tree
@dataclass(frozen=True, eq=False)
class Descriptor:
    layers: list[Conv]
    dense: Conv

    @classmethod
    def untrained(cls, rng: np.random.Generator) -> "Descriptor":
        layers = [Conv.random(rng, *widths, stride=2, spread=1.4) for widths in pairwise(WIDTHS)]
        return cls(layers, Conv.random(rng, 8 * 8 * 8 + 4 * 4 * 16 + 2 * 2 * 32, LENGTH, size=1))

    def __call__(self, patches: Array) -> Array:
        """Returns unit vectors for (patch, 15, 15), made from the outputs of all three layers."""
        x = (patches - patches.mean(axis=(1, 2), keepdims=True, where=_DISC)) * _DISC
        x = (x / (x.std(axis=(1, 2), keepdims=True) + 1e-12))[..., None]
        outputs = []
        for layer in self.layers:
            x = jax.nn.relu(layer(x))
            outputs.append(x.reshape(len(x), -1))
        vectors = self.dense(jnp.concatenate(outputs, axis=1))
        return vectors / jnp.sqrt((vectors**2).sum(axis=1, keepdims=True) + 1e-12)

    def describe(self, image: Floats, corners: np.ndarray, device: str = "cpu") -> Floats:
        """Returns the vectors at corners, which are rows of (y, x).

        They are made in batches of one size, so that one program serves.
        """
        windows = np.lib.stride_tricks.sliding_window_view(
            np.pad(image, RADIUS_PX, "reflect"), _DISC.shape
        )
        padded = np.pad(corners, [(0, -len(corners) % BATCH), (0, 0)]).reshape(-1, BATCH, 2)
        with jax.default_device(find_device(device)):
            vectors = [_run(self, windows[y, x]) for y, x in padded.mT]
        return np.concatenate(vectors)[: len(corners)]


_run = jax.jit(Descriptor.__call__)
