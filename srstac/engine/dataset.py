"""The result of a run as a lazy `xarray.Dataset`."""

from typing import Any

import numpy as np
import xarray as xr

from srstac.engine.settings import Job
from srstac.engine.store import StoredImage
from srstac.engine.tile import Finished, FinishedPart, Preview
from srstac.schema import Record
from srstac.stack.lazy import Repeated, lazy_planes
from srstac.stack.model import (
    ATTRIBUTE,
    BEFORE,
    FRAMES,
    PREVIEWS,
    SUPPORT,
    UNCERTAINTY,
    grid_coords,
    refine,
)
from srstac.windows import Window


def assemble(request: Job, finished: Finished, record: Record) -> xr.Dataset:
    finest = finished[0]
    grid = refine(finest.part.group.grid, request.scale)

    def variable(name: str, source: FinishedPart, **attrs: Any) -> xr.Variable:
        dtype = np.uint8 if name == SUPPORT else np.float32
        lazy = lazy_planes(("y", "x"), [source.image(f"fine/{name}")], grid.shape.yx, dtype)
        lazy.attrs = {key: value for key, value in attrs.items() if value is not None}
        lazy.encoding = {"grid_mapping": "spatial_ref"}
        return lazy

    bands = {
        band.name: variable(band.name, source, common_name=band.common_name, units=band.units)
        for source in finished
        for band in source.part.scene.bands
    }
    counts = {"long_name": "Number of frames behind each pixel"}
    layers = {
        name: variable(name, finest, **described, auxiliary=1)
        for name, described in {SUPPORT: counts, **finest.outcome.layers}.items()
    }
    attrs = {ATTRIBUTE: record.model_dump_json()}
    for key in ("platform", "constellation"):
        value, *others = (frame.properties.get(key) for frame in finest.part.scene.frames)
        if isinstance(value, str) and all(other == value for other in others):
            attrs[key] = value
    variables = {name: bands[name] for name in request.bands} | layers
    variables[UNCERTAINTY] = _uncertainty(request, finished)
    return xr.Dataset(variables, grid_coords(grid) | _previews(request, finished), attrs)


def _uncertainty(request: Job, finished: Finished) -> xr.Variable:
    """On the output grid, though each band has one value for each of its input pixels."""
    planes = {
        band.name: Repeated(
            StoredImage(store, f"{UNCERTAINTY}/{band.name}", tiling, 1),
            part.scene.scale * part.enlargement,
        )
        for part, tiling, store, _ in finished
        for band in part.scene.bands
    }
    shape = refine(finished[0].part.group.grid, request.scale).shape.yx
    lazy = lazy_planes(("band", "y", "x"), [planes[n] for n in request.bands], shape, np.float32)
    lazy.attrs = {"long_name": "Expected error, 1 sigma", "auxiliary": 1, **_units(finished)}
    lazy.encoding = {"grid_mapping": "spatial_ref"}
    return lazy


def _units(finished: Finished) -> dict[str, str]:
    """The attribute for a variable of all bands, if they share it."""
    first, *others = {band.units for source in finished for band in source.part.scene.bands}
    return {"units": first} if first and not others else {}


def _previews(request: Job, finished: Finished) -> dict[str, Any]:
    finest = finished[0]
    preview, grid = Preview.of(finest.part), finest.part.group.grid
    ids = [frame.id for frame in finest.part.scene.frames]
    homes = {band.name: source for source in finished for band in source.part.scene.bands}

    def coords(name: str, images: list[StoredImage], window: Window) -> dict[str, Any]:
        dims = (PREVIEWS[name], f"y_{name}", f"x_{name}")
        lazy = lazy_planes(dims, images, grid.shape.yx, np.float32)[:, *window.slices()]
        lazy.attrs = _units(finished)
        axes = grid_coords(grid[window.slices()], f"_{name}")
        return {name: lazy, **{dim: axes[dim].variable for dim in dims[1:]}}

    before = [homes[name].image(f"{BEFORE}/{name}", request.scale) for name in request.bands]
    frames = [finest.image(f"{FRAMES}/{index}", request.scale) for index in range(len(ids))]
    return {
        "band": list(request.bands),
        "frame": ids,
        **coords(BEFORE, before, preview.before),
        **coords(FRAMES, frames, preview.frames),
    }
