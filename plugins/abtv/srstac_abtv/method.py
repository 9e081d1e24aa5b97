"""The method: what is decided for the scene, and what is done for a tile."""

from dataclasses import dataclass
from typing import Any

from srstac.imaging import Floats, Observations, Sampling
from srstac.imaging.device import Device
from srstac.imaging.inversion import (
    Form,
    HeavyBall,
    ImageModel,
    JointBands,
    Schedule,
    solve,
)
from srstac.plugin import Method, Needs, Reconstruction, Scene, Tile
from srstac_abtv.adaptive import adaptive_schedule
from srstac_abtv.options import AbtvOptions
from srstac_abtv.priors import NeighbourPrior
from srstac_abtv.pseudo_pan import PseudoPan

# The corners of Huber functions, and the steps. Tuned on scenes that the scores do not use.
JOINT_CORNER = 1.0  # in units of the contrast between input pixels
PAN_CORNER = 0.01  # small enough to act as the paper's sign function
L1_CORNER = 1.0  # in units of the noise
ITERATIONS = 20
SAMPLE_ITERATIONS = 30  # aliases part slowly: 0.1 dB more than with 20 in the training scenes

# Plain steps carry less far than momentum does. Tiles this small stay in the CPU's cache.
# No measurement is on record.
HALO_PX = {"accelerated": 12, "adaptive": 8}
TILE_PX = {"accelerated": 168, "adaptive": 128}


@dataclass(frozen=True, eq=False)
class AbtvState:
    """What is decided once for a scene, and is the same for all its tiles."""

    model: ImageModel
    form: Form
    schedule: Schedule
    device: str  # "cpu" or "gpu"
    sampling: Sampling | None


class Abtv(Method[AbtvOptions, AbtvState]):
    """MAP reconstruction with adaptive bilateral total variation, from one date or many."""

    name = "abtv"
    options_model = AbtvOptions
    revision = 4

    @property
    def needs(self) -> Needs:
        halo_px, tile_px = HALO_PX[self.options.descent], TILE_PX[self.options.descent]
        # A pseudo-pan adds up the bands in each pixel, which needs them at one place.
        raw_samples = self.options.spectral == "joint"
        return Needs(halo_px=halo_px, tile_px=tile_px, gpu=True, raw_samples=raw_samples)

    def prepare(self, scene: Scene) -> AbtvState:
        from srstac.imaging.xla import find_device

        options = self.options
        is_pan = options.spectral == "pan"
        if options.prior in ("tv", "tikhonov"):
            scene.warnings.extend(options.unused(["radius"], f"with prior={options.prior}"))
        if options.descent == "accelerated":
            scene.warnings.extend(options.unused(["step"], "with descent=accelerated"))
        sampling = scene.sampling
        if sampling:
            psfs, light = sampling.psfs, sampling.radiometry
            iterations = options.iterations or SAMPLE_ITERATIONS
        else:
            psfs, light = [band.psf for band in scene.bands], scene.radiometry
            iterations = options.iterations or ITERATIONS
        spectral = PseudoPan.of(light, psfs) if is_pan else JointBands.of(light)
        model = ImageModel(spectral, psfs, scene.scale, options.aperture)
        corner = PAN_CORNER if is_pan else JOINT_CORNER / scene.scale
        form = Form(
            scale=scene.scale,
            prior=NeighbourPrior.of(options.prior, options.alpha, options.radius, corner),
            l1_corner=L1_CORNER if options.norm == "l1" else None,
            preconditioned=not (is_pan and options.descent == "adaptive"),
        )
        if options.descent == "accelerated":
            schedule: Schedule = HeavyBall.of(iterations)
        else:
            problem = model.problem(_middle_sample(scene), options.strength)
            schedule = adaptive_schedule(form, problem, options.step, iterations)
        platform = find_device(scene.device).platform
        if sampling:
            sampling = sampling.on(Device.shared_with(platform))
        return AbtvState(model, form, schedule, platform, sampling)

    def reconstruct(self, tile: Tile, state: AbtvState) -> Reconstruction:
        def solved(frames: Observations) -> Floats:
            problem = state.model.problem(frames, self.options.strength)
            solution = solve(state.form, problem, state.schedule, state.device)
            return state.model.bands(solution, frames)

        if state.sampling:
            return Reconstruction(state.sampling.reconstruct(tile.observations, solved))
        return Reconstruction(solved(tile.observations))

    def describe(self, state: AbtvState) -> dict[str, Any]:
        return {"iterations": len(state.schedule.steps), "device": state.device}


def _middle_sample(scene: Scene) -> Observations:
    """Reads the middle sample window with a halo, as the adaptive descent is shown a tile."""
    top, left, height, width = scene.sample_windows[len(scene.sample_windows) // 2]
    halo_px = HALO_PX["adaptive"]
    tile = scene.read(top - halo_px, left - halo_px, height + 2 * halo_px, width + 2 * halo_px)
    if scene.sampling:
        return scene.sampling.shown(tile.observations)
    return tile.observations
