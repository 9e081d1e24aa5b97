"""Young's shift estimator beside scikit-image and OpenCV, on real Sentinel-2 red at 128² pixels."""

import cv2
import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

from benchmarks.imagery import sentinel2
from benchmarks.measures import cpu_timed
from benchmarks.tables import print_table
from srstac.imaging import WindowPair, estimate_motion
from srstac.imaging.young import young_motion
from testkit.shifted import frames_of


def ours(estimator):
    def estimate(fixed, moving):
        motion = estimator([WindowPair(fixed[None], moving[None], (0, 0))], fixed.shape)
        return motion.mean_px if motion else np.inf

    return estimate


def filled(image):
    return np.nan_to_num(image, nan=np.nanmean(image))


def scikit_image(fixed, moving):
    return phase_cross_correlation(fixed, filled(moving), upsample_factor=100)[0]


def ecc(fixed, moving):
    """Started at the whole-pixel shift, with clouds and a margin around them masked."""
    warp = np.eye(2, 3, dtype="float32")
    warp[::-1, 2] = -phase_cross_correlation(fixed, filled(moving))[0]
    clear = ~ndimage.binary_dilation(np.isnan(moving), iterations=3)
    stop = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, 1e-6)
    try:
        _, warp = cv2.findTransformECC(
            fixed, filled(moving), warp, cv2.MOTION_TRANSLATION, stop, clear.astype("uint8"), 5
        )
    except cv2.error:
        return np.inf
    return -warp[::-1, 2]


def pairs(troubled):
    """Trouble is haze, masked cloud over a fifth of the frame, and change in a tenth."""
    rng = np.random.default_rng(0)
    for scene in sentinel2(256):
        ground, later = scene[2:3], scene[2:3].copy()
        if troubled:
            later[:, 120:200, 100:180] = ground[:, :80, :80]
        for shift in rng.uniform(-2, 2, (12, 2)):
            fixed, moving = (
                frames_of(g, 2, [s], 0)[0, 0] for g, s in ((ground, (0, 0)), (later, shift))
            )
            if troubled:
                haze, cloud = ndimage.gaussian_filter(rng.normal(size=(2, 128, 128)), (0, 10, 10))
                moving = 1.1 * moving + 0.004 * haze / haze.std()
                moving[cloud > np.quantile(cloud, 0.8)] = np.nan
            yield *np.float32(rng.normal([fixed, moving], 0.001)), shift


ESTIMATORS = {
    "Young": ours(young_motion),
    "srstac's default, block matching": ours(estimate_motion),
    "scikit-image, upsampled 100 times": scikit_image,
    "OpenCV ECC": ecc,
}

if __name__ == "__main__":
    cases, rows = [list(pairs(troubled)) for troubled in (False, True)], []
    for label, estimate in ESTIMATORS.items():
        cells, times = [], []
        for case in cases:
            found, seconds = zip(*(cpu_timed(estimate, *pair) for *pair, _ in case), strict=True)
            errors = [np.linalg.norm(f - shift) for f, (*_, shift) in zip(found, case, strict=True)]
            cells.append(f"{np.median(errors):.3f} / {np.max(errors):.3f}")
            times += seconds
        rows.append([label, *cells, f"{1000 * np.median(times):.0f}"])
    print_table(["Error in pixels, median / worst", "Clean", "Cloud and change", "CPU ms"], rows)
