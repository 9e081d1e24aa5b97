"""How a band's samples see the finer pixels of a guide, and the fit of that blur and shift."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import cv2
import numpy as np

from srstac.imaging.arrays import Floats, Mask
from srstac.imaging.filters import smooth
from srstac.imaging.injection import GuidePair
from srstac.imaging.psf import Psf

# A sample is an input pixel, or several where the footprint is wider.
DETAIL_SIGMA_SAMPLES = 0.45  # what this blur removes is fitted; 0.35 to 0.7 score alike
# No measurement is on record for the rest.
MAX_SHIFT_SAMPLES = 2.5
MAX_LOG_WIDTH = 0.6  # of the fitted blur over the expected one
FIRST_STEP = 0.2  # of the search, in those two units
LAST_STEP = 0.01
ENOUGH_PX = 12_000  # usable input pixels, to fit three numbers
RIDGE = 0.01  # share of a guide band's variance; keeps near copies from cancelling each other
REACH_SIGMAS = 4
TINY = 1e-20


@dataclass(frozen=True)
class Footprint:
    """A Gaussian over the guide's grid, for each input pixel."""

    scale: int  # fine pixels to an input pixel
    sample_px: float  # from one of the sensor's own samples to the next, in input pixels
    sigma_px: float  # in input pixels
    shift_px: tuple[float, float] = (0.0, 0.0)  # pixel (y, x) sees the guide at (y + dy, x + dx)
    alias_sigma_px: float = 0.0  # what this blur removes is taken for aliases, and is not fitted

    @classmethod
    def expected(cls, psfs: Sequence[Psf], scale: int, sample_px: float) -> "Footprint":
        """Returns the mean footprint of bands with these blurs, without a shift."""
        return cls(scale, sample_px, float(np.mean([spread_px(psf) for psf in psfs])))

    def observe(self, fine: Floats) -> Floats:
        """Returns the pixels (plane, y, x) of fine images (plane, y × scale, x × scale)."""
        down, across = map(self._taps, self.shift_px)
        planes = np.ascontiguousarray(fine, np.float32)
        border = cv2.BORDER_REFLECT
        blurred = (cv2.sepFilter2D(plane, -1, across, down, borderType=border) for plane in planes)
        return np.stack([plane[:: self.scale, :: self.scale] for plane in blurred])

    def detail(self, coarse: Floats) -> Floats:
        """Returns the finest detail that such samples hold, of images (..., y, x)."""
        if self.alias_sigma_px:
            coarse = smooth(coarse, self.alias_sigma_px)
        return coarse - self.around(coarse, DETAIL_SIGMA_SAMPLES)

    def around(self, coarse: Floats, sigma_samples: float) -> Floats:
        """Returns the Gaussian mean around each pixel of images (..., y, x)."""
        return smooth(coarse, sigma_samples * self.sample_px)

    def usable(self, pair: GuidePair) -> Mask:
        """Marks the pixels (y, x) that are a whole sample away from any gap."""
        return eroded(np.asarray(pair.usable.all(axis=0)), round(self.sample_px) - 1)

    def rows(self, pairs: Sequence[GuidePair], images: Sequence[Floats]) -> Floats:
        """Returns the usable pixels of an image (plane, y, x) for each pair, as (pixel, plane)."""
        chosen = [image[:, self.usable(pair)] for pair, image in zip(pairs, images, strict=True)]
        return np.concatenate(chosen, axis=1).T.astype(float)

    def fitted(self, pairs: Sequence[GuidePair]) -> "Footprint":
        """Finds the blur and the shift under which a mix of the guide best explains the bands."""
        from scipy import optimize

        pairs = self._clearest(pairs)
        wanted = self.rows(pairs, [self.detail(pair.coarse) for pair in pairs])
        wanted /= np.linalg.norm(wanted, axis=0) + TINY

        def tried(values: Sequence[float]) -> Footprint:
            log_width, dy, dx = map(float, values)
            shift_px = dy * self.sample_px, dx * self.sample_px
            return replace(self, sigma_px=self.sigma_px * np.exp(log_width), shift_px=shift_px)

        def misfit(values: Sequence[float]) -> float:
            observed = (tried(values).observe(pair.guide) for pair in pairs)
            offered = self.rows(pairs, list(map(self.detail, observed)))
            products, right = offered.T @ offered, offered.T @ wanted
            weights = np.linalg.solve(products + np.diag(RIDGE * np.diag(products) + TINY), right)
            return float(np.log(1 - (weights * right).sum(axis=0)).mean())

        whole = range(-int(MAX_SHIFT_SAMPLES), int(MAX_SHIFT_SAMPLES) + 1)
        by_distance = sorted(product([0], whole, whole), key=lambda values: np.hypot(*values[1:]))
        first = np.array(min(by_distance, key=misfit), float)
        limits = np.array([MAX_LOG_WIDTH, MAX_SHIFT_SAMPLES, MAX_SHIFT_SAMPLES])
        options = {"initial_simplex": first + FIRST_STEP * np.eye(4, 3, -1), "xatol": LAST_STEP}
        found = optimize.minimize(
            misfit, first, method="Nelder-Mead", bounds=np.c_[-limits, limits], options=options
        )
        return tried(found.x.round(3))

    def _clearest(self, pairs: Sequence[GuidePair]) -> list[GuidePair]:
        """Returns as many pairs as the fit needs, those with most usable detail first."""

        def detail(pair: GuidePair) -> float:
            return float(np.abs(self.detail(pair.coarse)[:, self.usable(pair)]).sum())

        ranked = sorted(pairs, key=detail, reverse=True)
        counts = np.cumsum([self.usable(pair).sum() for pair in ranked])
        return ranked[: np.searchsorted(counts, ENOUGH_PX * self.sample_px) + 1]

    def _taps(self, shift_px: float) -> Floats:
        """Returns the weights along an axis, around the first fine pixel of an input pixel."""
        centre = (self.scale - 1) / 2 + shift_px * self.scale
        sigma = self.sigma_px * self.scale
        reach = int(abs(centre) + REACH_SIGMAS * sigma) + 1
        taps = np.exp(-0.5 * ((np.arange(-reach, reach + 1) - centre) / sigma) ** 2)
        return np.asarray(taps / taps.sum(), np.float32)


def spread_px(psf: Psf) -> float:
    """Returns a blur's standard deviation in input pixels, also if it passes nothing at Nyquist."""
    variances = []
    for profile in (psf.values.sum(axis=0), psf.values.sum(axis=1)):
        places_px = (np.arange(len(profile)) - (len(profile) - 1) / 2) / psf.oversampling
        variances.append(profile @ places_px**2 / profile.sum())
    return float(np.sqrt(np.mean(variances)))


def eroded(mask: Mask, margin_px: int) -> Mask:
    """Marks the pixels of a mask (y, x) that have none outside it within this margin."""
    side = 2 * margin_px + 1
    return np.asarray(cv2.erode(mask.astype(np.uint8), np.ones((side, side), np.uint8)) > 0)
