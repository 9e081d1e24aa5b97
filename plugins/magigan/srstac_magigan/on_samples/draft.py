"""Stage 4 on raw samples: a linear fit of all bands, and what the network is shown of it.

The network works on the bands' principal components, so its cost does not grow with their number.
All that it sees is divided by the local contrast, so it serves any units and any brightness.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np
from array_api_compat import array_namespace, device

from srstac.imaging import (
    Array,
    Floats,
    Observations,
    Psf,
    Sampling,
    block_mean,
    block_repeat,
    crop,
    smooth,
    upsample,
)
from srstac.imaging.device import clipped, mixed, to_host
from srstac.imaging.injection import GuidePair
from srstac.imaging.scattered import FINENESS, ScatteredFit, ground_spectrum, predict_samples
from srstac.plugin import Guide, Scene
from srstac_magigan.evidence import LIMIT
from srstac_magigan.guidance import COMPONENTS as GUIDE_COMPONENTS
from srstac_magigan.guidance import Guidance, presence

# The shipped network refines what these values give. Changing one much calls for training again.
# That holds for the gains and offsets of the planes too. No measurement of them is on record.
FINEST_SCALE = 4  # of the network's image, from which the other scales are reduced
PIXEL_SIGMA_PX = 0.45  # Sentinel-2's raw blur, which a result has in its own pixels
COMPONENTS = 4  # any further ones stay as they were fitted
FAINTEST_COMPONENT = 0.02  # as a share of the first one's variance; fainter ones are not enlarged
SPECTRUM = partial(ground_spectrum, trusted_up_to=1.0)  # in cycles per input pixel
BROAD_SIGMA_PX = 1.5  # what is broader is no detail
CONTRAST_SIGMA_PX = 2.0
LEAST_CONTRAST = 0.03  # of the scene's
MISFIT_GAIN = 6.0  # brings the samples' misfits to about 1

FINE_PLANES = 3 * COMPONENTS + GUIDE_COMPONENTS
COARSE_PLANES = 7 + COMPONENTS - 1
MISFIT, WEIGHT, DY, DX = range(4)  # what is known of a sample


class FitSettings(NamedTuple):
    """What a model's file says of the linear fit before it. Both were chosen on training scenes."""

    steps: int
    power: float  # of the ground at 1 cycle per input pixel, over the variance between neighbours


USUAL_FIT = FitSettings(steps=8, power=0.036)
UNSTATED_FIT = FitSettings(steps=7, power=0.05)  # of a file that does not say


class Shown(NamedTuple):
    """What the network sees of a window. It takes a batch of these."""

    fine: Array  # (plane, y × 2, x × 2): the detail that is fitted, lent and guided; the guide's
    coarse: Array  # (plane, y, x): the circumstances
    samples: Array  # (band, 4, y, x)
    mix: Array  # (band, component): in the bands' contrasts
    contrast: Array  # (y, x): the unit of all the others, and of what the network adds

    def mapped(self, function: Callable[[Array], Array]) -> "Shown":
        """Returns the same with a function applied to each array of planes."""
        fine, coarse, samples, mix, contrast = self
        return Shown(function(fine), function(coarse), function(samples), mix, function(contrast))


