"""What a result is, and so which blur a method is to undo.

A result is what a like sensor with the finer pixels would have recorded. That sensor has the same
MTF at its own Nyquist frequency, so its blur is σ / scale, and what lies between it and the input
is σ √(1 − 1 / scale²). Undoing all of σ would give halos and negative reflectance.
"""

import numpy as np
import xarray as xr
from scipy import ndimage

from srstac.errors import UsageError
from srstac.imaging import Psf
from srstac.record import Blur

ASSUMED_MTF = 0.3
MTF_RANGE = (0.01, 0.9)
SHARPNESS_RANGE = (0.5, 1.5)
STATED = ("given", "measured")  # the sources of a blur that is undone as it is


def choose_blur(
    band: xr.DataArray,
    scale: int | None,
    mtf: float | None = None,
    measured: Psf | None = None,
    sharpness: float = 1.0,
) -> tuple[Psf, Blur]:
    """The blur to undo for pixels `scale` times finer, or with None the sensor's whole blur.

    A measured PSF wins over a given MTF, and that over what is known of the sensor. The first two
    are undone as they are. `sharpness` multiplies the width of any of them.
    """
    known = band.attrs
    source = known.get("mtf_source", "given" if "mtf" in known else "assumed")
    if measured:
        mtf, source = round(measured.mtf, 4), "measured"
    elif mtf is not None:
        source = "given"
    elif scale and "fitted_mtf" in known and source != "given":
        mtf, source = float(known["fitted_mtf"]), "fitted"
    else:
        mtf = float(known.get("mtf", ASSUMED_MTF))
    if not MTF_RANGE[0] <= mtf <= MTF_RANGE[1]:
        raise UsageError(
            f"The {source} MTF of {band.name!r}, {mtf}, is out of range. "
            f"Give {MTF_RANGE[0]} to {MTF_RANGE[1]}; 0.3 is typical."
        )
    if measured:
        psf = _widened(measured, sharpness)
    else:
        share = 1 - 1 / scale**2 if scale and source != "given" else 1  # of the variance
        psf = Psf.gaussian(float(np.clip(mtf ** (share * sharpness**2), *MTF_RANGE)))
    return psf, Blur(mtf=mtf, source=source, undone_mtf=round(psf.mtf, 4))


def _widened(psf: Psf, factor: float) -> Psf:
    if factor == 1:
        return psf
    shape = np.array(psf.values.shape)
    wider = shape + 2 * np.ceil(shape * max(factor - 1, 0) / 2).astype(int)
    corner = (shape - 1 - (wider - 1) / factor) / 2
    values = ndimage.affine_transform(psf.values, [1 / factor] * 2, corner, tuple(wider))
    return Psf(values / values.sum(), psf.oversampling)
