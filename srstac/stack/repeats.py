"""Bands that an export repeated onto a finer grid, and how they are taken at their own size.

Earth Engine, and any resampling to the nearest pixel, gives Sentinel-2's 20 m bands as 2 × 2 equal
pixels of 10 m. A method would sharpen the edges of those blocks, and find no raw samples in them.
"""

import logging
import math
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from srstac.catalog.sensors import Sensor
from srstac.errors import ReadError, TransientError
from srstac.plugin.profiles import profiles
from srstac.raster.grid import dimension_suffixes, stack_grids
from srstac.raster.layers import Plane
from srstac.stack.band_files import may_be_on_disk
from srstac.stack.lazy import chunked
from srstac.stack.model import StackMetadata, grid_coords, grid_of, read_window, refine
from srstac.windows import Window

logger = logging.getLogger(__name__)

# The search is kept cheap by these, none of which was measured.
WINDOW_PX = 128
WINDOWS_PER_SIDE = 5  # that are tried, at most
ENOUGH_WINDOWS = 3  # with texture
ENOUGH_FRAMES = 3  # with texture, of an array that is not in memory
# Along each axis, values have to change between this many pairs of lines. A few straight edges on
# flat ground fall between even lines by chance.
MIN_CHANGING_LINES = 8

Start = tuple[int, int]  # a row and a column, 0 or 1, at which a block of equal pixels starts


def may_be_repeated(sensor: str | None, name: str, grid: GeoBox, *, try_unnamed: bool) -> bool:
    """Tells whether a band's own pixels are twice as wide as this grid's, or may be.

    Args:
        sensor: The name of the sensor's profile, if it is known.
        name: Any name of the band.
        grid: The grid that the band lies on.
        try_unnamed: Whether a band that no profile knows by this name may be any band.
    """
    known = profiles("sensors", Sensor)
    sensors = [known[sensor]] if sensor in known else list(known.values())
    bands = [each.bands[common] for each in sensors if (common := each.common_name(name))]
    if not bands and try_unnamed and sensor not in known:
        bands = [band for each in sensors for band in each.bands.values()]
    doubled = 2 * abs(grid.transform.a)
    return any(math.isclose(band.pixel_size_m or 0, doubled, rel_tol=1e-4) for band in bands)


@dataclass
class RepeatEvidence:
    """Counts the pairs of neighbouring lines between which a value changes."""

    # By axis, and by whether the second line of the pair is even or odd.
    changes: NDArray[np.int_] = field(default_factory=lambda: np.zeros((2, 2), int))

    @property
    def is_refuted(self) -> bool:
        """Whether values change after both even and odd lines, which repeats would not allow."""
        return bool(self.changes.all(axis=1).any())

    @property
    def start(self) -> Start | None:
        """The row and column at which the blocks start, if they are proven."""
        if self.is_refuted or self.changes.max(axis=1).min() < MIN_CHANGING_LINES:
            return None
        row, col = self.changes.argmax(axis=1).tolist()
        return row, col

    def examine(self, read: Callable[[Window], NDArray[Any]], shape: Sequence[int]) -> bool:
        """Counts in a few windows of an image with NaN in gaps. Returns whether any had texture."""
        textured = 0
        for window in _spread_windows(shape):
            found = _changes(read(window))
            self.changes += found
            textured += found.max() >= MIN_CHANGING_LINES
            if self.is_refuted or textured == ENOUGH_WINDOWS:
                break
        return bool(textured)


def _spread_windows(shape: Sequence[int]) -> list[Window]:
    """Lists windows all over an image, along the diagonals. Each starts at even lines."""
    starts = []
    for size in shape:
        count = math.ceil(size / WINDOW_PX)
        chosen = np.linspace(0, count - 1, min(count, WINDOWS_PER_SIDE)).round().astype(int)
        starts.append(list(enumerate((chosen * WINDOW_PX).tolist())))
    corners = sorted(product(*starts), key=lambda corner: abs(corner[0][0] - corner[1][0]))
    whole = Window(0, 0, *shape)
    return [
        Window(top, left, WINDOW_PX, WINDOW_PX).overlap(whole) for (_, top), (_, left) in corners
    ]


