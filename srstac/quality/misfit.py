"""How well a result explains the frames it was made from, over every pixel."""

import numpy as np
from numpy.typing import NDArray

from srstac.imaging import Floats, Observations
from srstac.quality.sampling import MIN_TRUST, Comparison
from srstac.quality.sums import Sums, figure, ratio


def support(observations: Observations) -> NDArray[np.uint8]:
    """The number of frames behind each input pixel, in the band with data that has fewest."""
    counts = np.clip((observations.trust > MIN_TRUST).sum(axis=0), 1, 255)
    fewest = np.where(observations.seen, counts, 255).min(axis=0)
    return np.asarray(fewest * observations.seen.any(axis=0), np.uint8)


def misfit_sums(compared: Comparison, residuals: Floats) -> Sums:
    trusted = (compared.trust > MIN_TRUST) & compared.counted
    kept = residuals * trusted
    counts = [[np.count_nonzero(band) for band in frame] for frame in trusted]
    return {
        "squared": np.einsum("kbyx,kbyx->kby", kept, kept).sum(axis=2, dtype=float),
        "trusted": np.array(counts, float),  # (frame, band)
        "seen": compared.counted.sum(axis=(1, 2), dtype=float),
    }


def misfit(sums: Sums, frame: int | slice, band: int) -> float | None:
    """The RMS difference over trusted pixels."""
    squared, count = (sums[name][frame, band].sum() for name in ("squared", "trusted"))
    return figure(np.sqrt(ratio(squared, count)))
