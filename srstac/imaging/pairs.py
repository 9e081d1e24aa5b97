"""Pairs of coarse and fine images to learn from: real ones, and ones as untidy as real ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from srstac.imaging.arrays import Floats, block_repeat
from srstac.imaging.filters import interpolate, local_mean, smooth, upsample
from srstac.imaging.forward import ForwardModel
from srstac.imaging.injection import GuidePair
from srstac.imaging.psf import Psf

__all__ = ["Camera", "real_truths"]

MIN_LIKENESS = 0.97  # Sentinel-2's B8A and B08 reach 0.99, and neighbouring colours about 0.95

# No measurement is on record for the rest.
MIN_COMPARED_PX = 256
LIGHT_SIGMA_PX = 1.2  # what is smoother in a truth belongs to its own colour, not to the band's
ALIASING_SIGMA_PX, HAZE_SIGMA_PX = 0.7, 3.0  # a band and a truth are compared between these
SHIFT_STEPS = 8
SHIFT_DAMPING = 0.7  # central differences fall short, so a full step would overshoot
MAX_STEP_PX = 0.7

MATCHED_FREQUENCY = 0.37  # cycles per pixel; a blur of any shape has its stated transfer here
KERNEL_REACH_PX = 4
LEAST_OPTICS_SHARE = 0.4  # of the stated loss of contrast, however much the resampling loses

# How random cameras vary, as magigan's model card sums it up. A pair is a range.
EXACT_MTFS = (0.2, 0.34)
USUAL_MTFS = (0.228, 0.484)  # of a sensor, whose stated blur is that to a like, finer one
ANY_MTFS = (0.17, 0.8)
USUAL_MTF_SHARE = 0.88  # of the cameras that are not exact
BAND_MTF_SPREAD = 0.16  # the most by which a band's MTF departs, as a share
UNEQUAL_BANDS_SHARE = 0.5  # of the cameras
WIDTH_SIGMA, BAND_WIDTH_SIGMA, AXIS_WIDTH_SIGMA = 0.09, 0.03, 0.04  # of the true blur's log width
EXPONENT_DEPARTURES = (-0.3, 0.5)  # from a Gaussian's 2
BAND_SHIFT_SIGMAS_PX = (0.05, 0.13)
NOISE_SHARES = (0.015, 0.3)  # of the contrast
ON_GRID_SHARE = 0.2  # of the cameras that are not exact; the others are resampled
KEYS_PARAMETERS = (-1, -0.5)
PITCHES_PX = (0.94, 1.06)
QUANTISED_SHARE = 0.2  # of the cameras
MAX_QUANTISATION = 3  # the largest step, in units of the noise


@dataclass(frozen=True, eq=False)
class Camera:
    """A sensor and its processing, which depart from the blur that is stated for them."""

    psfs: Sequence[Psf]  # as stated
    scale: int
    widths: Floats  # (band, 2): of the true blur along y and x, over the stated one's
    exponent: float  # of the frequency in the transfer's logarithm; 2 is a Gaussian
    band_shifts_px: Floats  # (band, 2)
    resampling: float | None  # Keys's parameter of the kernel onto the map grid, if it is used
    noise: float  # in the ground's units
    step: float  # of quantisation; 0 for none

    @classmethod
    def random(
        cls, bands: int, scale: int, contrast: float, exact_share: float, rng: np.random.Generator
    ) -> "Camera":
        """Draws a camera that is as untidy as a delivered product, or else an exact one.

        An exact one blurs just as is stated, and with a sensor's whole blur.

        Args:
            bands: How many bands it has.
            scale: How many pixels of the ground span one of its own.
            contrast: The usual difference between neighbouring pixels of a frame, in the ground's
                units. The noise is drawn in proportion to it.
            exact_share: The probability of an exact camera, from 0 to 1.
            rng: The source of all draws.

        Returns:
            The camera.
        """
        is_exact = rng.random() < exact_share
        mtfs = _random_mtfs(bands, scale, is_exact, rng)
        log_widths = (
            rng.normal(0, WIDTH_SIGMA)
            + rng.normal(0, BAND_WIDTH_SIGMA, (bands, 1))
            + rng.normal(0, AXIS_WIDTH_SIGMA, 2)
        )
        shifts_px = rng.normal(0, rng.uniform(*BAND_SHIFT_SIGMAS_PX), (bands, 2))
        least_noise, most_noise = NOISE_SHARES
        noise = contrast * np.exp(rng.uniform(np.log(least_noise), np.log(most_noise)))
        exponent = 2 + rng.uniform(*EXPONENT_DEPARTURES)
        resampling = None
        if not is_exact and rng.random() >= ON_GRID_SHARE:
            resampling = rng.uniform(*KEYS_PARAMETERS)
        step = MAX_QUANTISATION * noise * rng.random()
        if rng.random() >= QUANTISED_SHARE:
            step = 0.0

        camera = cls(
            psfs=[Psf.gaussian(mtf) for mtf in mtfs],
            scale=scale,
            widths=np.exp(log_widths),
            exponent=exponent,
            band_shifts_px=shifts_px - shifts_px.mean(axis=0),
            resampling=resampling,
            noise=noise,
            step=step,
        )
        if is_exact:
            widths, shifts_px = np.ones((bands, 2)), np.zeros((bands, 2))
            return replace(camera, widths=widths, exponent=2.0, band_shifts_px=shifts_px)
        return camera

    def record(self, ground: Floats, offsets_px: Floats, rng: np.random.Generator) -> Floats:
        """Records one frame of the ground, with noise.

        Args:
            ground: The fine image, (band, y × scale, x × scale).
            offsets_px: The (dy, dx) of the frame's pixels from the grid, (band or 1, 2), in its own
                pixels. The camera adds its bands' shifts.
            rng: The source of the noise, and of the pitch and phase of a resampled sensor.

        Returns:
            The frame, (band, y, x).
        """
        frame = []
        sizes = [n // self.scale for n in ground.shape[1:]]
        places_px = self.band_shifts_px + offsets_px
        for plane, psf, widths, place_px in zip(
            ground, self.psfs, self.widths, places_px, strict=True
        ):
            axes = zip(sizes, psf.sigma_px * widths, place_px, strict=True)
            (rows, down), (cols, across) = (self._axis(*axis, rng) for axis in axes)
            sampled = rows @ plane @ cols.T
            frame.append(down @ (sampled + rng.normal(0, self.noise, sampled.shape)) @ across.T)
        values = np.array(frame, np.float32)
        if not self.step:
            return values
        return np.round(values / self.step) * self.step

    def _axis(
        self, size: int, sigma_px: float, offset_px: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Returns the matrix that blurs and samples one axis, and the one onto the map grid."""
        loss = 2 * (np.pi * sigma_px * MATCHED_FREQUENCY) ** 2  # −ln of the transfer there
        samples_px = np.arange(size, dtype=float)
        resample: Floats = np.eye(size)
        if self.resampling is not None:
            # The sensor's own grid has another pitch, so its aliases fall at unknown phases.
            pitch = rng.uniform(*PITCHES_PX)
            samples_px = np.arange(rng.random() - 3, size + 2, pitch)
            resample = _keys((np.arange(size)[:, None] - samples_px) / pitch, self.resampling)
            kept = _keys_transfer(MATCHED_FREQUENCY, self.resampling)
            loss = max(loss + np.log(kept), LEAST_OPTICS_SHARE * loss)
        frequencies = (np.arange(32) + 0.5) / 64 * self.scale
        transfer = np.exp(-loss * (frequencies / MATCHED_FREQUENCY) ** self.exponent)
        lags = np.linspace(0, KERNEL_REACH_PX, 257)
        kernel = np.cos(2 * np.pi * np.outer(lags, frequencies)) @ transfer
        fine_px = (np.arange(size * self.scale) + 0.5) / self.scale - 0.5
        centres_px = (samples_px + offset_px).clip(-0.5, size - 0.5)
        sample = np.interp(np.abs(fine_px - centres_px[:, None]), lags, kernel, right=0)
        return sample / sample.sum(axis=1, keepdims=True), resample


