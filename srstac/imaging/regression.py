"""Predicts bands from a guide that sees other light, another day, or far smaller footprints.

The guide is observed through the bands' fitted footprint. Their detail is regressed on its bands
and on the kinds of ground that those tell apart, once for the scene and again around each pixel.
Back-projection restores what the sensor recorded. A prediction counts only where it explains that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cv2
import numpy as np

from srstac.imaging.arrays import Floats, Mask
from srstac.imaging.filters import convolve, fill_gaps, interpolate, smooth
from srstac.imaging.footprint import RIDGE, TINY, Footprint, eroded, spread_px
from srstac.imaging.forward import BackProjection, ForwardModel
from srstac.imaging.injection import GuidePair
from srstac.imaging.psf import Psf

__all__ = ["Kinship", "Regression", "back_projected", "blended"]

# These were chosen on the northern half of the training scene of Landsat, and on Sentinel-2's
# training chips and farmland, reduced three times. A sample is as in `Footprint`.
KINDS = 24
UNCHANGED_SCENE = (0.6, 0.8)  # the same for the whole scene, without which no ground counts so
UNCHANGED_NOISE = 20.0  # on such ground, the bands set only what is broader than some six pixels
OUTLIER_WEIGHT = 0.5  # a pixel counts 1 / (1 + this × its squared misfit over the mean)
WINDOW_SIGMA_SAMPLES = 1.5  # of the local fit, and of the check of its result
GAIN_SIGMA_SAMPLES = 1.0  # of the average over neighbouring fits
INJECT_SIGMA_SAMPLES = 0.8  # what this blur removes is the detail to which local gains apply
PULL_RIDGE = 0.3  # added to a component's variance, in the pull of its local gain towards 0
SLOPE = 3.5  # of the power spectrum of what a guide leaves
NOISE = 0.9  # beside that spectrum, which is 1 at a cycle per sample
# Pixels between wider samples share their noise, which so grows by this power of the width. More
# keeps more of the guide's detail, and at 1 Landsat's input is given back only just within 0.1 K.
SHARED_NOISE_POWER = 0.75
LEAST_EXPLAINED = 0.4  # of the local detail; from there on, trust rises from 0

# No measurement is on record for these.
LEAST_USABLE_SAMPLES = 100  # three for each term of the fit
BROAD_SIGMAS_SAMPLES = (1.5, 4.0)  # between them any sensor passes nearly all
LEVEL_LIMITS = (0.8, 1.2)
ROUNDS = 3  # of weighing outliers
COMPONENTS = 8  # that have local gains
CLUSTERED_PX = 5000
CLUSTER_ROUNDS = 10
WHITENING_FLOOR = 0.1  # of a band's variance, so that noise tells no kinds apart
FADE_SIGMA_SAMPLES = 0.7  # of trust
LEAST_UNEXPLAINED = 0.01  # so that no guide outweighs another without bound
BOX_SIGMA_PX = 0.27  # of a mean over 3 × 3 fine pixels, which no sensor is sharper than


class Kinship(NamedTuple):
    """What is known of how bands relate to their guide, before any fit."""

    least_softening_px: float = 0.0  # σ by which they are softer even on its grid, in fine pixels
    most_softening_px: float = 1.0
    most_widening: float = 1.0  # of the expected blur; beyond it, the bands count as softer
    alias_sigma_px: float = 0.0  # as in `Footprint`
    noise: float = NOISE  # of what the guide leaves
    fully_trusted: float = 1.0  # the share of the local detail that it has to explain for that
    kind_ridge: float = 0.3  # share of a kind's mean variance
    # Where the scene's weights alone explain the first of these shares, the ground starts to count
    # as unchanged, and from the second it wholly does. What they leave is then mostly aliases.
    unchanged: tuple[float, float] | None = None


SAME_ITEM = Kinship()


class Prediction(NamedTuple):
    """What one guide makes of a window."""

    pixels: Floats  # (band, y × scale, x × scale)
    unexplained: Floats  # (y, x): the share of the bands' local detail that it misses
    trust: Floats  # (y, x), from 0 to 1


@dataclass(frozen=True, eq=False)
class Kinds:
    """Kinds of ground, such as water or bare soil: clusters of the guide's spectra.

    A pixel is a mix of them, so that what they predict is bounded for any spectrum.
    """

    slopes: Floats  # (kind, guide band), of each kind's logarithmic likelihood
    biases: Floats  # (kind,)

    @classmethod
    def fit(cls, spectra: Floats) -> "Kinds":
        """Clusters spectra (pixel, guide band) by k-means, from an even start."""
        from scipy.cluster.vq import vq

        spectra = spectra[:: len(spectra) // CLUSTERED_PX + 1]
        mean = spectra.mean(axis=0)
        spreads = spectra.std(axis=0)
        spreads[spreads == 0] = 1
        standard = (spectra - mean) / spreads
        variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
        whitening = axes / np.sqrt(variances + WHITENING_FLOOR)
        points = standard @ whitening
        by_brightness = np.argsort(standard.sum(axis=1), kind="stable")
        centres = points[by_brightness[(np.arange(KINDS) * 2 + 1) * len(points) // (2 * KINDS)]]
        for _ in range(CLUSTER_ROUNDS):
            nearest, distances = vq(points, centres)
            for kind in np.unique(nearest):
                centres[kind] = points[nearest == kind].mean(axis=0)
        variance = max(np.mean(distances**2), WHITENING_FLOOR)
        slopes = centres @ whitening.T / spreads / variance
        biases = -slopes @ mean - (centres**2).sum(axis=1) / (2 * variance)
        return cls(slopes.astype(np.float32), biases.astype(np.float32))

    def terms(self, guide: Floats) -> Floats:
        """Returns a guide's bands (band, y, x), followed by each kind's share of the pixels."""
        scores = np.tensordot(self.slopes, guide, 1) + self.biases[:, None, None]
        scores -= scores.max(axis=0)
        shares = np.exp(scores.clip(np.log(TINY)), dtype=np.float32)
        return np.concatenate([guide, shares / shares.sum(axis=0)])


@dataclass(frozen=True, eq=False)
class Regression:
    """How the bands of a scene follow from one guide."""

    kinship: Kinship
    footprint: Footprint
    sensor: ForwardModel  # the part of that blur which lies between the result and the input
    softening_px: float  # the rest, by which the result is softer than the guide, in fine pixels
    kinds: Kinds
    weights: Floats  # (band, term)
    components: Floats  # (component, guide band + band): mixes of the guide and the prediction
    pulls: Floats  # (component,)
    contrasts: Floats  # (band,): the standard deviation of each band's detail
    levels: Floats  # (band,): factors by which the prediction matches their broad detail
    explained: Floats  # (band,): the share of that detail's variance that the weights explain

    @classmethod
    def fit(
        cls,
        sensor: ForwardModel,
        pairs: Sequence[GuidePair],
        sample_px: float = 1.0,
        kinship: Kinship = SAME_ITEM,
    ) -> "Regression | None":
        """Fits the footprint and the weights for a whole scene.

        Args:
            sensor: The scale, and the blur that the bands are expected to have.
            pairs: Sample windows of the scene.
            sample_px: The distance between the sensor's own samples, in input pixels.
            kinship: What is known of how they relate to the guide.

        Returns:
            The model for any window, or None if bands and guide share too few pixels.
        """
        scale = sensor.scale
        expected = Footprint.expected(sensor.psfs, scale, sample_px)
        expected = replace(expected, alias_sigma_px=kinship.alias_sigma_px)
        usable_px = sum(expected.usable(pair).sum() for pair in pairs)
        if usable_px < LEAST_USABLE_SAMPLES * sample_px**2:
            return None
        footprint = expected.fitted(pairs)
        centres = [pair.guide[:, scale // 2 :: scale, scale // 2 :: scale] for pair in pairs]
        kinds = Kinds.fit(footprint.rows(pairs, centres))
        observed = [footprint.observe(kinds.terms(pair.guide)) for pair in pairs]
        offered = footprint.rows(pairs, list(map(footprint.detail, observed)))
        wanted = footprint.rows(pairs, [footprint.detail(pair.coarse) for pair in pairs])
        weights = _robust_weights(offered, wanted, kinship.kind_ridge)
        predicted = offered @ weights
        powers = (wanted**2).mean(axis=0) + TINY
        explained = 1 - ((wanted - predicted) ** 2).mean(axis=0) / powers

        components, variances = _principal(np.c_[offered[:, :-KINDS], predicted])
        pulls = max(1 - explained.mean(), LEAST_UNEXPLAINED) * (variances + PULL_RIDGE)
        own_sensor, softening_px = _divided_blur(sensor, footprint, kinship)
        levels = _levels(footprint, pairs, [np.tensordot(weights.T, x, 1) for x in observed])
        arrays = weights.T, components, pulls, np.sqrt(powers), levels, explained
        singles = (array.astype(np.float32) for array in arrays)
        return cls(kinship, footprint, own_sensor, softening_px, kinds, *singles)

    def __call__(self, pair: GuidePair, seen: Mask) -> Prediction:
        """Predicts the bands of a window, in their own position and light.

        Args:
            pair: The window's bands and its guide.
            seen: Where the bands have pixels of their own, (band, y, x).

        Returns:
            The fine bands, with how far they can be trusted. `blended` makes a result of that.
        """
        footprint = self.footprint
        usable = footprint.usable(pair)
        image = np.tensordot(self.weights, self.kinds.terms(pair.guide), 1)
        sources = np.tensordot(self.components, np.concatenate([pair.guide, image]), 1)
        own = footprint.detail(pair.coarse) * usable
        lacking = own - footprint.detail(footprint.observe(image)) * usable
        offered = footprint.detail(footprint.observe(sources)) * usable

        own_power = self._local_power(own)
        unchanged = self._unchanged(image, 1 - self._local_power(lacking) / own_power, pair, seen)

        sources -= smooth(sources, INJECT_SIGMA_SAMPLES * footprint.sample_px * footprint.scale)
        inverse = self._local_inverse(offered)
        for plane, missed in zip(image, lacking, strict=True):
            right = footprint.around(offered * missed, WINDOW_SIGMA_SAMPLES)
            gains = footprint.around(np.einsum("yxij,jyx->iyx", inverse, right), GAIN_SIGMA_SAMPLES)
            missed -= (gains * offered).sum(axis=0)
            for gain, source in zip(gains, sources, strict=True):
                plane += cv2.resize(gain, source.shape[::-1]) * source

        pixels = self._finished(image, pair, seen, self.kinship.noise)
        if unchanged:
            plain, share = unchanged
            pixels += cv2.resize(share, pixels.shape[:0:-1]) * (plain - pixels)

        unexplained = self._local_power(lacking) / own_power
        span = self.kinship.fully_trusted - LEAST_EXPLAINED
        trust = ((1 - unexplained - LEAST_EXPLAINED) / span).clip(0, 1)
        lacks_guide = eroded(np.asarray(seen.all(axis=0)), 1) & ~pair.usable.all(axis=0)
        trust *= eroded(~lacks_guide, 1)
        trust = np.minimum(trust, footprint.around(trust, FADE_SIGMA_SAMPLES))
        return Prediction(pixels, unexplained, trust)

    def facts(self, names: Sequence[str]) -> dict[str, Any]:
        """Describes the fit for an item.

        Args:
            names: Of the bands.

        Returns:
            Plain JSON values. Blur and shift are in input pixels.
        """
        shares = zip(names, self.explained.tolist(), strict=True)
        return {
            "detail_explained_by_guide": {name: round(share, 3) for name, share in shares},
            "footprint_sigma_px": round(float(self.footprint.sigma_px), 3),
            "guide_shift_px": [round(shift, 3) + 0.0 for shift in self.footprint.shift_px],
        }

    def _finished(self, image: Floats, pair: GuidePair, seen: Mask, noise: float) -> Floats:
        """Gives a prediction the position, the sharpness and the light of the bands."""
        footprint = self.footprint
        shift_px = np.reshape(footprint.shift_px, (1, 2, 1, 1)) * footprint.scale
        image = _softened(interpolate(image, shift_px), self.softening_px)
        return back_projected(self.sensor, image, pair.coarse, seen, footprint.sample_px, noise)

    def _unchanged(
        self, image: Floats, explained: Floats, pair: GuidePair, seen: Mask
    ) -> tuple[Floats, Floats] | None:
        """Returns the bands if the ground is unchanged, and how far (y, x) it is taken to be."""
        if self.kinship.unchanged is None:
            return None
        share = np.interp(explained, self.kinship.unchanged, (0, 1)).astype(np.float32)
        share *= np.float32(np.interp(self.explained.mean(), UNCHANGED_SCENE, (0, 1)))
        share = self.footprint.around(share, FADE_SIGMA_SAMPLES)
        return self._finished(
            image * self.levels[:, None, None], pair, seen, UNCHANGED_NOISE
        ), share

    def _local_inverse(self, offered: Floats) -> Floats:
        """Inverts the normal equations of each pixel's gains, as (y, x, component, component)."""
        products = self.footprint.around(offered[:, None] * offered, WINDOW_SIGMA_SAMPLES)
        products = np.moveaxis(products, (0, 1), (2, 3))
        diagonal = np.arange(len(offered))
        products[..., diagonal, diagonal] *= 1 + RIDGE
        products[..., diagonal, diagonal] += self.pulls
        for row in products:  # which bounds the solver's copies in double precision
            row[:] = np.linalg.inv(row)
        return products

    def _local_power(self, detail: Floats) -> Floats:
        """Returns the mean square (y, x) around each pixel, of all bands in their contrasts."""
        squares = ((detail / self.contrasts[:, None, None]) ** 2).mean(axis=0)
        return self.footprint.around(squares, WINDOW_SIGMA_SAMPLES) + np.float32(TINY)


