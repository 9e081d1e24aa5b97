"""Scores a result on the raw samples of a band that it was not given, and estimates its true gain.

Those samples lie between the other bands' own, so they are a real truth for detail within a pixel.
The result and a cubic enlargement each predict them by a mix of bands, fitted anew in each cell.
"""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from srstac.imaging import Floats, Mask, Psf, local_mean, smooth
from srstac.imaging.scattered import predict_samples
from srstac.plugin import Scene
from srstac.quality.metrics import Sums
from srstac.schema import Gain

# From `python -m benchmarks.quality.verdicts --fit`, against the training scenes' finer bands.
WEIGHTS = {"new_detail_db": 0.91, "noise_db": -0.04, "has_all_samples": 1.25, "one": 0.7}
MARGIN_DB = 1.6  # twice the RMS error of that fit
MOST_PER_PREDICTED_DB = (
    4.0  # a result that predicts no better than interpolation has gained nothing
)

# All were chosen on the training scenes.
DETAIL_SIGMA_PX = 1.5
SOFTENING_SIGMAS_PX = (0.35, 0.7)
CELL_PX = 32
MIN_SAMPLES = 200  # in a cell, which is over ten for each term of the mix
_LEAST_SINGULAR = 1e-5  # of the largest value; the terms of a cubic enlargement are nearly alike


class HiddenSamples(NamedTuple):
    """The raw samples of the band that is hidden in a window."""

    values: Floats  # (y, x)
    offsets_px: Floats  # (2, y, x)
    is_counted: Mask  # (y, x)
    sigma_px: float  # the blur between a result and one of them


def likenesses(pixels: Floats, is_clear: Mask) -> Floats:
    """Returns the squared correlation (band, band) of the detail of pixels (band, y, x)."""
    detail = _detail(pixels, is_clear)[:, is_clear].astype(float)
    products = detail @ detail.T
    powers = np.outer(products.diagonal(), products.diagonal())
    return np.asarray(np.divide(products**2, powers, np.zeros_like(powers), where=powers > 0))


def hidden_band_sums(result: Floats, cubic: Floats, hidden: HiddenSamples) -> Sums:
    """Adds up the errors with which two fine images (band, y, x) predict the hidden samples."""
    wanted = _detail(hidden.values[None], hidden.is_counted)[0]
    cells = list(_cells(hidden.is_counted))
    if not cells:
        return {}
    errors = []
    for fine in (result, cubic):
        terms = _terms(fine, hidden)
        plain = sum(_misfit(terms[: len(fine), cell], wanted[cell]) for cell in cells)
        filtered = sum(_misfit(terms[:, cell], wanted[cell]) for cell in cells)
        errors.append([plain, filtered])
    count = sum(cell.sum() for cell in cells)
    return {"hidden_errors": np.array(errors), "hidden_samples": np.array([count], float)}


def gain(sums: Sums, scene: Scene) -> Gain | None:
    """Works out the gain from the sums of all windows, or returns None if none was checked."""
    if "hidden_errors" not in sums or not sums["hidden_errors"].all():
        return None
    own, cubic = sums["hidden_errors"]
    predicted_db, new_detail_db = 10 * np.log10(cubic / own)
    light = scene.radiometry
    terms = gain_terms(
        new_detail_db,
        noise_shares=light.noise / np.sqrt(light.detail.diagonal()),
        has_all_samples=bool(scene.sampling and sums["hidden_are_exact"].any()),
    )
    fitted_db = sum(WEIGHTS[name] * term for name, term in terms.items())
    return Gain(
        db=round(min(fitted_db, MOST_PER_PREDICTED_DB * predicted_db), 2) + 0.0,
        margin_db=MARGIN_DB,
        predicted_db=round(predicted_db, 2) + 0.0,
        new_detail_db=round(new_detail_db, 2) + 0.0,
        samples=int(sums["hidden_samples"][0]),
    )


def gain_terms(
    new_detail_db: float, noise_shares: Floats, has_all_samples: bool
) -> dict[str, float]:
    """Returns the terms of `WEIGHTS`.

    Args:
        new_detail_db: The gain on the hidden samples that no filter gives to interpolation.
        noise_shares: Each band's noise over its contrast, which limits what any method can gain.
        has_all_samples: Whether the method took raw samples that can all be had back, as
            Sentinel-2's can. The check sees too little of that gain, as it hides some.
    """
    return {
        "new_detail_db": new_detail_db,
        "noise_db": float(10 * np.log10(np.mean(np.square(noise_shares)))),
        "has_all_samples": float(has_all_samples),
        "one": 1.0,
    }


def _terms(fine: Floats, hidden: HiddenSamples) -> Floats:
    """Returns the detail (term, y, x) that the hidden samples would see of an image's bands.

    Filtered copies follow the bands. A mix of those sharpens, softens or moves the image.
    """
    scale = fine.shape[-1] // hidden.values.shape[-1]
    softened = [smooth(fine, sigma_px * scale) for sigma_px in SOFTENING_SIGMAS_PX]
    psf = Psf.gaussian(float(np.exp(-0.5 * (np.pi * hidden.sigma_px) ** 2)))
    places_px = np.broadcast_to(hidden.offsets_px, (1, len(fine), *hidden.offsets_px.shape))
    seen = [
        predict_samples(image, [psf] * len(fine), places_px)[0]
        for image in (fine, *softened, *np.gradient(fine, axis=(1, 2)))
    ]
    return _detail(np.concatenate(seen), hidden.is_counted)


def _detail(images: Floats, is_clear: Mask) -> Floats:
    weights = is_clear.astype(np.float32)
    known = np.where(is_clear, images, 0).astype(np.float32)
    return np.asarray((known - local_mean(known, weights, DETAIL_SIGMA_PX)) * weights)


def _cells(is_counted: Mask) -> Iterator[Mask]:
    """Yields the counted pixels of each cell that has enough."""
    spans = []
    for axis in (1, 0):
        (used,) = np.nonzero(is_counted.any(axis=axis))
        if not len(used):
            return
        cuts = np.linspace(used[0], used[-1] + 1, max(round(len(used) / CELL_PX), 1) + 1)
        spans.append([slice(*ends) for ends in pairwise(cuts.astype(int))])
    for rows, cols in product(*spans):
        cell = np.zeros_like(is_counted)
        cell[rows, cols] = is_counted[rows, cols]
        if cell.sum() >= MIN_SAMPLES:
            yield cell


def _misfit(terms: Floats, wanted: Floats) -> float:
    """Returns the squared error that is left by the best mix of the terms (term, sample)."""
    mix = np.linalg.lstsq(terms.T.astype(float), wanted, rcond=_LEAST_SINGULAR)[0]
    return float(((wanted - mix @ terms) ** 2).sum())
