"""The alias solve: one small regularised least-squares system for each frequency."""

from collections.abc import Sequence

import numpy as np
from array_api_compat import array_namespace

from srstac.imaging import Array, Floats
from srstac.imaging.device import Device, fft_for
from srstac.imaging.phases import interleave, phases_px
from srstac_fourier.aliases import Aliases, Footprints, Points
from srstac_fourier.hermitian import Factors
from srstac_fourier.model import SpectralModel, amplitude


class AliasSolver:
    """Solves some bands together, for periodic frames of one shape with offsets (frame, band, 2).

    With A = S diag(blur × amplitude) and W the inverse noise, the ground's aliases are
    amplitude × u, where (Aᴴ W A + colour⁻¹) u = Aᴴ W Y. Lists run over the bands.
    """

    def __init__(
        self,
        model: SpectralModel,
        bands: Sequence[int],
        shape: tuple[int, int],
        offsets_px: Floats,
        device: Device,
    ) -> None:
        self.model, self.bands, self.offsets_px, self.device = model, bands, offsets_px, device
        self.aliases = aliases = Aliases(shape, model.scale)
        # In units of each band's own contrast, single precision is enough for any band's units.
        self.units = [float(np.sqrt(model.colour[band, band])) for band in bands]
        self.gains = [
            device.put(amplitude(aliases, model.fine_mtf, model.psfs[band])) for band in bands
        ]
        self.xp = array_namespace(self.gains[0])
        distinct = {offsets_px[:, band].tobytes(): offsets_px[:, band] for band in bands}
        sampling = Points if model.psfs[0] else Footprints
        made = {key: sampling(aliases, offsets, device) for key, offsets in distinct.items()}
        self.samplings = [made[offsets_px[:, band].tobytes()] for band in bands]
        self.weights = [
            device.put(unit**2 / model.noise[:, band, None, None])
            for band, unit in zip(bands, self.units, strict=True)
        ]
        self.factors = Factors.of(self._normal_matrix())

    def solve(self, spectra: Sequence[Array]) -> list[Array]:
        """Solves for each band's u (alias, y, x), from its frames' spectra (frame, y, x)."""
        parts = zip(self.gains, self.samplings, self.weights, spectra, self.units, strict=True)
        wanted = [self.xp.conj(g) / unit * s.adjoint(w * y) for g, s, w, y, unit in parts]
        solution = self.factors.solve(self.xp.concat(wanted))
        n = self.model.scale**2
        return [solution[i * n : (i + 1) * n, ...] * unit for i, unit in enumerate(self.units)]

    def predict(self, solution: Sequence[Array]) -> list[Array]:
        """Returns the spectra that the frames would record."""
        parts = zip(self.samplings, self.gains, solution, strict=True)
        return [sampling.forward(gain * u) for sampling, gain, u in parts]

    def fine_images(self, solution: Sequence[Array]) -> Array:
        """Returns the solution's images, (band, y × scale, x × scale).

        Each phase of the fine grid is a frame without blur.
        """
        phases = Points(self.aliases, phases_px(self.model.scale), self.device)
        sharp = self.device.put(amplitude(self.aliases, self.model.fine_mtf))
        planes = [self.to_pixels(phases.forward(sharp * u)) for u in solution]
        return self.xp.stack([interleave(band, self.model.scale) for band in planes])

    def to_spectra(self, planes: Array) -> Array:
        return fft_for(planes).rfftn(planes, axes=(-2, -1), norm="ortho")

    def to_pixels(self, spectra: Array) -> Array:
        return fft_for(spectra).irfftn(spectra, s=self.aliases.shape, axes=(-2, -1), norm="ortho")

    def _normal_matrix(self) -> list[Array]:
        """Returns the columns of Aᴴ W A + colour⁻¹, each from its diagonal down.

        Unknowns are ordered by band, then alias. Only the prior joins the bands.
        """
        xp = self.xp
        n = self.model.scale**2
        colour = self.model.colour[np.ix_(self.bands, self.bands)]
        prior = np.linalg.inv(colour / np.outer(self.units, self.units)).tolist()
        columns = []
        for band, gain in enumerate(self.gains):
            later = len(self.bands) - band - 1
            for j, gram in enumerate(self.samplings[band].gram(self.weights[band])):
                own = xp.conj(gain[j:, ...]) * gram * gain[j, ...]
                column = xp.concat([own, *[xp.zeros_like(gain)] * later])
                for step in range(later + 1):
                    column[step * n, ...] += prior[band + step][band]
                columns.append(column)
        return columns
