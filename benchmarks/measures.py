"""Scores and clocks."""

import time

import cv2
import numpy as np
from threadpoolctl import threadpool_limits


def psnr(pixels, truth, peak=1):
    """The mean over bands, without a border of 8 pixels."""
    error = (pixels - truth)[:, 8:-8, 8:-8]
    return float(10 * np.log10(peak**2 / (error**2).mean(axis=(1, 2))).mean())


def wall_timed(function, *args, repeats=1, clock=time.perf_counter, **kwargs):
    """The result, and the least time in seconds."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        result = function(*args, **kwargs)
        seconds.append(clock() - start)
    return result, min(seconds)


def cpu_timed(function, *args, **kwargs):
    """As `wall_timed`, in CPU time over all threads, of which libraries start none."""
    cv2.setNumThreads(1)
    with threadpool_limits(1):
        return wall_timed(function, *args, clock=time.process_time, **kwargs)
