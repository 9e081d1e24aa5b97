"""Halos and colour fringes: what sharpening adds when it goes further than the input supports."""

import cv2
import numpy as np

from srstac.imaging import Floats, Mask, block_mean, block_repeat, smooth, upsample
from srstac.quality.sums import Sums, figure, ratio

RINGING_SIGMA_PX = 0.3  # keeps ringing, and takes out most of any finer texture
COLOUR_SIGMAS_PX = (0.4, 0.7)  # between them lies the finest detail that the input has too
FLAT = 1e-5  # a rise under this share of the values is rounding
MIN_CORRELATION = 0.8  # of bands that are alike
LEAST_COLOUR = 0.01  # of the variance; near copies differ by their noise alone


def artefact_sums(anchor: Floats, pixels: Floats, counted: Mask) -> Sums:
    """From the input (band, y, x) and the result, both without gaps."""
    scale = pixels.shape[-1] // anchor.shape[-1]
    halos = [_halo_sums(*planes, scale) for planes in zip(anchor, pixels, counted, strict=True)]
    together, products = block_repeat(np.asarray(counted.all(axis=0)), scale), []
    for image in (upsample(anchor, scale), pixels):
        finer, coarser = (smooth(image, sigma_px * scale) for sigma_px in COLOUR_SIGMAS_PX)
        detail = ((finer - coarser) * together).reshape(len(image), -1).astype(float)
        products.append(detail @ detail.T)
    return {"halos": np.array(halos), "colours": np.array(products)}


def halo(sums: Sums, band: int) -> float | None:
    return figure(np.sqrt(ratio(*sums["halos"][band]))) if "halos" in sums else None


def fringes(sums: Sums) -> float | None:
    """Each band is compared with the one most like it. None if no two are alike."""
    if "colours" not in sums:
        return None
    spreads = np.sqrt(np.einsum("kbb->kb", sums["colours"])) + 1e-30
    before, after = sums["colours"] / spreads[:, None] / spreads[..., None]
    others = before - 2 * np.eye(len(before))
    bands = np.flatnonzero(others.max(axis=1) > MIN_CORRELATION)
    pairs = bands, others.argmax(axis=1)[bands]
    growth = (1 + LEAST_COLOUR - after[pairs] ** 2) / (1 + LEAST_COLOUR - before[pairs] ** 2)
    return figure(np.sqrt(growth).mean()) if len(bands) else None


def _halo_sums(plane: Floats, fine: Floats, counted: Mask, scale: int) -> tuple[float, float]:
    """A dip counts by the square of the rise beside it. A dark spot may get twice as deep."""
    spots = smooth(np.maximum(cv2.medianBlur(plane, 3) - plane, 0), 0.7)
    floor = cv2.resize(cv2.erode(plane, np.ones((3, 3), np.uint8)) - spots, fine.shape[::-1])
    dips = block_mean(np.maximum(floor - smooth(fine, RINGING_SIGMA_PX * scale), 0) ** 2, scale)
    rises = (cv2.dilate(plane, np.ones((5, 5), np.uint8)) - plane)[counted].astype(float) ** 2
    rises *= rises > (FLAT * np.abs(plane).max()) ** 2
    return float(dips[counted] @ rises), float(rises @ rises)
