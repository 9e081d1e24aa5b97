"""What part of an area a frame saw, from its masks or its pixels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from srstac.catalog.area import LONLAT, Area
from srstac.catalog.conversion import Pixels
from srstac.catalog.items import cloud_percent
from srstac.catalog.missing import Flags
from srstac.errors import ReadError
from srstac.raster.file import mapped
from srstac.raster.grid import (
    Placed,
    Slices,
    check_size,
    covering,
    crs_of,
    extent_of,
    fetch_ahead,
    focused,
    ground_of,
    phase_on,
    place,
)
from srstac.raster.layers import FileLayer, MaskLayer
from srstac.stack.granules import Granule

# No measurement is on record for any of these.
_WHOLE_PIXELS = 1024  # a longer side is sampled
_SAMPLES = 6  # windows along such a side
_SAMPLE_PIXELS = 128  # the side of each
_KEPT_MARGIN_PX = 8  # of a file's blocks around the area, as a stack's grid may be a little larger
_OUTLINE_STEPS = 128  # places along a grid, at most, at which a polygon is tested
_LEAST_CLEAR_SHARE = 0.01  # of a granule without a mask, whatever cloud cover it reports


@dataclass(frozen=True)
class ClearFraction:
    """How much of an area one frame shows."""

    clear: float  # share of the area
    cloud_percent: float | None  # of what the frame covers; the item's figure without a mask


@dataclass(frozen=True)
class Sample:
    """The pixels of an area, or of windows spread over it, in one row."""

    grid: GeoBox
    windows: Sequence[Slices]
    inside: Sequence[Flags]  # for each window, which of its pixels lie in the area

    @classmethod
    def of(cls, lattice: GeoBox, shape: shapely.Geometry, *, edges: bool = False) -> "Sample":
        """Samples a shape in the lattice's CRS.

        With `edges` the sample has the corners too, one of which any straight cut takes off.
        """
        grid = covering(lattice, shape.bounds)
        check_size(grid)
        windows = _windows(grid, shape, edges)
        return cls(grid, windows, [_inside(shape, grid[window]) for window in windows])

    def read(self, layers: Sequence[FileLayer]) -> Pixels:
        """Reads 1 where a layer is clear, 0 under cloud, and NaN where none saw the ground."""
        placed: list[Placed] = []
        for layer in layers:
            phase = phase_on(layer.plane.raster, self.grid) or (0, 0)
            placed += place(layer, self.grid, phase)
        placed = [focused(each, self.grid, _KEPT_MARGIN_PX) for each in placed]
        for each, window in product(placed, self.windows):
            fetch_ahead(each, *window)
        parts = []
        for window, inside in zip(self.windows, self.inside, strict=True):
            best = np.full(inside.shape, np.nan, np.float32)
            for each in placed:
                where, values = each.read(*window)
                if not isinstance(each.layer, MaskLayer):
                    values = values * 0 + 1  # any value of a band is clear, and NaN stays
                best[where] = np.fmax(best[where], values)
            parts.append(best[inside])
        return np.concatenate(parts)

    def clear(self, granules: Sequence[Granule], band: str) -> Flags:
        """Tells which pixels the granules saw clearly, by their files or else their footprints."""
        if is_measured(granules[0], band):
            return self.read(_layers(granules, band)) > 0.5
        outlines = [granule.footprint or shapely.box(-180, -90, 180, 90) for granule in granules]
        around = extent_of(self.grid.pad(max(self.grid.shape.yx) // 8)).lonlat
        seen = Area(shapely.union_all(outlines) & around, LONLAT).to(crs_of(self.grid))
        pairs = zip(self.windows, self.inside, strict=True)
        return np.concatenate([_centres_in(seen, self.grid[w])[inside] for w, inside in pairs])


def is_measured(granule: Granule, band: str) -> bool:
    """Tells whether pixels are read to rank a granule. A remote band is too dear to fetch."""
    return granule.mask_band is not None or not granule.is_remote(band)


def measure_clear(granules: list[Granule], band: str, area: Area | None) -> ClearFraction:
    """Measures how much of the area the granules of one frame saw clearly.

    Without a mask, the valid pixels of `band` count. Without an area, the first granule's is taken.
    """
    if not is_measured(granules[0], band):
        return _unmasked(_covered_share(granules, area), granules[0])
    layers = _layers(granules, band)
    lattice = layers[0].plane.raster.grid
    if area is not None and area.crs is not None and lattice.crs is None:
        raise ReadError("It has no CRS, so no area can be found in it. Leave the area out.")
    whole = (area or extent_of(lattice)).on(crs_of(lattice))
    if not whole.is_empty:
        check_size(covering(lattice, whole.bounds))
    covered = whole & ground_of([layer.plane.raster.grid for layer in layers], crs_of(lattice))
    if not covered.area:
        return ClearFraction(0.0, None)
    sample = Sample.of(lattice, covered)
    values = sample.read(layers)
    clear = int(np.sum(values > 0.5))
    seen = int(np.sum(~np.isnan(values)))
    if not seen and max(sample.grid.shape.yx) > _WHOLE_PIXELS:  # it may lie between the samples
        clear = seen = 1
    share = covered.area / whole.area * clear / max(values.size, 1)
    if not isinstance(layers[0], MaskLayer):
        return _unmasked(share, granules[0])
    if not seen:
        return ClearFraction(share, None)
    return ClearFraction(share, 100 * (1 - clear / seen))


def fills_a_gap(spare: Granule, granules: Sequence[Granule], band: str, area: Area) -> bool:
    """Tells whether the spare saw ground that these granules did not, whatever footprints say."""

    def layer(granule: Granule) -> FileLayer:
        if granule.is_remote(band) and granule.mask_layer:
            return granule.mask_layer
        return replace(granule.layer(band), mask=None)

    layers = list(map(layer, granules))
    lattice = layers[0].plane.raster.grid
    shape = area.on(crs_of(lattice))
    if shape.is_empty:
        return False
    sample = Sample.of(lattice, shape, edges=True)
    gaps = np.isnan(sample.read(layers))
    return bool(gaps.any() and np.isfinite(sample.read([layer(spare)])[gaps]).any())


def gap_fillers(clear: Iterator[Flags], count: int) -> list[int]:
    """Picks the few frames that show what the first does not.

    Args:
        clear: Each frame's clear pixels, in order of merit.
        count: How many frames the stack takes.

    Returns:
        Their numbers in that order, the one that fills the most first. There are none if the first
        `count` leave out nothing, which is found without looking at the others.
    """
    gaps = ~next(clear)
    left_out = gaps.copy()  # by the first `count`
    seen = []  # what each later frame shows of the gaps
    for number, pixels in enumerate(clear, 1):
        if number <= count and not left_out.any():
            return []
        seen.append(pixels[gaps])
        if number < count:
            left_out &= ~pixels
    if not any(pixels[left_out[gaps]].any() for pixels in seen):
        return []
    chosen: list[int] = []
    open_gaps = np.ones(gaps.sum(), bool)
    while True:
        gains = np.array([np.sum(pixels & open_gaps) for pixels in seen])
        if not gains.any():
            return chosen
        best = int(gains.argmax())
        chosen.append(best + 1)
        open_gaps &= ~seen[best]


def _layers(granules: Sequence[Granule], band: str) -> list[FileLayer]:
    return [granule.mask_layer or granule.layer(band) for granule in granules]


def _unmasked(seen_share: float, granule: Granule) -> ClearFraction:
    """Estimates the clear share from the granule's own cloud cover, which is all that is known.

    Even an overcast granule may have a gap here.
    """
    cloud = cloud_percent(granule.item)
    return ClearFraction(seen_share * max(1 - (cloud or 0) / 100, _LEAST_CLEAR_SHARE), cloud)


def _covered_share(granules: list[Granule], area: Area | None) -> float:
    """Returns the share of the area inside the footprints, or 1 if that cannot be told."""
    outlines = [granule.footprint for granule in granules]
    if area is None or area.crs is None or None in outlines:
        return 1.0
    return float((area.lonlat & shapely.union_all(outlines)).area / area.lonlat.area)


def _centres_in(shape: shapely.Geometry, grid: GeoBox) -> Flags:
    """Tells which pixels have their centres in a shape, to about a hundredth of the grid."""
    step = max(grid.shape.yx) // _OUTLINE_STEPS + 1
    axes = (np.minimum(np.arange(0, size, step) + step / 2, size - 0.5) for size in grid.shape.xy)
    inside: Flags = shapely.intersects_xy(shape, *mapped(grid.transform, *np.meshgrid(*axes)))
    return inside.repeat(step, 0).repeat(step, 1)[: grid.height, : grid.width]


def _inside(shape: shapely.Geometry, grid: GeoBox) -> Flags:
    """Tells which pixels lie in a shape. All do, if it is too thin for any."""
    inside = _centres_in(shape, grid)
    return inside | ~inside.any()


def _windows(grid: GeoBox, shape: shapely.Geometry, edges: bool) -> list[Slices]:
    """Lists the windows that sample a shape."""
    windows = product(_spans(grid.height, edges), _spans(grid.width, edges))
    touching = [w for w in windows if (extent_of(grid[w]).shape & shape).area]
    if touching:
        return touching
    # Small, scattered polygons can slip between the samples.
    points = shapely.get_coordinates(shapely.point_on_surface(shapely.get_parts(shape)))
    centres = [~grid.transform @ tuple(point) for point in points[: _SAMPLES**2]]
    return [(_around(row, grid.height), _around(col, grid.width)) for col, row in centres]


def _spans(size: int, edges: bool) -> list[slice]:
    """Lists the parts of one axis that are sampled: all of it, if it is short."""
    if size <= _WHOLE_PIXELS:
        return [slice(0, size)]
    if edges:
        return [_around(size * share, size) for share in np.linspace(0, 1, _SAMPLES)]
    middles = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    return [_around(size * share, size) for share in middles]


def _around(centre: float, size: int) -> slice:
    start = max(int(centre) - _SAMPLE_PIXELS // 2, 0)
    return slice(start, min(start + _SAMPLE_PIXELS, size))
