"""The detail that other dates lend to a reference.

Dates differ too much to share one image. But their finest detail is mostly a mix of a few patterns,
such as the built and the grown, which all their samples together show free of aliases. The
reference takes its own mix of these, as far as its own samples bear it out in each place.

Only detail is compared. A changed field differs most at frequency 0, which samples cannot tell from
the lattice's own frequency, and which would come out as hatching.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from srstac.imaging.arrays import Floats, Mask
from srstac.imaging.filters import fill_gaps, interpolate, smooth, upsample
from srstac.imaging.observations import Observations
from srstac.imaging.operators import SPLINE_VARIANCE
from srstac.imaging.psf import Psf
from srstac.imaging.radiometry import Radiometry
from srstac.imaging.scattered import (
    FINENESS,
    FineGrid,
    chebyshev,
    from_waves,
    read_splines,
    spread_mixed_misfits,
    to_waves,
)

# All were chosen on the training towns and series, where halving or doubling one costs little.
DETAIL_SIGMA_PX = 0.7  # detail is a sample less the pixels around it, smoothed by so much
LIKENESS_SIGMAS_PX = (0.6, 1.2)  # dates are compared between these, where aliases are weak
CONTRAST_SIGMA_PX = 3.0  # of the local contrast, by which all ground is evened out
CALM_CONTRAST = 0.3  # of the usual one; calmer ground counts less
MAX_PATTERNS = 10
LEAST_VARIANCE = 0.15  # that a pattern has to explain, of one band of one date
OWN_VARIANCE = 0.08  # the share of a band's detail that no pattern explains, at least
LEAST_LIKENESS = 0.3  # a date that correlates less may be registered wrongly
LEAST_SHARED_PX = 200  # two bands with fewer clear pixels in common count as unrelated

SLOPE = 2.5  # the ground's power falls as this power of the frequency
KNEE = 0.12  # in cycles per input pixel, as are the next two
LENT_FROM, TRUSTED_UP_TO = 0.25, 0.75
STEPS = 5  # of the solver for the patterns

GAIN_SIGMA_PX = 1.5  # of the neighbourhood in which the reference bears the patterns out
GAIN_STIFFNESS = 0.3  # holds that gain to 1, by this share of the wider neighbourhood's detail
MAX_GAIN = 2.0
LEAST_TRUST = 0.1  # change is expected of a lender; what differs even more is cloud or glint

# No measurement is on record for these.
_ROUNDING = 1e-5  # of a band's level; fainter detail is none
_LEAST_FOLDED = 0.15  # in cycles per input pixel; an alias is taken to lie no nearer to 0
_LEAST_KEPT = 0.1  # of a frequency in the detail, which limits how far it is restored


@dataclass(frozen=True, eq=False)
class Lending:
    """How the detail of each band of each date is mixed of the patterns, over a whole scene."""

    lenders: Sequence[int]  # frames
    loadings: Floats  # (lender, band, pattern), at unit contrast
    contrasts: Floats  # (lender, band): of the detail, in the reference's light
    own_loadings: Floats  # (band or helper, pattern): those of the reference
    own_contrasts: Floats  # (band or helper,)
    psfs: Sequence[Psf]  # of the reference's bands and helpers

    @classmethod
    def of(
        cls,
        own: Sequence[tuple[Floats, Floats]],
        windows: Sequence[tuple[Floats, Floats]],
        light: Radiometry,
        others: Sequence[int],
        psfs: Sequence[Psf],
    ) -> "Lending | None":
        """Measures the patterns, unless no other date is like the reference.

        Args:
            own: For each sample window, the reference's delivered pixels and their offsets.
            windows: The same of all frames, without helper bands.
            light: Of those frames.
            others: The frames that may lend.
            psfs: The blur of the reference's raw samples.
        """
        shape = (len(others), light.gain.shape[1])  # of the other dates' planes: (frame, band)
        count = len(psfs)  # of the reference's planes, which come first
        parts = [
            [*_planes(*reference), *_planes(light.level(raw)[others], offsets_px[others])]
            for reference, (raw, offsets_px) in zip(own, windows, strict=True)
        ]
        correlation, contrasts = _statistics(parts)
        likeness = correlation[:count, count:].max(axis=0).reshape(shape)
        is_lender = likeness.max(axis=1) > LEAST_LIKENESS
        if not is_lender.any():
            return None
        is_kept = np.concatenate([np.ones(count, bool), is_lender.repeat(shape[1])])
        loadings = _loadings(correlation[np.ix_(is_kept, is_kept)])
        return cls(
            lenders=np.array(others)[is_lender].tolist(),
            loadings=loadings[count:].reshape(is_lender.sum(), shape[1], -1),
            contrasts=contrasts[count:].reshape(shape)[is_lender],
            own_loadings=loadings[:count],
            own_contrasts=contrasts[:count],
            psfs=psfs,
        )

    def __call__(self, frames: Observations, own: Observations, scale: int) -> Floats:
        """Returns the fine detail (band or helper, y × scale, x × scale) that `own` borrows."""
        grid = FineGrid(own.anchor.shape[1:])
        shown = np.tensordot(self.own_loadings, self._patterns(frames, grid), 1)
        assert own.samples is not None
        _, spline, restoring = _filters(self, grid)
        expected = read_splines(from_waves(shown / spline), own.samples.offsets_px, FINENESS)
        seen = _detail(own, 0) / self.own_contrasts[:, None, None]
        gains = _local_gains(seen, expected[0], own.samples.worth[0] * own.trust[0])
        gains *= self.own_contrasts[:, None, None]
        lent = grid.images(from_waves(shown * restoring), scale)
        return np.asarray(lent * upsample(gains, scale))

    def _patterns(self, frames: Observations, grid: FineGrid) -> Floats:
        """Returns the spectra of the patterns, as the detail of samples shows them."""
        samples = frames.samples
        assert samples is not None
        precisions = 1 / (np.maximum(1 - (self.loadings**2).sum(axis=2), 0) + OWN_VARIANCE)
        values, weights = [], []
        for lender, contrasts, precision in zip(
            self.lenders, self.contrasts, precisions, strict=True
        ):
            values.append(_detail(frames, lender) / contrasts[:, None, None])
            weight = samples.worth[lender] * np.minimum(frames.trust[lender] / LEAST_TRUST, 1)
            weights.append(weight * precision[:, None, None])

        # Turned so that the samples tell about each pattern on its own.
        flat = self.loadings.reshape(precisions.size, -1)
        information, axes = np.linalg.eigh(flat.T * precisions.ravel() @ flat)
        loadings = (self.loadings @ axes).astype(np.float32)
        amplitude, spline, _ = _filters(self, grid)
        step = 1 / (1 + information[:, None, None] * (amplitude / FINENESS) ** 2)
        reading = amplitude / spline

        def correction(unknowns: Floats) -> Floats:
            splines = from_waves(unknowns * reading)
            pull = np.zeros_like(splines)
            for lender, mix, own, worth in zip(
                self.lenders, loadings, values, weights, strict=True
            ):
                spread_mixed_misfits(splines, mix, own, worth, samples.offsets_px[lender], pull)
            return np.asarray((to_waves(pull) * reading - unknowns) * step)

        unknowns = chebyshev(correction, np.zeros_like(step), STEPS)
        return np.asarray(np.tensordot(axes, unknowns, 1) * amplitude)


@lru_cache(maxsize=4)
def _filters(lending: Lending, grid: FineGrid) -> tuple[Floats, ...]:
    """Returns a pattern's usual amplitude, the spline's transfer, and what restores the ground."""
    radii = grid.radii
    transfers = np.array([grid.transfer(psf) for psf in lending.psfs])
    # Samples show a frequency beyond their Nyquist limit at its distance from 1.
    folded = np.where(radii < 0.5, radii, np.maximum(np.abs(1 - radii), _LEAST_FOLDED))
    kept = 1 - np.exp(-2 * (np.pi * DETAIL_SIGMA_PX * folded) ** 2)
    ground = np.hypot(radii, KNEE) ** (-SLOPE / 2) / np.sqrt(1 + (radii / TRUSTED_UP_TO) ** 8)
    amplitude = kept * transfers.mean(axis=0) * ground
    amplitude /= np.sqrt(np.mean(amplitude**2))
    lent = 1 - np.exp(-((radii / LENT_FROM) ** 4))
    restoring = lent / (np.maximum(kept, _LEAST_KEPT) * transfers.mean(axis=0))
    return tuple(map(grid.packed, (amplitude, grid.spline, restoring)))


def _detail(frames: Observations, frame: int) -> Floats:
    """Returns one frame's samples (band, y, x) less its smoothed pixels at the same places."""
    assert frames.samples is not None
    broad = smooth(frames.values[frame], np.sqrt(DETAIL_SIGMA_PX**2 - SPLINE_VARIANCE))
    apart_px = frames.samples.offsets_px[frame] - frames.offsets_px[frame]
    return np.asarray(frames.samples.values[frame] - read_splines(broad, apart_px[None], 1)[0])


