"""Dense motion on simulated terrain parallax, beside OpenCV's DIS flow: RMS error and CPU time.

python -m benchmarks.magigan.motion
"""

import time

import cv2
import numpy as np

from benchmarks.imagery import sentinel2
from benchmarks.magigan.scenes import ANGLES, GROUND_PX, views
from srstac.imaging.dense import match_densely


def gotcha(fixed, moving):
    return match_densely(fixed, moving).shifts_px


def dis(fixed, moving, finest_scale=1):
    flow = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    flow.setFinestScale(finest_scale)
    pair = [np.clip(110 + 40 * (x - x.mean()) / x.std(), 0, 255) for x in (moving, fixed)]
    return np.moveaxis(flow.calc(*np.uint8(pair), None), -1, 0)[::-1]


def dis_at_full_resolution(fixed, moving):
    return dis(fixed, moving, finest_scale=0)


if __name__ == "__main__":
    cv2.setNumThreads(1)
    rng = np.random.default_rng(0)
    stacks = [views(ground[2], rng) for ground in sentinel2(GROUND_PX)]
    print("angle".ljust(24), *(f"{angle:5}" for angle in ANGLES[1::2]))
    for matcher in (gotcha, dis, dis_at_full_resolution):
        matcher(*stacks[0][0][:2])  # compiles
        start = time.process_time()
        errors = [[matcher(f[0], view) for view in f[1:]] - shifts[1:] for f, shifts in stacks]
        each_ms = 1000 * (time.process_time() - start) / (8 * len(stacks))
        squared = [(e[..., 4:-4, 4:-4] ** 2).sum(axis=1).reshape(4, -1).mean(1) for e in errors]
        by_angle = (f"{rms:.3f}" for rms in np.sqrt(np.mean(squared, axis=0)))
        print(matcher.__name__.ljust(24), *by_angle, f"px  {each_ms:.0f} ms a pair")
