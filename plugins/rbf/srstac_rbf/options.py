"""The options of `rbf`."""

from typing import Literal

from pydantic import Field

from srstac.plugin import Options
from srstac_rbf.rules import Basis

PAPER = {"algorithm": "edrbf", "basis": "exponential", "spectral": "separate", "refills": 0}
UNUSED_OPTIONS = {
    **dict.fromkeys(("rbf", "edrbf"), ("iterations",)),
    **dict.fromkeys(("nearest", "idw"), ("basis", "iterations")),
    **dict.fromkeys(("mle", "ibp"), ("basis", "neighbours", "spectral", "strength", "refills")),
}


class RbfOptions(Options):
    presets = {"paper": PAPER}  # noqa: RUF012

    preset: Literal["default", "paper"] = "default"
    """Sets the defaults of all other options."""
    algorithm: Literal["rbf", "edrbf", "nearest", "idw", "mle", "ibp"] = "rbf"
    """edrbf stretches the basis along edges. The last four are the paper's rivals."""
    basis: Basis = "gaussian"
    """The radial function."""
    neighbours: int | None = Field(None, ge=16, le=512)
    """The samples behind each output pixel. By default, more with more frames."""
    spectral: Literal["joint", "separate"] = "joint"
    """Whether bands that correlate lend each other detail."""
    strength: float = Field(1.0, ge=0.001, le=1000)
    """Scales the smoothing and the Wiener filter's damping. More is smoother."""
    refills: int = Field(1, ge=0, le=20)
    """How often cloud and change are filled from their neighbours before interpolating."""
    iterations: int = Field(20, ge=1, le=1000)
    """Of mle and ibp."""
