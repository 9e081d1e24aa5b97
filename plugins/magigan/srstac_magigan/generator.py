"""Stage 5's generator: a residual network on the input grid that predicts every output phase.

Each band is embedded on its own. A trunk then works on what all bands and the guide show together,
once however many they are, and each band is finished with the trunk's features beside its own.

The names of these fields are the names of the stored arrays.
"""

from dataclasses import dataclass, field, replace
from typing import Any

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
from srstac_magigan.layers import STATIC, Conv, relu

# The shipped networks were trained with these. No measurement is on record, nor for the spreads of
# the first weights.
HIDDEN, HEADS = 8, 3
POOLED = HIDDEN + 4 * HEADS
MAX_LOG_ATTENTION = 6
HEAD_GAIN, GATE_GAIN = 0.1, 0.2  # of the outputs of those two layers
USUAL_GATE = 0.7  # the share of the guide's suggestion that an untrained generator takes

POOL_PX = 8192  # at a time in NumPy, which stay in the processor's cache; not measured


@dataclass(frozen=True)
class Architecture:
    """The form of a generator, as a model file records it."""

    scale: int
    features: int
    blocks: int
    sees_frames: bool
    trunk_blocks: int = 0
    layout: int = 1  # of the evidence; the first has no trunk and takes no guide


