"""Keeps a refined image to what the frames saw."""

import numpy as np

from srstac.imaging import Floats, ForwardModel, Observations, smooth, upsample
from srstac_magigan.fusion import Fusion

# No measurement is on record for these.
TOLERANCE = 3.0  # in standard deviations
PASSES = 3
VARIANCE_SIGMA_PX = 1.0  # over which the frames' spread and the doubt are averaged
DOUBT_PX = {1: 0.0, 2: 0.15}  # of a band's place and of its blur's width, by the model's layout


def keep_to_frames(
    image: Floats, frames: Observations, fusion: Fusion, reference: int | None, doubt_px: float
) -> Floats:
    """Projects back whatever the sensor would see of the image beyond the tolerance.

    With a reference that is its noise. A composite may also differ as far as its frames do. Any
    band may lie `doubt_px` off, or the fringes that the network took out would be put back.
    """
    scale = fusion.output_scale
    variance = fusion.radiometry.noise[:, None, None] ** 2
    if reference is None:
        wanted = frames.anchor
        offsets_px = np.zeros((1, 1, 2, 1, 1), np.float32)
        apart = fusion.radiometry.level(frames.raw) - wanted
        spread = np.nansum(apart**2, axis=0) / np.isfinite(apart).sum(axis=0).clip(1)
        variance = variance + smooth(spread, VARIANCE_SIGMA_PX)
    else:
        wanted, offsets_px = frames.values[reference], frames.offsets_px[[reference]]
    if doubt_px:
        down, across = (np.diff(wanted, axis=a, append=wanted.take([-1], a)) for a in (1, 2))
        variance = variance + smooth(doubt_px**2 * (down**2 + across**2), VARIANCE_SIGMA_PX)
    limit = TOLERANCE * np.sqrt(variance)
    missed = wanted - ForwardModel(fusion.psfs, scale).predict(image, offsets_px)[0]
    added = np.zeros_like(missed)
    for _ in range(PASSES):  # on the input grid, as what they add has no finer detail
        excess = (missed - missed.clip(-limit, limit)) * frames.seen
        added += excess
        missed -= ForwardModel(fusion.psfs, 1).predict(excess, offsets_px)[0]
    if not added.any():
        return image
    return image + upsample(added, scale)
