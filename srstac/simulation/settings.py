"""What to simulate, and the record of what was: `simulation.json`, format 1.

Later releases read this format, so fields may be added with defaults, but never changed or removed.
"""

from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from srstac.errors import UsageError

Kind = Literal["dates", "bands", "angles", "radar"]

# The settings that depend on the kind, with their defaults. A kind refuses those it lacks.
_BY_KIND: dict[Kind, dict[str, float | None]] = {
    "dates": {"frames": 8, "cloud_percent": 10},
    "bands": {"frames": 1, "cloud_percent": 10},
    "angles": {"frames": 9, "cloud_percent": 0, "max_angle_deg": 70.5, "dem": None},
    "radar": {"frames": 8, "looks": 4.4},
}
_FLAGS = {
    "cloud_percent": "--cloud",
    "max_angle_deg": "--max-angle",
    "dem": "--dem",
    "looks": "--looks",
}


class Settings(BaseModel):
    """None stands for the default of the kind, or of the image."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    kind: Kind | None = None
    scale: int = Field(default=2, ge=2, le=12)
    frames: int | None = Field(default=None, ge=1, le=32)
    max_shift_px: float = Field(default=1.0, ge=0, le=8)
    mtf: float | None = Field(default=None, ge=0.01, le=0.6)  # sharper would not fit the truth
    noise_percent: float = Field(default=1.0, ge=0, le=100)  # of each band's mean
    cloud_percent: float | None = Field(default=None, ge=0, le=90)
    regrid: bool = False
    max_angle_deg: float | None = Field(default=None, gt=0, le=80)
    dem: Path | None = None
    looks: float | None = Field(default=None, ge=1)
    seed: int = Field(default=0, ge=0)

    def completed(self, is_radar: bool) -> Self:
        kind = self.kind or ("radar" if is_radar else "angles" if self.dem else "dates")
        defaults = _BY_KIND[kind]
        for name, flag in _FLAGS.items():
            if getattr(self, name) is not None and name not in defaults:
                kinds = ", ".join(other for other, own in _BY_KIND.items() if name in own)
                raise UsageError(f"{flag} does not apply to --kind {kind}, only to: {kinds}.")
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        return self.model_validate(self.model_dump() | unset | {"kind": kind})


class TrueFrame(BaseModel):
    id: str
    shift_px: dict[str, tuple[float, float]]  # by band, as in a result's item; without parallax
    sampled_shift_px: dict[str, tuple[float, float]]  # the same before regridding
    gain: dict[str, float]
    view_angle_deg: float | None  # from nadir, positive if seen from the north


class TrueBand(BaseModel):
    mtf: float
    noise: float  # the standard deviation, in the band's units


class SimulationRecord(BaseModel):
    format_version: Literal[1] = 1
    source: list[str]  # the ids of the items that the truth came from
    truth_sha256: str  # of its pixels
    settings: Settings
    bands: dict[str, TrueBand]
    frames: list[TrueFrame]  # the first is the reference
