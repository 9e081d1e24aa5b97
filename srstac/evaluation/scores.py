"""Scores against a truth, from sums that add up over the tiles of an image of any size."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from srstac.evaluation.models import BandScores, Scores
from srstac.evaluation.similarity import HALO_PX, offset_sums, q_map, scc_map, ssim_map
from srstac.imaging import Floats, crop
from srstac.quality.metrics import ergas_of, spectral_angles_deg

MAX_PSNR_DB = 200.0  # for a perfect match, as JSON has no infinity
_MEANS = ("bias", "spectral_distortion", "squared", "truth", "ssim", "scc", "q")


@dataclass(frozen=True, eq=False)
class Sums:
    means: Floats  # (band, one of _MEANS, count and sum)
    offsets: Floats  # (band, offset, count and sum and sum of squares)
    angles: Floats  # count and sum

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @classmethod
    def of(cls, image: Floats, truth: Floats, peaks: Sequence[float]) -> "Sums":
        """From (band, y, x) tiles with a halo of HALO_PX, NaN in gaps and beyond the image."""
        means = [_band_sums(*planes) for planes in zip(image, truth, peaks, strict=True)]
        offsets = [offset_sums(*planes) for planes in zip(image, truth, strict=True)]
        return cls(np.array(means), np.array(offsets), _summed(spectral_angles_deg(image, truth)))

    @classmethod
    def of_whole(cls, image: Floats, truth: Floats, peaks: Sequence[float]) -> "Sums":
        """From (band, y, x) images without a halo."""
        halo = [(0, 0), (HALO_PX, HALO_PX), (HALO_PX, HALO_PX)]
        image, truth = (np.pad(x, halo, constant_values=np.nan) for x in (image, truth))
        return cls.of(image, truth, peaks)

    def band(self, index: int, peak: float) -> BandScores:
        counted = dict(zip(_MEANS, self.means[index], strict=True))
        means = {name: total / count if count else None for name, (count, total) in counted.items()}
        count, total, squares = self.offsets[index].T
        # A sliver of overlap could be lucky.
        is_fair = count >= count.max() / 2
        variance = np.min((squares - total**2 / np.maximum(count, 1))[is_fair] / count[is_fair])
        squared = means.pop("squared") or 0.0
        return BandScores.model_validate(
            means
            | {"psnr_db": _decibels(squared, peak), "cpsnr_db": _decibels(variance, peak)}
            | {"rmse": np.sqrt(squared), "peak": peak}
        )

    def overall(self, peaks: Sequence[float], scale: int) -> Scores:
        bands = [self.band(index, peak) for index, peak in enumerate(peaks)]
        means = {
            name: np.mean(known) if (known := _known(bands, name)) else None
            for name in Scores.model_fields
        }
        count, total = self.means[:, _MEANS.index("truth")].T
        squared = np.array([band.rmse**2 for band in bands])
        count_of_angles, angles_deg = self.angles
        has_angles = len(bands) > 1 and count_of_angles
        return Scores.model_validate(
            means
            | {"rmse": np.sqrt(squared.mean()), "ergas": ergas_of(squared, total / count, scale)}
            | {"sam_deg": angles_deg / count_of_angles if has_angles else None}
        )


def _band_sums(image: Floats, truth: Floats, peak: float) -> list[Floats]:
    errors = image.astype(float) - truth
    compared = np.where(np.isnan(errors), np.nan, truth)
    local = ssim_map(image, truth, peak), scc_map(image, truth), q_map(image, truth)
    return [_summed(plane) for plane in (errors, np.abs(errors), errors**2, compared, *local)]


def _summed(plane: Floats) -> Floats:
    core = crop(plane, HALO_PX)
    known = np.isfinite(core)
    return np.array([np.count_nonzero(known), core.sum(dtype=float, where=known)])


def _known(bands: Sequence[BandScores], name: str) -> list[float]:
    return [value for band in bands if (value := getattr(band, name)) is not None]


def _decibels(squared_error: float, peak: float) -> float:
    return float(-10 * np.log10(max(squared_error / peak**2, 10 ** (-MAX_PSNR_DB / 10))))
