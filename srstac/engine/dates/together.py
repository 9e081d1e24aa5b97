"""Plans the dates of a series so that each frame is read, registered and searched once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

from srstac.cores import map_on_cores, one_blas_thread
from srstac.engine.dates.control import without_bends
from srstac.engine.dates.joint import JointSeries
from srstac.engine.groups import BandGroup, clear_windows
from srstac.engine.plan import Plan, plan_grid
from srstac.engine.raw_samples import borrowing, lending_windows, reference_with_helpers
from srstac.engine.reader import TileReader
from srstac.engine.scenes import Registered, prepare_scene, register_frames
from srstac.engine.settings import Job
from srstac.engine.store import TileStore
from srstac.engine.tile import GridPlan
from srstac.imaging import Motion
from srstac.imaging.device import Device
from srstac.imaging.lattice.design import Kernel
from srstac.imaging.lending import DetailPatterns, SharedLending, shared_mixes
from srstac.plugin import Scene
from srstac.windows import Window

UNPLACED = "it shares too little clear ground or detail with the other dates to lend any"


def may_solve_together(job: Job) -> bool:
    """Tells whether the frames of a series can be solved together, if they have a lattice."""
    takes_one_too = job.method.needs.min_frames == 1 and not job.takes_one_frame
    return bool(job.control) and job.raw_samples and takes_one_too and len(job.ids) > 1


def plan_together(
    job: Job, stores: Mapping[int, TileStore], unreadable: Mapping[int, str]
) -> dict[int, Plan]:
    """Plans the frames that have a store, each as the reference, with all the others as lenders.

    Returns the plans by frame of the stack. A frame that has to be solved on its own has none.
    """
    dropped = dict(unreadable)
    registered = register_frames(replace(job, reference=None), dropped)
    alignment = registered.alignment
    kernels = [registered.kernel(job, group) for group in registered.groups]
    if alignment.has_parallax or kernels[0] is None:
        return {}
    dates = _dates(registered)
    scenes = _scenes(job, dates, registered.groups[0], kernels[0])
    series = _series(job, scenes, registered.windows)
    # A date that is like no other may be registered wrongly.
    dropped |= {frame: UNPLACED for frame in alignment.frames if frame not in series.mixes}
    dates = {frame: dates[frame] for frame in series.mixes}
    series = replace(series, readers={frame: series.readers[frame] for frame in dates})
    jobs = {frame: replace(job, reference=frame) for frame in stores if frame in dates}
    if not jobs:
        return {}

    motions = Motion.stack([date.alignment.motion for date in dates.values()])
    motion = Motion(motions.nodes_px[:, 0], motions.shape)
    placed = replace(registered, alignment=replace(alignment, frames=list(dates), motion=motion))

    grids: dict[int, list[GridPlan]] = {frame: [] for frame in jobs}
    for group, kernel in zip(registered.groups, kernels, strict=True):
        if group is not registered.groups[0]:
            scenes = _scenes(job, dates, group, kernel)
            series = _series(job, scenes, registered.on(group)[2])
        for frame, own in grids.items():
            scene = _borrowing_scene(scenes[frame], series, frame)
            finest = own[0] if own else None
            filler = placed.filler(jobs[frame], group)
            own.append(plan_grid(jobs[frame], scene, stores[frame], finest, filler, series))
        for own in grids.values():
            own[-1].join([other[-1] for other in grids.values()])
    return {frame: Plan(jobs[frame], own, dropped) for frame, own in grids.items()}


def _dates(registered: Registered) -> dict[int, Registered]:
    """Sets each frame that was registered apart, in its place and with windows of its own."""
    alignment = registered.alignment
    dates = {}
    for frame in alignment.frames:
        windows = clear_windows(registered.groups[0].only([frame]), frame)
        if windows and frame not in alignment.unregistered:
            own = alignment.only(frame)
            own = replace(own, motion=without_bends(own.motion))
            dates[frame] = replace(registered, alignment=own, windows=windows)
    return dates


def _scenes(
    job: Job, dates: Mapping[int, Registered], group: BandGroup, kernel: Kernel | None
) -> dict[int, Scene]:
    """Makes each date's scene of one group, as if it were alone."""

    def scene(frame: int) -> Scene:
        own = replace(job, reference=frame)
        return prepare_scene(own, dates[frame], group, kernel, job.method.needs.scales)

    with one_blas_thread():
        return dict(zip(dates, map_on_cores(scene, dates), strict=True))


def _series(job: Job, scenes: Mapping[int, Scene], windows: Sequence[Window]) -> JointSeries:
    """Measures in sample windows which dates share their detail, and in what mix."""
    readers = {frame: cast(TileReader, scene.read) for frame, scene in scenes.items()}
    sampling = next(iter(scenes.values())).sampling
    if sampling is None or len(scenes) == 1:
        return JointSeries(readers, {}, DetailPatterns([]), Device())
    windows = lending_windows(windows)
    dates = [[reference_with_helpers(x, window) for window in windows] for x in readers.values()]
    frames = list(readers)
    mixes = {frames[date]: mix for date, mix in shared_mixes(dates).items()}
    takes_gpu = job.method.needs.gpu and job.device != "cpu"
    device = Device.find("auto" if takes_gpu else "cpu")
    return JointSeries(readers, mixes, DetailPatterns(sampling.psfs), device)


def _borrowing_scene(scene: Scene, series: JointSeries, frame: int) -> Scene:
    """Returns a date's scene with a sampling that borrows, if the date is like any other."""
    if scene.sampling is None or frame not in series.mixes:
        return scene
    lending = SharedLending(series.patterns, series.mixes[frame])
    sampling = borrowing(scene.sampling, lending, len(series.mixes) - 1, scene.scale)
    return replace(scene, sampling=sampling)
