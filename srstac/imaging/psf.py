"""The blur of a sensor."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from srstac.imaging.arrays import Floats


@dataclass(frozen=True, eq=False)
class Psf:
    """A point spread function, centred, with `oversampling` samples to an input pixel.

    Nothing is added to it: the detector's footprint is a part of it.
    """

    values: Floats
    oversampling: int

    @classmethod
    def gaussian(cls, mtf: float) -> "Psf":
        """The Gaussian with this transfer at Nyquist: σ = √(−2 ln MTF) / π pixels."""
        sigma_px, oversampling = np.sqrt(-2 * np.log(mtf)) / np.pi, 8
        reach = int(np.ceil(5 * sigma_px * oversampling))
        profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma_px * oversampling)) ** 2)
        return cls(np.outer(profile, profile) / profile.sum() ** 2, oversampling)

    def transfer(self, fy: ArrayLike, fx: ArrayLike) -> NDArray[np.complex128]:
        """The transfer function on the grid fy × fx, in cycles per input pixel."""
        y, x = ((np.arange(n) - (n - 1) / 2) / self.oversampling for n in self.values.shape)
        rows, cols = (
            np.exp(-2j * np.pi * np.outer(np.asarray(f), p)) for f, p in ((fy, y), (fx, x))
        )
        return np.asarray(rows @ self.values @ cols.T / self.values.sum())

    @property
    def mtf(self) -> float:
        """The transfer at Nyquist, averaged over both axes."""
        transfer = np.abs(self.transfer([0, 0.5], [0, 0.5]))
        return float(transfer[0, 1] + transfer[1, 0]) / 2

    @property
    def sigma_px(self) -> float:
        """The width of the Gaussian with the same `mtf`, in input pixels."""
        return float(np.sqrt(-2 * np.log(self.mtf)) / np.pi)
