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

Bounds = tuple[float, float, float, float]  # left, bottom, right, top
Slices = tuple[slice, slice]
Offset = tuple[float, float]  # rows, columns

# No measurement is on record for these.
_SLACK_PIXELS = 1e-3  # by which bounds may pass a pixel's edge and still count as on it
_TOLERANCE_PIXELS = 1e-3  # by which a file may lie off a grid and still count as on it
_NESTING_TOLERANCE = 0.01  # the share by which a ratio of pixel sizes may miss a whole number
_NODE_PIXELS = 16  # positions are exact on a lattice this wide, and bilinear in between
_PROBES = 5  # points along each side of a window, to find it in a file

_KERNEL_PIXELS = 5  # Lanczos reaches 4 pixels, and positions are rounded down
_ROUNDING_ERROR = 1e-9  # a ratio that is this near to a whole number needs no mending
_FAR_OUTSIDE_PIXELS = -1e9  # stands for a position that a projection cannot give
_NO_WINDOW = Window(0, 0, 0, 0)
_NOTHING = (np.s_[0:0, 0:0], np.empty((0, 0), np.float32))


def extent_of(grid: GeoBox) -> Area:
    return Area(shapely.box(*grid.boundingbox), crs_of(grid))


def ground_of(grids: Iterable[GeoBox], crs: str | None) -> shapely.Geometry:
    """Returns what these grids cover, in a CRS."""
    shapes = [extent_of(grid).to(crs) for grid in set(grids)]
    return shapely.union_all([translate(x, turn) for x in shapes for turn in _turns(crs)])


def covering(lattice: GeoBox, bounds: Bounds, *, inside: bool = False) -> GeoBox:
    """Returns the lattice's pixels that cover `bounds`, or with `inside`, that lie wholly in it."""
    left, top = ~lattice.transform @ (bounds[0], bounds[3])
    right, bottom = ~lattice.transform @ (bounds[2], bounds[1])
    slack = (1 - _SLACK_PIXELS) if inside else _SLACK_PIXELS
    left, top = math.floor(left + slack), math.floor(top + slack)
    shape = max(math.ceil(bottom - slack) - top, 1), max(math.ceil(right - slack) - left, 1)
    return GeoBox(shape, lattice.transform @ Affine.translation(left, top), lattice.crs)


def stack_grids(lattices: Mapping[str, GeoBox], bounds: Bounds) -> dict[str, GeoBox]:
    """Returns a grid for each band, one for each pixel size. The first band's covers `bounds`.

    All start at a corner of the coarsest, as far as their lattices allow: Landsat's pan is inset.
    """
    leading = next(iter(lattices.values()))
    lattices = {name: _nested(lattice, leading) for name, lattice in lattices.items()}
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
    """Mends a pixel size that is nearly a whole multiple or fraction of the first lattice's.

    A GIS leaves pixels of 29.9976 and 15.0004 m. The second then become 14.9988 m.
    """
    own, other = np.array([lattice.transform[:6], first.transform[:6]])[:, [0, 4]]
    ratios = np.maximum(own / other, other / own)
    if not _ROUNDING_ERROR < np.abs(ratios / ratios.round() - 1).max() < _NESTING_TOLERANCE:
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
    """Returns each band's suffix: none on the first band's grid, else a pixel size such as _20m.

    The grids are numbered instead if they are in degrees, have no CRS, or share a size.
    """
    distinct = list(dict.fromkeys(grids.values()))
    names = [f"_{grid.transform.a:g}m".replace(".", "p") for grid in distinct]
    crs = distinct[0].crs
    if crs is None or crs.geographic or len(set(names)) < len(names):
        names = [f"_{number}" for number in range(1, len(distinct) + 1)]
    names[0] = ""
    return {band: names[distinct.index(grid)] for band, grid in grids.items()}


def _size(lattice: GeoBox) -> tuple[float, float]:
    """Returns a pixel's width and height to six digits, so that equal sizes compare equal."""
    width, height = np.abs([lattice.transform.a, lattice.transform.e])
    return float(f"{width:.6g}"), float(f"{height:.6g}")


@dataclass(frozen=True)
class Aligned:
    """A file whose pixels are pixels of the grid."""

    layer: FileLayer
    top: int  # of the file, on the grid
    left: int

    def read(self, rows: slice, cols: slice) -> tuple[Slices, Pixels]:
        """Returns the part of the window that the file covers, and its pixels."""
        if (source := self.source(rows, cols)) is None:
            return _NOTHING
        part = _moved(source[0], self.top - rows.start), _moved(source[1], self.left - cols.start)
        return part, self.layer.read(*source)

    def source(self, rows: slice, cols: slice) -> Slices | None:
        """Returns the file's pixels that a window is made from, or None if it has none of them."""
        height, width = self.layer.plane.raster.shape
        return _unless_empty(_clip(rows, self.top, height), _clip(cols, self.left, width))


