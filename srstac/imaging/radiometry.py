"""What holds for the light of a whole scene: gains, noise, contrast, and how well frames agree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from srstac.imaging.arrays import Floats
from srstac.imaging.filters import convolve, local_mean, on_grid, smooth

DETAIL_SIGMA_PX = 3.0
COLOUR_COUPLING = 0.9  # the finest detail follows the bands' correlation less than coarser does
MODEL_ERROR = 0.03  # of the contrast: no blur or shift is known better, however low the noise
CHANGE_SIGMA_PX = 0.8  # smooths away aliasing, so that what still differs is change
CHANGE_FROM_NOISE = 0.1  # the variance of that difference, in noise², if nothing has changed
CHANGE_WEIGHT = 5.0  # that smoothing also hides most of the change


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
        """Undoes the gain and bias of one frame, or of all."""
        return (raw - self.bias[frame, :, None, None]) / self.gain[frame, :, None, None]


def median(frames: Floats) -> Floats:
    """The median along the first axis, ignoring NaN; several times faster than NumPy's."""
    ordered = np.sort(frames, axis=0)
    last = np.maximum(np.isfinite(frames).sum(axis=0, keepdims=True) - 1, 0)
    low, high = (np.take_along_axis(ordered, i, 0)[0] for i in (last // 2, (last + 1) // 2))
    return np.asarray((low + high) / 2)


def measure_radiometry(
    windows: Sequence[tuple[Floats, Floats]], base: int, composite: bool
) -> Radiometry:
    """From (samples, offsets) of whole-pixel aligned windows, in the light of frame `base`.

    For a composite it is the frames' median light, and `base` only lends its statistics.
    """
    gap = np.full_like(windows[0][0][base, :, :1], np.nan)
    own = np.concatenate([part for raw, _ in windows for part in (raw[base], gap)], axis=-2)
    detail = _neighbour_covariance(own)
    contrast = np.sqrt(np.diag(detail))
    noise = np.hypot([estimate_noise(band) for band in own], MODEL_ERROR * contrast)

    compared = np.tile([1.0, 0, 0, 0], (*windows[0][0].shape[:2], 1))
    for band in range(len(own)):
        joined = _joined(windows, band)
        anchor = median(joined) if composite else joined[base]
        for frame, image in enumerate(joined):
            if composite or frame != base:
                compared[frame, band] = _compare(image, anchor)
    # A frame that the windows hardly show is taken to be like the others.
    gain, bias, misfit, change = np.moveaxis(
        np.where(np.isnan(compared), np.nan_to_num(median(compared)), compared), -1, 0
    )
    misfit = np.maximum(misfit, noise)
    excess = np.maximum((change / noise) ** 2 - CHANGE_FROM_NOISE, 0)
    reliability = 1 / (1 + CHANGE_WEIGHT * excess)
    if composite:  # no frame is the truth, so the change they all show counts as noise
        typical = np.median(reliability, axis=0)
        reliability, noise = reliability / typical, noise / np.sqrt(typical)
    fields = (gain, bias, misfit, reliability, noise, detail)
    return Radiometry(*(np.asarray(field, np.float32) for field in fields))


def _joined(windows: Sequence[tuple[Floats, Floats]], band: int) -> Floats:
    """(frame, y, x): one band of all windows on the grid, with a row of NaN after each."""
    parts = [
        on_grid(raw[:, [band]], offsets_px[:, [min(band, offsets_px.shape[1] - 1)]])[:, 0]
        for raw, offsets_px in windows
    ]
    for part in parts:
        part[:, -1] = np.nan
    return np.concatenate(parts, axis=1)


def estimate_noise(image: Floats) -> float:
    """The standard deviation of white noise, from the quietest parts of the finest detail."""
    taps = np.array([1, -4, 6, -4, 1], np.float32) / np.sqrt(70, dtype=np.float32)
    finest = convolve(image, taps)
    known = np.isfinite(finest)
    if not known.any():
        return 0.0
    power = local_mean(np.where(known, finest, 0) ** 2, known.astype(np.float32), 3.0)
    return float(np.sqrt(np.quantile(power[known], 0.25) / 0.77))  # 0.77 for pure noise


def _neighbour_covariance(images: Floats) -> Floats:
    steps = np.hstack([np.diff(images, axis=axis).reshape(len(images), -1) for axis in (1, 2)])
    known = np.isfinite(steps)
    steps = np.where(known, steps, 0).astype(float)
    limit = 8 * np.abs(steps).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    # Shrinking whole vectors keeps a few faulty pixels from setting the contrast, or its colour.
    steps /= np.maximum((np.abs(steps) / (limit[:, None] + 1e-30)).max(axis=0), 1)
    counts = np.sqrt(np.maximum(known.sum(axis=1), 1))
    level = np.abs(np.nan_to_num(images)).max(axis=(1, 2)).astype(float)
    floor = np.where(level > 0, 1e-5 * level, 1) ** 2  # a flat band still needs a scale
    return np.asarray(steps @ steps.T / np.outer(counts, counts) + np.diag(floor))


def _compare(image: Floats, anchor: Floats) -> tuple[float, float, float, float]:
    """Gain, bias, misfit of the detail, and misfit of the detail that aliasing does not reach."""
    both = np.isfinite(image) & np.isfinite(anchor)
    if both.sum() < 64:
        return 1, 0, np.nan, np.nan
    pair = np.where(both, [image, anchor], 0)
    weights = both.astype(np.float32)
    detail = (pair - local_mean(pair, weights, DETAIL_SIGMA_PX)) * weights
    pick = np.flatnonzero(both)[:: 1 + both.sum() // 20_000]
    own, wanted = smooth(detail, CHANGE_SIGMA_PX).reshape(2, -1)[:, pick].astype(float)

    gain, agreement = 1.0, np.ones(len(pick))
    for _ in range(4):
        # The ratio of contrasts: a regression would take a noisy anchor for a low gain.
        gain = np.sqrt((agreement @ own**2 + 1e-30) / (agreement @ wanted**2 + 1e-30))
        gain = float(np.clip(gain, 0.2, 5))
        missed = own / gain - wanted
        change = 1.4826 * float(np.median(np.abs(missed)))
        agreement = 1 / (1 + (missed / (3 * change + 1e-30)) ** 2) ** 2
    own, wanted = detail.reshape(2, -1)[:, pick]
    misfit = 1.4826 * float(np.median(np.abs(own / gain - wanted)))
    own, wanted = pair.reshape(2, -1)[:, pick]
    return gain, float(np.median(own - gain * wanted)), misfit, change
