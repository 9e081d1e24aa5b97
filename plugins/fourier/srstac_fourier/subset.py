"""Which frames to fuse, and how much of the fine grid their shifts cover."""

import numpy as np

from srstac.imaging import Floats
from srstac_fourier.aliases import Aliases
from srstac_fourier.model import SpectralModel, amplitude

LEAST_GAIN = 0.001  # a frame has to take this share off the expected error: 0.004 dB


def choose_frames(
    model: SpectralModel, offsets_px: Floats, clear: Floats, first: int | None, limit: int | None
) -> list[int]:
    """Adds frames one by one, each time the one that lowers the solve's expected error most.

    That weighs a new phase against signal to noise. `offsets_px` is (frame, 2), and `clear` the
    share of each frame that is trusted.
    """
    aliases = Aliases((7, 7), model.scale)
    sharp, blurred = (
        np.abs(amplitude(aliases, model.fine_mtf, psf)).reshape(model.scale**2, -1).T.astype(float)
        for psf in (None, model.psfs[0])
    )
    worth = clear * (np.diag(model.colour) / model.noise).mean(axis=1)
    rows = np.sqrt(worth)[:, None, None] * _mixing(offsets_px, model.scale)[:, None] * blurred
    covariance = np.eye(model.scale**2) * np.ones((len(sharp), 1, 1), complex)

    chosen: list[int] = []
    while len(chosen) < min(limit or len(rows), len(rows)):
        # One more frame is a rank-one update of the covariance at every frequency.
        steps = np.einsum("fab,kfb->kfa", covariance, rows.conj())
        steps /= np.sqrt(1 + np.einsum("kfa,kfa->kf", rows, steps).real)[..., None]
        gains = (np.abs(steps * sharp) ** 2).sum(axis=(1, 2))
        gains[chosen] = -1
        best = int(gains.argmax())
        if first is not None and not chosen:
            best = first
        if chosen and gains[best] < LEAST_GAIN * np.einsum("faa,fa", covariance, sharp**2).real:
            break
        chosen.append(best)
        covariance -= steps[best, :, :, None] * steps[best, :, None].conj()
    return sorted(chosen)


def distinct_phases(offsets_px: Floats, scale: int) -> float:
    """Counts phases: 1 if all frames sample the same points, scale² if they cover the grid evenly.

    It is the effective rank, (Σλ)² / Σλ², of the matrix that mixes the aliases into the frames.
    """
    strengths = np.linalg.svd(_mixing(offsets_px, scale), compute_uv=False) ** 2
    return float(strengths.sum() ** 2 / (strengths**2).sum())


def _mixing(offsets_px: Floats, scale: int) -> np.ndarray:
    """Returns the matrix (frame, alias) that mixes the aliases into frames at these offsets."""
    return np.exp(2j * np.pi * offsets_px @ np.indices((scale, scale)).reshape(2, -1))
