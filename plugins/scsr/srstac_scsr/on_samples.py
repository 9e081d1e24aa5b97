"""The default on raw samples: start from them, add learned detail, and project onto them again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from srstac.imaging import Floats, Observations, Sampling, block_mean
from srstac.imaging.injection import Injection
from srstac.imaging.scattered import ScatteredFit, ground_spectrum, predict_samples
from srstac.plugin import Scene, Tile
from srstac_scsr.anchored import Anchored
from srstac_scsr.joint import guide_pair, learn_guide
from srstac_scsr.patches import FAMILY, data_box

# All were chosen on the training scenes. Frequencies are in cycles per input pixel.
POWER = 0.04  # of the ground at the frequency 1, over the variance between neighbours
SPECTRUM = partial(ground_spectrum, trusted_up_to=0.8)  # finer colour would pass for hatching


@dataclass(frozen=True, eq=False)
class OnSamples:
    """The variant `joint` for a scene of raw samples."""

    sampling: Sampling
    fit: ScatteredFit
    dictionary: Anchored
    injection: Injection | None
    facts: dict[str, Any]

    @classmethod
    def of(
        cls, scene: Scene, sampling: Sampling, guided: Sequence[Tile], dictionary: Anchored
    ) -> "OnSamples":
        """Prepares the variant. `guided` holds sample windows if there is a guide."""
        light = sampling.radiometry
        fit = ScatteredFit(light, POWER * sampling.covariance, SPECTRUM, sampling.psfs, scene.scale)
        facts: dict[str, Any] = {"atoms": FAMILY * len(dictionary.atoms)}
        injection = None
        if guided:
            pairs = [guide_pair(tile) for tile in guided]
            injection, dictionary = learn_guide(scene, guided, pairs, dictionary, facts)
        return cls(sampling, fit, dictionary, injection, facts)

    def __call__(self, tile: Tile) -> Floats:
        def solve(frames: Observations) -> Floats:
            if self.injection is None:
                return self._sharpened(frames)
            guided = self._guide_detail(tile, self.injection)
            anchor = frames.anchor - block_mean(guided, tile.scale)
            return guided + self._sharpened(self._less(frames, guided, anchor))

        return self.sampling.reconstruct(tile.observations, solve)

    def _sharpened(self, frames: Observations) -> Floats:
        """Fits the samples, adds the dictionary's detail, and fits what that leaves of them."""
        fine = self.fit(frames)
        box = data_box(frames.seen, self.fit.scale)
        fine[:, *box] += self.dictionary.detail(fine[:, *box], self.sampling.radiometry.noise)
        return fine + self.fit(self._less(frames, fine, np.zeros_like(frames.anchor)))

    def _less(self, frames: Observations, fine: Floats, anchor: Floats) -> Observations:
        """Returns what a fine image leaves of the samples, with a first guess of that."""
        values = frames.values - predict_samples(fine, self.sampling.psfs, frames.offsets_px)
        return replace(frames, values=values, anchor=anchor)

    def _guide_detail(self, tile: Tile, injection: Injection) -> Floats:
        """Returns the share of the guide's detail that each band takes: (band, y, x)."""
        shares = injection.shares(self.sampling.borrows)
        return injection.detail(guide_pair(tile)) * shares[:, None, None]
