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
    light: Radiometry
    striped: int | None  # the reference, if it has stripes


class Rbf(Method[RbfOptions, Windowed | Iteration]):
    """Interpolates all frames' samples by radial basis functions, then undoes the blur. Fast."""

    name = "rbf"
    options_model = RbfOptions

    @property
    def needs(self) -> Needs:
        algorithm = self.options.algorithm
        is_usual = algorithm == "rbf" and self.options.basis == "gaussian"
        return Needs(halo_px=HALO_PX, gpu=algorithm not in ("mle", "ibp"), file_samples=is_usual)

    def prepare(self, scene: Scene) -> Windowed | Iteration:
        options = self.options
        unused = UNUSED_OPTIONS[options.algorithm]
        scene.warnings.extend(options.unused(unused, f"with algorithm={options.algorithm}"))
        if options.algorithm == "mle" or options.algorithm == "ibp":
            psfs = [band.psf for band in scene.bands]
            return Iteration(options.algorithm, scene.scale, psfs, options.iterations)
        if (striped := striped_reference(scene)) is not None:
            scene.warnings.append("Landsat 7's stripes and other narrow gaps show the other dates.")
        windows = SteadyWindows.of(scene.motion)
        return Windowed(windows, design(scene, options), scene.radiometry, striped)

    def reconstruct(self, tile: Tile, state: Windowed | Iteration) -> Reconstruction:
        if isinstance(state, Iteration):
            return Reconstruction(state(tile.observations))
        frames, solve = tile.observations, state.interpolation
        if state.striped is not None:
            frames = filled(frames, state.light, state.striped)
        if tile.file_samples:
            from srstac_rbf.scattered import from_scattered  # SciPy's solvers are slow to import

            pixels = from_scattered(solve, frames, tile.file_samples, state.light)
        else:
            pixels = state.windows.map(solve, frames, tile.origin, tile.scale, HALO_PX)
        return Reconstruction(pixels, observations=frames)

    def describe(self, state: Windowed | Iteration) -> dict[str, Any]:
        if isinstance(state, Iteration):
            return {"device": "cpu"}
        return {
            "neighbours": state.interpolation.neighbours,
            "window_px": state.windows.size_px,
            "device": state.interpolation.device.kind,
        }
