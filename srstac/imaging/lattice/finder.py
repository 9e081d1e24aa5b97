"""Finds each band's lattice in a block of one frame, and proves it or gives it up."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np
from scipy import fft

from srstac.imaging.arrays import Floats, Mask
from srstac.imaging.lattice.design import Kernel, LatticeDesign
from srstac.imaging.lattice.module_borders import place_border, suspect_border
from srstac.imaging.lattice.spectrum import (
    CELL_PX,
    BandSpectrum,
    Corner,
    Waves,
    blurred,
    blurred_waves,
    power_of,
)

MIN_CLEAR_CELLS = 16
# The stronger beat's peak over its mean power. Noise reaches about 20, and a lattice 0.3 a cell.
# This only saves time, because the proof would refuse what it refuses.
MIN_PEAK, MIN_PEAK_PER_CELL = 25.0, 0.06
SEARCH_CELLS = 64  # a smaller block is padded to so many, to place the peak finely

# Flat ground is best followed by the widest, and the Alps by the narrowest.
SMOOTHINGS_CELLS = (1.5, 3.0, 7.0)
HANDICAPS = (0.95, 0.985, 1.0)  # a narrower one has to win by more than chance gives it

# A proof rests on three figures. In the training scenes, the corner's regression on its prediction
# (the gain) is 0.5 to 0.85, and 0.35 once they are reprojected. Its correlation is 0.45 to 0.85,
# and the beats' coherence 0.4 to 0.7. Without a lattice the first two are near 0.
USUAL_GAIN = 0.7
# The least gain, correlation, and sum of correlation and coherence, over all of a module.
CERTAIN = (0.43, 0.25, 0.5)
LIKELY = (0.2, 0.1, 0.3)  # a lattice that noise has weakened this far still gains
# Over the root of the number of cells: how far a small crop's gain strays, and that sum by luck.
GAIN_DOUBT, CHANCE_SUPPORT = 1.0, 3.0
# The least sum of gain and coherence in each place.
MIN_LOCAL_SUPPORT = 0.25
MIN_ACROSS_SUPPORT = 0.05  # relief can spoil this vector alone
PROOF_SIGMA_CELLS = 3.0
FLATTERY_CELLS = 0.45  # over the smoothing, the coherence that it gives to noise
EMPTY = 0.02  # a local sum below this counts for little

BORDER_GAP_CELLS = 1.2  # so near a border, the beats mix both modules
MIN_BORDER_EVIDENCE = 4.0  # what two modules have to explain beyond one; not measured


@dataclass(frozen=True, eq=False)
class Module:
    """The lattice of one detector module in one band. Cell (i, j) lies on the pixel (4 i, 4 j)."""

    kernel: Kernel
    vectors: Floats  # (vector, 2), in cycles per pixel
    bend: Floats  # (vector, row, column) of cells: the index less `vectors @ place`
    claim: Floats  # (row, column) of cells: above 0 where the lattice is proven; bilinear
    is_certain: bool  # else it is to be used only in a scene where others are


@dataclass(frozen=True, eq=False)
class _Fit:
    """A lattice that is not proven yet."""

    vectors: Floats
    turns: Waves  # (vector, row, column): exp(2πi bend)
    agreement: Floats  # (vector, row, column): how well the beats follow it
    flattery: Floats  # (vector,): how well noise would follow a phase that is fitted as closely
    corner: Corner
    predicted: Floats  # (vector, row, column): each echo's part of the corner

    @property
    def evidence(self) -> Floats:
        """By how much the prediction lowers the corner's squared error, in each cell."""
        predicted = USUAL_GAIN * self.predicted.sum(axis=0)
        return np.asarray(predicted * (2 * self.corner.seen - predicted))


def find_lattices(
    bands: Floats, designs: Sequence[LatticeDesign], detectors: Floats | None = None
) -> list[list[Module]]:
    """Finds the proven modules of each band.

    Args:
        bands: The delivered pixels of one frame, (band, y, x), NaN in gaps.
        designs: The lattices that the frame may have. The first that is certain counts.
        detectors: The number of each pixel's detector module, (band, y, x), NaN if unknown.

    Returns:
        For each band its modules, of which there are none where no lattice is proven.
    """
    spectra = [BandSpectrum.of(band) for band in bands]
    likely: list[list[Module]] = [[] for _ in bands]
    for design in designs:
        found = _find(spectra, design, detectors)
        if any(module.is_certain for modules in found for module in modules):
            return found
        if not any(likely):
            likely = found
    return likely


