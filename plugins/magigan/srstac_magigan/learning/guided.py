"""Examples whose truth is a real finer image: the guide of each scene."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from srstac.imaging import Floats, Observations, block_repeat, observe, upsample
from srstac.plugin import Scene, Training, UsageError
from srstac_magigan.fusion import Fusion
from srstac_magigan.learning.examples import PATCH_PX, RIM_PX, Example, make_examples
from srstac_magigan.learning.simulation import MAX_FRAMES
from srstac_magigan.learning.truths import fit_preference, nearest_frame, placed, smooth_part
from srstac_magigan.options import TrainingOptions
from srstac_magigan.preference import Preference, frame_lights, measure_brightness, measure_traits

SUBSETS = 3  # each window comes with all its frames, and this often with a random few
SMOOTH_SIGMA_PX = 2.5


def guided_examples(training: Training, options: TrainingOptions) -> tuple[list[Example], Floats]:
    """Also returns the weights of the traits by which a composite prefers its frames."""
    read, traits, nearest = [], [], []
    for index, scene in enumerate(training.scenes):
        training.report("Placing truths", index, len(training.scenes))
        psfs, windows = [band.psf for band in scene.bands], list(_windows(scene, training.scale))
        fusion = Fusion(psfs, scene.radiometry, training.scale, strength=options.smoothing)
        read.append((windows, replace(fusion, frame_multiple=MAX_FRAMES)))
        traits.append(measure_traits([frames for frames, _ in windows]))
        nearest.append(nearest_frame(windows, fusion))
    trait_weights = fit_preference(traits, nearest)

    rng = np.random.default_rng([training.seed, 0])
    examples: list[Example] = []
    for index, scene in enumerate(training.scenes):
        training.report("Fusing scenes", index, len(training.scenes))
        windows, fusion = read.pop(0)
        day = nearest[index] if scene.reference is None and len(scene.frames) > 1 else None
        for whole, truths in windows:
            for frames, own, reference in _subsets(whole, fusion, scene.reference, day, rng):
                if reference is None:
                    preference = Preference.of([frames], trait_weights)
                    frames, own = preference.weighted(frames, own)
                fused = own.solve(frames)
                timeless = _without_light(truths, fused, whole, fusion, day)
                examples += make_examples(fused, frames, own, reference, timeless)
    return examples, trait_weights


def _windows(scene: Scene, scale: int) -> Iterator[tuple[Observations, Floats]]:
    """The frames of each sample window, and their truths (band, y × scale, x × scale)."""
    for top, left, height, width in scene.sample_windows:
        size = (max(n, PATCH_PX) + 2 * RIM_PX for n in (height, width))
        tile = scene.read(top - RIM_PX, left - RIM_PX, *size)
        guide, frames = tile.guide, tile.observations
        if guide is None or guide.ratio != scale or len(guide.bands) != len(scene.bands):
            raise UsageError(
                f"To serve as the truth, --guide needs one band for each of the {len(scene.bands)} "
                f"bands, {scale} times finer. Change --guide, --bands or --scale."
            )
        images = np.where(block_repeat(frames.seen, scale), upsample(frames.anchor, scale), np.nan)
        yield frames, np.stack(list(map(placed, guide.pixels, images)))


def _subsets(
    frames: Observations,
    fusion: Fusion,
    reference: int | None,
    day: int | None,
    rng: np.random.Generator,
) -> Iterator[tuple[Observations, Fusion, int | None]]:
    """All frames, then random ones, but never the truth's `day`: it would be learnt by heart."""
    light, others = fusion.radiometry, [k for k in range(len(frames.raw)) if k != day]
    count = len(others)
    for size in [count, *rng.integers(count // 3, count, min(SUBSETS, count - 1)) + 1]:
        few = rng.permutation(others)[:size]
        if reference is not None:
            few = np.array([reference, *few[few != reference]])
        first = None if reference is None else 0
        fields = ("gain", "bias", "misfit", "reliability")
        own = replace(light, **{name: getattr(light, name)[few] for name in fields})
        observed = observe(frames.raw[few], frames.offsets_px[few], own, first)
        yield observed, replace(fusion, radiometry=own), first


def _without_light(
    truths: Floats, fused: Floats, frames: Observations, fusion: Fusion, day: int | None
) -> Floats:
    """Less the light that frame `day` would lend a composite, and any smooth difference left."""
    scale = fusion.output_scale
    if day is not None:
        lights = frame_lights(fused, frames, fusion, measure_brightness([frames]))
        truths = truths - upsample(lights[day], scale)
    excess = np.where(
        block_repeat(frames.seen, scale), truths - fusion.on_output_grid(fused), np.nan
    )
    return truths - smooth_part(excess, SMOOTH_SIGMA_PX * scale)
