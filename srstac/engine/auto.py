"""`--method auto`: the built-in method that scores best on input of this kind."""

from collections.abc import Sequence

import xarray as xr

AUTO = "auto"
RADAR_UNITS = ("linear power", "dB")


def choose_method(stack: xr.Dataset, bands: Sequence[str], guide: Sequence[str]) -> tuple[str, str]:
    """The method's name, and the reason."""
    is_radar = any(stack[name].attrs.get("units") in RADAR_UNITS for name in bands)
    if guide:
        method = "scsr" if is_radar else "magigan"  # its network has seen no speckle
        return method, f"it takes most real detail from the finer {', '.join(guide)}."
    if is_radar:
        return "fourier", "the bands are radar, and it models their speckle."
    count = stack.sizes["time"]
    frames = "one optical frame" if count == 1 else f"{count} optical frames"
    return "magigan", (
        f"it restores most from {frames}. It uses a learned prior; abtv needs none, and fourier "
        "is about four times as fast."
    )
