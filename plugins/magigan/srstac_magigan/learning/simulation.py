"""Coarser frames made from a scene's own pixels, which are then their truth."""

from dataclasses import dataclass

import cv2
import numpy as np

from srstac.imaging import Floats, Psf, block_mean, fill_gaps, interpolate, smooth
from srstac.imaging.operators import predict_frames
from srstac.plugin import Scene

SIZE_PX = 64  # of the coarse frames
MAX_FRAMES = 12


@dataclass(frozen=True, eq=False)
class Simulation:
    raw: Floats  # (frame, band, y, x)
    offsets_px: Floats  # as registration would find them, errors included
    psfs: list[Psf]
    reference: int | None
    truth: Floats  # (band, y × scale, x × scale), NaN where unknown


def simulate(scene: Scene, scale: int, rng: np.random.Generator) -> Simulation:
    """A scene's real dates lend their real change. A single date is changed at random."""
    dates, own_offsets_px = random_window(scene, SIZE_PX * scale, rng)
    if rng.random() < 0.35:
        dates = dates[:, [rng.integers(dates.shape[1])]]
    clear = np.isfinite(dates).mean(axis=(1, 2, 3))
    order = np.argsort(-clear + rng.uniform(0, 0.1, len(clear)))
    truth, ground = dates[order[0]], fill_gaps(dates[order[0]])
    contrast = np.diff(block_mean(ground, scale)).std(axis=(1, 2), keepdims=True)

    most = len(dates) if len(dates) > 1 else MAX_FRAMES
    count = min(most, MAX_FRAMES, 1 if rng.random() < 0.08 else int(rng.integers(3, 14)))
    is_composite = len(dates) == 1 and count > 2 and rng.random() < 0.15
    psfs = [Psf.gaussian(mtf) for mtf in rng.uniform(0.2, 0.33, len(ground))]
    noise = np.median(contrast) * np.exp(rng.uniform(np.log(0.02), np.log(0.35)))
    unrest, is_regridded = rng.choice([0, 0, 0.3]) * rng.random(), rng.random() < 0.3
    error_px = rng.choice([0.005, 0.015, 0.05])

    raw, offsets_px = [], []
    for frame in range(count):
        is_reference = frame == 0 and not is_composite
        date = order[frame % len(dates)]
        shown = fill_gaps(dates[date])
        if len(dates) == 1 and not is_reference:
            shown = _changed(shown, unrest, rng)
        offset_px = rng.uniform(-0.5, 0.5, (1, 2, 1, 1)).astype(np.float32) * (not is_reference)
        pixels = predict_frames(shown, psfs, offset_px[None], scale)[0]
        pixels += rng.normal(0, noise, pixels.shape)
        if not is_reference:
            if is_regridded:  # as most products are, which loses the phase
                left_px = rng.normal(0, 0.2, offset_px.shape).clip(-0.5, 0.5)
                pixels, offset_px = interpolate(pixels, left_px - offset_px), left_px
            pixels = _weathered(pixels, contrast, rng)
            apart_px = (own_offsets_px[date] - own_offsets_px[order[0]])[:, None, None] / scale
            offset_px = offset_px + apart_px + rng.normal(0, error_px, offset_px.shape)
        raw.append(np.where(np.isnan(block_mean(dates[date], scale)), np.nan, pixels))
        offsets_px.append(offset_px.clip(-0.5, 0.5))
    arrays = (np.asarray(array, np.float32) for array in (raw, offsets_px))
    return Simulation(next(arrays), next(arrays), psfs, None if is_composite else 0, truth)


def smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], length_px: float) -> Floats:
    """Random hills and hollows of about unit height."""
    nodes = rng.standard_normal([int(n / length_px) + 2 for n in shape], np.float32)
    return np.asarray(cv2.resize(nodes, shape[::-1], interpolation=cv2.INTER_CUBIC))


def random_window(scene: Scene, size_px: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Dates (frame, band, y, x), mirrored if the scene is small, and their offsets (frame, 2)."""
    height, width = (min(n, size_px) for n in scene.shape)
    top, left = (int(rng.integers(n - min(n, size_px) + 1)) for n in scene.shape)
    frames = scene.read(top, left, height, width).observations
    widths = ((0, 0), (0, 0), (0, size_px - height), (0, size_px - width))
    return np.pad(frames.raw, widths, "symmetric"), frames.offsets_px.mean(axis=(1, 3, 4))


def _changed(ground: Floats, unrest: float, rng: np.random.Generator) -> Floats:
    """Another date: some fields replaced, and every texture a little stronger or weaker."""
    size_px, ground = ground.shape[-1], ground.copy()
    for _ in range(rng.integers(3)):
        height, width = rng.integers(3, size_px // 4, 2)
        top, left, y, x = rng.integers(size_px - size_px // 4, size=4)
        source = ground[:, y : y + height, x : x + width]
        ground[:, top : top + height, left : left + width] = source.copy()
    if unrest:
        texture = ground - smooth(ground, 3.0)
        ground += unrest * texture * smooth_noise(rng, ground.shape[1:], 8)
        ground += unrest * np.roll(texture, rng.integers(1, 3, 2), (1, 2)) * rng.normal()
    return ground


def _weathered(pixels: Floats, contrast: Floats, rng: np.random.Generator) -> Floats:
    """Other light, haze, and masked cloud."""
    shape, mean = pixels.shape[1:], pixels.mean(axis=(1, 2), keepdims=True)
    pixels = mean + (pixels - mean) * rng.uniform(0.88, 1.12, mean.shape)
    pixels += np.median(contrast) * rng.random() * smooth_noise(rng, shape, rng.uniform(15, 60))
    return np.where(smooth_noise(rng, shape, 20) > rng.uniform(0.6, 2.5), np.nan, pixels)
