"""From the options and a scene's statistics to the rules and filters that all its tiles use."""

from collections.abc import Sequence

import numpy as np

from srstac.imaging import Floats, Psf, Radiometry
from srstac.imaging.device import Device
from srstac.plugin import Scene
from srstac_rbf.interpolation import Interpolation
from srstac_rbf.options import RbfOptions
from srstac_rbf.rules import Radial, Rule, inverse_distance, nearest
from srstac_rbf.scattered import Scattered

# For delivered pixels. No measurement is on record.
GROUND_WIDTH_PX = 0.9  # of the basis, before the blur widens it
SMOOTHING = {"gaussian": 0.5, "exponential": 1.0, "thin-plate": 2.0}  # per noise-to-detail ratio
DAMPING = {"gaussian": 0.005, "exponential": 0.02, "thin-plate": 0.02, "nearest": 0.2, "idw": 0.2}
NOISE_DAMPING = 100  # how fast the damping rises with the ratio of noise to detail
EDGE_STRETCH = 1.35
NEIGHBOURS_PER_FRAME, MIN_NEIGHBOURS, MAX_NEIGHBOURS = 24, 64, 320

# For raw samples, which show finer ground. Chosen on the training scenes.
RAW_GROUND_WIDTH_PX, RAW_SMOOTHING, RAW_DAMPING = 0.6, 2.5, 0.005

_RIVALS: dict[str, Rule] = {"nearest": nearest, "idw": inverse_distance}


def design(scene: Scene, options: RbfOptions) -> Interpolation:
    """Designs the filters for frames that each have one shift within a window."""
    psfs = [band.psf for band in scene.bands]
    radiometry = scene.radiometry
    shared_motion = scene.motion.nodes_px.shape[1] == 1
    mix, details = _components(radiometry, options.spectral == "joint" and shared_motion)
    if rival := _RIVALS.get(options.algorithm):
        rules = [rival] * len(psfs)
        damping = DAMPING[options.algorithm]
    else:
        width_px = _width_px(psfs, GROUND_WIDTH_PX)
        smoothings = options.strength * SMOOTHING[options.basis] / details
        rules = [Radial(options.basis, width_px, smoothing) for smoothing in smoothings]
        damping = DAMPING[options.basis]

    reliability = radiometry.reliability.mean(axis=1)
    neighbours = np.clip(NEIGHBOURS_PER_FRAME * len(reliability), MIN_NEIGHBOURS, MAX_NEIGHBOURS)
    return Interpolation(
        scale=scene.scale,
        mix=mix,
        rules=rules,
        variances=1 / reliability,
        neighbours=options.neighbours or int(neighbours),
        stretch=EDGE_STRETCH if options.algorithm == "edrbf" else 1,
        refills=options.refills,
        psfs=psfs,
        damping=_dampings(radiometry, options.strength * damping),
        device=Device.find(scene.device),
    )


def scattered_design(scene: Scene, options: RbfOptions) -> Scattered:
    """Designs the Gaussian basis for raw samples, or without them for `Tile.file_samples`."""
    if scene.sampling:
        psfs, light = scene.sampling.psfs, scene.sampling.radiometry
        ground_px, smoothing, damping = RAW_GROUND_WIDTH_PX, RAW_SMOOTHING, RAW_DAMPING
        detail = scene.sampling.covariance
    else:
        psfs, light = [band.psf for band in scene.bands], scene.radiometry
        ground_px, smoothing, damping = GROUND_WIDTH_PX, SMOOTHING["gaussian"], DAMPING["gaussian"]
        detail = light.finest_detail
    if options.spectral != "joint":
        detail = np.diag(detail.diagonal())
    covariance = detail / (options.strength * smoothing)
    dampings = _dampings(light, options.strength * damping)
    return Scattered.of(light, covariance, _width_px(psfs, ground_px), psfs, dampings, scene.scale)


def _width_px(psfs: Sequence[Psf], ground_px: float) -> float:
    """Returns the width of a basis that stands for the covariance of the blurred ground."""
    return float(np.hypot(2 * np.mean([psf.sigma_px for psf in psfs]), ground_px))


def _dampings(light: Radiometry, damping: float) -> list[float]:
    """Returns the damping of each band's Wiener filter, which rises with its noise."""
    noisiness = light.noise**2 / np.diag(light.detail) / light.reliability.mean(axis=1).sum()
    return list(damping * (1 + NOISE_DAMPING * noisiness).astype(float))


def _components(radiometry: Radiometry, joint: bool) -> tuple[Floats, Floats]:
    """Returns a mix of the bands with unit noise, and each component's variance between neighbours.

    Jointly these are the principal components: faint ones then get the smoothing they need.
    """
    whiten = np.diag(1 / radiometry.noise.astype(float))
    detail = whiten @ radiometry.finest_detail @ whiten
    if not joint:
        return whiten, np.diag(detail)
    variances, axes = np.linalg.eigh(detail)
    return axes.T @ whiten, variances
