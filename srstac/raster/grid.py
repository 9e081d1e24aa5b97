"""The grids of a stack: windows of the files' own lattices, never new ones.

A file is put on a grid pixel for pixel wherever that is possible, and resampled otherwise.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox
from shapely.affinity import translate

from srstac.catalog.area import Area, is_in_degrees
from srstac.catalog.conversion import Pixels
from srstac.errors import UsageError
from srstac.io import limits
from srstac.raster.file import Floats, Raster, mapped
from srstac.raster.layers import BandLayer, FileLayer, MaskLayer
from srstac.windows import Window

Bounds = tuple[float, float, float, float]

_SLACK_PIXELS = 1e-3
_NESTING_TOLERANCE = 0.01

Slices = tuple[slice, slice]
Offset = tuple[float, float]  # rows, columns

_TOLERANCE_PIXELS = 1e-3
_NODE_PIXELS = 16  # positions are exact on a lattice this wide, and bilinear in between
_KERNEL_PIXELS = 5
_NO_WINDOW = Window(0, 0, 0, 0)
_NOTHING = (np.s_[0:0, 0:0], np.empty((0, 0), np.float32))


def extent_of(grid: GeoBox) -> Area:
    return Area(shapely.box(*grid.boundingbox), crs_of(grid))


def ground_of(grids: Iterable[GeoBox], crs: str | None) -> shapely.Geometry:
    """What these grids cover, in a CRS."""
    shapes = [extent_of(grid).to(crs) for grid in set(grids)]
    return shapely.union_all([translate(x, turn) for x in shapes for turn in _turns(crs)])


def covering(lattice: GeoBox, bounds: Bounds, *, inside: bool = False) -> GeoBox:
    """The lattice's pixels that cover `bounds`, or with `inside`, those that lie wholly in it."""
    left, top = ~lattice.transform @ (bounds[0], bounds[3])
    right, bottom = ~lattice.transform @ (bounds[2], bounds[1])
    slack = 1 - _SLACK_PIXELS if inside else _SLACK_PIXELS
    left, top = math.floor(left + slack), math.floor(top + slack)
    shape = max(math.ceil(bottom - slack) - top, 1), max(math.ceil(right - slack) - left, 1)
    return GeoBox(shape, lattice.transform @ Affine.translation(left, top), lattice.crs)


def stack_grids(lattices: Mapping[str, GeoBox], bounds: Bounds) -> dict[str, GeoBox]:
    """A grid for each band, one for each pixel size. The first band's covers `bounds`.

    All start at a corner of the coarsest, as far as their lattices allow: Landsat's pan is inset.
    """
    lattices = {name: _nested(x, next(iter(lattices.values()))) for name, x in lattices.items()}
    by_size: dict[tuple[float, float], GeoBox] = {}
    for lattice in lattices.values():
        by_size.setdefault(_size(lattice), lattice)
    first, *others = by_size.values()
    corner = covering(by_size[max(by_size)], bounds).boundingbox
    main = covering(first, (corner.left, bounds[1], bounds[2], corner.top))
    check_size(main)
    covered = (corner.left, main.boundingbox.bottom, main.boundingbox.right, corner.top)
    grids = {_size(first): main} | {
        _size(lattice): covering(lattice, covered, inside=_size(lattice) < _size(first))
        for lattice in others
    }
    return {name: grids[_size(lattice)] for name, lattice in lattices.items()}


def _nested(lattice: GeoBox, first: GeoBox) -> GeoBox:
    """A GIS leaves pixels of 29.9976 and 15.0004 m. The second then become 14.9988 m."""
    own, other = np.array([lattice.transform[:6], first.transform[:6]])[:, [0, 4]]
    ratios = np.maximum(own / other, other / own)
    if not 1e-9 < np.abs(ratios / ratios.round() - 1).max() < _NESTING_TOLERANCE:
        return lattice
    a, e = np.where(own / other > 1, other * ratios.round(), other / ratios.round())
    return GeoBox(
        lattice.shape, Affine(a, 0, lattice.transform.c, 0, e, lattice.transform.f), lattice.crs
    )


