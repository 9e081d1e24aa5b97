"""Radar frames as logarithms of power, in which speckle is additive."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from srstac.imaging import (
    Floats,
    ForwardModel,
    Observations,
    Radiometry,
    crop,
    local_mean,
    measure_radiometry,
    observe,
    smooth,
)
from srstac.imaging.steady import SteadyFrames
from srstac.plugin import LINEAR_POWER, Band, Scene, is_radar
from srstac_fourier.change import enlarged, keep_own_power, match_dates
from srstac_fourier.fusion import FADE_PX, SpectralFusion

NEPERS_PER_DB = np.float32(np.log(10) / 10)

# These come from simulations, as the training data has no real radar. No figures are on record.
FLOOR_DB = -50
LEAST_GROUND_SHARE = 0.25  # of the contrast, however much of it the speckle could explain
LEAST_TRUST = 0.25
SIGNIFICANCE = 1.5  # standard deviations of the speckle
MOST_SAY = 3.0  # of a pixel over the ground around it, in typical pixels
GROUND_SIGMA_PX = 3.0
DARK_SPOT_GAIN, DARK_SPOT_SIGMA_PX = 2, 0.7  # the floor sinks by so many times a spot's depth
LEVEL_SIGMA_PX, VARIANCE_SIGMA_PX = 4.0, 6.0  # of the local mean, and of the variance around it
EVEN_QUANTILE = 0.25  # of the local variances: that of the evenest ground


def are_radar(bands: Sequence[Band]) -> bool:
    return all(is_radar(band.units) for band in bands)


@dataclass(frozen=True, eq=False)
class Speckle:
    """A radar scene's statistics in ln power, and the way there and back."""

    units: Sequence[str | None]  # by band
    radiometry: Radiometry  # of ln power
    reference: int | None
    lift: Floats  # (band,): what fusing logarithms takes off ln of the mean power

    @classmethod
    def of(cls, scene: Scene, samples: Sequence[Observations]) -> "Speckle":
        """Measures light and speckle in sample windows. The `lift` is 0 until `lifted` sets it."""
        units = [band.units for band in scene.bands]
        windows = [(_logarithm(sample.raw, units), sample.offsets_px) for sample in samples]
        base = scene.reference
        if base is None:
            clear_pixels = np.sum([np.isfinite(raw).sum((1, 2, 3)) for raw, _ in windows], 0)
            base = int(clear_pixels.argmax())
        is_composite = scene.reference is None and len(scene.frames) > 1
        measured = measure_radiometry(windows, base, is_composite)
        variance = _speckle_variance(np.concatenate([raw[base] for raw, _ in windows], axis=-2))
        variance = np.maximum(variance, 1e-4 * np.diag(measured.detail))

        contrast = np.diag(measured.detail)
        ground = np.sqrt(np.maximum(1 - 2 * variance / contrast, LEAST_GROUND_SHARE))
        radiometry = replace(
            measured,
            noise=np.sqrt(variance),
            misfit=np.maximum(measured.misfit, np.sqrt(variance)),
            reliability=np.ones_like(measured.reliability),  # every date has speckle of its own
            detail=measured.detail * np.outer(ground, ground),
        )
        return cls(units, radiometry, scene.reference, np.zeros(len(units), np.float32))

    def observe(self, observations: Observations) -> Observations:
        """Returns the frames in ln power. Light is then matched by a factor, trust by a ratio."""
        raw = _logarithm(observations.raw, self.units)
        if self.reference is None:
            return observe(raw, observations.offsets_px, self.radiometry, None)
        return match_dates(raw, observations.offsets_px, self.radiometry.misfit, self.reference)

    def lifted(self, samples: Sequence[SteadyFrames], fusion: SpectralFusion) -> "Speckle":
        """Returns a copy whose `lift` gives the ratio of the frames to their fusion a mean of 1."""
        ratios, counts = np.full((2, len(self.units)), 1e-6, np.float32)
        for frames in samples:
            for fit in fusion.fits(frames):
                for band, misfit in zip(fit.solver.bands, fit.misfits(frames), strict=True):
                    agrees = crop(frames.trust[:, band], FADE_PX) > LEAST_TRUST
                    ratios[band] += np.exp(misfit[agrees]).sum()
                    counts[band] += agrees.sum()
        return replace(self, lift=np.log(ratios / counts))

    def in_units(self, fused: Floats, logs: Observations, sensor: ForwardModel) -> Floats:
        """Converts fused logarithms to each band's own units, with the mean power of the frames."""
        power = np.exp(fused + self.lift[:, None, None])
        shown = logs if self.reference is None else logs.only([self.reference])
        clear = np.isfinite(shown.raw)
        count = clear.sum(axis=0, dtype=np.float32)
        real, predicted = (
            np.sum(frames, axis=0, where=clear) / count.clip(1) + np.float32(1e-12)
            for frames in (np.exp(shown.raw), sensor.predict(power, shown.offsets_px).clip(1e-9))
        )
        power *= enlarged(self._power_ratio(real, predicted, count), sensor.scale)
        floor = _floor(self._mean_frame(logs))
        np.maximum(power, np.exp(enlarged(floor, sensor.scale)), out=power)
        if self.reference is not None and len(logs.raw) > 1:
            power = keep_own_power(power, logs, self.reference, self.radiometry.noise, sensor)
        bands = zip(power, self.units, strict=True)
        return np.stack([_from_power(band, units) for band, units in bands])

    def looks(self, image: Floats, scale: int) -> list[float]:
        """Returns each band's equivalent number of looks. Texture makes it a lower bound."""
        variances = _speckle_variance(_logarithm(image[None], self.units)[0], scale).clip(1e-6)
        return [float(f"{1 / v + 0.5:.3g}") for v in variances]  # inverts the trigamma function

    def _mean_frame(self, logs: Observations) -> Floats:
        """Returns the frames' mean ln power. A reference stands in for those that changed."""
        if self.reference is None:
            return np.asarray(logs.values.mean(axis=0))
        own = logs.values[self.reference]
        return np.asarray(own + (logs.trust * (logs.values - own)).mean(axis=0))

    def _power_ratio(self, real: Floats, predicted: Floats, count: Floats) -> Floats:
        """Returns the factors of a Richardson–Lucy step, on the input grid.

        The step gives bright targets the power that logarithms cost them.

        Where speckle could explain a pixel's ratio, it takes that of the ground around it.
        """
        ratio = real / predicted
        chance = self.radiometry.noise[:, None, None] / count.clip(1) ** 0.5
        plain = 1 / (1 + (np.log(ratio) / (SIGNIFICANCE * chance)).clip(-100, 100) ** 4)
        # By power, to keep its sum; but a target has no say over the ground.
        typical = np.exp(local_mean(np.log(predicted), count.clip(0, 1), GROUND_SIGMA_PX))
        weights = plain * np.minimum(predicted / typical, MOST_SAY) + np.float32(1e-6)
        return np.asarray(plain * local_mean(ratio, weights, GROUND_SIGMA_PX) + (1 - plain) * ratio)


