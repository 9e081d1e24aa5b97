"""What a method needs to solve for a scene from the sensor's raw samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from srstac.imaging.arrays import Array, Floats
from srstac.imaging.device import Device, to_host
from srstac.imaging.injection import GuidePair
from srstac.imaging.lending import Lending, SharedLending
from srstac.imaging.observations import Observations, RawSamples
from srstac.imaging.psf import Psf
from srstac.imaging.radiometry import Radiometry
from srstac.imaging.scattered import predict_samples

COUPLING = 0.99  # of the bands' correlation; 0.97 to 1 score alike in the training scenes


@dataclass(frozen=True, eq=False)
class Sampling:
    """How a scene's raw samples saw the ground. Its bands are the scene's, then the helpers."""

    psfs: Sequence[Psf]  # the blur between the result and a raw sample
    radiometry: Radiometry  # of the frames that `shown` returns
    reference: int | None  # as in the scene
    device: Device = field(default=Device(), kw_only=True)

    def on(self, device: Device) -> Self:
        """Moves the work to a device, where its arrays then stay from one stage to the next.

        Args:
            device: Where `lent` computes, and where it and `shown` put what they return.

        Returns:
            The same sampling on that device.
        """
        return replace(self, device=device)

    @property
    def covariance(self) -> Floats:
        """`radiometry.detail` as it is to be expected of the detail that samples resolve."""
        detail = self.radiometry.detail
        return np.asarray(COUPLING * detail + (1 - COUPLING) * np.diag(detail.diagonal()))

    @property
    def borrows(self) -> bool:
        """Whether other dates lend detail to the reference."""
        return False

    def shown(self, frames: Observations) -> Observations:
        """Picks the samples that the result has to give back.

        Args:
            frames: A tile's observations.

        Returns:
            Observations whose values, offsets and weights are those of raw samples: of all frames
            for a composite, and else of the reference alone, with its helper bands. Those three
            and the anchor lie on the device.
        """
        shown = self._shown(frames).as_sampled()
        names = ("values", "offsets_px", "weights", "anchor")
        return replace(shown, **{name: self.device.put(getattr(shown, name)) for name in names})

    def lent(self, frames: Observations, scale: int) -> Array | None:
        """Computes the detail that other dates lend to the reference.

        Args:
            frames: A tile's observations, of all frames.
            scale: How many fine pixels span an input pixel.

        Returns:
            The detail in band units, (band or helper, y × scale, x × scale), or None if no date
            lends any.
        """
        return None

    def paired(self, pair: GuidePair, frames: Observations) -> GuidePair:
        """Puts a guide beside the reference's raw samples.

        Args:
            pair: A tile's anchor and its guide, from `Guide.paired`.
            frames: The tile's observations.

        Returns:
            The pair with the samples and their offsets for its bands. A composite keeps its anchor.
        """
        if self.reference is None:
            return pair
        own = frames.only([self.reference]).as_sampled()
        return replace(pair, coarse=own.values[0], offsets_px=own.offsets_px[0])

    def reconstruct(self, frames: Observations, solve: Callable[[Observations], Array]) -> Floats:
        """Has a method solve for the raw samples of a tile.

        Args:
            frames: The tile's observations.
            solve: Makes a fine image (band or helper, y × scale, x × scale) of what `shown`
                returns. Detail that other dates lend is taken out before, and put back after.

        Returns:
            The fine image of the scene's bands in NumPy, (band, y × scale, x × scale).
        """
        return to_host(solve(self.shown(frames)))[: len(frames.anchor)]

    def _shown(self, frames: Observations) -> Observations:
        """Returns all frames of a composite, and else the reference with its helper bands."""
        if self.reference is None:
            return frames
        return with_helpers(frames.only([self.reference]))


@dataclass(frozen=True, eq=False)
class BorrowingSampling(Sampling):
    """The sampling of a reference to which other dates lend detail."""

    lending: Lending | SharedLending
    scale: int

    @property
    def borrows(self) -> bool:
        return True

    def lent(self, frames: Observations, scale: int) -> Array:
        return self.lending(frames, self._shown(frames), scale, self.device)

    def reconstruct(self, frames: Observations, solve: Callable[[Observations], Array]) -> Floats:
        lent = self.lent(frames, self.scale)
        sampled = self.shown(frames)
        values = sampled.values - predict_samples(lent, self.psfs, sampled.offsets_px)
        solved = solve(replace(sampled, values=values))
        return (to_host(solved) + to_host(lent))[: len(frames.anchor)]


def with_helpers(first: Observations) -> Observations:
    """Returns one frame with raw samples, with any helper bands after its own."""
    second = first.helpers
    if second is None:
        return first
    assert first.samples is not None
    assert second.samples is not None

    def joined(name: str, axis: int) -> Any:
        return np.concatenate([getattr(first, name), getattr(second, name)], axis)

    pairs = zip(first.samples, second.samples, strict=True)
    offsets_px = (
        np.broadcast_to(first.offsets_px, first.samples.offsets_px.shape),
        np.broadcast_to(second.offsets_px, second.samples.offsets_px.shape),
    )
    return Observations(
        raw=joined("raw", 1),
        values=joined("values", 1),
        offsets_px=np.concatenate(offsets_px, 1),
        trust=joined("trust", 1),
        weights=joined("weights", 1),
        anchor=joined("anchor", 0),
        seen=joined("seen", 0),
        samples=RawSamples(*(np.concatenate(pair, 1) for pair in pairs)),
    )
