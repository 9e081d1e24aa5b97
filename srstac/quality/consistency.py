"""Whether a result keeps the light, the colour and the position of its frames."""

from collections.abc import Sequence

import numpy as np

from srstac.imaging import Floats, crop
from srstac.quality.metrics import ergas_of, rase_of, spectral_angles_deg
from srstac.quality.sampling import MARGIN_PX, MIN_TRUST, Comparison
from srstac.quality.sums import Sums, figure, ratio, significant
from srstac.record import Consistency

MIN_TEXTURE = 25.0  # summed squared slope, in contrasts², that it takes to locate a frame


def consistency_sums(strip: Comparison, contrast: Floats) -> Sums:
    trusted = crop(strip.trust, MARGIN_PX) > MIN_TRUST
    trusted &= crop(strip.counted, MARGIN_PX)
    seen, predicted = (crop(a, MARGIN_PX) * trusted for a in (strip.values, strip.predicted))
    missed = predicted - seen
    angles = spectral_angles_deg(predicted.swapaxes(0, 1), seen.swapaxes(0, 1))
    angles = angles[trusted.all(axis=1) & np.isfinite(angles)]

    def by_band(values: Floats) -> Floats:
        return np.asarray(values.sum(axis=(0, 2, 3), dtype=float))

    # A shift s leaves the misfit slope · s, so these are the normal equations of each frame's s.
    unit = trusted / contrast[:, None, None]
    terms = np.stack([*(_slope(strip.predicted, *axis) for axis in ((1, 0), (0, 1))), missed], 1)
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
    return figure(_mean(sums, "error")[band])


def variance_lost(sums: Sums, band: int) -> float | None:
    """DIV: (the frames' variance − that of their prediction) / the frames' variance."""
    level, power, error, squared, product = (
        _mean(sums, name)[band]
        for name in ("level", "power", "error", "squared_error", "error_by_level")
    )
    gained = squared - error**2 + 2 * (product - level * error)
    variance = power - level**2
    return figure(-gained / variance) if variance > 1e-10 * power else None


def consistency(parts: Sequence[Sums], scale: int, pixel_m: float | None) -> Consistency | None:
    """From the sums of each grid, the finest first."""
    level, absolute, squared = (
        np.concatenate([_mean(sums, name) for sums in parts])
        for name in ("level", "absolute_error", "squared_error")
    )
    if not (known := np.isfinite(level)).any():
        return None
    finest = parts[0]
    error_px = _position_error_px(finest["position"]) if "position" in finest else None
    is_spectral = "angles" in finest and len(finest["level"]) > 1
    return Consistency(
        reflectance_error=significant(absolute[known].mean()),
        sam_deg=figure(ratio(*finest["angles"])) if is_spectral else None,
        ergas=figure(ergas_of(squared[known], level[known], scale)),
        rase=figure(rase_of(squared[known], level[known])),
        position_error_px=figure(error_px),
        position_error_m=figure(error_px * pixel_m) if error_px is not None and pixel_m else None,
    )


def _mean(sums: Sums, name: str) -> Floats:
    if "sampled" not in sums:
        return np.full(len(sums["seen"]), np.nan)
    return ratio(sums[name], sums["sampled"])


def _slope(images: Floats, dy: int, dx: int) -> Floats:
    """By the five-point rule, inside the margin."""
    near, far = (
        crop(images, MARGIN_PX, n * dy, n * dx) - crop(images, MARGIN_PX, -n * dy, -n * dx)
        for n in (1, 2)
    )
    return np.asarray((8 * near - far) / 12)


def _position_error_px(equations: Floats) -> float | None:
    """RMS over the frames, each weighted by the texture that it shows."""
    texture = np.linalg.eigvalsh(equations[..., :2])[:, 0]
    if not (usable := texture > MIN_TEXTURE).any():
        return None
    shifts_px = np.linalg.solve(equations[usable, :, :2], equations[usable, :, 2:])
    return float(np.sqrt(np.average((shifts_px**2).sum(axis=(1, 2)), weights=texture[usable])))
