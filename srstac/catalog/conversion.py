"""What turns stored numbers into physical values, and what it may know to decide how."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pystac
from numpy.typing import NDArray

from srstac.catalog.bands import StoredBand
from srstac.catalog.sensors import BandProfile, Product, Sensor
from srstac.io.access import Access, locate
from srstac.io.documents import decode, read_bytes

Pixels = NDArray[np.float32]

REFLECTANCE, KELVIN = "reflectance", "K"
# Where the middle value of a band can lie, by its units. Dark water is corrected to a little under
# 0, and cloud tops and deserts bound the temperature. No measurement is on record.
POSSIBLE = {REFLECTANCE: (-0.02, 1.5), KELVIN: (180.0, 360.0)}

# The fields in which the import of a user's files says how it came by a band's scale.
WHY, WARNING = "srstac:why", "srstac:warning"


class Conversion(Protocol):
    """What turns the stored numbers of one band of one file into physical values."""

    @property
    def units(self) -> str | None: ...

    @property
    def warning(self) -> str | None: ...

    def __call__(self, stored: NDArray[Any], rows: slice, cols: slice) -> Pixels:
        """Returns a new array of physical values for a window of the file."""

    def record(self) -> dict[str, Any]:
        """Says what was done and why, for the output's metadata."""


@dataclass(frozen=True)
class Linear:
    """A conversion in which value = stored × scale + offset."""

    scale: float
    offset: float
    units: str | None
    why: str
    warning: str | None = None

    def __call__(self, stored: NDArray[Any], rows: slice, cols: slice) -> Pixels:
        values: Pixels = np.multiply(stored, self.scale, dtype=np.float32)
        if self.offset:
            values += np.float32(self.offset)
        return values

    def record(self) -> dict[str, Any]:
        return {"scale": self.scale, "offset": self.offset, "why": self.why}


@dataclass(frozen=True)
class BrightnessTemperature:
    """Inverts Planck's law for a thermal band: kelvin = k2 / ln(1 + k1 / radiance)."""

    radiance: Linear
    k1: float  # in the units of the radiance
    k2: float  # in kelvin
    units: str = KELVIN
    warning: str | None = None

    def __call__(self, stored: NDArray[Any], rows: slice, cols: slice) -> Pixels:
        radiance = self.radiance(stored, rows, cols)
        radiance[radiance <= 0] = np.nan
        return np.asarray(self.k2 / np.log1p(self.k1 / radiance), np.float32)

    def record(self) -> dict[str, Any]:
        return {
            "radiance_scale": self.radiance.scale,
            "radiance_offset": self.radiance.offset,
            "k1": self.k1,
            "k2": self.k2,
            "why": f"brightness temperature, by {self.radiance.why}",
        }


@dataclass(frozen=True)
class FileFacts:
    """What a band's file says about it."""

    dtype: str
    shape: tuple[int, int]
    scale: float = 1.0
    offset: float = 0.0
    unit: str | None = None


@dataclass(frozen=True)
class BandFacts:
    """All there is to know about one band of one item."""

    item: pystac.Item
    sensor: Sensor
    product: Product
    band: StoredBand
    common_name: str | None
    file: FileFacts
    access: Access
    sample: Callable[[str | None], NDArray[Any]]  # valid stored values of a band; None is this one

    @property
    def profile(self) -> BandProfile | None:
        return self.sensor.bands.get(self.common_name or "")

    @property
    def unit(self) -> str | None:
        unit = self.band.fields.get("unit") or self.file.unit
        return str(unit) if unit else None

    @property
    def own_sample(self) -> NDArray[Any]:
        return self.sample(None)

    def document(self, *keys: str) -> str | None:
        """Reads the text of the first of these assets that the item has, in any letter case."""
        known = {key.lower(): key for key in self.item.assets}
        for key in keys:
            if key in known:
                location = locate(self.item, known[key], self.access)
                return decode(read_bytes(location), location)
        return None
