"""Stage 5 at work: a trained generator, and running it on a tile. Imports JAX."""

from dataclasses import dataclass
from threading import Lock

import jax
import numpy as np

from srstac.imaging import Floats, Observations, block_repeat
from srstac.imaging.xla import find_device
from srstac.plugin import StoredModel, UsageError
from srstac_magigan.evidence import Evidence, gather
from srstac_magigan.fusion import Fusion
from srstac_magigan.generator import Architecture, Generator
from srstac_magigan.layers import from_arrays
from srstac_magigan.weights import ADVERSARIAL, FAITHFUL

_compiling = Lock()
_generate = jax.jit(Generator.__call__)


@dataclass(frozen=True, eq=False)
class Refiner:
    generator: Generator
    clear_shares: Floats

    def __call__(
        self, fused: Floats, frames: Observations, fusion: Fusion, reference: int | None
    ) -> Floats:
        result = fusion.on_output_grid(fused).copy()
        gathered = gather(fused, frames, fusion, reference, self.clear_shares)
        for band, (evidence, contrast) in zip(result, gathered, strict=True):
            inputs = self.generator, Evidence(*(array[None] for array in evidence))
            inputs = jax.device_put(inputs, find_device(fusion.device))
            with _compiling:  # or every thread's first tile would compile it; the call is async
                added = _generate(*inputs)
            band += np.asarray(added)[0] * block_repeat(contrast, fusion.output_scale)
        return result


def load_generator(model: StoredModel, name: str, scale: int, realism: float) -> Generator:
    """`realism` blends the weights of the two generators, as ESRGAN does."""
    shape = Architecture(**model.facts["architecture"])
    if shape.scale != scale:
        raise UsageError(
            f"{name} is a model for scale {shape.scale}, and these bands need scale {scale}. "
            f"Use --scale {shape.scale} on bands of one resolution, or train one for {scale}."
        )
    form = Generator.untrained(shape, np.random.default_rng(0))
    faithful = from_arrays(form, FAITHFUL, model.arrays)
    if not realism:
        return faithful
    if f"{ADVERSARIAL}.head.kernel" not in model.arrays:
        raise UsageError(
            f"{name} was trained without adversarial steps. Give -o realism=0, or train it on."
        )
    adversarial = from_arrays(form, ADVERSARIAL, model.arrays)
    blend: Generator = jax.tree.map(lambda a, b: a + realism * (b - a), faithful, adversarial)
    return blend
