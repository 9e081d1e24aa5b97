"""The profiles of sensors, products and masks, and what they make of an item's views and clouds."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np
import pystac
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, field_validator

from srstac.plugin.profiles import Profile, profiles

MtfSource = Literal["published", "fitted", "assumed"]

GENERIC = "generic"  # the name of a sensor that no profile matches

VIEW_FIELDS = ("view:off_nadir", "view:incidence_angle", "view:azimuth", "misr:camera")

Conditions = list[dict[str, re.Pattern[str]]]


@cache  # or finding each of hundreds of bands among the others takes a minute
def normal_name(name: str) -> str:
    """Gives one spelling to B04, b4, B04_10m, SR_B4 and OLI_B4, or to red_edge_1 and RedEdge1."""
    name = re.sub(r"[_-]\d+m$", "", name.strip().lower())
    native = re.fullmatch(r"(?:(?:sr|st|oli|tirs|tm|etm|mss)_)?b(?:and)?[ _]?0*(\d+a?)", name)
    return f"b{native[1]}" if native else re.sub(r"[\s_-]", "", name)


def is_native_name(name: str) -> bool:
    """Tells whether a name is a sensor's own number for a band, such as B04 or SR_B5."""
    return bool(re.fullmatch(r"b\d+a?", normal_name(name)))


class OtherFootprint(BaseModel):
    """A band's footprint on some of a sensor's platforms."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    match: Conditions
    footprint_m: float = Field(gt=0)


class BandProfile(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    aliases: tuple[str, ...] = ()
    mtf: float | None = Field(default=None, gt=0, lt=1)
    mtf_source: MtfSource | None = None
    fitted_mtf: float | None = Field(default=None, gt=0, lt=1)
    covers: tuple[str, ...] = ()  # coarser bands that see the same light, for which it is a truth
    helped_by: tuple[str, ...] = ()  # bands of its grid whose raw samples are worth reading
    pixel_size_m: float | None = Field(default=None, gt=0)  # by which an export's repeats are told
    thermal: bool = False
    footprint_m: float | None = Field(default=None, gt=0)  # of wide samples, on whichever grid
    other_footprints: tuple[OtherFootprint, ...] = ()
    guided_by: tuple[str, ...] = ()  # the bands on which such samples are regressed

    def footprint_in(self, item: pystac.Item) -> float | None:
        """Returns the width of its samples in an item, in metres, if they are wide."""
        others = (x.footprint_m for x in self.other_footprints if matches(item, x.match))
        return next(others, self.footprint_m)


class FrequencyRange(NamedTuple):
    """The lowest and the highest value of a wave vector's two parts, in cycles per pixel."""

    y: tuple[FiniteFloat, FiniteFloat]  # down the rows
    x: tuple[FiniteFloat, FiniteFloat]


class LatticeProfile(BaseModel):
    """How a provider regrids a sensor's raw samples, and where to search for their lattice."""

    model_config = ConfigDict(extra="forbid", frozen=True, populate_by_name=True)

    kernel: Literal["cubic-spline", "cubic-convolution"]
    across: FrequencyRange = Field(alias="across_track_cycles_per_px")
    along: FrequencyRange = Field(alias="along_track_cycles_per_px")

    @field_validator("across", "along")
    @classmethod
    def _is_ascending(cls, ranges: FrequencyRange) -> FrequencyRange:
        if any(low >= high for low, high in ranges):
            raise ValueError("write each range as [lowest, highest]")
        return ranges


