"""What is known of a sensor's lattice before any pixel is seen."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from srstac.imaging.arrays import Floats

Kernel = Literal["cubic-spline", "cubic-convolution"]
Range = tuple[float, float]

# Of a design's own tilt, which leaves its true beats outside the search. Not measured.
DECOY_TILT = 0.4


@dataclass(frozen=True)
class LatticeDesign:
    """The provider's kernel, and the ranges (y, x) in which the lattice's two vectors lie."""

    kernel: Kernel
    across: tuple[Range, Range]
    along: tuple[Range, Range]

    @property
    def ranges(self) -> Floats:
        """The bounds as (vector, axis, low or high)."""
        return np.array([self.across, self.along])

    def decoy(self) -> "LatticeDesign":
        """Returns a design with a tilt that the sensor does not have, for a control."""

        def lessened(bounds: Range) -> Range:
            return DECOY_TILT * bounds[0], DECOY_TILT * bounds[1]

        across = lessened(self.across[0]), self.across[1]
        along = self.along[0], lessened(self.along[1])
        return replace(self, across=across, along=along)


def kernel_transfer(kernel: Kernel, frequency: Floats) -> Floats:
    """Returns what a kernel passes of a frequency, in cycles per raw sample, along one axis."""
    sinc = np.sinc(frequency)
    if kernel == "cubic-spline":
        return np.asarray(3 * sinc**4 / (2 + np.cos(2 * np.pi * frequency)))
    return np.asarray(sinc**3 * (3 * sinc - 2 * np.cos(np.pi * frequency)))  # Keys, a = −0.5