def back_projected(
    sensor: ForwardModel,
    image: Floats,
    coarse: Floats,
    seen: Mask,
    sample_px: float = 1.0,
    noise: float = NOISE,
) -> Floats:
    """Corrects a fine image smoothly, so that the sensor would record the bands of it.

    Args:
        sensor: The bands' blur and the scale.
        image: The estimate, (band, y × scale, x × scale).
        coarse: The bands, (band, y, x).
        seen: Where they have pixels of their own, (band, y, x).
        sample_px: The distance between the sensor's own samples, in input pixels.
        noise: The higher, the more of the residual's finest detail is left out.

    Returns:
        The corrected image.
    """
    count = len(coarse)
    noise *= sample_px ** (SLOPE / 2 + SHARED_NOISE_POWER) / sensor.scale
    projection = BackProjection(sensor, np.eye(count), np.full(count, noise), SLOPE)
    return image + projection(fill_gaps(np.where(seen, coarse - sensor.observe(image), np.nan)))


def blended(alone: Floats, predictions: Sequence[Prediction]) -> Floats:
    """Mixes what guides predict with the result without any, as far as each is trusted.

    Args:
        alone: The bands without a guide, (band, y × scale, x × scale).
        predictions: Of any number of guides. In each place, those that explain most count most.

    Returns:
        The bands, which are `alone` where no guide is trusted.
    """
    merits = [x.trust / (x.unexplained + LEAST_UNEXPLAINED) for x in predictions]
    result = alone.copy()
    for prediction, merit in zip(predictions, merits, strict=True):
        share = prediction.trust * merit / (sum(merits) + TINY)
        result += cv2.resize(share.astype("f4"), alone.shape[:0:-1]) * (prediction.pixels - alone)
    return result


