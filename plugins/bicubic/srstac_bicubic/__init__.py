"""The baseline: one frame, interpolated. It is also the smallest example of a plugin."""

from srstac.imaging import upsample
from srstac.plugin import Method, Needs, Options, Reconstruction, Tile, hookimpl


class Bicubic(Method[Options, None]):
    """Cubic spline interpolation of one frame: the baseline, which adds no detail."""

    name = "bicubic"
    needs = Needs(scales=tuple(range(2, 13)), single_frame=True, halo_px=8, restraint=False)

    def reconstruct(self, tile: Tile, state: None) -> Reconstruction:
        return Reconstruction(upsample(tile.observations.anchor, tile.scale))


@hookimpl
def srstac_methods() -> list[type[Bicubic]]:
    return [Bicubic]
