"""The hidden-band check: reconstructs a window without one band, to predict its raw samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from srstac.engine.lattices import SampleReader
from srstac.engine.reader import TileReader
from srstac.imaging import Floats, Mask, Observations, RawSamples, crop, pad, smooth, upsample
from srstac.imaging.lattice.design import Kernel
from srstac.imaging.sampling import with_helpers
from srstac.plugin import Tile
from srstac.quality.hidden_band import HiddenSamples, hidden_band_sums, likenesses
from srstac.quality.metrics import Sums
from srstac.windows import Window

# The blur of a raw sample. It is not the run's, so that a wrong one shows.
RAW_SIGMAS_PX: dict[Kernel, float] = {"cubic-spline": 0.45, "cubic-convolution": 0.35}
# No measurement is on record for these.
MAX_PREDICTORS = 3  # bands
LEAST_LIKENESS = 0.3  # the share of the hidden band's detail that another has to explain
RIM_PX = 2  # of the scene and of gaps, in which no sample counts


@dataclass(frozen=True, eq=False)
class HiddenBandCheck:
    """The check of one scene, which also works for a method that takes no raw samples."""

    reader: TileReader
    sampler: SampleReader
    reconstruct: Callable[[Tile], Floats]
    halo_px: int

    def kernel(self, window: Window) -> Kernel | None:
        """Returns the kernel of a lattice that the frames show there, if a band can be hidden."""
        reader = self.reader
        if len(reader.group.bands) == 1 and reader.helpers is None:
            return None
        return self.sampler.probe(reader.group.frames[reader.alignment.base], [window])

    def __call__(self, tile: Tile, kernel: Kernel) -> Sums:
        """Returns the sums of a tile, which are empty if too few samples can be hidden there."""
        frames = tile.observations
        base = self.reader.alignment.base
        own = with_helpers(self._with_samples(tile).only([base]))
        assert own.samples is not None
        is_clear = np.asarray(np.isfinite(own.raw[0]).all(axis=0))
        if not is_clear.any():
            return {}
        hidden, others = _choose_bands(own.values[0], is_clear, len(tile.bands))
        if not others:
            return {}

        mix = _mix(own.values[0, others][:, is_clear], own.values[0, hidden][is_clear])
        reference = self.reader.alignment.reference
        shown = list(range(len(frames.raw))) if reference is None else [reference]
        stand_ins = np.tensordot(mix[:-1], frames.values[shown][:, others], (0, 1)) + mix[-1]
        anchor = np.tensordot(mix[:-1], frames.anchor[others], 1) + mix[-1]
        if hidden < len(tile.bands):
            given = _replaced(frames, hidden, shown, stand_ins, anchor)
        else:
            assert frames.helpers is not None
            helpers = _replaced(frames.helpers, hidden - len(tile.bands), [0], stand_ins, anchor)
            given = replace(frames, helpers=helpers)
        result = self.reconstruct(replace(tile, observations=given))

        values, offsets_px, worth = (array[0, hidden] for array in own.samples)
        is_inside = pad(crop(np.ones_like(is_clear), self.halo_px), self.halo_px)
        is_counted = (
            is_inside & (worth == 1) & (smooth(np.float32(1) * ~is_clear, RIM_PX / 2) < 0.01)
        )
        sigma_px = RAW_SIGMAS_PX[kernel] * np.sqrt(1 - tile.scale**-2)  # a result has the rest
        samples = HiddenSamples(values, offsets_px, is_counted, sigma_px)
        cubic = upsample(frames.anchor[others], tile.scale)
        sums = hidden_band_sums(result[others], cubic, samples)
        return sums and {**sums, "hidden_are_exact": np.array([kernel == "cubic-spline"], float)}

    def _with_samples(self, tile: Tile) -> Observations:
        """Returns a tile's observations with the raw samples of at least its base frame."""
        if tile.observations.samples:
            return tile.observations
        base = self.reader.alignment.base
        idle = [frame for frame in range(len(self.reader.group.frames)) if frame != base]
        reader = replace(self.reader, sampler=replace(self.sampler, idle=idle), guide=None)
        return reader(*tile.origin, *tile.observations.seen.shape[1:]).observations


def _choose_bands(pixels: Floats, is_clear: Mask, count: int) -> tuple[int, list[int]]:
    """Returns the band or helper that is most like one of the first `count`, and those like it."""
    likeness = likenesses(pixels, is_clear)
    np.fill_diagonal(likeness, 0)
    hidden = int(likeness[:, :count].max(axis=1).argmax())
    if likeness[hidden, :count].max() < LEAST_LIKENESS:
        return hidden, []
    ranked = np.argsort(-likeness[hidden, :count]).tolist()
    return hidden, [band for band in ranked if band != hidden][:MAX_PREDICTORS]


def _mix(predictors: Floats, wanted: Floats) -> Floats:
    """Returns the weights of the predictors (band, pixel) that fit best, and then a constant."""
    design = np.column_stack([*predictors, np.ones(len(wanted))])
    return np.asarray(np.linalg.lstsq(design, wanted)[0], np.float32)


def _replaced(
    frames: Observations, band: int, shown: Sequence[int], stand_ins: Floats, anchor: Floats
) -> Observations:
    """Puts stand-ins (frame, y, x) that hold no sample in the place of a band of some frames."""
    raw, values, anchors = frames.raw.copy(), frames.values.copy(), frames.anchor.copy()
    values[shown, band] = stand_ins
    raw[shown, band] = np.where(np.isnan(raw[shown, band]), np.nan, stand_ins)
    anchors[band] = anchor
    samples = frames.samples
    if samples:
        samples = RawSamples(*(array.copy() for array in samples))
        samples.values[shown, band] = stand_ins
        samples.offsets_px[shown, band] = frames.offsets_px[
            shown, band % frames.offsets_px.shape[1]
        ]
        samples.worth[shown, band] = 0
    return replace(frames, raw=raw, values=values, anchor=anchors, samples=samples)
