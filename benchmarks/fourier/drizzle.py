"""fourier and rbf beside drizzle followed by deconvolution: 8 frames of real Sentinel-2, at ×2.

Drizzle is given the true shifts, and the drop size and deconvolution that score best. Light and
ground do not change between frames, because it has no remedy for that.
"""

import time
from itertools import product
from unittest.mock import patch

import numpy as np
from drizzle.resample import Drizzle
from scipy import fft

from benchmarks.imagery import sentinel2
from benchmarks.measures import cpu_timed, psnr
from benchmarks.tables import print_table
from srstac import super_resolve
from srstac.plugin.registry import discover
from testkit.shifted import MTF, cubic, frames_of, pixels_of, stack_of

RUNS = {
    "`fourier`": ("fourier", {}),
    "`fourier`, `preset=paper`": ("fourier", {"preset": "paper"}),
    "`rbf`": ("rbf", {}),
    "`rbf`, `algorithm=edrbf`": ("rbf", {"algorithm": "edrbf"}),
    "`rbf`, `preset=paper`": ("rbf", {"preset": "paper"}),
}


def drizzled(frames, shifts, drop):
    _, bands, height, width = frames.shape
    outputs = [Drizzle(out_shape=(2 * height, 2 * width), disable_ctx=True) for _ in range(bands)]
    for frame, shift in zip(frames.astype("float32"), shifts, strict=True):
        y, x = 2 * (np.indices((height, width)) + shift[:, None, None]) + 0.5
        for output, band in zip(outputs, frame, strict=True):
            output.add_image(band, 1, np.dstack([x, y]), pixfrac=drop)
    images = np.array([output.out_img for output in outputs])
    return np.where(np.isnan(images), frames[0].repeat(2, 1).repeat(2, 2), images)


def deconvolved(images, drop, damping):
    """A Wiener filter for the sensor's blur, the drop and the output pixel, mirrored at borders."""
    fy, fx = np.ix_(*(np.arange(n, dtype="float32") / n for n in images.shape[1:]))
    down, across = (MTF ** (4 * f**2) * np.sinc(drop * f) * np.sinc(f / 2) for f in (fy, fx))
    gain = down * across / ((down * across) ** 2 + damping * (fy**2 + fx**2))
    return fft.idctn(fft.dctn(images.astype("float32"), axes=(1, 2)) * gain, axes=(1, 2))


def run_drizzle(frames, shifts, truth):
    images = {drop: drizzled(frames, shifts, drop) for drop in (0.5, 0.75, 1)}
    settings = product(images, (0.001, 0.003, 0.01, 0.03, 0.1))
    drop, damping = max(settings, key=lambda s: psnr(deconvolved(images[s[0]], *s), truth))
    pixels, seconds = cpu_timed(lambda: deconvolved(drizzled(frames, shifts, drop), drop, damping))
    return psnr(pixels, truth), seconds, seconds


def run_method(frames, truth, name, options):
    method, spent = discover().methods[name], []
    reconstruct = method.reconstruct

    def clocked(*args):
        start = time.thread_time()
        result = reconstruct(*args)
        spent.append(time.thread_time() - start)
        return result

    with patch.object(method, "reconstruct", clocked):
        result, seconds = cpu_timed(
            super_resolve, stack_of(frames), name, reference=0, options=options
        )
    return psnr(pixels_of(result), truth), sum(spent), seconds


if __name__ == "__main__":
    rng, scores, plain = np.random.default_rng(0), {}, []
    for truth in sentinel2(376):
        shifts = np.vstack([[0, 0], rng.uniform(-0.5, 0.5, (7, 2))])
        frames = frames_of(truth, 2, shifts, noise=0.001)
        plain.append(psnr(cubic(frames[0], 2), truth))
        scores.setdefault("drizzle, deconvolved", []).append(run_drizzle(frames, shifts, truth))
        for label, run in RUNS.items():
            scores.setdefault(label, []).append(run_method(frames, truth, *run))
    rows = [["cubic", f"{np.mean(plain):.2f}", "", ""]]
    for label, runs in scores.items():
        decibels, *seconds = np.transpose(runs)
        rows.append([label, f"{decibels.mean():.2f}", *(f"{np.median(s):.2f}" for s in seconds)])
    print_table(["Method", "PSNR, dB", "Fusion, CPU s", "Whole run, CPU s"], rows)
