"""Chooses the grid of each band of a stack, so that the items of a grid or a series agree."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple

from affine import Affine
from odc.geo.geobox import GeoBox

from srstac.catalog.area import Area
from srstac.errors import NoFramesError, ReadError
from srstac.raster.grid import crs_of, ground_of, pixel_size_ratio, stack_grids
from srstac.stack.frames import Acquisition
from srstac.stack.granules import Granule
from srstac.stack.partition import SIZE_TOLERANCE, Partition, simple_ratio
from srstac.stack.repeats import may_be_repeated, on_blocks_of, planes_at_own_size


class ChosenGrids(NamedTuple):
    grids: dict[str, GeoBox]  # by band
    repeated: dict[str, GeoBox]  # the lattices of the bands that were taken at their own size
    coarseness: Fraction  # the finest pixel, over that of the finest sensor of its series


def choose_grids(
    part: Partition,
    frames: Sequence[Acquisition],
    bands: Sequence[str],
    crs: str | None,
    area: Area,
    at_own_size: bool,
) -> ChosenGrids:
    """Chooses the grids for a part's frames, of which the best is given first.

    Args:
        part: What is loaded.
        frames: Its acquisitions.
        bands: The first one's grid covers the area.
        crs: The one to prefer, if any.
        area: The ground that was asked for.
        at_own_size: Whether bands that an export repeated get their own grid back.
    """
    granules = [granule for frame in frames for granule in frame.granules]
    home = next((x for x in granules if x.plane(bands[0]).raster.crs == crs), granules[0])
    sizes = {} if part.anchor_band else _sizes_in(part.anchor, granules[0], bands)
    is_alike = all(abs(own / theirs - 1) < SIZE_TOLERANCE for own, theirs in sizes.values())
    if part.anchor and is_alike and len(sizes) == len(bands):
        home = part.anchor
    lattices = {band: home.plane(band).raster.grid for band in bands}
    if len({lattice.crs for lattice in lattices.values()}) > 1:
        raise ReadError(f"The bands of {home.name} differ in CRS. Load them one by one.", home.name)
    repeated = _take_at_own_size(frames, home, bands) if at_own_size else {}

    coarseness = Fraction(1)
    if part.anchor and part.extent and part.anchor_band:  # a date that a finer sensor guides
        first = part.anchor.plane(part.anchor_band).raster.grid
        lattices = {band: _nested_in(first, part.extent, home, band) for band in bands}
    elif part.anchor and part.extent and not is_alike:  # another sensor's date in a series
        first = part.anchor.plane(next(iter(sizes))).raster.grid
        lattices = {band: _nested_in(first, part.extent, home, band) for band in bands}
        own_sizes, their_sizes = zip(*sizes.values(), strict=True)
        coarseness = simple_ratio(min(own_sizes) / min(their_sizes))
    grids = _grids(frames, lattices | repeated, area, part.extent)
    return ChosenGrids(grids, repeated, coarseness)


def _sizes_in(
    anchor: Granule | None, granule: Granule, bands: Sequence[str]
) -> dict[str, tuple[float, float]]:
    """Returns the size of a granule's and of the anchor's pixels, for each band that both have."""
    with suppress(ReadError):
        if anchor and (shared := list(filter(anchor.find, bands))):
            unit = anchor.plane(shared[0]).raster.grid
            return {
                band: (
                    pixel_size_ratio(granule.plane(band).raster, unit),
                    pixel_size_ratio(anchor.plane(band).raster, unit),
                )
                for band in shared
            }
    return {}


def _nested_in(lattice: GeoBox, extent: Area, granule: Granule, band: str) -> GeoBox:
    """Returns a lattice of a band's pixel size that starts at the series' corner on `lattice`."""
    ratio = simple_ratio(pixel_size_ratio(granule.plane(band).raster, lattice))
    west, _, _, north = extent.on(crs_of(lattice)).bounds
    col, row = map(round, ~lattice.transform @ (west, north))
    transform = lattice.transform @ Affine.translation(col, row) @ Affine.scale(float(ratio))
    return GeoBox((1, 1), transform, lattice.crs)


def _take_at_own_size(
    frames: Sequence[Acquisition], home: Granule, bands: Sequence[str]
) -> dict[str, GeoBox]:
    """Makes the frames read each repeated band at its own size. Returns those bands' lattices."""
    granules = [granule for frame in frames for granule in frame.granules]
    lattices = {}
    for band in bands:
        own = home.plane(band)
        name = home.common_name(band) or band
        is_local = not home.is_remote(band)
        if not may_be_repeated(home.sensor.name, name, own.raster.grid, try_unnamed=is_local):
            continue
        planes = planes_at_own_size([granule.layer(band).plane for granule in granules])
        if planes is None:
            continue
        for granule, plane in zip(granules, planes, strict=True):
            granule.read_as(band, plane)
        grids = [plane.raster.grid for plane in planes]
        grid = grids[granules.index(home)] if home in granules else grids[0]
        lattices[band] = on_blocks_of(grid, own).raster.grid
    return lattices


def _grids(
    frames: Sequence[Acquisition], lattices: Mapping[str, GeoBox], area: Area, fixed: Area | None
) -> dict[str, GeoBox]:
    """Returns each band's grid over the `fixed` extent, or else over what is seen of the area."""
    first = next(iter(lattices))
    crs = crs_of(lattices[first])
    granules = [granule for frame in frames for granule in frame.granules]
    seen = ground_of((granule.plane(first).raster.grid for granule in granules), crs)
    shape = fixed.on(crs) if fixed else area.on(crs) & seen
    if shape.is_empty:
        raise NoFramesError("No file covers the area, though its item says so. Check the area.")
    return stack_grids(lattices, shape.bounds)
