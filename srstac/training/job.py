"""`train`: prepares scenes for a method's trainer, and stores what it learns."""

import logging
import os
import random
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Unpack

import pystac
import shapely
import xarray as xr

from srstac.catalog.items import footprint
from srstac.catalog.search import names
from srstac.engine.scenes import prepare_scenes
from srstac.engine.settings import Settings, check_fit
from srstac.errors import NoFramesError, ReadError, UsageError, WriteError
from srstac.evaluation import Truth
from srstac.importer.images import Hints
from srstac.plugin import Needs, Scene, Trainer, Training
from srstac.plugin.model_file import Model, StoredModel, load_model, save_model
from srstac.plugin.registry import create_method, create_trainer
from srstac.process import gpu_memory_on_demand, running_methods
from srstac.progress import Report, counted, reporter
from srstac.schema import Json
from srstac.source import Selection, Source, SourceLike
from srstac.training import held_out
from srstac.training.pairs import TruthPairing, hold_out
from srstac.validation.mosaic import Mosaic

logger = logging.getLogger(__name__)

Loader = Callable[[], xr.Dataset]

SAME_PLACE_OVERLAP = 0.5  # intersection over union of two footprints; not measured


@dataclass(frozen=True, kw_only=True)
class TrainingJob:
    """A training that was asked for. Making one checks it, before anything is read."""

    trainer: Trainer[Any]
    out: Path
    scale: int = 2
    seed: int = 0
    guide: Sequence[str] = ()
    truth: Truth | None = None
    mtf: float | None = None
    start: Path | None = None
    credit: str = ""
    overwrite: bool = False

    def __post_init__(self) -> None:
        check_fit(self.trainer, self.scale, self.guide, "auto")
        if self.start and not self.trainer.fine_tunes:
            raise UsageError(
                f"{self.trainer.name} cannot fine-tune a model. "
                "Leave out the one to start from (--from, or start=)."
            )
        if self.truth and not self.trainer.model_option:
            raise UsageError(
                f"{self.trainer.name} cannot learn from a truth. Leave it out (--truth, or truth=)."
            )
        if self.truth and self.guide:
            raise UsageError(
                "A model learns from a truth or from a guide (--guide). Give only one."
            )
        if self.out.is_dir() or (self.out.exists() and not self.overwrite):
            raise UsageError(
                f"{self.out} exists. Name a new file, or allow overwriting a file (--overwrite)."
            )
        if not (self.out.parent.is_dir() and os.access(self.out.parent, os.W_OK)):
            raise WriteError(f"Cannot write in {self.out.parent}. Create it, or choose another.")

    @property
    def checkpoint(self) -> Path:
        return self.out.with_name(f"{self.out.name}.checkpoint")


