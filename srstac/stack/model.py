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
    frame_source  optional: its items and their properties as JSON, which `xr.concat` keeps
    offset_<dim>  optional: pixel i of this frame lies at i + offset on the grid, along <dim>

The attribute "srstac" holds a `StackMetadata` as JSON, so that a stack can be saved as NetCDF.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_coords
from pydantic import BaseModel, ConfigDict, Field

from srstac.errors import NoFramesError, UsageError
from srstac.imaging import Floats
from srstac.windows import Window

EARTH_RADIUS_M = 6_371_000  # the mean

ATTRIBUTE = "srstac"
SOURCE = "frame_source"
# A result's coordinates that hold a sample of its input, each with its first dimension.
BEFORE, FRAMES = "before", "frames"
PREVIEWS = {BEFORE: "band", FRAMES: "frame"}
SUPPORT = "support"
FILLED = "filled"  # days to the nearest date that filled a pixel, and 0 where it was seen
UNCERTAINTY = "uncertainty"  # a result's variable (band, y, x)
KEPT_NAMES = {SUPPORT, UNCERTAINTY, *PREVIEWS, *PREVIEWS.values()}


class FrameSource(BaseModel):
    """Where one frame came from. Nothing here may hold a token."""

    items: list[str] = []  # ids; several where tiles of one pass were mosaicked
    hrefs: list[str] = []  # of those items
    files_digest: str = ""  # changes with the files that are read, masks included
    until: datetime | None = None  # for an item that gives only a period, such as a mosaic
    radiometry: dict[str, dict[str, Any]] = {}  # by band: scale, offset and why
    data_types: dict[str, str] = {}  # by band, as stored
    properties: dict[str, Any] = {}  # platform, constellation, instruments, view angles
    sensor: str | None = None  # the name of its sensor's profile, if that is known
    is_resampled: bool = False  # whether its files lie on another grid, as in the next UTM zone


class StackMetadata(BaseModel):
    """How a stack was made."""

    model_config = ConfigDict(populate_by_name=True)

    frames: dict[str, FrameSource] = {}  # by frame id
    dropped: dict[str, str] = {}  # the reason, by item id
    unreadable: list[str] = []  # those of them that were lost to a failure
    transient: list[str] = []  # and those of these whose fault may pass
    reference: str | None = None  # id of the frame that the user chose
    aoi: str | None = None  # WKT in the stack's CRS; the output is masked to it
    # Of a grid's cell, as in its `Border`. The alias is their key in a saved stack.
    tie_points: dict[str, list[tuple[float, float]]] = Field(default={}, alias="stations")
    warnings: list[str] = []

    @classmethod
    def of(cls, stack: xr.Dataset) -> "StackMetadata":
        """Reads a stack's metadata.

        `xr.concat` keeps only the first stack's attribute, so the coordinate adds the other frames.
        """
        metadata = cls.model_validate_json(stack.attrs.get(ATTRIBUTE, "{}"))
        if SOURCE in stack.coords:
            for name, text in zip(np.ravel(stack["id"]), np.ravel(stack[SOURCE]), strict=True):
                metadata.frames.setdefault(str(name), FrameSource.model_validate_json(text))
        return metadata

    def as_attributes(self) -> dict[str, str]:
        """Returns the attributes of a stack that carries this."""
        return {ATTRIBUTE: self.model_dump_json(by_alias=True)}


def source_coordinate(sources: Iterable[FrameSource]) -> xr.Variable:
    """Makes the coordinate that holds each frame's source as JSON.

    It leaves out what depends on the bands, so that stacks of other bands can still be merged.
    """
    by_band = {"files_digest", "radiometry", "data_types", "is_resampled"}
    texts = [x.model_dump_json(exclude=by_band) for x in sources]
    return xr.Variable("time", np.array(texts, object))


def grid_coords(grid: GeoBox, suffix: str = "") -> dict[str, xr.DataArray]:
    """Makes the coordinates for the dimensions y<suffix> and x<suffix>, with the CRS."""
    coords = xr_coords(grid, f"spatial_ref{suffix}", dims=(f"y{suffix}", f"x{suffix}"))
    return {str(name): values for name, values in coords.items()}


