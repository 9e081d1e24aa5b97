"""What a stack is: the `xarray.Dataset` that loading makes and the engine reads.

Each band is a float32 variable (time, y, x) of physical values, NaN where missing or masked.
Bands on another grid have dimensions of their own, such as (time, y_20m, x_20m). Grids share one
CRS, and a coarser grid starts at the same corner and covers the finer one; only a guide band, such
as Landsat's pan, may be inset.

Band attributes, all optional:
    common_name  "red", "nir", "vv", ...
    units        "reflectance", "linear power", "dB", ...
    mtf          the sensor's modulation transfer at Nyquist
    mtf_source   "published", "fitted" or "assumed"; else `mtf` is given, and is undone in full
    fitted_mtf   the MTF by which a like sensor explains real pairs, which wins over those three
    auxiliary    1 for a variable that only informs a method, such as "incidence_deg"

Coordinates along time:
    id            the frame's name, unique
    clear         optional: the share of the area that the frame saw clearly, 0 to 1
    offset_<dim>  optional: pixel i of this frame lies at i + offset on the grid, along <dim>

The attribute "srstac" holds a `Lineage` as JSON, so that a stack can still be saved as NetCDF.
"""

from datetime import datetime
from typing import Any

import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_coords
from pydantic import BaseModel

ATTRIBUTE = "srstac"
# A result's coordinates that hold a sample of its input, each with its first dimension.
BEFORE, FRAMES = "before", "frames"
PREVIEWS = {BEFORE: "band", FRAMES: "frame"}
UNCERTAINTY = "uncertainty"  # a result's variable (band, y, x)


class FrameSource(BaseModel):
    """Where one frame came from. Nothing here may hold a token."""

    items: list[str] = []  # ids; several where tiles of one pass were mosaicked
    hrefs: list[str] = []  # of those items
    files_digest: str = ""  # changes with the files that are read, masks included
    until: datetime | None = None  # for an item that gives only a period, such as a mosaic
    radiometry: dict[str, dict[str, Any]] = {}  # by band: scale, offset and why
    properties: dict[str, Any] = {}  # platform, constellation, instruments, view angles


class Lineage(BaseModel):
    """How a stack was made."""

    frames: dict[str, FrameSource] = {}  # by frame id
    dropped: dict[str, str] = {}  # the reason, by item id
    reference: str | None = None  # id of the frame that the user chose
    aoi: str | None = None  # WKT in the stack's CRS; the output is masked to it
    warnings: list[str] = []

    @classmethod
    def of(cls, stack: xr.Dataset) -> "Lineage":
        return cls.model_validate_json(stack.attrs.get(ATTRIBUTE, "{}"))


def grid_coords(grid: GeoBox, suffix: str = "") -> dict[str, xr.DataArray]:
    """Coordinates for the dimensions y<suffix> and x<suffix>, with the CRS."""
    coords = xr_coords(grid, f"spatial_ref{suffix}", dims=(f"y{suffix}", f"x{suffix}"))
    return {str(name): values for name, values in coords.items()}


def grid_of(band: xr.DataArray) -> GeoBox:
    """The north-up grid of a band's last two dimensions."""
    y, x = (band[dim] for dim in band.dims[-2:])
    step_y, step_x = (
        float(axis[-1] - axis[0]) / (axis.size - 1) if axis.size > 1 else axis.attrs["resolution"]
        for axis in (y, x)
    )
    transform = Affine(step_x, 0, float(x[0]) - step_x / 2, 0, step_y, float(y[0]) - step_y / 2)
    return GeoBox((y.size, x.size), transform, x.attrs.get("crs"))