def _random_mtfs(bands: int, scale: int, is_exact: bool, rng: np.random.Generator) -> Floats:
    """Draws the stated transfer at Nyquist of each band of a camera."""
    is_usual = rng.random() < USUAL_MTF_SHARE
    if is_exact:
        low, high = EXACT_MTFS
    elif is_usual:
        low, high = np.power(USUAL_MTFS, 1 - scale**-2)
    else:
        low, high = ANY_MTFS
    mtfs = np.full(bands, rng.uniform(low, high))
    departures = rng.uniform(-BAND_MTF_SPREAD, BAND_MTF_SPREAD, bands)
    if rng.random() < UNEQUAL_BANDS_SHARE:
        mtfs *= 1 + departures
    return mtfs


def real_truths(
    pair: GuidePair, psfs: Sequence[Psf], light: bool = True
) -> tuple[Floats, list[int]]:
    """Finds each band's finer truth among the guide's bands.

    If the counts agree they pair up in order. Otherwise a band takes one that is all but the same.
    A truth is moved onto its band and given its contrast.

    Args:
        pair: A window's bands and its guide.
        psfs: Each band's blur.
        light: Whether a truth is also given the smooth part of its band.

    Returns:
        The truths, (band, y × scale, x × scale), and the indices of the guide bands so used. A
        truth is NaN where the pair is not usable, and throughout for a band that has none.
    """
    scale = pair.guide.shape[-1] // pair.coarse.shape[-1]
    truths = np.full((len(psfs), *pair.guide.shape[1:]), np.nan, np.float32)
    in_order = len(pair.guide) == len(psfs)
    least_likeness = 0 if in_order else MIN_LIKENESS
    used = []
    for band, (coarse, usable) in enumerate(zip(pair.coarse, pair.usable, strict=True)):
        if usable.sum() < MIN_COMPARED_PX:
            continue
        observe = ForwardModel([psfs[band]], scale).observe
        wanted, offered = _broad(coarse), _broad(observe(pair.guide))
        likeness = np.nan_to_num(np.corrcoef(wanted[usable], offered[:, usable])[0, 1:])
        source = band if in_order else int(likeness.argmax())
        if likeness[source] <= least_likeness:
            continue
        gain = wanted[usable].std() / offered[source][usable].std()
        shift_px = shift_onto(gain * offered[source], wanted, usable)
        truth = gain * interpolate(pair.guide[[source]], scale * shift_px.reshape(1, 2, 1, 1))
        known = ndimage.minimum_filter(usable, 2 * round(np.abs(shift_px).max()) + 1)
        lacking = coarse - observe(truth)
        if light:
            truth += upsample(local_mean(lacking, known.astype(np.float32), LIGHT_SIGMA_PX), scale)
        truths[band] = np.where(block_repeat(known, scale), truth[0], np.nan)
        used.append(source)
    return truths, used


