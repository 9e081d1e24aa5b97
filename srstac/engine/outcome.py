"""What one task of a run yields."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

SUPPORT = "support"


@dataclass(frozen=True, eq=False)
class Outcome:
    """Adds up over the tasks of a part. Its pixels stay in the store, and the rest travels."""

    sums: Mapping[str, np.ndarray] = field(default_factory=dict)
    layers: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # their attributes
    images: Mapping[str, np.ndarray] = field(default_factory=dict)  # each (y, x), over the tile

    def __add__(self, other: "Outcome") -> "Outcome":
        sums = {
            name: np.add(self.sums.get(name, 0), other.sums.get(name, 0))
            for name in {**self.sums, **other.sums}
        }
        return Outcome(sums, {**self.layers, **other.layers})
