"""What the generator sees of one band: the fused image, and what each frame has to say about it.

Everything is divided by the local contrast, so one network serves any units and any brightness.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from srstac.imaging import Array, Floats, Observations, block_mean, block_repeat, smooth, upsample
from srstac.imaging.operators import predict_frames
from srstac_magigan.fusion import Fusion

CLEAR, RESIDUAL, LIGHT, DY, DX = range(5)  # the first of a frame's features
FRAME_FEATURES, SCENE_FEATURES = 11, 3
LIMIT = 8.0  # in contrasts; a faulty pixel says no more than this


class Evidence(NamedTuple):
    fine: Array  # (2, y × scale, x × scale): the band's detail, and that of the other bands
    scene: Array  # (feature, y, x)
    frames: Array  # (frame, feature, y, x)


def gather(
    fused: Floats, frames: Observations, fusion: Fusion, reference: int | None, clear_shares: Floats
) -> Iterator[tuple[Evidence, Floats]]:
    """For each band its evidence, and the contrast (y, x) that is the unit of it."""
    light, scale = fusion.radiometry, fusion.scale
    coarse = block_mean(fused, scale)
    detail = fused - upsample(smooth(coarse, 2.0), scale)
    noise = light.noise[:, None, None]
    contrast = np.sqrt(smooth(block_mean(detail**2, scale), 2.0) + noise**2)
    detail /= block_repeat(contrast, scale)
    others = (detail.sum(axis=0) - detail) / max(len(detail) - 1, 1)

    clear = np.isfinite(frames.raw)
    residuals = frames.values - predict_frames(fused, fusion.psfs, frames.offsets_px, scale)
    lights = np.where(clear, light.level(frames.raw) - frames.values, 0)
    is_reference = np.arange(len(clear)) == reference
    for band, unit in enumerate(contrast):
        residual = np.clip(3 * residuals[:, band] / unit, -LIMIT, LIMIT) * clear[:, band]
        offsets_px = frames.offsets_px[:, band % frames.offsets_px.shape[1]]
        of_frame = (
            np.log(light.reliability[:, band]) / 2,
            4 * np.log(light.gain[:, band]).clip(-0.5, 0.5),
            np.log(1.002 - clear_shares) / 3 + 1,
            is_reference,
        )
        features = (
            clear[:, band],
            residual,
            np.clip(lights[:, band] / unit, -LIMIT, LIMIT),
            3 * offsets_px[:, 0],
            3 * offsets_px[:, 1],
            frames.trust[:, band],
            np.log(smooth(residual**2, 1.5) + 0.01) / 2,
            *(values[:, None, None] for values in of_frame),
        )
        scene = (
            np.log(unit / noise[band]) - 1,
            np.log1p(frames.weights[:, band].sum(axis=0)) - 1,
            10 * (fusion.psfs[band].sigma_px - 0.5),
        )
        evidence = Evidence(
            np.stack([detail[band], others[band]], dtype=np.float32),
            np.stack(np.broadcast_arrays(*scene), dtype=np.float32),
            np.stack(np.broadcast_arrays(*features), axis=1, dtype=np.float32),
        )
        yield evidence, unit


def clear_shares(windows: Sequence[Observations]) -> Floats:
    """For each frame, its share of clear pixels among those that the result shows."""
    clear = sum((np.isfinite(w.raw) & w.seen).sum(axis=(1, 2, 3)) for w in windows)
    return np.asarray(clear / max(sum(w.seen.sum() for w in windows), 1), np.float32)