@dataclass(frozen=True)
class Resampled:
    """A file that is interpolated, so that the frame's pixel i lies at i + offset on the grid."""

    layer: FileLayer
    grid: GeoBox
    offset: Offset

    def read(self, rows: slice, cols: slice) -> tuple[Slices, Pixels]:
        """Returns a part of the window and its pixels: all, NaN beyond the file, or none at all."""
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
        kernels = [cv2.INTER_LANCZOS4, cv2.INTER_LINEAR, cv2.INTER_NEAREST]
        if self._is_spiky:
            kernels.remove(cv2.INTER_LANCZOS4)
        for kernel in kernels:
            sampled = cv2.remap(source, maps[0], maps[1], kernel, borderMode=cv2.BORDER_REPLICATE)
            np.copyto(values, sampled, where=inside & np.isnan(values))
        return np.s_[0 : x.shape[0], 0 : x.shape[1]], values

    def samples(self, rows: slice, cols: slice) -> Pixels:
        """Returns the file's sample in each pixel, and its offsets along y and x: (3, y, x).

        The offsets are in pixels of the grid. The value is NaN where a pixel holds no sample.
        """
        height, width = self.layer.plane.raster.shape
        grown = self._positions(slice(rows.start, rows.stop + 1), slice(cols.start, cols.stop + 1))
        x, y = (axis[:-1, :-1] for axis in grown)
        # A step on the grid moves this far in the file. The inverse turns the way to the nearest
        # sample into pixels of the grid.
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
            in_rows, in_cols = _reach(row[held], height), _reach(col[held], width)
            at_row = row[held].astype(int) - in_rows.start
            at_col = col[held].astype(int) - in_cols.start
            values[held] = self.layer.read(in_rows, in_cols)[at_row, at_col]
        return np.array([values, dy, dx], np.float32)

    def source(self, rows: slice, cols: slice) -> Slices | None:
        """Returns roughly the file's pixels that a window is made from, or None."""
        raster = self.layer.plane.raster
        nodes = (np.linspace(span.start, span.stop, _PROBES) for span in (cols, rows))
        x, y = _in_file(raster, self.grid, *np.meshgrid(*nodes))
        known = np.isfinite(x + y)
        if not known.any():
            return None
        height, width = raster.shape
        return _unless_empty(_reach(y[known], height), _reach(x[known], width))

    @property
    def _is_spiky(self) -> bool:
        """Whether a kernel's negative lobes would ring: in masks, and in radar's power."""
        return not isinstance(self.layer, BandLayer) or self.layer.plane.raster.gcps is not None

    def _positions(self, rows: slice, cols: slice) -> list[Floats]:
        """Returns each pixel centre's column and row in the file, the same whatever the window."""
        nodes_y, weights_y = _lattice(rows)
        nodes_x, weights_x = _lattice(cols)
        at_cols, at_rows = np.meshgrid(nodes_x + self.offset[1], nodes_y + self.offset[0])
        exact = _in_file(self.layer.plane.raster, self.grid, at_cols + 0.5, at_rows + 0.5)
        far = _FAR_OUTSIDE_PIXELS
        finite = (np.nan_to_num(axis, nan=far, posinf=far, neginf=far) for axis in exact)
        return [weights_y @ axis @ weights_x.T - 0.5 for axis in finite]


Placed = Aligned | Resampled


def fetch_ahead(placed: Placed, rows: slice, cols: slice) -> None:
    if source := placed.source(rows, cols):
        placed.layer.fetch_ahead(*source)


def focused(placed: Placed, grid: GeoBox, margin_px: int) -> Placed:
    """Returns a copy that keeps of its file's blocks only what is on the grid and its margin."""
    source = placed.source(*Window(0, 0, *grid.shape.yx).grown(margin_px).slices())
    focus = Window.of(*source) if source else _NO_WINDOW
    layer = replace(placed.layer, plane=placed.layer.plane.within(focus))
    if source and isinstance(layer, BandLayer) and layer.mask:
        under = Window.of(*layer.mask.under(layer.plane.raster.transform, *source))
        layer = replace(layer, mask=_focused_mask(layer.mask, under))
    return replace(placed, layer=layer)


@lru_cache(maxsize=1024)  # one for all bands, which then share what it hides
def _focused_mask(mask: MaskLayer, focus: Window) -> MaskLayer:
    return replace(mask, plane=mask.plane.within(focus))


