"""The expected error of a result, for each input pixel's worth of it.

The variance is a weighted sum of things that can be seen without a truth. The weights come from
`python -m benchmarks.quality.calibration`, which makes twice the uncertainty hold 95% of errors.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from srstac.imaging import Floats, Mask, block_mean, fill_gaps, smooth
from srstac.plugin import DECIBELS, Scene, is_radar
from srstac.quality.consistency import MIN_TRUST, Residuals
from srstac.quality.metrics import Sums, significant
from srstac.schema import Phases

WEIGHTS = {
    "lost_detail": 0.36,
    "aliased_detail": 0.35,
    "landsat_aliases": 0.84,
    "hidden_detail": 0.012,
    "guided_detail": 0.054,
    "unexplained": 2.8,
    "noise": 0.007,
    "plain_noise": 11,
    "change": 7.5,
    # Radar, whose errors are factors.
    "radar_detail": 1.3,
    "radar_unexplained": 0.2,
    "speckle": 0.88,
}
# The weights were fitted with these as they are. No measurement of their own is on record.
PLAIN_SHARE = 0.15  # noise that is this much of the contrast's variance is no texture
DETAIL_SIGMA_PX = 0.7
GUIDE_SIGMA_PX = 0.4  # smooths the guide before its detail is compared
SPREAD_SIGMA_PX = 0.8
LIKENESS_SIGMA_PX = 1.5
SPECKLE_SIGMA_PX = 2.0
COVERAGE_STEP_PX = 16  # between the pixels in which the phases of raw samples are rated


def uncertainty(compared: Residuals, residuals: Floats, scene: Scene, enlargement: int) -> Floats:
    """Returns the expected error (band, y, x), as a standard deviation in the bands' units.

    `residuals` are the predicted frames less the real.
    """
    result = np.empty_like(compared.anchor)
    for band, terms in enumerate(variance_terms(compared, residuals, scene, enlargement)):
        variance = np.zeros_like(result[band])
        for name, term in terms.items():
            variance += np.float32(WEIGHTS[name]) * term
        np.sqrt(smooth(variance, SPREAD_SIGMA_PX), out=result[band])
    return result


def variance_terms(
    compared: Residuals, residuals: Floats, scene: Scene, enlargement: int
) -> Iterator[dict[str, Floats]]:
    """Yields the terms of `WEIGHTS` for a band at a time, which stays in the CPU's cache."""
    light = scene.radiometry
    scale = scene.scale * enlargement
    count = len(residuals)
    determined = float(scene.scale**2)
    if not scene.sampling:  # or every frame has a phase of its own
        determined *= _motion_coverage(scene.motion.nodes_px[:, 0], np.ones(count), scene.scale)
    is_composite = scene.reference is None and count > 1
    is_landsat = str(scene.frames[0].properties.get("platform")).lower().startswith("landsat")
    guide = None
    if compared.guide is not None:
        guide = _detail(smooth(fill_gaps(compared.guide), GUIDE_SIGMA_PX))
    for band, anchor in enumerate(compared.anchor):
        units = scene.bands[band].units
        if is_radar(units):
            yield _radar_terms(
                compared, band, units == DECIBELS, scale, scene.reference is not None
            )
            continue
        trust, missed = compared.trust[:, band], residuals[:, band]
        weighted = trust * light.reliability[:, band, None, None]
        total = weighted.sum(axis=0) + np.float32(1e-6)
        weighted *= missed
        own = _detail(anchor)
        guided = np.float32(0) if guide is None else _likeness(own, guide)
        detail = own**2 * (1 - guided)
        coverage = np.minimum(trust.sum(axis=0) + compared.other_views, determined) / scale**2
        terms = {
            # The finer the grid, the more of the ground's detail the sensor's blur has erased.
            "lost_detail": detail * (scale - 1),
            "hidden_detail": light.detail[band, band] * (scale - 1) * (1 - guided),
            # Where a guide shows what the band shows, less of that has to be guessed.
            "guided_detail": own**2 * (scale - 1) * guided,
            # Without frames at enough phases, finer detail passes for coarser.
            "aliased_detail": detail * (1 - coverage),
            # What all frames show and the result lacks is the method's own failing.
            "unexplained": (weighted.sum(axis=0) / total) ** 2,
        }
        if is_landsat:  # its cubic convolution mixes the aliases so that fewer can be undone
            terms["landsat_aliases"] = terms["aliased_detail"]
        if is_composite:  # it stands for every date of its period, so what differs counts
            terms["change"] = np.einsum("k...,k...", weighted, missed) / total
        else:  # a like sensor has noise of its own, and more, as smaller pixels catch less light
            terms["noise"] = noise = light.noise[band] ** 2
            # Texture passes for noise, except on calm ground.
            plain = min(noise / light.detail[band, band], PLAIN_SHARE)
            terms["plain_noise"] = scale**2 * noise * plain
        yield terms


