"""Examples whose truth is the scene itself, and whose frames are simulated from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from srstac.imaging import (
    Floats,
    Observations,
    block_mean,
    fill_gaps,
    interpolate,
    measure_radiometry,
    observe,
    smooth,
    upsample,
)
from srstac.imaging.pairs import Camera
from srstac.plugin import Guide, Scene
from srstac_magigan.evidence import Draft
from srstac_magigan.fusion import Fusion
from srstac_magigan.guidance import Guidance, Offer
from srstac_magigan.learning.examples import WINDOW_PX, Example, make_example, some_bands

# The model card describes the simulation. No measurement is on record for these, nor for the ranges
# of the random draws below.
MAX_FRAMES = 12
SERIES_SHARE = {2: 0.72, 3: 0.5, 4: 0.35}  # by scale; the rest have one frame
DATED_SHARE = 0.2  # of the series: those made from real dates, which bring their real change
GUIDED_SHARE = {False: 0.2, True: 0.05}  # of single frames, and of series
EXACT_SHARE = {False: 0.04, True: 0.65}  # of their cameras
POINTS_SHARE = 0.15  # of the windows; the places that there are show few ships or masts
LONE_BAND_SHARE = {2: 0.0, 3: 0.3, 4: 0.5}  # of the series; raw and multi-angle ones have few bands
MIN_CLEAR = 0.3  # the share of a window that its truth has to show
COMPOSITE_SHARE = 0.15  # of the series that are made from one date
RAW_BANDS_SHARE = 0.08  # of single frames: those whose bands lie apart by known shifts
REGRIDDED_SHARE = 0.3  # of the cameras that do not resample: their other frames are regridded
REFERENCE_GAPS_SHARE, GUIDE_GAPS_SHARE = 0.15, 0.1  # of the references, and of the guides
SPARED_BAND_SHARE = 0.6  # of the guided examples of all bands: those that give one up as a guide
BAND_GUIDE_SHARE = 0.7  # of the guides, if there are other bands; the rest are a pan band
COARSE_GUIDE_SHARE = 0.6  # of the guides at ×4: those that are only twice as fine as the bands
COARSE_GUIDE_BLUR_PX = 0.5  # is added to the blur of those


@dataclass(frozen=True, eq=False)
class SimulatedPairs:
    """A source of examples that records the scenes' pixels with random cameras."""

    scenes: Sequence[Scene]
    scale: int
    strength: float  # of fusion's prior
    layout: int
    series_share: float

    def __call__(self, rng: np.random.Generator) -> Example | None:
        """Returns an example from a random window, or None if that is too cloudy or flat."""
        scale = self.scale
        is_series = rng.random() < self.series_share
        dated = [scene for scene in self.scenes if len(scene.frames) > 2]
        scenes = self.scenes
        if dated and is_series and rng.random() < DATED_SHARE:
            scenes = dated
        dates, apart_px = random_window(scenes[by_size(scenes, rng)], WINDOW_PX * scale, rng)
        clear = np.isfinite(dates).mean(axis=(1, 2, 3))
        order = np.argsort(-clear + rng.uniform(0, 0.1, len(clear)))
        if clear[order[0]] < MIN_CLEAR:
            return None
        dates = dates[order]
        apart_px = (apart_px[order] - apart_px[order[0]]) / scale
        if rng.random() < POINTS_SHARE:
            dates = dates + bright_points(fill_gaps(dates[0]), rng)

        bands = some_bands(dates.shape[1], rng)
        if is_series and rng.random() < LONE_BAND_SHARE[scale]:
            bands = [rng.choice(bands)]
        is_guided = self.layout > 1 and rng.random() < GUIDED_SHARE[is_series]
        if is_guided and 1 < len(bands) == dates.shape[1] and rng.random() < SPARED_BAND_SHARE:
            bands.pop(rng.integers(len(bands)))  # a band to guide with
        count = 1
        if is_series:
            count = min(int(rng.integers(2, MAX_FRAMES + 3)), MAX_FRAMES)
        if len(dates) > 2:
            count = min(count, len(dates))
        is_composite = len(dates) == 1 and count > 2 and rng.random() < COMPOSITE_SHARE
        reference = None if is_composite else 0
        contrast = np.diff(block_mean(fill_gaps(dates[0, bands]), scale)).std(axis=(1, 2))
        if not contrast.min() > 0:
            return None
        camera = Camera.random(
            len(bands), scale, float(np.median(contrast)), EXACT_SHARE[is_series], rng
        )
        raw, offsets_px = _record(
            dates[:, bands], apart_px, camera, contrast, count, reference, rng
        )

        light = measure_radiometry([(raw, offsets_px)], 0, is_composite)
        frames = observe(raw, offsets_px, light, reference)
        fusion = Fusion(camera.psfs, light, scale, "cpu", self.strength, self.layout, MAX_FRAMES)
        fuses = count > 1 or bool(offsets_px.any()) or self.layout == 1
        fused = fusion.solve(frames) if fuses else upsample(frames.anchor, fusion.scale)
        offer = _offer(dates[0], bands, frames, camera, rng) if is_guided else None
        draft = Draft(fused, fuses, frames, fusion, reference, offer)
        return make_example(draft, dates[0, bands], self.layout)