def _robust_weights(offered: Floats, wanted: Floats, kind_ridge: float) -> Floats:
    """Fits `wanted` (pixel, band) with `offered` (pixel, term), despite clouds and change."""
    variances = (offered**2).mean(axis=0)
    ridges = np.r_[RIDGE * variances[:-KINDS], [kind_ridge * variances[-KINDS:].mean()] * KINDS]
    trust = np.ones(len(wanted))
    for _ in range(ROUNDS):
        weighted = offered.T * (trust / trust.sum())
        weights = np.linalg.solve(weighted @ offered + np.diag(ridges + TINY), weighted @ wanted)
        misfits = (wanted - offered @ weights) ** 2
        misfits /= misfits.mean(axis=0) + TINY
        trust = 1 / (1 + OUTLIER_WEIGHT * misfits.mean(axis=1))
    return np.asarray(weights)


def _levels(footprint: Footprint, pairs: Sequence[GuidePair], seen: Sequence[Floats]) -> Floats:
    """Returns the factor by which each band's prediction, as `seen`, best fits its broad detail.

    Unlike the weights, it does not suffer where the true blur is no Gaussian.
    """

    def broad(images: Floats) -> Floats:
        narrow, wide = (footprint.around(images, sigma) for sigma in BROAD_SIGMAS_SAMPLES)
        return narrow - wide

    wanted = footprint.rows(pairs, [broad(pair.coarse) for pair in pairs])
    offered = footprint.rows(pairs, list(map(broad, seen)))
    levels = (wanted * offered).sum(axis=0) / ((offered**2).sum(axis=0) + TINY)
    return np.asarray(levels.clip(*LEVEL_LIMITS))


