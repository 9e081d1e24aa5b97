"""`--method auto`: the built-in method that scores best on input of this kind."""

from collections.abc import Sequence

import xarray as xr

AUTO = "auto"
RADAR_UNITS = ("linear power", "dB")


def choose_method(
    stack: xr.Dataset, bands: Sequence[str], guide: Sequence[str], device: str
) -> tuple[str, str]:
    """The method's name, and the reason."""
    frames = stack.sizes["time"]
    if guide:
        return "scsr", f"it takes real detail from the finer {', '.join(guide)}."
    if any(stack[name].attrs.get("units") in RADAR_UNITS for name in bands):
        return "fourier", "the bands are radar, and it models speckle."
    if frames == 1:
        return "magigan", "there is one frame, and its learned prior restores most from that."
    return "magigan", (
        f"it gets most from {frames} optical frames. It has a learned prior; "
        "abtv has none, and fourier is fastest."
    )
