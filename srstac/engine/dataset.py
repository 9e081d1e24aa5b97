"""The result of a run as an `xarray.Dataset`, over stored tiles or over a Dask graph of them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr
from dask.delayed import delayed

from srstac.cores import keep_freed_memory
from srstac.engine.plan import Plan
from srstac.engine.store import TileResult
from srstac.engine.tile import GridPlan
from srstac.parallel import Sealed
from srstac.process import running_methods
from srstac.stack.indices import with_indices
from srstac.stack.lazy import PlaneReader, Repeated, lazy_planes
from srstac.stack.model import (
    ATTRIBUTE,
    BEFORE,
    FILLED,
    FRAMES,
    PREVIEWS,
    SUPPORT,
    UNCERTAINTY,
    grid_coords,
    refine,
)
from srstac.windows import Window

_FILLED_TITLE = "Days to the nearest date that filled the pixel; 0 where it was seen"


def as_dataset(
    plan: Plan, layers: Mapping[str, Mapping[str, Any]], record: str, in_dask: bool = False
) -> xr.Dataset:
    """Shows a plan's tiles as one dataset.

    Args:
        plan: The run's plan.
        layers: The attributes of the method's own layers, by name.
        record: The run's record as JSON.
        in_dask: Whether the tiles are yet to be made, as the chunks of Dask arrays.
    """
    finest = plan.grids[0]
    names = plan.job.bands
    box = refine(finest.group.grid, plan.job.scale)
    graphs = {grid: TileGraph(grid) for grid in plan.grids if in_dask}
    homes = {band.name: (grid, band) for grid in plan.grids for band in grid.scene.bands}
    units, *other_units = {band.units for _, band in homes.values()}
    shared = {"units": units} if units and not other_units else {}

    def variable(
        dims: Sequence[str],
        planes: Sequence[tuple[GridPlan, PlaneReader]],
        dtype: str,
        **attrs: Any,
    ) -> xr.Variable:
        if in_dask:
            arrays = [graphs[g].image(x, dtype)[: box.height, : box.width] for g, x in planes]
            pixels = np.stack(arrays) if "band" in dims else arrays[0]
            made = xr.Variable(dims, pixels)
        else:
            made = lazy_planes(dims, [plane for _, plane in planes], box.shape.yx, dtype)
        made.attrs = {key: value for key, value in attrs.items() if value is not None}
        made.encoding = {"grid_mapping": "spatial_ref"}
        return made

    def fine(grid: GridPlan, name: str, **attrs: Any) -> xr.Variable:
        plane = grid.image(f"fine/{name}", grid.factor)
        dtype = "u1" if name == SUPPORT else "f4"
        return variable(("y", "x"), [(grid, plane)], dtype, **attrs)

    def preview(name: str, images: Sequence[tuple[GridPlan, str]], window: Window) -> Any:
        dims = (PREVIEWS[name], f"y_{name}", f"x_{name}")
        if in_dask:
            made = xr.Variable(dims, np.stack([graphs[g].preview(x, window) for g, x in images]))
        else:
            planes = [grid.image(key, grid.ratio) for grid, key in images]
            made = lazy_planes(dims, planes, finest.scene.shape, "f4")[:, *window.slices()]
        made.attrs = shared
        axes = grid_coords(finest.group.grid[window.slices()], f"_{name}")
        return {name: made, **{dim: axes[dim].variable for dim in dims[1:]}}

    variables = {}
    errors = []
    for name in names:
        grid, band = homes[name]
        variables[name] = fine(grid, name, common_name=band.common_name, units=band.units)
        # On the output grid, though it has one value for each of the band's input pixels.
        errors.append((grid, Repeated(grid.image(f"{UNCERTAINTY}/{name}", 1), grid.factor)))
    counts = {"long_name": "Number of frames behind each pixel"}
    for name, described in {SUPPORT: counts, **layers}.items():
        variables[name] = fine(finest, name, **described, auxiliary=1)
    if finest.filler:
        days = _Greatest([grid.image(f"fine/{FILLED}", grid.factor) for grid in plan.grids])
        variables[FILLED] = variable(
            ("y", "x"), [(finest, days)], "f4", long_name=_FILLED_TITLE, units="d", auxiliary=1
        )
    variables[UNCERTAINTY] = variable(
        ("band", "y", "x"), errors, "f4", long_name="Expected error, 1 sigma", auxiliary=1, **shared
    )

    ids = [
        plan.job.ids[frame] for frame in (finest.frames if finest.series else finest.group.frames)
    ]
    windows = finest.preview
    coords = {**grid_coords(box), "band": list(names), "frame": ids}
    coords |= preview(BEFORE, [(homes[n][0], f"{BEFORE}/{n}") for n in names], windows.before)
    coords |= preview(FRAMES, [(finest, f"{FRAMES}/{k}") for k in range(len(ids))], windows.frames)
    attrs = {ATTRIBUTE: record}
    for key in ("platform", "constellation"):
        value, *others = (frame.properties.get(key) for frame in finest.scene.frames)
        if isinstance(value, str) and all(other == value for other in others):
            attrs[key] = value
    result = xr.Dataset(variables, coords, attrs)
    if plan.job.outputs:
        return with_indices(result, plan.job.outputs, plan.job.scale)
    return result


@dataclass(frozen=True)
class _Greatest:
    """The greatest of several planes in each pixel."""

    planes: Sequence[PlaneReader]

    def __call__(self, window: Window) -> np.ndarray:
        return np.asarray(np.fmax.reduce([plane(window) for plane in self.planes]))


class TileGraph:
    """Dask arrays with a chunk for each tile of a grid. A tile reads its own halo."""

    def __init__(self, grid: GridPlan) -> None:
        self.grid = grid
        self.shared = delayed(Sealed(grid), name=_key("plan"), traverse=False)
        self.previews = delayed(_previews)(self.shared)
        self.chunks = [
            tuple(min(size, n - start) * grid.factor for start in range(0, n, size))
            for n, size in zip(grid.tiling.shape, grid.tiling.tile_shape, strict=True)
        ]
        self.done = _map_blocks(
            _finish_tile, self.shared, chunks=[(1,) * len(x) for x in self.chunks]
        )

    def image(self, plane: PlaneReader, dtype: str) -> Any:
        """Returns a (y, x) image as a Dask array, whose chunks make their tiles first."""
        read = partial(_read_tile, plane, dtype)
        return _map_blocks(read, self.done, self.shared, chunks=self.chunks, dtype=dtype)

    def preview(self, name: str, window: Window) -> Any:
        """Returns a window of a preview from the input alone, so that it costs no tile."""
        from dask.array.core import from_delayed

        read = self.grid.preview.before.coarsened(self.grid.ratio).scaled(self.grid.ratio)
        whole = from_delayed(self.previews[name], read.shape, np.float32)
        return whole[window.slices(read)]

    def total(self) -> TileResult:
        """Runs all of the grid's tasks, and adds up their results."""
        results = [delayed(_run)(self.shared, Sealed(task)) for task in self.grid.tasks()]
        return sum(delayed(results).compute(), TileResult())


