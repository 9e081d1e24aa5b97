"""The record of a finished run: what was used, and what was gained."""

import logging
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import cast

import numpy as np
import xarray as xr

from srstac.engine.ids import job_digest
from srstac.engine.plan import Plan
from srstac.engine.raw_samples import UNPROVEN, lattice_use
from srstac.engine.reader import TileReader
from srstac.engine.store import TileResult
from srstac.engine.tile import GridPlan
from srstac.imaging import Floats
from srstac.plugin import Scene
from srstac.progress import first_few
from srstac.quality.consistency import impossible_levels, misfit
from srstac.quality.findings import headline, quality_warnings
from srstac.quality.metrics import Sums, significant
from srstac.quality.summary import Contribution, MeasuredGrid, summarise
from srstac.schema import DroppedFrame, Json, LatticeUse, Record, UsedFrame
from srstac.stack.indices import formulas
from srstac.stack.model import FrameSource, pixel_m

logger = logging.getLogger(__name__)


def make_record(plan: Plan, totals: Sequence[TileResult]) -> Record:
    """Makes the record of a run, and logs what went wrong, apart from what loading has said."""
    job = plan.job
    scene = plan.grids[0].scene
    reasons = {job.ids[frame]: why for frame, why in plan.dropped.items()}
    used = {job.ids[frame] for frame in plan.grids[0].frames} | reasons.keys()
    unused = {name: f"{job.method.name} uses one frame" for name in job.ids if name not in used}
    measured = []
    warnings = []
    checksums: dict[str, str] = {}
    for grid, total in zip(plan.grids, totals, strict=True):
        sums = total.sums
        names = [band.name for band in grid.scene.bands]
        measured.append(MeasuredGrid(grid.scene, sums, grid.enlargement, pixel_m(grid.group.grid)))
        unseen = (name for name, seen in zip(names, sums["seen"], strict=True) if not seen)
        warnings += [*grid.scene.warnings, *(f"The band {n!r} has no clear pixel." for n in unseen)]
        warnings += impossible_levels(sums, {band.name: band.units for band in grid.scene.bands})
        if sums.get("tiles") == len(list(grid.tiling)):  # those of an earlier release have none
            checksums |= {n: f"{x:016x}" for n, x in zip(names, sums["checksums"], strict=True)}
    if lost := job.metadata.transient:
        warnings.append(
            f"The result is incomplete: {first_few(lost)} could not be read for now. "
            "Run the same command later to complete it."
        )
    failed = {*job.metadata.unreadable, *lost}
    helpers = [_reader(grid.scene).helpers for grid in plan.grids]
    reference = None
    if scene.reference is not None:
        reference = scene.frames[scene.reference].id
    shares = _shares(plan.grids[0], totals[0].sums)
    contributions = [
        Contribution(job.ids[frame], _nodes_px(plan.grids[0], frame)[0], share)
        for frame, share in shares.items()
    ]
    aligned_to = []
    if job.control and _reader(scene).alignment.is_on_control:
        aligned_to = list(job.control.frames)
    fitted = {fit["id"] for x in plan.grids if x.refinement for fit in x.refinement.facts}
    guide_frames = [frame for frame in job.described_guides if frame.id in fitted]
    guide_ids = {name for frame in guide_frames for name in (frame.id, *frame.items)}
    record = Record(
        digest=job_digest(job),
        method=job.method.name,
        method_reason=job.method_reason,
        options=job.method.options.model_dump(mode="json"),
        scale=job.scale,
        reference=reference,
        guide=list(job.guide),
        guide_frames=guide_frames,
        helper_bands=[band.name for reader in helpers if reader for band in reader.group.bands],
        indices=formulas(job.outputs),
        blur=dict(job.blur),
        sharpness=job.sharpness,
        frames=[_used_frame(plan, measured, frame, share) for frame, share in shares.items()],
        aligned_to=aligned_to,
        filled_share=significant(totals[0].sums.get("filled", [0])[0] / np.prod(scene.shape)),
        dropped=[
            DroppedFrame(id=name, reason=reason, transient=name in lost, failed=name in failed)
            for name, reason in (job.metadata.dropped | unused | reasons).items()
            if name not in guide_ids
        ],
        incomplete=bool(lost),
        quality=summarise(measured, contributions, job.scale),
        facts=_facts(plan),
        warnings=[*job.metadata.warnings, *dict.fromkeys(warnings)],
        checksums=checksums,
    )
    record.headline = headline(record)
    record.warnings += quality_warnings(record)
    for name, reason in reasons.items():
        logger.warning("Dropped %s: %s", name, reason)
    for warning in record.warnings[len(job.metadata.warnings) :]:
        logger.warning("%s", warning)
    return record