def _find(
    spectra: Sequence[BandSpectrum], design: LatticeDesign, detectors: Floats | None
) -> list[list[Module]]:
    measured = [spectrum.beats(design.ranges.mean(axis=-1)) for spectrum in spectra]
    carriers = measured[0][1]
    vectors = _strongest_vectors(np.array([beats for beats, _ in measured]), carriers, design)
    if vectors is None:
        return [[] for _ in spectra]
    found = []
    for band, (spectrum, (beats, _)) in enumerate(zip(spectra, measured, strict=True)):
        search = _Search(spectrum, beats, carriers, design)
        sides = None if detectors is None else _mapped_sides(detectors[band], spectrum.clear.shape)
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
        if self.spectrum.clear.sum() < MIN_CLEAR_CELLS:
            return []
        parts: Sequence[tuple[_Fit | None, Floats]]
        if sides and len(sides) > 1:
            parts = [(self._fit_side(side), side) for side in sides]
        else:
            whole = self._fit(vectors, np.ones_like(self.spectrum.clear))
            parts = [(whole, np.ones_like(self.spectrum.clear))]
            if not sides:
                parts = self._split(whole) or parts
        proven = (self._proven(fit, side) for fit, side in parts if fit)
        return [module for module in proven if module]

    def _split(self, whole: _Fit) -> list[tuple[_Fit, Floats]] | None:
        """Returns the modules on both sides of a border, if two explain more than one."""
        side = suspect_border(self._still(whole.vectors), whole.vectors)
        if side is None:
            return None
        for _ in range(2):  # the first guess may be a few pixels off, which spoils the fits
            left, right = self._fit_side(side), self._fit_side(-side)
            if left is None or right is None:
                return None
            preference = left.evidence - right.evidence + (left.agreement - right.agreement).sum(0)
            side = place_border(preference, side)
            gained = np.where(side > 0, left.evidence, right.evidence) - whole.evidence
            parts = [(left, side), (right, -side)]
        return parts if gained.sum() > MIN_BORDER_EVIDENCE else None

    def _fit_side(self, side: Floats) -> _Fit | None:
        inside = (side > BORDER_GAP_CELLS).astype(np.float32)
        vectors = _strongest_vectors(self.beats[None] * inside, self.carriers, self.design)
        return None if vectors is None else self._fit(vectors, inside)

    def _still(self, vectors: Floats) -> Waves:
        """Returns the beats without the part of their phase that these vectors explain."""
        return self.beats * _plane_waves(self.carriers - vectors, self.beats.shape[1:])

    def _fit(self, vectors: Floats, inside: Floats) -> _Fit:
        """Follows each beat's phase within a region, as smoothly as predicts the corner best."""
        still = self._still(vectors)
        corner = self.spectrum.corner(vectors, self.design.kernel)
        echoes = corner.echoes * _plane_waves(vectors - corner.carriers, inside.shape)
        best, sigmas = [], []
        for beat, echo in zip(still * inside, echoes * (corner.seen * inside), strict=True):
            tries = [_followed(beat, sigma) for sigma in SMOOTHINGS_CELLS]
            scores = [(echo * turn).real.sum() for turn in tries]
            chosen = np.argmax(np.multiply(scores, HANDICAPS))
            best.append(tries[chosen])
            sigmas.append(SMOOTHINGS_CELLS[chosen])
        turns = np.array(best)
        agreement, flattery = (still * turns.conj()).real, FLATTERY_CELLS / np.array(sigmas)
        return _Fit(vectors, turns, agreement, flattery, corner, (echoes * turns).real)

    def _proven(self, fit: _Fit, side: Floats) -> Module | None:
        seen = fit.corner.seen
        predicted = fit.predicted * (side > 0)
        both = predicted.sum(axis=0)
        clear = self.spectrum.clear * (side > 0)
        across, along = (
            _local_ratio((agreement - flattery * clear) * (side > 0), clear)
            for agreement, flattery in zip(fit.agreement, fit.flattery.tolist(), strict=True)
        )
        gain = _local_ratio(seen * both, both**2)
        across_gain = _local_ratio(seen * predicted[0], predicted[0] ** 2)
        is_proven = gain + (across + along) / 2 > MIN_LOCAL_SUPPORT
        is_proven &= across_gain + across > MIN_ACROSS_SUPPORT
        # Cells that merely passed by luck would flatter the whole, so their surroundings count.
        around = (blurred(is_proven.astype(np.float32), PROOF_SIGMA_CELLS) > 0.1) & (side > 0)
        figures = seen * around, both * around, fit.agreement[:, around], clear[around]
        if not _holds(*figures, LIKELY):
            return None
        bend = _unwrapped(fit.turns)
        is_proven &= ~_is_torn(bend)
        claim = np.minimum(side, np.where(is_proven, np.float32(1), np.float32(-1)))
        return Module(self.design.kernel, fit.vectors, bend, claim, _holds(*figures, CERTAIN))