def _changes(pixels: NDArray[Any]) -> NDArray[np.int_]:
    """Counts the changing pairs of lines in one window, as `RepeatEvidence.changes` holds them."""
    counts = []
    for lines in (pixels, pixels.T):
        differs = (lines[1:] > lines[:-1]) | (lines[1:] < lines[:-1])  # a gap does neither
        is_changing = np.asarray(differs.any(axis=1))
        counts.append([is_changing[1::2].sum(), is_changing[::2].sum()])
    return np.array(counts)


def _own_grid(grid: GeoBox, start: Start) -> GeoBox:
    """Gives the grid of the blocks. Its outer pixels may reach half beyond the finer grid."""
    row, col = start
    shape = math.ceil((grid.height + row) / 2), math.ceil((grid.width + col) / 2)
    transform = grid.transform @ Affine.translation(-col, -row) @ Affine.scale(2)
    return GeoBox(shape, transform, grid.crs)


def _mean_of_copies(pixels: Any) -> Any:
    """Reduces each block of a NumPy or Dask array to its value, if any of its pixels has one."""
    copies = [pixels[..., row::2, col::2] for row, col in product((0, 1), repeat=2)]
    count = sum(np.isfinite(copy) for copy in copies)
    total = sum(np.where(np.isfinite(copy), copy, 0).astype(np.float64) for copy in copies)
    return np.where(count > 0, total / np.maximum(count, 1), np.nan).astype(np.float32)


def repeats_warning(bands: Sequence[str], own: GeoBox) -> str:
    size = abs(own.transform.a)
    return (
        f"The pixels of {', '.join(bands)} are {size:g} m ones repeated onto a {size / 2:g} m "
        "grid, and are taken at their own size. The scale counts from the finest band: from "
        f"{size:g} m, a scale of 2 gives {size / 2:g} m pixels, and 4 gives {size / 4:g} m."
    )


@dataclass(frozen=True, kw_only=True)
class RepeatedPlane(Plane):
    """A repeated band of a file. Its `raster` has the grid of the blocks."""

    file: Plane
    start: Start

    @classmethod
    def of(cls, file: Plane, start: Start) -> "RepeatedPlane":
        grid = _own_grid(file.raster.grid, start)
        raster = replace(file.raster, shape=grid.shape.yx, transform=grid.transform)
        return cls(raster, file.index, file.nodata, file=file, start=start)

    def read(self, rows: slice, cols: slice) -> tuple[NDArray[Any], Any]:
        blocks, inside = self._in_file(Window.of(rows, cols))
        pixels = np.full(blocks.shape, np.nan)
        pixels[inside.slices(blocks)] = _with_gaps(self.file, inside)
        values = _mean_of_copies(pixels)
        return values, np.isnan(values)

    def fetch_ahead(self, rows: slice, cols: slice) -> None:
        _, inside = self._in_file(Window.of(rows, cols))
        self.file.fetch_ahead(*inside.slices())

    def within(self, focus: Window) -> "RepeatedPlane":
        file = self.file.within(self._in_file(focus)[1])
        return replace(self, file=file, raster=replace(self.raster, blocks=file.raster.blocks))

    def _in_file(self, window: Window) -> tuple[Window, Window]:
        """Gives the blocks of a window in the file's pixels, and the part that the file has."""
        row, col = self.start
        blocks = window.scaled(2).moved(-row, -col)
        return blocks, blocks.overlap(Window(0, 0, *self.file.raster.shape))


def planes_at_own_size(planes: Sequence[Plane]) -> list[RepeatedPlane] | None:
    """Takes the files of one band at its own size, if one proves repeats and none refutes them."""
    if any(plane.raster.grid.transform != plane.raster.transform for plane in planes):
        return None  # a rotated file is resampled
    proven: dict[int, RepeatedPlane] = {}
    outage = None
    for number, plane in enumerate(planes):
        try:
            evidence = evidence_in(plane)
        except TransientError as error:
            outage = error
            continue
        except ReadError:  # reading the frame will say so
            continue
        if evidence.is_refuted:
            return None
        if evidence.start:
            proven[number] = RepeatedPlane.of(plane, evidence.start)
    if outage and not proven:
        raise outage  # or the size of the result would depend on it
    if not proven:
        return None
    grid = next(iter(proven.values())).raster.grid
    return [proven.get(number) or on_blocks_of(grid, plane) for number, plane in enumerate(planes)]


def evidence_in(plane: Plane) -> RepeatEvidence:
    """Examines a few windows of a file for repeats."""
    evidence = RepeatEvidence()
    evidence.examine(partial(_with_gaps, plane), plane.raster.shape)
    return evidence


