"""Patches for the network of the raw samples: what it is shown, and what it should add."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from srstac.imaging import Array, Floats, Observations, block_repeat, crop
from srstac.imaging.scattered import FINENESS, predict_samples
from srstac.plugin import Guide, Scene
from srstac_magigan.guidance import Guidance
from srstac_magigan.learning.examples import COLOUR_FLOOR, MIN_KNOWN, some_bands
from srstac_magigan.learning.truths import check_truth_scale, smooth_part, truths_in
from srstac_magigan.on_samples.draft import Drafting, SampleDraft, Shown

# No measurement is on record for these.
PATCH_PX = 32
WINDOW_PX, MARGIN_PX = 160, 4  # of the parts in which a scene is read
BAND_SLOTS, TRUTH_SLOTS = 6, 4  # patches are padded to these, so that one step serves all
LIGHT_SIGMA_PX = 2.5  # what is smoother in a truth's difference is its own light
GUIDED_SHARE = 0.3  # of the windows with guide bands to spare
RAW_WEIGHT = 0.75  # a raw sample has more, and a delivered pixel in its place less
LEAST_ERROR = 1e-3  # of a band's contrast; a band with less has nothing to teach
LARGEST_WANTED = 1e3  # in errors; it has to fit into half precision


class Patches(NamedTuple):
    """Patches to learn from, in units of the error that the linear fit leaves.

    Each array has a first axis of patches.
    """

    shown: Shown
    to_bands: Array  # (truth, component)
    wanted: Array  # (truth, y × scale, x × scale): the truth less the fit, NaN where there is none
    errors: Array  # (truth,): RMS over the window
    colour_errors: Array  # (truth − 1,): the same of the differences between neighbouring bands
    offsets_px: Array  # (truth, 2, y, x): where truths of scale 1 lie, which are raw samples

    @property
    def scale(self) -> int:
        return int(self.wanted.shape[-1] // PATCH_PX)


def real_patches(
    scene: Scene, rng: np.random.Generator, are_given: bool = False
) -> Iterator[Patches]:
    """Yields a scene's patches, whose truths are the guide bands that are all but its own.

    `are_given` says that the guide is the user's own truth.
    """
    if scene.sampling is None or scene.sampling.reference is None:
        return
    drafting = Drafting.of(scene, scene.sampling)
    counts = [-(-size // WINDOW_PX) for size in scene.shape]
    steps_px = [size // count for size, count in zip(scene.shape, counts, strict=True)]
    size_px = [max(step, PATCH_PX) + 2 * MARGIN_PX for step in steps_px]
    for row, col in np.ndindex(*counts):
        top, left = row * steps_px[0], col * steps_px[1]
        tile = scene.read(top - MARGIN_PX, left - MARGIN_PX, *size_px)
        if tile.guide is None:
            return
        check_truth_scale(tile.guide, scene.scale)
        truths, used = truths_in(tile, are_given)
        spare = sorted(set(range(len(tile.guide.pixels))) - set(used))
        guide = None
        if spare and rng.random() < GUIDED_SHARE:
            chosen = [spare[index] for index in some_bands(len(spare), rng)]
            guide = replace(tile.guide, pixels=tile.guide.pixels[chosen])
        if used:
            yield from patches_of(drafting, tile.observations, guide, truths)


def patches_of(
    drafting: Drafting, frames: Observations, guide: Guide | None, truths: Floats
) -> Iterator[Patches]:
    """Yields the patches of a window with margins, unless it has nothing to teach.

    Args:
        drafting: Of the window's scene.
        frames: The window.
        guide: Finer bands that the network may see.
        truths: (band, y × scale, x × scale), NaN where there is none.
    """
    offered = None
    if guide:
        pair = drafting.paired(guide, frames)
        if pair.usable.any():
            guidance = Guidance.fit([pair], drafting.sampling.psfs, FINENESS)
            offered = drafting.guided(guidance, pair)
    draft = drafting(frames, offered)
    scale = truths.shape[-1] // frames.seen.shape[-1]
    wanted = np.where(block_repeat(frames.seen, scale), truths - draft.image(None, scale), np.nan)
    offsets_px = np.zeros((len(wanted), 2, *frames.seen.shape[1:]), np.float32)
    yield from _teaching(draft, wanted, offsets_px)


def patches_of_hidden_band(
    drafting: Drafting, frames: Observations, hidden: Observations
) -> Iterator[Patches]:
    """Yields the patches of a window whose truth is the raw samples of a band that it lacks.

    That band is taken for a mix of the others, which may lie a little beside it.

    Args:
        drafting: Of the window's scene.
        frames: The window.
        hidden: The same window of that one band on the reference's date, as sampled.
    """
    draft = drafting(frames, None)
    count = len(draft.fitted)
    slopes = np.gradient(draft.fitted.mean(axis=0))
    images = np.concatenate([draft.fitted, slopes])
    psfs = [*drafting.psfs[:count], *[drafting.psfs[0]] * len(slopes)]
    read = predict_samples(images, psfs, hidden.offsets_px.repeat(len(images), axis=1))[0]

    is_known = (hidden.weights[0, 0] > RAW_WEIGHT) & frames.seen.all(axis=0)
    if is_known.mean() < MIN_KNOWN:
        return
    planes = np.where(is_known, np.concatenate([hidden.values[0], read]), np.nan)
    detail = planes - smooth_part(planes, LIGHT_SIGMA_PX)
    shares = np.linalg.lstsq(detail[1:, is_known].T, detail[0, is_known])[0]
    wanted = detail[:1] - np.tensordot(shares, detail[1:], 1)
    draft = draft._replace(to_bands=shares[None, :count] @ draft.to_bands)
    yield from _teaching(draft, wanted, hidden.offsets_px[0])


def _teaching(draft: SampleDraft, wanted: Floats, offsets_px: Floats) -> Iterator[Patches]:
    """Yields patches of the truths that the fit misses, in units of what it misses."""
    scale = wanted.shape[-1] // offsets_px.shape[-1]
    wanted = wanted - smooth_part(wanted, LIGHT_SIGMA_PX * scale)
    errors = _rms(crop(wanted, MARGIN_PX * scale))
    contrasts = np.linalg.norm(draft.to_bands, axis=1)
    bands = np.flatnonzero(errors > LEAST_ERROR * contrasts)[:TRUTH_SLOTS]
    if len(bands) and len(draft.shown.mix) <= BAND_SLOTS:
        unit = errors[bands].mean()
        wanted = np.clip(wanted[bands] / unit, -LARGEST_WANTED, LARGEST_WANTED)
        draft = draft._replace(to_bands=draft.to_bands[bands] / unit)
        wanted = _padded(wanted, TRUTH_SLOTS, np.nan)
        yield from _cut(draft, wanted, _padded(offsets_px[bands], TRUTH_SLOTS))


def _cut(draft: SampleDraft, wanted: Floats, offsets_px: Floats) -> Iterator[Patches]:
    """Yields the patches that cover a window evenly and have enough of a truth, if any do."""
    _, _, samples, mix, contrast = draft.shown
    whole = draft.shown._replace(samples=_padded(samples, BAND_SLOTS), mix=_padded(mix, BAND_SLOTS))
    inner = crop(wanted, MARGIN_PX * wanted.shape[-1] // contrast.shape[-1])
    errors = _rms(inner)
    errors[errors == 0] = 1
    colour_errors = np.hypot(
        _rms(np.diff(inner, axis=0)), COLOUR_FLOOR * (errors[1:] + errors[:-1])
    )
    to_bands = _padded(draft.to_bands, TRUTH_SLOTS)

    def cut(planes: Floats, corner: Sequence[int]) -> Floats:
        zoom = planes.shape[-1] // contrast.shape[-1]
        rows, cols = (slice(start * zoom, (start + PATCH_PX) * zoom) for start in corner)
        return planes[..., rows, cols]

    patches = []
    for corner in product(*map(_starts, contrast.shape)):
        own = cut(wanted, corner)
        if np.isfinite(own).mean(axis=(1, 2)).max() >= MIN_KNOWN:
            shown = whole.mapped(partial(cut, corner=corner))
            places_px = cut(offsets_px, corner)
            patches.append(Patches(shown, to_bands, own, errors, colour_errors, places_px))
    if patches:
        yield _combined(patches, lambda arrays: np.stack(arrays, dtype=np.float16))


def joined(parts: Sequence[Patches]) -> Patches:
    """Returns the patches of all parts, whose truths have one scale."""
    return _combined(parts, np.concatenate)


def _combined(parts: Sequence[Patches], combine: Callable[[Sequence[Array]], Array]) -> Patches:
    """Returns patches in which each array is `combine` of that array of all parts."""
    shown, *others = zip(*parts, strict=True)
    return Patches(Shown(*map(combine, zip(*shown, strict=True))), *map(combine, others))


def _starts(size_px: int) -> list[int]:
    """Returns the starts of patches that cover one axis of a window evenly, inside its margins."""
    count = max(round((size_px - 2 * MARGIN_PX) / PATCH_PX), 1)
    return [int(x) for x in np.linspace(MARGIN_PX, size_px - MARGIN_PX - PATCH_PX, count)]


def _rms(planes: Floats) -> Floats:
    """Returns the RMS of each plane's known values, and 0 where it has none."""
    counts = np.maximum(np.isfinite(planes).sum(axis=(1, 2)), 1)
    return np.asarray(np.sqrt(np.nansum(planes**2, axis=(1, 2)) / counts), np.float32)


def _padded(array: Floats, slots: int, value: float = 0) -> Floats:
    """Pads the first axis to a length of `slots`."""
    widths = [(0, slots - len(array))] + [(0, 0)] * (array.ndim - 1)
    return np.pad(array, widths, constant_values=value)
