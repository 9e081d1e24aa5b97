"""Pairs of evidence and truth, and random batches of their patches."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from srstac.imaging import Array, Floats, Observations, block_repeat, crop
from srstac_magigan.evidence import DX, DY, Evidence, clear_shares, gather
from srstac_magigan.fusion import Fusion

PATCH_PX = 36
RIM_PX = 4  # of a window, where fusion lacks its data
MAX_BATCH_FRAMES = 20
MIN_KNOWN = 0.2  # the share of a window that needs a truth


class Example(NamedTuple):
    """One band of one window. Its unit is the RMS error that fusion leaves."""

    evidence: Evidence
    fused: Array  # (y × scale, x × scale), on the output grid
    wanted: Array  # the truth less `fused`
    known: Array  # 1 where there is a truth, else 0
    contrast: Array  # (y, x): the unit of the generator's output


def make_examples(
    fused: Floats, frames: Observations, fusion: Fusion, reference: int | None, truths: Floats
) -> Iterator[Example]:
    """One for each band that has enough of a truth, and an error to learn from."""
    scale = fusion.output_scale
    gathered = gather(fused, frames, fusion, reference, clear_shares([frames]))
    fused = fusion.on_output_grid(fused)
    for band, (evidence, contrast) in enumerate(gathered):
        wanted = np.where(
            block_repeat(frames.seen[band], scale), truths[band] - fused[band], np.nan
        )
        known, wanted = np.isfinite(wanted), np.nan_to_num(wanted)
        if known.mean() < MIN_KNOWN:
            continue
        error = np.sqrt(np.mean(crop(wanted, RIM_PX * scale) ** 2) / known.mean())
        if error > 1e-3 * fusion.radiometry.noise[band]:
            evidence = Evidence(*(array.astype(np.float16) for array in evidence))
            yield Example(evidence, fused[band] / error, wanted / error, known, contrast / error)


def draw(examples: Sequence[Example], count: int, rng: np.random.Generator) -> Example:
    """A batch of patches, each turned and mirrored at random."""
    slots = min(max(len(example.evidence.frames) for example in examples), MAX_BATCH_FRAMES)
    patches = [_patch(examples[i], slots, rng) for i in rng.integers(len(examples), size=count)]
    arrays = [np.stack(same, dtype=np.float32) for same in zip(*patches, strict=True)]
    return Example(Evidence(*arrays[:3]), *arrays[3:])


def _patch(example: Example, slots: int, rng: np.random.Generator) -> list[Array]:
    height, width = example.contrast.shape
    top, left = (rng.integers(RIM_PX, n - RIM_PX - PATCH_PX + 1) for n in (height, width))
    down, across = rng.choice([-1, 1], 2)
    transposes = rng.random() < 0.5

    def cut(array: Array) -> Array:
        zoom = array.shape[-1] // width
        rows, cols = (slice(start * zoom, (start + PATCH_PX) * zoom) for start in (top, left))
        array = array[..., rows, cols][..., ::down, ::across]
        return array.swapaxes(-1, -2) if transposes else array

    fine, scene, given, *rest = (cut(array) for array in (*example.evidence, *example[1:]))
    frames = np.zeros((slots, *given.shape[1:]), np.float32)
    frames[: len(given)] = given[rng.permutation(len(given))[:slots]]
    dy, dx = down * frames[:, DY], across * frames[:, DX]
    frames[:, DY], frames[:, DX] = (dx, dy) if transposes else (dy, dx)
    return [fine, scene, frames, *rest]
