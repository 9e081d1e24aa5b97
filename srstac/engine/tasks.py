"""Hands the tasks of a run to the workers, which skip those that are in the store already."""

from dataclasses import dataclass, replace

from srstac.engine.outcome import Outcome
from srstac.engine.reconstruct import TileJob
from srstac.engine.store import TaskStore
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