def _local_gains(seen: Floats, expected: Floats, weights: Floats) -> Floats:
    """Returns the local regression of the reference's detail on what the patterns make of it."""
    power = smooth(weights * expected**2, GAIN_SIGMA_PX)
    shared = smooth(weights * expected * seen, GAIN_SIGMA_PX)
    stiffness = GAIN_STIFFNESS * smooth(power, 2 * GAIN_SIGMA_PX) + np.float32(1e-6)
    return np.clip((shared + stiffness) / (power + stiffness), 0, MAX_GAIN)


def _planes(raw: Floats, offsets_px: Floats) -> list[tuple[Floats, Floats, Mask]]:
    """Returns of each band of each frame what is compared, its detail and where it is clear."""
    planes: list[tuple[Floats, Floats, Mask]] = []
    for pixels, offset_px in zip(raw, offsets_px, strict=True):
        filled = fill_gaps(pixels)
        is_clear = np.isfinite(pixels)
        narrow, wide = (smooth(filled, sigma_px) for sigma_px in LIKENESS_SIGMAS_PX)
        # At unit contrast, the rounding errors of a flat band would pass for a pattern.
        levels = np.abs(wide).max(axis=(1, 2))
        is_clear &= ((narrow - wide).std(axis=(1, 2)) > _ROUNDING * levels)[:, None, None]
        compared = interpolate(narrow - wide, -offset_px) * is_clear
        detail = (filled - smooth(filled, DETAIL_SIGMA_PX)) * is_clear
        planes += zip(compared, detail, is_clear, strict=True)
    return planes


