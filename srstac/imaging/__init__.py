"""Numerics that methods share. Arrays in, arrays out; images are float32 (..., y, x).

The names listed here are kept from release to release, as are the modules that the page on
plugins lists.
"""

from srstac.cores import map_on_cores, one_blas_thread
from srstac.imaging.arrays import (
    Array,
    Floats,
    Mask,
    block_mean,
    block_repeat,
    crop,
    fold,
    pad,
    settle,
)
from srstac.imaging.blocks import WindowPair
from srstac.imaging.filters import convolve, fill_gaps, interpolate, local_mean, smooth, upsample
from srstac.imaging.forward import ForwardModel
from srstac.imaging.matching import estimate_motion
from srstac.imaging.motion import Motion, fit_motion
from srstac.imaging.observations import Lead, Observations, RawSamples, observe
from srstac.imaging.psf import Psf
from srstac.imaging.radiometry import Radiometry, measure_radiometry
from srstac.imaging.sampling import Sampling

__all__ = [
    "Array",
    "Floats",
    "ForwardModel",
    "Lead",
    "Mask",
    "Motion",
    "Observations",
    "Psf",
    "Radiometry",
    "RawSamples",
    "Sampling",
    "WindowPair",
    "block_mean",
    "block_repeat",
    "convolve",
    "crop",
    "estimate_motion",
    "fill_gaps",
    "fit_motion",
    "fold",
    "interpolate",
    "local_mean",
    "map_on_cores",
    "measure_radiometry",
    "observe",
    "one_blas_thread",
    "pad",
    "settle",
    "smooth",
    "upsample",
]