def _broad(images: Floats) -> Floats:
    """Returns the detail that neither aliasing nor haze reaches."""
    return smooth(images, ALIASING_SIGMA_PX) - smooth(images, HAZE_SIGMA_PX)


def shift_onto(moving: Floats, fixed: Floats, usable: np.ndarray) -> Floats:
    """Finds the (dy, dx) at which to sample `moving` so that it lies on `fixed`.

    Both are (y, x). It takes Gauss-Newton steps on the usable pixels.
    """
    slopes = np.array(np.gradient(fixed))[:, usable].T
    shift_px = np.zeros(2)
    for _ in range(SHIFT_STEPS):
        moved = interpolate(moving[None], shift_px.reshape(1, 2, 1, 1))[0]
        step_px = np.linalg.lstsq(slopes, (moved - fixed)[usable])[0]
        shift_px -= SHIFT_DAMPING * step_px.clip(-MAX_STEP_PX, MAX_STEP_PX)
    return shift_px


def _keys(distance: Floats, a: float) -> Floats:
    """Returns Keys's kernel of cubic convolution with parameter `a`, at distances in samples."""
    d = np.abs(distance)
    near = ((a + 2) * d - a - 3) * d**2 + 1
    far = a * (((d - 5) * d + 8) * d - 4)
    return np.where(d <= 1, near, np.where(d < 2, far, 0))


def _keys_transfer(frequency: float, a: float) -> float:
    """Returns what that kernel passes of a frequency, in cycles per sample, by integration."""
    spacing = 0.05
    lags = np.arange(-2, 2, spacing)
    return float(spacing * _keys(lags, a) @ np.cos(2 * np.pi * frequency * lags))
