"""All that is measured on a tile, and from the sums over a run to the quality in its record."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srstac.imaging import Floats, crop
from srstac.plugin import Scene
from srstac.quality.consistency import (
    MARGIN_PX,
    Residuals,
    bias,
    consistency,
    consistency_sums,
    misfit,
    misfit_sums,
    strip_stride,
    variance_lost,
)
from srstac.quality.held_out_scores import held_out
from srstac.quality.hidden_band import gain
from srstac.quality.metrics import Sums, ratio, rounded_or_none, significant, sum_parts
from srstac.quality.resolution import (
    artefact_sums,
    average_gradients,
    contrast_sums,
    detail_kept,
    edge_sums,
    fringes,
    gradient_sums,
    halo,
    resolution,
)
from srstac.quality.uncertainty import coverage_sums, phases, uncertainty
from srstac.schema import BandQuality, Quality


def measure_tile(
    compared: Residuals, scene: Scene, enlargement: int, area_px: float
) -> tuple[Sums, Floats]:
    """Returns a tile's sums, and the uncertainty (band, y, x) of its core on the input grid.

    `area_px`, that of the whole run, decides how many of the strips are sampled.
    """
    residuals = compared.predicted - compared.values
    expected = uncertainty(compared, residuals, scene, enlargement)
    variance = np.sum(expected**2, axis=(1, 2), dtype=float, where=compared.counted)
    parts = [misfit_sums(compared, residuals), {"variance": variance}]

    light = scene.radiometry
    sigmas_px = np.array([band.psf.sigma_px for band in scene.bands])
    for strip in compared.strips(strip_stride(scene.shape[0], area_px)):
        parts += [
            consistency_sums(strip, np.sqrt(np.diag(light.detail))),
            coverage_sums(strip),
            gradient_sums(strip),
            contrast_sums(strip, scene.reference),
            artefact_sums(strip.anchor, strip.pixels, strip.counted, scene.bands[0].sample_px),
            edge_sums(strip, light.noise, sigmas_px, scene.reference),
        ]
    return sum_parts(parts), crop(expected, MARGIN_PX)


class MeasuredGrid(NamedTuple):
    scene: Scene
    sums: Sums
    enlargement: int  # what interpolation added to the method's scale
    pixel_m: float | None  # of the input


class Contribution(NamedTuple):
    """What one frame gave to the finest grid of a result."""

    id: str
    nodes_px: Floats  # (2, rows, cols): its motion in the first band
    share: float  # of the result's pixels, to which it lent detail


def summarise(grids: Sequence[MeasuredGrid], frames: Sequence[Contribution], scale: int) -> Quality:
    """Works out a run's quality from the sums of its grids, the finest first."""
    scene, sums, _, pixel_m = grids[0]
    if len(scene.frames) == 1 and "lent" not in sums:  # any others only fill its clouds
        frames = [frame for frame in frames if frame.id == scene.frames[0].id]
    ids = [frame.id for frame in frames]
    nodes_px = np.stack(np.broadcast_arrays(*(frame.nodes_px for frame in frames)))
    shares = np.array([frame.share for frame in frames])
    return Quality(
        bands={
            band.name: _band_quality(grid, index)
            for grid in grids
            for index, band in enumerate(grid.scene.bands)
        },
        valid_share=significant(sums["seen"].max() / np.prod(scene.shape)),
        mean_support=significant(shares.sum()),
        consistency=consistency([grid.sums for grid in grids], scale, pixel_m),
        phases=phases(ids, nodes_px, shares, scene.scale, sums),
        held_out=held_out(sums, scene),
        gain=gain(sums, scene),
        fringes=fringes(sums),
    )


def _band_quality(grid: MeasuredGrid, band: int) -> BandQuality:
    scene, sums, enlargement, pixel_m = grid
    before, after = average_gradients(sums, band, enlargement)
    return BandQuality(
        misfit=misfit(sums, slice(None), band),
        noise=significant(scene.radiometry.noise[band]),
        contrast=significant(np.sqrt(scene.radiometry.detail[band, band])),
        bias=bias(sums, band),
        div=variance_lost(sums, band),
        gradient_before=before,
        gradient_after=after,
        resolution=resolution(sums, band, scene.scale, pixel_m),
        detail_kept=detail_kept(sums, band),
        halo=halo(sums, band),
        uncertainty=rounded_or_none(np.sqrt(ratio(sums["variance"], sums["seen"])[band])),
    )
