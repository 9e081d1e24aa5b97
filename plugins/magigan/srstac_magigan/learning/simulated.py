"""Examples whose truth is the scene itself, and whose frames are simulated from it."""

from collections.abc import Iterator

import numpy as np

from srstac.imaging import measure_radiometry, observe, upsample
from srstac.plugin import Scene, Training
from srstac_magigan.fusion import Fusion
from srstac_magigan.learning.examples import Example, make_examples
from srstac_magigan.learning.simulation import MAX_FRAMES, simulate
from srstac_magigan.options import TrainingOptions

MAX_SIMULATIONS = 700
STEPS_PER_SIMULATION = 10


def simulated_examples(training: Training, options: TrainingOptions) -> list[Example]:
    rng, scenes = np.random.default_rng([training.seed, 0]), training.scenes
    steps = options.steps + options.adversarial_steps
    count = min(steps // STEPS_PER_SIMULATION + 1, MAX_SIMULATIONS)
    sizes = np.sqrt([np.prod(scene.shape) * len(scene.frames) for scene in scenes])
    examples: list[Example] = []
    for index, choice in enumerate(rng.choice(len(scenes), count, p=sizes / sizes.sum())):
        training.report("Simulating frames", index, count)
        examples += _examples(scenes[choice], training.scale, options.smoothing, rng)
    return examples


def _examples(
    scene: Scene, scale: int, strength: float, rng: np.random.Generator
) -> Iterator[Example]:
    made = simulate(scene, scale, rng)
    if np.isfinite(made.raw[0]).mean() < 0.3:
        return
    light = measure_radiometry([(made.raw, made.offsets_px)], 0, made.reference is None)
    frames = observe(made.raw, made.offsets_px, light, made.reference)
    fusion = Fusion(made.psfs, light, scale, strength=strength, frame_multiple=MAX_FRAMES)
    # A lone frame also comes unfused, as it does when stage 4 is switched off.
    fuses = len(made.raw) > 1 or rng.random() < 0.5
    fused = fusion.solve(frames) if fuses else upsample(frames.anchor, fusion.scale)
    yield from make_examples(fused, frames, fusion, made.reference, made.truth)