class Sign(BaseModel):
    """A set of bands that points to a sensor.

    Each pattern matches all of a band's name, or its name and pixel size, as in B8@15m.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    has: tuple[re.Pattern[str], ...]
    lacks: tuple[re.Pattern[str], ...] = ()

    def is_in(self, bands: Sequence[str]) -> bool:
        def is_there(pattern: re.Pattern[str]) -> bool:
            return any(re.fullmatch(pattern.pattern, band, re.I) for band in bands)

        return all(map(is_there, self.has)) and not any(map(is_there, self.lacks))


class Sensor(Profile):
    match: Conditions = Field(default_factory=list)
    properties: dict[str, Any] = Field(default_factory=dict)  # that `import` gives its items
    named_by: re.Pattern[str] | None = None  # starts a word in a file's name or tags
    hinted_by: re.Pattern[str] | None = None  # a word that counts only beside its own bands
    sure_signs: tuple[Sign, ...] = ()
    signs: tuple[Sign, ...] = ()  # that count only if nothing names a sensor
    usual: tuple[str, ...] = ("blue", "green", "red", "nir")
    all: tuple[str, ...] = ()  # what `--bands all` means; by default all of an item's data
    sets: dict[str, tuple[str, ...]] = Field(default_factory=dict)  # more names like `all`
    guide: tuple[str, ...] = ("pan",)  # what then guides the coarser bands
    guided_by: tuple[str, ...] = ()  # finer sensors, whose dates guide its own if a run has both
    bands: dict[str, BandProfile] = Field(default_factory=dict)  # by common name
    mtf: float | None = Field(default=None, gt=0, lt=1)
    mtf_source: MtfSource = "assumed"
    fitted_mtf: float | None = Field(default=None, gt=0, lt=1)  # on real pairs; it wins over `mtf`
    pass_seconds: float | None = None  # items of one platform this close in time are one pass
    must_share: tuple[str, ...] = ()  # properties in which the frames of a stack agree
    cameras: dict[str, float] = Field(default_factory=dict)  # degrees from nadir
    lattice: LatticeProfile | None = None

    def common_name(self, name: str) -> str | None:
        """Returns the common name of its band that goes by `name`, if it has one."""
        wanted = normal_name(name)
        return next((common for common in self.bands if wanted in self.spellings(common)), None)

    def spellings(self, common_name: str) -> list[str]:
        return [normal_name(name) for name in (common_name, *self.bands[common_name].aliases)]

    def blur(self, common_name: str | None) -> dict[str, float | str]:
        """Returns the band attributes that describe the blur, as far as it is known."""
        band = self.bands.get(common_name or "", BandProfile())
        attributes: dict[str, float | str] = {}
        if mtf := band.mtf or self.mtf:
            attributes["mtf"] = mtf
            attributes["mtf_source"] = band.mtf_source or self.mtf_source
        if fitted_mtf := band.fitted_mtf or self.fitted_mtf:
            attributes["fitted_mtf"] = fitted_mtf
        return attributes


class Scaling(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    scale: float = 1.0
    offset: float = 0.0


class Product(Profile):
    match: Conditions = Field(default_factory=list)
    level: str | None = None  # frames of different levels are never mixed
    rule: Literal["landsat-mtl", "sentinel-2-baseline"] | None = None
    scale: float | None = None
    offset: float = 0.0
    units: str = "reflectance"
    nodata: float | None = None
    missing: tuple[float, ...] = ()  # codes for fill, saturation and defects, declared or not
    thermal: Scaling | None = None  # to kelvin
    overrides_item: bool = False  # for a provider whose declared scale or offset is wrong
    is_full_range: bool = False  # in an unsigned type, the largest number stands for `scale`
    radar_units: Literal["amplitude", "linear power"] | None = None


class EncodingProfile(Profile):
    """A usual way to store a quantity."""

    match: Conditions = Field(default_factory=list)  # none: any item
    units: str
    scale: float
    offset: float = 0.0


class LayerProfile(Profile):
    """A kind of layer that is no imagery."""

    what: str  # as a message calls it
    words: tuple[re.Pattern[str], ...]  # one of which stands in its name
    is_mask: bool = False


class BitField(BaseModel):
    """Some bits that hold a number, and the numbers that count."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    bits: tuple[int, ...]  # from the lowest
    values: tuple[int, ...]


class MaskProfile(Profile):
    match: Conditions = Field(default_factory=list)  # none: any item
    bands: tuple[str, ...]
    fill_classes: tuple[int, ...] = ()
    fill_bits: tuple[int, ...] = ()
    cloud_classes: tuple[int, ...] = ()
    cloud_bits: tuple[int, ...] = ()
    cloud_fields: tuple[BitField, ...] = ()
    highest_class: int = 2**16 - 1  # this and the next tell it from other masks of its name
    unused_bits: tuple[int, ...] = ()

    def goes_by(self, names: Sequence[str]) -> bool:
        return not set(map(normal_name, names)).isdisjoint(map(normal_name, self.bands))

    def could_hold(self, values: NDArray[Any]) -> bool:
        """Tells whether all these stored values are codes that this mask uses."""
        codes = values[np.isfinite(values) & ~np.isin(values, self.fill_classes)]
        if (codes % 1).any() or codes.min(initial=0) < 0:
            return False
        unused = codes.astype(np.int64) & sum(1 << bit for bit in self.unused_bits)
        return bool(codes.max(initial=0) <= self.highest_class and not unused.any())


