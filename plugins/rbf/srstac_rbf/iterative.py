"""The paper's iterative rivals. Neither has a prior: only stopping early keeps the noise down."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from srstac.imaging import Floats, ForwardModel, Observations, Psf, pad, upsample
from srstac.imaging.operators import (
    blur_adjoint,
    blur_taps,
    merge_phases,
    sample_adjoint,
    sampling_taps,
)

LEAST_COVERAGE = 0.1  # in frames; it bounds the step where little was seen. Not measured


@dataclass(frozen=True, eq=False)
class Iteration:
    """Spreads the frames' misfit back over the fine image, again and again.

    Spread through the blur, that is gradient ascent of the Gaussian likelihood (mle). Irani and
    Peleg's back-projection (ibp) spreads it through the square of the blur, which is narrower.
    """

    algorithm: Literal["mle", "ibp"]
    scale: int
    psfs: Sequence[Psf]
    iterations: int

    def __call__(self, frames: Observations) -> Floats:
        """Returns the fine image (band, y, x)."""
        power = 1 if self.algorithm == "mle" else 2
        back = [Psf(psf.values**power, psf.oversampling) for psf in self.psfs]
        taps = blur_taps(back, self.scale)

        def spread(values: Floats) -> Floats:
            fine = sum(
                merge_phases(sample_adjoint(pad(v, 1), pad(sampling_taps(o, self.scale), 1)))
                for v, o in zip(values, frames.offsets_px, strict=True)
            )
            return np.asarray(blur_adjoint(pad(fine, taps.shape[2] // 2), taps))

        coverage = np.maximum(spread(frames.weights), LEAST_COVERAGE / self.scale**2)
        image = upsample(frames.anchor, self.scale)
        for _ in range(self.iterations):
            predicted = ForwardModel(self.psfs, self.scale).predict(image, frames.offsets_px)
            image += spread(frames.weights * (frames.values - predicted)) / coverage
        return image
