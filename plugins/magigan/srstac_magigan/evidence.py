"""What the generator sees of one band: the fused image, and what each frame has to say about it.

Everything is divided by the local contrast, so one network serves any units and any brightness.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from srstac.imaging import (
    Array,
    Floats,
    ForwardModel,
    Observations,
    block_mean,
    block_repeat,
    smooth,
    upsample,
)
from srstac_magigan.fusion import Fusion
from srstac_magigan.guidance import Offer

CLEAR, RESIDUAL, LIGHT, DY, DX = range(5)  # the first of a frame's features
FRAME_FEATURES = 11
FINE_FEATURES, SCENE_FEATURES = {1: 2, 2: 3}, {1: 3, 2: 7}  # by layout

# The shipped networks were trained with these, and with the gains and offsets of the features in
# `Draft.evidence`. Changing one calls for training them again. No measurement is on record.
LIMIT = 8.0  # in contrasts; a faulty pixel says no more than this
BROAD_SIGMA_PX = 2.0  # what is broader is no detail
CONTRAST_SIGMA_PX = 2.0
RESIDUAL_SIGMA_PX = 1.5  # over which a frame's squared residual is averaged
KINSHIP_POWER = 5  # of the correlation between two bands


class Evidence(NamedTuple):
    """What the generator is shown of one band."""

    fine: Array  # (feature, y × scale, x × scale): the band's detail, the other bands', the guide's
    scene: Array  # (feature, y, x)
    frames: Array  # (frame, feature, y, x)


@dataclass(frozen=True, eq=False)
class Draft:
    """A window as it stands before stage 5."""

    fused: Floats  # (band, y, x) on the grid of fusion
    is_fused: bool  # or only enlarged
    frames: Observations
    fusion: Fusion
    reference: int | None
    offer: Offer | None = None

    @cached_property
    def image(self) -> Floats:
        """The fused image on the output grid."""
        return self.fusion.on_output_grid(self.fused)

    @cached_property
    def contrast(self) -> Floats:
        """The unit (band, y, x) of the evidence, and of what the generator adds."""
        power = smooth(block_mean(self._detail**2, self.fusion.scale), CONTRAST_SIGMA_PX)
        return np.sqrt(power + self.fusion.radiometry.noise[:, None, None] ** 2)

    @cached_property
    def suggested(self) -> Floats | None:
        """What the guide would add to the image, in contrasts."""
        if self.offer is None:
            return None
        units = block_repeat((self.offer.worth > 0) / self.contrast, self.fusion.output_scale)
        return np.asarray((self.offer.guess - self.image) * units).clip(-LIMIT, LIMIT)

    def evidence(self, clear_shares: Floats, layout: int) -> Iterator[Evidence]:
        """Yields the evidence a band at a time, as that of many frames is large."""
        frames, fusion = self.frames, self.fusion
        light = fusion.radiometry
        detail = self._detail / block_repeat(self.contrast, fusion.scale)
        others = np.tensordot(self._kinship(layout), detail, 1)
        clear = np.isfinite(frames.raw)
        predicted = ForwardModel(fusion.psfs, fusion.scale).predict(self.fused, frames.offsets_px)
        residuals = frames.values - predicted
        lights = np.where(clear, light.level(frames.raw) - frames.values, 0)
        is_reference = np.arange(len(clear)) == self.reference
        for band, unit in enumerate(self.contrast):
            residual = np.clip(3 * residuals[:, band] / unit, -LIMIT, LIMIT) * clear[:, band]
            offsets_px = frames.offsets_px[:, band % frames.offsets_px.shape[1]]
            of_frame = (
                np.log(light.reliability[:, band]) / 2,
                4 * np.log(light.gain[:, band]).clip(-0.5, 0.5),
                np.log(1.002 - clear_shares) / 3 + 1,
                is_reference,
            )
            features = (
                clear[:, band],
                residual,
                np.clip(lights[:, band] / unit, -LIMIT, LIMIT),
                3 * offsets_px[:, 0],
                3 * offsets_px[:, 1],
                frames.trust[:, band],
                np.log(smooth(residual**2, RESIDUAL_SIGMA_PX) + 0.01) / 2,
                *(values[:, None, None] for values in of_frame),
            )
            worth = self.offer.worth[band] if self.offer else 0
            scene = (
                np.log(unit / light.noise[band]) - 1,
                np.log1p(frames.weights[:, band].sum(axis=0)) - 1,
                10 * (fusion.psfs[band].sigma_px - 0.5),
                4 * unit / (np.abs(frames.anchor[band]) + unit),  # how near to black it may get
                np.log(unit / np.sqrt(light.detail[band, band])).clip(-3, 3),
                self.is_fused,
                2 * worth,
            )
            guided: Floats | int = 0
            if self.suggested is not None:
                guided = 2 * block_mean(self.suggested[band], fusion.output_scale // fusion.scale)
            yield Evidence(
                _stacked((detail[band], others[band], guided)[: FINE_FEATURES[layout]], 0),
                _stacked(scene[: SCENE_FEATURES[layout]], 0),
                _stacked(features, 1),
            )

    @cached_property
    def _detail(self) -> Floats:
        scale = self.fusion.scale
        return self.fused - upsample(smooth(block_mean(self.fused, scale), BROAD_SIGMA_PX), scale)

    def _kinship(self, layout: int) -> Floats:
        """Returns weights (band, other band) that favour those most like each band.

        Layout 1 takes the mean of the others.
        """
        covariance = self.fusion.radiometry.detail
        others = 1 - np.eye(len(covariance), dtype=np.float32)
        if layout == 1:
            return others / max(len(others) - 1, 1)
        contrasts = np.sqrt(np.diag(covariance))
        weights = others * (covariance / np.outer(contrasts, contrasts)) ** KINSHIP_POWER
        return np.asarray(weights / (np.abs(weights).sum(axis=1, keepdims=True) + 0.01))


def clear_shares(windows: Sequence[Observations]) -> Floats:
    """Returns each frame's share of clear pixels, among those that the result shows."""
    clear = sum((np.isfinite(w.raw) & w.seen).sum(axis=(1, 2, 3)) for w in windows)
    return np.asarray(clear / max(sum(w.seen.sum() for w in windows), 1), np.float32)


def _stacked(planes: Sequence[Array], axis: int) -> Floats:
    """Broadcasts the planes to one shape, and stacks them in single precision."""
    return np.stack(np.broadcast_arrays(*planes), axis, dtype=np.float32)
