"""Raw Sentinel-2 bands, which are really misregistered: their alignment, and hidden samples."""

import logging
from dataclasses import replace

import cv2
import numpy as np
from scipy import ndimage

from benchmarks.imagery import DATA, read, sentinel2
from benchmarks.tables import print_table
from srstac import super_resolve
from srstac.imaging import ForwardModel, observe, upsample
from srstac_abtv.method import Abtv
from srstac_abtv.options import AbtvOptions
from testkit.shifted import pixels_of, stack_of

BANDS = ("blue", "green", "red", "nir")
MTFS = (0.304, 0.276, 0.233, 0.222)
BLOCK_PX, BORDER_PX = 32, 16


def as_stack(image):
    stack = stack_of(image[None], BANDS, mtf_source="published")
    for band, mtf in zip(BANDS, MTFS, strict=True):
        stack[band].attrs["mtf"] = mtf
    return stack


def shifts_left(image, scale):
    """By band, each block's shift against red in input pixels, by OpenCV's ECC.

    Blocks in which the two do not look alike have none.
    """
    sigmas = [(0, sigma * scale, sigma * scale) for sigma in (0.8, 2.5)]
    detail = np.subtract(*(ndimage.gaussian_filter(image, sigma) for sigma in sigmas))
    # Near infrared inverts red's contrast in places, so its edges are compared.
    edges = ndimage.gaussian_gradient_magnitude(image, 0.7 * scale, axes=(1, 2))
    edges -= ndimage.gaussian_filter(edges, sigmas[1])
    starts = range(
        BORDER_PX * scale, image.shape[-1] - (BORDER_PX + BLOCK_PX - 1) * scale, BLOCK_PX * scale
    )
    found = {name: [] for name in BANDS if name != "red"}
    for top in starts:
        for left in starts:
            for name, shifts in found.items():
                planes, least = (edges, 0.5) if name == "nir" else (detail, 0.8)
                block = planes[:, top : top + BLOCK_PX * scale, left : left + BLOCK_PX * scale]
                try:
                    likeness, warp = cv2.findTransformECC(
                        block[BANDS.index("red")], block[BANDS.index(name)],
                        np.eye(2, 3, dtype="float32"), cv2.MOTION_TRANSLATION,
                    )  # fmt: skip
                except cv2.error:
                    continue
                if likeness > least:
                    shifts.append(np.hypot(*warp[:, 2]) / scale)
    return found


def alignment(images, scale):
    found = [shifts_left(image, scale) for image in images]
    by_band = (np.concatenate([image[band] for image in found]) for band in found[0])
    return [f"{np.median(x):.2f} / {np.sqrt(np.mean(x**2)):.2f}" for x in by_band]


class Capturing(Abtv):
    """Keeps the scene as the engine registered it."""

    def prepare(self, scene):
        self.scene = scene
        return super().prepare(scene)


def registered(image):
    super_resolve(as_stack(image), method := Capturing(AbtvOptions(iterations=1)))
    return method.scene


def reconstruct(scene, tile, bands, **options):
    """Of these bands alone."""
    light, frames = scene.radiometry, tile.observations
    light = replace(
        light, noise=light.noise[bands], detail=light.detail[np.ix_(bands, bands)],
        **{x: getattr(light, x)[:, bands] for x in ("gain", "bias", "misfit", "reliability")},
    )  # fmt: skip
    scene = replace(scene, bands=[scene.bands[band] for band in bands], radiometry=light)
    offsets_px = np.broadcast_to(frames.offsets_px, (1, 4, *frames.offsets_px.shape[2:]))[:, bands]
    tile = replace(tile, observations=observe(frames.raw[:, bands], offsets_px, light, 0))
    method = Abtv(AbtvOptions(**options))
    return method.reconstruct(tile, method.prepare(scene)).pixels


def resampled(tile):
    """With its bands moved onto one grid, as a ground segment would."""
    frames = tile.observations
    moved = np.where(np.isnan(frames.raw), np.nan, frames.anchor)
    return replace(tile, observations=replace(frames, raw=moved, offsets_px=0 * frames.offsets_px))


def hidden_errors(scene, variants):
    """By variant and band, the RMS error of predicting one in nine of that band's samples."""
    tile, everything = scene.read(0, 0, *scene.shape), list(range(len(BANDS)))
    real, sensor = tile.observations, ForwardModel([band.psf for band in scene.bands], scene.scale)
    hidden = np.s_[BORDER_PX:-BORDER_PX:3, BORDER_PX:-BORDER_PX:3]
    errors = {name: [] for name in variants}
    for band in everything:
        raw = real.raw.copy()
        raw[0, band][hidden] = np.nan
        given = replace(tile, observations=observe(raw, real.offsets_px, scene.radiometry, 0))
        for name, variant in variants.items():
            fine = np.broadcast_to(variant(scene, given, band), (4, *np.multiply(scene.shape, 2)))
            predicted = sensor.predict(np.ascontiguousarray(fine), real.offsets_px)
            errors[name].append(np.sqrt(np.mean((predicted - real.raw)[0, band][hidden] ** 2)))
    return errors


def jointly(**options):
    return lambda scene, tile, band: reconstruct(scene, tile, [0, 1, 2, 3], **options)


VARIANTS = {
    "Cubic interpolation": lambda scene, tile, band: upsample(tile.observations.anchor, 2),
    "Each band alone": lambda scene, tile, band: reconstruct(scene, tile, [band]),
    "All bands, resampled onto one grid": lambda scene, tile, band: jointly()(
        scene, resampled(tile), band
    ),
    "All bands at their own phases": jointly(),
}

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    chips = [read(path) for path in sorted(DATA.glob("sentinel2-l1b/*.tif"))]
    aligned = [pixels_of(super_resolve(as_stack(chip), "bicubic")) for chip in chips]
    rows = [
        ["As they come", *alignment(chips, 1)],
        ["Aligned", *alignment(aligned, 2)],
        ["ESA's own products", *alignment([x.astype("float32") for x in sentinel2(352)], 1)],
    ]
    print_table(["Median / RMS shift against red, px", "blue", "green", "nir"], rows)

    errors = [hidden_errors(registered(chip), VARIANTS) for chip in chips]
    cubic, rows = np.array([chip["Cubic interpolation"] for chip in errors]), []
    for name in VARIANTS:
        gains = 20 * np.log10(cubic / [chip[name] for chip in errors])
        rows.append([name, *(f"{gain:+.2f}" for gain in (*gains.mean(axis=0), gains.mean()))])
    print_table(["Hidden samples, dB", *BANDS, "Mean"], rows)
