"""Fuses real frames, which have borders, gaps and change, by the periodic alias solve."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.fft import next_fast_len

from srstac.imaging import Array, Floats, crop
from srstac.imaging.device import Device, to_host
from srstac.imaging.steady import SteadyFrames
from srstac_fourier.model import SpectralModel
from srstac_fourier.solver import AliasSolver

# No measurement is on record for either.
FADE_PX = 6
MAX_UNKNOWNS = 27  # for each frequency: bands × scale². The time of a solve grows with its cube.

# Tiles with the same shifts need the same factors. Kept apart, so that a fusion stays picklable.
_LAST_SOLVERS: "WeakKeyDictionary[SpectralFusion, dict[int, AliasSolver]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Fit:
    """The solve of some bands over one window."""

    solver: AliasSolver
    solution: Sequence[Array]
    means: Floats  # (band, 1, 1), taken off beforehand

    def misfits(self, frames: SteadyFrames) -> Iterator[Floats]:
        """Yields each band's frames less their prediction, inside the fade: (frame, y, x)."""
        height, width = frames.anchor.shape[1:]
        solver = self.solver
        bands = zip(solver.bands, self.means, solver.predict(self.solution), strict=True)
        for band, mean, predicted in bands:
            pixels = to_host(solver.to_pixels(predicted))[:, :height, :width]
            yield crop(frames.values[:, band] - mean - pixels, FADE_PX)


@dataclass(frozen=True, eq=False)
class SpectralFusion:
    """The fusion of a scene's frames, one window at a time."""

    model: SpectralModel
    refills: int
    joint: bool  # whether bands are solved together
    device: Device

    def __call__(self, frames: SteadyFrames) -> Floats:
        """Returns the fine image (band, y, x).

        Its outer `FADE_PX` input pixels fade to the mean.
        """
        height, width = (n * self.model.scale for n in frames.anchor.shape[1:])
        images = [
            to_host(fit.solver.fine_images(fit.solution))[:, :height, :width] + fit.means
            for fit in self.fits(frames)
        ]
        return np.concatenate(images)

    def fits(self, frames: SteadyFrames) -> Iterator[Fit]:
        """Solves, fills what is not trusted with the solution's prediction, and solves again.

        Each refill is an EM step towards a weight for every pixel, which no spectrum can express.
        """
        height, width = frames.anchor.shape[1:]
        shape = next_fast_len(height, real=True), next_fast_len(width, real=True)
        means = frames.anchor.mean(axis=(1, 2), keepdims=True)
        blended = frames.blended()
        refills = self.refills if frames.trust.min() < 1 else 0

        def padded(planes: Floats) -> Array:
            if shape != (height, width):
                planes = np.pad(planes, [(0, 0), (0, shape[0] - height), (0, shape[1] - width)])
            return self.device.put(planes)

        def periodic(values: Floats, band: int) -> Array:
            return padded(_faded(values[:, band] - means[band], frames.offsets_px[:, band]))

        for bands in self._band_groups():
            solver = self._solver(bands, shape, frames.offsets_px)
            spectra = [solver.to_spectra(periodic(blended, band)) for band in bands]
            solution = solver.solve(spectra)
            for _ in range(refills):
                spectra = []
                for band, predicted in zip(bands, solver.predict(solution), strict=True):
                    seen = periodic(frames.values, band)
                    doubt = padded(1 - frames.trust[:, band])
                    filled = seen + doubt * (solver.to_pixels(predicted) - seen)
                    spectra.append(solver.to_spectra(filled))
                solution = solver.solve(spectra)
            yield Fit(solver, solution, means[bands])

    def _solver(self, bands: list[int], shape: tuple[int, int], offsets_px: Floats) -> AliasSolver:
        """Returns the last solver of these bands if it still fits, or else makes a new one."""
        kept = _LAST_SOLVERS.setdefault(self, {})
        last = kept.get(bands[0])
        if last and last.aliases.shape == shape and np.array_equal(last.offsets_px, offsets_px):
            return last
        kept[bands[0]] = solver = AliasSolver(self.model, bands, shape, offsets_px, self.device)
        return solver

    def _band_groups(self) -> list[list[int]]:
        """Splits the bands into even groups, each of which is solved together."""
        count = len(self.model.psfs)
        size = max(1, MAX_UNKNOWNS // self.model.scale**2) if self.joint else 1
        return [group.tolist() for group in np.array_split(np.arange(count), -(-count // size))]


def _faded(planes: Floats, offsets_px: Floats) -> Floats:
    """Joins opposite borders without a step. The fade lies on the ground, so frames still agree."""
    for axis, lines in enumerate((planes, planes.swapaxes(1, 2))):
        inset = np.arange(min(FADE_PX, lines.shape[1])) - 0.5
        for side, sign in ((lines, 1), (lines[:, ::-1], -1)):
            share = np.clip((inset + sign * offsets_px[:, axis, None]) / (FADE_PX - 1), 0, 1)
            side[:, : len(inset)] *= np.sin(np.pi / 2 * share[..., None]) ** 2
    return planes
