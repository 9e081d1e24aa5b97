"""Stage 1: shadows that only one of two images has are lifted, so that they can be matched."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from srstac.imaging import Floats, fill_gaps, smooth
from srstac_magigan.matching.segments import dark_side

# No measurement is on record for these.
MAX_LIGHT = 0.8  # a segment with more of its partner's light than this is no shadow
MIN_PIXELS = 12
MIN_SIGNAL_TO_NOISE = 1.5  # below it no texture is left to recover
DARKNESS_GAIN = 10  # turns a share of light into the graph cut's units
FAINTEST = 0.01  # in contrasts: the least brightness or spread that is divided by
PENUMBRA_SIGMA_PX = 0.6


@dataclass(frozen=True, eq=False)
class Pairing:
    """The segments in which an image is darker than another, each compared with that one's."""

    labels: np.ndarray  # (y, x); 0 is the bright rest
    light: Floats  # by label: its share of the partner's brightness
    texture: Floats  # by label: its standard deviation
    features: Floats  # (label, feature), for the SVM
    is_darker: np.ndarray  # by label


def pair_segments(image: Floats, partner: Floats, contrast: float) -> Pairing:
    """Finds the segments in which an image is darker than its partner, and compares them.

    Both images are registered, and in the same light outside their shadows.
    """
    both = np.isfinite(image) & np.isfinite(partner)
    image, partner = fill_gaps(np.stack([image, partner])).astype(float)
    darkness = DARKNESS_GAIN * (MAX_LIGHT - image / np.maximum(partner, FAINTEST * contrast))
    labels, count = ndimage.label(dark_side(image, darkness, contrast) & both)
    inner = np.where(ndimage.binary_erosion(labels), labels, 0).ravel()  # edges are half lit
    pixels = np.bincount(inner, minlength=count + 1)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.bincount(inner, values.ravel(), count + 1) / pixels.clip(1))

    own, other = mean(image), mean(partner)
    floor = (FAINTEST * contrast) ** 2
    own_spread = np.sqrt(np.maximum(mean(image**2) - own**2, floor))
    other_spread = np.sqrt(np.maximum(mean(partner**2) - other**2, floor))
    correlation = (mean(image * partner) - own * other) / (own_spread * other_spread)
    light = np.clip(own / np.maximum(other, FAINTEST * contrast), 0.05, 2)
    # A shadow dims the texture just as it dims the mean. A ploughed field does not.
    unlike = np.abs(np.log(own_spread / other_spread / light))
    features = np.column_stack([correlation, unlike, np.log(light), np.log1p(pixels) / 4])
    is_darker = (light < MAX_LIGHT) & (pixels >= MIN_PIXELS) & (own > 0)
    is_darker[0] = False
    return Pairing(labels, light, own_spread, features, is_darker)


def shadow_light(
    image: Floats, partner: Floats, contrast: float, noise: float, svm: Floats
) -> Floats:
    """Returns the share of the light that reaches each pixel: what to divide the image by.

    `svm` is the weights of a linear classifier, the intercept last.
    """
    pairs = pair_segments(image, partner, contrast)
    is_shadow = pairs.is_darker & (pairs.features @ svm[:-1] + svm[-1] > 0)
    is_lifted = is_shadow & (pairs.texture > MIN_SIGNAL_TO_NOISE * noise)
    return smooth(np.where(is_lifted, pairs.light, 1)[pairs.labels], PENUMBRA_SIGMA_PX)