def _reader(scene: Scene) -> TileReader:
    return cast(TileReader, scene.read)


def _facts(plan: Plan) -> Json:
    """Returns the method's facts of its finest grid, and those of another method under its name."""
    own = next(grid for grid in plan.grids if grid.method.name == plan.job.method.name)
    facts = dict(own.method.describe(own.state))
    for grid in plan.grids:
        if grid.refinement:
            facts.setdefault("guide_frames", []).extend(grid.refinement.facts)
        if plan.job.wide and grid.method.name != own.method.name:
            solved = {"bands": [x.name for x in grid.scene.bands], "guide": [*plan.job.wide.guide]}
            facts.setdefault(grid.method.name, []).append(
                solved | {**grid.method.describe(grid.state)}
            )
    return facts


def _shares(finest: GridPlan, sums: Sums) -> dict[int, float]:
    """Returns the share of the result's pixels to which each frame of the stack lent detail."""
    own = sums["trusted"].sum(axis=1) / max(sums["seen"].sum(), 1)
    shares = dict(zip(finest.group.frames, own.tolist(), strict=True))
    lent = sums.get("lent", np.zeros(len(finest.frames))) / max(sums["seen"][0], 1)
    return dict(zip(finest.frames, lent.tolist(), strict=True)) | shares


def _nodes_px(grid: GridPlan, frame: int) -> Floats:
    """Returns the motion (band or 1, 2, rows, cols) of a frame of the stack."""
    reader = grid.series.readers[frame] if grid.series else _reader(grid.scene)
    alignment = grid.filler.alignment if grid.filler else reader.alignment
    return np.asarray(alignment.only(frame).motion.nodes_px[0])


def _used_frame(
    plan: Plan, measured: Sequence[MeasuredGrid], frame: int, share: float
) -> UsedFrame:
    """Describes a frame of the stack for the record."""
    job = plan.job
    finest = plan.grids[0]
    name = job.ids[frame]
    source = job.metadata.frames.get(name, FrameSource())
    # A date that only lends in a series, or fills clouds, is never compared with the result.
    own = finest.group.frames.index(frame) if frame in finest.group.frames else None
    shifts, radiometry = {}, {}
    misfits: dict[str, float | None] = {}
    for grid, (scene, sums, *_) in zip(plan.grids, measured, strict=True):
        means = _nodes_px(grid, frame).mean(axis=(2, 3))
        for index, band in enumerate(scene.bands):
            dy, dx = (round(float(shift), 3) + 0.0 for shift in means[index % len(means)])
            shifts[band.name] = (dy, dx)
            declared = dict(source.radiometry.get(band.name, {}))
            if data_type := source.data_types.get(band.name):
                declared["data_type"] = data_type
            misfits[band.name] = None
            if own is not None:
                declared["matched_gain"] = significant(scene.radiometry.gain[own, index])
                declared["matched_bias"] = significant(scene.radiometry.bias[own, index])
                misfits[band.name] = misfit(sums, own, index)
            radiometry[band.name] = declared
    if own is None:
        lattice = _lent_lattice(finest, measured[0].sums, frame)
    else:
        lattice = lattice_use(job, [(_reader(x.scene), x.sums) for x in measured], own)
    nodes_px = _nodes_px(finest, frame)
    bend_px = np.abs(nodes_px - nodes_px.mean(axis=(2, 3), keepdims=True)).max()
    return UsedFrame(
        id=name,
        acquired=_acquired(job.stack, frame),
        acquired_until=source.until,
        hrefs=source.hrefs,
        items=source.items,
        files_digest=source.files_digest or None,
        shift_px=shifts,
        bend_px=round(float(bend_px), 3),
        radiometry=radiometry,
        trusted_share=significant(share),
        misfit=misfits,
        lattice=lattice,
    )


def _lent_lattice(finest: GridPlan, sums: Sums, frame: int) -> LatticeUse:
    """Says over what share of the pixels that a date of the series lent its lattice was used."""
    if finest.series is None:
        return LatticeUse(share=0, reason="it only fills clouds")
    date = finest.frames.index(frame)
    if raw := sums["lent_raw"][date]:
        return LatticeUse(share=significant(raw / sums["lent"][date]))
    if sums["lent"][date]:
        return LatticeUse(share=0, reason=UNPROVEN)
    return LatticeUse(share=0, reason="it borrows in the same turn, or is clear only elsewhere")


def _acquired(stack: xr.Dataset, frame: int) -> datetime | None:
    time = stack["time"].values[frame]
    if not isinstance(time, np.datetime64) or np.isnat(time):
        return None
    naive: datetime = time.astype("datetime64[us]").item()
    return naive.replace(tzinfo=UTC)
