"""Makes a finer image show what a frame shows: in its place, in its light, and without change.

A frame is `coarse`, (band, y, x), and the image `fine`, (band, y × scale, x × scale). Both have NaN
in their gaps. They are compared as the `sensor` would see the image.
"""

from itertools import pairwise

import numpy as np
from scipy import ndimage
from scipy.optimize import lsq_linear

from srstac.imaging import (
    Floats,
    ForwardModel,
    Mask,
    WindowPair,
    block_mean,
    block_repeat,
    estimate_motion,
    fill_gaps,
    local_mean,
    upsample,
)

# These were set by reasoning, and benchmarks.magigan.own_pairs scores them together.
BROAD_SIGMAS_PX = (1.0, 4.0)  # light is matched between these blurs, above aliasing and below haze
DETAIL_SIGMAS_PX = (0.7, 2.5)  # and change is looked for between these
LIGHT_SIGMA_PX = 3.0  # what is smoother in a difference is the light of the image's own day
TONE_SEGMENTS = 5
TONE_QUANTILES = (0.005, 0.995)  # beyond these, the curve goes on straight
TONE_STIFFNESS = 0.03  # the cost of a bend, as a share of the image's contrast
ROUNDS = 3  # of matching light and then finding change
CHANGE_SIGMA_PX = 1.5  # over which the two are compared
FLAT_SHARE = 0.1  # of the usual power of detail; ground with less shows no change
# The misfit is 0 for equal detail and 1 for unrelated. Change has several times the usual one.
CHANGE_FACTOR = 6
CHANGE_MISFITS = (0.05, 0.3)  # the least and the most of that limit; 0.3 is a correlation of 0.7
MIN_KEPT_PX = 512  # fewer cannot fix a tone curve


def shared(coarse: Floats, fine: Floats) -> Mask:
    """Marks the input pixels (y, x) that both saw whole, in all bands."""
    scale = fine.shape[-1] // coarse.shape[-1]
    return np.asarray(np.isfinite(coarse + block_mean(fine, scale)).all(axis=0))


def likeness(coarse: Floats, fine: Floats, sensor: ForwardModel) -> Floats:
    """Correlates broad detail, which a pixel's shift leaves alike: (frame's band, image's band)."""
    known = shared(coarse, fine)
    both = np.concatenate([coarse, sensor.observe(fill_gaps(fine))])
    detail = _between(both, known, BROAD_SIGMAS_PX)[:, known].astype(float)
    detail /= np.linalg.norm(detail, axis=1, keepdims=True) + 1e-30
    return np.asarray(detail[: len(coarse)] @ detail[len(coarse) :].T)


def measure_shift(coarse: Floats, fine: Floats, sensor: ForwardModel) -> Floats | None:
    """Returns the (dy, dx), in input pixels, at which to read the image so that it fits the frame.

    It is None if the two show nothing in common.
    """
    seen = np.where(shared(coarse, fine), sensor.observe(fill_gaps(fine)), np.nan)
    motion = estimate_motion([WindowPair(coarse, seen, (0, 0))], coarse.shape[1:])
    return None if motion is None else -motion.mean_px


def as_truth(coarse: Floats, fine: Floats, sensor: ForwardModel) -> Floats:
    """Returns an aligned image in the frame's light, with NaN where the ground has changed.

    Change would mislead the light, and other light would pass for change, so they take turns.
    """
    known = shared(coarse, fine)
    filled = fill_gaps(fine)
    kept = known
    for _ in range(ROUNDS):
        if kept.sum() < MIN_KEPT_PX:
            return np.full_like(fine, np.nan)
        matched = kept  # elsewhere the light is only a guess
        truth = in_light_of(coarse, filled, matched, sensor)
        kept = known & ~changed(coarse, sensor.observe(truth), known)
    return np.where(block_repeat(kept & matched, sensor.scale), truth, np.nan)


