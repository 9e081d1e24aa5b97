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
    Slices,
    check_size,
    covering,
    crs_of,
    extent_of,
    fetch_ahead,
    ground_of,
    phase_on,
    place,
)
from srstac.raster.layers import FileLayer, MaskLayer
from srstac.stack.granules import Granule

_WHOLE_PIXELS = 1024  # a longer side is sampled
_SAMPLES, _SAMPLE_PIXELS = 6, 128  # along such a side


@dataclass(frozen=True)
class ClearFraction:
    clear: float  # share of the area
    cloud_percent: float | None  # of what the frame covers; the item's figure without a mask


@dataclass(frozen=True)
class Sample:
    """The pixels of an area, or of windows spread over it, in one row."""

    grid: GeoBox
    windows: Sequence[Slices]
    inside: Sequence[Flags]

    @classmethod
    def of(cls, lattice: GeoBox, shape: shapely.Geometry, *, edges: bool = False) -> "Sample":
        """With `edges` it has the corners too, one of which any straight cut takes off."""
        check_size(grid := covering(lattice, shape.bounds))
        windows = _windows(grid, shape, edges)
        return cls(grid, windows, [_inside(shape, grid[window]) for window in windows])

    def read(self, layers: Sequence[FileLayer]) -> Pixels:
        """1 where one of the layers is clear, 0 under cloud, and NaN where none saw the ground."""
        placed = [
            each
            for layer in layers
            for each in place(layer, self.grid, phase_on(layer.plane.raster, self.grid) or (0, 0))
        ]
        for each, window in product(placed, self.windows):
            fetch_ahead(each, *window)
        parts = []
        for window, inside in zip(self.windows, self.inside, strict=True):
            best = np.full(inside.shape, np.nan, np.float32)
            for each in placed:
                where, values = each.read(*window)
                is_mask = isinstance(each.layer, MaskLayer)
                best[where] = np.fmax(best[where], values if is_mask else values * 0 + 1)
            parts.append(best[inside])
        return np.concatenate(parts)

    def clear(self, granules: Sequence[Granule], band: str) -> Flags:
        if is_measured(granules[0], band):
            return self.read(_layers(granules, band)) > 0.5
        outlines = [granule.footprint or shapely.box(-180, -90, 180, 90) for granule in granules]
        around = extent_of(self.grid.pad(max(self.grid.shape.yx) // 8)).lonlat
        seen = Area(shapely.union_all(outlines) & around, LONLAT).to(crs_of(self.grid))
        pairs = zip(self.windows, self.inside, strict=True)
        return np.concatenate([_centres_in(seen, self.grid[w])[inside] for w, inside in pairs])


def is_measured(granule: Granule, band: str) -> bool:
    """A remote band is too dear to fetch for a rank."""
    return granule.mask_band is not None or not granule.is_remote(band)


def measure_clear(granules: list[Granule], band: str, area: Area | None) -> ClearFraction:
    """Without a mask, the valid pixels of `band` count. Without an area, the first granule's."""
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
    values = (sample := Sample.of(lattice, covered)).read(layers)
    clear, seen = int(np.sum(values > 0.5)), int(np.sum(~np.isnan(values)))
    if not seen and max(sample.grid.shape.yx) > _WHOLE_PIXELS:  # it may lie between the samples
        clear = seen = 1
    share = covered.area / whole.area * clear / max(values.size, 1)
    if isinstance(layers[0], MaskLayer):
        return ClearFraction(share, 100 * (1 - clear / seen) if seen else None)
    return _unmasked(share, granules[0])


def fills_a_gap(spare: Granule, granules: Sequence[Granule], band: str, area: Area) -> bool:
    """Whether it saw ground that these did not, whatever their footprints say."""

    def layer(granule: Granule) -> FileLayer:
        mask = granule.mask_layer if granule.is_remote(band) else None
        return mask or replace(granule.layer(band), mask=None)

    layers = list(map(layer, granules))
    lattice = layers[0].plane.raster.grid
    if (shape := area.on(crs_of(lattice))).is_empty:
        return False
    gaps = np.isnan((sample := Sample.of(lattice, shape, edges=True)).read(layers))
    return bool(gaps.any() and np.isfinite(sample.read([layer(spare)])[gaps]).any())


def gap_fillers(clear: Iterator[Flags], count: int) -> list[int]:
    """Of frames in order of merit, the few that show what the first does not.

    Empty if the first `count` leave out nothing, which is found without looking at the others.
    """
    gaps, seen = ~next(clear), []
    left = gaps.copy()
    for number, pixels in enumerate(clear, 1):
        if number <= count and not left.any():
            return []
        seen.append(pixels[gaps])
        if number < count:
            left &= ~pixels
    if not any(pixels[left[gaps]].any() for pixels in seen):
        return []
    chosen, open_gaps = list[int](), np.ones(gaps.sum(), bool)
    while (gains := np.array([np.sum(pixels & open_gaps) for pixels in seen])).any():
        chosen.append(int(gains.argmax()) + 1)
        open_gaps &= ~seen[chosen[-1] - 1]
    return chosen


def _layers(granules: Sequence[Granule], band: str) -> list[FileLayer]:
    return [granule.mask_layer or granule.layer(band) for granule in granules]


def _unmasked(seen_share: float, granule: Granule) -> ClearFraction:
    """Only the granule's own cloud cover is known, and even an overcast one may have a gap here."""
    cloud = cloud_percent(granule.item)
    return ClearFraction(seen_share * max(1 - (cloud or 0) / 100, 0.01), cloud)


def _covered_share(granules: list[Granule], area: Area | None) -> float:
    outlines = [granule.footprint for granule in granules]
    if area is None or area.crs is None or None in outlines:
        return 1.0
    return float((area.lonlat & shapely.union_all(outlines)).area / area.lonlat.area)


def _centres_in(shape: shapely.Geometry, grid: GeoBox) -> Flags:
    """To about a hundredth of the grid."""
    step = max(grid.shape.yx) // 128 + 1
    axes = (np.minimum(np.arange(0, size, step) + step / 2, size - 0.5) for size in grid.shape.xy)
    inside: Flags = shapely.intersects_xy(shape, *mapped(grid.transform, *np.meshgrid(*axes)))
    return inside.repeat(step, 0).repeat(step, 1)[: grid.height, : grid.width]


def _inside(shape: shapely.Geometry, grid: GeoBox) -> Flags:
    """All, if the shape is too thin for any."""
    inside = _centres_in(shape, grid)
    return inside | ~inside.any()


def _windows(grid: GeoBox, shape: shapely.Geometry, edges: bool) -> list[Slices]:
    windows = product(_spans(grid.height, edges), _spans(grid.width, edges))
    touching = [w for w in windows if (extent_of(grid[w]).shape & shape).area]
    if touching:
        return touching
    # Small, scattered polygons can slip between the samples.
    points = shapely.get_coordinates(shapely.point_on_surface(shapely.get_parts(shape)))
    centres = [~grid.transform @ tuple(point) for point in points[: _SAMPLES**2]]
    return [(_around(row, grid.height), _around(col, grid.width)) for col, row in centres]


def _spans(size: int, edges: bool) -> list[slice]:
    if size <= _WHOLE_PIXELS:
        return [slice(0, size)]
    shares = np.linspace(0, 1, _SAMPLES) if edges else (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    return [_around(size * share, size) for share in shares]


def _around(centre: float, size: int) -> slice:
    start = max(int(centre) - _SAMPLE_PIXELS // 2, 0)
    return slice(start, min(start + _SAMPLE_PIXELS, size))
