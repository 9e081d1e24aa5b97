"""Whether a result explains its frames, and keeps their light, colour and position."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from srstac.catalog.conversion import POSSIBLE
from srstac.imaging import Floats, ForwardModel, Mask, Observations, block_mean, crop, pad
from srstac.imaging.observations import DELIVERED_WORTH, RawSamples
from srstac.imaging.scattered import predict_samples
from srstac.plugin import Scene, Tile
from srstac.quality.metrics import (
    Sums,
    ergas_of,
    rase_of,
    ratio,
    rounded_or_none,
    significant,
    spectral_angles_deg,
)
from srstac.schema import Consistency

# No measurement of these is on record. benchmarks.quality.cost times what the strips cost.
MIN_TRUST = 0.25  # below it a pixel has had next to no say
STRIP_PX = 32
MARGIN_PX = 8
SAMPLE_PX = 150_000  # an area up to twice this size is measured whole
MAX_STRIDE = 16
MIN_STRIPS = 3
MIN_TEXTURE = 25.0  # summed squared slope, in contrasts², that it takes to locate a frame
FLAT = 1e-10  # a variance under this share of the mean square is rounding


def strip_stride(height_px: int, area_px: float) -> int:
    """Returns n, such that one strip in every n is enough to measure a scene."""
    stride = min(area_px // SAMPLE_PX, height_px // (MIN_STRIPS * STRIP_PX))
    return int(np.clip(stride, 1, MAX_STRIDE))


@dataclass(frozen=True, eq=False)
class Residuals:
    """A result beside its frames, in a window with `MARGIN_PX` around the pixels that count."""

    origin: tuple[int, int]  # of the margin, in the scene
    scale: int
    counted: Mask  # (band, y, x): with data, in the tile's core and in the area of interest
    raw: Floats  # this and the next three are as in `Observations`
    values: Floats
    trust: Floats
    anchor: Floats
    predicted: Floats  # (frame, band, y, x): the result as each frame would see it
    pixels: Floats  # (band, y × scale, x × scale): the result
    guide: Floats | None = None  # (guide band, y, x): its mean in each input pixel
    samples: RawSamples | None = None  # then `predicted` − `values` is the misfit to these
    other_views: Floats | float = 0.0  # (y, x): the trust in dates that are solved with these

    @classmethod
    def of(
        cls, tile: Tile, scene: Scene, pixels: Floats, halo_px: int, inside: Mask
    ) -> "Residuals":
        """Predicts a tile's frames from its result.

        Args:
            tile: The tile, with its halo.
            scene: Its scene.
            pixels: The result, (band, y × scale, x × scale), with the halo.
            halo_px: The halo's width, in input pixels.
            inside: The pixels (y, x) of the tile's core that lie in the area of interest.
        """
        frames = tile.observations
        scale = tile.scale
        excess = halo_px - MARGIN_PX

        def fitted(array: Any, factor: int = 1) -> Any:
            margin = excess * factor
            if margin < 0:
                return pad(array, -margin, "edge")
            return crop(array, margin)

        pixels = fitted(pixels, scale)
        predicted = predict(scene, pixels, fitted(frames.as_sampled().offsets_px))
        samples = None
        if frames.samples:
            samples = RawSamples(*map(fitted, frames.samples))
            predicted += fitted(frames.values) - samples.values
        guide = None
        if tile.guide:
            guide = fitted(block_mean(tile.guide.pixels, tile.guide.ratio))
        return cls(
            origin=(tile.origin[0] + excess, tile.origin[1] + excess),
            scale=scale,
            counted=fitted(frames.seen) & pad(inside, MARGIN_PX),
            raw=fitted(frames.raw),
            values=fitted(frames.values),
            trust=fitted(frames.trust),
            anchor=fitted(frames.anchor),
            predicted=predicted,
            pixels=pixels,
            guide=guide,
            samples=samples,
            other_views=fitted(frames.other_dates.views) if frames.other_dates else 0.0,
        )

    @property
    def is_compared(self) -> Mask:
        """The pixels (frame, band, y, x) that count, are trusted, and hold a sample."""
        trusted = (self.trust > MIN_TRUST) & self.counted
        if self.samples:
            return trusted & (self.samples.worth > 0)
        return trusted

    def strips(self, stride: int) -> Iterator["Residuals"]:
        """Yields one strip in every `stride`. They lie on the scene, whatever its tiles."""
        rows = self.origin[0] + np.arange(self.counted.shape[1])
        chosen = (rows // STRIP_PX % stride == stride // 2) & self.counted.any(axis=(0, 2))
        ends = np.flatnonzero(np.diff(chosen)) + 1  # the margin is never chosen, so they pair up
        for top, bottom in ends.reshape(-1, 2).tolist():
            yield self._rows(top - MARGIN_PX, bottom + MARGIN_PX)

    def _rows(self, top: int, bottom: int) -> "Residuals":
        """Cuts out these rows, which include a margin of their own. The guide is left out."""
        counted = self.counted[:, top:bottom].copy()
        counted[:, :MARGIN_PX] = counted[:, -MARGIN_PX:] = False
        rows = np.s_[..., top:bottom, :]
        return Residuals(
            origin=(self.origin[0] + top, self.origin[1]),
            scale=self.scale,
            counted=counted,
            raw=self.raw[rows],
            values=self.values[rows],
            trust=self.trust[rows],
            anchor=self.anchor[rows],
            predicted=self.predicted[rows],
            pixels=self.pixels[:, top * self.scale : bottom * self.scale],
            samples=self.samples and RawSamples(*(array[rows] for array in self.samples)),
        )


def predict(scene: Scene, pixels: Floats, offsets_px: Floats) -> Floats:
    """Returns what frames would record of a result: their raw samples, if the scene has any."""
    if scene.sampling:
        return predict_samples(pixels, scene.sampling.psfs[: len(pixels)], offsets_px)
    sensor = ForwardModel([band.psf for band in scene.bands], scene.scale)
    return sensor.predict(pixels, offsets_px)


def support(observations: Observations) -> NDArray[np.uint8]:
    """Counts the frames behind each input pixel, in the band with data that has fewest."""
    counts = (observations.trust > MIN_TRUST).sum(axis=0)
    if observations.other_dates:
        counts += np.round(observations.other_dates.views).astype(counts.dtype)
    counts = np.clip(counts, 1, 255)
    fewest = np.where(observations.seen, counts, 255).min(axis=0)
    return np.asarray(fewest * observations.seen.any(axis=0), np.uint8)


def misfit_sums(compared: Residuals, residuals: Floats) -> Sums:
    """Adds up the squared residuals and the pixels behind them, by frame and band."""
    trusted = (compared.trust > MIN_TRUST) & compared.counted
    is_compared = compared.is_compared if compared.samples else trusted
    kept = residuals * is_compared
    sums = {
        "squared": np.einsum("kbyx,kbyx->kby", kept, kept).sum(axis=2, dtype=float),
        "trusted": _counts(trusted),
        "seen": compared.counted.sum(axis=(1, 2), dtype=float),
    }
    if compared.samples:
        is_clear = np.isfinite(compared.raw) & compared.counted
        is_raw = is_clear & (compared.samples.worth != DELIVERED_WORTH)
        sums["compared"] = _counts(is_compared)
        sums["raw_samples"] = np.stack([_counts(is_raw), _counts(is_clear)], axis=-1).sum(axis=1)
    return sums


def _counts(pixels: Mask) -> Floats:
    """Counts the true pixels of each frame and band."""
    return np.array([[np.count_nonzero(band) for band in frame] for frame in pixels], float)


def misfit(sums: Sums, frame: int | slice, band: int) -> float | None:
    """Returns the RMS difference between result and frames, over trusted pixels."""
    counts = sums.get("compared", sums["trusted"])
    mean_square = ratio(sums["squared"][frame, band].sum(), counts[frame, band].sum())
    return rounded_or_none(np.sqrt(mean_square))


def consistency_sums(strip: Residuals, contrast: Floats) -> Sums:
    """Adds up a strip's errors of light, colour and position. `contrast` is by band."""
    trusted = crop(strip.is_compared, MARGIN_PX)
    seen, predicted = (crop(a, MARGIN_PX) * trusted for a in (strip.values, strip.predicted))
    missed = predicted - seen
    angles = spectral_angles_deg(predicted.swapaxes(0, 1), seen.swapaxes(0, 1))
    angles = angles[trusted.all(axis=1) & np.isfinite(angles)]

    def by_band(values: Floats) -> Floats:
        return np.asarray(values.sum(axis=(0, 2, 3), dtype=float))

    # A shift s leaves the misfit slope · s, so these are the normal equations of each frame's s.
    unit = trusted / contrast[:, None, None]
    terms = np.stack([_slope(strip.predicted, 1, 0), _slope(strip.predicted, 0, 1), missed], 1)
    terms = (terms * unit[:, None]).reshape(len(terms), 3, -1).astype(float)
    return {
        "sampled": trusted.sum(axis=(0, 2, 3), dtype=float),
        "level": by_band(seen),
        "power": np.einsum("kbyx,kbyx->b", seen, seen, dtype=float),
        "error": by_band(missed),
        "absolute_error": by_band(np.abs(missed)),
        "squared_error": by_band(missed * missed),
        "error_by_level": by_band(missed * seen),
        "angles": np.array([angles.sum(dtype=float), angles.size]),
        "position": terms[:, :2] @ terms.swapaxes(1, 2),
    }


