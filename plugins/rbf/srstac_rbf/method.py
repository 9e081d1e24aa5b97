"""The method: what is decided for the scene, and what is done for a tile."""

from dataclasses import dataclass
from typing import Any

from srstac.imaging import Radiometry
from srstac.imaging.steady import SteadyWindows
from srstac.plugin import Method, Needs, Reconstruction, Scene, Tile
from srstac_rbf.design import design
from srstac_rbf.interpolation import Interpolation
from srstac_rbf.iterative import Iteration
from srstac_rbf.options import UNUSED_OPTIONS, RbfOptions
from srstac_rbf.stripes import filled, striped_reference

HALO_PX = 16


@dataclass(frozen=True, eq=False)
class Windowed:
    windows: SteadyWindows
    interpolation: Interpolation
    striped: tuple[Radiometry, int] | None  # the scene's light, and its reference


class Rbf(Method[RbfOptions, Windowed | Iteration]):
    """Interpolates all frames' samples by radial basis functions, then undoes the blur. Fast."""

    name = "rbf"
    options_model = RbfOptions

    @property
    def needs(self) -> Needs:
        return Needs(halo_px=HALO_PX, gpu=self.options.algorithm not in ("mle", "ibp"))

    def prepare(self, scene: Scene) -> Windowed | Iteration:
        options = self.options
        unused = UNUSED_OPTIONS[options.algorithm]
        scene.warnings.extend(options.unused(unused, f"with algorithm={options.algorithm}"))
        if options.algorithm == "mle" or options.algorithm == "ibp":
            psfs = [band.psf for band in scene.bands]
            return Iteration(options.algorithm, scene.scale, psfs, options.iterations)
        striped = None
        if (reference := striped_reference(scene)) is not None:
            striped = scene.radiometry, reference
            scene.warnings.append("Landsat 7's stripes and other narrow gaps show the other dates.")
        return Windowed(SteadyWindows.of(scene.motion), design(scene, options), striped)

    def reconstruct(self, tile: Tile, state: Windowed | Iteration) -> Reconstruction:
        if isinstance(state, Iteration):
            return Reconstruction(state(tile.observations))
        frames = filled(tile.observations, *state.striped) if state.striped else tile.observations
        pixels = state.windows.map(state.interpolation, frames, tile.origin, tile.scale, HALO_PX)
        return Reconstruction(pixels, observations=frames)

    def describe(self, state: Windowed | Iteration) -> dict[str, Any]:
        if isinstance(state, Iteration):
            return {"device": "cpu"}
        return {
            "neighbours": state.interpolation.neighbours,
            "window_px": state.windows.size_px,
            "device": state.interpolation.device.kind,
        }