def sensor_of(item: pystac.Item) -> Sensor:
    known = profiles("sensors", Sensor).values()
    return next((each for each in known if matches(item, each.match)), Sensor(name=GENERIC))


def sensor_named(name: str | None) -> Sensor:
    return profiles("sensors", Sensor).get(name or GENERIC) or Sensor(name=GENERIC)


def lattices_for(sensor: str | None) -> list[LatticeProfile]:
    """Lists the lattices to search a frame for: its sensor's own, or all if that is unknown."""
    known = profiles("sensors", Sensor)
    candidates = [known[sensor]] if sensor in known else list(known.values())
    return list(dict.fromkeys(each.lattice for each in candidates if each.lattice))


def product_of(item: pystac.Item) -> Product:
    known = profiles("products", Product).values()
    return next((each for each in known if matches(item, each.match)), Product(name="generic"))


def masks_for(item: pystac.Item) -> list[MaskProfile]:
    known = profiles("masks", MaskProfile).values()
    return [mask for mask in known if not mask.match or matches(item, mask.match)]


def layer_in(name: str) -> tuple[LayerProfile, int] | None:
    """Finds the last word in a name that says it is no imagery. Returns its kind and its end."""
    words = in_words(name)
    found = [
        (layer, match.end())
        for layer in profiles("layers", LayerProfile).values()
        for match in _any_word(layer.words).finditer(words)
    ]
    return max(found, key=lambda pair: pair[1], default=None)


def in_words(name: str) -> str:
    """Parts the words of a name, as in Red_Band_Radiance for RedBand/Radiance."""
    return re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=NIR)(?=[A-Z][a-z])|/", "_", name)


@cache
def _any_word(words: tuple[re.Pattern[str], ...]) -> re.Pattern[str]:
    either = "|".join(word.pattern for word in words)
    return re.compile(rf"(?<![a-z0-9])(?:{either})(?![a-z0-9])", re.I)


def choose_mask(
    name: str, masks: Sequence[MaskProfile], sample: Callable[[], NDArray[Any]]
) -> tuple[MaskProfile, str | None]:
    """Chooses among the masks that go by this name: the sensor's, or else by a sample of values.

    Returns the mask, and a warning if the choice is in doubt.
    """
    if masks[0].match or len(masks) == 1:
        return masks[0], None
    values = np.unique(sample())
    fitting = [mask for mask in masks if mask.could_hold(values)]
    readings = {np.array(clearness(mask, values) == 1).tobytes() for mask in fitting}
    if len(readings) == 1 and values.max(initial=0) > 1:
        return fitting[0], None
    chosen = (fitting or masks)[0]
    return chosen, (
        f"Neither the sensor nor the values tell what {name} means. It is read as {chosen.name}; "
        "if that is wrong, mask the bands yourself or add a profile."
    )


def clearness(mask: MaskProfile, stored: NDArray[Any]) -> NDArray[np.float32]:
    """Returns 1 where the ground was seen, 0 under cloud or shadow, NaN where nothing was seen."""
    rules = mask.fill_classes, mask.fill_bits, mask.cloud_classes, mask.cloud_bits
    table = _table(mask.cloud_fields, *rules)
    if stored.dtype.kind == "f":
        codes = np.nan_to_num(stored).clip(0, table.size - 1).astype(np.uint16)
        return np.where(np.isnan(stored), np.nan, table[codes])
    return table.take(stored, mode="clip")


@cache
def _table(cloud_fields: tuple[BitField, ...], *rules: tuple[int, ...]) -> NDArray[np.float32]:
    """Tabulates `clearness` for every 16-bit code."""
    fill_classes, fill_bits, cloud_classes, cloud_bits = rules
    codes = np.arange(2**16)
    table = np.ones(codes.size, np.float32)
    for field in cloud_fields:
        number = sum((codes >> bit & 1) << place for place, bit in enumerate(field.bits))
        table[np.isin(number, field.values)] = 0
    for value, classes, bits in ((0, cloud_classes, cloud_bits), (np.nan, fill_classes, fill_bits)):
        has_bit = (codes & sum(1 << bit for bit in bits)) != 0
        table[np.isin(codes, classes) | has_bit] = value
    return table


