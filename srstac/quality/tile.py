"""All that is measured on one tile."""

import numpy as np

from srstac.imaging import Floats, crop
from srstac.plugin import Scene
from srstac.quality.artefacts import artefact_sums
from srstac.quality.consistency import consistency_sums
from srstac.quality.misfit import misfit_sums
from srstac.quality.sampling import MARGIN_PX, Comparison, strip_stride
from srstac.quality.sharpness import edge_sums, gradient_sums
from srstac.quality.sums import Sums, added
from srstac.quality.uncertainty import uncertainty


def measure_tile(
    compared: Comparison, scene: Scene, enlargement: int, area_px: float
) -> tuple[Sums, Floats]:
    """The tile's sums, and the uncertainty (band, y, x) of its core on the input grid."""
    residuals = compared.predicted - compared.values
    expected = uncertainty(compared, residuals, scene, enlargement)
    variance = np.sum(expected**2, axis=(1, 2), dtype=float, where=compared.counted)
    parts = [misfit_sums(compared, residuals), {"variance": variance}]

    light = scene.radiometry
    sigmas_px = np.array([band.psf.sigma_px for band in scene.bands])
    for strip in compared.strips(strip_stride(scene.shape[0], area_px)):
        parts += [
            consistency_sums(strip, np.sqrt(np.diag(light.detail))),
            gradient_sums(strip),
            artefact_sums(strip.anchor, strip.pixels, strip.counted),
            edge_sums(strip, light.noise, sigmas_px, scene.reference),
        ]
    return added(parts), crop(expected, MARGIN_PX)
