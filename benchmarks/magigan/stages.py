"""What each stage of magigan is worth: dB over bicubic, and the share of invented detail.

python -m benchmarks.magigan.stages [CASE]...
"""

import logging
import sys

import numpy as np

from benchmarks.magigan import scenes
from srstac.imaging import crop
from srstac.quality.metrics import correctness_shares

PARTS = {
    "GPT alone": {"refine": False},
    "GAN alone": {"fuse": False},
    "both": {},
    "both, realism=1": {"realism": 1},
    "preset=paper": {"preset": "paper"},
}


def flipped(**options):
    return {f"{name}={value}": {name: value} for name, value in options.items()}


CASES = {
    "probav": PARTS,
    "dates": PARTS | flipped(consistent=False, segments=True),
    "angles": PARTS | flipped(consistent=False, segments=True, dense="off"),
    "noisy_angles": {"both": {}} | flipped(denoise=True),
    "moving_shadows": {"both": {"dense": "on"}, "deshadow": {"dense": "on", "deshadow": True}},
    "cloud_deck": {"both": {"dense": "on"}, "seeds=False": {"dense": "on", "seeds": False}},
    "terraces": {"both": {}} | flipped(segments=True),
}


def aligned(truth, image, is_real):
    """A real truth is moved by whole pixels and in brightness to fit, as in ESA's cPSNR."""
    if not is_real:
        return truth
    moved = (np.roll(truth, np.subtract(shift, 3), (1, 2)) for shift in np.ndindex(7, 7))
    truth = min(moved, key=lambda t: np.nanvar((t - image)[:, 8:-8, 8:-8]))
    return truth - np.nanmean(truth - image)


def scores(case, image, plain):
    truths = [aligned(case.truth, x, case.reference is None) for x in (image, plain)]
    image, plain, truth, plain_truth = (crop(x, case.rim_px) for x in (image, plain, *truths))
    gaps = 0 * (image + plain)
    errors = [
        np.nanmean((e + gaps) ** 2, axis=(1, 2)) for e in (plain - plain_truth, image - truth)
    ]
    invented = correctness_shares(plain, image, truth).hallucination
    return np.mean(10 * np.log10(errors[0] / errors[1])), invented


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name in sys.argv[1:] or CASES:
        cases = list(getattr(scenes, name)(np.random.default_rng(0)))
        plains = [case.run("bicubic") for case in cases]
        for row, options in ({"bicubic": None} | CASES[name]).items():
            images = plains if options is None else [case.run(**options) for case in cases]
            gain, invented = np.mean(list(map(scores, cases, images, plains)), axis=0)
            print(f"{name:16} {row:18} {gain:+.2f} dB  {invented:.1%} invented", flush=True)