class SampleDraft(NamedTuple):
    """A window as it stands before the network."""

    fitted: Floats  # (band, y × 2, x × 2), without helper bands
    to_bands: Floats  # (band, component), in the bands' units
    shown: Shown

    def image(self, added: Floats | None, scale: int) -> Floats:
        """Returns the bands at a scale, with what the network adds to the middle's components."""
        finest = upsample(self.fitted, FINEST_SCALE // FINENESS)
        if added is not None:
            rim_px = (finest.shape[-1] - added.shape[-1]) // 2
            crop(finest, rim_px)[:] += np.tensordot(self.to_bands, added, 1)
        return reduced(finest, scale)


class GuideDetail(NamedTuple):
    """What a guide offers on the grid of the fit."""

    bands: Floats  # (band, y × 2, x × 2): its detail in each band's units
    shares: Floats  # (band,): how much of that a linear fit is to start from
    own: Floats  # (component, y × 2, x × 2): its principal components, in local contrasts


@dataclass(frozen=True, eq=False)
class Drafting:
    """The linear fit of one scene."""

    sampling: Sampling
    fit: ScatteredFit
    psfs: Sequence[Psf]  # between the finest image and a sample
    contrasts: Floats  # (band or helper,)
    mix: Floats  # (band or helper, component), in those contrasts
    circumstances: Sequence[float]  # those that hold for the whole scene

    @classmethod
    def of(cls, scene: Scene, sampling: Sampling, settings: FitSettings = USUAL_FIT) -> "Drafting":
        psfs = [_at_finest(psf, scene.scale) for psf in sampling.psfs]
        covariance = sampling.covariance
        fit = ScatteredFit(
            sampling.radiometry,
            settings.power * covariance,
            SPECTRUM,
            psfs,
            FINENESS,
            settings.steps,
        )
        contrasts = np.sqrt(covariance.diagonal())
        axes, sizes = _principal_axes(covariance)
        light = scene.radiometry
        noisiness = np.mean(light.noise / np.sqrt(light.detail.diagonal()))
        circumstances = [
            10 * (np.mean([psf.sigma_px for psf in psfs]) - 0.5),
            np.log(noisiness) + 2,
            float(scene.reference is None),
            *(np.log(sizes[1:] / sizes[0]) + 1),
        ]
        mix = (axes * sizes).astype(np.float32)
        return cls(sampling, fit, psfs, contrasts.astype(np.float32), mix, circumstances)

    def __call__(self, frames: Observations, guide: GuideDetail | None) -> SampleDraft:
        """Fits a window's samples, and gathers what the network is shown of the fit."""
        put = self.sampling.device.put
        sampled = self.sampling.shown(frames)
        lent = self.sampling.lent(frames, FINENESS)
        if guide:
            guide = GuideDetail(put(guide.bands), guide.shares, put(guide.own))
        fitted = self._fitted(sampled, lent, guide)
        xp = array_namespace(fitted)

        detail = self._components(fitted)
        detail -= upsample(smooth(block_mean(detail, FINENESS), BROAD_SIGMA_PX), FINENESS)
        power = block_mean(xp.sum(detail**2, axis=0), FINENESS)
        contrast = xp.sqrt(smooth(power, CONTRAST_SIGMA_PX) + LEAST_CONTRAST**2)

        fine = _zeros((FINE_PLANES, *detail.shape[1:]), beside=detail)
        per_contrast = block_repeat(1 / contrast, FINENESS)
        fine[:COMPONENTS, ...] = 2 * detail * per_contrast
        if lent is not None:
            fine[COMPONENTS : 2 * COMPONENTS, ...] = 3 * self._components(lent) * per_contrast
        if guide:
            guided = 3 * self._components(guide.bands) * per_contrast
            fine[2 * COMPONENTS : 3 * COMPONENTS, ...] = guided
            fine[3 * COMPONENTS :, ...] = guide.own

        coarse = self._coarse_planes(frames, sampled, contrast, guide)
        samples = self._samples(sampled, fitted, contrast)
        shown = Shown(clipped(fine, -LIMIT, LIMIT), coarse, samples, self.mix, contrast)
        count = len(frames.anchor)
        to_bands = (self.contrasts[:, None] * self.mix)[:count]
        return SampleDraft(to_host(fitted)[:count], to_bands, shown)

    def paired(self, guide: Guide, frames: Observations) -> GuidePair:
        """Returns a guide on the grid of the fit, beside the samples that it has to explain."""
        return self.sampling.paired(guide.paired(frames, FINENESS), frames)

    def guided(self, guidance: Guidance, pair: GuidePair) -> GuideDetail:
        """Returns what the guide offers in one window, faded out towards its gaps."""
        injection = guidance.injection
        detail = injection.detail(pair) * block_repeat(presence(pair), FINENESS)
        shares = injection.shares(self.sampling.borrows)
        return GuideDetail(detail, shares, guidance.components(pair))

    def _fitted(
        self, sampled: Observations, lent: Array | None, guide: GuideDetail | None
    ) -> Array:
        """Returns the image nearest to the lent and guided detail that gives back the samples."""
        start = lent
        if guide:
            guided = guide.bands * self.sampling.device.put(guide.shares[:, None, None])
            start = guided if lent is None else guided + lent
        if start is None:
            return self.fit(sampled)
        values = sampled.values - predict_samples(start, self.psfs, sampled.offsets_px)
        anchor = sampled.anchor - block_mean(start, FINENESS)
        return start + self.fit(replace(sampled, values=values, anchor=anchor))

    def _components(self, bands: Array) -> Array:
        """Converts images (band or helper, y, x) to their principal components."""
        unmix = np.linalg.pinv(self.mix) / self.contrasts
        return mixed(unmix, bands)

    def _coarse_planes(
        self,
        frames: Observations,
        sampled: Observations,
        contrast: Array,
        guide: GuideDetail | None,
    ) -> Array:
        """Returns the circumstances of each input pixel: (COARSE_PLANES, y, x)."""
        xp = array_namespace(contrast)
        views = frames.trust.mean(axis=1).sum(axis=0)
        if frames.other_dates:
            views += frames.other_dates.views
        guide_share = guide.shares.mean() if guide else 0
        planes = [
            xp.log(contrast) + 0.5,
            xp.log(self.sampling.device.put(views) + 0.5) - 0.5,
            xp.log(xp.sum(xp.mean(sampled.weights, axis=1), axis=0) + 0.5),
            *(xp.full_like(contrast, float(x)) for x in (2 * guide_share, *self.circumstances)),
        ]
        return xp.stack(planes)

    def _samples(self, sampled: Observations, fitted: Array, contrast: Array) -> Array:
        """Returns each sample's misfit, weight and place (band, 4, y, x), or 0 for a composite.

        The samples of a composite are too many to show, and leave the fit little doubt.
        """
        samples = _zeros((fitted.shape[0], 4, *contrast.shape), beside=contrast)
        if self.sampling.reference is None:
            return samples
        misfits = sampled.values - predict_samples(fitted, self.psfs, sampled.offsets_px)
        misfits *= self.sampling.device.put(MISFIT_GAIN / self.contrasts[:, None, None])
        samples[:, MISFIT, ...] = clipped(misfits[0, ...] / contrast, -LIMIT, LIMIT)
        samples[:, WEIGHT, ...] = sampled.weights[0, ...]
        samples[:, DY:, ...] = sampled.offsets_px[0, ...]
        return samples


def _zeros(shape: tuple[int, ...], beside: Array) -> Array:
    xp = array_namespace(beside)
    return xp.zeros(shape, dtype=xp.float32, device=device(beside))


def reduced(finest: Floats, scale: int) -> Floats:
    """Returns images (band, y, x) of the finest scale as a sensor of a lower one would see them."""
    if scale == FINEST_SCALE:
        return finest
    blurred = smooth(finest, FINEST_SCALE * reduction_sigma_px(scale))
    size = [count * scale // FINEST_SCALE for count in finest.shape[:0:-1]]
    return np.stack([cv2.resize(x, size, interpolation=cv2.INTER_CUBIC) for x in blurred])


def reduction_sigma_px(scale: int) -> float:
    """Returns the blur that a sensor of this scale adds to the finest image, in input pixels."""
    return float(PIXEL_SIGMA_PX * np.sqrt(scale**-2 - FINEST_SCALE**-2))


def _at_finest(psf: Psf, scale: int) -> Psf:
    """Widens the blur between a result and its samples by that of the reduction."""
    if scale == FINEST_SCALE:
        return psf
    sigma = reduction_sigma_px(scale) * psf.oversampling
    values = np.pad(psf.values.astype(np.float32), int(np.ceil(3 * sigma)))
    return Psf(smooth(values, sigma), psf.oversampling)


def _principal_axes(covariance: Floats) -> tuple[Floats, Floats]:
    """Returns the correlation's first axes (band, component), 0 if too few, and their sizes."""
    contrasts = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / np.outer(contrasts, contrasts))
    # The second axis of two bands adds up to 0, so their contrasts have to settle its sign.
    axes *= np.where(contrasts**0.01 @ axes < 0, -1, 1)
    axes = np.pad(axes[:, ::-1], [(0, 0), (0, COMPONENTS)])[:, :COMPONENTS]
    variances = np.pad(variances[::-1].clip(0), (0, COMPONENTS))[:COMPONENTS]
    return axes, np.sqrt(variances + FAINTEST_COMPONENT * variances[0])
