"""The detail that other dates lend to a reference.

Dates differ too much to share one image. But their finest detail is mostly a mix of a few patterns,
such as the built and the grown, which all their samples together show free of aliases. The
reference takes its own mix of these, as far as its own samples bear it out in each place. In a
series the same patterns serve many dates, and each takes its mix.

Only detail is compared. A changed field differs most at frequency 0, which samples cannot tell from
the lattice's own frequency, and which would come out as hatching.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace

from srstac.imaging.arrays import Array, Floats, Mask, block_repeat
from srstac.imaging.device import Device, beside, clipped, mixed
from srstac.imaging.filters import fill_gaps, interpolate, smooth, upsample
from srstac.imaging.observations import Observations
from srstac.imaging.operators import SPLINE_VARIANCE
from srstac.imaging.psf import Psf
from srstac.imaging.radiometry import Radiometry, median
from srstac.imaging.scattered import (
    FINENESS,
    FineGrid,
    chebyshev,
    from_waves,
    ground_spectrum,
    to_waves,
)
from srstac.imaging.splines import read_splines, samples_at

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

LENT_FROM, TRUSTED_UP_TO = 0.25, 0.75  # in cycles per input pixel
STEPS = 5  # of the solver for the patterns

GAIN_SIGMA_PX = 1.5  # of the neighbourhood in which the reference bears the patterns out
GAIN_STIFFNESS = 0.3  # holds that gain to 1, by this share of the wider neighbourhood's detail
MAX_GAIN = 2.0
LEAST_TRUST = 0.1  # change is expected of a lender; what differs even more is cloud or glint
AGREEMENT_SIGMA_PX = 1.0  # of the neighbourhood in which the dates of a series are compared
EXCESS_TOLERANCE = 4.0  # a date counts half where its detail has so many times the usual power

CALM_POWER = 0.3  # is added to that usual power, at unit contrast

# No measurement is on record for these.
_ROUNDING = 1e-5  # of a band's level; fainter detail is none
_LEAST_FOLDED = 0.15  # in cycles per input pixel; an alias is taken to lie no nearer to 0
_LEAST_SEEN = 0.2  # of a neighbourhood's samples, to tell its power
_LEAST_KEPT = 0.1  # of a frequency in the detail, which limits how far it is restored

Plane = tuple[Floats, Floats, Mask]  # what is compared of a band, its detail, and where it is clear
Aligned = tuple[Floats, Floats]  # delivered pixels (frame, band, y, x), and their offsets


class Mix(NamedTuple):
    """How the detail of one date's bands is mixed of the patterns, over a whole scene."""

    loadings: Floats  # (band, pattern), at unit contrast
    contrasts: Floats  # (band,): of the detail


class DateView(NamedTuple):
    """The raw samples of one date in a window, as they bear on the patterns."""

    mix: Mix
    detail: Floats  # (band, y, x), at unit contrast
    weights: Floats  # (band, y, x)
    offsets_px: Floats  # (band, 2, y, x)

    @classmethod
    def of(cls, frames: Observations, frame: int, mix: Mix, trust: Floats) -> "DateView":
        """Takes one of the frames, whose samples count by their worth times `trust`."""
        assert frames.samples is not None
        detail = _detail(frames, frame) / mix.contrasts[:, None, None]
        weights = frames.samples.worth[frame] * trust
        return cls(mix, detail, weights, frames.samples.offsets_px[frame])