@dataclass(frozen=True, eq=False)
class FramePool:
    """Attention over the frames at each pixel: any number of them, in any order."""

    encode: Conv
    attend: Conv

    def __call__(self, frames: Array) -> Array:
        """Pools (batch, frame, feature, y, x) into (batch, y, x, POOLED)."""
        batch, count, _, height, width = frames.shape
        rows = frames.transpose(1, 2, 0, 3, 4).reshape(count, FRAME_FEATURES, -1)
        if isinstance(self.encode.kernel, np.ndarray):
            parts = np.array_split(rows, -(-rows.shape[-1] // POOL_PX), axis=-1)
            pooled = np.concatenate([self._pooled(part, np).T for part in parts])
        else:
            pooled = self._pooled(rows, self.encode.kernel.__array_namespace__()).T
        return pooled.reshape(batch, height, width, POOLED)

    def _pooled(self, rows: Array, xp: Any) -> Array:
        """Pools (frame, feature, pixel) into (POOLED, pixel), adding one frame at a time."""

        def add_frame(sums: list[Array], frame: Array) -> list[Array]:
            clear, residual, light, dy, dx = (frame[i] for i in (CLEAR, RESIDUAL, LIGHT, DY, DX))
            hidden = relu(_mix(self.encode, frame))
            attention = clear * xp.exp(MAX_LOG_ATTENTION * xp.tanh(_mix(self.attend, hidden) / 3))
            said = [attention * value for value in (light, residual, residual * dy, residual * dx)]
            terms = [clear[None], clear * hidden, attention, *said]
            return [total + term for total, term in zip(sums, terms, strict=True)]

        step = add_frame
        if xp is not np:
            import jax

            step = jax.checkpoint(add_frame)
        zeros = [xp.zeros((n, rows.shape[-1]), xp.float32) for n in (1, HIDDEN, *[HEADS] * 5)]
        clear, hidden, attention, *said = fold(step, zeros, rows)
        pooled = [*(value / (attention + 1e-4) for value in said), hidden / (clear + 1e-4)]
        return xp.concatenate(pooled)


@dataclass(frozen=True, eq=False)
class ResidualBlock:
    first: Conv
    second: Conv

    @classmethod
    def random(cls, rng: np.random.Generator, width: int, normalised: bool) -> "ResidualBlock":
        spreads = (1.2, 0.4)
        return cls(
            *(Conv.random(rng, width, width, spread=s, normalised=normalised) for s in spreads)
        )

    def __call__(self, x: Array) -> Array:
        y = self.second(relu(self.first(x)))
        y += x
        return y

    def frozen(self, x: Array) -> "ResidualBlock":
        """Returns the block with the statistics of this batch folded into its layers."""
        return ResidualBlock(self.first.frozen(x), self.second.frozen(relu(self.first(x))))


@dataclass(frozen=True, eq=False)
class Trunk:
    """The layers that work once on what all bands and the guide show together."""

    from_bands: Conv
    from_guide: Conv
    blocks: list[ResidualBlock]
    to_bands: Conv

    def __call__(self, bands: Array, guide: Array | None) -> Array:
        """Returns what is added to every band's features (batch, band, y, x, feature)."""
        xp = bands.__array_namespace__()
        x = self.from_bands(xp.concatenate([bands.mean(axis=1), relu(bands.max(axis=1))], axis=-1))
        if guide is None:
            x += self.from_guide.bias
        else:
            x += self.from_guide(as_channels(guide, x.shape[1]))
        for block in self.blocks:
            x = block(x)
        return self.to_bands(x)[:, None]


@dataclass(frozen=True, eq=False)
class Generator:
    pool: FramePool | None
    stem: Conv
    trunk: Trunk | None
    blocks: list[ResidualBlock]
    head: Conv
    gate: Conv | None
    scale: int = field(metadata=STATIC)

    @property
    def xp(self) -> Any:
        return self.stem.kernel.__array_namespace__()

    @property
    def reach_px(self) -> int:
        """How far it looks, on the input grid."""
        blocks = len(self.blocks)
        if self.trunk:
            blocks += len(self.trunk.blocks)
        return 2 + 2 * blocks

    @classmethod
    def untrained(
        cls, shape: Architecture, rng: np.random.Generator, normalised: bool = False
    ) -> "Generator":
        """Returns a generator that adds nothing of its own yet."""
        width = shape.features
        phases = fusion_scale(shape.scale) ** 2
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
        if shape.layout == 1:  # it takes no guide
            return cls(pool, stem, trunk, blocks, head, None, shape.scale)
        return cls(pool, stem, trunk, blocks, head, gate, shape.scale)

    def embed(self, evidence: Evidence) -> Array:
        """Turns evidence with any leading axes into features (..., y, x, feature)."""
        *leading, _, height, width = evidence.scene.shape
        fine, scene, frames = (a.reshape(-1, *a.shape[len(leading) :]) for a in evidence)
        inputs = [as_channels(fine, height), self.xp.moveaxis(scene, 1, -1)]
        if self.pool is not None:
            inputs.append(self.pool(frames))
        return self.stem(self.xp.concatenate(inputs, axis=-1)).reshape(*leading, height, width, -1)

    def __call__(self, bands: Array, guide: Array | None, suggested: Array | None) -> Array:
        """Returns what to add to the fused image, in local contrasts: (batch, band, y, x).

        `bands` are embedded, (batch, band, y, x, feature). The other two come from a guide.
        """
        shared = self._shared(bands, guide)
        if self.xp is not np:
            return self._finished(bands + shared, suggested)
        parts = []
        for band in range(len(bands[0])):  # one at a time, to save memory
            one = np.s_[:, band : band + 1]
            suggestion = None if suggested is None else suggested[one]
            parts.append(self._finished(bands[one] + shared, suggestion))
        return np.concatenate(parts, axis=1)

    def _finished(self, bands: Array, suggested: Array | None) -> Array:
        """Runs each band's own layers, and adds the share of the suggestion that they take."""
        x = bands.reshape(-1, *bands.shape[2:])
        for block in self.blocks:
            x = block(x)

        def image(phases: Array) -> Array:
            planes = phases.reshape(*phases.shape[:3], self.scale, self.scale).swapaxes(2, 3)
            return planes.reshape(*bands.shape[:2], x.shape[1] * self.scale, -1)

        added = HEAD_GAIN * image(self.head(x))
        if self.gate is None or suggested is None:
            return added
        return added + suggested * (USUAL_GATE + GATE_GAIN * image(self.gate(x)))

    def frozen(self, bands: Array, guide: Array | None) -> "Generator":
        """Returns the generator as it is stored, with its batch normalisation folded in."""
        x = (bands + self._shared(bands, guide)).reshape(-1, *bands.shape[2:])
        blocks = []
        for block in self.blocks:
            blocks.append(block.frozen(x))
            x = block(x)
        return replace(self, blocks=blocks)

    def _shared(self, bands: Array, guide: Array | None) -> Array:
        return self.trunk(bands, guide) if self.trunk else 0


def as_channels(images: Array, height: int) -> Array:
    """Rearranges (batch, feature, y × scale, x × scale) as (batch, y, x, feature × scale²)."""
    batch, features, rows, cols = images.shape
    scale = rows // height
    split = images.reshape(batch, features, height, scale, cols // scale, scale)
    return split.transpose(0, 2, 1, 3, 5, 4).reshape(batch, height, -1, cols // scale).mT


def _mix(layer: Conv, x: Array) -> Array:
    """Applies a 1 × 1 convolution to (channel, pixel)."""
    return layer.kernel.T @ x + layer.bias[:, None]
