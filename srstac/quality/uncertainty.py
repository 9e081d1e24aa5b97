"""The expected error of a result, for each input pixel's worth of it.

The variance is a weighted sum of things that can be seen without a truth. The weights come from
`python -m benchmarks.quality_calibration`, which makes twice the uncertainty hold 95% of errors.
"""

import numpy as np

from srstac.imaging import Floats, smooth
from srstac.plugin import Scene
from srstac.quality.phases import scene_coverage
from srstac.quality.sampling import Comparison

WEIGHTS = {
    "lost_detail": 0.3,
    "aliased_detail": 1.6,
    "hidden_detail": 0.028,
    "unexplained": 1.7,
    "noise": 0.17,
    "scatter": 0.37,
    "change": 4.9,
}
DETAIL_SIGMA_PX = 0.7
SPREAD_SIGMA_PX = 0.8


def uncertainty(compared: Comparison, residuals: Floats, scene: Scene, enlargement: int) -> Floats:
    """(band, y, x), in the bands' units. `residuals` are the predicted frames less the real."""
    variance = np.zeros_like(compared.anchor)
    for name, term in variance_terms(compared, residuals, scene, enlargement).items():
        variance += np.float32(WEIGHTS[name]) * term
    return np.sqrt(smooth(variance, SPREAD_SIGMA_PX))


def variance_terms(
    compared: Comparison, residuals: Floats, scene: Scene, enlargement: int
) -> dict[str, Floats]:
    light, scale, count = scene.radiometry, scene.scale * enlargement, len(residuals)
    weights = compared.trust * light.reliability[:, :, None, None]
    total = weights.sum(axis=0) + np.float32(1e-6)
    weights *= residuals
    common, scatter = (
        weights.sum(axis=0) / total,
        np.einsum("k...,k...", weights, residuals) / total,
    )

    detail = (compared.anchor - smooth(compared.anchor, DETAIL_SIGMA_PX)) ** 2
    determined = scene_coverage(scene, np.ones(count)) * scene.scale**2
    coverage = np.minimum(compared.trust.sum(axis=0), determined) / scale**2
    is_composite = scene.reference is None and count > 1
    return {
        # The finer the grid, the more of the ground's detail the sensor's blur has erased.
        "lost_detail": detail * (scale - 1),
        "hidden_detail": np.diag(light.detail)[:, None, None] * (scale - 1),
        # Without frames at enough phases, finer detail passes for coarser.
        "aliased_detail": detail * (1 - coverage),
        # What all frames show and the result lacks is the method's own failing.
        "unexplained": common**2,
        "noise": light.noise[:, None, None] ** 2,
        # A composite stands for every date of its period, so what differs between them counts.
        "change" if is_composite else "scatter": scatter,
    }
