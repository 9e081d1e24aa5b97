"""From the sums over a whole run to the quality in its record."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from srstac.plugin import Scene
from srstac.quality.artefacts import fringes, halo
from srstac.quality.consistency import bias, consistency, variance_lost
from srstac.quality.misfit import misfit
from srstac.quality.phases import phases
from srstac.quality.prediction import held_out
from srstac.quality.sharpness import average_gradients, resolution
from srstac.quality.sums import Sums, figure, ratio, significant
from srstac.record import BandQuality, Quality


class MeasuredGrid(NamedTuple):
    scene: Scene
    sums: Sums
    enlargement: int  # what interpolation added to the method's scale
    pixel_m: float | None  # of the input


def summarise(grids: Sequence[MeasuredGrid], scale: int) -> Quality:
    """The finest grid comes first."""
    scene, sums, _, pixel_m = grids[0]
    shares = sums["trusted"].sum(axis=1) / max(sums["seen"].sum(), 1)
    return Quality(
        bands={
            band.name: _band_quality(grid, index)
            for grid in grids
            for index, band in enumerate(grid.scene.bands)
        },
        valid_share=significant(sums["seen"].max() / np.prod(scene.shape)),
        mean_support=significant(shares.sum()),
        consistency=consistency([grid.sums for grid in grids], scale, pixel_m),
        phases=phases(scene, shares),
        held_out=held_out(sums, scene),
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
        halo=halo(sums, band),
        uncertainty=figure(np.sqrt(ratio(sums["variance"], sums["seen"])[band])),
    )
