"""One window: interpolate all frames' samples onto the fine grid, then undo the blur."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from array_api_compat import array_namespace

from srstac.imaging import Array, Floats, Psf
from srstac.imaging.device import Device, beside, to_host
from srstac.imaging.phases import interleave, phases_px
from srstac.imaging.steady import SteadyFrames
from srstac_rbf.bank import MAX_REACH_PX, apply_bank, filter_bank
from srstac_rbf.edges import DIRECTIONS_RAD, edge_shares
from srstac_rbf.rules import Radial, Rule
from srstac_rbf.wiener import deblur

REFILL_REACH_PX = 2  # how far an untrusted sample looks for its value; not measured


@dataclass(frozen=True, eq=False)
class Interpolation:
    """The filters of a scene. Bands are mixed into components, each with a rule of its own."""

    scale: int
    mix: Floats  # (component, band); a component has unit noise
    rules: Sequence[Rule]
    variances: Floats  # (frame,): of its samples, over that of the noise
    neighbours: int
    stretch: float  # along edges; 1 for none
    refills: int
    psfs: Sequence[Psf]
    damping: Sequence[float]  # of each band's Wiener filter
    device: Device

    def __call__(self, frames: SteadyFrames) -> Floats:
        """Returns the fine image (band, y, x)."""
        means = frames.anchor.mean(axis=(1, 2), keepdims=True)

        def by_band(values: Floats) -> Array:
            return self.device.put(values.swapaxes(0, 1))

        def components(bands: Array) -> Iterator[tuple[Rule, Array, Floats]]:
            planes = xp.unstack(_mixed(self.mix, bands))
            return zip(self.rules, planes, frames.offsets_px.swapaxes(0, 1), strict=True)

        samples = by_band(frames.blended() - means)
        unmix = np.linalg.inv(self.mix)
        xp = array_namespace(samples)
        refills = self.refills if frames.trust.min() < 1 else 0
        for _ in range(refills):
            # Filters cannot skip a sample, so one that is not trusted follows its neighbours.
            fitted = [
                self._at([rule], offsets_px, offsets_px, planes, REFILL_REACH_PX)
                for rule, planes, offsets_px in components(samples)
            ]
            guess = _mixed(unmix, xp.stack(fitted))
            samples = guess + by_band(frames.trust) * (by_band(frames.values - means) - guess)

        shares = None
        if self.stretch > 1:
            guides = np.tensordot(self.mix.astype(np.float32), frames.anchor, 1)
            shares = self.device.put(edge_shares(guides))
        fine = xp.stack([self._on_fine_grid(*part, shares) for part in components(samples)])
        bands = zip(xp.unstack(_mixed(unmix, fine)), self.psfs, self.damping, strict=True)
        sharp = [to_host(deblur(band, psf, self.scale, damping)) for band, psf, damping in bands]
        return np.asarray(np.stack(sharp) + means)

    def _on_fine_grid(
        self, rule: Rule, planes: Array, offsets_px: Floats, shares: Array | None
    ) -> Array:
        """Interpolates one component's frames. With `edge_shares`, it blends in directed bases."""
        xp = array_namespace(planes)
        points_px = phases_px(self.scale)
        if shares is None or not isinstance(rule, Radial):
            return interleave(self._at([rule], points_px, offsets_px, planes), self.scale)
        directed = [replace(rule, stretch=self.stretch, edge_rad=a) for a in DIRECTIONS_RAD]
        phases = self._at([rule, *directed], points_px, offsets_px, planes)
        phases = xp.reshape(phases, (-1, len(points_px), *planes.shape[1:]))
        return interleave(xp.sum(phases * shares[:, None, ...], axis=0), self.scale)

    def _at(
        self,
        rules: list[Rule],
        points_px: Floats,
        offsets_px: Floats,
        planes: Array,
        reach_px: int = MAX_REACH_PX,
    ) -> Array:
        """Returns what each rule gives at these points of every pixel: (rule × point, y, x)."""
        taps = filter_bank(rules, points_px, offsets_px, self.variances, self.neighbours, reach_px)
        return apply_bank(taps, planes)


def _mixed(matrix: Floats, planes: Array) -> Array:
    """Multiplies the first axis of the planes by a square matrix."""
    xp = array_namespace(planes)
    return xp.reshape(beside(planes, matrix) @ xp.reshape(planes, (len(matrix), -1)), planes.shape)
