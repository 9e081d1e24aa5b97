"""Stages 4 and 5 on raw samples at work: what is decided for the scene, and the run of a tile."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from srstac.imaging import Array, Motion, Sampling, crop
from srstac.imaging.device import Device
from srstac.imaging.scattered import FINENESS
from srstac.plugin import Reconstruction, Scene, StoredModel, Tile, UsageError
from srstac_magigan import weights
from srstac_magigan.consistency import DOUBT_PX, keep_to_frames
from srstac_magigan.fusion import Fusion
from srstac_magigan.guidance import Guidance, fit_guidance
from srstac_magigan.layers import with_weights
from srstac_magigan.motion_layers import most_bent_frame, smooth_motion_layers
from srstac_magigan.on_samples.draft import UNSTATED_FIT, Drafting, FitSettings, Shown
from srstac_magigan.on_samples.network import SampleArchitecture, SampleNetwork
from srstac_magigan.options import MagiganOptions
from srstac_magigan.refiner import SPARE_PX, load_networks, run_on

if TYPE_CHECKING:
    from srstac_magigan.finisher import Finisher

GUIDED_WINDOWS = 5  # the most that a guide is fitted in; not measured


@dataclass(frozen=True, eq=False)
class SampleRefiner:
    """What is decided once for a scene of raw samples. Calling it runs a tile."""

    drafting: Drafting
    guidance: Guidance | None
    network: SampleNetwork
    finisher: "Finisher | None"
    delivery: Fusion  # how the delivered pixels saw the ground
    motion: Motion
    motion_frame: int  # the one whose motion is written
    options: MagiganOptions
    device: str
    facts: dict[str, Any]

    @classmethod
    def of(
        cls, scene: Scene, sampling: Sampling, options: MagiganOptions, device: str
    ) -> "SampleRefiner":
        unused = ["deshadow", "seeds", "matching_weights"]
        scene.warnings.extend(options.unused(unused, "where dense matching does not run"))
        path = options.weights or weights.RAW_SAMPLES
        model = weights.load(path, "raw-samples")
        facts = {"device": device, "learned_prior": True, "dense_motion": False}
        facts |= weights.described(path, model)
        network = _load_network(model, str(path), scene.scale)

        fit = FitSettings(*model.facts.get("fit", UNSTATED_FIT))
        drafting = Drafting.of(scene, sampling.on(Device.shared_with(device)), fit)
        guidance = None
        if scene.read(0, 0, 1, 1).guide:
            tiles = scene.samples(GUIDED_WINDOWS)
            pairs = [drafting.paired(x.guide, x.observations) for x in tiles if x.guide]
            guidance = fit_guidance(scene, pairs, sampling.psfs, FINENESS, facts)
        finisher = None
        if options.realism:
            path = weights.shipped_refiner(scene, guided=False)
            refiner = weights.load(path, "refiner")
            finisher = load_networks(refiner, str(path), scene.scale, options.realism)[1]
        delivery = Fusion([band.psf for band in scene.bands], scene.radiometry, scene.scale)
        shown = most_bent_frame(scene.motion, [], scene.reference)
        facts["motion_frame"] = scene.frames[shown].id
        return cls(
            drafting=drafting,
            guidance=guidance,
            network=network,
            finisher=finisher,
            delivery=delivery,
            motion=scene.motion,
            motion_frame=shown,
            options=options,
            device=device,
            facts=facts,
        )

    def __call__(self, tile: Tile, halo_px: int) -> Reconstruction:
        """Returns a tile's bands. The rim that its core cannot see stays as it was fitted."""
        frames = tile.observations
        reference = self.drafting.sampling.reference
        guide = None
        if self.guidance and tile.guide:
            guide = self.drafting.guided(self.guidance, self.drafting.paired(tile.guide, frames))
        draft = self.drafting(frames, guide)
        rim_px = max(halo_px - self.network.reach_px - SPARE_PX, 0)
        width_px = frames.seen.shape[-1]
        inner = draft.shown.mapped(lambda x: crop(x, rim_px * x.shape[-1] // width_px))
        added = run_on(self.device, _added, self.network, inner)
        image = draft.image(np.asarray(added), tile.scale)
        if self.options.consistent:
            image = keep_to_frames(
                image, frames, self.delivery, reference, DOUBT_PX[weights.LAYOUT]
            )
        if self.finisher:
            contrasts = self.drafting.contrasts[: len(image), None, None] * draft.shown.contrast
            image = self.finisher.finish(image, contrasts, self.options.realism, self.device)
        layers = smooth_motion_layers(self.motion, self.motion_frame, tile, reference)
        return Reconstruction(image, layers)


def _load_network(model: StoredModel, name: str, scale: int) -> SampleNetwork:
    finest = model.facts["finest_scale"]
    if scale > finest:
        raise UsageError(
            f"{name} learnt from truths of scale {finest}, and these bands need scale {scale}. "
            f"Use that lower scale (--scale {finest}), "
            "or train on from the shipped model (--from, or start=)."
        )
    shape = SampleArchitecture(**model.facts["architecture"])
    form = SampleNetwork.untrained(shape, np.random.default_rng(0))
    return with_weights(form, weights.FAITHFUL, model.arrays)


def _added(network: SampleNetwork, shown: Shown) -> Array:
    """Runs the network on one window, as a batch of one."""
    return network(Shown(*(array[None] for array in shown)))[0]
