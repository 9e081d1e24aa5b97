"""Stage 5 at work: a trained generator, and running it on a tile. Imports JAX."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from threading import Lock
from typing import Any

import jax
import numpy as np

from srstac.imaging import Floats, block_repeat
from srstac.imaging.xla import compiled, find_device
from srstac.plugin import StoredModel, UsageError
from srstac_magigan.evidence import Draft
from srstac_magigan.finisher import Faithful, Finisher
from srstac_magigan.generator import Architecture, Generator
from srstac_magigan.layers import from_arrays
from srstac_magigan.weights import ADVERSARIAL, FAITHFUL, FINISHER

_compiling = Lock()


@dataclass(frozen=True, eq=False)
class Refiner:
    generator: Generator
    finisher: Finisher | None
    realism: float
    layout: int
    clear_shares: Floats

    def __call__(self, draft: Draft) -> Floats:
        device = find_device(draft.fusion.device)

        def run(function: Callable[..., Any], *inputs: Any) -> Any:
            inputs = jax.device_put(inputs, device)
            with _compiling:  # or every thread's first tile would compile it; the call is async
                return _program(function, device)(*inputs)

        # Waiting for each band keeps the evidence of only one in memory.
        evidence = draft.evidence(self.clear_shares, self.layout)
        bands = [
            jax.block_until_ready(run(Generator.embed, self.generator, one)) for one in evidence
        ]
        added = run(
            _generate, self.generator, bands, draft.offer and draft.offer.detail, draft.suggested
        )
        units = block_repeat(draft.contrast, draft.fusion.output_scale)
        image = draft.image + np.asarray(added) * units
        if self.finisher:
            faithful = Faithful.of(image[None], draft.contrast[None])
            image = np.asarray(run(Finisher.__call__, self.finisher, faithful, self.realism))[0]
        return np.asarray(image)


def _generate(generator: Generator, bands: list[Any], guide: Any, suggested: Any) -> Any:
    batch = jax.tree.map(lambda array: array[None], (jax.numpy.stack(bands), guide, suggested))
    return generator(*batch)[0]


@cache
def _program(function: Callable[..., Any], device: Any) -> Any:
    return compiled(function, device)


def load_networks(
    model: StoredModel, name: str, scale: int, realism: float
) -> tuple[Generator, Finisher | None]:
    """Without a finisher, `realism` blends the weights of two generators, as ESRGAN does."""
    shape = Architecture(**model.facts["architecture"])
    if shape.scale != scale:
        raise UsageError(
            f"{name} is a model for scale {shape.scale}, and these bands need scale {scale}. "
            f"Use --scale {shape.scale} on bands of one resolution, or train one for {scale}."
        )
    form = Generator.untrained(shape, np.random.default_rng(0))
    faithful = from_arrays(form, FAITHFUL, model.arrays)
    if not realism:
        return faithful, None
    if f"{FINISHER}.head.kernel" in model.arrays:
        untrained = Finisher.untrained(np.random.default_rng(0))
        return faithful, from_arrays(untrained, FINISHER, model.arrays)
    if f"{ADVERSARIAL}.head.kernel" not in model.arrays:
        raise UsageError(
            f"{name} was trained without adversarial steps. Give -o realism=0, or train it on."
        )
    adversarial = from_arrays(form, ADVERSARIAL, model.arrays)
    blend: Generator = jax.tree.map(lambda a, b: a + realism * (b - a), faithful, adversarial)
    return blend, None