def train(
    method: str,
    sources: SourceLike | Sequence[SourceLike],
    out: str | Path,
    *,
    scale: int = 2,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    guide: str | Sequence[str] = (),
    truth: Truth | str | Path | None = None,
    mtf: float | None = None,
    max_scenes: int = 100,
    start: str | Path | None = None,
    credit: str = "",
    overwrite: bool = False,
    **selection: Unpack[Selection],
) -> Path:
    """Learns a method's model, and returns its file. Called again, it resumes if interrupted.

    Args:
        method: The name of a method that has a trainer.
        sources: One or a list of: what `search` takes, items, or a stack.
        out: The model file to write. Its checkpoint is kept beside it until it is done.
        scale: The output pixels to an input pixel that the model is for.
        options: The method's training options, which `srstac train --help` lists.
        seed: Seeds the choice of scenes and the trainer.
        guide: Finer bands, as a real truth for the others.
        truth: Finer images of the same ground on any grids, in a file, a folder or a catalog. They
            are aligned, given the scenes' light and cleared of change. A fifth of the places is
            held out, and the gain there over the shipped model is logged and kept in the file.
        mtf: The sensor's transfer at Nyquist, if not its usual one.
        max_scenes: Of more scenes than this, a random choice is used.
        start: A model to fine-tune.
        credit: The credit for the data, to be kept in the file.
        overwrite: Whether to replace `out` if it exists.
        **selection: Arguments of `search` and `load`.

    Returns:
        The path of the model file.

    >>> small = {"atoms": 16, "patches": 2000, "iterations": 2}
    >>> srstac.train("scsr", SAMPLE, "mine.safetensors", bands="red", options=small).exists()
    True
    """
    started = time.perf_counter()
    trainer = create_trainer(method, options or {})
    if truth is not None and not isinstance(truth, Truth):
        truth = Truth(truth)
    job = TrainingJob(
        trainer=trainer, out=Path(out), scale=scale, seed=seed, guide=names(guide), mtf=mtf,
        start=Path(start) if start else None, truth=truth, credit=credit, overwrite=overwrite,
    )  # fmt: skip
    is_many = isinstance(sources, list | tuple) and not all(
        isinstance(x, pystac.Item) for x in sources
    )
    origins: Any = sources if is_many else [sources]
    mosaic = job.truth and _mosaic(job.truth, job.out)
    stacks = []
    scene_count = 0
    for origin in origins:
        source = Source(origin, selection)
        source.refuse_as_output([str(out)])
        groups = [[]] if source.is_stack else _by_scene(source.items, trainer.needs)
        scene_count += len(groups)
        near = (items for items in groups if not mosaic or _may_have_truth(items, mosaic))
        stacks += [partial(source.load, job.guide, items) for items in near]
    if len(stacks) > max_scenes:
        logger.info(
            "Using %d of %d scenes, which is the limit (--max-scenes, or max_scenes=).",
            max_scenes,
            len(stacks),
        )
        stacks = random.Random(seed).sample(stacks, max_scenes)

    start_model = load_model(job.start, trainer.name) if job.start else None
    with reporter(True) as report, gpu_memory_on_demand(), running_methods():
        if mosaic:
            pairing = _paired(job, mosaic, stacks, report)
            model, record = _learn_from_truths(job, pairing, scene_count, start_model, report)
        else:
            model, record = _learn(job, _scenes(job, stacks, report), start_model, report)
    save_model(job.out, trainer.name, model, record)
    job.checkpoint.unlink(missing_ok=True)

    scenes = counted(record["truth"]["scenes"] if mosaic else len(record["scenes"]), "scene")
    logger.info("Wrote %s\n  from %s, in %.0f s", job.out, scenes, time.perf_counter() - started)
    if mosaic:
        held_out.announce(record["held_out"])
    return job.out


def _learn(
    job: TrainingJob,
    scenes: Sequence[Scene],
    start: StoredModel | None,
    report: Report,
    truth: Json | None = None,
) -> tuple[Model, Json]:
    """Trains or resumes, and returns the model and the record of what made it.

    `truth` describes the user's truth, if the scenes have it as their guides.
    """
    checkpoint = None
    if job.checkpoint.exists():
        checkpoint = load_model(job.checkpoint, job.trainer.name)
        _keep_earlier_defaults(job.trainer, checkpoint.training.get("options", {}))
    record = {
        "options": job.trainer.options.model_dump(mode="json"),
        "scale": job.scale,
        "seed": job.seed,
        "guide": list(job.guide),
        "mtf": job.mtf,
        "start_sha256": start and start.sha256,
        "scenes": [_summary(scene) for scene in scenes],
    }
    if truth:
        record["truth"] = truth
    training = Training(
        scenes=scenes,
        scale=job.scale,
        seed=job.seed,
        start=start,
        checkpoint=checkpoint and _resumed(job, checkpoint, record),
        save_checkpoint=lambda model: save_model(job.checkpoint, job.trainer.name, model, record),
        report=report,
        has_truths=bool(truth),
    )
    model = job.trainer.train(training)
    return model, record | {"credit": job.credit, "srstac_version": version("srstac")}


def _learn_from_truths(
    job: TrainingJob,
    pairing: TruthPairing,
    scene_count: int,
    start: StoredModel | None,
    report: Report,
) -> tuple[Model, Json]:
    """Does what `_learn` does on most plots, and adds the score on the others to the record."""
    truth = pairing.summary(scene_count)
    plots, unseen = hold_out(pairing.plots, job.seed)
    scenes = [scene for plot in plots for scene in plot.scenes()]
    start = job.trainer.adapt(scenes, start)
    model, record = _learn(job, scenes, start, report, truth)
    if start:  # whose data lives on in the model
        record["credit"] = f"{job.credit} {start.training.get('credit', '')}".strip()
    with TemporaryDirectory(prefix="srstac-") as folder:
        path = Path(folder, job.out.name)
        save_model(path, job.trainer.name, model, record)
        trained = create_method(job.trainer.name, {str(job.trainer.model_option): path})
        record["held_out"] = held_out.score(unseen, trained, report)
    return model, record


