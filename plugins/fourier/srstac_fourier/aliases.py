"""Which fine frequencies fold onto each coarse one, and how a shifted frame mixes them.

Spectra are halves, as `rfft2` gives them. Frequencies are in cycles per input pixel.
`Points` and `Footprints` are the matrix S(f) in: frames' spectra = S × aliases' spectra.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from array_api_compat import array_namespace

from srstac.imaging import Array, Floats, Psf
from srstac.imaging.device import Device


@dataclass(frozen=True)
class Aliases:
    """The scale² frequencies f + a, a whole, that a coarse grid cannot tell from each f."""

    shape: tuple[int, int]
    scale: int

    @cached_property
    def orders(self) -> np.ndarray:
        """The values of a along one axis."""
        return np.arange(self.scale) - self.scale // 2

    @cached_property
    def base(self) -> tuple[Floats, Floats]:
        """The frequencies f along each axis, such that every f + a is in the fine grid's band."""
        fy = np.fft.fftfreq(self.shape[0])
        if self.scale % 2 == 0:
            fy = fy % 1
        return fy, np.fft.rfftfreq(self.shape[1])

    @cached_property
    def frequencies(self) -> tuple[Floats, Floats]:
        """The frequencies f + a along each axis: (order, frequency)."""
        return self.orders[:, None] + self.base[0], self.orders[:, None] + self.base[1]

    @cached_property
    def squared(self) -> Floats:
        """The squared lengths |f + a|²: (alias, y, x)."""
        fy, fx = (np.asarray(f**2, np.float32) for f in self.frequencies)
        return self._flat(fy[:, None, :, None] + fx[:, None, :])

    def transfer(self, psf: Psf) -> np.ndarray:
        """Returns the blur at each alias: (alias, y, x)."""
        fy, fx = self.frequencies
        grid = psf.transfer(fy.ravel(), fx.ravel()).astype(np.complex64)
        return self._flat(grid.reshape(*fy.shape, *fx.shape).transpose(0, 2, 1, 3))

    def _flat(self, array: np.ndarray) -> np.ndarray:
        """Joins the two leading axes of orders into one of aliases."""
        return array.reshape(self.scale**2, *array.shape[2:])


class Points:
    """Sampling at offsets d: S = exp(2πi (f + a) · d), a ramp in f times a constant matrix."""

    def __init__(self, aliases: Aliases, offsets_px: Floats, device: Device) -> None:
        turns = 2j * np.pi * offsets_px.T[..., None].astype(float)
        down, across = np.exp(turns * aliases.orders)
        self.mixing = device.put((down[:, :, None] * across[:, None]).reshape(len(down), -1))
        down, across = (device.put(np.exp(t * f)) for t, f in zip(turns, aliases.base, strict=True))
        self.ramps = down[:, :, None] * across[:, None, :]
        self.xp = array_namespace(self.ramps)

    def forward(self, aliases: Array) -> Array:
        """Applies S, from spectra (alias, y, x) to spectra (frame, y, x)."""
        return self.ramps * self._mix(self.mixing, aliases)

    def adjoint(self, frames: Array) -> Array:
        """Applies Sᴴ, from spectra (frame, y, x) to spectra (alias, y, x)."""
        return self._mix(self.xp.conj(self.mixing).T, self.xp.conj(self.ramps) * frames)

    def gram(self, weights: Array) -> list[Array]:
        """Returns the columns of Sᴴ diag(weights) S from the diagonal down.

        The weights are (frame, 1, 1).
        """
        xp = self.xp
        mixing = self.mixing.T
        weights = xp.astype(weights, mixing.dtype)
        return [
            self._mix(xp.conj(mixing[j:, :]) * mixing[j, :], weights)
            for j in range(mixing.shape[0])
        ]

    def _mix(self, matrix: Array, planes: Array) -> Array:
        count, *shape = planes.shape
        return self.xp.reshape(matrix @ self.xp.reshape(planes, (count, -1)), (-1, *shape))


class Footprints:
    """The paper's kernel: a fine pixel counts by the area it shares with the shifted coarse one.

    At ×2 that is (0.5 − Δ, 1, 0.5 + Δ) / 2 along each axis, Δ in fine pixels. It is the whole blur.
    """

    def __init__(self, aliases: Aliases, offsets_px: Floats, device: Device) -> None:
        scale = aliases.scale
        centres = (np.arange(-scale, 2 * scale) + 0.5) / scale - 0.5
        taps = footprint_taps(centres, offsets_px.T[..., None], scale)
        down, across = (
            device.put(np.tensordot(t, np.exp(2j * np.pi * centres[:, None, None] * f), 1))
            for t, f in zip(taps, aliases.frequencies, strict=True)
        )
        self.xp = array_namespace(down)
        matrix = down[:, :, None, :, None] * across[:, None, :, None, :]
        self.matrix = self.xp.reshape(matrix, (len(offsets_px), scale**2, *matrix.shape[3:]))

    def forward(self, aliases: Array) -> Array:
        return self.xp.sum(self.matrix * aliases, axis=1)

    def adjoint(self, frames: Array) -> Array:
        return self.xp.sum(self.xp.conj(self.matrix) * frames[:, None, ...], axis=0)

    def gram(self, weights: Array) -> list[Array]:
        aliases = range(self.matrix.shape[1])
        return [self.adjoint(weights * self.matrix[:, j, ...])[j:, ...] for j in aliases]


def footprint_taps(centres_px: Floats, offsets_px: Floats, scale: int) -> Floats:
    """Returns the share of a shifted coarse pixel that the fine pixels at these centres cover."""
    return np.clip(0.5 + 0.5 / scale - np.abs(centres_px - offsets_px), 0, 1 / scale)
