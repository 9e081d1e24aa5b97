"""Stage 5's generator: a residual network on the input grid that predicts every output phase.

Each band is embedded on its own. A trunk then works on what all bands and the guide show together,
once however many they are, and each band is finished with the trunk's features beside its own.

The names of these fields are the names of the stored arrays. Imports JAX.
"""

from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from srstac.imaging import Array, fold
from srstac_magigan.evidence import (
    CLEAR,
    DX,
    DY,
    FINE_FEATURES,
    FRAME_FEATURES,
    LIGHT,
    RESIDUAL,
    SCENE_FEATURES,
    Evidence,
)
from srstac_magigan.fusion import fusion_scale
from srstac_magigan.guidance import COMPONENTS
from srstac_magigan.layers import Conv

HIDDEN, HEADS = 8, 3
POOLED = HIDDEN + 4 * HEADS
USUAL_GATE = 0.7  # the share of the guide's suggestion that an untrained generator takes


@dataclass(frozen=True)
class Architecture:
    scale: int
    features: int
    blocks: int
    sees_frames: bool
    trunk_blocks: int = 0
    layout: int = 1  # of the evidence; the first has no trunk and takes no guide


class FramePool(eqx.Module):
    """Attention over the frames at each pixel: any number of them, in any order."""

    encode: Conv
    attend: Conv

    def __call__(self, frames: Array) -> Array:
        """From (batch, frame, feature, y, x) to (batch, y, x, POOLED)."""
        batch, count, _, height, width = frames.shape
        rows = frames.transpose(1, 2, 0, 3, 4).reshape(count, FRAME_FEATURES, -1)

        @jax.checkpoint  # one frame at a time stays in the processor's cache
        def add_frame(sums: list[Array], frame: Array) -> list[Array]:
            clear, residual, light, dy, dx = (frame[i] for i in (CLEAR, RESIDUAL, LIGHT, DY, DX))
            hidden = jax.nn.relu(_mix(self.encode, frame))
            attention = clear * jnp.exp(6 * jnp.tanh(_mix(self.attend, hidden) / 3))
            said = [attention * value for value in (light, residual, residual * dy, residual * dx)]
            terms = [clear[None], clear * hidden, attention, *said]
            return [total + term for total, term in zip(sums, terms, strict=True)]

        zeros = [jnp.zeros((size, rows.shape[-1])) for size in (1, HIDDEN, *[HEADS] * 5)]
        clear, hidden, attention, *said = fold(add_frame, zeros, rows)
        pooled = [*(value / (attention + 1e-4) for value in said), hidden / (clear + 1e-4)]
        return jnp.concatenate(pooled).T.reshape(batch, height, width, POOLED)


class ResidualBlock(eqx.Module):
    first: Conv
    second: Conv

    @classmethod
    def random(cls, rng: np.random.Generator, width: int, normalised: bool) -> "ResidualBlock":
        spreads = (1.2, 0.4)
        return cls(
            *(Conv.random(rng, width, width, spread=s, normalised=normalised) for s in spreads)
        )

    def __call__(self, x: Array) -> Array:
        return x + self.second(jax.nn.relu(self.first(x)))

    def frozen(self, x: Array) -> "ResidualBlock":
        return ResidualBlock(self.first.frozen(x), self.second.frozen(jax.nn.relu(self.first(x))))


class Trunk(eqx.Module):
    from_bands: Conv
    from_guide: Conv
    blocks: list[ResidualBlock]
    to_bands: Conv

    def __call__(self, bands: Array, guide: Array | None) -> Array:
        """From (batch, band, y, x, feature) to what is added to every band's features."""
        active = jax.nn.relu(bands)
        x = self.from_bands(jnp.concatenate([bands.mean(axis=1), active.max(axis=1)], axis=-1))
        x += self.from_guide.bias if guide is None else self.from_guide(_phases(guide, x.shape[1]))
        for block in self.blocks:
            x = block(x)
        return self.to_bands(x)[:, None]


