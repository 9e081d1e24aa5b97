"""The hook for `srstac train`."""

import logging
import math
from collections.abc import Sequence
from typing import Any

from srstac.plugin import Model, Needs, Scene, StoredModel, Trainer, Training, UsageError
from srstac_magigan import weights
from srstac_magigan.options import MagiganTrainingOptions

logger = logging.getLogger(__name__)

# The defaults for going on from a trained network. benchmarks.magigan.own_pairs scores them.
FINE_TUNING = {"adversarial_steps": 0, "learning_rate": 0.001}
PIXELS_PER_STEP = (
    400  # so each is drawn about 15 times; more often, little ground is learnt by heart
)
FORM_OPTIONS = {"features", "blocks", "trunk_blocks"}  # a shipped network has its own


class MagiganTrainer(Trainer[MagiganTrainingOptions]):
    options_model = MagiganTrainingOptions
    fine_tunes = True
    model_option = "weights"

    @property
    def needs(self) -> Needs:
        if self.options.learn == "raw-samples":
            return Needs(guide="optional", raw_samples=True)
        return Needs(guide="optional")

    def adapt(self, scenes: Sequence[Scene], start: StoredModel | None) -> StoredModel | None:
        """Fine-tunes the network that a run of these scenes would use, unless told otherwise."""
        given = self.options.model_dump(exclude_unset=True)
        part = given.get("learn") or _usual_part(scenes, start)
        if part == "matching":
            raise UsageError("Matching is not learnt from a truth. Learn a refiner or raw-samples.")
        if part == "raw-samples" and not any(scene.sampling for scene in scenes):
            raise UsageError(
                "No scene has a proven lattice, so there are no raw samples to learn from. "
                "Give Sentinel-2 or Landsat files as delivered, or learn a refiner."
            )
        if not (start or FORM_OPTIONS & given.keys()):
            path = weights.RAW_SAMPLES
            if part == "refiner":
                path = weights.shipped_refiner(scenes[0], guided=False)
            logger.info("Fine-tuning the shipped %s.", path.name)
            start = weights.load(path, part)
        defaults: dict[str, Any] = {"learn": part}
        if start:
            smoothing = start.facts.get("smoothing", self.options.smoothing)
            steps = math.ceil(sum(math.prod(scene.shape) for scene in scenes) / PIXELS_PER_STEP)
            defaults |= FINE_TUNING | {"smoothing": smoothing, "steps": steps}
        self.options = MagiganTrainingOptions(**defaults | given)
        return start

    def train(self, training: Training) -> Model:
        from srstac_magigan.learning.loop import train
        from srstac_magigan.learning.matching import train_matching
        from srstac_magigan.learning.on_samples import train_on_samples

        if self.options.learn == "matching":
            return train_matching(training, self.options)
        if self.options.learn == "raw-samples":
            return train_on_samples(training, self.options)
        return train(training, self.options)


def _usual_part(scenes: Sequence[Scene], start: Model | None) -> weights.Part:
    """Returns the part that `start` is for, or else the one that serves most scenes."""
    if start:
        return weights.part_of(start)
    with_lattice = sum(scene.sampling is not None for scene in scenes)
    return "raw-samples" if 2 * with_lattice >= len(scenes) else "refiner"