@dataclass(frozen=True, eq=False)
class DetailPatterns:
    """Finds the patterns in the samples of some dates, and gives a date its own mix of them."""

    psfs: Sequence[Psf]  # of the raw samples of a date's bands and helpers

    def spectra(self, views: Sequence[DateView], device: Device) -> Array:
        """Returns the spectra of the patterns on a device, as the detail of samples shows them."""
        loadings = [view.mix.loadings for view in views]
        precisions = [1 / (np.maximum(1 - (x**2).sum(axis=1), 0) + OWN_VARIANCE) for x in loadings]

        # Turned so that the samples tell about each pattern on its own.
        flat = np.concatenate(loadings)
        information, axes = np.linalg.eigh(flat.T * np.concatenate(precisions) @ flat)
        grid = FineGrid(views[0].detail.shape[1:])
        amplitude, spline, _ = map(device.put, _filters(self, grid))
        step = 1 / (1 + device.put(information[:, None, None]) * (amplitude / FINENESS) ** 2)
        reading = amplitude / spline
        xp = array_namespace(step)

        def misfit_adder(view: DateView, precision: Floats) -> Callable[[Array, Array], None]:
            samples = samples_at(device.put(view.offsets_px[None]), FINENESS, grid.shape)
            mix = (view.mix.loadings @ axes).astype(np.float32)
            values = device.put(view.detail[None])
            weights = device.put(view.weights[None] * precision[:, None, None])
            return partial(samples.add_mixed_misfits, mix, values, weights)

        adders = list(map(misfit_adder, views, precisions))

        def correction(unknowns: Array) -> Array:
            splines = from_waves(unknowns * reading)
            pull = xp.zeros_like(splines)
            for add_misfits in adders:
                add_misfits(splines, pull)
            pull = to_waves(pull)
            pull *= reading
            pull -= unknowns
            pull *= step
            return pull

        return mixed(axes, chebyshev(correction, xp.zeros_like(step), STEPS)) * amplitude

    def borrowed(self, spectra: Array, own: Observations, mix: Mix, scale: int) -> Array:
        """Returns the fine detail (band or helper, y × scale, x × scale) that a date borrows.

        It lies on the device of the spectra.
        """
        put = partial(beside, spectra)
        grid = FineGrid(own.anchor.shape[1:])
        shown = mixed(mix.loadings, spectra)
        view = DateView.of(own, 0, mix, own.trust[0])
        _, spline, restoring = map(put, _filters(self, grid))
        expected = read_splines(from_waves(shown / spline), put(view.offsets_px[None]), FINENESS)
        gains = _local_gains(put(view.detail), expected[0, ...], put(view.weights))
        gains *= put(mix.contrasts[:, None, None])
        return grid.images(from_waves(shown * restoring), scale) * upsample(gains, scale)


