"""Runs a method on the synthetic scene."""

from collections.abc import Sequence
from copy import copy, deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from srstac.engine import super_resolve
from srstac.errors import SrstacError
from srstac.imaging import Floats, block_repeat
from srstac.plugin import Method, Reconstruction, Tile
from srstac.testing.scene import GUIDE, make_stack

FRAMES = 4


@dataclass(frozen=True)
class Trial:
    method: Method[Any, Any]
    bands: Sequence[str]

    @property
    def tile_px(self) -> int:
        """Two of these span the scene, so that a tile with its halo does not."""
        return max(32, -(-self.method.needs.halo_px // 8) * 8 + 8)

    def stack(self, shape: tuple[int, int] | None = None) -> xr.Dataset:
        shape = shape or (2 * self.tile_px - 3, 2 * self.tile_px - 5)
        return make_stack(shape, max(FRAMES, self.method.needs.min_frames), self.bands)

    def run(self, stack: xr.Dataset, guided: bool = False, **settings: Any) -> Floats:
        """The result's bands, (band, y, x). Runs share a tile shape, to spare compilations."""
        needs = self.method.needs
        guide = [GUIDE] if guided or needs.guide == "required" else []
        usual = {"scale": min(needs.scales), "reference": 0, "tile_size": self.tile_px}
        settings = usual | settings
        try:
            result = super_resolve(
                stack[[*self.bands, *guide]], self.method, guide=guide, device="cpu", **settings
            )
        except SrstacError as error:
            raise AssertionError(str(error)) from error
        return np.stack([result[band].values for band in self.bands])

    def one_call(self) -> tuple[Method[Any, Any], Tile, Any]:
        """The prepared method, its fullest tile as the engine made it, and the state."""
        method, calls = copy(self.method), {}

        def record(tile: Tile, state: Any) -> Reconstruction:
            calls[-np.isfinite(tile.observations.raw).sum(), tile.origin] = deepcopy(tile), state
            return Reconstruction(block_repeat(tile.observations.anchor, tile.scale))

        vars(method).update(reconstruct=record, describe=lambda state: {})
        Trial(method, self.bands).run(self.stack())
        del vars(method)["reconstruct"], vars(method)["describe"]
        return method, *calls[min(calls)]
