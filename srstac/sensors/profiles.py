"""The profiles of sensors, products and masks, and which of them fit an item."""

import re
from typing import Any, Literal

import pystac
from pydantic import BaseModel, ConfigDict, Field

from srstac.catalog.profiles import Conditions, Profile, matches, profiles

MtfSource = Literal["published", "fitted", "assumed"]


def normal_name(name: str) -> str:
    """One spelling for B04, b4, B04_10m, SR_B4 and OLI_B4; and for red_edge_1 and RedEdge1."""
    name = re.sub(r"[_-]\d+m$", "", name.strip().lower())
    native = re.fullmatch(r"(?:(?:sr|st|oli|tirs|tm|etm|mss)_)?b(?:and)?[ _]?0*(\d+a?)", name)
    return f"b{native[1]}" if native else re.sub(r"[\s_-]", "", name)


class Band(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    aliases: tuple[str, ...] = ()
    mtf: float | None = Field(default=None, gt=0, lt=1)
    mtf_source: MtfSource | None = None
    fitted_mtf: float | None = Field(default=None, gt=0, lt=1)
    covers: tuple[str, ...] = ()  # coarser bands that see the same light, for which it is a truth
    thermal: bool = False


class Sensor(Profile):
    match: Conditions = Field(default_factory=list)
    properties: dict[str, Any] = Field(default_factory=dict)  # that `import` gives its items
    usual: tuple[str, ...] = ("blue", "green", "red", "nir")
    bands: dict[str, Band] = Field(default_factory=dict)  # by common name
    mtf: float | None = Field(default=None, gt=0, lt=1)
    mtf_source: MtfSource = "assumed"
    fitted_mtf: float | None = Field(default=None, gt=0, lt=1)  # on real pairs; it wins over `mtf`
    pass_seconds: float | None = None  # items of one platform this close in time are one pass
    must_share: tuple[str, ...] = ()  # properties in which the frames of a stack agree
    cameras: dict[str, float] = Field(default_factory=dict)  # degrees from nadir

    def common_name(self, name: str) -> str | None:
        wanted = normal_name(name)
        return next((common for common in self.bands if wanted in self.spellings(common)), None)

    def spellings(self, common_name: str) -> list[str]:
        return [normal_name(name) for name in (common_name, *self.bands[common_name].aliases)]

    def blur(self, common_name: str | None) -> dict[str, float | str]:
        """The band attributes that describe the blur, if it is known."""
        band = self.bands.get(common_name or "", Band())
        mtf, fitted = band.mtf or self.mtf, band.fitted_mtf or self.fitted_mtf
        known = {"mtf": mtf, "mtf_source": mtf and (band.mtf_source or self.mtf_source)}
        return {name: value for name, value in (known | {"fitted_mtf": fitted}).items() if value}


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
    thermal: Scaling | None = None  # to kelvin
    overrides_item: bool = False  # for a provider whose declared scale or offset is wrong


class Mask(Profile):
    match: Conditions = Field(default_factory=list)  # none: any item
    bands: tuple[str, ...]
    fill_classes: tuple[int, ...] = ()
    fill_bits: tuple[int, ...] = ()
    cloud_classes: tuple[int, ...] = ()
    cloud_bits: tuple[int, ...] = ()


def sensor_of(item: pystac.Item) -> Sensor:
    known = profiles("sensors", Sensor).values()
    return next((each for each in known if matches(item, each.match)), Sensor(name="generic"))


def product_of(item: pystac.Item) -> Product:
    known = profiles("products", Product).values()
    return next((each for each in known if matches(item, each.match)), Product(name="generic"))


def masks_for(item: pystac.Item) -> list[Mask]:
    known = profiles("masks", Mask).values()
    return [mask for mask in known if not mask.match or matches(item, mask.match)]
