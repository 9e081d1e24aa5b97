"""The method: what is decided for the scene, and what is done for a tile."""

from dataclasses import dataclass
from typing import Any

from srstac.imaging import Radiometry, Sampling
from srstac.imaging.device import Device
from srstac.imaging.steady import SteadyWindows
from srstac.plugin import Method, Needs, Reconstruction, Scene, Tile
from srstac_rbf.design import design, scattered_design
from srstac_rbf.interpolation import Interpolation
from srstac_rbf.iterative import Iteration
from srstac_rbf.options import UNUSED_OPTIONS, RbfOptions
from srstac_rbf.scattered import Scattered, as_in_files
from srstac_rbf.stripes import filled, striped_reference

HALO_PX = 16  # holds the filters' reach and the Wiener filter's fade; not measured


@dataclass(frozen=True, eq=False)
class Windowed:
    """The state for delivered pixels, which are filtered in windows of nearly steady motion."""

    windows: SteadyWindows
    interpolation: Interpolation
    scattered: Scattered  # for frames that had to be resampled
    light: Radiometry
    striped: int | None  # the reference, if it has stripes


@dataclass(frozen=True, eq=False)
class Sampled:
    """The state for a sensor's raw samples."""

    sampling: Sampling
    scattered: Scattered


State = Windowed | Sampled | Iteration


class Rbf(Method[RbfOptions, State]):
    """Interpolates all frames' samples by radial basis functions, then undoes the blur. Fast."""

    name = "rbf"
    options_model = RbfOptions
    revision = 4

    @property
    def needs(self) -> Needs:
        algorithm = self.options.algorithm
        is_usual = algorithm == "rbf" and self.options.basis == "gaussian"
        gpu = algorithm not in ("mle", "ibp")
        return Needs(halo_px=HALO_PX, gpu=gpu, file_samples=is_usual, raw_samples=is_usual)

    def prepare(self, scene: Scene) -> State:
        options = self.options
        unused = UNUSED_OPTIONS[options.algorithm]
        scene.warnings.extend(options.unused(unused, f"with algorithm={options.algorithm}"))
        if options.algorithm == "mle" or options.algorithm == "ibp":
            psfs = [band.psf for band in scene.bands]
            return Iteration(options.algorithm, scene.scale, psfs, options.iterations)
        if scene.sampling:
            scene.warnings.extend(options.unused(["neighbours", "refills"], "on raw samples"))
            sampling = scene.sampling.on(Device.find(scene.device))
            return Sampled(sampling, scattered_design(scene, options))
        striped = striped_reference(scene)
        if striped is not None:
            scene.warnings.append("Landsat 7's stripes and other narrow gaps show the other dates.")
        windows = SteadyWindows.of(scene.motion)
        interpolation = design(scene, options)
        scattered = scattered_design(scene, options)
        return Windowed(windows, interpolation, scattered, scene.radiometry, striped)

    def reconstruct(self, tile: Tile, state: State) -> Reconstruction:
        if isinstance(state, Iteration):
            return Reconstruction(state(tile.observations))
        if isinstance(state, Sampled):
            return Reconstruction(state.sampling.reconstruct(tile.observations, state.scattered))
        frames = tile.observations
        if state.striped is not None:
            frames = filled(frames, state.light, state.striped)
        if tile.file_samples:
            pixels = state.scattered(as_in_files(frames, tile.file_samples, state.light.gain))
        else:
            pixels = state.windows.map(
                state.interpolation, frames, tile.origin, tile.scale, HALO_PX
            )
        return Reconstruction(pixels, observations=frames)

    def describe(self, state: State) -> dict[str, Any]:
        if isinstance(state, Sampled):
            return {"device": state.sampling.device.kind}
        if isinstance(state, Iteration):
            return {"device": "cpu"}
        return {
            "neighbours": state.interpolation.neighbours,
            "window_px": state.windows.size_px,
            "device": state.interpolation.device.kind,
        }
