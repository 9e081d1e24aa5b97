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
    block_repeat,
    crop,
    local_mean,
    measure_radiometry,
    observe,
    smooth,
)
from srstac.imaging.steady import SteadyFrames
from srstac.plugin import LINEAR_POWER, Band, Scene, is_radar
from srstac_fourier.fusion import FADE_PX, SpectralFusion

NEPERS_PER_DB = np.float32(np.log(10) / 10)
FLOOR_DB = -50
LEAST_GROUND_SHARE = 0.25  # of the contrast, however much of it the speckle could explain
LEAST_TRUST = 0.25
SIGNIFICANCE = 1.5  # standard deviations of the speckle
MOST_SAY = 3.0
GROUND_SIGMA_PX, SPREAD_SIGMA_PX = 3.0, 0.4


def are_radar(bands: Sequence[Band]) -> bool:
    return all(is_radar(band.units) for band in bands)


@dataclass(frozen=True, eq=False)
class Speckle:
    units: Sequence[str | None]  # by band
    radiometry: Radiometry  # of ln power
    reference: int | None
    lift: Floats  # (band,): what fusing logarithms takes off ln of the mean power

    @classmethod
    def of(cls, scene: Scene, samples: Sequence[Observations]) -> "Speckle":
        units = [band.units for band in scene.bands]
        windows = [(_logarithm(sample.raw, units), sample.offsets_px) for sample in samples]
        base = scene.reference
        if base is None:
            base = int(np.sum([np.isfinite(raw).sum((1, 2, 3)) for raw, _ in windows], 0).argmax())
        measured = measure_radiometry(
            windows, base, scene.reference is None and len(scene.frames) > 1
        )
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
        """The frames in ln power. Light is then matched by a factor, and trust by a ratio."""
        raw = _logarithm(observations.raw, self.units)
        return observe(raw, observations.offsets_px, self.radiometry, self.reference)

    def lifted(self, samples: Sequence[SteadyFrames], fusion: SpectralFusion) -> "Speckle":
        """With the `lift` that gives the ratio of the frames to their fusion a mean of 1."""
        ratios, counts = np.full((2, len(self.units)), 1e-6, np.float32)
        for frames in samples:
            for fit in fusion.fits(frames):
                for band, misfit in zip(fit.solver.bands, fit.misfits(frames), strict=True):
                    agrees = crop(frames.trust[:, band], FADE_PX) > LEAST_TRUST
                    ratios[band] += np.exp(misfit[agrees]).sum()
                    counts[band] += agrees.sum()
        return replace(self, lift=np.log(ratios / counts))

    def in_units(self, fused: Floats, logs: Observations, sensor: ForwardModel) -> Floats:
        """From fused logarithms to each band's own units, with the mean power of the frames."""
        power = np.exp(fused + self.lift[:, None, None])
        shown = logs if self.reference is None else logs.only([self.reference])
        clear = np.isfinite(shown.raw)
        count = clear.sum(axis=0, dtype=np.float32)
        real, predicted = (
            np.sum(frames, axis=0, where=clear) / count.clip(1) + np.float32(1e-12)
            for frames in (np.exp(shown.raw), sensor.predict(power, shown.offsets_px).clip(1e-9))
        )

        def enlarged(planes: Floats) -> Floats:
            return smooth(block_repeat(planes, sensor.scale), SPREAD_SIGMA_PX * sensor.scale)

        power *= enlarged(self._power_ratio(real, predicted, count))
        floor = _floor(logs.values.mean(axis=0))
        np.maximum(power, np.exp(enlarged(floor)), out=power)
        bands = zip(power, self.units, strict=True)
        return np.stack([x if units == LINEAR_POWER else 10 * np.log10(x) for x, units in bands])

    def looks(self, image: Floats, scale: int) -> list[float]:
        """By band, the equivalent number of looks. Texture makes it a lower bound."""
        variances = _speckle_variance(_logarithm(image[None], self.units)[0], scale).clip(1e-6)
        return [float(f"{1 / v + 0.5:.3g}") for v in variances]  # inverts the trigamma function

    def _power_ratio(self, real: Floats, predicted: Floats, count: Floats) -> Floats:
        """A Richardson–Lucy step, which gives bright targets the power that logarithms cost them.

        Where speckle could explain a pixel's ratio, it takes that of the ground around it.
        """
        ratio, chance = (
            real / predicted,
            self.radiometry.noise[:, None, None] / count.clip(1) ** 0.5,
        )
        plain = 1 / (1 + (np.log(ratio) / (SIGNIFICANCE * chance)).clip(-100, 100) ** 4)
        # By power, to keep its sum; but a target has no say over the ground.
        typical = np.exp(local_mean(np.log(predicted), count.clip(0, 1), GROUND_SIGMA_PX))
        weights = plain * np.minimum(predicted / typical, MOST_SAY) + np.float32(1e-6)
        return np.asarray(plain * local_mean(ratio, weights, GROUND_SIGMA_PX) + (1 - plain) * ratio)


def _floor(logs: Floats) -> Floats:
    """Against rings: the darkest neighbour, and lower where the frames have a dark spot."""
    depth = np.maximum(ndimage.median_filter(logs, (1, 3, 3)) - logs, 0)
    return np.asarray(ndimage.minimum_filter(logs, (1, 3, 3)) - 2 * smooth(depth, 0.7))


def _logarithm(raw: Floats, units: Sequence[str | None]) -> Floats:
    logs = [
        np.log(np.maximum(band, 10 ** (FLOOR_DB / 10)))
        if unit == LINEAR_POWER
        else band * NEPERS_PER_DB
        for band, unit in zip(raw.swapaxes(0, 1), units, strict=True)
    ]
    return np.stack(logs, axis=1)


def _speckle_variance(logs: Floats, scale: int = 1) -> Floats:
    """By band, the variance of ln power on the evenest ground.

    Products are oversampled, so speckle is not white, and the finest detail would understate it.
    """
    seen = np.isfinite(logs)
    values, weights = np.where(seen, logs, 0), seen.astype(np.float32)
    squares = (values - local_mean(values, weights, 4.0 * scale)) ** 2
    variances = local_mean(squares, weights, 6.0 * scale)
    bands = zip(variances, seen, strict=True)
    return np.array([np.quantile(v[s], 0.25) if s.any() else 0 for v, s in bands], np.float32)
