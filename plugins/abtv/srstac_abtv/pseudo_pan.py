"""The paper's spectral model: the bands as shares of a pseudo-pan, and SFIM to get them back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from srstac.imaging import Floats, Observations, Psf, Radiometry, interpolate, upsample
from srstac.imaging.operators import predict_frames

# No measurement is on record for either.
PAN_CONTRAST = 10.0  # the RMS difference between neighbours that the pseudo-pan is scaled to
MAX_MODULATION = 4  # the most by which SFIM may multiply a band


@dataclass(frozen=True, eq=False)
class PseudoPan:
    """The unknown is the sum of the bands, and band k sees the share S_k of it.

    ‖Y − S X‖² is written as S² ‖Y / S − X‖², which is the joint model with other weights.
    """

    floor: Floats  # (band, 1, 1); shares are taken of positive values only
    unit: float  # the paper's constants hold for radiances of about this contrast
    frames: float  # their total worth
    mix: Floats
    psfs: Sequence[Psf]

    @classmethod
    def of(cls, radiometry: Radiometry, psfs: Sequence[Psf]) -> "PseudoPan":
        contrast = np.sqrt(max(radiometry.detail.sum(), radiometry.detail.trace()))
        frames = float(radiometry.reliability.sum(axis=0).max())
        mix = np.ones((len(radiometry.noise), 1), np.float32)
        floor = radiometry.noise[:, None, None]
        return cls(floor, float(contrast / PAN_CONTRAST), frames, mix, psfs)

    def observed(self, frames: Observations, scale: int) -> tuple[Floats, Floats, Floats]:
        """Returns the fine pan to start from, the pan as each sample saw it, and their weights."""
        values = np.maximum(frames.values, self.floor)
        sums = np.stack(
            [_sum_as_seen(*frame) for frame in zip(values, frames.offsets_px, strict=True)]
        )
        sums = np.maximum(sums, values)
        start = upsample(np.maximum(frames.anchor, self.floor).sum(axis=0, keepdims=True), scale)
        weights = frames.weights * (values / sums) ** 2 / np.float32(self.frames)
        return start / self.unit, sums / self.unit, weights

    def bands(self, solution: Floats, frames: Observations) -> Floats:
        """Returns the fine bands (band, y, x), which take their detail from the solved pan."""
        pan = np.maximum(solution * self.unit, self.floor.sum())
        scale = pan.shape[-1] // frames.anchor.shape[-1]
        return sfim(frames.anchor, pan, self.psfs, scale)


def sfim(bands: Floats, pan: Floats, psfs: Sequence[Psf], scale: int) -> Floats:
    """Sharpens bands by smoothing-filter intensity modulation.

    Each becomes band × pan / (pan as that band would see it).
    """
    coarse = predict_frames(pan, psfs, np.zeros((1, 1, 2, 1, 1), np.float32), scale)[0]
    smoothed = np.maximum(upsample(coarse, scale), pan / MAX_MODULATION)
    return np.asarray(upsample(bands, scale) * pan / smoothed)


def _sum_as_seen(bands: Floats, offsets_px: Floats) -> Floats:
    """Returns, for each band, the sum of all bands at the places that it sampled."""
    sums = [interpolate(bands, own - offsets_px).sum(axis=0) for own in offsets_px]
    return np.broadcast_to(sums, bands.shape)
