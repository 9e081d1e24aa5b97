"""Decides once for a scene whether its raw samples are used, and how they saw the ground."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from srstac.engine.alignment import Alignment, calibrate, read_aligned
from srstac.engine.blur import STATED
from srstac.engine.groups import BandGroup, group_bands, red_motion_index
from srstac.engine.lattices import SampleReader, designs_of
from srstac.engine.reader import TileReader
from srstac.engine.settings import Job
from srstac.imaging import Floats, Motion, Psf, Radiometry, Sampling, measure_radiometry
from srstac.imaging.lattice.design import Kernel
from srstac.imaging.lending import Aligned, Lending, SharedLending
from srstac.imaging.sampling import BorrowingSampling
from srstac.plugin import Band, is_radar
from srstac.quality.metrics import Sums, significant
from srstac.schema import BASELINE, LatticeUse
from srstac.windows import Window

# All were chosen on the training scenes.
# Regridding adds blur, so a raw sample has only this share of a pixel's, as a variance.
BLUR_SHARES = {"cubic-spline": 0.8, "cubic-convolution": 0.52}
# The detector moves while it is exposed, so that variance is larger along the track by this share,
# and smaller across it. Only pixels of 20 m and more have a real truth that bears this out.
SMEAR = 0.15
LEAST_SMEARED_M = 19.0
# How well a sample's value, place and blur are known, as a share of the contrast.
MODEL_ERRORS = {"cubic-spline": 0.11, "cubic-convolution": 0.17}
NOISE_SHARE = 0.4  # of the estimated noise, most of which is the ground's own texture
LENT_NOISE = 1.35  # lent detail leaves less to find, which is the same as more noise
MANY_LENDERS = 6  # with so many, LENT_NOISE holds in full
MAX_WINDOWS = 5  # in which the lending is fitted

UNPROVEN = "no lattice is proven in its pixels"


def with_raw_samples(
    job: Job, reader: TileReader, windows: Sequence[Window], kernel: Kernel
) -> tuple[TileReader, Sampling]:
    """Has a reader add raw samples to its tiles, of frames that this kernel has regridded."""
    group, alignment = reader.group, reader.alignment
    sampler = SampleReader.of(job, group)
    reference = alignment.reference
    light = reader.radiometry
    helpers = None if reference is None else _helper_reader(job, reader, windows)
    bands = list(group.bands)
    if helpers:
        bands += helpers.group.bands
    if any(job.blur[band.name].source in STATED for band in group.bands):
        psfs = [band.psf for band in bands]
    else:
        smear = SMEAR if abs(group.grid.transform.a) > LEAST_SMEARED_M else 0.0
        psfs = [_raw_psf(band, BLUR_SHARES[kernel], smear) for band in bands]
    if reference is None:
        noise = np.maximum(_sample_noise(light, kernel), light.noise)
        sampling = Sampling(psfs, replace(light, noise=noise), None)
        return replace(reader, sampler=sampler), sampling

    reader = replace(reader, helpers=helpers)
    windows = lending_windows(windows)
    own = [reference_with_helpers(reader, window) for window in windows]
    own_light = measure_radiometry(own, 0, composite=False)
    own_light = replace(own_light, noise=_sample_noise(own_light, kernel))
    sampling = Sampling(psfs, own_light, reference)
    others = [frame for frame in range(len(group.frames)) if frame != reference]
    lending = None
    if others:
        frames = [read_aligned(group, alignment, window) for window in windows]
        lending = Lending.of(own, frames, light, others, psfs)
    idle = [frame for frame in others if not lending or frame not in lending.lenders]
    reader = replace(reader, sampler=replace(sampler, idle=idle))
    if lending is None:
        return reader, sampling
    return reader, borrowing(sampling, lending, len(lending.lenders), reader.scale)


def lending_windows(windows: Sequence[Window]) -> Sequence[Window]:
    """Picks the sample windows in which the lending is fitted."""
    return windows[:: -(-len(windows) // MAX_WINDOWS)]


def reference_with_helpers(reader: TileReader, window: Window) -> Aligned:
    """Reads the reference's delivered pixels, with those of any helper bands after them."""
    base = reader.alignment.base
    raw, offsets_px = read_aligned(reader.group, reader.alignment, window)
    own = raw[[base]], offsets_px[[base]]
    if reader.helpers is None:
        return own
    return _joined(own, read_aligned(reader.helpers.group, reader.helpers.alignment, window))


def borrowing(
    alone: Sampling, lending: Lending | SharedLending, lender_count: int, scale: int
) -> BorrowingSampling:
    """Returns the sampling of a reference to which so many other dates lend."""
    light = alone.radiometry
    noise = light.noise * np.interp(lender_count, [0, MANY_LENDERS], [1, LENT_NOISE])
    light = replace(light, noise=noise.astype(np.float32))
    return BorrowingSampling(alone.psfs, light, alone.reference, lending, scale)