def _principal(terms: Floats) -> tuple[Floats, Floats]:
    """Returns the first principal components of (pixel, term) at unit variance, and theirs."""
    spreads = np.sqrt((terms**2).mean(axis=0))
    spreads[spreads == 0] = 1
    standard = terms / spreads
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    return (axes.T / spreads)[-COMPONENTS:], variances[-COMPONENTS:]


def _divided_blur(
    expected: ForwardModel, footprint: Footprint, kinship: Kinship
) -> tuple[ForwardModel, float]:
    """Divides a fitted blur into the sensor's, and the σ in fine pixels that the result keeps."""
    scale = expected.scale
    spreads_px = np.array([spread_px(psf) for psf in expected.psfs])
    variance = footprint.sigma_px**2 - (kinship.least_softening_px / scale) ** 2
    least_px = BOX_SIGMA_PX * footprint.sample_px
    sigma_px = min(np.sqrt(max(variance, least_px**2)), kinship.most_widening * spreads_px.mean())
    rest_px = scale * np.sqrt(max(footprint.sigma_px**2 - sigma_px**2, 0))
    own_px = spreads_px * sigma_px / spreads_px.mean()
    psfs = [Psf.gaussian(np.exp(-((np.pi * each) ** 2) / 2)) for each in own_px]
    return ForwardModel(psfs, scale), float(min(rest_px, kinship.most_softening_px))


def _softened(images: Floats, sigma_px: float) -> Floats:
    """Blurs with the discrete Gaussian, which unlike a sampled one has its variance at any σ."""
    from scipy.special import ive

    taps = ive(np.arange(-4, 5), sigma_px**2)
    return convolve(images, np.asarray(taps / taps.sum(), np.float32))