def check_size(grid: GeoBox) -> None:
    if grid.width * grid.height > limits.MAX_AREA_PIXELS:
        raise UsageError(
            f"The area is {grid.width:,} × {grid.height:,} pixels; the limit is "
            f"{limits.MAX_AREA_PIXELS:,} in all. Split it into several runs."
        )


def dimension_suffixes(grids: Mapping[str, GeoBox]) -> dict[str, str]:
    """By band: nothing on the first band's grid, and on another its pixel size, such as _20m."""
    distinct = list(dict.fromkeys(grids.values()))
    names = [f"_{grid.transform.a:g}m".replace(".", "p") for grid in distinct]
    crs = distinct[0].crs
    if crs is None or crs.geographic or len(set(names)) < len(names):
        names = [f"_{number}" for number in range(1, len(distinct) + 1)]
    names[0] = ""
    return {band: names[distinct.index(grid)] for band, grid in grids.items()}


def _size(lattice: GeoBox) -> tuple[float, float]:
    width, height = np.abs([lattice.transform.a, lattice.transform.e])
    return float(f"{width:.6g}"), float(f"{height:.6g}")


@dataclass(frozen=True)
class Aligned:
    layer: FileLayer
    top: int  # of the file, on the grid
    left: int

    def read(self, rows: slice, cols: slice) -> tuple[Slices, Pixels]:
        """The part of the window that the file covers, and its pixels."""
        if (source := self.source(rows, cols)) is None:
            return _NOTHING
        part = _moved(source[0], self.top - rows.start), _moved(source[1], self.left - cols.start)
        return part, self.layer.read(*source)

    def source(self, rows: slice, cols: slice) -> Slices | None:
        """The file's pixels that a window is made from."""
        height, width = self.layer.plane.raster.shape
        source = _clip(rows, self.top, height), _clip(cols, self.left, width)
        return source if all(span.start < span.stop for span in source) else None