def by_size(scenes: Sequence[Scene], rng: np.random.Generator) -> int:
    """Returns the index of a random scene.

    Large ones come more often, but do not drown the rest.
    """
    sizes = np.sqrt([scene.shape[0] * scene.shape[1] * len(scene.frames) for scene in scenes])
    return int(rng.choice(len(scenes), p=sizes / sizes.sum()))


def _record(
    dates: Floats,
    apart_px: Floats,
    camera: Camera,
    contrast: Floats,
    count: int,
    reference: int | None,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Returns frames (frame, band, y, x), and their offsets as registration would find them."""
    if camera.resampling:
        unrests, errors_px = [0, 0.3, 0.6], [0.015, 0.04, 0.08]
    else:
        unrests, errors_px = [0, 0, 0.3], [0.005, 0.015, 0.05]
    unrest = rng.choice(unrests) * rng.random()
    error_px = rng.choice(errors_px)
    others_regridded = camera.resampling is None and rng.random() < REGRIDDED_SHARE
    bands_px = np.zeros((1, 2))
    if count == 1 and rng.random() < RAW_BANDS_SHARE:
        bands_px = rng.uniform(-0.5, 0.5, (len(contrast), 2))

    raw, offsets_px = [], []
    for frame in range(count):
        date = frame % len(dates)
        shown = fill_gaps(dates[date])
        offset_px = bands_px
        own = camera
        if frame != reference:
            if len(dates) == 1:
                shown = changed(shown, unrest, rng)
            offset_px = rng.uniform(-0.5, 0.5, (1, 2))
            shifts_px = camera.band_shifts_px
            own = replace(camera, band_shifts_px=shifts_px * rng.normal(0.7, 0.7, 2))
        pixels = own.record(shown, offset_px, rng)
        if frame != reference:
            if others_regridded:
                left_px = rng.normal(0, 0.2, offset_px.shape).clip(-0.5, 0.5)
                pixels = interpolate(pixels, (left_px - offset_px)[..., None, None])
                offset_px = left_px
            pixels = weathered(pixels, contrast, rng)
            offset_px = offset_px + apart_px[date] + rng.normal(0, error_px, 2)
        elif rng.random() < REFERENCE_GAPS_SHARE:
            pixels[:, gaps(pixels.shape[1:], rng)] = np.nan
        raw.append(np.where(np.isnan(block_mean(dates[date], camera.scale)), np.nan, pixels))
        offsets_px.append(offset_px.clip(-0.5, 0.5)[..., None, None])
    return np.array(raw, np.float32), np.array(offsets_px, np.float32)


def _offer(
    ground: Floats, bands: list[int], frames: Observations, camera: Camera, rng: np.random.Generator
) -> Offer:
    """Simulates a guide and returns its offer.

    It is the other bands or a pan band, with a blur, a place and noise of its own.
    """
    others = [band for band in range(len(ground)) if band not in bands]
    pixels = fill_gaps(ground)
    scale = camera.scale
    if others and rng.random() < BAND_GUIDE_SHARE:
        pixels = pixels[others]
    else:
        pixels = np.tensordot(rng.dirichlet(np.ones(len(pixels))), pixels, 1)[None]
    is_coarse = scale == 4 and rng.random() < COARSE_GUIDE_SHARE
    ratio = scale
    blur_px = rng.uniform(0.2, 0.65)
    if is_coarse:
        ratio = 2
        blur_px += COARSE_GUIDE_BLUR_PX
    pixels = block_mean(smooth(pixels, blur_px), scale // ratio)
    pixels = interpolate(pixels, rng.normal(0, 0.12, (1, 2, 1, 1)))
    pixels += rng.normal(0, 1.5 * camera.noise * rng.random(), pixels.shape)
    if rng.random() < GUIDE_GAPS_SHARE:
        pixels[:, gaps(pixels.shape[1:], rng)] = np.nan
    pair = Guide([], pixels, ratio, (0, 0)).paired(frames, scale)
    return Guidance.fit([pair], camera.psfs, scale)(pair)


def gaps(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Returns a random mask (y, x) of cloud, or of what lies beyond the scene's edge."""
    if rng.random() < 0.5:
        return smooth_noise(rng, shape, 15) > 1.0
    return np.broadcast_to(np.arange(shape[1]) < rng.integers(shape[1] // 3), shape)


def smooth_noise(rng: np.random.Generator, shape: tuple[int, ...], length_px: float) -> Floats:
    """Returns random hills and hollows of about unit height."""
    nodes = rng.standard_normal([int(n / length_px) + 2 for n in shape], np.float32)
    return np.asarray(cv2.resize(nodes, shape[::-1], interpolation=cv2.INTER_CUBIC))


def random_window(scene: Scene, size_px: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Reads the dates (frame, band, y, x) of a random window, and their offsets (frame, 2).

    A scene that is too small is mirrored.
    """
    height, width = (min(n, size_px) for n in scene.shape)
    top, left = (int(rng.integers(n - min(n, size_px) + 1)) for n in scene.shape)
    frames = scene.read(top, left, height, width).observations
    widths = ((0, 0), (0, 0), (0, size_px - height), (0, size_px - width))
    return np.pad(frames.raw, widths, "symmetric"), frames.offsets_px.mean(axis=(1, 3, 4))


def bright_points(ground: Floats, rng: np.random.Generator) -> Floats:
    """Returns things smaller than a fine pixel and far above the contrast, to add to the ground.

    They are blurred as a like sensor would blur them.
    """
    count = rng.integers(4, 40)
    size_px = ground.shape[-1]
    places_px = rng.uniform(0, size_px, (2, count, 1))
    sigmas_px = rng.uniform(0.5, 0.85, (2, count, 1))
    rows, cols = np.exp(-0.5 * ((np.arange(size_px) - places_px) / sigmas_px) ** 2)
    height = np.median(np.diff(ground).std(axis=(1, 2))) * np.exp(rng.uniform(2, 5.5))
    heights = height * rng.lognormal(0, 0.6, count) * rng.lognormal(0, 0.12, (len(ground), count))
    return np.asarray((rows.T * heights[:, None]) @ cols, np.float32)


def changed(ground: Floats, unrest: float, rng: np.random.Generator) -> Floats:
    """Returns another date: some fields replaced, and every texture a little stronger or weaker."""
    size_px = ground.shape[-1]
    ground = ground.copy()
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


def weathered(pixels: Floats, contrast: Floats, rng: np.random.Generator) -> Floats:
    """Returns a frame in other light, with haze, and with NaN for masked cloud."""
    shape = pixels.shape[1:]
    mean = pixels.mean(axis=(1, 2), keepdims=True)
    pixels = mean + (pixels - mean) * rng.uniform(0.88, 1.12, mean.shape)
    pixels += np.median(contrast) * rng.random() * smooth_noise(rng, shape, rng.uniform(15, 60))
    return np.where(smooth_noise(rng, shape, 20) > rng.uniform(0.6, 2.5), np.nan, pixels)
