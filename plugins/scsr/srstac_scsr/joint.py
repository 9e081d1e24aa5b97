"""The default: inject the guide, back-project all bands together, then add learned detail."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from srstac.imaging import (
    Floats,
    ForwardModel,
    Mask,
    Observations,
    Radiometry,
    block_repeat,
    fill_gaps,
    interpolate,
    smooth,
)
from srstac.imaging.forward import BackProjection
from srstac.imaging.injection import GuidePair, Injection
from srstac.plugin import Scene, Tile
from srstac_scsr import anchored_learning
from srstac_scsr.anchored import Anchored
from srstac_scsr.examples import collect, guide_examples, measure_light
from srstac_scsr.guided import GuidedBand
from srstac_scsr.patches import FAMILY, data_box

# No measurement is on record for these.
GUIDE_PATCHES = 100_000
GUIDE_WORTH = 2.0  # in frames
GAP_SIGMA_PX, GAP_GAIN = 1.0, 4  # how far around one band's gap the bands are taken one by one


@dataclass(frozen=True, eq=False)
class Joint:
    """The variant `joint` for a scene of delivered pixels. The last three fields need a guide."""

    dictionary: Anchored
    alone: BackProjection  # of the bands themselves
    facts: dict[str, Any]
    injection: Injection | None = None
    projection: BackProjection | None = None  # of what the injection leaves
    guided_atoms: Floats | None = None

    @classmethod
    def of(
        cls, scene: Scene, guided: Sequence[Tile], dictionary: Anchored, atoms: Floats | None
    ) -> "Joint":
        """Prepares the variant. `guided` holds sample windows if there is a guide.

        `atoms` are those of the guided dictionary, or None to leave an injection unmended.
        """
        sensor = ForwardModel([band.psf for band in scene.bands], scene.scale)
        alone = BackProjection.wiener(sensor, scene.radiometry)
        facts: dict[str, Any] = {"atoms": FAMILY * len(dictionary.atoms)}
        if not guided:
            return cls(dictionary, alone, facts)

        pairs = [guide_pair(tile) for tile in guided]
        injection, dictionary = learn_guide(scene, guided, pairs, dictionary, facts)
        projection = BackProjection.wiener(sensor, _light_of_residuals(injection, guided, pairs))
        return cls(dictionary, alone, facts, injection, projection, atoms)

    def __call__(self, tile: Tile) -> Floats:
        frames = tile.observations
        if self.injection is None:
            fine = np.add(*self._enlarge(self.alone, frames.anchor, frames.seen))
        elif self.guided_atoms is None:
            fine = self._inject(tile)[0]
        else:
            fine = np.array([band.mended(self.guided_atoms) for band in self.guided_bands(tile)])
        if len(frames.values) > 1:
            return self._with_series(fine, frames)
        return fine

    def guided_bands(self, tile: Tile) -> Iterator[GuidedBand]:
        """Yields each band of a tile, sharpened with its guide and without."""
        assert self.injection is not None
        frames = tile.observations
        fine, detail, residual = self._inject(tile)
        alone = self._enlarge(self.alone, frames.anchor, frames.seen)
        by_band = fine, detail, *alone, frames.anchor, residual
        for parts in zip(*by_band, self.injection.explained, self.alone.noise, strict=True):
            yield GuidedBand(*parts)

    def _inject(self, tile: Tile) -> tuple[Floats, Floats, Floats]:
        """Returns the fine image, the dictionary's part in it, and what the guide left."""
        assert self.injection is not None
        assert self.projection is not None
        start = self.injection(guide_pair(tile))
        residual = fill_gaps(_residual(tile, self.injection, start))
        rest, detail = self._enlarge(self.projection, residual, tile.observations.seen)
        return start + rest + detail, detail, residual

    def _enlarge(
        self, projection: BackProjection, coarse: Floats, seen: Mask
    ) -> tuple[Floats, Floats]:
        """Returns the back-projection, and the detail that it lacks."""
        fine = projection(coarse)
        partly = seen.any(axis=0) & ~seen.all(axis=0)
        if partly.any():
            # The smooth filling of one band's gap would blur the other bands there.
            near = np.minimum(GAP_GAIN * smooth(np.asarray(partly, np.float32), GAP_SIGMA_PX), 1)
            share = block_repeat(near, self.dictionary.scale)
            fine += share * (projection.band_by_band(coarse) - fine)
        detail = np.zeros_like(fine)
        box = data_box(seen, self.dictionary.scale)
        detail[:, *box] = self.dictionary.detail(fine[:, *box], projection.noise)
        return fine, detail

    def _with_series(self, fine: Floats, frames: Observations) -> Floats:
        """Back-projects what each date still shows, from where that date's pixels lie.

        Only what the anchor cannot see is kept: in all else it is right, and they have changed.
        """
        projection = self.projection or self.alone
        sensor = projection.sensor
        scale = self.dictionary.scale
        added = np.zeros_like(fine)
        missed = frames.values - sensor.predict(fine, frames.offsets_px)
        missed *= frames.weights / (frames.weights.sum(axis=0) + GUIDE_WORTH)
        for residual, offsets_px in zip(missed, frames.offsets_px, strict=True):
            if offsets_px.shape[-2:] != (1, 1):
                offsets_px = block_repeat(offsets_px, scale)
            added += interpolate(projection(residual), -scale * offsets_px)
        return fine + added - projection(sensor.observe(added))


def learn_guide(
    scene: Scene,
    guided: Sequence[Tile],
    pairs: Sequence[GuidePair],
    dictionary: Anchored,
    facts: dict[str, Any],
) -> tuple[Injection, Anchored]:
    """Fits the injection and refits the dictionary to sample windows, and adds to `facts`."""
    if not any(pair.usable.any() for pair in pairs):
        scene.warnings.append("The guide has no pixels in the sampled windows, and adds none.")
    injection = Injection.fit(ForwardModel([band.psf for band in scene.bands], scene.scale), pairs)
    examples = guide_examples(guided)
    rng = np.random.default_rng(0)
    rows = collect(examples, anchored_learning.training_rows, GUIDE_PATCHES, len(guided), rng)
    facts["guide_patches"] = len(rows)
    facts["detail_explained_by_guide"] = {
        band.name: round(float(share), 3)
        for band, share in zip(scene.bands, injection.explained, strict=True)
    }
    return injection, anchored_learning.refit(dictionary, rows)


def guide_pair(tile: Tile) -> GuidePair:
    assert tile.guide is not None
    return tile.guide.paired(tile.observations, tile.scale)


def _residual(tile: Tile, injection: Injection, start: Floats) -> Floats:
    """Returns what the injected image `start` leaves of the bands, with NaN in their gaps."""
    frame = tile.observations
    return np.where(frame.seen, frame.anchor - injection.sensor.observe(start), np.nan)


def _light_of_residuals(
    injection: Injection, tiles: Sequence[Tile], pairs: Sequence[GuidePair]
) -> Radiometry:
    """Measures the noise and covariance of what the injection leaves in the sample windows."""
    both = zip(tiles, pairs, strict=True)
    return measure_light([_residual(tile, injection, injection(pair)) for tile, pair in both])
