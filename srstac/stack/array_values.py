"""What the values of a user's array mean: their scale, their missing codes and their masks."""

import math
from datetime import UTC, datetime
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pystac
import xarray as xr
from numpy.typing import NDArray

from srstac.catalog import filenames
from srstac.catalog.missing import RUN_PX, in_runs, is_coded
from srstac.catalog.sensors import (
    MaskProfile,
    Sensor,
    choose_mask,
    clearness,
    masks_for,
    normal_name,
    product_of,
    sensor_of,
)
from srstac.catalog.sentinel1 import POLARISATIONS, backscatter_units
from srstac.errors import UsageError
from srstac.plugin.profiles import profiles

_KEPT_ATTRIBUTES = ("common_name", "units", "mtf", "mtf_source", "fitted_mtf", "auxiliary")
_NODATA_ATTRIBUTES = ("nodata", "_FillValue", "missing_value")
_SENSOR_FIELDS = (
    "id", "platform", "constellation", "instruments", "mission", "collection", "odc:product",
)  # fmt: skip
_SAMPLE_PIXELS = 256  # along a side of the window that is examined; not measured
_STORED_LEVELS = 2**16  # of the 16-bit counts that a declared scale is taken to be for
_BULK_QUANTILE = 0.99  # so that a few outliers decide nothing; not measured


def physical_bands(
    data: xr.Dataset | xr.DataArray,
    bands: dict[str, xr.DataArray],
    is_placed: bool,
    warnings: list[str],
) -> tuple[dict[str, xr.Variable], dict[str, dict[str, Any]]]:
    """Converts a user's bands to physical values, with NaN where they are missing or masked.

    Args:
        data: What the user gave, whose attributes and coordinates may tell the sensor.
        bands: Its bands and cloud masks, each (time, y, x).
        is_placed: Whether the data has a CRS.
        warnings: A list that gains what the user should be told.

    Returns:
        The bands without their masks, and the scaling of each: "scale", "offset" and "why".
    """
    item = _as_item(data, bands)
    masks = {}
    for name, band in bands.items():
        if mask := _mask(name, band, item, warnings):
            masks[name] = mask
    if len(masks) == len(bands):
        raise UsageError("The data holds only a cloud mask. Load the bands beside it.")
    hidden = [_apply(_hides, bands[name], bool, mask=x, band=name) for name, x in masks.items()]
    variables, radiometry = {}, {}
    for name, band in bands.items():
        if name in masks:
            continue
        scale, offset, why = _scaling(name, band, warnings)
        radiometry[name] = {"scale": scale, "offset": offset, "why": why}
        described = _described(name, band, item)
        is_polarisation = described.get("common_name") in POLARISATIONS
        codes = list(product_of(item).missing)
        if is_polarisation and band.dtype.kind != "i":  # which would hold dB
            codes.append(0)
        values = _physical(band, scale, offset, codes, is_placed)
        is_amplitude = band.dtype.kind == "u" and (scale, offset) == (1, 0)
        if is_polarisation and not is_amplitude:
            sample = partial(_sample, xr.DataArray(values))
            described["units"] = backscatter_units(described.get("units"), sample)
        for is_hidden in hidden:
            values = values.where(~is_hidden)
        values.attrs = described
        variables[name] = values
    return variables, radiometry


def _as_item(data: xr.Dataset | xr.DataArray, bands: dict[str, xr.DataArray]) -> pystac.Item:
    """Puts what the array tells of its sensor into an item, which profiles are matched on."""
    coordinates = {name: x.values for name, x in data.coords.items() if x.ndim < 2}
    fields = {}
    for key, value in {**data.attrs, **coordinates}.items():
        tells_sensor = key in _SENSOR_FIELDS or str(key).startswith("landsat:")
        if tells_sensor and np.size(value):
            fields[str(key)] = str(np.ravel(value)[0])
    item = pystac.Item(fields.get("id", "array"), None, None, datetime.now(UTC), fields)
    item.collection_id = fields.get("collection")
    item.assets = dict.fromkeys(bands, pystac.Asset(""))
    if not sensor_of(item).bands and (sensor := filenames.sensor_in(item.id, list(bands))):
        item.properties |= profiles("sensors", Sensor)[sensor].properties
    return item


def _sample(band: xr.DataArray) -> NDArray[Any]:
    """Reads finite values from the middle of the first frame that has any, or from a corner."""
    frames = np.unique(np.linspace(0, band.sizes["time"] - 1, 3).astype(int))
    for frame, share in product(frames, (0.5, 0, 1)):
        top, left = (int(max(band.sizes[dim] - _SAMPLE_PIXELS, 0) * share) for dim in "yx")
        rows, cols = slice(top, top + _SAMPLE_PIXELS), slice(left, left + _SAMPLE_PIXELS)
        values = band.variable[frame, rows, cols].values
        values = values[np.isfinite(values)]
        if np.unique(values).size > 1:
            break
    return values


