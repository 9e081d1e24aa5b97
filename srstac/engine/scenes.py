"""From a job to the scenes that its method gets: the frames of each grid, in place and light."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from srstac.cores import one_blas_thread
from srstac.engine.alignment import Alignment, align, calibrate
from srstac.engine.borders import Borders
from srstac.engine.dates.filling import GapFiller
from srstac.engine.groups import BandGroup, clear_shares, clear_windows, group_bands, read_samples
from srstac.engine.guides.own import own_guide
from srstac.engine.guides.refinement import guide_ratio, laid_on_guide
from srstac.engine.parallax_map import ParallaxMap
from srstac.engine.raw_samples import (
    has_registered_bands,
    proven_kernel,
    with_raw_samples,
)
from srstac.engine.reader import FrameGuide, TileReader
from srstac.engine.settings import Job
from srstac.errors import NoFramesError, UsageError
from srstac.imaging.lattice.design import Kernel
from srstac.plugin import Frame, InputGrid, Scene
from srstac.progress import MAX_NAMED, first_few
from srstac.stack.model import FrameSource
from srstac.windows import Window


@dataclass(frozen=True, eq=False)
class Registered:
    """A job's frames, and where they lie against each other."""

    groups: Sequence[BandGroup]  # the finest first
    alignment: Alignment  # on that grid, as are the windows
    windows: Sequence[Window]  # in which the base frame is clear

    def on(self, group: BandGroup) -> tuple[BandGroup, Alignment, Sequence[Window]]:
        """Returns one of the groups with only the aligned frames, and all the rest on its grid."""
        finest, alignment, windows = self.groups[0], self.alignment, self.windows
        ratio, inset = finest.nesting_in(group)
        if any(inset):  # of three grids, which no one corner serves
            raise UsageError(
                f"The grids of {finest.bands[0].name!r} and {group.bands[0].name!r} do not share a "
                "corner. Run these bands separately, or use the finer one as a guide."
            )
        if group is not finest:
            alignment = alignment.on_coarser(group, finest)
            windows = [
                Window(top // ratio, left // ratio, -(-height // ratio), -(-width // ratio))
                for top, left, height, width in windows
            ]
        return group.only(alignment.frames), alignment, windows

    def kernel(self, job: Job, group: BandGroup) -> Kernel | None:
        """Returns the kernel that regridded one group's frames, if their raw samples are used."""
        job = job.solving(group.bands[0].name)
        group, alignment, windows = self.on(group)
        with one_blas_thread():
            return proven_kernel(job, group, alignment.frames[alignment.base], windows)

    def filler(self, job: Job, group: BandGroup) -> GapFiller | None:
        """Returns what fills one group's clouds in the job's reference, if the user asks for it."""
        if not job.fills_clouds or job.reference is None:
            return None
        group, alignment, _ = self.on(group)
        times = job.stack["time"].values
        days = (times - times[job.reference]) / np.timedelta64(1, "D")
        return GapFiller(replace(group, kept={}), alignment, days.tolist(), job.reference)


def prepare_scenes(job: Job, dropped: dict[int, str], scales: Sequence[int]) -> list[Scene]:
    """Prepares a scene for each grid, the finest first, at one of the method's `scales`.

    It adds the frames that it leaves out to `dropped`.
    """
    return scenes_of(job, register_frames(job, dropped), scales)


def scenes_of(job: Job, registered: Registered, scales: Sequence[int]) -> list[Scene]:
    """Prepares the scene of each group of frames that are registered."""
    alignment = registered.alignment
    if job.takes_one_frame and len(alignment.frames) > 1:  # the others only fill its clouds
        registered = replace(registered, alignment=alignment.only(alignment.frames[alignment.base]))
    return [
        prepare_scene(job, registered, group, registered.kernel(job, group), scales)
        for group in registered.groups
    ]


def register_frames(job: Job, dropped: dict[int, str]) -> Registered:
    """Registers the frames that are not `dropped`, and adds those that fail to it."""
    groups = group_bands(job.stack, job.bands, job.psfs)
    groups[0] = groups[0].at_corner_of(groups[-1])
    usable = [frame for frame in groups[0].frames if frame not in dropped]
    finest = groups[0].only(usable)
    base, windows = _choose_base(job, finest)
    if job.takes_one_frame and not job.fills_clouds:
        finest = finest.only([base])
    composite = job.reference is None and len(finest.frames) > 1

    tie_points = job.metadata.tie_points if len(finest.frames) > 1 else {}
    borders = Borders(finest, tie_points)
    survey, finest = read_samples(finest, [*windows, *borders.windows(windows[0].shape)])
    borders = replace(borders, group=finest)
    with one_blas_thread():  # frames run side by side, and BLAS's own threads would only spin
        # A method that names its inputs gets them as they were delivered.
        aligns_bands = not (job.inputs or has_registered_bands(job, finest, base, windows))
        base_index = finest.frames.index(base)
        alignment, unmatched = align(
            finest, survey, base_index, composite, job.method.estimate_motion, aligns_bands
        )
        if meets_neighbours(job, alignment):
            alignment = borders.align_to_neighbours(alignment)
        if job.control:
            alignment = job.control.aligned(finest, alignment, job.ids, windows)
        alignment = laid_on_guide(job, finest, alignment, windows)
    dropped |= unmatched
    _check_enough(job, len(alignment.frames), dropped)
    return Registered([finest, *groups[1:]], alignment, windows)


def meets_neighbours(job: Job, alignment: Alignment) -> bool:
    """Tells whether the result has to be bent to meet the neighbouring cells.

    One that shows one frame has that frame's light and position on both sides anyway.
    """
    return bool(job.metadata.tie_points) and alignment.is_median


def _choose_base(job: Job, group: BandGroup) -> tuple[int, list[Window]]:
    """Returns the reference or the clearest frame, and the windows in which it has data."""
    if job.reference is not None:
        candidates = [job.reference]
    else:
        known = job.stack.coords.get("clear")
        shares = clear_shares(group) if known is None else known.values[group.frames]
        candidates = [group.frames[i] for i in np.argsort(-shares, kind="stable")]
    for frame in candidates:
        used = group.only([frame]) if job.takes_one_frame else group
        if windows := clear_windows(used, frame):
            return frame, windows
    if job.reference is not None:
        raise NoFramesError(
            f"The reference {job.ids[job.reference]} has no clear pixel in the area. "
            "Choose another reference, or none for a composite."
        )
    raise NoFramesError(
        "No frame has a clear pixel in the area. Widen the period or move the area."
    )


def _check_enough(job: Job, count: int, dropped: Mapping[int, str]) -> None:
    """Refuses to go on with fewer frames than the method needs."""
    needed = job.method.needs.min_frames
    if count < needed:
        named = list(dropped.items())[:MAX_NAMED]
        reasons = "".join(f"\n  {job.ids[frame]}: {why}" for frame, why in named)
        verb = "is" if count == 1 else "are"
        raise NoFramesError(
            f"{job.method.name} needs at least {needed} usable frames, and there {verb} {count}. "
            "Widen the period, allow more cloud, or choose a method or options that work on one "
            f"frame.{reasons}"
        )


def prepare_scene(
    job: Job, registered: Registered, group: BandGroup, kernel: Kernel | None, scales: Sequence[int]
) -> Scene:
    """Makes the scene of one of the groups. With a `kernel`, its tiles have raw samples."""
    finest = registered.groups[0]
    group, alignment, windows = registered.on(group)
    if (own := job.solving(group.bands[0].name)) is not job:
        job, scales = own, own.method.needs.scales
    with one_blas_thread():
        guide = own_guide(job, group, alignment, windows)
    scale = _method_scale(job, finest, group, guide.ratio if guide else None, scales)
    sampling = seam_correction = None
    with one_blas_thread():
        radiometry = calibrate(group, alignment, windows)
        if meets_neighbours(job, alignment):
            borders = Borders(group, job.metadata.tie_points)
            radiometry, seam_correction = borders.fit_light(alignment, radiometry, windows)
        auxiliary = _auxiliary(job, group)
        with_file_samples = job.method.needs.file_samples and _has_file_samples(group, windows)
        reader = TileReader(
            group, alignment, radiometry, scale, guide, auxiliary, with_file_samples
        )
        if kernel:
            reader, sampling = with_raw_samples(job, reader, windows, kernel)
    group = replace(group, kept={})  # or they would travel to every worker
    reader = replace(reader, group=group, seam_correction=seam_correction)
    if alignment.is_median and not sampling:
        reader = replace(reader, parallax=ParallaxMap.of(job, group, alignment))

    sources = job.metadata.frames
    ids = [job.ids[frame] for frame in alignment.frames]
    warnings = list(_alignment_warnings(job, alignment))
    is_resampled = any(sources[name].is_resampled for name in ids if name in sources)
    if job.method.needs.file_samples and is_resampled and not with_file_samples:
        warnings.append(
            f"The stack was changed after loading, so {job.method.name} gets resampled frames in "
            "place of their files' own samples, and restores less. Pass it as it was loaded."
        )
    return Scene(
        shape=group.shape,
        scale=scale,
        bands=group.bands,
        frames=[Frame(name, sources.get(name, FrameSource()).properties) for name in ids],
        reference=alignment.reference,
        motion=alignment.motion,
        radiometry=radiometry,
        device=job.device,
        sample_windows=windows,
        read=reader,
        warnings=warnings,
        has_parallax=alignment.has_parallax,
        sampling=sampling,
        lead=alignment.lead,
        inputs=list(_inputs(job, group, alignment.frames[alignment.base])),
    )


def _method_scale(
    job: Job,
    finest: BandGroup,
    group: BandGroup,
    own_guide_ratio: int | None,
    scales: Sequence[int],
) -> int:
    """Returns how far the method takes a group. With a guide, that is to the guide's own pixels."""
    ratio = finest.nesting_in(group)[0]
    fitting = [scale for scale in scales if job.scale * ratio % scale == 0]
    if not fitting:
        raise UsageError(
            f"{job.method.name} cannot take {group.bands[0].name!r} to the series' pixels, which "
            f"are {job.scale * ratio} times finer. Run each sensor on its own."
        )
    if job.inputs:  # with all grids at hand, it goes all the way
        return job.scale * ratio
    preferred = []
    if own_guide_ratio and job.is_wide(group.bands[0].name):
        preferred = [scale for scale in fitting if scale == own_guide_ratio]
    elif other_ratio := guide_ratio(job, group):
        preferred = [scale for scale in fitting if scale == other_ratio]
    elif sharpened_guide(job, finest):
        preferred = [scale for scale in fitting if ratio % scale == 0]
    return max(preferred or fitting)


def _inputs(job: Job, group: BandGroup, frame: int) -> Iterator[InputGrid]:
    """Yields the bands that the method names, grid by grid, in this frame of the stack."""
    variables = list(dict.fromkeys(job.inputs.values()))
    psfs = dict.fromkeys(variables, group.bands[0].psf) | dict(job.psfs)
    for other in group_bands(job.stack, variables, psfs):
        finer, coarser = sorted([other, group], key=lambda each: abs(each.grid.transform.a))
        ratio, inset = finer.nesting_in(coarser)
        if any(inset):
            raise UsageError(
                f"The grids of {finer.bands[0].name!r} and {coarser.bands[0].name!r} do not share "
                f"a corner, so {job.method.name} cannot take both. Choose bands of one grid."
            )
        asked = {variable: name for name, variable in job.inputs.items()}
        yield InputGrid(
            names=[asked[band.name] for band in other.bands],
            bands=other.bands,
            pixel_px=Fraction(ratio) if coarser is other else Fraction(1, ratio),
            read=FrameGuide(other.only([frame]), 1, (0.0, 0.0)).on_grid,
        )


def _has_file_samples(group: BandGroup, windows: Sequence[Window]) -> bool:
    """Tells whether resampled frames can be had as their files hold them."""
    is_resampled = any(files and files.reader.resamples for files in group.files)
    return is_resampled and group.matches_its_files(windows)


def sharpened_guide(job: Job, finest: BandGroup) -> list[str]:
    """Returns the guide's bands if the run sharpens them all on its finest grid, or else none."""
    names = [band.name for band in finest.bands]
    return list(job.guide) if set(job.guide) <= set(names) else []


def _alignment_warnings(job: Job, alignment: Alignment) -> Iterator[str]:
    if names := [job.ids[frame] for frame in alignment.unregistered]:
        warning = (
            f"Too little clear ground or texture is shared to register {first_few(names)}, "
            "so the georeferencing is taken as it is"
        )
        if alignment.fillers:
            warning += ", and only gaps are filled"
        yield f"{warning}."
    if job.control and not alignment.is_on_control:
        yield (
            "Too little clear ground or texture is shared to lay this result on the others of its "
            "series, so it keeps its own position."
        )
    if alignment.lead is not None:
        yield (
            "The views differ by parallax, so the result has the geometry of "
            f"{job.ids[alignment.frames[alignment.lead]]}. The others count where they agree "
            "with it, or where the method follows their motion."
        )


def _auxiliary(job: Job, group: BandGroup) -> BandGroup | None:
    """Returns the stack's auxiliary variables on this group's grid, if there are any."""
    names = [
        str(name)
        for name, array in job.stack.data_vars.items()
        if array.attrs.get("auxiliary") and array.dims == group.variables[0].dims
    ]
    if not names:
        return None
    groups = group_bands(job.stack, names, dict.fromkeys(names, group.bands[0].psf))
    return groups[0].only(group.frames)
