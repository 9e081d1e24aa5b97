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
from numpy.typing import NDArray

from srstac.catalog.conversion import (
    WARNING,
    WHY,
    BandFacts,
    BrightnessTemperature,
    Conversion,
    Linear,
)
from srstac.catalog.sentinel1 import POLARISATIONS, backscatter
from srstac.errors import ReadError
from srstac.schema import IMPORTED

# These tell whether values can be reflectance. No measurement is on record.
_MAX_REFLECTANCE = 3.0  # glint and snow pass 1
_BRIGHT_PERCENTILE = 90  # of a sample of floats
_LEAST_MIDDLE_COUNT = 100  # of fractions that are counts, and not percent
_BRIGHT_COUNT = 10_000  # stands for bright ground in a file of integers

# One pattern reads the three forms: KEY = value, "KEY": "value" and <KEY>value</KEY>.
_FIELD = re.compile(r'\b([A-Z][A-Z0-9_]+)(?:"?\s*[=:>]| \w+="\w*">)[ \t]*"?([^"<\s,]+)')
_OLI_GAIN, _OLI_BIAS = 2e-5, -0.1  # the same for every scene and reflective band

_SCALE, _OFFSET = 1e-4, -0.1  # Sentinel-2's reflectance is (DN − 1000) / 10000
_FIRST_BASELINE_WITH_OFFSET = 4.0
_FLAGS = ("earthsearch:boa_offset_applied", "sentinel:boa_offset_applied")
# The offset is off if over this share of blue lies below this number. No measurement is on record.
_TELLING_SHARE = 0.02
_IMPOSSIBLE_DN = 800  # with the offset, a reflectance of -0.02

UNKNOWN_BASELINE = "assumed: the baseline is unknown"
_SET_RADIOMETRY = "Pass the scale and offset as the radiometry (--radiometry)."


def choose_conversion(
    evidence: BandFacts, override: tuple[float, float] | None, decibels: bool
) -> Conversion:
    """Chooses how a band's stored numbers become physical values.

    The first of these counts: the user's `override` of scale and offset, a provider's known fault,
    the item, the file, and the product's rule. With `decibels`, radar is given in dB.
    """
    linear: Linear | BrightnessTemperature | None
    if override:
        scale, offset = override
        linear = Linear(scale, offset, _units(evidence, scale), "set by the user")
    else:
        linear = _despite_item(evidence) or _declared(evidence) or _by_rule(evidence)
    if evidence.common_name in POLARISATIONS and not isinstance(linear, BrightnessTemperature):
        return backscatter(evidence, linear, decibels)
    return linear or Linear(1.0, 0.0, _units(evidence, 1.0), "as stored: no scale is declared")


def number(value: Any, name: str) -> float:
    """Reads a number from an item, where "nan" and "inf" are written as text."""
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ReadError(f"Its {name} is {value!r}, not a number. Correct the item.") from None


def _despite_item(evidence: BandFacts) -> Linear | BrightnessTemperature | None:
    """Returns the conversion for a product whose items are known to declare a wrong one."""
    if not _is_encoded(evidence):
        return None
    if evidence.product.rule == "sentinel-2-baseline":
        return earth_search_correction(evidence)
    if evidence.product.rule == "landsat-mtl":
        return from_mtl(evidence)
    if evidence.product.overrides_item:
        return _by_rule(evidence)
    return None


def _declared(evidence: BandFacts) -> Linear | None:
    """Returns the scale and offset that the item declares, or else the file, if either does."""
    fields, file = evidence.band.fields, evidence.file
    if "scale" in fields or "offset" in fields:
        scale = number(fields.get("scale", 1), "scale")
        offset = number(fields.get("offset", 0), "offset")
        if not (scale and math.isfinite(scale + offset)):
            raise ReadError(f"Its scale is {scale} and its offset {offset}. {_SET_RADIOMETRY}")
        units = _units(evidence, scale)
        if WHY in fields:
            return Linear(scale, offset, units, str(fields[WHY]), fields.get(WARNING))
        declared = Linear(scale, offset, units, "declared in the item")
        in_file = (file.scale, file.offset)
        if in_file != (1, 0) and not np.allclose(in_file, (scale, offset), atol=0):
            warning = "Items and files declare different scales or offsets; the items' are used."
            return replace(declared, warning=warning)
        return declared
    if (file.scale, file.offset) != (1, 0):
        return Linear(file.scale, file.offset, _units(evidence, file.scale), "declared in the file")
    return None


