"""Proves a fitted lattice, as a whole and in each place, or gives it up.

A proof rests on how well the fit predicts the corner of the spectrum, and on how coherently the
beats follow it. In the training scenes the corner's regression on its prediction, the gain, is 0.5
to 0.85, and 0.35 once they are reprojected. A vector's support, its echo's correlation with the
corner plus its beat's coherence, is 0.6 to 1.2. Without a lattice both are near 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from srstac.imaging.arrays import Floats, Mask
from srstac.imaging.lattice.design import Kernel
from srstac.imaging.lattice.phase import is_torn, unwrapped
from srstac.imaging.lattice.spectrum import Corner, Waves, blurred


class _Standard(NamedTuple):
    """What a module has to reach over all its cells."""

    least_gain: float
    least_correlation: float
    least_support: float  # of each vector


# Beyond the figures at the top, no measurement is on record for these thresholds.
CERTAIN = _Standard(least_gain=0.43, least_correlation=0.25, least_support=0.2)
# A lattice that noise has weakened this far still gains.
LIKELY = _Standard(least_gain=0.2, least_correlation=0.1, least_support=0.1)
USUAL_GAIN = 0.7
MAX_GAIN = 1.2  # bright points on flat ground beat at any vector, and overfill the corner
# Over the root of the number of cells: how far a small crop's gain strays, and its support by luck.
GAIN_DOUBT, CHANCE_SUPPORT = 1.0, 1.8
MIN_CLEAR_CELLS = 24

# The least sum of gain and coherence in each place.
MIN_LOCAL_SUPPORT = 0.25
MIN_ACROSS_SUPPORT = 0.05  # relief can spoil this vector alone
PROOF_SIGMA_CELLS = 3.0
NEARLY_PROVEN = 0.1  # a cell with a higher local share of proven ones counts in the whole
EMPTY = 0.02  # a local sum below this counts for little


@dataclass(frozen=True, eq=False)
class Module:
    """The lattice of one detector module in one band. Cell (i, j) lies on the pixel (4 i, 4 j)."""

    kernel: Kernel
    vectors: Floats  # (vector, 2), in cycles per pixel
    bend: Floats  # (vector, row, column) of cells: the index less `vectors @ place`
    claim: Floats  # (row, column) of cells: above 0 where the lattice is proven; bilinear
    is_certain: bool  # else it is to be used only in a scene where others are
    support: float  # of the weaker vector, which tells rival designs apart


def to_records(bands: Sequence[Sequence[Module]]) -> np.ndarray:
    """Packs the modules of each band of one block into an array, with a record for each."""
    rows = [
        (band, x.kernel, x.vectors, x.bend, x.claim, x.is_certain, x.support)
        for band, modules in enumerate(bands)
        for x in modules
    ]
    cells = next((x.claim.shape for modules in bands for x in modules), (1, 1))
    layout = [
        ("band", int),
        ("kernel", str, max(map(len, get_args(Kernel)))),
        ("vectors", float, (2, 2)),
        ("bend", np.float32, (2, *cells)),
        ("claim", np.float32, cells),
        ("is_certain", bool),
        ("support", float),
    ]
    return np.array(rows, np.dtype(layout, align=True))


def from_records(records: np.ndarray, band_count: int) -> list[list[Module]]:
    """Undoes `to_records`. The modules have arrays of their own."""
    bands: list[list[Module]] = [[] for _ in range(band_count)]
    for record in records.copy():
        band, *fields = record.item()
        bands[band].append(Module(*fields))
    return bands


@dataclass(frozen=True, eq=False)
class LatticeFit:
    """A lattice that is not proven yet."""

    vectors: Floats
    turns: Waves  # (vector, row, column): exp(2πi bend)
    agreement: Floats  # (vector, row, column): how well the beats follow it
    flattery: Floats  # (vector,): how well noise would follow a phase that is fitted as closely
    corner: Corner
    predicted: Floats  # (vector, row, column): each echo's part of the corner

    @property
    def evidence(self) -> Floats:
        """By how much the prediction lowers the corner's squared error, in each cell."""
        predicted = USUAL_GAIN * self.predicted.sum(axis=0)
        return np.asarray(predicted * (2 * self.corner.seen - predicted))


def prove(fit: LatticeFit, kernel: Kernel, clear: Floats, side: Floats) -> Module | None:
    """Returns the module that a fit proves where `side` is above 0, if it proves any."""
    is_inside = side > 0
    clear = clear * is_inside
    seen = fit.corner.seen
    predicted = fit.predicted * is_inside
    both = predicted.sum(axis=0)
    coherent = fit.agreement * is_inside - fit.flattery[:, None, None] * clear

    across, along = (_local_ratio(plane, clear) for plane in coherent)
    gain = _local_ratio(seen * both, both**2)
    across_gain = _local_ratio(seen * predicted[0], predicted[0] ** 2)
    is_proven = gain + (across + along) / 2 > MIN_LOCAL_SUPPORT
    is_proven &= across_gain + across > MIN_ACROSS_SUPPORT

    # Cells that merely passed by luck would flatter the whole, so their surroundings count.
    proven_share = blurred(is_proven.astype(np.float32), PROOF_SIGMA_CELLS)
    around: Mask = is_inside & (proven_share > NEARLY_PROVEN)
    cells = float(np.vdot(clear, around))
    if cells < MIN_CLEAR_CELLS:
        return None
    seen, both = seen * around, both * around
    doubt = 1 / np.sqrt(cells)
    whole_gain = np.vdot(seen, both) / (np.vdot(both, both) + 1e-30)
    support = min(
        _correlation(seen, echo * around) + float(np.vdot(beat, around)) / cells
        for echo, beat in zip(predicted, coherent, strict=True)
    )

    def meets(standard: _Standard) -> bool:
        return bool(
            standard.least_gain - GAIN_DOUBT * doubt < whole_gain < MAX_GAIN + GAIN_DOUBT * doubt
            and _correlation(seen, both) > standard.least_correlation
            and support > standard.least_support + CHANCE_SUPPORT * doubt
        )

    if not meets(LIKELY):
        return None
    bend = unwrapped(fit.turns)
    is_proven &= ~is_torn(bend)
    claim = np.minimum(side, np.where(is_proven, np.float32(1), np.float32(-1)))
    return Module(kernel, fit.vectors, bend, claim, meets(CERTAIN), support)


def _correlation(first: Floats, second: Floats) -> float:
    powers = float(np.vdot(first, first)) * float(np.vdot(second, second))
    return float(np.vdot(first, second) / np.sqrt(powers + 1e-30))


def _local_ratio(part: Floats, whole: Floats) -> Floats:
    """Returns the ratio of two local sums, which falls to 0 where there is nothing to sum."""
    return blurred(part, PROOF_SIGMA_CELLS) / (blurred(whole, PROOF_SIGMA_CELLS) + EMPTY)
