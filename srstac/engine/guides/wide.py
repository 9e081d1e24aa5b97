"""Bands whose samples are far wider than their item's finest: thermal ones, or those of 60 m.

The method `regress` solves them, with a guide of their own, beside whichever solves the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import xarray as xr

from srstac.plugin import Method, Options
from srstac.plugin.interface import is_thermal
from srstac.stack.model import grid_of, pixel_m

REGRESS = "regress"
MAX_SAMPLE_PX = 8  # 60 m on a grid of 10 m is 6; more means that the grid is not in its true units


@dataclass(frozen=True, eq=False)
class WideBands:
    """Those of a job whose other bands have another method."""

    names: Sequence[str]
    guide: Sequence[str]
    method: Method[Options, object]


def thermal_among(stack: xr.Dataset, bands: Sequence[str]) -> list[str]:
    """Lists those of the bands that see heat."""
    described = {name: stack[name].attrs for name in bands}
    return [
        name
        for name, attrs in described.items()
        if is_thermal(attrs.get("common_name", name), attrs.get("units"))
    ]


def wide_among(stack: xr.Dataset, bands: Sequence[str], guide: Sequence[str]) -> list[str]:
    """Lists the thermal bands, and the others with a footprint if this guide is all the rest."""
    thermal = thermal_among(stack, bands)
    return [x for x in bands if x in thermal or (guide and "footprint_m" in stack[x].attrs)]


def with_sample_sizes(stack: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    """Notes how many pixels each of these bands' samples span, which gives them a group."""
    stack = stack.copy()
    for name in names:
        size_m = pixel_m(grid_of(stack[name]))
        sample_px = stack[name].attrs.get("footprint_m", 0) / size_m if size_m else 1
        if not 1 <= sample_px <= MAX_SAMPLE_PX:
            sample_px = 1
        stack[name].attrs["sample_px"] = round(float(sample_px), 3)
    return stack
