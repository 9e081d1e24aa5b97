"""The default: inject the guide, back-project all bands together, then add learned detail."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from srstac.imaging import Floats, Mask, Radiometry, block_repeat, fill_gaps, smooth
from srstac.plugin import Scene, Tile
from srstac_scsr import anchored_learning
from srstac_scsr.anchored import FAMILY, Anchored
from srstac_scsr.examples import collect
from srstac_scsr.guide import guide_examples
from srstac_scsr.injection import Injection, Pair
from srstac_scsr.patches import data_box
from srstac_scsr.sensor import BackProjection, Sensor, measure_light

GUIDE_PATCHES = 100_000


@dataclass(frozen=True, eq=False)
class Joint:
    injection: Injection | None
    projection: BackProjection
    dictionary: Anchored
    facts: dict[str, Any]

    @classmethod
    def of(cls, scene: Scene, guided: Sequence[Tile], dictionary: Anchored) -> "Joint":
        """`guided` holds sample windows if there is a guide."""
        sensor = Sensor([band.psf for band in scene.bands], scene.scale)
        facts: dict[str, Any] = {"atoms": FAMILY * len(dictionary.atoms)}
        if not guided:
            return cls(None, BackProjection.wiener(sensor, scene.radiometry), dictionary, facts)

        pairs = [Pair.of(tile) for tile in guided]
        if not any(pair.usable.any() for pair in pairs):
            scene.warnings.append("The guide has no pixels in the sampled windows, and adds none.")
        injection = Injection.fit(sensor, pairs)
        examples, rng = guide_examples(guided), np.random.default_rng(0)
        rows = collect(examples, anchored_learning.training_rows, GUIDE_PATCHES, len(guided), rng)
        facts["guide_patches"] = len(rows)
        facts["detail_explained_by_guide"] = {
            band.name: round(float(share), 3)
            for band, share in zip(scene.bands, injection.explained, strict=True)
        }
        projection = BackProjection.wiener(sensor, _light_of_residuals(injection, guided, pairs))
        return cls(injection, projection, anchored_learning.refit(dictionary, rows), facts)

    def __call__(self, tile: Tile) -> Floats:
        frame = tile.observations
        if self.injection is None:
            return _without_undershoot(tile, self._enlarge(frame.anchor, frame.seen))
        start = self.injection(Pair.of(tile))
        rest = self._enlarge(fill_gaps(_residual(tile, self.injection, start)), frame.seen)
        return _without_undershoot(tile, start + rest)

    def _enlarge(self, coarse: Floats, seen: Mask) -> Floats:
        fine = self.projection(coarse)
        if (partly := seen.any(axis=0) & ~seen.all(axis=0)).any():
            # The smooth filling of one band's gap would blur the other bands there.
            near = np.minimum(4 * smooth(np.asarray(partly, np.float32), 1.0), 1)
            share = block_repeat(near, self.dictionary.scale)
            fine += share * (self.projection.band_by_band(coarse) - fine)
        wanted = fine[:, *data_box(seen, self.dictionary.scale)]
        wanted += self.dictionary.detail(wanted, self.projection.noise)
        return fine


def _without_undershoot(tile: Tile, fine: Floats) -> Floats:
    """Keeps reflectance above zero, except near where a product's own correction took it below."""
    for band, coarse, plane in zip(tile.bands, tile.observations.anchor, fine, strict=True):
        if band.units == "reflectance":
            floor = 2 * np.minimum(cv2.erode(coarse, np.ones((3, 3), np.uint8)), 0)
            np.maximum(plane, block_repeat(floor, tile.scale), out=plane)
    return fine


def _residual(tile: Tile, injection: Injection, start: Floats) -> Floats:
    frame = tile.observations
    return np.where(frame.seen, frame.anchor - injection.sensor.observe(start), np.nan)


def _light_of_residuals(
    injection: Injection, tiles: Sequence[Tile], pairs: Sequence[Pair]
) -> Radiometry:
    both = zip(tiles, pairs, strict=True)
    return measure_light([_residual(tile, injection, injection(pair)) for tile, pair in both])
