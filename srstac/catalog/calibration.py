"""Choosing, for each band of each item, how its stored numbers become physical values.

Landsat Level 1 becomes top-of-atmosphere reflectance, (M × DN + A) / sin(sun elevation).
Sentinel-2 has had an offset of 1000 since processing baseline 04.00.
"""

import math
import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pystac

from srstac.catalog.conversion import BandFacts, Conversion, Linear
from srstac.catalog.sentinel1 import POLARISATIONS, backscatter
from srstac.errors import ReadError

_MAX_REFLECTANCE = 3.0  # glint and snow pass 1

# One pattern reads the three forms: KEY = value, "KEY": "value" and <KEY>value</KEY>.
_FIELD = re.compile(r'\b([A-Z][A-Z0-9_]+)"?\s*[=:>][ \t]*"?([^"<\s,]+)')
_OLI_GAIN, _OLI_BIAS = 2e-5, -0.1  # the same for every scene and reflective band

_SCALE, _OFFSET = 1e-4, -0.1
_FIRST_BASELINE_WITH_OFFSET = 4.0
_FLAGS = ("earthsearch:boa_offset_applied", "sentinel:boa_offset_applied")
_IMPOSSIBLE_DN = 800  # with the offset, a reflectance of -0.02
_TELLING_SHARE = 0.02


def choose_conversion(
    evidence: BandFacts, override: tuple[float, float] | None, decibels: bool
) -> Conversion:
    """The user's word; then a provider's known fault; the item; the file; the product's rule."""
    linear = (
        Linear(*override, _units(evidence, override[0]), "set by the user")
        if override
        else _despite_item(evidence) or _declared(evidence) or _by_rule(evidence)
    )
    if evidence.common_name in POLARISATIONS:
        return backscatter(evidence, linear, decibels)
    return linear or Linear(1.0, 0.0, _units(evidence, 1.0), "as stored: no scale is declared")


def number(value: Any, name: str) -> float:
    """A number from an item, where "nan" and "inf" are written as text."""
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ReadError(f"Its {name} is {value!r}, not a number. Correct the item.") from None


def _despite_item(evidence: BandFacts) -> Linear | None:
    if not _is_encoded(evidence):
        return None
    if evidence.product.rule == "sentinel-2-baseline":
        return earth_search_correction(evidence)
    if evidence.product.rule == "landsat-mtl":
        return from_mtl(evidence)
    return _by_rule(evidence) if evidence.product.overrides_item else None


def _declared(evidence: BandFacts) -> Linear | None:
    fields, file = evidence.band.fields, evidence.file
    if "scale" in fields or "offset" in fields:
        scale = number(fields.get("scale", 1), "scale")
        offset = number(fields.get("offset", 0), "offset")
        if not (scale and math.isfinite(scale + offset)):
            raise ReadError(f"Its scale is {scale} and its offset {offset}. Pass --radiometry.")
        declared = Linear(scale, offset, _units(evidence, scale), "declared in the item")
        in_file = (file.scale, file.offset)
        if in_file != (1, 0) and not np.allclose(in_file, (scale, offset), atol=0):
            warning = "Items and files declare different scales or offsets; the items' are used."
            return replace(declared, warning=warning)
        return declared
    if (file.scale, file.offset) != (1, 0):
        return Linear(file.scale, file.offset, _units(evidence, file.scale), "declared in the file")
    return None


def _by_rule(evidence: BandFacts) -> Linear | None:
    product, profile = evidence.product, evidence.profile
    if not _is_encoded(evidence):
        return None
    why = f"the rule for {product.name}"
    if product.rule == "landsat-mtl":
        return without_mtl(evidence)
    if np.dtype(evidence.file.dtype).itemsize == 1:  # stretched for the eye
        return None
    if product.rule == "sentinel-2-baseline":
        return by_baseline(evidence.item)
    if profile and profile.thermal:
        kelvin = product.thermal
        return Linear(kelvin.scale, kelvin.offset, "K", why) if kelvin else None
    return Linear(product.scale, product.offset, product.units, why) if product.scale else None


def _is_encoded(evidence: BandFacts) -> bool:
    """Whether the product's rules apply: to counts, in one of the sensor's bands."""
    product = evidence.product
    is_band = evidence.profile is not None or not evidence.sensor.bands
    if not (product.rule or product.scale) or not is_band or evidence.band.is_picture:
        return False
    if np.dtype(evidence.file.dtype).kind != "f":
        return True
    stored = evidence.own_sample  # many tools export counts as floats
    return bool(stored.size and np.all(stored % 1 == 0) and stored.max() > _MAX_REFLECTANCE)


def _units(evidence: BandFacts, scale: float) -> str | None:
    """The declared unit; or reflectance, for an optical band whose values can be that."""
    if evidence.unit not in (None, "1"):
        return "K" if evidence.unit == "kelvin" else evidence.unit
    is_radar = evidence.common_name in POLARISATIONS
    if evidence.profile is None or evidence.profile.thermal or is_radar:
        return None
    dtype = np.dtype(evidence.file.dtype)
    if dtype.kind == "f":
        bright = np.percentile(evidence.own_sample, 90) if evidence.own_sample.size else 0
    else:
        bright = min(np.iinfo(dtype).max, 10_000)
    return "reflectance" if abs(bright * scale) <= _MAX_REFLECTANCE else None


