"""Finds each band's lattice in a block of one frame, with its module borders."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from scipy import fft

from srstac.imaging.arrays import Floats
from srstac.imaging.lattice.design import LatticeDesign
from srstac.imaging.lattice.module_borders import place_border, suspect_border
from srstac.imaging.lattice.phase import followed
from srstac.imaging.lattice.proof import MIN_CLEAR_CELLS, LatticeFit, Module, prove
from srstac.imaging.lattice.spectrum import CELL_PX, BandSpectrum, Waves, power_of

# The stronger beat's peak over its mean power. Noise reaches about 20, and a lattice 0.3 a cell.
# This only saves time, because the proof would refuse what it refuses.
MIN_PEAK, MIN_PEAK_PER_CELL = 25.0, 0.06
MIN_SIDE_CELLS = 5  # along a narrower strip, a smooth phase can follow noise
SEARCH_CELLS = 64  # a smaller block is padded to so many, to place the peak finely

# No measurement is on record for the rest.
# Flat ground is best followed by the widest, and the Alps by the narrowest.
SMOOTHINGS_CELLS = (1.5, 3.0, 7.0)
HANDICAPS = (0.95, 0.985, 1.0)  # a narrower one has to win by more than chance gives it
FLATTERY_CELLS = 0.45  # over the smoothing, the coherence that it gives to noise

BORDER_GAP_CELLS = 1.2  # so near a border, the beats mix both modules
MIN_BORDER_EVIDENCE = 4.0  # what two modules have to explain beyond one


def find_lattices(
    bands: Floats, designs: Sequence[LatticeDesign], detectors: Floats | None = None
) -> list[list[Module]]:
    """Finds the proven modules of each band.

    Args:
        bands: The delivered pixels of one frame, (band, y, x), NaN in gaps.
        designs: The lattices that the frame may have. The best supported one counts.
        detectors: The number of each pixel's detector module, (band, y, x), NaN if unknown.

    Returns:
        For each band its modules, of which there are none where no lattice is proven.
    """
    spectra = [BandSpectrum.of(band) for band in bands]
    rivals = [_find(spectra, design, detectors) for design in designs]
    return max(rivals, key=_total_support, default=[[] for _ in bands])


def _total_support(found: Sequence[Sequence[Module]]) -> float:
    """Adds up the support of all bands' modules, each by the share of cells that it claims."""
    return sum(x.support * float((x.claim > 0).mean()) for modules in found for x in modules)


def _find(
    spectra: Sequence[BandSpectrum], design: LatticeDesign, detectors: Floats | None
) -> list[list[Module]]:
    """Returns each band's proven modules under one design, from vectors that all bands suggest."""
    measured = [spectrum.beats(design.ranges.mean(axis=-1)) for spectrum in spectra]
    carriers = measured[0][1]
    vectors = _strongest_vectors(np.array([beats for beats, _ in measured]), carriers, design)
    if vectors is None:
        return [[] for _ in spectra]
    found = []
    for band, (spectrum, (beats, _)) in enumerate(zip(spectra, measured, strict=True)):
        search = _Search(spectrum, beats, carriers, design)
        sides = None
        if detectors is not None:
            sides = _mapped_sides(detectors[band], spectrum.clear.shape)
        found.append(search.modules(vectors, sides))
    return found


