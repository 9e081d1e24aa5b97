"""The options of `scsr` and of its training."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from srstac.plugin import Options

SCALES = (2, 3, 4)
SUBSTITUTIONS = ("ihs", "pca", "brovey")
PENALTY = 0.15  # the solvers' λ; no measurement is on record


class ScsrOptions(Options):
    preset: Literal["default", "paper"] = "default"
    """With paper, variant=auto is guide if there is one, luminance for RGB, and otherwise bands."""
    variant: Literal["auto", "joint", "luminance", "bands", "guide", "ihs", "pca", "brovey"] = (
        "auto"
    )
    """auto is joint, or a given dictionary's. The last three are classic pansharpening."""
    dictionary: Path | None = None
    """A file from `srstac train scsr`, in place of the shipped one."""
    solver: Literal["feature-sign", "omp", "fista", "ista"] = "feature-sign"
    """Finds the codes of the paper's variants: luminance, bands and guide."""
    penalty: float = Field(PENALTY, ge=0.01, le=0.9)
    """The solver's λ. More is sparser and faster."""


class ScsrTrainingOptions(Options):
    variant: Literal["joint", "luminance", "bands"] = "joint"
    """The variant that the dictionary is for."""
    atoms: int = Field(1024, ge=8, le=4096, multiple_of=8)
    """A multiple of 8. More are slower to use, and a little sharper."""
    patches: int = Field(100_000, ge=1000)
    """How many to learn from. The variant joint still gains from a million."""
    iterations: int = Field(20, ge=1)
    """Rounds of coding the patches and improving the atoms."""
