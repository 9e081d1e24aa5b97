"""The bands of a stack, grouped by grid, and reading windows of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.engine.tiles import Window
from srstac.errors import UsageError
from srstac.imaging import Floats, Psf
from srstac.plugin import Band
from srstac.stack.model import grid_of


@dataclass(frozen=True, eq=False)
class BandGroup:
    """Bands that share a grid, for some of the stack's frames."""

    bands: Sequence[Band]
    variables: Sequence[xr.Variable]
    grid: GeoBox
    grid_offsets_px: Floats  # (frame of the stack, 2)
    frames: Sequence[int]  # indices into the stack

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.height, self.grid.width

    def only(self, frames: Sequence[int]) -> "BandGroup":
        return replace(self, frames=list(frames))

    def read(self, window: Window) -> Floats:
        """(frame, band, y, x), NaN beyond the scene."""
        pixels = np.full((len(self.frames), len(self.bands), *window[2:]), np.nan, np.float32)
        inside = window.overlap(Window(0, 0, *self.shape))
        if inside.height and inside.width:
            for band, variable in enumerate(self.variables):
                values = variable[list(self.frames), *inside.slices()].values
                pixels[:, band, *inside.slices(window)] = values
            pixels[np.isinf(pixels)] = np.nan
        return pixels

    def nesting_in(self, coarser: "BandGroup") -> tuple[int, tuple[float, float]]:
        """How many of these pixels span one of the other's, and their inset in own pixels."""
        relative = ~self.grid.transform @ coarser.grid.transform
        ratio = round(relative.a)
        if ratio < 1 or not np.allclose([relative.a, relative.e], ratio, rtol=1e-4):
            raise UsageError(
                f"The pixels of {self.bands[0].name!r} do not divide those of "
                f"{coarser.bands[0].name!r} evenly. Run these bands separately."
            )
        return ratio, (-round(relative.f, 4), -round(relative.c, 4))


def group_bands(
    stack: xr.Dataset, names: Sequence[str], psfs: Mapping[str, Psf]
) -> list[BandGroup]:
    """One group for each grid, the finest first."""
    groups = []
    for dims in dict.fromkeys(stack[name].dims for name in names):
        arrays = {name: stack[name] for name in names if stack[name].dims == dims}
        bands = [
            Band(name, array.attrs.get("common_name"), array.attrs.get("units"), psfs[name])
            for name, array in arrays.items()
        ]
        frames = range(stack.sizes["time"])
        offsets = [stack.coords.get(f"offset_{dim}", np.zeros(len(frames))) for dim in dims[1:]]
        variables = [array.variable for array in arrays.values()]
        grid = grid_of(stack[bands[0].name])
        groups.append(BandGroup(bands, variables, grid, np.column_stack(offsets), frames))
    return sorted(groups, key=lambda group: abs(group.grid.transform.a))
