"""What `realism` adds: a small network that steepens edges, trained against the critic.

It moves each pixel of the faithful image a little, all bands alike, so it can make no fringe. It
works on the output grid, where it cannot draw the pattern of the input's pixels. Imports JAX.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from srstac.imaging import Array, Floats, smooth, upsample
from srstac_magigan.layers import Conv
from srstac_magigan.trees import run_compiled, tree

# The shipped finishers were trained with these. No measurement is on record.
FILTERS, FEATURES = 8, 12
REACH_PX = 1.5  # of a move, on the output grid
DETAIL_SIGMA_PX = 2.0
SHARPENING_GAIN = 0.3  # of the output that says how much detail to add


class Faithful(NamedTuple):
    """The generator's result. Each array is (batch, band, y, x) on the output grid."""

    image: Array
    detail: Array
    contrast: Array

    @classmethod
    def of(cls, image: Floats, contrast: Floats) -> "Faithful":
        """Splits off an image's detail, and enlarges `contrast`, which is on the input grid."""
        fine = np.exp(upsample(np.log(contrast), image.shape[-1] // contrast.shape[-1]))
        return cls(image, image - smooth(image, DETAIL_SIGMA_PX), fine)


@tree
@dataclass(frozen=True, eq=False)
class Finisher:
    filters: Conv
    first: Conv
    second: Conv
    head: Conv

    @classmethod
    def untrained(cls, rng: np.random.Generator) -> "Finisher":
        """Returns a finisher that changes nothing yet."""
        return cls(
            Conv.random(rng, 1, FILTERS, size=5, spread=4),
            Conv.random(rng, FILTERS, FEATURES, spread=1.4),
            Conv.random(rng, FEATURES, FEATURES, spread=1.4),
            Conv.random(rng, FEATURES, 3, spread=0),
        )

    def finish(self, image: Floats, contrast: Floats, realism: float, device: str) -> Floats:
        """Finishes one (band, y, x) image on the device. `contrast` is on the input grid."""
        faithful = Faithful.of(image[None], contrast[None])
        return np.asarray(run_compiled(Finisher.__call__, device, self, faithful, realism)[0])

    def __call__(self, faithful: Faithful, realism: Array = 1.0) -> Array:
        """Returns the images (batch, band, y, x), sharpened and moved as far as `realism` says."""
        image, detail, contrast = faithful
        responses = self.filters((detail / contrast).reshape(-1, *image.shape[2:], 1))
        power = (responses**2).reshape(*image.shape, FILTERS).mean(axis=1)
        hidden = jax.nn.silu(self.first(jnp.sqrt(power + 1e-3)))
        said = jnp.moveaxis(self.head(hidden + jax.nn.silu(self.second(hidden))), -1, 1)
        places = jnp.indices(image.shape[2:]) + realism * REACH_PX * jnp.tanh(said[:, 1:] / 2)

        def moved(plane: Array, places: Array) -> Array:
            return jax.scipy.ndimage.map_coordinates(plane, places, 1, mode="nearest")

        sharpened = image + realism * jnp.tanh(SHARPENING_GAIN * said[:, :1]) * detail
        return jax.vmap(jax.vmap(moved, (0, None)))(sharpened, places)
