"""One motion for every frame and band of a scene, from a few sample windows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from srstac.imaging.arrays import Floats
from srstac.imaging.band_matching import match_bands
from srstac.imaging.blocks import WindowPair, frozen
from srstac.imaging.matching import estimate_motion
from srstac.imaging.motion import Motion
from srstac.imaging.threads import map_on_cores

Estimator = Callable[[Sequence[WindowPair], tuple[int, int]], Motion | None]


@dataclass(frozen=True, eq=False)
class Survey:
    """Windows of all frames of a scene."""

    windows: Floats  # (window, frame, band, y, x)
    origins: Sequence[tuple[int, int]]
    shape: tuple[int, int]  # of the scene


def register(
    survey: Survey, base: int, base_band: int | None, estimator: Estimator = estimate_motion
) -> list[Motion | None]:
    """Each frame's motion against frame `base`, (band or 1, 2, rows, cols); None without a match.

    If the bands of the base frame are shifted against `base_band`, every band gets its own motion.
    """
    still = Motion.shift((0, 0), survey.shape)
    within = None if base_band is None else _band_motions(survey, base, base_band)
    groups = [slice(b, b + 1) for b in range(len(within))] if within else [slice(None)]
    fixed = [list(map(frozen, survey.windows[:, base, bands])) for bands in groups]

    def frame_motion(frame: int) -> Motion | None:
        motions = []
        for bands, windows, within_base in zip(groups, fixed, within or [still], strict=True):
            moving = survey.windows[:, frame, bands]
            pairs = list(map(WindowPair, windows, moving, survey.origins))
            motion = still if frame == base else estimator(pairs, survey.shape)
            if motion is None:
                return None
            motions.append(motion + within_base)
        return Motion.stack(motions)

    return map_on_cores(frame_motion, range(survey.windows.shape[1]))


def _band_motions(survey: Survey, base: int, base_band: int) -> list[Motion] | None:
    """The motion of each band of the base frame, or None if the bands lie on each other.

    An unmasked cloud is shifted between bands too, so the next clearest frames have to agree.
    """
    clear = np.isfinite(survey.windows[:, :, base_band]).sum(axis=(0, 2, 3))
    witnesses = [frame for frame in np.argsort(-clear) if frame != base and clear[frame]][:2]

    def shifted(frame: int) -> list[Motion] | None:
        return match_bands(survey.windows[:, frame], survey.origins, base_band, survey.shape)

    motions = shifted(base)
    return motions if motions and all(map(shifted, witnesses)) else None


def whole_pixel_align(frames: Floats, shifts_px: Floats, margin_px: int) -> tuple[Floats, Floats]:
    """Picks for each grid pixel the sample of each frame that lies nearest, without resampling.

    `frames` is (frame, band, y, x) with `margin_px` extra on every side, and `shifts_px` is
    (frame, band or 1, 2, y or 1, x or 1). Returns the samples and their offsets, within ±0.5.
    """
    height, width = (n - 2 * margin_px for n in frames.shape[-2:])
    whole = np.round(shifts_px)
    aligned = np.empty((*frames.shape[:2], height, width), np.float32)
    for frame, band in np.ndindex(frames.shape[:2]):
        top, left = margin_px - whole[frame, band % whole.shape[1]].astype(np.intp)
        if np.ptp(top) == np.ptp(left) == 0:
            y, x = top.flat[0], left.flat[0]
            aligned[frame, band] = frames[frame, band, y : y + height, x : x + width]
        else:
            rows, cols = np.ogrid[:height, :width]
            aligned[frame, band] = frames[frame, band][rows + top, cols + left]
    return aligned, shifts_px - whole
