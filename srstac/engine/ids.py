"""The digests that tell which stored items, collections and tiles a run may take for its own.

Each answers another question. What was stored has to keep its name, so an input that a later
release added counts only where it departs from its default.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from srstac.catalog.aoi import area_from
from srstac.catalog.search import names
from srstac.catalog.sensors import lattices_for
from srstac.engine.blur import STATED
from srstac.engine.settings import FileFormat, Job, Settings
from srstac.imaging import Psf
from srstac.io.hrefs import picking_query, redact
from srstac.plugin import Method, Scene
from srstac.plugin.registry import installed_entries
from srstac.schema import CONVERTED_FROM, Json, digest_of
from srstac.source import Source
from srstac.stack.model import grid_of
from srstac.stack.partition import Partition

COLLECTION_DIGITS = 8
# In cycles per pixel. A blur is told by its transfer there.
_FREQUENCIES = np.array([0.1, 0.3, 0.5])


def job_digest(job: Job) -> str:
    """Returns the digest of a job's inputs and options, with which its item's id ends."""
    options = job.method.options
    stack = job.stack
    grids = {name: grid_of(stack[name]) for name in [*job.bands, *job.guide]}
    later_inputs = {
        "revision": job.method.revision,
        "lattices": _lattices(job),
        "helpers": _transfers(job.helper_psfs),
        "extras": job.extras_digest,
        "descriptions": _descriptions(job),
        "outputs": [x if isinstance(x, str) else [x.name, x.formula] for x in job.outputs],
        "guide dates": [[x.id, x.files_digest, x.bands] for x in job.described_guides],
        "filled": job.fills_clouds,
        "wide": job.wide and [job.wide.names, job.wide.guide, job.wide.method.revision],
        "control": job.control and [[x.id, x.shift_px] for x in job.control.frames],
    }
    return digest_of(
        job.method.name,
        options.model_dump(mode="json"),
        [_file_digest(value) for _, value in options if isinstance(value, Path)],
        job.scale,
        job.reference,
        job.guide,
        job.tile_size,
        _transfers({**job.guide_psfs, **job.psfs}),
        {name: [str(g.crs), g.transform[:6], g.shape.yx] for name, g in grids.items()},
        job.ids,
        [str(time) for time in stack["time"].values],
        [[_as_first_recorded(x.radiometry), x.files_digest] for x in job.metadata.frames.values()],
        job.metadata.aoi,
        # A stated blur means what it always did, so such a run keeps its id and its tiles.
        *(name for name, blur in job.blur.items() if blur.source not in STATED),
        *job.file_format.non_default_values,
        *({name: value} for name, value in later_inputs.items() if value),
    )


def written_digest(made_digest: str, content_digest: str, file_format: FileFormat) -> str:
    """Returns the digest of a result that `write` is given, whose pixels may have been edited."""
    return digest_of(made_digest, content_digest, *file_format.non_default_values)


def tiles_digest(method: Method[Any, Any], scene: Scene, state: Any, *departures: Any) -> str:
    """Returns the digest of what else could make a job's finished tiles unfit.

    That is the software, what was measured on the scene, and any `departures` from the usual plan.
    """
    revision = [{"revision": method.revision}] if method.revision else []
    return digest_of(
        _versions(type(method).__module__),
        [band.name for band in scene.bands],
        [frame.id for frame in scene.frames],
        [rounded(x) for x in (scene.motion.nodes_px, scene.radiometry.gain)],
        json.dumps(method.describe(state), default=str),
        *departures,
        *revision,
    )


def request_digest(part: Partition, imagery: Source, settings: Settings) -> str:
    """Returns the digest of what an item is asked to show, whatever frames are found for it.

    In a series, the collection stands for all but the place and the period.
    """
    asked = imagery.selection
    place = place_of(part, imagery)
    if part.period:
        return digest_of(place, part.period)
    chosen = {k: str(x) for k, x in asked.items() if k not in ("access", "aoi", "bbox") and x}
    origin: str | list[str]
    if imagery.is_address:
        origin = redact(str(imagery.origin))
        if query := picking_query(str(imagery.origin)):
            origin += f"?{query}"
    else:
        origin = sorted(item.id for item in part.items)
    method = [settings.method_name, settings_key(settings, asked)]
    return digest_of(place, origin, chosen, method, settings.scale)


def place_of(part: Partition, imagery: Source) -> list[str | None] | None:
    """Describes the ground that an item is asked to show, or returns None without an area."""
    asked = imagery.selection
    area = part.cell or area_from(asked.get("bbox"), asked.get("aoi"))
    return [area.crs, area.shape.wkt] if area else None


def collection_digest(parts: Sequence[Partition], imagery: Source, settings: Settings) -> str:
    """Returns the digest of a grid or a series, which runs over other periods and areas share."""
    sources = sorted({item.collection_id or "" for part in parts for item in part.items})
    bands = names(imagery.selection.get("bands"))
    return digest_of(sources, bands, settings_key(settings, imagery.selection))[:COLLECTION_DIGITS]


def settings_key(settings: Settings, selection: Mapping[str, Any]) -> list[Any]:
    """Lists all but the method and the scale that makes results unlike each other."""
    options = settings.options
    if not isinstance(settings.method, str):
        options = settings.method.options.model_dump(exclude_unset=True)
    as_typed = {name: _as_typed(value) for name, value in options.items()}
    key = [as_typed, settings.guide, settings.mtf, str(settings.psf)]
    key += [selection.get("decibels", False), selection.get("mask", True)]
    if settings.sharpness != 1:
        key.append(settings.sharpness)
    if settings.may_ask_for_raw_samples:
        if not settings.raw_samples:
            key.append("no raw samples")
        elif not settings.helper_bands:
            key.append("no helper bands")
    if settings.fill_clouds:
        key.append("filled")
    if not settings.align:
        key.append("own position")
    return key + settings.file_format.non_default_values


def rounded(values: np.ndarray) -> Any:
    """Rounds values coarsely, so that another machine's last digits do not count."""
    return (np.round(np.asarray(values, float), 3) + 0.0).tolist()