def corner_on(raster: Raster, grid: GeoBox) -> Offset | None:
    """Returns the row and column of a file's corner, if the file is merely the grid moved."""
    if raster.gcps is not None:
        return None
    cols, rows = np.meshgrid(np.linspace(0, grid.width, 3), np.linspace(0, grid.height, 3))
    in_cols, in_rows = _in_file(raster, grid, cols, rows)
    with np.errstate(invalid="ignore"):
        is_moved = max(np.ptp(cols - in_cols), np.ptp(rows - in_rows)) < _TOLERANCE_PIXELS
    if not is_moved:
        return None
    return -float(in_rows[0, 0]), -float(in_cols[0, 0])


def phase_on(raster: Raster, grid: GeoBox) -> Offset | None:
    """Returns how far a file's pixels lie from the grid's nearest, if that is the same for all."""
    if (corner := corner_on(raster, grid)) is None:
        return None
    down, across = (edge - math.ceil(edge - 0.5 - _TOLERANCE_PIXELS) for edge in corner)
    return _tidy(down), _tidy(across)


def place(layer: FileLayer, grid: GeoBox, offset: Offset) -> list[Placed]:
    """Places the layer for a frame whose pixel i lies at i + offset on the grid.

    A file in degrees lies at each turn of 360° too, so it may meet the grid twice.
    """
    raster = layer.plane.raster
    unturned = _placed(layer, grid, offset)
    if not is_in_degrees(raster.crs):
        return [unturned]
    found = [unturned]
    for turn in filter(None, _turns(raster.crs)):
        moved = replace(raster, transform=Affine.translation(turn, 0) @ raster.transform)
        found.append(_placed(_with_raster(layer, moved), grid, offset))
    rows, cols = slice(0, grid.height), slice(0, grid.width)
    return [placed for placed in found if placed.source(rows, cols)] or [unturned]


def _placed(layer: FileLayer, grid: GeoBox, offset: Offset) -> Placed:
    if corner := corner_on(layer.plane.raster, grid):
        top, left = corner[0] - offset[0], corner[1] - offset[1]
        if max(abs(top - round(top)), abs(left - round(left))) < 2 * _TOLERANCE_PIXELS:
            return Aligned(layer, round(top), round(left))
    return Resampled(layer, grid, offset)


def _with_raster(layer: FileLayer, raster: Raster) -> FileLayer:
    """Returns the layer with a moved raster. Its mask moves along."""
    if isinstance(layer, BandLayer) and layer.mask:
        mask = layer.mask.plane.raster
        step = raster.transform @ ~layer.plane.raster.transform
        moved = replace(layer.mask.plane, raster=replace(mask, transform=step @ mask.transform))
        layer = replace(layer, mask=replace(layer.mask, plane=moved))
    return replace(layer, plane=replace(layer.plane, raster=raster))


def _turns(crs: str | None) -> tuple[int, ...]:
    """Returns the shifts in x that lead to the same ground in this CRS."""
    return (0, -360, 360) if is_in_degrees(crs) else (0,)


def pixel_size_ratio(raster: Raster, grid: GeoBox) -> float:
    """Returns the width of a file's pixel, in pixels of the grid."""
    cols, rows = np.array([[0, 1, 0], [0, 0, 1]]) + np.array([[grid.width], [grid.height]]) / 2
    x, y = _in_file(raster, grid, cols, rows)
    area = abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0]))
    return float(area**-0.5)


def crs_of(grid: GeoBox) -> str | None:
    return None if grid.crs is None else str(grid.crs)


def _in_file(raster: Raster, grid: GeoBox, cols: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """Turns columns and rows of the grid into the file's, both with 0 at the outer corner."""
    x, y = mapped(grid.transform, cols, rows)
    return raster.pixels_at(x, y, crs_of(grid))


def _lattice(span: slice) -> tuple[Floats, Floats]:
    """Returns nodes around a span, and the weights (pixel, node) that interpolate them."""
    nodes = np.arange(span.start // _NODE_PIXELS, span.stop // _NODE_PIXELS + 2) * _NODE_PIXELS
    distances = np.abs(np.arange(span.start, span.stop)[:, None] - nodes)
    return nodes.astype(float), np.maximum(1 - distances / _NODE_PIXELS, 0)


def _reach(positions: Floats, size: int) -> slice:
    """Returns the pixels along one axis of a file that a kernel reads at these positions."""
    start, stop = int(positions.min()) - _KERNEL_PIXELS, int(positions.max()) + _KERNEL_PIXELS + 1
    return slice(max(start, 0), min(stop, size))


def _clip(span: slice, start: int, size: int) -> slice:
    """Returns the pixels along one axis of a file, which begins at `start`, that lie in a span."""
    return slice(max(span.start - start, 0), min(span.stop - start, size))


def _unless_empty(rows: slice, cols: slice) -> Slices | None:
    if rows.start < rows.stop and cols.start < cols.stop:
        return rows, cols
    return None


def _moved(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


def _tidy(phase: float) -> float:
    return 0.0 if abs(phase) < _TOLERANCE_PIXELS else round(phase, 6)
