"""Sharpening by regression on a guide, for thermal bands and others with wide samples."""

from dataclasses import dataclass
from typing import Any

from srstac.imaging import Floats, ForwardModel, upsample
from srstac.imaging.regression import Kinship, Regression, back_projected, blended
from srstac.plugin import Method, Needs, Options, Reconstruction, Scene, Tile, hookimpl

# Temperature is softer than reflectance on the same grid by this σ, in fine pixels. It was chosen
# on the northern half of the training scene of Landsat.
THERMAL_SOFTENING_PX = 0.95


@dataclass(frozen=True, eq=False)
class RegressState:
    sensor: ForwardModel
    regression: Regression | None  # None without a guide that has pixels
    facts: dict[str, Any]


class Regress(Method[Options, RegressState]):
    """Regresses thermal and other coarse bands on a guide of finer ones, within the scene."""

    name = "regress"
    needs = Needs(
        scales=tuple(range(1, 13)), single_frame=True, guide="optional", restraint=False, halo_px=12
    )

    def prepare(self, scene: Scene) -> RegressState:
        sensor = ForwardModel([band.psf for band in scene.bands], scene.scale)
        tiles = scene.samples()
        pairs = [tile.guide.paired(tile.observations, tile.scale) for tile in tiles if tile.guide]
        first = scene.bands[0]
        kinship = Kinship(least_softening_px=THERMAL_SOFTENING_PX if first.is_thermal else 0)
        regression = Regression.fit(sensor, pairs, first.sample_px, kinship)
        if regression:
            facts = regression.facts([band.name for band in scene.bands])
            return RegressState(regression.sensor, regression, facts)
        if pairs:
            scene.warnings.append("The guide has too few clear pixels here, and is not used.")
        return RegressState(sensor, None, {})

    def reconstruct(self, tile: Tile, state: RegressState) -> Reconstruction:
        frames = tile.observations
        sample_px = tile.bands[0].sample_px

        def consistent(image: Floats) -> Floats:
            return back_projected(state.sensor, image, frames.anchor, frames.seen, sample_px)

        image = consistent(upsample(frames.anchor, tile.scale))
        if state.regression and tile.guide:
            prediction = state.regression(tile.guide.paired(frames, tile.scale), frames.seen)
            image = consistent(blended(image, [prediction]))
        return Reconstruction(image)

    def describe(self, state: RegressState) -> dict[str, Any]:
        return state.facts


@hookimpl
def srstac_methods() -> list[type[Regress]]:
    return [Regress]