def on_blocks_of(grid: GeoBox, plane: Plane) -> RepeatedPlane:
    """Takes a file to have its blocks where this grid has its pixels."""
    col, row = ~plane.raster.transform @ (grid.transform.c, grid.transform.f)
    return RepeatedPlane.of(plane, (round(row) % 2, round(col) % 2))


def _with_gaps(plane: Plane, window: Window) -> NDArray[Any]:
    """Reads a window of stored values, with NaN where they are missing."""
    stored, missing = plane.read(*window.slices())
    return np.where(missing, np.nan, stored)


def stack_at_own_size(stack: xr.Dataset) -> xr.Dataset:
    """Puts the repeated bands of a stack with one grid on a grid of their own, and says so."""
    if len({band.dims for band in stack.values()}) != 1 or not all(stack.sizes.values()):
        return stack
    metadata = StackMetadata.of(stack)
    grid = grid_of(next(iter(stack.values())))
    sensor = next((frame.sensor for frame in metadata.frames.values()), None)
    starts = {}
    for name, band in stack.items():
        known_as = band.attrs.get("common_name", str(name))
        if may_be_repeated(sensor, known_as, grid, try_unnamed=True):
            starts[str(name)] = _start_in(band)
    repeated = {name: start for name, start in starts.items() if start}
    if len(set(repeated.values())) != 1:  # no one grid would hold blocks that start differently
        return stack
    own = _own_grid(grid, next(iter(repeated.values())))
    lattices = dict.fromkeys(map(str, stack), grid) | dict.fromkeys(repeated, own)
    if any(may_be_on_disk(band) and not band.chunks for band in stack.values()):
        stack = chunked(stack, {})  # so that it stays lazy
    regridded = _regridded(stack, stack_grids(lattices, grid.boundingbox.bbox), repeated)
    metadata.warnings.append(repeats_warning(list(repeated), own))
    logger.warning("%s", metadata.warnings[-1])
    return regridded.assign_attrs(metadata.as_attributes())


def _start_in(band: xr.DataArray) -> Start | None:
    """Finds where the blocks of a band (time, y, x) start, or None if no repeats are proven."""
    evidence = RepeatEvidence()
    textured = 0
    for frame in range(len(band)):
        with suppress(ReadError):  # the run will say so, and drop the frame
            textured += evidence.examine(partial(read_window, band.variable[frame]), band.shape[1:])
        if evidence.is_refuted or (textured == ENOUGH_FRAMES and may_be_on_disk(band)):
            break
    return evidence.start


def _regridded(
    stack: xr.Dataset, grids: Mapping[str, GeoBox], repeated: Container[str]
) -> xr.Dataset:
    """Moves each band to its grid, which covers the stack's own and has pixels as wide or twice."""
    first = next(iter(stack.values()))
    old_grid, old_dims = grid_of(first), first.dims[1:]
    stale = [x for x in stack.coords if str(x).startswith(("spatial_ref", "offset_"))]
    regridded = stack.drop_dims(old_dims).drop_vars(stale)
    for name, suffix in dimension_suffixes(grids).items():
        band = stack[name].variable
        grid = grids[name]
        factor = 2 if name in repeated else 1
        pixels = _padded(band, old_grid, refine(grid, factor)).data
        if name in repeated:
            pixels = _mean_of_copies(pixels)
        dims = f"y{suffix}", f"x{suffix}"
        regridded = regridded.assign_coords(grid_coords(grid, suffix))
        regridded[name] = xr.Variable(("time", *dims), pixels, band.attrs)
        for old, new in zip(old_dims, dims, strict=True):
            if f"offset_{old}" in stack.coords:
                regridded.coords[f"offset_{new}"] = stack[f"offset_{old}"].variable / factor
    return regridded


def _padded(band: xr.Variable, grid: GeoBox, wider: GeoBox) -> xr.Variable:
    """Pads a band with NaN, from its grid to a wider one with the same pixels."""
    left, top = np.round(~wider.transform @ (grid.transform.c, grid.transform.f)).astype(int)
    down, across = band.dims[1:]
    widths = {
        down: (top, wider.height - grid.height - top),
        across: (left, wider.width - grid.width - left),
    }
    padded: xr.Variable = band.pad(widths)
    return padded