def parse_mtl(text: str) -> dict[str, str]:
    """The first value of each field. In a Level-2 file, Level 1's values come second."""
    return dict(reversed(_FIELD.findall(text)))


def from_mtl(evidence: BandFacts) -> Linear | None:
    # Planetary Computer's scales yield radiance, and say so.
    is_reflectance = "scale" in evidence.band.fields and "watt" not in (evidence.unit or "").lower()
    if is_reflectance or evidence.profile is None or not evidence.profile.aliases:
        return None
    try:
        text = evidence.document("mtl.txt", "mtl.json", "mtl.xml", "mtl")
    except ReadError:
        if standard := _for_oli(evidence):
            return standard
        raise
    if text is None:
        return None
    # The item's own number comes first, as Landsat 1 to 3 count their bands from 4.
    numbers = (name[1:] for name in evidence.band.own_names if re.fullmatch(r"b\d+", name))
    mtl, band = parse_mtl(text), next(numbers, evidence.profile.aliases[0].removeprefix("B"))
    try:
        if evidence.profile.thermal:
            band += "_VCID_1" * (f"RADIANCE_MULT_BAND_{band}" not in mtl)
            gain, bias = (float(mtl[f"RADIANCE_{term}_BAND_{band}"]) for term in ("MULT", "ADD"))
            return Linear(gain, bias, "W m-2 sr-1 um-1", "the MTL file")
        gain, bias = (float(mtl[f"REFLECTANCE_{term}_BAND_{band}"]) for term in ("MULT", "ADD"))
        return toa_reflectance(gain, bias, float(mtl["SUN_ELEVATION"]), "the MTL file")
    except (KeyError, ValueError) as error:
        raise ReadError(f"Its MTL file lacks a number for {error}. Pass --radiometry.") from None


def without_mtl(evidence: BandFacts) -> Linear:
    warning = "A Landsat Level-1 item has no MTL file, so its values stay uncalibrated counts."
    return _for_oli(evidence) or Linear(1.0, 0.0, None, "as stored: no MTL file", warning)


def toa_reflectance(gain: float, bias: float, sun_elevation_deg: float, source: str) -> Linear:
    if sun_elevation_deg <= 0:
        raise ReadError("It was taken at night, so it has no reflectance. Pass --radiometry.")
    light = math.sin(math.radians(sun_elevation_deg))
    why = f"{source}, with the sun {sun_elevation_deg:.2f}° high"
    return Linear(gain / light, bias / light, "reflectance", why)


def _for_oli(evidence: BandFacts) -> Linear | None:
    if evidence.sensor.name == "landsat-oli" and evidence.profile and not evidence.profile.thermal:
        with suppress(KeyError, TypeError, ValueError):
            elevation = float(evidence.item.properties["view:sun_elevation"])
            return toa_reflectance(_OLI_GAIN, _OLI_BIAS, elevation, "OLI's fixed gain and bias")
    return None


def baseline_of(item: pystac.Item) -> float | None:
    fields = item.properties
    for key in ("s2:processing_baseline", "sentinel:processing_baseline", "processing:version"):
        if re.fullmatch(r"\d\d?\.\d\d?", str(fields.get(key))):
            return float(fields[key])
    names = f"{fields.get('s2:product_uri')} {fields.get('sentinel:product_id')} {item.id}"
    found = re.search(r"_N(\d{4})_", names)
    return int(found[1]) / 100 if found else None


def by_baseline(item: pystac.Item) -> Linear:
    """The date tells nothing: old scenes were reprocessed with the offset."""
    baseline = baseline_of(item)
    if baseline is None:
        warning = (
            "No Sentinel-2 processing baseline is given, so values are read as DN / 10000. "
            "If they carry the offset of baseline 04.00, pass --radiometry 0.0001,-0.1"
        )
        return Linear(_SCALE, 0.0, "reflectance", "assumed: the baseline is unknown", warning)
    offset = _OFFSET if baseline >= _FIRST_BASELINE_WITH_OFFSET else 0.0
    return Linear(_SCALE, offset, "reflectance", f"processing baseline {baseline:05.2f}")


def earth_search_correction(evidence: BandFacts) -> Linear | None:
    """Earth Search's older COGs declare an offset that was already taken off their pixels."""
    item = evidence.item
    flags = [item.properties[flag] for flag in _FLAGS if flag in item.properties]
    if not flags or evidence.band.key.endswith("-jp2"):
        return None
    if str(flags[0]).lower() == "true":
        return Linear(_SCALE, 0.0, "reflectance", "Earth Search already took off the offset")
    if (baseline_of(item) or 0) < _FIRST_BASELINE_WITH_OFFSET:
        return None
    # The flag is false on some scenes whose offset is gone too. Only dark pixels can tell.
    stored = evidence.sample("blue")
    if stored.size and np.mean(stored < _IMPOSSIBLE_DN) > _TELLING_SHARE:
        why = f"the offset is already off: many values lie below {_IMPOSSIBLE_DN}"
        return Linear(_SCALE, 0.0, "reflectance", why)
    warning = (
        "Earth Search says that some items still carry the offset of 1000, which is not always "
        "true. No pixel contradicts it here; the collection sentinel-2-c1-l2a leaves no doubt."
    )
    return Linear(_SCALE, _OFFSET, "reflectance", "Earth Search left the offset on", warning)