def bias(sums: Sums, band: int) -> float | None:
    """Returns the mean difference in a band: the result's prediction less the frames."""
    return rounded_or_none(_mean(sums, "error")[band])


def impossible_levels(sums: Sums, units: Mapping[str, str | None]) -> Iterator[str]:
    """Yields a warning for each band whose mean is ruled out by its units, which are by band."""
    for (name, unit), level in zip(units.items(), _mean(sums, "level"), strict=True):
        lowest, highest = POSSIBLE.get(unit or "", (-np.inf, np.inf))
        if level < lowest or level > highest:
            yield (
                f"The band {name!r} has a mean {unit} of {level:.3g}, which cannot be. "
                "Its scale or offset is probably wrong (--radiometry)."
            )


def variance_lost(sums: Sums, band: int) -> float | None:
    """Returns DIV: (the frames' variance − that of their prediction) / the frames' variance."""
    level, power, error, squared, product = (
        _mean(sums, name)[band]
        for name in ("level", "power", "error", "squared_error", "error_by_level")
    )
    gained = squared - error**2 + 2 * (product - level * error)
    variance = power - level**2
    if variance > FLAT * power:
        return rounded_or_none(-gained / variance)
    return None


def consistency(parts: Sequence[Sums], scale: int, pixel_m: float | None) -> Consistency | None:
    """Works out the consistency from the sums of each grid, the finest first."""
    level, absolute, squared = (
        np.concatenate([_mean(sums, name) for sums in parts])
        for name in ("level", "absolute_error", "squared_error")
    )
    known = np.isfinite(level)
    if not known.any():
        return None
    finest = parts[0]
    error_px = error_m = sam_deg = None
    if "position" in finest:
        error_px = _position_error_px(finest["position"])
    if error_px is not None and pixel_m:
        error_m = error_px * pixel_m
    if "angles" in finest and len(finest["level"]) > 1:
        sam_deg = ratio(*finest["angles"])
    return Consistency(
        reflectance_error=significant(absolute[known].mean()),
        sam_deg=rounded_or_none(sam_deg),
        ergas=rounded_or_none(ergas_of(squared[known], level[known], scale)),
        rase=rounded_or_none(rase_of(squared[known], level[known])),
        position_error_px=rounded_or_none(error_px),
        position_error_m=rounded_or_none(error_m),
    )


def _mean(sums: Sums, name: str) -> Floats:
    """Returns a sum's mean by band, or NaN if no strip was sampled."""
    if "sampled" not in sums:
        return np.full(len(sums["seen"]), np.nan)
    return ratio(sums[name], sums["sampled"])


def _slope(images: Floats, dy: int, dx: int) -> Floats:
    """Returns the slope along (dy, dx) by the five-point rule, inside the margin."""
    near, far = (
        crop(images, MARGIN_PX, n * dy, n * dx) - crop(images, MARGIN_PX, -n * dy, -n * dx)
        for n in (1, 2)
    )
    return np.asarray((8 * near - far) / 12)


def _position_error_px(equations: Floats) -> float | None:
    """Returns the RMS shift over the frames, each weighted by the texture that it shows."""
    texture = np.linalg.eigvalsh(equations[..., :2])[:, 0]
    usable = texture > MIN_TEXTURE
    if not usable.any():
        return None
    shifts_px = np.linalg.solve(equations[usable, :, :2], equations[usable, :, 2:])
    return float(np.sqrt(np.average((shifts_px**2).sum(axis=(1, 2)), weights=texture[usable])))
