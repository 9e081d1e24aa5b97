"""The blur of a sensor."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from srstac.imaging.arrays import Floats

GAUSSIAN_OVERSAMPLING = 8  # samples to an input pixel; not measured
GAUSSIAN_REACH_SIGMAS = 5  # there it has fallen to exp(−12.5), four millionths of its peak


@dataclass(frozen=True, eq=False)
class Psf:
    """A point spread function, centred, with `oversampling` samples to an input pixel.

    Nothing is added to it: the detector's footprint is a part of it.
    """

    values: Floats
    oversampling: int

    @classmethod
    def gaussian(cls, mtf: float) -> "Psf":
        """Makes the Gaussian with a given transfer at Nyquist.

        Args:
            mtf: The transfer at 0.5 cycles per input pixel, above 0 and below 1.

        Returns:
            The blur with σ = √(−2 ln MTF) / π input pixels.
        """
        oversampling = GAUSSIAN_OVERSAMPLING
        sigma_px = np.sqrt(-2 * np.log(mtf)) / np.pi
        reach = int(np.ceil(GAUSSIAN_REACH_SIGMAS * sigma_px * oversampling))
        profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma_px * oversampling)) ** 2)
        return cls(np.outer(profile, profile) / profile.sum() ** 2, oversampling)

    def transfer(self, fy: ArrayLike, fx: ArrayLike) -> NDArray[np.complex128]:
        """Computes the transfer function on a grid of frequencies.

        Args:
            fy: The frequencies along y, (m,), in cycles per input pixel.
            fx: Those along x, (n,).

        Returns:
            The complex transfer, (m, n), which is 1 at frequency 0.
        """
        y, x = ((np.arange(n) - (n - 1) / 2) / self.oversampling for n in self.values.shape)
        rows = np.exp(-2j * np.pi * np.outer(np.asarray(fy), y))
        cols = np.exp(-2j * np.pi * np.outer(np.asarray(fx), x))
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
