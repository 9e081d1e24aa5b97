"""The plan of a run: what the method has prepared for each scene, and the tiles to make."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import shapely

from srstac.cores import one_blas_thread
from srstac.engine.blur import STATED
from srstac.engine.dates.filling import GapFiller
from srstac.engine.dates.joint import JointSeries
from srstac.engine.detail import DetailTransfer
from srstac.engine.groups import BandGroup
from srstac.engine.guides.refinement import Refinement
from srstac.engine.ids import rounded, tiles_digest
from srstac.engine.raw_samples import (
    checking_sampler,
)
from srstac.engine.reader import TileReader
from srstac.engine.scenes import register_frames, scenes_of, sharpened_guide
from srstac.engine.settings import Job
from srstac.engine.store import TileStore
from srstac.engine.tile import GridPlan, Preview
from srstac.imaging import ForwardModel
from srstac.imaging.compiling import working_on
from srstac.plugin import Needs, Scene, is_radar
from srstac.windows import Tiling

MAX_TILE_SAMPLES = 4_000_000  # 12 frames of 4 bands in the usual tile; 32 then stay under 1.5 GB
MAX_LENT_SAMPLES = 6_000_000  # the same where a method solves only the reference's raw samples
LEAST_TILE_PX = 64  # not measured


@dataclass(frozen=True, eq=False)
class Plan:
    job: Job
    grids: Sequence[GridPlan]  # the finest first
    dropped: Mapping[int, str]  # why, by frame of the stack


def make_plan(job: Job, store: TileStore, unreadable: Mapping[int, str]) -> Plan:
    """Registers and calibrates the frames, lets the method prepare, and lays out the tiles.

    `unreadable` has the frames of the stack to leave out, each with the reason.
    """
    dropped = dict(unreadable)
    grids: list[GridPlan] = []
    with working_on(job.sample_count):
        registered = register_frames(job, dropped)
        scenes = scenes_of(job, registered, job.method.needs.scales)
        for scene, group in zip(scenes, registered.groups, strict=True):
            finest = grids[0] if grids else None
            grids.append(plan_grid(job, scene, store, finest, registered.filler(job, group)))
    return Plan(job, grids, dropped)


def plan_grid(
    job: Job,
    scene: Scene,
    store: TileStore,
    finest: GridPlan | None,
    filler: GapFiller | None,
    series: JointSeries | None = None,
) -> GridPlan:
    """Lets the method prepare a scene, and lays out its tiles.

    Args:
        job: The run.
        scene: The frames of one grid.
        store: That of the whole job.
        finest: The plan of the finest grid, unless this is that.
        filler: What fills the reference's clouds, if anything.
        series: The dates that are solved together with the scene's, if any.
    """
    reader = cast(TileReader, scene.read)
    group = reader.group
    job = job.solving(group.bands[0].name)
    finest_group = finest.group if finest else group
    state = job.method.prepare(scene)
    with one_blas_thread():
        refinement = Refinement.fit(job, scene, group)
    ratio = finest_group.nesting_in(group)[0]
    enlargement = job.scale * ratio // scene.scale
    transfer = None
    tile_px = usual_px = job.tile_size or job.method.needs.tile_px
    names = sharpened_guide(job, finest_group)
    if finest and enlargement > 1 and names and not job.is_wide(group.bands[0].name):
        sharpened = partial(finest.finished, names)
        guide_sensor = ForwardModel([job.psfs[name] for name in names], job.scale)
        transfer = DetailTransfer.fit(scene, sharpened, guide_sensor, enlargement)
        tile_px = job.tile_size or tile_px * 2 // max(enlargement, 2)  # for the same memory
    halo_px = _halo_px(job.method.needs, scene)
    plane_count = series.plane_count if series else len(scene.frames) * len(scene.bands)
    solves_one_date = scene.sampling and scene.reference is not None and not series
    limit = MAX_LENT_SAMPLES if solves_one_date else MAX_TILE_SAMPLES
    tile_px = job.tile_size or min(tile_px, _affordable_px(limit, plane_count, halo_px))
    seam_correction = reader.seam_correction
    departures: list[Any] = []
    if tile_px != usual_px:
        departures.append(tile_px)
    if seam_correction:
        departures.append(rounded(seam_correction.nodes))
    if series:
        departures.append([job.ids[frame] for frame in series.mixes])
    return GridPlan(
        method=job.method,
        state=state,
        scene=scene,
        group=group,
        tiling=Tiling.of(scene.shape, tile_px),
        halo_px=halo_px,
        store=store / tiles_digest(job.method, scene, state, *departures),
        ratio=ratio,
        enlargement=enlargement,
        transfer=transfer,
        seam_correction=seam_correction,
        suppresses_artefacts=_suppresses_artefacts(job, group, reader.guide is not None),
        is_finest=finest is None,
        aoi=shapely.from_wkt(job.metadata.aoi),
        preview=finest.preview if finest else Preview.of(scene),
        sample_count=job.sample_count,
        sampler=reader.sampler or checking_sampler(job, group),
        filler=filler,
        series=series,
        refinement=refinement,
    )


def _halo_px(needs: Needs, scene: Scene) -> int:
    if scene.sampling and needs.raw_halo_px is not None:
        return needs.raw_halo_px
    return math.ceil(needs.halo_px * scene.bands[0].sample_px)


def _affordable_px(sample_limit: int, plane_count: int, halo_px: int) -> int:
    """Returns a tile's largest side, which many frames and bands lower to save memory."""
    side = math.sqrt(sample_limit / plane_count) - 2 * halo_px
    return max(int(side) // 8 * 8, LEAST_TILE_PX)


def _suppresses_artefacts(job: Job, group: BandGroup, is_guided: bool) -> bool:
    """Tells whether fringes and halos are taken out of the method's result.

    They are not where the user states the blur, nor for detail from a guide or radar's speckle.
    """
    return (
        job.method.needs.restraint
        and not is_guided
        and not any(is_radar(band.units) for band in group.bands)
        and not any(job.blur[band.name].source in STATED for band in group.bands)
    )
