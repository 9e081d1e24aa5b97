"""The options of `magigan`, and of its training."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from srstac.plugin import Options
from srstac_magigan.fusion import STRENGTH

PAPER = {"deshadow": True, "dense": "on", "segments": True, "realism": 1, "consistent": False}


class MagiganOptions(Options):
    presets = {"paper": PAPER}  # noqa: RUF012

    preset: Literal["default", "paper"] = "default"
    """Sets the defaults of all other options."""
    denoise: bool = False
    """Adaptive non-local means across the frames, for very noisy sensors."""
    deshadow: bool = False
    """Stage 1: lift shadows that differ between frames, for dense matching only."""
    seeds: bool = True
    """Stage 2: start dense matching from matched corners too, which finds large motion."""
    dense: Literal["auto", "on", "off"] = "auto"
    """Stage 3: match every pixel. auto does so where the frames show parallax."""
    fuse: bool = True
    """Stage 4: MAP reconstruction. Without it, only the reference or the clearest frame is used."""
    segments: bool = False
    """Ease stage 4's smoothing on the borders of graph-cut segments."""
    refine: bool = True
    """Stage 5: the network. Without it, no learned prior shapes the pixels."""
    realism: float = Field(0, ge=0, le=1)
    """How much of the adversarially trained part to apply. More looks crisper, and invents."""
    consistent: bool = True
    """Undo what the network adds that the frames contradict."""
    weights: Path | None = None
    """A model from `srstac train magigan`, in place of the shipped one."""
    matching_weights: Path | None = None
    """The same for stages 1 and 2, from `srstac train magigan -o learn=matching`."""

    @property
    def are_for_raw_samples(self) -> bool:
        """Whether they ask for no stage that works on delivered pixels alone."""
        is_plain = not (self.denoise or self.segments or self.dense == "on")
        return self.fuse and self.refine and is_plain


class MagiganTrainingOptions(Options):
    presets = {"paper": {"features": 64, "blocks": 16, "trunk_blocks": 0, "learning_rate": 0.05}}  # noqa: RUF012

    preset: Literal["default", "paper"] = "default"
    """paper: only the fused image as input, batch normalisation, an 8-layer critic, and SGD."""
    learn: Literal["refiner", "raw-samples", "matching"] = "refiner"
    """Stage 5 for delivered pixels or for raw samples, or the SVM and descriptor of stages 1, 2."""
    steps: int = Field(10_000, ge=0)
    """Batches to learn from. With none, only `realism` is trained, for the model of --from."""
    adversarial_steps: int = Field(500, ge=0)
    """Batches to train against the critic. With none, the model has no `realism`."""
    series: float | None = Field(None, ge=0, le=1)
    """The share of simulated examples with several frames. By default, less at a higher scale."""
    batch: int = Field(6, ge=1)
    """Patches in a batch."""
    learning_rate: float = Field(0.01, gt=0)
    """At its peak."""
    smoothing: float = Field(STRENGTH, gt=0)
    """The strength of stage 4's prior under this model. Less leaves more detail and more noise."""
    features: int = Field(32, ge=4, le=256)
    """The width of the generator."""
    blocks: int = Field(1, ge=1, le=32)
    """Its residual blocks for each band, of two layers each."""
    trunk_blocks: int = Field(3, ge=0, le=32)
    """Those before them, half as wide again, that all bands and the guide share."""

    @property
    def is_paper(self) -> bool:
        return self.preset == "paper"
