"""Runs whose result is known beforehand, to test what is measured on it."""

import numpy as np
import rioxarray  # noqa: F401  (adds .rio)

import srstac
from srstac.plugin import Method, Needs, Options, Reconstruction
from srstac.stack.results import record_of
from testkit.shifted import stack_of


class Shows(Method[Options, None]):
    """Returns the image that it was made with, whatever the frames."""

    name = "shows"

    def __init__(self, image, halo_px=16):
        super().__init__(Options())
        self.image, self.halo_px = image, halo_px

    @property
    def needs(self):
        return Needs(halo_px=self.halo_px, restraint=False)

    def reconstruct(self, tile, state):
        rows, cols = (
            np.arange(start * tile.scale, (start + size) * tile.scale).clip(0, whole - 1)
            for start, size, whole in zip(
                tile.origin, tile.observations.anchor.shape[1:], self.image.shape[1:], strict=True
            )
        )
        return Reconstruction(self.image[:, rows[:, None], cols])


def measured(frames, method, crs=None, **settings):
    """The record of a run on (frame, band, y, x), with pixels of 10 units."""
    stack = stack_of(frames)
    stack = stack.rio.write_crs(crs) if crs else stack
    return record_of(srstac.super_resolve(stack, method, **settings))