@dataclass(frozen=True, eq=False)
class Lending:
    """What a reference borrows from the other frames of its scene."""

    patterns: DetailPatterns
    own_mix: Mix  # of its bands and helpers
    lenders: Mapping[int, Mix]  # by frame, in the reference's light

    @classmethod
    def of(
        cls,
        own: Sequence[Aligned],
        windows: Sequence[Aligned],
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
        levelled = [(light.level(raw), offsets_px) for raw, offsets_px in windows]
        dates = [own, *([(raw[[k]], offsets[[k]]) for raw, offsets in levelled] for k in others)]
        likeness = _Likeness.of(dates)
        like = [date for date in range(1, len(dates)) if likeness.are_alike(0, date)]
        if not like:
            return None
        own_mix, *mixes = likeness.mixes([0, *like])
        lenders = {others[date - 1]: mix for date, mix in zip(like, mixes, strict=True)}
        return cls(DetailPatterns(psfs), own_mix, lenders)

    def __call__(
        self, frames: Observations, own: Observations, scale: int, device: Device
    ) -> Array:
        """Returns the fine detail (band or helper, y × scale, x × scale) that `own` borrows."""
        views = [
            DateView.of(frames, frame, mix, np.minimum(frames.trust[frame] / LEAST_TRUST, 1))
            for frame, mix in self.lenders.items()
        ]
        spectra = self.patterns.spectra(views, device)
        return self.patterns.borrowed(spectra, own, self.own_mix, scale)


@dataclass(frozen=True, eq=False)
class SharedLending:
    """What a date borrows from the patterns that other dates of its series have settled."""

    patterns: DetailPatterns
    own_mix: Mix

    def __call__(
        self, frames: Observations, own: Observations, scale: int, device: Device
    ) -> Array:
        """Returns the fine detail that `own` borrows. A sample window has none."""
        if frames.other_dates is None:
            return device.put(block_repeat(np.zeros_like(own.anchor), scale))
        spectra = device.put(frames.other_dates.patterns)
        return self.patterns.borrowed(spectra, own, self.own_mix, scale)


def shared_mixes(dates: Sequence[Sequence[Aligned]]) -> dict[int, Mix]:
    """Measures the mix of each date that is like another, from its pixels in sample windows."""
    likeness = _Likeness.of(dates)
    pairs = combinations(range(len(dates)), 2)
    like = sorted({date for pair in pairs if likeness.are_alike(*pair) for date in pair})
    return dict(zip(like, likeness.mixes(like), strict=True)) if like else {}


def agreements(views: Sequence[DateView]) -> Floats:
    """Returns the trust (date, y, x), which is low where a date has far more detail than most.

    That is a ship, glint or the edge of a cloud, which no other date is to borrow.
    """
    powers = np.array([_local_power(view) for view in views])
    usual = np.nan_to_num(median(powers)) + CALM_POWER
    excess = np.nan_to_num(powers / usual) / EXCESS_TOLERANCE
    return np.asarray(1 / (1 + excess**2))


def _local_power(view: DateView) -> Floats:
    """Returns the mean square (y, x) of a date's detail, or NaN where it has no sample."""
    weights = view.weights.mean(axis=0)
    power = (view.weights * view.detail**2).mean(axis=0)
    share = smooth(weights, AGREEMENT_SIGMA_PX)
    is_seen = share > _LEAST_SEEN
    return np.where(is_seen, smooth(power, AGREEMENT_SIGMA_PX) / (share + _ROUNDING), np.nan)


@dataclass(frozen=True)
class _Likeness:
    """The correlation of the detail of all bands of some dates, which are its planes."""

    correlation: Floats  # (plane, plane)
    contrasts: Floats  # (plane,)
    planes: Sequence[np.ndarray]  # their indices, by date

    @classmethod
    def of(cls, dates: Sequence[Sequence[Aligned]]) -> "_Likeness":
        """Measures it from each date's one frame in the same sample windows."""
        windows = [[x for own in same for x in _planes(*own)] for same in zip(*dates, strict=True)]
        counts = [date[0][0].shape[1] for date in dates]
        planes = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        return cls(*_statistics(windows), planes)

    def are_alike(self, one: int, other: int) -> bool:
        between = self.correlation[np.ix_(self.planes[one], self.planes[other])]
        return bool(between.max() > LEAST_LIKENESS)

    def mixes(self, dates: Sequence[int]) -> list[Mix]:
        """Returns the mix of each of these dates, of the patterns that they share."""
        kept = np.concatenate([self.planes[date] for date in dates])
        found = _loadings(self.correlation[np.ix_(kept, kept)])
        loadings = np.zeros((len(self.contrasts), found.shape[1]), np.float32)
        loadings[kept] = found
        return [Mix(loadings[self.planes[k]], self.contrasts[self.planes[k]]) for k in dates]


@lru_cache(maxsize=4)
def _filters(patterns: DetailPatterns, grid: FineGrid) -> tuple[Floats, ...]:
    """Returns a pattern's usual amplitude, the spline's transfer, and what restores the ground."""
    radii = grid.radii
    transfers = np.array([grid.transfer(psf) for psf in patterns.psfs])
    # Samples show a frequency beyond their Nyquist limit at its distance from 1.
    folded = np.where(radii < 0.5, radii, np.maximum(np.abs(1 - radii), _LEAST_FOLDED))
    kept = 1 - np.exp(-2 * (np.pi * DETAIL_SIGMA_PX * folded) ** 2)
    ground = np.sqrt(ground_spectrum(radii, trusted_up_to=TRUSTED_UP_TO))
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


def _local_gains(seen: Array, expected: Array, weights: Array) -> Array:
    """Returns the local regression of the reference's detail on what the patterns make of it."""
    power = smooth(weights * expected**2, GAIN_SIGMA_PX)
    shared = smooth(weights * expected * seen, GAIN_SIGMA_PX)
    stiffness = GAIN_STIFFNESS * smooth(power, 2 * GAIN_SIGMA_PX) + 1e-6
    return clipped((shared + stiffness) / (power + stiffness), 0, MAX_GAIN)


def _planes(raw: Floats, offsets_px: Floats) -> list[Plane]:
    """Returns of each band of each frame what is compared, its detail and where it is clear."""
    planes: list[Plane] = []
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


def _statistics(windows: Sequence[Sequence[Plane]]) -> tuple[Floats, Floats]:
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
