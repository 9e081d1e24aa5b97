"""The tasks of a run, which are skipped if they are in the store, and what they leave there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from srstac.engine.outcome import Outcome
from srstac.engine.plan import Part
from srstac.engine.reconstruct import TileJob
from srstac.engine.store import StoredImage, TaskStore
from srstac.engine.tiles import Tiling, Window


@dataclass(frozen=True, eq=False)
class Tasks:
    """Those of one part: a window is a tile, and a name is a step for the whole scene."""

    job: TileJob
    tiling: Tiling
    store: TaskStore

    def all(self) -> list[Window | str]:
        return [*self.job.scene_steps(), *self.tiling.by_neighbourhood()]

    def __call__(self, task: Window | str) -> tuple[Outcome, bool]:
        """The outcome without its images, and whether it was there already."""
        if found := self.store.find(task):
            return found, True
        outcome = self.job.scene_steps()[task]() if isinstance(task, str) else self.job(task)
        self.store.save(task, outcome)
        return replace(outcome, images={}), False


class FinishedPart(NamedTuple):
    part: Part
    tiling: Tiling
    store: TaskStore
    outcome: Outcome

    def image(self, name: str, coarser_by: int = 1) -> StoredImage:
        """One that the tiles made on the output grid, or on a grid coarser than that."""
        factor = self.part.scene.scale * self.part.enlargement // coarser_by
        return StoredImage(self.store, name, self.tiling, factor)


Finished = Sequence[FinishedPart]
