"""What a real truth owes to its own day: its light.

No network can know that, and one that is asked for it learns its training scenes by heart.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from srstac.imaging import Floats, Observations, block_mean, fill_gaps, local_mean
from srstac.imaging.operators import predict_frames
from srstac.imaging.pairs import real_truths
from srstac.plugin import Guide, Tile, UsageError
from srstac_magigan.fusion import Fusion
from srstac_magigan.preference import TRAITS

# No measurement is on record for these.
MIN_COMPARED_PX = 256
LIGHT_SIGMA_PX = 1.0  # what is smoother in a frame's difference from the truth is its light
TRAIT_SPREADS = np.array([0.15, 0.15, 0.04, 0.4, 0.3])  # what is usual between frames


def check_truth_scale(guide: Guide | None, scale: int) -> None:
    """Refuses a guide whose pixels are not those of the result."""
    if guide is None or guide.ratio != scale:
        raise UsageError(
            f"To serve as the truth, the guide needs bands that are {scale} times finer. "
            "Change the guide (--guide) or the scale (--scale)."
        )


def truths_in(tile: Tile, are_given: bool, light: bool = True) -> tuple[Floats, list[int]]:
    """Returns what `real_truths` does, for a tile with a guide.

    Truths that `are_given` by the user have been aligned and matched, and are taken as they are.
    """
    guide = tile.guide
    assert guide is not None
    if not are_given:
        psfs = [band.psf for band in tile.bands]
        return real_truths(guide.paired(tile.observations, tile.scale), psfs, light)
    by_name = {band.name: plane for band, plane in zip(guide.bands, guide.pixels, strict=True)}
    missing = np.full_like(guide.pixels[0], np.nan)
    truths = np.stack([by_name.get(band.name, missing) for band in tile.bands])
    return truths, list(range(len(by_name)))


def nearest_frame(windows: Sequence[tuple[Observations, Floats]], fusion: Fusion) -> int:
    """Returns the frame whose light is most like the truths': often one of the very same day."""
    misfits = np.zeros((2, *fusion.radiometry.gain.shape)) + 1e-30  # a frame's own, the anchor's
    for frames, truths in windows:
        scale = fusion.output_scale
        expected = predict_frames(fill_gaps(truths), fusion.psfs, frames.offsets_px, scale)
        compared = np.isfinite(frames.raw + block_mean(truths, scale))
        for frame, band in np.argwhere(compared.sum(axis=(2, 3)) >= MIN_COMPARED_PX):
            pair = np.stack([frames.raw[frame, band], frames.values[frame, band]])
            known = compared[frame, band]
            apart = smooth_part(
                np.where(known, pair - expected[frame, band], np.nan), LIGHT_SIGMA_PX
            )
            misfits[:, frame, band] += apart[:, known].var(axis=1)
    return int((misfits[0] / misfits[1]).mean(axis=1).argmin())


def fit_preference(traits: Sequence[Floats], nearest: Sequence[int]) -> Floats:
    """Fits the traits' weights that best tell each scene's `nearest` frame: a conditional logit.

    They shrink to zero, which prefers no frame, where there are few scenes to learn from.
    """

    def cost(weights: Floats) -> float:
        odds = (log_softmax(of_scene @ (weights / TRAIT_SPREADS)) for of_scene in traits)
        return float(weights @ weights / 2 - sum(o[k] for o, k in zip(odds, nearest, strict=True)))

    return np.asarray(minimize(cost, np.zeros(len(TRAITS))).x / TRAIT_SPREADS, np.float32)


def smooth_part(difference: Floats, sigma_px: float) -> Floats:
    """Returns the local mean of the finite values."""
    known = np.isfinite(difference)
    return local_mean(np.nan_to_num(difference), known.astype(np.float32), sigma_px)
