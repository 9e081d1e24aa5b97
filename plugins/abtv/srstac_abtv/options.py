"""The options of `abtv`."""

from typing import Literal

from pydantic import Field

from srstac.plugin import Options

PAPER = {
    "spectral": "pan",
    "strength": 0.015,
    "alpha": 0.2,
    "radius": 4,
    "aperture": 0,
    "descent": "adaptive",
    "iterations": 30,
}


class AbtvOptions(Options):
    presets = {"paper": PAPER}  # noqa: RUF012

    preset: Literal["default", "paper"] = "default"
    """Sets the defaults of all other options."""
    spectral: Literal["joint", "pan"] = "joint"
    """Solve for all bands under one prior, or for a pseudo-pan whose detail SFIM hands on."""
    norm: Literal["l2", "l1"] = "l2"
    """The data term. l1 resists outliers."""
    prior: Literal["abtv", "btv", "tv", "tikhonov"] = "abtv"
    """abtv is bilateral total variation that eases off on the edges in the Rmap."""
    strength: float = Field(0.35, gt=0)
    """The prior's weight. More is smoother."""
    alpha: float = Field(0.4, gt=0, le=1)
    """How the bilateral prior decays with each pixel of distance."""
    radius: int = Field(1, ge=1, le=4)
    """How far the bilateral prior reaches, in output pixels."""
    aperture: float = Field(0.21, ge=0, le=0.25)
    """The share of an output pixel's light that comes from each neighbour. Less looks crisper."""
    descent: Literal["accelerated", "adaptive"] = "accelerated"
    """Preconditioned steps with momentum, or steepest descent with a step that follows the cost."""
    step: float = Field(0.8, gt=0, le=2)
    """The first step of the adaptive descent."""
    iterations: int | None = Field(None, ge=1, le=1000)
    """By default 20, or 30 on raw samples. The adaptive descent may stop sooner."""
