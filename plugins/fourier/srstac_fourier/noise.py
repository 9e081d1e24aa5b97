"""Each frame's noise, from its misfit to the ground that all frames share."""

from collections.abc import Sequence

import numpy as np

from srstac.imaging import Floats, crop
from srstac.imaging.device import Device
from srstac.imaging.steady import SteadyFrames
from srstac_fourier.fusion import FADE_PX, SpectralFusion
from srstac_fourier.model import SpectralModel
from srstac_fourier.solver import AliasSolver

# Errors that frames share, such as regridding, leave no misfit. So the first estimate keeps a say.
LEAST_SHARE = 0.5  # not measured
LEVERAGE_GRID_PX = 9  # leverage is smooth in frequency, so a small grid will do; not measured


def estimate_noise(samples: Sequence[SteadyFrames], model: SpectralModel) -> Floats:
    """Refines `model.noise` by restricted maximum likelihood: Σ misfit² / Σ (1 − leverage).

    A frame that alone supplies a phase is fitted closely whatever its noise. Its leverage, the
    part of it that the fit follows, corrects for that.
    """
    if len(model.noise) == 1:
        return model.noise
    # One pixel's worth of the first estimate keeps it where there is no evidence.
    squared, freedom = model.noise.astype(float), np.ones(model.noise.shape)
    for frames in samples:
        for fit in SpectralFusion(model, refills=1, joint=False, device=Device()).fits(frames):
            (band,) = fit.solver.bands
            (misfit,) = fit.misfits(frames)
            trust = crop(frames.trust[:, band], FADE_PX)
            squared[:, band] += ((trust * misfit) ** 2).sum(axis=(1, 2))
            freedom[:, band] += trust.sum(axis=(1, 2)) * (1 - _leverage(fit.solver))
    return np.asarray(np.maximum(squared / freedom, LEAST_SHARE * model.noise))


def _leverage(fitted: AliasSolver) -> Floats:
    """Returns, for each frame, the part of it that the fit follows."""
    size = LEVERAGE_GRID_PX
    solver = AliasSolver(fitted.model, fitted.bands, (size, size), fitted.offsets_px, Device())
    impulses = np.eye(len(fitted.offsets_px), dtype=np.complex64)[..., None, None]
    echoes = [solver.predict(solver.solve([impulse]))[0] for impulse in impulses]
    return np.array([solver.to_pixels(echo[k])[0, 0] / size for k, echo in enumerate(echoes)])
