"""How much of a finer grid the frames' sub-pixel shifts determine."""

import numpy as np

from srstac.imaging import Floats
from srstac.plugin import Scene
from srstac.quality.sums import significant
from srstac.record import Phases


def phase_coverage(shifts_px: Floats, shares: Floats, scale: int) -> float:
    """From 1 / scale² for one frame to 1, for shifts (frame, 2, ...) averaged over the last axes.

    Each frequency of a frame is a sum of scale² aliases, turned by its shift. An eigenvalue of
    that system's normal matrix is 1 for a value that is known as well as one sample would give it.
    `shares` (frame,) says how much of each frame is of use.
    """
    aliases = np.indices((scale, scale)).reshape(2, -1)
    places = shifts_px.reshape(len(shifts_px), 2, -1).transpose(2, 0, 1)
    system = np.exp(2j * np.pi * places @ aliases) * np.sqrt(shares)[:, None]
    known = np.linalg.eigvalsh(system.conj().swapaxes(1, 2) @ system) / scale**2
    return float(np.clip(known.clip(0, 1).mean(), 1 / scale**2, 1))


def scene_coverage(scene: Scene, shares: Floats) -> float:
    """That of the first band, over a few places of the scene where its shifts vary."""
    return phase_coverage(scene.motion.nodes_px[:, 0, :, ::8, ::8], shares, scene.scale)


def phases(scene: Scene, shares: Floats) -> Phases | None:
    if len(scene.frames) == 1:
        return None
    shifts_px, coverage = scene.motion.mean_px[:, 0], scene_coverage(scene, shares)
    offsets_px = ((shifts_px - shifts_px.round()).round(3) + 0.0).tolist()
    frames = zip(scene.frames, offsets_px, shares, strict=True)
    return Phases(
        offsets_px={frame.id: (dy, dx) for frame, (dy, dx), share in frames if share},
        coverage=significant(coverage),
        supported_scale=round(scene.scale * coverage**0.5, 2),
    )
