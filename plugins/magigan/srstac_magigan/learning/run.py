"""Takes training steps, with checkpoints. Imports JAX."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np

from srstac.imaging import Array
from srstac.plugin import Model, SrstacError, Training
from srstac_magigan.trees import from_arrays, to_arrays

CHECKPOINT_STEPS = 250  # over a minute, at the model card's 0.3 CPU seconds a step

T = TypeVar("T")


class Run:
    """One training run. Each batch has its own seed, so a resumed run takes the very same steps."""

    def __init__(
        self, training: Training, draw: Callable[[int, np.random.Generator], Any], layout: int = 1
    ) -> None:
        saved = training.checkpoint or Model({}, {"done": {}, "losses": {}})
        self.training = training
        self.draw = draw
        self.arrays = dict(saved.arrays)
        self.layout = layout
        self.done: dict[str, int] = dict(saved.facts["done"])
        self.losses: dict[str, list[float]] = deepcopy(saved.facts["losses"])  # by checkpoint

    def phase(self, name: str, step: Callable[..., tuple[T, Array]], state: T, steps: int) -> T:
        """Takes the steps that a phase has left since its checkpoint, and returns the state."""
        if name in self.done:
            state = from_arrays(state, name, self.arrays)
        recent = []
        for index in range(self.done.get(name, 0), steps):
            self.training.report(f"Training, {name} phase", index, steps)
            rng = np.random.default_rng([self.training.seed, len(name), index])
            state, loss = step(state, self.draw(index, rng))
            recent.append(float(loss))
            if not np.isfinite(recent[-1]):
                raise SrstacError("Training diverged. Start anew with a lower learning_rate.")
            if (index + 1) % CHECKPOINT_STEPS == 0 or index + 1 == steps:
                self.done[name] = index + 1
                self.losses.setdefault(name, []).append(round(float(np.mean(recent)), 4))
                recent.clear()
                self.arrays |= to_arrays(state, name)
                facts = deepcopy(
                    {"done": self.done, "losses": self.losses, "to_layout": self.layout}
                )
                self.training.save_checkpoint(Model(dict(self.arrays), facts))
        return state
