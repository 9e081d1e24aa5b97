"""The Wasserstein critic, whose features also give the content loss. Imports JAX."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

from srstac.imaging import Array
from srstac_magigan.layers import Conv
from srstac_magigan.trees import tree

PAPER = (64, 64, 128, 128, 256, 256, 512, 512)  # the widths of Tao and Muller's layers

# No measurement is on record for these.
SMALL = (16, 16, 32, 32)
LEAK = 0.2  # the slope of the activation below zero
CLIP = 2.5  # weights stay within this over √fan-in, which bounds the critic's slope


@tree
@dataclass(frozen=True, eq=False)
class Critic:
    layers: list[Conv]
    verdict: Conv

    @classmethod
    def untrained(cls, widths: Sequence[int], rng: np.random.Generator) -> "Critic":
        layers = [
            Conv.random(rng, inputs, outputs, stride=1 + index % 2, spread=1.4)
            for index, (inputs, outputs) in enumerate(pairwise((1, *widths)))
        ]
        return cls(layers, Conv.random(rng, widths[-1], 1, size=1))

    def features(self, images: Array) -> Array:
        x = images[..., None]
        for layer in self.layers:
            x = jax.nn.leaky_relu(layer(x), LEAK)
        return x

    def __call__(self, images: Array) -> Array:
        """Scores how real a batch of (y, x) images looks. There is no sigmoid and no logarithm."""
        return self.verdict(self.features(images)).mean()

    def clipped(self) -> "Critic":
        def clip(weights: Array) -> Array:
            limit = CLIP / np.sqrt(len(weights))
            return jnp.clip(weights, -limit, limit)

        clipped: Critic = jax.tree.map(clip, self)
        return clipped