def grid_of(band: xr.DataArray) -> GeoBox:
    """Returns the north-up grid of a band's last two dimensions."""
    y, x = (band[dim] for dim in band.dims[-2:])
    step_y, step_x = _step(y), _step(x)
    transform = Affine(step_x, 0, float(x[0]) - step_x / 2, 0, step_y, float(y[0]) - step_y / 2)
    return GeoBox((y.size, x.size), transform, x.attrs.get("crs"))


def pixel_m(grid: GeoBox) -> float | None:
    """Returns the side of a square that covers as much ground as a pixel in mid-grid.

    It is None if the grid has no CRS that lies on the ground.
    """
    if grid.crs is None or not (grid.crs.geographic or grid.crs.projected):
        return None
    side = float(np.sqrt(abs(grid.transform.determinant)))
    side *= grid.crs.proj.axis_info[0].unit_conversion_factor  # to metres, or to radians
    if not grid.crs.geographic:
        return float(side)
    latitude = grid.transform.f + grid.transform.e * grid.height / 2
    return float(side * EARTH_RADIUS_M * np.sqrt(np.cos(np.radians(latitude))))


def _step(axis: xr.DataArray) -> Any:
    if axis.size > 1:
        return float(axis[-1] - axis[0]) / (axis.size - 1)
    return axis.attrs["resolution"]


def read_window(band: xr.Variable, window: Window) -> Floats:
    """Reads a window of a band's last two dimensions, with NaN in gaps and beyond the image."""
    pixels = np.full((*band.shape[:-2], *window.shape), np.nan, np.float32)
    inside = window.overlap(Window(0, 0, *band.shape[-2:]))
    if not inside.is_empty:
        pixels[..., *inside.slices(window)] = band[..., *inside.slices()].values
        pixels[np.isinf(pixels)] = np.nan
    return pixels


def output_bands(stack: xr.Dataset, guide: Sequence[str]) -> list[str]:
    """Lists the bands to sharpen, which are all but the guide's and the auxiliary variables."""
    names = [str(name) for name, x in stack.data_vars.items() if not x.attrs.get("auxiliary")]
    if missing := [name for name in guide if name not in names]:
        raise UsageError(f"The stack has no guide band {missing[0]!r}. It has: {', '.join(names)}.")
    if taken := KEPT_NAMES.intersection(names):
        raise UsageError(f"The name {min(taken)!r} is kept for the result. Rename that band.")
    bands = [name for name in names if name not in guide]
    if not bands:
        raise UsageError("Every band is a guide. Name at least one other band to sharpen.")
    if not all(stack[name].size for name in bands):
        raise NoFramesError("The stack is empty. Select at least one frame and one pixel.")
    return bands


def refine(grid: GeoBox, factor: int) -> GeoBox:
    """Returns the grid of the same ground and corner, with pixels `factor` times smaller."""
    transform = grid.transform @ grid.transform.scale(1 / factor)
    return GeoBox((grid.height * factor, grid.width * factor), transform, grid.crs)


def find_frame(stack: xr.Dataset, reference: str | int | None) -> int | None:
    """Finds a frame's index from an index, an id or the start of its time. None stays None."""
    if reference is None:
        return None
    ids = [str(name) for name in stack["id"].values]
    if isinstance(reference, int | np.integer):
        found = [i for i in range(len(ids)) if reference in (i, i - len(ids))]
    elif reference in ids:
        found = [ids.index(reference)]
    else:
        found = [i for i, t in enumerate(stack["time"].values) if str(t).startswith(str(reference))]
    if len(found) != 1:
        problem = "matches several frames" if found else "is not in the stack"
        names = ", ".join(ids[i] for i in (found or range(len(ids)))[:8])
        raise UsageError(f"The reference {reference!r} {problem}. Give an id, such as: {names}.")
    return found[0]
