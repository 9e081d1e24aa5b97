"""Digests that tell whether two runs, or two plans of one run, are the same."""

import hashlib
import json
from collections.abc import Sequence
from importlib.metadata import entry_points, version
from pathlib import Path
from typing import Any

import numpy as np

from srstac.engine.blur import STATED
from srstac.engine.plan import Part
from srstac.engine.request import Request
from srstac.record import digest_of
from srstac.stack.model import grid_of

_FREQUENCIES = np.array([0.1, 0.3, 0.5])


def request_digest(request: Request) -> str:
    """Of the inputs and the options. It ends the item's id."""
    options, stack = request.method.options, request.stack
    grids = {name: grid_of(stack[name]) for name in [*request.bands, *request.guide]}
    return digest_of(
        request.method.name,
        options.model_dump(mode="json"),
        [_file_digest(value) for _, value in options if isinstance(value, Path)],
        request.scale,
        request.reference,
        request.guide,
        request.tile_size,
        {n: _rounded(p.transfer(_FREQUENCIES, _FREQUENCIES).real) for n, p in request.psfs.items()},
        {name: [str(g.crs), g.transform[:6], g.shape.yx] for name, g in grids.items()},
        request.ids,
        [str(time) for time in stack["time"].values],
        [[x.radiometry, x.files_digest] for x in request.lineage.frames.values()],
        request.lineage.aoi,
        # A stated blur means what it always did, so such a run keeps its id and its stored tiles.
        *(name for name, blur in request.blur.items() if blur.source not in STATED),
    )


def plan_digest(request: Request, part: Part) -> str:
    """Of what else could make a finished tile unfit: the software, and what was measured."""
    scene = part.scene
    return digest_of(
        _versions(type(request.method).__module__),
        [band.name for band in scene.bands],
        [frame.id for frame in scene.frames],
        [_rounded(x) for x in (scene.motion.nodes_px, scene.radiometry.gain)],
        json.dumps(request.method.describe(part.state), default=str),
    )


def _versions(module: str) -> Sequence[str]:
    package = module.partition(".")[0]
    entries = [e for e in entry_points(group="srstac") if e.module.partition(".")[0] == package]
    return [version("srstac"), *(entry.dist.version for entry in entries if entry.dist)]


def _file_digest(path: Path) -> str | None:
    try:
        return hashlib.sha256(path.expanduser().read_bytes()).hexdigest()
    except OSError:  # the method says what is wrong with it
        return None


def _rounded(values: np.ndarray) -> Any:
    """Coarsely, so that another machine's last digits do not count."""
    return (np.round(np.asarray(values, float), 3) + 0.0).tolist()
