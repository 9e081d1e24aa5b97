"""The sharp image that a simulation starts from."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.errors import NoFramesError, UsageError
from srstac.imaging import Floats
from srstac.importer.items import UNDATED
from srstac.sensors.sentinel1 import POLARISATIONS
from srstac.stack import adopt
from srstac.stack.model import Lineage, grid_of

MIN_FRAME_PX = 16
MAX_PIXELS = 25_000_000  # it is held in memory


@dataclass(frozen=True, eq=False)
class Truth:
    pixels: Floats  # (band, y, x), NaN in gaps
    bands: dict[str, dict[str, Any]]  # the attributes of a stack's bands, by name
    grid: GeoBox
    time: datetime
    source: list[str]

    @property
    def is_radar(self) -> bool:
        return all(band.get("common_name") in POLARISATIONS for band in self.bands.values())


def truth_of(data: xr.Dataset, scale: int) -> Truth:
    """The stack's reference, or else its first frame, cut to whole coarse pixels."""
    stack = adopt(data)
    lineage, ids = Lineage.of(stack), list(map(str, stack["id"].values))
    name = lineage.reference or ids[0]
    frame = stack.isel(time=ids.index(name))
    bands = {str(key): band for key, band in frame.items() if not band.attrs.get("auxiliary")}
    first = next(iter(bands.values()))
    if others := [key for key, band in bands.items() if band.dims != first.dims]:
        raise UsageError(
            f"{first.name} and {others[0]} differ in resolution. Simulate one resolution at a "
            "time, with --bands."
        )
    height, width = (size // scale * scale for size in first.shape)
    _check_size(first.shape, scale)
    pixels = np.stack([band[:height, :width].values for band in bands.values()])
    attributes = {key: dict(band.attrs) for key, band in bands.items()}
    for plane, (key, attrs) in zip(pixels, attributes.items(), strict=True):
        if np.isnan(plane).all():
            raise NoFramesError(f"The band {key} has no clear pixel. Leave it out with --bands.")
        if attrs.get("units") == "dB":  # a sensor averages power
            plane[:], attrs["units"] = 10 ** (plane / 10), "linear power"
    source = lineage.frames[name].items if name in lineage.frames else []
    return Truth(pixels, attributes, grid_of(first)[:height, :width], _time(frame), source)


def _check_size(shape: tuple[int, ...], scale: int) -> None:
    size = f"The image is {shape[1]:,} × {shape[0]:,} pixels"
    if min(shape) < MIN_FRAME_PX * scale:
        raise UsageError(
            f"{size}, and --scale {scale} needs {MIN_FRAME_PX * scale} on each side. "
            "Give a larger image or a smaller scale."
        )
    if shape[0] * shape[1] > MAX_PIXELS:
        raise UsageError(f"{size}; the limit is {MAX_PIXELS:,} in all. Choose a part with --bbox.")


def _time(frame: xr.Dataset) -> datetime:
    time = frame["time"].values if "time" in frame.coords else None
    if time is None or time.dtype.kind != "M" or np.isnat(time):
        return UNDATED
    naive: datetime = time.astype("datetime64[s]").item()
    return naive.replace(tzinfo=UTC)
