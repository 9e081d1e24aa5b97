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
LIMIT = 8.0  # in contrasts; a faulty pixel says no more than this


class Evidence(NamedTuple):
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
        """On the output grid."""
        return self.fusion.on_output_grid(self.fused)

    @cached_property
    def contrast(self) -> Floats:
        """(band, y, x): the unit of the evidence, and of what the generator adds."""
        power = smooth(block_mean(self._detail**2, self.fusion.scale), 2.0)
        return np.sqrt(power + self.fusion.radiometry.noise[:, None, None] ** 2)

    @cached_property
    def suggested(self) -> Floats | None:
        """What the guide would add to the image, in contrasts."""
        if self.offer is None:
            return None
        units = block_repeat((self.offer.worth > 0) / self.contrast, self.fusion.output_scale)
        return np.asarray((self.offer.guess - self.image) * units).clip(-LIMIT, LIMIT)

    def evidence(self, clear_shares: Floats, layout: int) -> Iterator[Evidence]:
        """A band at a time, as that of many frames is large."""
        frames, fusion, light = self.frames, self.fusion, self.fusion.radiometry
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
                np.log(smooth(residual**2, 1.5) + 0.01) / 2,
                *(values[:, None, None] for values in of_frame),
            )
            scene = (
                np.log(unit / light.noise[band]) - 1,
                np.log1p(frames.weights[:, band].sum(axis=0)) - 1,
                10 * (fusion.psfs[band].sigma_px - 0.5),
                4 * unit / (np.abs(frames.anchor[band]) + unit),  # how near to black it may get
                np.log(unit / np.sqrt(light.detail[band, band])).clip(-3, 3),
                self.is_fused,
                2 * self.offer.worth[band] if self.offer else 0,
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
        return self.fused - upsample(smooth(block_mean(self.fused, scale), 2.0), scale)

    def _kinship(self, layout: int) -> Floats:
        """(band, other band): weights that favour those most like it. Layout 1 took the mean."""
        covariance = self.fusion.radiometry.detail
        others = 1 - np.eye(len(covariance), dtype=np.float32)
        if layout == 1:
            return others / max(len(others) - 1, 1)
        contrasts = np.sqrt(np.diag(covariance))
        weights = others * (covariance / np.outer(contrasts, contrasts)) ** 5
        return np.asarray(weights / (np.abs(weights).sum(axis=1, keepdims=True) + 0.01))


def clear_shares(windows: Sequence[Observations]) -> Floats:
    """For each frame, its share of clear pixels among those that the result shows."""
    clear = sum((np.isfinite(w.raw) & w.seen).sum(axis=(1, 2, 3)) for w in windows)
    return np.asarray(clear / max(sum(w.seen.sum() for w in windows), 1), np.float32)


def _stacked(planes: Sequence[Array], axis: int) -> Floats:
    return np.stack(np.broadcast_arrays(*planes), axis, dtype=np.float32)