@dataclass(frozen=True, eq=False)
class _Search:
    """The search in one band. A side is a field of cells that is above 0 within one module."""

    spectrum: BandSpectrum
    beats: Waves
    carriers: Floats
    design: LatticeDesign

    def modules(self, vectors: Floats, sides: Sequence[Floats] | None) -> list[Module]:
        """Returns the proven modules. Without `sides` from a mask, it looks for a border itself."""
        clear = self.spectrum.clear
        if clear.sum() < MIN_CLEAR_CELLS or min(clear.shape) < MIN_SIDE_CELLS:
            return []
        parts: Sequence[tuple[LatticeFit | None, Floats]]
        if sides and len(sides) > 1:
            parts = [(self._fit_side(side), side) for side in sides]
        else:
            whole = self._fit(vectors, np.ones_like(self.spectrum.clear))
            parts = [(whole, np.ones_like(self.spectrum.clear))]
            if not sides:
                parts = self._split(whole) or parts
        proven = (
            prove(fit, self.design.kernel, self.spectrum.clear, side) for fit, side in parts if fit
        )
        return [module for module in proven if module]

    def _split(self, whole: LatticeFit) -> list[tuple[LatticeFit, Floats]] | None:
        """Returns the modules on both sides of a border, if two explain more than one."""
        side = suspect_border(self._still(whole.vectors), whole.vectors)
        if side is None:
            return None
        # The first guess may be a few pixels off, which spoils the fits, so they are made twice.
        for least_evidence in (0, MIN_BORDER_EVIDENCE):
            left, right = self._fit_side(side), self._fit_side(-side)
            if left is None or right is None:
                return None
            preference = left.evidence - right.evidence + (left.agreement - right.agreement).sum(0)
            side = place_border(preference, side)
            gained = np.where(side > 0, left.evidence, right.evidence) - whole.evidence
            if gained.sum() < least_evidence:
                return None
            parts = [(left, side), (right, -side)]
        return parts

    def _fit_side(self, side: Floats) -> LatticeFit | None:
        """Fits a lattice to one module, away from its border, or gives None if no beat peaks."""
        inside = (side > BORDER_GAP_CELLS).astype(np.float32)
        vectors = _strongest_vectors(self.beats[None] * inside, self.carriers, self.design)
        if vectors is None:
            return None
        return self._fit(vectors, inside)

    def _still(self, vectors: Floats) -> Waves:
        """Returns the beats without the part of their phase that these vectors explain."""
        return self.beats * _plane_waves(self.carriers - vectors, self.beats.shape[1:])

    def _fit(self, vectors: Floats, inside: Floats) -> LatticeFit:
        """Follows each beat's phase within a region, as smoothly as predicts the corner best."""
        still = self._still(vectors)
        corner = self.spectrum.corner(vectors, self.design.kernel)
        echoes = corner.echoes * _plane_waves(vectors - corner.carriers, inside.shape)
        best, sigmas = [], []
        for beat, echo in zip(still * inside, echoes * (corner.seen * inside), strict=True):
            tries = [followed(beat, sigma) for sigma in SMOOTHINGS_CELLS]
            scores = [(echo * turn).real.sum() for turn in tries]
            chosen = np.argmax(np.multiply(scores, HANDICAPS))
            best.append(tries[chosen])
            sigmas.append(SMOOTHINGS_CELLS[chosen])
        turns = np.array(best)
        agreement = (still * turns.conj()).real
        flattery = FLATTERY_CELLS / np.array(sigmas, np.float32)
        return LatticeFit(vectors, turns, agreement, flattery, corner, (echoes * turns).real)


def _strongest_vectors(beats: Waves, carriers: Floats, design: LatticeDesign) -> Floats | None:
    """Returns the vectors at which beats (band, vector, row, column) peak, or None without one."""
    shape = [max(count, SEARCH_CELLS) for count in beats.shape[2:]]
    vectors = np.empty((2, 2))
    peak = 0.0
    for vector in range(2):
        own = beats[:, vector]
        power = power_of(fft.fft2(own, shape)).sum(axis=0)
        axes = [c + fft.fftfreq(n, CELL_PX) for c, n in zip(carriers[vector], shape, strict=True)]
        is_allowed = [
            (low <= axis) & (axis <= high)
            for axis, (low, high) in zip(axes, design.ranges[vector], strict=True)
        ]
        allowed = np.where(np.outer(*is_allowed), power, 0)
        row, col = np.unravel_index(allowed.argmax(), allowed.shape)
        peak = max(peak, power[row, col] / (power.mean() + 1e-30))
        vectors[vector, 0] = axes[0][row] + _vertex(power[:, col], row) / (shape[0] * CELL_PX)
        vectors[vector, 1] = axes[1][col] + _vertex(power[row], col) / (shape[1] * CELL_PX)
    cells = np.count_nonzero(beats[:, 0]) / len(beats)
    if peak > min(MIN_PEAK, MIN_PEAK_PER_CELL * cells):
        return vectors
    return None


def _vertex(power: Floats, peak: np.intp) -> float:
    """Returns how far from its highest bin a peak lies, by a parabola through the amplitudes."""
    before, top, after = np.sqrt(power.take([peak - 1, peak, peak + 1], mode="wrap"))
    return float(np.clip((after - before) / (2 * (2 * top - before - after) + 1e-30), -0.5, 0.5))


def _plane_waves(vectors: Floats, cells: tuple[int, ...]) -> Waves:
    """Returns exp(2πi vector @ place) for each vector, on the cells."""
    down, across = (
        np.exp(2j * np.pi * CELL_PX * np.outer(vectors[:, axis], np.arange(count)))
        for axis, count in enumerate(cells)
    )
    return down.astype(np.complex64)[:, :, None] * across.astype(np.complex64)[:, None]


def _mapped_sides(detectors: Floats, cells: tuple[int, ...]) -> list[Floats]:
    """Returns for each module of a provider's mask the signed distance to its border, in cells."""
    numbers = np.unique(detectors[::CELL_PX, ::CELL_PX])
    sides = []
    for number in numbers[np.isfinite(numbers)]:
        is_own = detectors == number
        is_other = np.isfinite(detectors) & ~is_own
        to_other, to_own = (
            cv2.distanceTransform((~region).astype(np.uint8), cv2.DIST_L2, 3)
            for region in (is_other, is_own)
        )
        side = (to_other - to_own)[::CELL_PX, ::CELL_PX] / CELL_PX
        missing = [(0, full - own) for full, own in zip(cells, side.shape, strict=True)]
        sides.append(np.pad(side, missing, "edge"))
    return sides
