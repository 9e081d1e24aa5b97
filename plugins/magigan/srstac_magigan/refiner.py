"""Stage 5 at work: a trained generator, and running it on a tile."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from srstac.imaging import Array, Floats, block_repeat, crop
from srstac.plugin import StoredModel, UsageError
from srstac_magigan.evidence import Draft, Evidence
from srstac_magigan.generator import Architecture, Generator
from srstac_magigan.layers import with_weights
from srstac_magigan.weights import ADVERSARIAL, FAITHFUL, FINISHER

if TYPE_CHECKING:
    from srstac_magigan.finisher import Finisher

SPARE_PX = 2  # around a tile's core, for what looks at the refined image; not measured
IS_NUMPY_FASTER = True  # than XLA on a CPU, and it has nothing to import or compile


@dataclass(frozen=True, eq=False)
class Refiner:
    generator: Generator
    finisher: "Finisher | None"
    realism: float
    layout: int
    clear_shares: Floats

    def __call__(self, draft: Draft, halo_px: int) -> Floats:
        """Returns the refined image (band, y, x) on the output grid.

        The part of the halo that the network cannot see from the core stays as it was fused.
        """
        rim_px = max(halo_px - self.generator.reach_px - SPARE_PX, 0)
        device = draft.fusion.device
        width = draft.contrast.shape[-1]

        def inner(array: Array) -> Array:
            return crop(array, rim_px * array.shape[-1] // width)

        bands = [
            run_on(device, Generator.embed, self.generator, Evidence(*map(inner, one)))
            for one in draft.evidence(self.clear_shares, self.layout)
        ]
        guide, suggested = None, None
        if draft.offer:
            guide, suggested = inner(draft.offer.detail)[None], inner(draft.suggested)[None]
        added = np.asarray(run_on(device, _generate, self.generator, bands, guide, suggested))
        image = draft.image.copy()
        inner(image)[:] += added * block_repeat(inner(draft.contrast), draft.fusion.output_scale)
        if self.finisher:
            return self.finisher.finish(image, draft.contrast, self.realism, device)
        return image


def run_on(device: str, function: Callable[..., Array], *inputs: Any) -> Array:
    """Calls a network in NumPy, or compiled for the device."""
    if device == "cpu" and IS_NUMPY_FASTER:
        return function(*inputs)
    from srstac_magigan.trees import run_compiled

    return run_compiled(function, device, *inputs)


def _generate(
    generator: Generator, bands: list[Array], guide: Array | None, suggested: Array | None
) -> Array:
    """Runs the generator on one window's embedded bands. A guide's arrays are a batch of one."""
    stacked = generator.xp.stack(bands)
    return generator(stacked[None], guide, suggested)[0]


def load_networks(
    model: StoredModel, name: str, scale: int, realism: float
) -> tuple[Generator, "Finisher | None"]:
    """Returns a model's generator, and its finisher if it has one and `realism` is above 0.

    Without a finisher, `realism` blends the weights of two generators, as ESRGAN does.
    """
    shape = Architecture(**model.facts["architecture"])
    if shape.scale != scale:
        raise UsageError(
            f"{name} is a model for scale {shape.scale}, and these bands need scale {scale}. "
            f"Use the model's scale (--scale {shape.scale}) on bands of one resolution, "
            f"or train one for {scale}."
        )
    form = Generator.untrained(shape, np.random.default_rng(0))
    faithful = with_weights(form, FAITHFUL, model.arrays)
    if not realism:
        return faithful, None
    from srstac_magigan.finisher import Finisher
    from srstac_magigan.trees import to_arrays

    if f"{FINISHER}.head.kernel" in model.arrays:
        untrained = Finisher.untrained(np.random.default_rng(0))
        return faithful, with_weights(untrained, FINISHER, model.arrays)
    if f"{ADVERSARIAL}.head.kernel" not in model.arrays:
        raise UsageError(
            f"{name} was trained without adversarial steps. "
            "Turn realism off (-o realism=0), or train it on."
        )
    own, other = (
        to_arrays(with_weights(form, x, model.arrays), "") for x in (FAITHFUL, ADVERSARIAL)
    )
    return with_weights(form, "", {x: own[x] + realism * (other[x] - own[x]) for x in own}), None
