"""Pairs of evidence and truth, and random batches of their patches."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from srstac.imaging import Array, Floats, Mask, block_repeat, crop
from srstac.plugin import UsageError
from srstac_magigan.evidence import DX, DY, Draft, Evidence, clear_shares
from srstac_magigan.guidance import COMPONENTS

# No measurement is on record for these.
WINDOW_PX, PATCH_PX = 56, 32
RIM_PX = 4  # of a window, where fusion lacks its data
FRAME_SLOTS = (1, 6, 12, 20)  # frames are padded to one of these, so that few steps are compiled
BAND_COUNTS = (1, 2, 3, 4, 6)  # for the same reason
MIN_KNOWN = 0.2  # the share of a window that needs a truth
ROUND_STEPS, PATCHES_PER_WINDOW, ROUNDS_KEPT = 100, 16, 10
TRIES_PER_WINDOW, SPARE_TRIES = 20, 100
LEAST_ERROR = 1e-3  # of a band's noise; a band with less has nothing to teach
COLOUR_FLOOR = 0.1  # of two bands' errors together: the least unit of their difference's error
MOST_BANDS_SHARE = 0.4  # of the choices of bands: those that take as many as they can
TRANSPOSED_SHARE = 0.5  # of the patches


class Example(NamedTuple):
    """All bands of one window, in units of about the error that fusion leaves."""

    evidence: Evidence  # each array with a first axis of bands
    guide: Array  # (component, y, x) on the grid of fusion
    suggested: Array  # (band, y × scale, x × scale), in contrasts
    fused: Array  # the same shape
    wanted: Array  # the truth less `fused`
    known: Array  # 1 where there is a truth, else 0
    contrast: Array  # (band, y, x): the unit of the generator's output
    errors: Array  # (band,): RMS, without the generator
    colour_errors: Array  # (band − 1,): the same of the differences between neighbouring bands


Source = Callable[[np.random.Generator], Example | None]


def make_example(draft: Draft, truths: Floats, layout: int) -> Example | None:
    """Returns an example, or None unless some band has enough of a truth and an error to learn.

    `truths` is (band, y × scale, x × scale), with NaN where there is none.
    """
    scale = draft.fusion.output_scale
    noise = draft.fusion.radiometry.noise
    wanted = np.where(block_repeat(draft.frames.seen, scale), truths - draft.image, np.nan)
    known = np.isfinite(wanted)
    wanted = np.nan_to_num(wanted)
    suggested = np.zeros_like(wanted) if draft.suggested is None else draft.suggested

    def rms(values: Floats, counted: Mask) -> Floats:
        sums = crop(np.stack([counted * values**2, counted]), RIM_PX * scale).sum(axis=(2, 3))
        return np.asarray(np.sqrt(sums[0] / (sums[1] + 1)))

    guided = wanted - suggested * block_repeat(draft.contrast, scale)
    errors = np.minimum(rms(wanted, known), rms(guided, known))
    useful = (known.mean(axis=(1, 2)) >= MIN_KNOWN) & (errors > LEAST_ERROR * noise)
    if not useful.any():
        return None
    known &= useful[:, None, None]
    unit = errors[useful].mean()
    errors = np.where(useful, errors, unit)
    colour_errors = rms(np.diff(wanted, axis=0), known[1:] & known[:-1])
    colour_errors = np.hypot(colour_errors, COLOUR_FLOOR * (errors[1:] + errors[:-1]))

    by_band = zip(*draft.evidence(clear_shares([draft.frames]), layout), strict=True)
    evidence = Evidence(*(np.stack(arrays, dtype=np.float16) for arrays in by_band))
    guide: Floats = np.zeros((COMPONENTS, *draft.fused.shape[1:]))
    if draft.offer:
        guide = draft.offer.detail
    image, wanted, *sizes = (
        (x / unit).astype(np.float32)
        for x in (draft.image, wanted, draft.contrast, errors, colour_errors)
    )
    return Example(evidence, guide, suggested, image, wanted, known, *sizes)


def some_bands(count: int, rng: np.random.Generator) -> list[int]:
    """Chooses at random as many of `count` bands as an example takes, or a few, in their order."""
    counts = [n for n in BAND_COUNTS if n <= count]
    size = counts[-1] if rng.random() < MOST_BANDS_SHARE else rng.choice(counts[:4])
    return sorted(rng.permutation(count)[:size].tolist())


class Batches:
    """A source of batches.

    Examples are made afresh in rounds, each from its own seed, and the last few are kept. Patches
    are not transposed for `one_sensor`, whose blur may differ along and across its track.
    """

    def __init__(
        self,
        sources: Sequence[tuple[Source, float]],
        size: int,
        steps: int,
        seed: int,
        one_sensor: bool = False,
    ) -> None:
        self.transposed_share = 0.0 if one_sensor else TRANSPOSED_SHARE
        self.sources, shares = zip(*sources, strict=True)
        self.shares = np.divide(shares, sum(shares))
        self.size = size
        self.seed = seed
        self.windows = -(-size * min(steps, ROUND_STEPS) // PATCHES_PER_WINDOW)
        self._round = lru_cache(ROUNDS_KEPT)(self._make_round)

    def __call__(self, step: int, rng: np.random.Generator) -> Example:
        """Returns patches with the same numbers of bands and frames, each turned at random."""
        last = step // ROUND_STEPS
        rounds = range(max(last - ROUNDS_KEPT + 1, 0), last + 1)
        examples = [example for number in rounds for example in self._round(number)]
        shape = _shape(examples[rng.integers(len(examples))])
        alike = [example for example in examples if _shape(example) == shape]
        patches = [
            _patch(alike[i], shape[1], self.transposed_share, rng)
            for i in rng.integers(len(alike), size=self.size)
        ]
        arrays = [np.stack(same, dtype=np.float32) for same in zip(*patches, strict=True)]
        return Example(Evidence(*arrays[:3]), *arrays[3:])

    def _make_round(self, number: int) -> list[Example]:
        rng = np.random.default_rng([self.seed, 0, number])
        examples = []
        for _ in range(TRIES_PER_WINDOW * self.windows + SPARE_TRIES):
            source = self.sources[rng.choice(len(self.sources), p=self.shares)]
            if example := source(rng):
                examples.append(example)
            if len(examples) == self.windows:
                break
        if not examples:
            raise UsageError(
                "The scenes are too cloudy or too flat to learn from, or no guide band is like "
                "any band. Add clearer scenes, or name other bands."
            )
        return examples


def _shape(example: Example) -> tuple[int, int]:
    """Returns an example's number of bands, and the number of slots for its frames."""
    bands, frames = example.evidence.frames.shape[:2]
    return bands, next((slots for slots in FRAME_SLOTS if slots >= frames), FRAME_SLOTS[-1])