def _mosaic(truth: Truth, out: Path) -> Mosaic:
    """Lists the truth's images, none of which may be replaced by the model."""
    if isinstance(truth.source, xr.Dataset):
        raise UsageError("To train on, the truth has to be in files or a catalog. Give its path.")
    hints = Hints(bands=names(truth.bands), nodata=truth.nodata)
    mosaic = Mosaic.of(truth.source, hints, truth.radiometry)
    Source(mosaic.items, {}).refuse_as_output([str(out)], truth.source)
    return mosaic


def _may_have_truth(items: Sequence[pystac.Item], mosaic: Mosaic) -> bool:
    """Tells whether a scene is worth loading: it meets the truth, or does not say where it lies."""
    outlines = [footprint(item) for item in items]
    return not (outlines and all(outlines)) or len(mosaic.covers(outlines)) > 0


def _paired(
    job: TrainingJob, mosaic: Mosaic, stacks: Sequence[Loader], report: Report
) -> TruthPairing:
    """Pairs each stack that loads with the truth."""
    assert job.truth is not None
    settings = Settings(method=job.trainer.name, scale=job.scale, mtf=job.mtf)
    pairing = TruthPairing(
        mosaic, settings, len(stacks), job.seed, job.truth.register, bool(job.truth.bands)
    )
    _for_each(stacks, pairing.add, report)
    pairing.check_band_order()
    return pairing


def _scenes(job: TrainingJob, stacks: Sequence[Loader], report: Report) -> list[Scene]:
    """Prepares each stack that loads."""
    scenes = []

    def prepare(stack: xr.Dataset) -> None:
        guide = [name for name in job.guide if name in stack]  # only some have a finer truth
        settings = Settings(method=job.trainer, scale=job.scale, guide=guide, mtf=job.mtf)
        scenes.extend(prepare_scenes(settings.job(stack), {}, [job.scale]))

    _for_each(stacks, prepare, report)
    if not scenes:
        raise NoFramesError("There is nothing to train on. Widen the search.")
    return scenes


def _for_each(stacks: Sequence[Loader], use: Callable[[xr.Dataset], None], report: Report) -> None:
    """Loads and uses each stack. It leaves out any without readable, clear frames, but not all."""
    failures = 0
    for index, load in enumerate(stacks):
        report("Preparing scenes", index, len(stacks))
        try:
            use(load())
        except (NoFramesError, ReadError) as error:
            failures += 1
            if failures == len(stacks):
                raise
            logger.warning("Leaving out scene %d of %d. %s", index + 1, len(stacks), error)


def _summary(scene: Scene) -> dict[str, Any]:
    return {
        "frames": [frame.id for frame in scene.frames],
        "bands": [band.name for band in scene.bands],
        "shape": list(scene.shape),
    }


def _keep_earlier_defaults(trainer: Trainer[Any], stored: dict[str, Any]) -> None:
    """Lets a training that an earlier release began, with fewer options, end as it was meant to."""
    if stored.keys() < trainer.options_model.model_fields.keys():
        given = trainer.options.model_dump(exclude_unset=True)
        trainer.options = trainer.options_model.model_validate(stored | given)


def _resumed(job: TrainingJob, checkpoint: StoredModel, record: Mapping[str, Any]) -> Model:
    """Returns the checkpoint, if it is from the very training that `record` describes."""
    stored = checkpoint.training
    stored = {**stored, "options": record["options"] | stored.get("options", {})}
    if changed := [key for key, value in record.items() if stored.get(key) != value]:
        raise UsageError(
            f"{job.checkpoint} is from a training that differs in: {', '.join(changed)}. "
            "Repeat that command to resume it, or delete the file to start anew."
        )
    logger.info("Resuming from %s", job.checkpoint)
    return checkpoint


def _by_scene(items: Sequence[pystac.Item], needs: Needs) -> list[list[pystac.Item]]:
    """Groups items into scenes: one alone, or all of a collection that show the same place."""
    groups: list[list[pystac.Item]] = []
    for item in sorted(items, key=lambda item: item.id):
        matching = (
            group for group in groups if not needs.single_frame and _same_place(group[0], item)
        )
        if group := next(matching, None):
            group.append(item)
        else:
            groups.append([item])
    return groups


def _same_place(one: pystac.Item, other: pystac.Item) -> bool:
    if one.collection_id != other.collection_id:
        return False
    if not (one.geometry and other.geometry):
        return not (one.geometry or other.geometry)
    a, b = (shapely.geometry.shape(item.geometry).envelope for item in (one, other))
    return bool(a.intersection(b).area >= SAME_PLACE_OVERLAP * a.union(b).area)
