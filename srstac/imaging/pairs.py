"""Pairs of coarse and fine images to learn from: real ones, and ones as untidy as real ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from srstac.imaging.arrays import Floats, block_repeat
from srstac.imaging.filters import interpolate, local_mean, smooth, upsample
from srstac.imaging.forward import ForwardModel
from srstac.imaging.injection import GuidePair
from srstac.imaging.psf import Psf

__all__ = ["Camera", "real_truths"]

MATCHED_FREQUENCY = 0.37  # cycles per pixel; a blur of any shape has its stated transfer here
KERNEL_REACH_PX = 4
MIN_LIKENESS = 0.97  # Sentinel-2's B8A and B08 reach 0.99, and neighbouring colours about 0.95
MIN_COMPARED_PX = 256
LIGHT_SIGMA_PX = 1.2  # what is smoother in a truth belongs to its own colour, not to the band's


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
        """Like a delivered product, or else exactly as stated and with a sensor's whole blur."""
        is_exact = rng.random() < exact_share
        usual = np.power([0.228, 0.484], 1 - scale**-2) if rng.random() < 0.88 else (0.17, 0.8)
        low, high = (0.2, 0.34) if is_exact else usual
        mtfs = rng.uniform(low, high) * (1 + rng.uniform(-0.16, 0.16, bands) * (rng.random() < 0.5))
        untidiness = 0.0 if is_exact else 1.0
        widths = rng.normal(0, 0.09) + rng.normal(0, 0.03, (bands, 1)) + rng.normal(0, 0.04, 2)
        shifts_px = rng.normal(0, rng.uniform(0.05, 0.13), (bands, 2))
        noise = contrast * np.exp(rng.uniform(np.log(0.015), np.log(0.3)))
        return cls(
            psfs=[Psf.gaussian(mtf) for mtf in mtfs],
            scale=scale,
            widths=np.exp(untidiness * widths),
            exponent=2 + untidiness * rng.uniform(-0.3, 0.5),
            band_shifts_px=untidiness * (shifts_px - shifts_px.mean(axis=0)),
            resampling=None if is_exact or rng.random() < 0.2 else rng.uniform(-1, -0.5),
            noise=noise,
            step=3 * noise * rng.random() * (rng.random() < 0.2),
        )

    def record(self, ground: Floats, offsets_px: Floats, rng: np.random.Generator) -> Floats:
        """A frame of (band, y, x) ground. Its pixels lie at `offsets_px`, (band or 1, 2)."""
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
        return np.round(values / self.step) * self.step if self.step else values

    def _axis(
        self, size: int, sigma_px: float, offset_px: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The matrices that blur and sample one axis, and that resample it onto the map grid."""
        loss = 2 * (np.pi * sigma_px * MATCHED_FREQUENCY) ** 2  # −ln of the transfer there
        samples_px = np.arange(size, dtype=float)
        resample: Floats = np.eye(size)
        if self.resampling is not None:
            # The sensor's own grid has another pitch, so its aliases fall at unknown phases.
            pitch = rng.uniform(0.94, 1.06)
            samples_px = np.arange(rng.random() - 3, size + 2, pitch)
            resample = _keys((np.arange(size)[:, None] - samples_px) / pitch, self.resampling)
            lags = np.arange(-2, 2, 0.05)
            kept = (
                0.05 * _keys(lags, self.resampling) @ np.cos(2 * np.pi * MATCHED_FREQUENCY * lags)
            )
            loss = max(loss + np.log(kept), 0.4 * loss)
        frequencies = (np.arange(32) + 0.5) / 64 * self.scale
        transfer = np.exp(-loss * (frequencies / MATCHED_FREQUENCY) ** self.exponent)
        lags = np.linspace(0, KERNEL_REACH_PX, 257)
        kernel = np.cos(2 * np.pi * np.outer(lags, frequencies)) @ transfer
        fine_px = (np.arange(size * self.scale) + 0.5) / self.scale - 0.5
        centres_px = (samples_px + offset_px).clip(-0.5, size - 0.5)
        sample = np.interp(np.abs(fine_px - centres_px[:, None]), lags, kernel, right=0)
        return sample / sample.sum(axis=1, keepdims=True), resample


def real_truths(
    pair: GuidePair, psfs: Sequence[Psf], light: bool = True
) -> tuple[Floats, list[int]]:
    """Each band's finer truth among the guide's bands, NaN for none; and the guide bands so used.

    If the counts agree they pair up in order. Otherwise a band takes one that is all but the same.
    A truth is moved onto its band and given its contrast, and with `light` its smooth part too.
    """
    scale = pair.guide.shape[-1] // pair.coarse.shape[-1]
    truths = np.full((len(psfs), *pair.guide.shape[1:]), np.nan, np.float32)
    in_order, used = len(pair.guide) == len(psfs), []
    for band, (coarse, usable) in enumerate(zip(pair.coarse, pair.usable, strict=True)):
        if usable.sum() < MIN_COMPARED_PX:
            continue
        observe = ForwardModel([psfs[band]], scale).observe
        wanted, offered = _broad(coarse), _broad(observe(pair.guide))
        likeness = np.nan_to_num(np.corrcoef(wanted[usable], offered[:, usable])[0, 1:])
        source = band if in_order else int(likeness.argmax())
        if not (likeness[source] > (0 if in_order else MIN_LIKENESS)):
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
    """The detail that neither aliasing nor haze reaches."""
    return smooth(images, 0.7) - smooth(images, 3.0)


def shift_onto(moving: Floats, fixed: Floats, usable: np.ndarray) -> Floats:
    """Where to sample `moving` so that it lies on `fixed`, by Gauss-Newton steps."""
    slopes, shift_px = np.array(np.gradient(fixed))[:, usable].T, np.zeros(2)
    for _ in range(8):  # central differences fall short, so a full step would overshoot
        moved = interpolate(moving[None], shift_px.reshape(1, 2, 1, 1))[0]
        shift_px -= 0.7 * np.linalg.lstsq(slopes, (moved - fixed)[usable])[0].clip(-0.7, 0.7)
    return shift_px


def _keys(distance: Floats, a: float) -> Floats:
    """The kernel of cubic convolution."""
    d = np.abs(distance)
    near, far = ((a + 2) * d - a - 3) * d**2 + 1, a * (((d - 5) * d + 8) * d - 4)
    return np.where(d <= 1, near, np.where(d < 2, far, 0))
