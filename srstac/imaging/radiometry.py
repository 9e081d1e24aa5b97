"""What holds for the light of a whole scene: gains, noise, contrast, and how well frames agree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from srstac.imaging.arrays import Floats
from srstac.imaging.filters import convolve, local_mean, on_grid, smooth

MAD_TO_SIGMA = 1.4826  # a normal distribution's standard deviation over its median deviation
QUIET_QUANTILE = 0.25  # of the local power of the finest detail, at which noise is read
QUIET_POWER = 0.77  # that quantile for pure noise, over the noise's variance

# No measurement is on record for the rest.
NOISE_SIGMA_PX = 3.0  # of that local power
DETAIL_SIGMA_PX = 3.0  # what this blur removes is the detail in which frames are compared
COLOUR_COUPLING = 0.9  # the finest detail follows the bands' correlation less than coarser does
MODEL_ERROR = 0.03  # of the contrast: no blur or shift is known better, however low the noise
CHANGE_SIGMA_PX = 0.8  # smooths away aliasing, so that what still differs is change
CHANGE_FROM_NOISE = 0.1  # the variance of that difference, in noise², if nothing has changed
CHANGE_WEIGHT = 5.0  # that smoothing also hides most of the change
MAX_STEP = 8  # between neighbours, in mean steps; a larger one is shrunk to that
FLAT_CONTRAST = 1e-5  # of its level, is the contrast that a flat band is given
MIN_COMPARED_PX, MAX_COMPARED_PX = 64, 20_000
GAIN_ROUNDS = 4
GAIN_LIMITS = (0.2, 5)
OUTLIER_SIGMAS = 3  # a pixel that misses by so much counts a quarter in the gain


@dataclass(frozen=True, eq=False)
class Radiometry:
    """A frame records gain × anchor + bias, give or take its misfit. Values are in band units."""

    gain: Floats  # (frame, band)
    bias: Floats  # (frame, band)
    misfit: Floats  # (frame, band): the typical difference in detail from the anchor
    reliability: Floats  # (frame, band): the worth of a pixel, 1 for one that has only noise
    noise: Floats  # (band,): standard deviation
    detail: Floats  # (band, band): covariance of the differences between neighbouring pixels

    @property
    def finest_detail(self) -> Floats:
        """`detail` as it is to be expected within a pixel."""
        return self.detail * (COLOUR_COUPLING + (1 - COLOUR_COUPLING) * np.eye(len(self.detail)))

    def level(self, raw: Floats, frame: int | slice = slice(None)) -> Floats:
        """Undoes the gain and bias of one frame, or of several.

        Args:
            raw: The values as read: (band, y, x) of one frame, or (frame, band, y, x) of several.
            frame: The index of that frame, or a slice of the frames. The default is all.

        Returns:
            The values in the anchor's light, of the same shape.
        """
        return (raw - self.bias[frame, :, None, None]) / self.gain[frame, :, None, None]


def median(frames: Floats) -> Floats:
    """Returns the median along the first axis, ignoring NaN, several times faster than NumPy."""
    ordered = np.sort(frames, axis=0)
    last = np.maximum(np.isfinite(frames).sum(axis=0, keepdims=True) - 1, 0)
    low, high = (np.take_along_axis(ordered, i, 0)[0] for i in (last // 2, (last + 1) // 2))
    return np.asarray((low + high) / 2)


def measure_radiometry(
    windows: Sequence[tuple[Floats, Floats]], base: int, composite: bool
) -> Radiometry:
    """Measures the frames' light, noise and agreement in sample windows of a scene.

    Args:
        windows: For each window, the frames aligned by whole pixels, (frame, band, y, x) with NaN
            in gaps, and their offsets in pixels, (frame, band or 1, 2, y or 1, x or 1). All windows
            are equally wide.
        base: The index of the frame that gives the noise and the contrast, and the light too.
        composite: Whether the light is the frames' median instead.

    Returns:
        What holds for the whole scene, in band units.
    """
    gap = np.full_like(windows[0][0][base, :, :1], np.nan)
    own = np.concatenate([part for raw, _ in windows for part in (raw[base], gap)], axis=-2)
    detail = _neighbour_covariance(own)
    contrast = np.sqrt(np.diag(detail))
    noise = np.hypot([estimate_noise(band) for band in own], MODEL_ERROR * contrast)

    # For each frame and band, what `_compare` returns. A reference equals the anchor.
    compared = np.tile([1.0, 0, 0, 0], (*windows[0][0].shape[:2], 1))
    for band in range(len(own)):
        joined = _joined(windows, band)
        anchor = median(joined) if composite else joined[base]
        for frame, image in enumerate(joined):
            if composite or frame != base:
                compared[frame, band] = _compare(image, anchor)
    # A frame that the windows hardly show is taken to be like the others.
    compared = np.where(np.isnan(compared), np.nan_to_num(median(compared)), compared)
    gain, bias, misfit, change = np.moveaxis(compared, -1, 0)
    misfit = np.maximum(misfit, noise)
    excess = np.maximum((change / noise) ** 2 - CHANGE_FROM_NOISE, 0)
    reliability = 1 / (1 + CHANGE_WEIGHT * excess)
    if composite:  # no frame is the truth, so the change they all show counts as noise
        typical = np.median(reliability, axis=0)
        reliability = reliability / typical
        noise = noise / np.sqrt(typical)
    fields = (gain, bias, misfit, reliability, noise, detail)
    return Radiometry(*(np.asarray(field, np.float32) for field in fields))


def _joined(windows: Sequence[tuple[Floats, Floats]], band: int) -> Floats:
    """Returns one band of all windows on the grid, (frame, y, x), each ending in a row of NaN."""
    parts = [
        on_grid(raw[:, [band]], offsets_px[:, [min(band, offsets_px.shape[1] - 1)]])[:, 0]
        for raw, offsets_px in windows
    ]
    for part in parts:
        part[:, -1] = np.nan
    return np.concatenate(parts, axis=1)


def estimate_noise(image: Floats) -> float:
    """Returns the standard deviation of white noise, from the quietest of the finest detail."""
    # A fourth difference, scaled so that white noise keeps its variance.
    taps = np.array([1, -4, 6, -4, 1], np.float32) / np.sqrt(70, dtype=np.float32)
    finest = convolve(image, taps)
    known = np.isfinite(finest)
    if not known.any():
        return 0.0
    power = local_mean(np.where(known, finest, 0) ** 2, known.astype(np.float32), NOISE_SIGMA_PX)
    return float(np.sqrt(np.quantile(power[known], QUIET_QUANTILE) / QUIET_POWER))


def _neighbour_covariance(images: Floats) -> Floats:
    """Returns the covariance (band, band) of the steps between neighbours in (band, y, x)."""
    steps = np.hstack([np.diff(images, axis=axis).reshape(len(images), -1) for axis in (1, 2)])
    known = np.isfinite(steps)
    steps = np.where(known, steps, 0).astype(float)
    limit = MAX_STEP * np.abs(steps).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    # Shrinking whole vectors keeps a few faulty pixels from setting the contrast, or its colour.
    steps /= np.maximum((np.abs(steps) / (limit[:, None] + 1e-30)).max(axis=0), 1)
    counts = np.sqrt(np.maximum(known.sum(axis=1), 1))
    level = np.abs(np.nan_to_num(images)).max(axis=(1, 2)).astype(float)
    floor = np.where(level > 0, FLAT_CONTRAST * level, 1) ** 2  # a flat band still needs a scale
    return np.asarray(steps @ steps.T / np.outer(counts, counts) + np.diag(floor))


def _compare(image: Floats, anchor: Floats) -> tuple[float, float, float, float]:
    """Returns an image's gain and bias against the anchor, its misfit, and its change.

    The misfit is that of the detail, and the change that of the detail which aliasing does not
    reach. Both are NaN if the two share too few pixels.
    """
    both = np.isfinite(image) & np.isfinite(anchor)
    if both.sum() < MIN_COMPARED_PX:
        return 1, 0, np.nan, np.nan
    pair = np.where(both, [image, anchor], 0)
    weights = both.astype(np.float32)
    detail = (pair - local_mean(pair, weights, DETAIL_SIGMA_PX)) * weights
    pick = np.flatnonzero(both)[:: 1 + both.sum() // MAX_COMPARED_PX]
    own, wanted = smooth(detail, CHANGE_SIGMA_PX).reshape(2, -1)[:, pick].astype(float)

    agreement = np.ones(len(pick))
    for _ in range(GAIN_ROUNDS):
        # The ratio of contrasts: a regression would take a noisy anchor for a low gain.
        gain = np.sqrt((agreement @ own**2 + 1e-30) / (agreement @ wanted**2 + 1e-30))
        gain = float(np.clip(gain, *GAIN_LIMITS))
        missed = own / gain - wanted
        change = MAD_TO_SIGMA * float(np.median(np.abs(missed)))
        agreement = 1 / (1 + (missed / (OUTLIER_SIGMAS * change + 1e-30)) ** 2) ** 2
    own, wanted = detail.reshape(2, -1)[:, pick]
    misfit = MAD_TO_SIGMA * float(np.median(np.abs(own / gain - wanted)))
    own, wanted = pair.reshape(2, -1)[:, pick]
    return gain, float(np.median(own - gain * wanted)), misfit, change