def _radar_terms(
    compared: Residuals, band: int, is_in_db: bool, scale: int, has_reference: bool
) -> dict[str, Floats]:
    """Returns the terms of the error against the mean backscatter, without speckle.

    They are measured in dB, and returned in the band's squared units.
    """

    def in_db(values: Floats) -> Floats:
        if is_in_db:
            return values
        return 10 * np.log10(np.maximum(values, np.float32(1e-6)))

    level = block_mean(compared.pixels[band], compared.scale)
    missed = np.nan_to_num(in_db(compared.predicted[:, band]) - in_db(compared.raw[:, band]))
    weights = np.isfinite(compared.raw[:, band]).astype(np.float32)
    if has_reference:  # a date on which the ground had changed says nothing of its error
        weights *= compared.trust[:, band]
    missed *= weights
    count = weights.sum(axis=0).clip(1)
    terms = {
        "radar_detail": smooth(_detail(in_db(level)) ** 2, LIKENESS_SIGMA_PX) * (scale - 1),
        "radar_unexplained": (missed.sum(axis=0) / count) ** 2,
        "speckle": smooth((missed**2).sum(axis=0) / count**2, SPECKLE_SIGMA_PX),
    }
    if is_in_db:
        return terms
    unit = (level * np.float32(np.log(10) / 10)) ** 2
    return {name: term * unit for name, term in terms.items()}


def _detail(images: Floats) -> Floats:
    return images - smooth(images, DETAIL_SIGMA_PX)


def _likeness(detail: Floats, guide: Floats) -> Floats:
    """Returns the local share of the detail's variance that the most alike guide band explains."""
    shared, own, theirs = (
        smooth(x, LIKENESS_SIGMA_PX) for x in (guide * detail, detail**2, guide**2)
    )
    return np.asarray((shared**2 / (own * theirs + np.float32(1e-30))).max(axis=0).clip(0, 1))


def phase_coverage(shifts_px: Floats, shares: Floats, scale: int) -> float:
    """Returns the share of the aliases that frames determine, from 1 / scale² for one to 1.

    Each frequency of a frame is a sum of scale² aliases, turned by its shift. An eigenvalue of
    that system's normal matrix is 1 for a value that is known as well as one sample would give it.

    Args:
        shifts_px: (frame, 2, ...). The result is the mean over the places in the last axes.
        shares: How much of each frame is of use, as (frame,) or (place, frame).
        scale: The output pixels to an input pixel.
    """
    aliases = np.indices((scale, scale)).reshape(2, -1)
    places = shifts_px.reshape(len(shifts_px), 2, -1).transpose(2, 0, 1)
    system = np.exp(2j * np.pi * places @ aliases) * np.sqrt(shares)[..., None]
    known = np.linalg.eigvalsh(system.conj().swapaxes(1, 2) @ system) / scale**2
    return float(np.clip(known.clip(0, 1).mean(), 1 / scale**2, 1))


def _motion_coverage(nodes_px: Floats, shares: Floats, scale: int) -> float:
    """Returns the coverage over a few nodes of a motion (frame, 2, rows, cols)."""
    return phase_coverage(nodes_px[..., ::8, ::8], shares, scale)


def coverage_sums(strip: Residuals) -> Sums:
    """Adds up the coverage by the first band's raw samples, in pixels spread over the scene."""
    if strip.samples is None or len(strip.raw) == 1:
        return {}
    offsets_px = strip.samples.offsets_px[:, 0]
    is_trusted = strip.trust[:, 0] > MIN_TRUST
    return sample_coverage_sums(offsets_px, is_trusted, strip.counted[0], strip.origin, strip.scale)


def sample_coverage_sums(
    offsets_px: Iterable[Floats],
    is_trusted: Mask,
    counted: Mask,
    origin: tuple[int, int],
    scale: int,
) -> Sums:
    """Adds up the coverage by raw samples in a window.

    Args:
        offsets_px: Of each frame's samples, (2, y, x).
        is_trusted: Where each frame counts, (frame, y, x).
        counted: The pixels (y, x) that count.
        origin: The window's first row and column in the scene.
        scale: The output pixels to an input pixel.
    """
    rows, cols = (slice(-start % COVERAGE_STEP_PX, None, COVERAGE_STEP_PX) for start in origin)
    is_counted = counted[rows, cols]
    places_px = np.array([frame[:, rows, cols][:, is_counted] for frame in offsets_px])
    shares = is_trusted[:, rows, cols][:, is_counted]
    count = is_counted.sum()
    if not count:
        return {}
    coverage = phase_coverage(places_px, shares.T.astype(float), scale)
    return {"sample_coverage": np.array([coverage * count, count])}


def phases(
    ids: Sequence[str], nodes_px: Floats, shares: Floats, scale: int, sums: Sums
) -> Phases | None:
    """Says where the frames sampled and what scale that supports, or None for one frame.

    `nodes_px` is their motion in the first band, (frame, 2, rows, cols).
    """
    if len(ids) == 1:
        return None
    shifts_px = nodes_px.mean(axis=(2, 3))
    coverage = _motion_coverage(nodes_px, shares, scale)
    if "sample_coverage" in sums:
        coverage = float(np.divide(*sums["sample_coverage"]))
    offsets_px = ((shifts_px - shifts_px.round()).round(3) + 0.0).tolist()
    frames = zip(ids, offsets_px, shares, strict=True)
    return Phases(
        offsets_px={name: (dy, dx) for name, (dy, dx), share in frames if share},
        coverage=significant(coverage),
        supported_scale=round(scale * coverage**0.5, 2),
    )