class Generator(eqx.Module):
    pool: FramePool | None
    stem: Conv
    trunk: Trunk | None
    blocks: list[ResidualBlock]
    head: Conv
    gate: Conv | None
    scale: int = eqx.field(static=True)

    @classmethod
    def untrained(
        cls, shape: Architecture, rng: np.random.Generator, normalised: bool = False
    ) -> "Generator":
        """One that adds nothing of its own yet."""
        width, phases = shape.features, fusion_scale(shape.scale) ** 2
        inputs = FINE_FEATURES[shape.layout] * phases + SCENE_FEATURES[shape.layout]
        pool, trunk = None, None
        if shape.sees_frames:
            encode = Conv.random(rng, FRAME_FEATURES, HIDDEN, size=1)
            pool = FramePool(encode, Conv.random(rng, HIDDEN, HEADS, size=1))
            inputs += POOLED
        if shape.trunk_blocks:
            wider = 3 * width // 2
            trunk = Trunk(
                Conv.random(rng, 2 * width, wider, size=1),
                Conv.random(rng, COMPONENTS * phases, wider, spread=0.7),
                [ResidualBlock.random(rng, wider, False) for _ in range(shape.trunk_blocks)],
                Conv.random(rng, wider, width, size=1, spread=0.5),
            )
        blocks = [ResidualBlock.random(rng, width, normalised) for _ in range(shape.blocks)]
        head = Conv.random(rng, width, shape.scale**2, spread=0)
        gate = Conv.random(rng, width, shape.scale**2, size=1, spread=0)
        stem = Conv.random(rng, inputs, width)
        return cls(pool, stem, trunk, blocks, head, gate if shape.layout > 1 else None, shape.scale)

    def embed(self, evidence: Evidence) -> Array:
        """From evidence with any leading axes to features (..., y, x, feature)."""
        *leading, _, height, width = evidence.scene.shape
        fine, scene, frames = (a.reshape(-1, *a.shape[len(leading) :]) for a in evidence)
        inputs = [_phases(fine, height), jnp.moveaxis(scene, 1, -1)]
        if self.pool is not None:
            inputs.append(self.pool(frames))
        return self.stem(jnp.concatenate(inputs, axis=-1)).reshape(*leading, height, width, -1)

    def __call__(self, bands: Array, guide: Array | None, suggested: Array | None) -> Array:
        """What to add to the fused image, in local contrasts: (batch, band, y, x).

        `bands` are embedded, (batch, band, y, x, feature). The other two come from a guide.
        """
        x = self._joined(bands, guide)
        for block in self.blocks:
            x = block(x)

        def image(phases: Array) -> Array:
            planes = phases.reshape(*phases.shape[:3], self.scale, self.scale).swapaxes(2, 3)
            return planes.reshape(*bands.shape[:2], x.shape[1] * self.scale, -1)

        added = 0.1 * image(self.head(x))
        if self.gate is None or suggested is None:
            return added
        return added + suggested * (USUAL_GATE + 0.2 * image(self.gate(x)))

    def frozen(self, bands: Array, guide: Array | None) -> "Generator":
        """Without batch normalisation, as it is stored."""
        x, blocks = self._joined(bands, guide), []
        for block in self.blocks:
            blocks.append(block.frozen(x))
            x = block(x)
        return replace(self, blocks=blocks)

    def _joined(self, bands: Array, guide: Array | None) -> Array:
        if self.trunk is not None:
            bands = bands + self.trunk(bands, guide)
        return bands.reshape(-1, *bands.shape[2:])


def _phases(images: Array, height: int) -> Array:
    """(batch, feature, y × scale, x × scale) as (batch, y, x, feature × scale²)."""
    batch, features, rows, cols = images.shape
    scale = rows // height
    split = images.reshape(batch, features, height, scale, cols // scale, scale)
    return split.transpose(0, 2, 4, 1, 3, 5).reshape(batch, height, cols // scale, -1)


def _mix(layer: Conv, x: Array) -> Array:
    """A 1 × 1 convolution over (channel, pixel)."""
    return layer.kernel.T @ x + layer.bias[:, None]
