"""The interface of `srstac train`. A method that can learn names its `Trainer` as `trainer`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from srstac.plugin.algorithm import Algorithm, OptionsT
from srstac.plugin.inputs import Scene
from srstac.plugin.model_file import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class Training:
    """What a trainer is given."""

    scenes: Sequence[Scene]  # one for each place and grid, or for each date with `single_frame`
    scale: int
    seed: int  # the source of all its randomness
    start: Model | None  # a finished model to fine-tune
    checkpoint: Model | None  # the last one saved by an interrupted training of the same inputs
    save_checkpoint: Callable[[Model], None]
    report: Callable[[str, int, int], None]  # progress: what is being done, steps done, in all


class Trainer(Algorithm[OptionsT], ABC):
    """Learns a method's model. The core reads the scenes and writes the file.

    Its `needs` say how the scenes are prepared. A guide can serve as the finer truth.
    """

    fine_tunes: ClassVar[bool] = False  # whether it takes `Training.start`

    @abstractmethod
    def train(self, training: Training) -> Model:
        """The same inputs and seed give the same model, interrupted or not."""