def _map_blocks(function: Any, *inputs: Any, chunks: Any, dtype: str = "u1") -> Any:
    from dask.array.core import map_blocks

    meta = np.empty((0, 0), dtype)
    return map_blocks(
        function, *inputs, chunks=tuple(chunks), dtype=dtype, meta=meta, name=_key("tile")
    )


def _key(kind: str) -> str:
    return f"srstac-{kind}-{uuid4().hex}"


def _run(grid: Sealed, task: Sealed) -> TileResult:
    if grid.is_away and "MALLOC_TRIM_THRESHOLD_" in os.environ:  # in a process of Dask's
        keep_freed_memory()
    with running_methods():
        result: TileResult = grid.value.run(task.value)
    return result


def _tile_at(grid: GridPlan, block_id: tuple[int, int]) -> Window:
    height, width = grid.tiling.tile_shape
    return Window(block_id[0] * height, block_id[1] * width, height, width)


def _finish_tile(grid: Sealed, block_id: tuple[int, int]) -> np.ndarray:
    """Makes and stores a tile, and returns a token on which its images wait."""
    _run(grid, Sealed(_tile_at(grid.value, block_id)))
    return np.ones((1, 1), "u1")


def _read_tile(
    plane: PlaneReader, dtype: str, done: np.ndarray, grid: Sealed, block_id: tuple[int, int]
) -> np.ndarray:
    """Reads one chunk of an image. `done` only makes Dask finish the tile first."""
    tile = _tile_at(grid.value, block_id)
    _run(grid, Sealed(tile))  # again, on a worker that does not see the other's store
    inside = tile.overlap(Window(0, 0, *grid.value.scene.shape))
    return np.asarray(plane(inside.scaled(grid.value.factor)), dtype)


def _previews(sealed: Sealed) -> dict[str, np.ndarray]:
    """Reads all of a grid's previews at once, by name."""
    grid: GridPlan = sealed.value
    core = grid.preview.before.coarsened(grid.ratio)
    return grid.previews(grid.scene.read(*core.grown(grid.halo_px)), core)