def split_views(item: pystac.Item, sensor: Sensor) -> dict[str, pystac.Item]:
    """Returns the item's views by frame name. Most items are one view."""
    if sensor.bands and not sensor.cameras:
        return {item.id: item}  # Sentinel-2's bands have view angles of their own
    views: dict[str, dict[str, pystac.Asset]] = defaultdict(dict)
    for key, asset in item.assets.items():
        views[_view_name(key, asset, sensor)][key] = asset
    shared = views.pop("", {})
    if len(views) < 2 or not (sensor.cameras or _repeat_a_band(list(views.values()))):
        return {item.id: item}
    return {
        f"{item.id}_{name}": _as_item(item, name, assets, shared, sensor)
        for name, assets in views.items()
    }


def camera_in(text: str, sensor: Sensor) -> str | None:
    words = re.split(r"[^a-z0-9]+", text.lower())
    return next((word for word in words if word in sensor.cameras), None)


def camera_fields(camera: str, sensor: Sensor) -> dict[str, Any]:
    return {"misr:camera": camera.capitalize(), "view:off_nadir": abs(sensor.cameras[camera])}


def _view_name(key: str, asset: pystac.Asset, sensor: Sensor) -> str:
    """Names the view of an asset by its camera or its angles. It is empty if all views share it."""
    fields = asset.extra_fields
    if camera := camera_in(f"{fields.get('misr:camera')} {key}", sensor):
        return camera
    return "_".join(str(fields[name]) for name in VIEW_FIELDS if name in fields)


def _repeat_a_band(views: list[dict[str, pystac.Asset]]) -> bool:
    """Tells whether some band is in every one of the views."""
    names = [{name for asset in view.values() for name in _band_names(asset)} for view in views]
    return bool(set.intersection(*names))


def _band_names(asset: pystac.Asset) -> list[str]:
    bands = asset.extra_fields.get("bands") or asset.extra_fields.get("eo:bands") or []
    if not isinstance(bands, list):
        return []
    keys = ("eo:common_name", "common_name", "name")
    return [
        str(band[key]) for band in bands if isinstance(band, dict) for key in keys if key in band
    ]


def _as_item(
    item: pystac.Item,
    name: str,
    assets: dict[str, pystac.Asset],
    shared: dict[str, pystac.Asset],
    sensor: Sensor,
) -> pystac.Item:
    """Makes an item of one view, from its own assets and the shared ones."""
    view = item.clone()
    view.assets = {key: view.assets[key] for key in shared} | {
        _without_camera(key, name, sensor): view.assets[key] for key in assets
    }
    own = next(iter(assets.values())).extra_fields
    if name in sensor.cameras:
        view.properties |= camera_fields(name, sensor)
    view.properties |= {field: own[field] for field in VIEW_FIELDS if field in own}
    if "datetime" in own:
        view.datetime = pystac.utils.str_to_datetime(own["datetime"])
    return view


def _without_camera(key: str, camera: str, sensor: Sensor) -> str:
    """Returns the key that all views share: red for An_red, and image for An."""
    words = [word for word in re.split(r"[^A-Za-z0-9]+", key) if word.lower() != camera]
    bands = [word for word in words if sensor.common_name(word)]
    return "_".join(bands or words) or "image"


def matches(item: pystac.Item, conditions: Conditions) -> bool:
    """Tells whether one of the conditions holds: each pattern matches a value of its field."""
    return any(
        all(
            any(re.fullmatch(pattern.pattern, value, re.I) for value in _values(item, field))
            for field, pattern in condition.items()
        )
        for condition in conditions
    )


def _values(item: pystac.Item, field: str) -> list[str]:
    special = {"id": item.id, "collection": item.collection_id, "assets": list(item.assets)}
    if field == "bands":
        return [name for asset in item.assets.values() for name in _band_names(asset)]
    value = special.get(field, item.properties.get(field))
    values = value if isinstance(value, list) else [value]
    return [str(each) for each in values if each is not None]
