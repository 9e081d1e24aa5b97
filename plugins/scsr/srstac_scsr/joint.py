"""The default: inject the guide, back-project all bands together, then add learned detail."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from srstac.imaging import Floats, ForwardModel, Mask, Radiometry, block_repeat, fill_gaps, smooth
from srstac.imaging.forward import BackProjection
from srstac.imaging.injection import GuidePair, Injection
from srstac.plugin import Scene, Tile
from srstac_scsr import anchored_learning
from srstac_scsr.anchored import FAMILY, Anchored
from srstac_scsr.examples import collect, guide_examples, measure_light
from srstac_scsr.patches import data_box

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
        sensor = ForwardModel([band.psf for band in scene.bands], scene.scale)
        facts: dict[str, Any] = {"atoms": FAMILY * len(dictionary.atoms)}
        if not guided:
            return cls(None, BackProjection.wiener(sensor, scene.radiometry), dictionary, facts)

        pairs = [_pair(tile) for tile in guided]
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
            return self._enlarge(frame.anchor, frame.seen)
        start = self.injection(_pair(tile))
        rest = self._enlarge(fill_gaps(_residual(tile, self.injection, start)), frame.seen)
        return start + rest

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


def _pair(tile: Tile) -> GuidePair:
    assert tile.guide is not None
    return tile.guide.paired(tile.observations, tile.scale)


def _residual(tile: Tile, injection: Injection, start: Floats) -> Floats:
    frame = tile.observations
    return np.where(frame.seen, frame.anchor - injection.sensor.observe(start), np.nan)


def _light_of_residuals(
    injection: Injection, tiles: Sequence[Tile], pairs: Sequence[GuidePair]
) -> Radiometry:
    both = zip(tiles, pairs, strict=True)
    return measure_light([_residual(tile, injection, injection(pair)) for tile, pair in both])