def _scaling(name: str, band: xr.DataArray, warnings: list[str]) -> tuple[float, float, str]:
    """Returns the scale and the offset that a band still needs, and the reason for them."""
    attrs = band.attrs
    scale = float(attrs.get("scale_factor", attrs.get("scale", 1)))
    offset = float(attrs.get("add_offset", attrs.get("offset", 0)))
    if (scale, offset) == (1, 0):
        return 1.0, 0.0, "as given"
    if _seems_scaled(band, scale, offset):
        warnings.append(
            f"The values of {name} are no counts, so its scale_factor and add_offset are taken "
            "as applied already. Drop them from its attributes, or apply them yourself."
        )
        return 1.0, 0.0, "as given: the array's scale seems to be applied already"
    return scale, offset, "declared in the array's attributes"


def _seems_scaled(band: xr.DataArray, scale: float, offset: float) -> bool:
    """Tells whether a declared scale seems applied already, as arithmetic keeps attributes."""
    if band.dtype.kind != "f" or str(band.encoding.get("rasterio_dtype")).startswith("float"):
        return False
    values = _sample(band)
    values = values[~is_coded(values, _nodata(band))]
    if not (values % 1).any():
        return False
    largest_scaled = _STORED_LEVELS * abs(scale) + abs(offset)
    return bool(np.quantile(np.abs(values), _BULK_QUANTILE) < largest_scaled)


def _nodata(band: xr.DataArray) -> list[float]:
    stated = [band.attrs[key] for key in _NODATA_ATTRIBUTES if band.attrs.get(key) is not None]
    return [float(value) for each in stated for value in np.ravel(each)]


def _physical(
    band: xr.DataArray, scale: float, offset: float, codes: list[float], is_placed: bool
) -> xr.Variable:
    """Scales a band lazily, with NaN for its nodata and for these codes of missing pixels.

    Runs of 0 are a collar if no nodata is declared. Runs below 0 are fill that was scaled.
    """
    nodata = _nodata(band)
    has_collar = not nodata and (is_placed or band.dtype.kind != "f")
    has_moved_fill = any(map(math.isfinite, nodata)) and band.dtype.kind != "u"
    if has_moved_fill and band.dtype.kind == "f":
        codes = [code for code in codes if code != 0]

    def convert(stored: NDArray[Any]) -> NDArray[np.float32]:
        missing = is_coded(stored, [*nodata, *codes])
        if has_collar:
            missing |= in_runs(stored == 0)
        if has_moved_fill:
            lowest = np.where(missing, 0, stored).min(axis=(1, 2), keepdims=True)
            missing |= in_runs((stored == lowest) & (lowest < 0))
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.multiply(stored, scale, dtype=np.float32) + np.float32(offset)
        return np.where(missing | np.isinf(values), np.float32("nan"), values)

    overlap_px = {0: 0, 1: 0, 2: 0}  # by axis, as a run may cross from one chunk into the next
    for axis in (1, 2):
        if (has_collar or has_moved_fill) and len(band.data.chunks[axis]) > 1:
            overlap_px[axis] = RUN_PX - 1
    meta = np.empty((0, 0, 0), np.float32)
    mapped = band.data.map_overlap(convert, overlap_px, "none", meta=meta)
    return xr.Variable(band.dims, mapped)


def _described(name: str, band: xr.DataArray, item: pystac.Item) -> dict[str, Any]:
    """Returns a band's attributes in the stack.

    B04 is red for one sensor and NIR for another, so it takes the sensor to tell the common name.
    """
    known = {band for sensor in profiles("sensors", Sensor).values() for band in sensor.bands}
    plain = normal_name(name)
    common = plain if plain in known else sensor_of(item).common_name(name)
    kept = {key: band.attrs[key] for key in _KEPT_ATTRIBUTES if key in band.attrs}
    if not common:
        return kept
    return {"common_name": common} | kept


def _apply(function: Any, array: xr.DataArray, dtype: Any, **arguments: Any) -> xr.Variable:
    """Applies a function lazily to each chunk of an array (time, y, x)."""
    meta = np.empty((0, 0, 0), dtype)
    return xr.Variable(array.dims, array.data.map_blocks(partial(function, **arguments), meta=meta))


def _mask(
    name: str, band: xr.DataArray, item: pystac.Item, warnings: list[str]
) -> MaskProfile | None:
    """Returns the profile of a variable that is a cloud mask, or None for any other."""
    masks = [mask for mask in masks_for(item) if mask.goes_by([name])]
    if not masks:
        return None
    if "fmask" in band.attrs.get("flags_definition", {}):  # datacube's word that it has classes
        masks = [mask for mask in masks if mask.cloud_classes] or masks
    mask, doubt = choose_mask(name, masks, partial(_sample, band))
    if doubt:
        warnings.append(doubt)
    return mask


def _hides(stored: NDArray[Any], mask: MaskProfile, band: str) -> NDArray[np.bool_]:
    """Tells where a mask's stored values hide the ground. Refuses any that are not its codes."""
    is_binary = stored.dtype == bool or (mask.name == "scl" and np.nanmax(stored) == 1)
    any_bits = mask.model_copy(update={"unused_bits": ()})
    if (mask.cloud_classes or mask.cloud_bits) and (is_binary or not any_bits.could_hold(stored)):
        raise UsageError(
            f"The values of {band} are not the codes of {mask.name}: it was scaled, interpolated "
            "or replaced. Load it as it is stored, or mask the bands yourself and drop it."
        )
    if stored.dtype == bool:
        stored = stored.view(np.uint8)
    return np.asarray(clearness(mask, stored) != 1)