def _floor(logs: Floats) -> Floats:
    """Returns the least ln power that a pixel may get, as a guard against rings.

    It is that of the darkest neighbour, and lower where the frames have a dark spot.
    """
    depth = np.maximum(ndimage.median_filter(logs, (1, 3, 3)) - logs, 0)
    darkest = ndimage.minimum_filter(logs, (1, 3, 3))
    return np.asarray(darkest - DARK_SPOT_GAIN * smooth(depth, DARK_SPOT_SIGMA_PX))


def _from_power(power: Floats, units: str | None) -> Floats:
    """Returns linear power in a band's own units, which are that or dB."""
    if units == LINEAR_POWER:
        return power
    return 10 * np.log10(power)


def _logarithm(raw: Floats, units: Sequence[str | None]) -> Floats:
    """Converts (frame, band, y, x) from each band's units to ln power."""
    logs = []
    for band, unit in zip(raw.swapaxes(0, 1), units, strict=True):
        if unit == LINEAR_POWER:
            logs.append(np.log(np.maximum(band, 10 ** (FLOOR_DB / 10))))
        else:
            logs.append(band * NEPERS_PER_DB)
    return np.stack(logs, axis=1)


def _speckle_variance(logs: Floats, scale: int = 1) -> Floats:
    """Returns each band's variance of ln power on the evenest ground, or 0 if it has no data.

    Products are oversampled, so speckle is not white, and the finest detail would understate it.
    """
    seen = np.isfinite(logs)
    values, weights = np.where(seen, logs, 0), seen.astype(np.float32)
    squares = (values - local_mean(values, weights, LEVEL_SIGMA_PX * scale)) ** 2
    variances = local_mean(squares, weights, VARIANCE_SIGMA_PX * scale)
    evenest = np.zeros(len(logs), np.float32)
    for band in np.flatnonzero(seen.any(axis=(1, 2))):
        evenest[band] = np.quantile(variances[band][seen[band]], EVEN_QUANTILE)
    return evenest