def _statistics(windows: Sequence[Sequence[tuple[Floats, Floats, Mask]]]) -> tuple[Floats, Floats]:
    """Returns the planes' correlation and their contrasts, with all ground at even contrast."""

    def joined(part: int) -> np.ndarray:
        """Returns one part of each plane, (plane, y, x), with the windows below each other."""
        planes = range(len(windows[0]))
        return np.array([np.concatenate([w[plane][part] for w in windows]) for plane in planes])

    compared, detail, is_clear = joined(0), joined(1), joined(2)
    counts = np.maximum(is_clear.sum(axis=(1, 2), keepdims=True), 1).astype(np.float32)
    compared /= np.sqrt((compared**2).sum(axis=(1, 2), keepdims=True) / counts) + np.float32(1e-30)
    power = (compared**2).sum(axis=0) / np.maximum(is_clear.sum(axis=0, dtype=np.float32), 1)
    unit = np.sqrt(smooth(power, CONTRAST_SIGMA_PX)) + CALM_CONTRAST
    contrasts = np.sqrt(((detail / unit) ** 2).sum(axis=(1, 2)) / counts.ravel())

    rows = (compared / unit).reshape(len(compared), -1)
    clear = is_clear.reshape(rows.shape).astype(np.float32)
    powers = rows**2 @ clear.T  # of each plane, where the other is clear
    correlation = rows @ rows.T / (np.sqrt(powers * powers.T) + np.float32(1e-30))
    correlation[clear @ clear.T < LEAST_SHARED_PX] = 0
    return correlation, np.where(contrasts > 0, contrasts, np.float32(1))


def _loadings(correlation: Floats) -> Floats:
    """Returns the loadings (plane, pattern) of a probabilistic principal component analysis."""
    variances, axes = np.linalg.eigh(correlation)
    count = np.clip((variances > LEAST_VARIANCE).sum(), 1, min(MAX_PATTERNS, len(variances) - 1))
    unexplained = max(variances[:-count].mean(), 0)
    return np.asarray(axes[:, -count:] * np.sqrt(variances[-count:] - unexplained), np.float32)