def _patch(
    example: Example, slots: int, transposed_share: float, rng: np.random.Generator
) -> list[Array]:
    """Cuts a patch, mirrors and transposes it at random, and shuffles its frames into `slots`."""
    height, width = example.contrast.shape[1:]
    top, left = (rng.integers(RIM_PX, n - RIM_PX - PATCH_PX + 1) for n in (height, width))
    down, across = rng.choice([-1, 1], 2)
    transposes = rng.random() < transposed_share

    def cut(array: Array) -> Array:
        if array.ndim == 1:
            return array
        zoom = array.shape[-1] // width
        rows, cols = (slice(start * zoom, (start + PATCH_PX) * zoom) for start in (top, left))
        array = array[..., rows, cols][..., ::down, ::across]
        return array.swapaxes(-1, -2) if transposes else array

    fine, scene, given, *rest = (cut(array) for array in (*example.evidence, *example[1:]))
    frames = np.zeros((len(given), slots, *given.shape[2:]), np.float32)
    frames[:, : given.shape[1]] = given[:, rng.permutation(given.shape[1])[:slots]]
    dy, dx = down * frames[:, :, DY], across * frames[:, :, DX]
    if transposes:
        dy, dx = dx, dy
    frames[:, :, DY], frames[:, :, DX] = dy, dx
    return [fine, scene, frames, *rest]
