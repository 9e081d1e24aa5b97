"""Examples whose truth is a real finer image, which each scene brings as its guide."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from srstac.imaging import Floats, Observations, Radiometry, block_repeat, observe, upsample
from srstac.imaging.injection import GuidePair
from srstac.plugin import Scene, Training
from srstac_magigan.evidence import Draft
from srstac_magigan.fusion import Fusion
from srstac_magigan.guidance import Guidance
from srstac_magigan.learning.examples import RIM_PX, WINDOW_PX, Example, make_example, some_bands
from srstac_magigan.learning.simulation import MAX_FRAMES, by_size
from srstac_magigan.learning.truths import (
    check_truth_scale,
    fit_preference,
    nearest_frame,
    smooth_part,
    truths_in,
)
from srstac_magigan.preference import Preference, frame_lights, measure_brightness, measure_traits

# No measurement is on record for these.
SMOOTH_SIGMA_PX = 2.5  # what is smoother in a truth's difference is its own light
TRUTHS_ONLY_SHARE = 0.6  # of the examples: those sure to have no band without a truth
GUIDED_SHARE = 0.2  # of the examples with guide bands to spare


@dataclass(frozen=True, eq=False)
class RealPairs:
    """A source of examples from scenes whose guide holds the truth."""

    scenes: Sequence[Scene]
    scale: int
    strength: float  # of fusion's prior
    layout: int
    days: dict[int, int]  # for each composite scene, the frame of its truth's day
    trait_weights: Floats | None  # by which a composite prefers its frames
    are_given: bool  # whether the truths are the user's own

    @classmethod
    def of(
        cls, scenes: Sequence[Scene], training: Training, strength: float, layout: int
    ) -> "RealPairs":
        """Checks the scenes' truths, and learns from the composites which frames to prefer."""
        scale = training.scale
        traits = []
        days = {}
        for index, scene in enumerate(scenes):
            check_truth_scale(scene.read(0, 0, 8, 8).guide, scale)
            if scene.reference is None:
                training.report("Finding the truths' days", index, len(scenes))
                psfs = [band.psf for band in scene.bands]
                tiles = scene.samples()
                windows = [(t.observations, truths_in(t, False, light=False)[0]) for t in tiles]
                traits.append(measure_traits([frames for frames, _ in windows]))
                days[index] = nearest_frame(windows, Fusion(psfs, scene.radiometry, scale))
        trait_weights = fit_preference(traits, list(days.values())) if days else None
        return cls(scenes, scale, strength, layout, days, trait_weights, training.has_truths)

    def __call__(self, rng: np.random.Generator) -> Example | None:
        """Returns an example from a random window, or None if that has nothing to teach."""
        index = by_size(self.scenes, rng)
        scene, day = self.scenes[index], self.days.get(index)
        spare = np.add(scene.shape, 2 * RIM_PX - WINDOW_PX)
        top, left = (rng.integers(np.minimum(spare, 0), np.maximum(spare, 0) + 1) - RIM_PX).tolist()
        tile = scene.read(top, left, WINDOW_PX, WINDOW_PX)
        psfs = [band.psf for band in scene.bands]
        truths, used = truths_in(tile, self.are_given, light=day is None)
        if not used:
            return None
        bands = _with_a_truth(truths, rng)
        kept = _some_frames(len(scene.frames), scene.reference, day, rng)
        reference = None if scene.reference is None else 0

        whole = tile.observations
        light = _only(scene.radiometry, kept, bands)
        offset_bands = bands if whole.offsets_px.shape[1] > 1 else [0]
        offsets_px = whole.offsets_px[kept][:, offset_bands]
        frames = observe(whole.raw[kept][:, bands], offsets_px, light, reference)
        psfs = [psfs[band] for band in bands]
        fusion = Fusion(psfs, light, self.scale, "cpu", self.strength, self.layout, MAX_FRAMES)
        if reference is None and self.trait_weights is not None:
            frames, fusion = Preference.of([frames], self.trait_weights).weighted(frames, fusion)
        fuses = len(kept) > 1 or bool(offsets_px.any()) or self.layout == 1
        fused = fusion.solve(frames) if fuses else upsample(frames.anchor, fusion.scale)

        offer = None
        assert tile.guide is not None
        guides = sorted(set(range(len(tile.guide.pixels))) - set(used))
        if guides and self.layout > 1 and rng.random() < GUIDED_SHARE:
            guides = [guides[i] for i in some_bands(len(guides), rng)]
            pair = tile.guide.paired(whole, tile.scale)
            guided = GuidePair(frames.anchor, pair.guide[guides], pair.usable[bands])
            offer = Guidance.fit([guided], fusion.psfs, self.scale)(guided)
        draft = Draft(fused, fuses, frames, fusion, reference, offer)
        truths = truths[bands]
        if day is not None:
            truths = _without_light(truths, draft, _frame(whole, day, bands))
        return make_example(draft, truths, self.layout)


def _with_a_truth(truths: Floats, rng: np.random.Generator) -> list[int]:
    """Chooses some bands, first those with a truth. The rest only keep them company."""
    have = np.flatnonzero(np.isfinite(truths).any(axis=(1, 2)))
    most = len(have) if rng.random() < TRUTHS_ONLY_SHARE else len(truths)
    count = len(some_bands(most, rng))
    truths_first = np.argsort(rng.random(len(truths)) - np.isin(range(len(truths)), have))
    return sorted(truths_first[:count])


def _some_frames(
    count: int, reference: int | None, day: int | None, rng: np.random.Generator
) -> list[int]:
    """Chooses some frames: the reference first, and never the truth's `day`.

    That one would be learnt by heart.
    """
    allowed = [frame for frame in range(count) if frame not in (day, reference)]
    others: list[int] = rng.permutation(allowed).tolist()
    size = int(rng.integers(len(others) // 3, len(others) + 1)) + 1
    if reference is None:
        return others[:size]
    return [reference, *others[: min(size, MAX_FRAMES - 1)]]


def _only(light: Radiometry, frames: list[int], bands: list[int]) -> Radiometry:
    """Returns the radiometry of these frames and bands alone."""
    names = ("gain", "bias", "misfit", "reliability")
    by_frame = {name: getattr(light, name)[np.ix_(frames, bands)] for name in names}
    return Radiometry(
        **by_frame, noise=light.noise[bands], detail=light.detail[np.ix_(bands, bands)]
    )


def _frame(frames: Observations, frame: int, bands: list[int]) -> Observations:
    """Returns one frame, with only these bands in each of its arrays by frame and band."""
    one = frames.only([frame])
    arrays = {n: a[:, bands] for n, a in vars(one).items() if np.ndim(a) > 3 and a.shape[1] > 1}
    return replace(one, **arrays)


def _without_light(truths: Floats, draft: Draft, day: Observations) -> Floats:
    """Returns the truths less the light that their `day` would lend a composite.

    Any smooth difference that is left is taken out too.
    """
    scale = draft.fusion.output_scale
    lights = frame_lights(draft.fused, day, draft.fusion, measure_brightness([day]))
    truths = truths - upsample(lights[0], scale)
    excess = np.where(block_repeat(draft.frames.seen, scale), truths - draft.image, np.nan)
    return truths - smooth_part(excess, SMOOTH_SIGMA_PX * scale)
