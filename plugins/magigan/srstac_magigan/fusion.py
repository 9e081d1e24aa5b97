"""Stage 4: the MAP estimate of the fine image from all frames."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from srstac.imaging import Floats, Observations, Psf, Radiometry, upsample
from srstac.imaging.inversion import (
    Form,
    HeavyBall,
    ImageModel,
    JointBands,
    accelerated_schedule,
    solve,
)
from srstac_magigan.prior import PdePrior
from srstac_magigan.weights import LAYOUT

# The shipped networks refine what these values give. Changing one calls for training them again.
# No measurement of them is on record.
STRENGTH = 0.17
BENDING = 0.3
CORNER = 1.0  # in units of the contrast between input pixels
APERTURE = {2: 0.21, 3: 0.21, 4: 0.08}  # an output pixel's own blur, on the grid of fusion
SCHEDULES = {1: accelerated_schedule(30, 0.8), 2: HeavyBall.of(20)}  # by the model's layout


def fusion_scale(scale: int) -> int:
    """Returns the scale that fusion works at. For ×4 the network does the second doubling."""
    return 2 if scale == 4 else scale


@dataclass(frozen=True, eq=False)
class Fusion:
    """Stage 4 for one scene: how its frames saw the ground, and the prior to solve under."""

    psfs: Sequence[Psf]
    radiometry: Radiometry
    output_scale: int
    device: str = "cpu"
    strength: float = STRENGTH  # of the prior
    layout: int = LAYOUT
    frame_multiple: int = 1  # stacks are padded to it, so that few programs have to be compiled

    @property
    def scale(self) -> int:
        return fusion_scale(self.output_scale)

    def solve(self, frames: Observations, prior_weights: Floats | None = None) -> Floats:
        """Returns the fused image, (band, y × scale, x × scale).

        Where `prior_weights` (y, x) are low, the prior leaves the image more free.
        """
        bands = JointBands.of(self.radiometry)
        model = ImageModel(bands, self.psfs, self.scale, APERTURE[self.output_scale])
        problem = model.problem(frames, self.strength)
        if prior_weights is not None:
            fine = upsample(prior_weights, self.scale).clip(0, 1)
            problem = problem._replace(prior_weights=fine)
        spare = -len(frames.values) % self.frame_multiple
        if spare:
            values, weights, offsets_px = (
                np.pad(array, [(0, spare)] + [(0, 0)] * (array.ndim - 1))
                for array in (problem.values, problem.weights, problem.offsets_px)
            )
            problem = problem._replace(values=values, weights=weights, offsets_px=offsets_px)
        form = Form(self.scale, PdePrior(CORNER / self.scale, BENDING))
        return model.bands(solve(form, problem, SCHEDULES[self.layout], self.device), frames)

    def on_output_grid(self, fused: Floats) -> Floats:
        if self.scale == self.output_scale:
            return fused
        return upsample(fused, 2)