def _as_typed(value: Any) -> str:
    """Spells an option's value as the command line does."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)


def _lattices(job: Job) -> list[Json]:
    """Lists the profiles of all lattices that the frames are searched for."""
    if not job.raw_samples:
        return []
    sensors = map(job.sensor_name, range(len(job.ids)))
    lattices = (x for sensor in dict.fromkeys(sensors) for x in lattices_for(sensor))
    return [lattice.model_dump(mode="json") for lattice in lattices]


def _descriptions(job: Job) -> list[Any]:
    """Lists what a method is told about the frames and bands. Interpolation heeds none of it."""
    if job.method.name == "bicubic":
        return []
    frames = [[frame.sensor, frame.properties] for frame in job.metadata.frames.values()]
    bands = [[x.attrs.get("common_name"), x.attrs.get("units")] for x in job.stack.values()]
    return [frames, bands]


def _as_first_recorded(radiometry: Json) -> Json:
    """Drops the one field that later releases record besides, which the others imply."""
    return {
        key: _as_first_recorded(value) if isinstance(value, dict) else value
        for key, value in radiometry.items()
        if key != CONVERTED_FROM
    }


def _transfers(psfs: Mapping[str, Psf]) -> Json:
    """Describes each PSF by its transfer at a few frequencies."""
    return {n: rounded(psf.transfer(_FREQUENCIES, _FREQUENCIES).real) for n, psf in psfs.items()}


def _file_digest(path: Path) -> str | None:
    try:
        return hashlib.sha256(path.expanduser().read_bytes()).hexdigest()
    except OSError:  # the method says what is wrong with it
        return None


def _versions(module: str) -> Sequence[str]:
    """Lists the versions of srstac and of the plugin that has this module."""
    package = module.partition(".")[0]
    entries = [e for e, _ in installed_entries() if e.module.partition(".")[0] == package]
    return [version("srstac"), *(entry.dist.version for entry in entries if entry.dist)]
