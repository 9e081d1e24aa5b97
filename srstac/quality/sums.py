"""Every measure is kept as named sums, so that it does not depend on how a scene was cut."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Sums: TypeAlias = Mapping[str, NDArray[Any]]


def added(parts: Sequence[Sums]) -> Sums:
    names = dict.fromkeys(name for part in parts for name in part)
    return {n: np.sum([p[n] for p in parts if n in p], axis=0, dtype=float) for n in names}


def significant(value: Any) -> float:
    """Four figures, which is more than any of these measures deserves."""
    return float(f"{value:.4g}") + 0.0


def figure(value: Any) -> float | None:
    """The same, or None for what could not be computed."""
    return significant(value) if value is not None and np.isfinite(value) else None


def ratio(total: Any, count: Any) -> NDArray[np.float64]:
    """NaN where nothing was counted."""
    return np.asarray(total / np.where(count > 0, count, np.nan), float)
