"""A scene is one view in one item, with the wanted bands found in it and ready to open."""

import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import pystac
import shapely
from numpy.typing import NDArray

from srstac.catalog.access import Access, locate
from srstac.catalog.hrefs import is_remote
from srstac.catalog.items import footprint, period_of
from srstac.catalog.period import as_utc
from srstac.errors import ReadError, UsageError
from srstac.sensors import radiometry, sentinel1
from srstac.sensors.bands import (
    StoredBand,
    common_name_of,
    find_band,
    find_mask,
    labels,
    stored_bands,
)
from srstac.sensors.conversion import Evidence, Linear
from srstac.sensors.profiles import Mask, Product, Sensor, product_of
from srstac.stack.layers import BandLayer, MaskLayer, Plane
from srstac.stack.raster import Raster, stated_crs

INCIDENCE = "incidence_deg"
_INCIDENCE_BANDS = (INCIDENCE, "local_incidence_angle", "incidence_angle", "angle")


@dataclass(frozen=True)
class Reading:
    """The choices of one load that bear on every file."""

    mask: bool = True
    radiometry: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    decibels: bool = False
    access: Access = field(default_factory=Access)
    owner: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass(eq=False)
class Scene:
    name: str
    item: pystac.Item
    sensor: Sensor
    reading: Reading
    _rasters: dict[str, Raster] = field(default_factory=dict)
    _layers: dict[str, BandLayer] = field(default_factory=dict)

    @cached_property
    def product(self) -> Product:
        return product_of(self.item)

    @cached_property
    def bands(self) -> list[StoredBand]:
        return stored_bands(self.item)

    @cached_property
    def footprint(self) -> shapely.Geometry | None:
        return footprint(self.item)

    @property
    def time(self) -> datetime:
        return as_utc(self.item.datetime or period_of(self.item).start)

    def find(self, name: str) -> StoredBand | None:
        return find_band(self.bands, self.sensor, name)

    def is_remote(self, name: str) -> bool:
        band = self.find(name)
        return band is not None and is_remote(self.item.assets[band.key].href)

    def common_name(self, name: str) -> str | None:
        band = self.find(name)
        return common_name_of(band, self.sensor) if band else None

    def crs(self, name: str) -> str | None:
        """The item's word for it, or else the file's."""
        band = self.find(name)
        return (band and stated_crs(band.fields)) or self.plane(name).raster.crs

    def layer(self, name: str) -> BandLayer:
        if name not in self._layers:
            evidence = self._evidence(name)
            override = self.reading.radiometry.get(name)
            conversion = radiometry.choose(evidence, override, self.reading.decibels)
            self._layers[name] = BandLayer(self.plane(name), conversion, self.mask_layer)
            mask = self.mask_layer
            if mask is not None and mask.plane.raster.crs != self.plane(name).raster.crs:
                raise ReadError(f"Its mask and its {name} differ in CRS. Pass --no-mask.")
        return self._layers[name]

    def incidence_layer(self, beside: str) -> BandLayer | None:
        """A radar's incidence angle, from a band of its own or from the calibration."""
        if self.common_name(beside) not in sentinel1.POLARISATIONS:
            return None
        if name := next(filter(self.find, _INCIDENCE_BANDS), None):
            scaled = self.layer(name).conversion
            return BandLayer(self.plane(name), scaled) if isinstance(scaled, Linear) else None
        angle = sentinel1.incidence(self._evidence(beside))
        return BandLayer(self.plane(beside), angle) if angle else None

    @cached_property
    def mask_band(self) -> tuple[StoredBand, Mask] | None:
        return find_mask(self.item, self.bands) if self.reading.mask else None

    @cached_property
    def mask_layer(self) -> MaskLayer | None:
        if self.mask_band is None:
            return None
        band, mask = self.mask_band
        return MaskLayer(Plane(self._raster(band), band.index), mask)

    def plane(self, name: str) -> Plane:
        band = self.find(name)
        assert band is not None
        raster = self._raster(band)
        stated = [raster.nodata[band.index - 1], band.fields.get("nodata")]
        nodata = {radiometry.number(value, "nodata") for value in stated if value is not None}
        if not nodata and raster.gcps is not None and self.sensor.name == "sentinel-1":
            nodata = {0}
        if not nodata and self.product.nodata is not None:
            nodata = {self.product.nodata}
        return Plane(raster, band.index, tuple(filter(math.isfinite, nodata)))

    def _raster(self, band: StoredBand) -> Raster:
        if band.key not in self._rasters:
            location = locate(self.item, band.key, self.reading.access)
            self._rasters[band.key] = Raster.open(location, self.reading.owner, band.fields)
        raster = self._rasters[band.key]
        count = len(raster.bands)
        if not 1 <= band.index <= count:
            raise ReadError(f"{raster.location} has no band {band.index}. Correct the item.")
        if count > 1 and not band.count:
            raise UsageError(
                f"The asset {band.key} holds {count} bands, which its item does not name. "
                f"Choose among {band.key}.1 to {band.key}.{count} with --bands."
            )
        if raster.bands[band.index - 1].dtype.startswith("complex"):
            raise ReadError(f"{raster.location} holds complex values. Use a GRD or RTC product.")
        return raster

    def _evidence(self, name: str) -> Evidence:
        band, plane = self.find(name), self.plane(name)
        assert band is not None

        def sample(other: str | None) -> NDArray[Any]:
            try:
                return (self.plane(other) if other and self.find(other) else plane).sample()
            except ReadError:  # a band that was not asked for need not be readable
                return plane.sample()

        return Evidence(
            self.item,
            self.sensor,
            self.product,
            band,
            self.common_name(name),
            plane.raster.bands[plane.index - 1],
            self.reading.access,
            sample,
        )


def unknown_band(name: str, scenes: Sequence[Scene]) -> UsageError:
    scene = scenes[0]
    data = [band for band in scene.bands if not band.is_picture] or scene.bands
    commons = [common_name_of(band, scene.sensor) for band in data]
    others = labels(band for band, common in zip(data, commons, strict=True) if not common)
    known = list(dict.fromkeys([*filter(None, commons), *others]))
    close = get_close_matches(name.lower(), known, 1)
    return UsageError(
        f"No item has a band {name!r}. "
        + (f"Did you mean {close[0]}? " if close else "")
        + f"{scene.name} has: {', '.join(known) or 'no image asset'}."
    )