def checking_sampler(job: Job, group: BandGroup) -> SampleReader | None:
    """Returns a reader of the samples by which a method that takes none of them is checked.

    There is none where the search for a lattice has failed already, nor for the check's own rival.
    """
    if job.raw_samples or job.method.name == BASELINE or is_radar(group.bands[0].units):
        return None
    return SampleReader.of(job, group)


def has_registered_bands(job: Job, group: BandGroup, base: int, windows: Sequence[Window]) -> bool:
    """Tells whether the frames are a known sensor's product, just as its provider regridded it.

    Its bands then lie on each other better than matching can tell, which shadows mislead.
    """
    sensor = job.sensor_name(base)
    return sensor is not None and proven_kernel(job, group, base, windows) is not None


def lattice_use(job: Job, parts: Sequence[tuple[TileReader, Sums]], frame: int) -> LatticeUse:
    """Says over what share of its clear pixels a frame's lattice was used, or why over none.

    Args:
        job: The run.
        parts: For each grid, its reader and the sums over its tiles.
        frame: Among those that were used.
    """
    counts = [sums["raw_samples"][frame] for _, sums in parts if "raw_samples" in sums]
    raw, clear = np.sum(counts, axis=0) if counts else (0, 0)
    samplers = [reader.sampler for reader, _ in parts if reader.sampler]
    if samplers and all(frame in sampler.idle for sampler in samplers):
        reason = "it is too unlike the reference to be sure of its position, so it lends nothing"
    elif raw:
        return LatticeUse(share=significant(raw / clear))
    elif not job.method.needs.raw_samples:
        reason = f"{job.method.name} takes the delivered pixels"
    elif not job.raw_samples:
        reason = "raw samples are turned off"
    elif not designs_of(job, parts[0][0].group.frames[frame]):
        reason = "its sensor's profile states no lattice"
    elif samplers:
        reason = UNPROVEN
    else:
        reason = "no lattice is proven in a sample of the frames"
    return LatticeUse(share=0, reason=reason)


def proven_kernel(
    job: Job, group: BandGroup, base: int, windows: Sequence[Window]
) -> Kernel | None:
    """Returns the kernel that regridded the frames, if raw samples may and can be had."""
    if not job.raw_samples or any(is_radar(band.units) for band in group.bands):
        return None
    return SampleReader.of(job, group).probe(base, windows)


def _helper_reader(job: Job, reader: TileReader, windows: Sequence[Window]) -> TileReader | None:
    """Returns a reader of the reference's helper bands on this grid, if there are any."""
    group = reader.group
    base = reader.alignment.base
    names = [name for name in job.helpers if job.stack[name].dims == group.variables[0].dims]
    frames = [group.frames[base]]

    def grouped(names: Sequence[str]) -> BandGroup:
        bands = group_bands(job.stack, names, job.helper_psfs)[0].only(frames)
        return replace(bands, grid=group.grid, grid_offsets_px=group.grid_offsets_px)

    names = [name for name in names if np.isfinite(grouped([name]).read(windows[0])).any()]
    if not names:
        return None
    helpers = grouped(names)
    nodes = reader.alignment.motion.nodes_px[[base]]
    motion = Motion(nodes[:, [red_motion_index(group, nodes)]], group.shape)
    alignment = Alignment(
        frames,
        base=0,
        composite=False,
        motion=motion,
        unregistered=[],
        fillers=[],
        has_parallax=False,
    )
    light = calibrate(helpers, alignment, windows[:1])
    sampler = SampleReader.of(job, helpers)
    return TileReader(
        helpers,
        alignment,
        light,
        reader.scale,
        guide=None,
        auxiliary=None,
        with_file_samples=False,
        sampler=sampler,
    )


def _raw_psf(band: Band, share: float, smear: float) -> Psf:
    """Returns the blur of a raw sample, which is less than that of a delivered pixel."""
    along = Psf.gaussian(band.psf.mtf ** (share * (1 + smear)))
    across = Psf.gaussian(band.psf.mtf ** (share * (1 - smear)))
    down = along.values.sum(axis=1)
    right = across.values.sum(axis=0)
    right = np.pad(right, (len(down) - len(right)) // 2)
    return Psf(np.outer(down, right), along.oversampling)


def _sample_noise(light: Radiometry, kernel: Kernel) -> Floats:
    """Returns for each band how far a raw sample may lie from what the model predicts."""
    contrast = np.sqrt(np.diag(light.detail))
    noise = np.hypot(MODEL_ERRORS[kernel] * contrast, NOISE_SHARE * light.noise)
    return np.asarray(noise, np.float32)


def _joined(first: Aligned, second: Aligned) -> Aligned:
    """Joins the bands of two pairs of pixels and offsets."""
    offsets_px = [
        np.broadcast_to(offsets, (*raw.shape[:2], *offsets.shape[2:]))
        for raw, offsets in (first, second)
    ]
    return np.concatenate([first[0], second[0]], axis=1), np.concatenate(offsets_px, axis=1)