@dataclass(frozen=True)
class Resampled:
    layer: FileLayer
    grid: GeoBox
    offset: Offset

    def read(self, rows: slice, cols: slice) -> tuple[Slices, Pixels]:
        import cv2

        height, width = self.layer.plane.raster.shape
        x, y = self._positions(rows, cols)
        inside = (x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)
        if not inside.any():
            return _NOTHING
        in_rows, in_cols = _reach(y[inside], height), _reach(x[inside], width)
        source = self.layer.read(in_rows, in_cols)
        maps = [
            np.where(inside, axis - span.start, 0).astype(np.float32)
            for axis, span in ((x, in_cols), (y, in_rows))
        ]
        values = np.full(x.shape, np.nan, np.float32)
        # Narrower kernels take over beside gaps, so that gaps do not grow.
        for kernel in (cv2.INTER_LANCZOS4, cv2.INTER_LINEAR, cv2.INTER_NEAREST)[self._is_spiky :]:
            sampled = cv2.remap(source, maps[0], maps[1], kernel, borderMode=cv2.BORDER_REPLICATE)
            np.copyto(values, sampled, where=inside & np.isnan(values))
        return np.s_[0 : x.shape[0], 0 : x.shape[1]], values

    def samples(self, rows: slice, cols: slice) -> Pixels:
        """(3, y, x): the file's pixel that lies in each pixel, and its offsets along y and x."""
        height, width = self.layer.plane.raster.shape
        grown = self._positions(*(slice(span.start, span.stop + 1) for span in (rows, cols)))
        x, y = (axis[:-1, :-1] for axis in grown)
        (x_down, x_across), (y_down, y_across) = (
            (axis[1:, :-1] - axis[:-1, :-1], axis[:-1, 1:] - axis[:-1, :-1]) for axis in grown
        )
        row, col = np.round([y, x])
        with np.errstate(all="ignore"):
            area = y_down * x_across - y_across * x_down
            dy = ((row - y) * x_across - (col - x) * y_across) / area
            dx = ((col - x) * y_down - (row - y) * x_down) / area
        # A sample that is nearest to two pixels counts only in the one that holds it.
        held = (np.maximum(abs(dy), abs(dx)) <= 0.5) & (row >= 0) & (col >= 0)
        held &= (row < height) & (col < width)
        values = np.full(x.shape, np.nan, np.float32)
        if held.any():
            spans = _reach(row[held], height), _reach(col[held], width)
            at = (
                axis[held].astype(int) - s.start for axis, s in zip((row, col), spans, strict=True)
            )
            values[held] = self.layer.read(*spans)[*at]
        return np.array([values, dy, dx], np.float32)

    def source(self, rows: slice, cols: slice) -> Slices | None:
        """About the file's pixels that a window is made from."""
        raster = self.layer.plane.raster
        nodes = (np.linspace(span.start, span.stop, 5) for span in (cols, rows))
        x, y = _in_file(raster, self.grid, *np.meshgrid(*nodes))
        if not (known := np.isfinite(x + y)).any():
            return None
        source = _reach(y[known], raster.shape[0]), _reach(x[known], raster.shape[1])
        return source if all(span.start < span.stop for span in source) else None

    @property
    def _is_spiky(self) -> bool:
        """Whether a kernel's negative lobes would ring: in masks, and in radar's power."""
        return not isinstance(self.layer, BandLayer) or self.layer.plane.raster.gcps is not None

    def _positions(self, rows: slice, cols: slice) -> list[Floats]:
        """Each pixel centre's column and row in the file; the same whatever the window."""
        (nodes_y, weights_y), (nodes_x, weights_x) = _lattice(rows), _lattice(cols)
        at_cols, at_rows = np.meshgrid(nodes_x + self.offset[1], nodes_y + self.offset[0])
        exact = _in_file(self.layer.plane.raster, self.grid, at_cols + 0.5, at_rows + 0.5)
        finite = (np.nan_to_num(axis, nan=-1e9, posinf=-1e9, neginf=-1e9) for axis in exact)
        return [weights_y @ axis @ weights_x.T - 0.5 for axis in finite]


Placed = Aligned | Resampled


def fetch_ahead(placed: Placed, rows: slice, cols: slice) -> None:
    if source := placed.source(rows, cols):
        placed.layer.fetch_ahead(*source)


def focused(placed: Placed, grid: GeoBox, margin_px: int) -> Placed:
    """The same, keeping of its file's blocks only what lies on the grid and its margin."""
    source = placed.source(*Window(0, 0, *grid.shape.yx).grown(margin_px).slices())
    layer = placed.layer
    layer = replace(layer, plane=layer.plane.within(Window.of(*source) if source else _NO_WINDOW))
    if source and isinstance(layer, BandLayer) and layer.mask:
        under = Window.of(*layer.mask.under(layer.plane.raster.transform, *source))
        layer = replace(layer, mask=_focused_mask(layer.mask, under))
    return replace(placed, layer=layer)


@lru_cache(maxsize=1024)  # one for all bands, which then share what it hides
def _focused_mask(mask: MaskLayer, focus: Window) -> MaskLayer:
    return replace(mask, plane=mask.plane.within(focus))


def corner_on(raster: Raster, grid: GeoBox) -> Offset | None:
    """The row and column of a file's corner, if the file is the grid moved and nothing else."""
    if raster.gcps is not None:
        return None
    cols, rows = np.meshgrid(np.linspace(0, grid.width, 3), np.linspace(0, grid.height, 3))
    in_cols, in_rows = _in_file(raster, grid, cols, rows)
    with np.errstate(invalid="ignore"):
        is_moved = max(np.ptp(cols - in_cols), np.ptp(rows - in_rows)) < _TOLERANCE_PIXELS
    return (-float(in_rows[0, 0]), -float(in_cols[0, 0])) if is_moved else None