def _by_rule(evidence: BandFacts) -> Linear | None:
    """Returns the conversion that the product's profile prescribes, if it applies to the band."""
    product, profile = evidence.product, evidence.profile
    if not _is_encoded(evidence):
        return None
    why = f"the rule for {product.name}"
    if product.rule == "landsat-mtl":
        return without_mtl(evidence)
    dtype = np.dtype(evidence.file.dtype)
    if product.is_full_range and product.scale and not (profile and profile.thermal):
        largest = np.iinfo(dtype).max if dtype.kind == "u" else 1
        units = None if evidence.common_name in POLARISATIONS else product.units
        return Linear(product.scale / largest, 0.0, units, why)
    if dtype.itemsize == 1:  # stretched for the eye
        return None
    if product.rule == "sentinel-2-baseline":
        return by_baseline(evidence.item)
    if profile and profile.thermal:
        if product.thermal is None:
            return None
        return Linear(product.thermal.scale, product.thermal.offset, "K", why)
    if not product.scale:
        return None
    return Linear(product.scale, product.offset, product.units, why)


def _is_encoded(evidence: BandFacts) -> bool:
    """Tells whether the product's rules apply: to counts, in one of the sensor's bands."""
    product = evidence.product
    is_band = evidence.profile is not None or not evidence.sensor.bands
    if not (product.rule or product.scale) or not is_band or evidence.band.is_picture:
        return False
    if np.dtype(evidence.file.dtype).kind != "f":
        return True
    stored = evidence.own_sample  # many tools export counts as floats
    if not stored.size:
        return False
    if np.all(stored % 1 == 0) and stored.max() > _MAX_REFLECTANCE:
        return True
    if not evidence.item.properties.get(IMPORTED) or (
        evidence.profile and evidence.profile.thermal
    ):
        return False
    # A user's composite has counts that are not whole. Green speaks for a band that is dark.
    samples = (values for values in (stored, evidence.sample("green")) if values.size)
    return bool(max(map(np.median, samples)) > _LEAST_MIDDLE_COUNT)


def _units(evidence: BandFacts, scale: float) -> str | None:
    """Returns the declared unit, or reflectance for an optical band whose values can be that."""
    if evidence.unit not in (None, "1"):
        return "K" if evidence.unit == "kelvin" else evidence.unit
    is_radar = evidence.common_name in POLARISATIONS
    if evidence.profile is None or evidence.profile.thermal or is_radar:
        return None
    dtype = np.dtype(evidence.file.dtype)
    bright: float = 0
    if dtype.kind != "f":
        bright = min(np.iinfo(dtype).max, _BRIGHT_COUNT)
    elif evidence.own_sample.size:
        bright = np.percentile(evidence.own_sample, _BRIGHT_PERCENTILE)
    return "reflectance" if abs(bright * scale) <= _MAX_REFLECTANCE else None


def parse_mtl(text: str) -> dict[str, str]:
    """Reads the first value of each field. In a Level-2 file, Level 1's values come second."""
    return dict(reversed(_FIELD.findall(text)))


def from_mtl(evidence: BandFacts) -> Linear | BrightnessTemperature | None:
    """Calibrates a Landsat Level-1 band by its MTL file: to reflectance, or kelvin if thermal.

    Returns None if the item has no such file, or already declares a scale to reflectance.
    """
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
    band = next(numbers, evidence.profile.aliases[0].removeprefix("B"))
    mtl = parse_mtl(text)
    try:
        if evidence.profile.thermal:
            return _thermal(mtl, band)
        gain, bias = (float(mtl[f"REFLECTANCE_{term}_BAND_{band}"]) for term in ("MULT", "ADD"))
        return toa_reflectance(gain, bias, float(mtl["SUN_ELEVATION"]), "the MTL file")
    except (KeyError, ValueError) as error:
        raise ReadError(f"Its MTL file lacks a number for {error}. {_SET_RADIOMETRY}") from None


def _thermal(mtl: dict[str, str], band: str) -> Linear | BrightnessTemperature:
    """Returns the conversion to kelvin, or to radiance if an old MTL file has no more."""
    if f"RADIANCE_MULT_BAND_{band}" not in mtl:  # Landsat 7 records it at two gains
        band += "_VCID_1"
    gain, bias = (float(mtl[f"RADIANCE_{term}_BAND_{band}"]) for term in ("MULT", "ADD"))
    radiance = Linear(gain, bias, "W m-2 sr-1 um-1", "the MTL file")
    if f"K1_CONSTANT_BAND_{band}" not in mtl:
        warning = "An MTL file has no thermal constants, so that band stays radiance, not kelvin."
        return replace(radiance, warning=warning)
    k1, k2 = (float(mtl[f"{term}_CONSTANT_BAND_{band}"]) for term in ("K1", "K2"))
    return BrightnessTemperature(radiance, k1, k2)


