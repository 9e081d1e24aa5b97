"""The paper's three variants: code the luminance or each band, then back-project."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from srstac.imaging import Floats, ForwardModel, upsample
from srstac.imaging.forward import BackProjection
from srstac.plugin import Scene, SrstacError, Tile
from srstac_scsr import coupled, learning
from srstac_scsr.coupled import Coupled
from srstac_scsr.examples import collect, guide_examples
from srstac_scsr.luminance import luminance_weights
from srstac_scsr.options import ScsrOptions
from srstac_scsr.patches import data_box
from srstac_scsr.solvers import Coder

# The README says where these depart from the paper. No measurement is on record.
STIFFNESS = 0.1  # of the back-projection
OMP_ATOMS = 12
GUIDE_ATOMS, GUIDE_PATCHES, GUIDE_PATCH_PX, GUIDE_ROUNDS = 1024, 10_000, 7, 5
PATCHES_PER_ATOM = 8  # a guide with fewer gets fewer atoms
MIN_GUIDE_ATOMS = 8


@dataclass(frozen=True, eq=False)
class Paper:
    """One of the paper's variants, prepared for a scene."""

    dictionary: Coupled
    luminance: Floats | None  # each band's weight in it, if only the luminance is coded
    projection: BackProjection
    options: ScsrOptions

    @classmethod
    def of(cls, scene: Scene, variant: str, dictionary: Coupled, options: ScsrOptions) -> "Paper":
        sensor = ForwardModel([band.psf for band in scene.bands], scene.scale)
        weights = luminance_weights(scene.bands) if variant == "luminance" else None
        return cls(dictionary, weights, BackProjection.uniform(sensor, STIFFNESS), options)

    @property
    def facts(self) -> dict[str, Any]:
        return {"atoms": len(self.dictionary.atoms)}

    def __call__(self, tile: Tile) -> Floats:
        coarse = tile.observations.anchor
        scale = tile.scale
        rows, cols = data_box(tile.observations.seen, scale)
        origin_px = tile.origin[0] * scale + rows.start, tile.origin[1] * scale + cols.start
        sharpen = partial(self.dictionary.sharpen, origin_px=origin_px, solve=self._solve)

        fine = upsample(coarse, scale)
        coded = fine[:, rows, cols]
        if self.luminance is None:
            coded[:] = [sharpen(band) for band in coded]
        else:  # with Cb and Cr kept, every band changes as Y does
            luma = np.tensordot(self.luminance, coded, 1)
            coded += sharpen(luma) - luma
        return fine + self.projection(coarse - self.projection.sensor.observe(fine))

    def _solve(self, coder: Coder, signals: Floats) -> sparse.csr_array:
        solvers: dict[str, Callable[..., sparse.csr_array]] = {
            "feature-sign": coder.feature_sign,
            "omp": partial(coder.omp, max_atoms=OMP_ATOMS),
            "fista": coder.fista,
            "ista": coder.ista,
        }
        return solvers[self.options.solver](signals, penalty=self.options.penalty)


def learn_from_guide(tiles: Sequence[Tile]) -> Coupled:
    """Learns a dictionary by K-SVD from the guide of these sample windows."""
    rng = np.random.default_rng(0)
    rows_of = partial(coupled.training_rows, size=GUIDE_PATCH_PX)
    rows = collect(guide_examples(tiles), rows_of, GUIDE_PATCHES, len(tiles), rng)
    count = min(GUIDE_ATOMS, len(rows) // PATCHES_PER_ATOM)
    if count < MIN_GUIDE_ATOMS:
        raise SrstacError(
            "The guide has too little texture to learn a dictionary from. "
            "Enlarge the area, or use variant=joint."
        )
    atoms = learning.first_atoms(rows, count, rng)
    for _ in range(GUIDE_ROUNDS):
        atoms = learning.ksvd_round(rows, atoms)
    return Coupled(atoms)