def _holds(
    seen: Floats, predicted: Floats, agreement: Floats, clear: Floats, least: Sequence[float]
) -> bool:
    """Tells whether a prediction of the corner proves a module, in the cells that it covers."""
    cells, shared = clear.sum(), np.vdot(seen, predicted)
    if cells < MIN_CLEAR_CELLS or shared <= 0:
        return False
    power, doubt = np.vdot(predicted, predicted), 1 / np.sqrt(cells)
    correlation = shared / np.sqrt(power * np.vdot(seen, seen))
    coherence = agreement.sum() / (2 * cells)
    min_gain, min_correlation, min_support = least
    return bool(
        shared / power > min_gain - GAIN_DOUBT * doubt
        and correlation > min_correlation
        and correlation + coherence > min_support + CHANCE_SUPPORT * doubt
    )


def _strongest_vectors(beats: Waves, carriers: Floats, design: LatticeDesign) -> Floats | None:
    """Returns the vectors at which beats (band, vector, row, column) peak, or None without one."""
    shape = [max(count, SEARCH_CELLS) for count in beats.shape[2:]]
    vectors, peak = np.empty((2, 2)), 0.0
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
    return vectors if peak > min(MIN_PEAK, MIN_PEAK_PER_CELL * cells) else None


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


def _followed(beat: Waves, sigma_cells: float) -> Waves:
    """Returns the beat's local phase. A second pass restores the bends that smoothing flattens."""
    first = _unit(blurred_waves(beat, sigma_cells))
    return first * _unit(blurred_waves(beat * first.conj(), sigma_cells))


def _unit(wave: Waves) -> Waves:
    return np.asarray(wave * (1 / np.sqrt(power_of(wave) + np.float32(1e-30))))


def _local_ratio(part: Floats, whole: Floats) -> Floats:
    """Returns the ratio of two local sums, which falls to 0 where there is nothing to sum."""
    return blurred(part, PROOF_SIGMA_CELLS) / (blurred(whole, PROOF_SIGMA_CELLS) + EMPTY)


def _unwrapped(turns: Waves) -> Floats:
    """Returns the phases in cycles, with whole cycles added so that they jump as seldom as can be.

    Ghiglia and Romero's (1994) least squares find a smooth surface, which chooses the cycles.
    """
    phases = np.array([cv2.phase(turn.real, turn.imag) for turn in turns]) / np.float32(2 * np.pi)
    curvature = np.zeros_like(phases)
    down, across = (_wrapped(np.diff(phases, axis=axis)) for axis in (1, 2))
    curvature[:, :-1] += down
    curvature[:, 1:] -= down
    curvature[..., :-1] += across
    curvature[..., 1:] -= across
    spectrum = fft.dctn(curvature, axes=(1, 2)) * _inverse_laplacian(phases.shape[1:])
    surface = fft.idctn(spectrum, axes=(1, 2))
    missed = np.float32(2 * np.pi) * (phases - surface)
    level = np.arctan2(np.sin(missed).sum(axis=(1, 2)), np.cos(missed).sum(axis=(1, 2)))
    surface += level[:, None, None] / np.float32(2 * np.pi)
    return np.asarray(surface + _wrapped(phases - surface))


def _wrapped(cycles: Floats) -> Floats:
    return cycles - np.rint(cycles)


@lru_cache(maxsize=8)
def _inverse_laplacian(cells: tuple[int, int]) -> Floats:
    down, across = (2 * np.cos(np.pi * np.arange(count) / count) - 2 for count in cells)
    eigenvalues = down[:, None] + across
    eigenvalues[0, 0] = np.inf
    return np.asarray(1 / eigenvalues, np.float32)


def _is_torn(bend: Floats) -> Mask:
    """Marks the cells beside a jump of the index, where unwrapping went round a false phase."""
    square = np.ones((3, 3), np.uint8)
    spans = [cv2.morphologyEx(plane, cv2.MORPH_GRADIENT, square) for plane in bend]
    return np.asarray(np.maximum(*spans) > 0.9)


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