def without_mtl(evidence: BandFacts) -> Linear:
    """Calibrates a Landsat Level-1 band by OLI's fixed gain, or else leaves it as counts."""
    warning = "A Landsat Level-1 item has no MTL file, so its values stay uncalibrated counts."
    return _for_oli(evidence) or Linear(1.0, 0.0, None, "as stored: no MTL file", warning)


def toa_reflectance(gain: float, bias: float, sun_elevation_deg: float, source: str) -> Linear:
    """Returns the conversion to top-of-atmosphere reflectance. `source` goes into its `why`."""
    if sun_elevation_deg <= 0:
        raise ReadError(f"It was taken at night, so it has no reflectance. {_SET_RADIOMETRY}")
    light = math.sin(math.radians(sun_elevation_deg))
    why = f"{source}, with the sun {sun_elevation_deg:.2f}° high"
    return Linear(gain / light, bias / light, "reflectance", why)


def _for_oli(evidence: BandFacts) -> Linear | None:
    """Returns OLI's fixed conversion, for a reflective band whose item has the sun's elevation."""
    if evidence.sensor.name == "landsat-oli" and evidence.profile and not evidence.profile.thermal:
        with suppress(KeyError, TypeError, ValueError):
            elevation = float(evidence.item.properties["view:sun_elevation"])
            return toa_reflectance(_OLI_GAIN, _OLI_BIAS, elevation, "OLI's fixed gain and bias")
    return None


def baseline_of(item: pystac.Item) -> float | None:
    """Returns a Sentinel-2 item's processing baseline, such as 4.0, from its fields or names."""
    fields = item.properties
    for key in ("s2:processing_baseline", "sentinel:processing_baseline", "processing:version"):
        if re.fullmatch(r"\d\d?\.\d\d?", str(fields.get(key))):
            return float(fields[key])
    names = f"{fields.get('s2:product_uri')} {fields.get('sentinel:product_id')} {item.id}"
    found = re.search(r"_N(\d{4})_", names)
    return int(found[1]) / 100 if found else None


def by_baseline(item: pystac.Item) -> Linear:
    """Converts Sentinel-2 by its baseline, not its date: old scenes were reprocessed."""
    baseline = baseline_of(item)
    if baseline is None:
        warning = (
            "No Sentinel-2 processing baseline is given, so values are read as DN / 10000. "
            "If they carry the offset of baseline 04.00, pass it as the radiometry "
            "(--radiometry 0.0001,-0.1)."
        )
        return Linear(_SCALE, 0.0, "reflectance", UNKNOWN_BASELINE, warning)
    offset = _OFFSET if baseline >= _FIRST_BASELINE_WITH_OFFSET else 0.0
    return Linear(_SCALE, offset, "reflectance", f"processing baseline {baseline:05.2f}")


def lacks_offset(stored: NDArray[Any]) -> bool:
    """Tells whether Sentinel-2's counts are too dark to carry the offset of 1000."""
    return bool(stored.size and np.mean(stored < _IMPOSSIBLE_DN) > _TELLING_SHARE)


def earth_search_correction(evidence: BandFacts) -> Linear | None:
    """Corrects Earth Search's older COGs, which declare an offset that is off their pixels."""
    item = evidence.item
    flags = [item.properties[flag] for flag in _FLAGS if flag in item.properties]
    if not flags or evidence.band.key.endswith("-jp2"):
        return None
    if str(flags[0]).lower() == "true":
        return Linear(_SCALE, 0.0, "reflectance", "Earth Search already took off the offset")
    if (baseline_of(item) or 0) < _FIRST_BASELINE_WITH_OFFSET:
        return None
    # The flag is false on some scenes whose offset is gone too. Only dark pixels can tell.
    if lacks_offset(evidence.sample("blue")):
        why = f"the offset is already off: many values lie below {_IMPOSSIBLE_DN}"
        return Linear(_SCALE, 0.0, "reflectance", why)
    warning = (
        "Earth Search says that some items still carry the offset of 1000, which is not always "
        "true. No pixel contradicts it here; the collection sentinel-2-c1-l2a leaves no doubt."
    )
    return Linear(_SCALE, _OFFSET, "reflectance", "Earth Search left the offset on", warning)
