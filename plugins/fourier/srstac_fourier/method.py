"""The method: what is decided for the scene, and what is done for a tile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from srstac.imaging import (
    Floats,
    ForwardModel,
    Motion,
    Observations,
    Radiometry,
    WindowPair,
    block_repeat,
    crop,
)
from srstac.imaging.device import Device
from srstac.imaging.steady import SteadyFrames, SteadyWindows
from srstac.imaging.young import UPSAMPLING, young_motion
from srstac.plugin import Method, Needs, Reconstruction, Scene, Tile
from srstac_fourier.fusion import FADE_PX, SpectralFusion
from srstac_fourier.lattice import LatticeFusion
from srstac_fourier.model import FINE_MTF, SpectralModel, ground_colour
from srstac_fourier.noise import estimate_noise
from srstac_fourier.options import FourierOptions
from srstac_fourier.permittivity import Polarisations, as_frames, soil_layers
from srstac_fourier.speckle import Speckle, are_radar
from srstac_fourier.subset import choose_frames, distinct_phases

# No measurement is on record for these.
HALO_PX = 16
SAMPLE_WINDOWS = 3
LEAST_CLEAR_SHARE = 0.1  # a frame that is cloudy in the samples may be clear elsewhere
SMALL_WINDOW_PX = 32  # up to this size, the looks are measured in the fade too


@dataclass(frozen=True, eq=False)
class FourierState:
    """What is decided once for a scene of delivered pixels. Only radar has a `speckle`."""

    frames: list[int]  # the chosen ones, to which all below applies
    windows: SteadyWindows
    fusion: SpectralFusion
    speckle: Speckle | None
    polarisations: Polarisations | None
    facts: dict[str, Any]


class Fourier(Method[FourierOptions, FourierState | LatticeFusion]):
    """Separates the aliases of shifted frames, frequency by frequency. Fast; takes radar too."""

    name = "fourier"
    options_model = FourierOptions
    revision = 6

    @property
    def needs(self) -> Needs:
        # The paper's kernel is a pixel of the grid, and a subset is chosen by the frames' shifts.
        raw_samples = self.options.kernel == "sensor" and self.options.subset is None
        return Needs(halo_px=HALO_PX, gpu=True, raw_samples=raw_samples)

    def estimate_motion(self, pairs: Sequence[WindowPair], shape: tuple[int, int]) -> Motion | None:
        motion = young_motion(pairs, shape) or super().estimate_motion(pairs, shape)
        if motion is None or self.options.shifts == "local":
            return motion
        return Motion.shift(np.round(motion.mean_px * UPSAMPLING) / UPSAMPLING, shape)

    def prepare(self, scene: Scene) -> FourierState | LatticeFusion:
        options = self.options
        device = Device.find(scene.device)
        if scene.sampling:
            unused = ["refills", "incidence_deg", "unsolved"]
            scene.warnings.extend(options.unused(unused, "on raw samples"))
            is_joint = options.spectral == "joint"
            return LatticeFusion.of(
                scene.sampling.on(device), scene.scale, options.strength, is_joint
            )
        tiles = scene.samples(SAMPLE_WINDOWS)
        observed = [tile.observations for tile in tiles]
        radiometry = scene.radiometry
        speckle = None
        logs = []
        if are_radar(scene.bands):
            speckle = Speckle.of(scene, observed)
            radiometry = speckle.radiometry
            observed = logs = [speckle.observe(sample) for sample in observed]
        polarisations = Polarisations.find(scene, tiles, logs, options.incidence_deg)
        if polarisations is None:
            reason = "without radar bands that give permittivity"
            scene.warnings.extend(options.unused(["unsolved"], reason))

        windows = SteadyWindows.of(scene.motion)
        samples = [windows.sample(o, tile.origin) for o, tile in zip(observed, tiles, strict=True)]
        model = self._model(scene, radiometry)
        model = replace(model, noise=estimate_noise(samples, model))
        offsets_px = scene.motion.mean_px[:, 0]
        clear = np.mean([sample.trust.mean(axis=(1, 2, 3)) for sample in samples], axis=0)
        clear = np.maximum(clear, LEAST_CLEAR_SHARE)
        frames = choose_frames(model, offsets_px, clear, scene.reference, options.subset)

        model = replace(model, noise=model.noise[frames], colour=model.colour / options.strength)
        windows = replace(windows, motion=Motion(scene.motion.nodes_px[frames], scene.shape))
        fusion = SpectralFusion(model, options.refills, options.spectral == "joint", device)
        if speckle:
            chosen = zip((o.only(frames) for o in observed), tiles, strict=True)
            speckle = speckle.lifted([windows.sample(o, t.origin) for o, t in chosen], fusion)
        state = FourierState(frames, windows, fusion, speckle, polarisations, {})
        facts = _facts(scene, state)
        if speckle:
            facts["equivalent_looks"] = self._looks(tiles[len(tiles) // 2], state, speckle)
        return replace(state, facts=facts)

    def reconstruct(self, tile: Tile, state: FourierState | LatticeFusion) -> Reconstruction:
        if isinstance(state, LatticeFusion):
            return Reconstruction(state(tile.observations))

        def fuse(solve: Callable[[SteadyFrames], Floats], frames: Observations) -> Floats:
            return state.windows.map(solve, frames, tile.origin, tile.scale, HALO_PX)

        speckle, fusion, soil = state.speckle, state.fusion, state.polarisations
        observed = speckle.observe(tile.observations) if speckle else tile.observations
        chosen = observed.only(state.frames)
        pixels = fuse(fusion, chosen)
        layers = {}
        if speckle and soil:
            angles = soil.angles(tile, speckle.reference)
            reflections, solutions = soil.invert(chosen, angles, speckle.lift, fusion.device)
            joined = soil.fusion(fusion)
            (fused,) = fuse(lambda frames: joined(as_frames(frames)), reflections)
            layers = soil_layers(fused, solutions, tile.scale, self.options.unsolved == "nodata")
        trust = np.zeros_like(observed.trust)
        trust[state.frames] = chosen.trust
        used = replace(tile.observations, trust=trust)
        if speckle:
            sensor = ForwardModel([band.psf for band in tile.bands], tile.scale)
            pixels = speckle.in_units(pixels, observed, sensor)
        return Reconstruction(pixels, layers, used)

    def describe(self, state: FourierState | LatticeFusion) -> dict[str, Any]:
        if isinstance(state, LatticeFusion):
            return {"device": state.sampling.device.kind}
        return state.facts

    def _looks(self, tile: Tile, state: FourierState, speckle: Speckle) -> dict[str, Any]:
        """Measures each band's looks in one sample window: the clearest frame's, the result's."""
        raw = tile.observations.raw
        is_small = min(tile.observations.seen.shape[1:]) <= SMALL_WINDOW_PX
        fade_px = 0 if is_small else FADE_PX
        clearest = np.isfinite(raw).sum(axis=(1, 2, 3)).argmax()
        pixels = self.reconstruct(tile, replace(state, polarisations=None)).pixels
        pixels = np.where(block_repeat(tile.observations.seen, tile.scale), pixels, np.nan)
        before = speckle.looks(crop(raw[clearest], fade_px), 1)
        after = speckle.looks(crop(pixels, fade_px * tile.scale), tile.scale)
        pairs = zip(tile.bands, before, after, strict=True)
        return {band.name: {"before": a, "after": b} for band, a, b in pairs}

    def _model(self, scene: Scene, radiometry: Radiometry) -> SpectralModel:
        """Builds the first model, whose noise is still the estimate of `radiometry`."""
        psfs = [band.psf if self.options.kernel == "sensor" else None for band in scene.bands]
        fine_mtf = FINE_MTF
        if are_radar(scene.bands):
            # A radar's pixels can be far sharper than any camera's, and then so is its ground.
            fine_mtf = max(FINE_MTF, scene.bands[0].psf.mtf)
        colour = ground_colour(radiometry.finest_detail, psfs, scene.scale, fine_mtf)
        noise = radiometry.noise.astype(float) ** 2 / radiometry.reliability
        return SpectralModel(scene.scale, psfs, colour, noise, fine_mtf)


def _facts(scene: Scene, state: FourierState) -> dict[str, Any]:
    offsets_px = state.windows.motion.mean_px[:, 0]
    names = [band.name for band in scene.bands]
    noise = {
        scene.frames[frame].id: {n: float(f"{v**0.5:.3g}") for n, v in zip(names, row, strict=True)}
        for frame, row in zip(state.frames, state.fusion.model.noise, strict=True)
    }
    facts: dict[str, Any] = {
        "fused_frames": list(noise),
        "distinct_phases": round(distinct_phases(offsets_px, scene.scale), 2),
        "phases_needed": scene.scale**2,
        "noise": noise,
        "noise_units": "ln power" if state.speckle else "band units",
        "window_px": state.windows.size_px,
        "device": state.fusion.device.kind,
    }
    if state.polarisations:
        facts["permittivity"] = state.polarisations.describe()
    return facts