def in_light_of(coarse: Floats, fine: Floats, kept: Mask, sensor: ForwardModel) -> Floats:
    """Gives an image without gaps the frame's tones and its smooth light, by the `kept` pixels."""
    sensors = (ForwardModel([psf], sensor.scale) for psf in sensor.psfs)
    bands = zip(coarse, fine, sensors, strict=True)
    toned = np.stack([_toned(band, plane, kept, own) for band, plane, own in bands])
    lacking = np.nan_to_num(coarse - sensor.observe(toned))
    level = lacking[:, kept].mean(axis=1)[:, None, None]  # which holds far from any kept pixel too
    light = level + local_mean(lacking - level, kept.astype(np.float32), LIGHT_SIGMA_PX)
    return toned + upsample(light, sensor.scale)


def _toned(band: Floats, plane: Floats, kept: Mask, sensor: ForwardModel) -> Floats:
    """Applies the rising curve by which a plane's broad detail best explains the band's.

    The curve is fitted through the blur, as the mean of display values is not that of the light.
    A term for the curvature takes up what the sensor's true blur differs from the stated one.
    """
    ramps = _ramps(plane, block_repeat(kept, sensor.scale))
    seen = sensor.observe(ramps[:, None])[:, 0]
    planes = np.stack([band, ndimage.laplace(seen.sum(axis=0)), *seen])
    detail = _between(planes, kept, BROAD_SIGMAS_PX)[:, kept].astype(float)
    wanted, terms = detail[0], detail[1:].T
    own_contrast, contrast = np.linalg.norm(terms[:, 1:].sum(axis=1)), np.linalg.norm(wanted)
    if not (own_contrast and contrast):
        return np.zeros_like(plane)

    bends = TONE_STIFFNESS * np.diff(np.eye(TONE_SEGMENTS + 1)[1:], axis=0)
    system = np.concatenate([terms / own_contrast, bends])
    targets = np.pad(wanted / contrast, (0, len(bends)))
    least = [-np.inf, *[0] * TONE_SEGMENTS]
    weights = lsq_linear(system, targets, (least, np.inf), method="bvls").x
    # A regression flattens the image by what the two do not share, which would teach blur.
    weights *= contrast / (np.linalg.norm(terms @ weights) + 1e-30)
    return np.tensordot(weights[1:], ramps, 1).astype(np.float32)


def _ramps(plane: Floats, counted: Mask) -> Floats:
    """Splits a plane into its parts within equal ranges of value, (segment, y, x)."""
    darkest, brightest = np.quantile(plane[counted], TONE_QUANTILES)
    knots = np.linspace(darkest, brightest, TONE_SEGMENTS + 1)
    ends = pairwise([-np.inf, *knots[1:-1], np.inf])
    ramps = np.stack([plane.clip(low, high) for low, high in ends])
    return np.asarray(ramps - knots[:-1, None, None], np.float32)


def changed(coarse: Floats, seen: Floats, known: Mask) -> Mask:
    """Marks the pixels (y, x) around which two images of one light show other detail."""
    ours, theirs = (_between(x, known, DETAIL_SIGMAS_PX) for x in (coarse, seen))
    weights = known.astype(np.float32)
    power = local_mean(ours**2 + theirs**2, weights, CHANGE_SIGMA_PX)
    floor = FLAT_SHARE * np.median(power[:, known], axis=1)[:, None, None] + 1e-30
    misfits = local_mean((ours - theirs) ** 2, weights, CHANGE_SIGMA_PX) / (power + floor)
    misfit = misfits.mean(axis=0)
    limit = np.clip(CHANGE_FACTOR * np.median(misfit[known]), *CHANGE_MISFITS)
    return np.asarray(ndimage.binary_dilation(known & (misfit > limit)))


def _between(images: Floats, known: Mask, sigmas_px: tuple[float, float]) -> Floats:
    """Returns the detail of the known pixels that lies between two blurs."""
    values, weights = np.nan_to_num(images), known.astype(np.float32)
    finer, coarser = (local_mean(values, weights, sigma_px) for sigma_px in sigmas_px)
    return finer - coarser
