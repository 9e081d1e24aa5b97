"""What the values of a user's array mean: their scale, their missing codes and their masks."""

import math
from datetime import UTC, datetime
from functools import partial, reduce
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

_KEPT = ("common_name", "units", "mtf", "mtf_source", "fitted_mtf", "auxiliary")
_NODATA = ("nodata", "_FillValue", "missing_value")
_TELLING = ("platform", "constellation", "instruments", "mission", "collection", "odc:product")
_SAMPLE_PIXELS = 256


def physical_bands(
    data: xr.Dataset | xr.DataArray,
    bands: dict[str, xr.DataArray],
    is_placed: bool,
    warnings: list[str],
) -> tuple[dict[str, xr.Variable], dict[str, dict[str, Any]]]:
    """The bands without their masks, NaN where missing, and the scaling of each."""
    item = _as_item(data, bands)
    masks = {name: mask for name, x in bands.items() if (mask := _mask(name, x, item, warnings))}
    if len(masks) == len(bands):
        raise UsageError("The data holds only a cloud mask. Load the bands beside it.")
    hidden = [_apply(_hides, bands[name], bool, mask=x, band=name) for name, x in masks.items()]
    variables, radiometry = {}, {}
    for name, band in bands.items():
        if name not in masks:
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
            variables[name] = reduce(lambda x, mask: x.where(~mask), hidden, values)
            variables[name].attrs = described
    return variables, radiometry


def _as_item(data: xr.Dataset | xr.DataArray, bands: dict[str, xr.DataArray]) -> pystac.Item:
    """What the array tells of its sensor, in the form that profiles are matched on."""
    known = {**data.attrs, **{name: x.values for name, x in data.coords.items() if x.ndim < 2}}
    fields = {
        str(key): str(np.ravel(value)[0])
        for key, value in known.items()
        if (key in _TELLING or key == "id" or str(key).startswith("landsat:")) and np.size(value)
    }
    item = pystac.Item(fields.get("id", "array"), None, None, datetime.now(UTC), fields)
    item.collection_id, item.assets = (
        fields.get("collection"),
        dict.fromkeys(bands, pystac.Asset("")),
    )
    if not sensor_of(item).bands and (sensor := filenames.sensor_in(item.id, list(bands))):
        item.properties |= profiles("sensors", Sensor)[sensor].properties
    return item


def _sample(band: xr.DataArray) -> NDArray[Any]:
    """Finite values from the middle of the first frame that has any, or from a corner."""
    frames = np.unique(np.linspace(0, band.sizes["time"] - 1, 3).astype(int))
    for frame, share in product(frames, (0.5, 0, 1)):
        top, left = (int(max(band.sizes[dim] - _SAMPLE_PIXELS, 0) * share) for dim in "yx")
        values = band.variable[
            frame, top : top + _SAMPLE_PIXELS, left : left + _SAMPLE_PIXELS
        ].values
        if np.unique(values := values[np.isfinite(values)]).size > 1:
            break
    return values


def _scaling(name: str, band: xr.DataArray, warnings: list[str]) -> tuple[float, float, str]:
    """Arithmetic keeps attributes, so a scale may have been applied already."""
    attrs = band.attrs
    scale = float(attrs.get("scale_factor", attrs.get("scale", 1)))
    offset = float(attrs.get("add_offset", attrs.get("offset", 0)))
    if (scale, offset) == (1, 0):
        return 1.0, 0.0, "as given"
    if band.dtype.kind == "f" and not str(band.encoding.get("rasterio_dtype")).startswith("float"):
        values = _sample(band)
        values = values[~is_coded(values, _nodata(band))]
        if (values % 1).any() and np.quantile(np.abs(values), 0.99) < 2**16 * abs(scale) + abs(
            offset
        ):
            warnings.append(
                f"The values of {name} are no counts, so its scale_factor and add_offset are taken "
                "as applied already. Drop them from its attributes, or apply them yourself."
            )
            return 1.0, 0.0, "as given: the array's scale seems to be applied already"
    return scale, offset, "declared in the array's attributes"


def _nodata(band: xr.DataArray) -> list[float]:
    stated = [band.attrs[key] for key in _NODATA if band.attrs.get(key) is not None]
    return [float(value) for each in stated for value in np.ravel(each)]


def _physical(
    band: xr.DataArray, scale: float, offset: float, codes: list[float], is_placed: bool
) -> xr.Variable:
    """Runs of 0 are a collar if no nodata is declared; runs below 0 are fill that was scaled."""
    nodata = _nodata(band)
    has_collar = not nodata and (is_placed or band.dtype.kind != "f")
    has_moved_fill = any(map(math.isfinite, nodata)) and band.dtype.kind != "u"
    codes = codes if band.dtype.kind != "f" or not has_moved_fill else list(filter(None, codes))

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

    chunks = band.data.chunks
    depth = [
        0,
        *((RUN_PX - 1) * (len(c) > 1 and (has_collar or has_moved_fill)) for c in chunks[1:]),
    ]
    meta = np.empty((0, 0, 0), np.float32)
    mapped = band.data.map_overlap(convert, dict(enumerate(depth)), "none", meta=meta)
    return xr.Variable(band.dims, mapped)


def _described(name: str, band: xr.DataArray, item: pystac.Item) -> dict[str, Any]:
    """B04 is red for one sensor and NIR for another, so it takes the sensor to tell."""
    known = {band for sensor in profiles("sensors", Sensor).values() for band in sensor.bands}
    plain = normal_name(name)
    common = plain if plain in known else sensor_of(item).common_name(name)
    kept = {key: band.attrs[key] for key in _KEPT if key in band.attrs}
    return ({"common_name": common} if common else {}) | kept


def _apply(function: Any, array: xr.DataArray, dtype: Any, **arguments: Any) -> xr.Variable:
    meta = np.empty((0, 0, 0), dtype)
    return xr.Variable(array.dims, array.data.map_blocks(partial(function, **arguments), meta=meta))


def _mask(
    name: str, band: xr.DataArray, item: pystac.Item, warnings: list[str]
) -> MaskProfile | None:
    if not (masks := [mask for mask in masks_for(item) if mask.goes_by([name])]):
        return None
    if "fmask" in band.attrs.get("flags_definition", {}):  # datacube's word that it has classes
        masks = [mask for mask in masks if mask.cloud_classes] or masks
    mask, doubt = choose_mask(name, masks, partial(_sample, band))
    warnings += filter(None, [doubt])
    return mask


def _hides(stored: NDArray[Any], mask: MaskProfile, band: str) -> NDArray[np.bool_]:
    is_binary = stored.dtype == bool or (mask.name == "scl" and np.nanmax(stored) == 1)
    any_bits = mask.model_copy(update={"unused_bits": ()})
    if (mask.cloud_classes or mask.cloud_bits) and (is_binary or not any_bits.could_hold(stored)):
        raise UsageError(
            f"The values of {band} are not the codes of {mask.name}: it was scaled, interpolated "
            "or replaced. Load it as it is stored, or mask the bands yourself and drop it."
        )
    return np.asarray(
        clearness(mask, stored.view(np.uint8) if stored.dtype == bool else stored) != 1
    )
