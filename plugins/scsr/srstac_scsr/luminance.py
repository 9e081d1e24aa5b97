"""The luminance of three bands, which the variant of that name codes in their place."""

from collections.abc import Sequence

import numpy as np

from srstac.imaging import Floats
from srstac.plugin import Band, UsageError

LUMA = {"red": 0.299, "green": 0.587, "blue": 0.114}  # ITU-R BT.601


def is_rgb(bands: Sequence[Band]) -> bool:
    return sorted(band.canonical_name for band in bands) == sorted(LUMA)


def luminance_weights(bands: Sequence[Band]) -> Floats:
    """Returns each band's weight in the luminance.

    Three bands other than red, green and blue count as a false-colour image, in the order given.
    """
    if len(bands) not in (1, 3):
        raise UsageError(
            f"variant=luminance takes one band or three, not {len(bands)}. Use variant=bands."
        )
    if len(bands) == 1:
        return np.ones(1, np.float32)
    if is_rgb(bands):
        return np.array([LUMA[band.canonical_name] for band in bands], np.float32)
    return np.array([*LUMA.values()], np.float32)