def phase_on(raster: Raster, grid: GeoBox) -> Offset | None:
    """How far a file's pixels lie from the nearest of the grid's, if that is the same for all."""
    if (corner := corner_on(raster, grid)) is None:
        return None
    down, across = (edge - math.ceil(edge - 0.5 - _TOLERANCE_PIXELS) for edge in corner)
    return _tidy(down), _tidy(across)


def place(layer: FileLayer, grid: GeoBox, offset: Offset) -> list[Placed]:
    """The layer for a frame whose pixel i lies at i + offset on the grid.

    A file in degrees lies at each turn of 360° too, so it may meet the grid twice.
    """
    raster, whole = layer.plane.raster, (slice(0, grid.height), slice(0, grid.width))
    found = []
    for turn in _turns(raster.crs):
        moved = replace(raster, transform=Affine.translation(turn, 0) @ raster.transform)
        found.append(_placed(_with_raster(layer, moved) if turn else layer, grid, offset))
    return found if len(found) == 1 else [x for x in found if x.source(*whole)] or found[:1]


def _placed(layer: FileLayer, grid: GeoBox, offset: Offset) -> Placed:
    if corner := corner_on(layer.plane.raster, grid):
        top, left = corner[0] - offset[0], corner[1] - offset[1]
        if max(abs(top - round(top)), abs(left - round(left))) < 2 * _TOLERANCE_PIXELS:
            return Aligned(layer, round(top), round(left))
    return Resampled(layer, grid, offset)


def _with_raster(layer: FileLayer, raster: Raster) -> FileLayer:
    """Its mask moves along."""
    if isinstance(layer, BandLayer) and layer.mask:
        mask, step = layer.mask.plane.raster, raster.transform @ ~layer.plane.raster.transform
        moved = replace(layer.mask.plane, raster=replace(mask, transform=step @ mask.transform))
        layer = replace(layer, mask=replace(layer.mask, plane=moved))
    return replace(layer, plane=replace(layer.plane, raster=raster))


def _turns(crs: str | None) -> tuple[int, ...]:
    return (0, -360, 360) if is_in_degrees(crs) else (0,)


def pixel_size_ratio(raster: Raster, grid: GeoBox) -> float:
    """The width of a file's pixel, in pixels of the grid."""
    cols, rows = np.array([[0, 1, 0], [0, 0, 1]]) + np.array([[grid.width], [grid.height]]) / 2
    x, y = _in_file(raster, grid, cols, rows)
    area = abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0]))
    return float(area**-0.5)


def crs_of(grid: GeoBox) -> str | None:
    return None if grid.crs is None else str(grid.crs)


def _in_file(raster: Raster, grid: GeoBox, cols: Floats, rows: Floats) -> tuple[Floats, Floats]:
    x, y = mapped(grid.transform, cols, rows)
    return raster.pixels_at(x, y, crs_of(grid))


def _lattice(span: slice) -> tuple[Floats, Floats]:
    """Nodes around a span of pixels, and the weights (pixel, node) that interpolate them."""
    nodes = np.arange(span.start // _NODE_PIXELS, span.stop // _NODE_PIXELS + 2) * _NODE_PIXELS
    distances = np.abs(np.arange(span.start, span.stop)[:, None] - nodes)
    return nodes.astype(float), np.maximum(1 - distances / _NODE_PIXELS, 0)


def _reach(positions: Floats, size: int) -> slice:
    start, stop = int(positions.min()) - _KERNEL_PIXELS, int(positions.max()) + _KERNEL_PIXELS + 1
    return slice(max(start, 0), min(stop, size))


def _clip(span: slice, start: int, size: int) -> slice:
    return slice(max(span.start - start, 0), min(span.stop - start, size))


def _moved(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


def _tidy(phase: float) -> float:
    return 0.0 if abs(phase) < _TOLERANCE_PIXELS else round(phase, 6)
