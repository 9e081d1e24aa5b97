"""Random products with a finer truth, from SRSTAC_DATA/training: real ones, and simulated ones.

Each kind is a function of a random generator, and of whether to take the places that are held out.
"""

from dataclasses import dataclass, replace
from functools import cache, partial

import cv2
import numpy as np
import rasterio
import xarray as xr
from scipy import fft, ndimage

from benchmarks import training_set as places
from benchmarks.imagery import read
from srstac.imaging import block_mean, fill_gaps, interpolate, smooth
from srstac.plugin import Guide
from srstac.stack.model import StackMetadata
from srstac.validation import pushbroom
from srstac_magigan.learning.simulation import (
    bright_points,
    changed,
    gaps,
    smooth_noise,
    weathered,
)

DATE_PX, SERIES_PX = 128, 96  # the sides of a simulated product
HIDDEN_BAND_PX = 128  # the side of a product with a hidden band
BAND_COUNTS, BAND_COUNT_SHARES = (1, 2, 3, 4, 6), (0.08, 0.17, 0.2, 0.45, 0.1)
SENSORS = {"sentinel-2": "sentinel-2", "landsat": "landsat-oli"}  # each lattice's profile
# Of a pixel's blur, as a variance along and across the track.
RAW_BLUR_SHARES = {"sentinel-2": np.array([0.92, 0.68]), "landsat": np.array([0.6, 0.6])}
MATCHED_FREQUENCY = 0.4  # in cycles per pixel; a blur of any shape has its usual transfer here
LANDSAT_SHARE = 0.12
STATED_SHARE = 0.12  # with the very blur that is stated, and bands that lie on each other
GUIDED_SHARE = 0.2
COMPOSITE_SHARE = 0.25  # of the aerial series
POINTS_SHARE = 0.1
PAINTED_SHARE = 0.2  # with things of rare colours, which the aerial ground has too few of
MOSAIC_SHARE = 0.06  # with a part that was resampled once more


@dataclass(frozen=True)
class Product:
    stack: xr.Dataset
    scale: int
    truth_names: tuple = ()  # of a real product's finer bands
    truths: np.ndarray | None = None  # of a simulated one, (band, y × scale, x × scale)
    guide: Guide | None = None
    hidden: xr.Dataset | None = None  # a real band whose raw samples are the truth

    def with_margins(self, margin_px):
        def padded(planes, ratio):
            widths = [(0, 0)] + [(ratio * margin_px,) * 2] * 2
            return np.pad(planes, widths, constant_values=np.nan)

        guide = self.guide and replace(self.guide, pixels=padded(self.guide.pixels, 2))
        return replace(self, truths=padded(self.truths, self.scale), guide=guide)


def real_chip(rng, held_out):
    """One date of Sentinel-2's 20 m bands, whose B07 and B8A have a truth in B08."""
    paths = places.files("chips/*_20m.tif", held_out) + places.files(
        "sentinel2/*_20m.tif", held_out
    )
    return _real_sentinel2([rng.choice(paths)], rng)


def real_town(rng, held_out):
    return _real_sentinel2([rng.choice(places.files("towns/*/*_20m.tif", False))], rng)


def real_series(rng, held_out):
    """The same, with some of the nearest other dates."""
    folder = rng.choice(["towns/liri", "series/sentinel2-farmland"], p=[0.75, 0.25])
    return _real_sentinel2(_near_dates(places.files(f"{folder}/*_20m.tif", False), rng), rng)


def real_hidden_band(rng, held_out):
    """Sentinel-2's 10 m bands without green, whose raw samples are a truth for blue and red."""
    if held_out or rng.random() < 0.5:
        paths = [rng.choice(places.files("chips/*_10m.tif", held_out))]
    else:
        folder = rng.choice(["towns/liri", "series/sentinel2-sydney"])
        paths = _near_dates(places.files(f"{folder}/*_10m.tif", False), rng)
    dates = np.array([places.reflectance(path) for path in paths])
    top, left = rng.integers(np.subtract(dates.shape[2:], HIDDEN_BAND_PX).clip(0) + 1)
    dates = dates[..., top : top + HIDDEN_BAND_PX, left : left + HIDDEN_BAND_PX]
    stack = _stack([(places.BANDS_10M, 10, dates)], "sentinel-2", reference=0)
    shown = ["blue", "red", "nir"][: rng.integers(2, 4)]
    return Product(stack[shown], 4, hidden=stack[["green"]].isel(time=[0]))


def real_landsat(rng, held_out):
    """A part of the Landsat scene, whose green and red have a truth in its pan band."""
    (folder,) = places.files("landsat/*", False)
    numbers = {"blue": 2, "green": 3, "red": 4, "nir08": 5, "swir16": 6, "swir22": 7}
    names = [x for x in numbers if x in ("green", "red") or rng.random() < 0.3]
    bands = np.concatenate([read(folder / f"B{numbers[name]}.tif") for name in names])
    top, left = rng.integers(np.subtract(bands.shape[1:], DATE_PX))
    bands = bands[None, :, top : top + DATE_PX, left : left + DATE_PX]
    pan = read(folder / "B8.tif")[None, :, 2 * top :, 2 * left :][..., : 2 * DATE_PX, : 2 * DATE_PX]
    grids = (names, 30, 2e-5 * bands - 0.1), (["pan"], 15, 2e-5 * pan - 0.1)
    stack = _stack(grids, "landsat-oli", reference=0)
    with rasterio.open(folder / "B4.tif") as coarse, rasterio.open(folder / "B8.tif") as fine:
        east_m, north_m = np.subtract(fine.transform @ (0, 0), coarse.transform @ (0, 0))
    stack = stack.assign_coords(x_15m=stack.x_15m + east_m, y_15m=stack.y_15m + north_m)
    return Product(stack, 2, ("pan",))


def _real_sentinel2(paths, rng):
    (names, size_m, coarse), finer = places.with_finer(paths)
    share = rng.choice([0, 0.5, 1], p=[0.4, 0.2, 0.4])
    is_kept = rng.random(len(names)) < share
    is_kept[[[2], [3], [2, 3]][rng.choice(3, p=[0.05, 0.1, 0.85])]] = True
    if is_kept.sum() == len(places.FINER):  # as many would be paired with their truths in order
        is_kept[is_kept.argmin()] = True
    kept = np.array(names)[is_kept].tolist(), size_m, coarse[:, is_kept]
    return Product(_stack([kept, finer], "sentinel-2", reference=0), 2, places.FINER)


def _near_dates(paths, rng):
    """Returns a random date, and then 1 to 11 others from near it."""
    first = rng.integers(len(paths))
    distances = np.abs(np.arange(len(paths)) - first) * rng.uniform(1, 2, len(paths))
    count = rng.choice([2, 3, 5, 8, 12], p=[0.1, 0.15, 0.2, 0.2, 0.35])
    return [paths[index] for index in np.argsort(distances)[:count]]


def _stack(grids, sensor, reference):
    """Makes the stack of a known sensor, as loading its files would."""
    stack = places.make_stack(*grids, reference=reference, sensor=sensor)
    metadata = StackMetadata.of(stack)
    for source in metadata.frames.values():
        source.sensor = sensor
    return stack.assign_attrs(metadata.as_attributes())


def aerial_date(rng, held_out):
    ground = _aerial_ground(4 * DATE_PX, rng, held_out)
    return _simulated(ground[None], 4, rng)


def aerial_series(rng, held_out):
    """Dates that differ in their colours, in their textures and in some fields."""
    ground = _aerial_ground(4 * SERIES_PX, rng, held_out)
    is_composite = rng.random() < COMPOSITE_SHARE
    unrest = rng.choice([0, 0.3, 0.7]) * rng.random() * (not is_composite)
    dates = [ground]
    for _ in range(rng.choice([1, 2, 4, 7])):
        colours = np.eye(len(ground)) + 0.3 * unrest * rng.normal(size=(len(ground),) * 2)
        dates.append(changed(np.tensordot(colours.astype("float32"), ground, 1), unrest, rng))
    return _simulated(np.array(dates), 4, rng, is_composite)


def satellite_date(rng, held_out):
    """Sentinel-2's 10 m bands as the ground, which have the colours and clouds of real scenes."""
    patterns = ["chips/*_10m.tif", "sentinel2/*_10m.tif", "towns/*/*_10m.tif"]
    paths = places.files(
        patterns[0] if held_out else rng.choice(patterns, p=[0.6, 0.2, 0.2]), held_out
    )
    return _simulated(_cropped([rng.choice(paths)], 2 * DATE_PX, rng), 2, rng)


def satellite_series(rng, held_out):
    """Real dates as the ground, which teach how it changes."""
    folder = rng.choice(["towns/liri", "series/sentinel2-sydney"])
    paths = _near_dates(places.files(f"{folder}/*_10m.tif", False), rng)[:8]
    return _simulated(_cropped(paths, 2 * SERIES_PX, rng), 2, rng)


def _cropped(paths, size_px, rng):
    dates = np.array([fill_gaps(places.reflectance(path).astype("float32")) for path in paths])
    height, width = (min(count, size_px) // 2 * 2 for count in dates.shape[2:])
    top, left = rng.integers(np.subtract(dates.shape[2:], (height, width)) + 1)
    return dates[..., top : top + height, left : left + width]


@cache
def _aerial_mosaics(held_out):
    return [x.astype("float32") for x in places.aerial_ground(held_out, mosaic_px=768)]


def _aerial_ground(size_px, rng, held_out):
    """Returns a turned and reduced window, so that no street or seam follows the pixels."""
    mosaics = _aerial_mosaics(held_out)
    sizes = np.array([min(mosaic[0].size, 800**2) for mosaic in mosaics])
    mosaic = mosaics[rng.choice(len(mosaics), p=sizes / sizes.sum())]
    zoom = 1 + rng.exponential(0.3)
    centre = rng.uniform(0.25, 0.75, 2) * mosaic.shape[:0:-1]
    warp = cv2.getRotationMatrix2D(tuple(centre), rng.uniform(0, 360), 1 / zoom)
    warp[:, 2] += size_px / 2 - centre
    # A sensor's pixels are softer than a mean of finer ones.
    softened = smooth(mosaic, np.sqrt((0.45 * zoom) ** 2 - 0.04))
    how = {"flags": cv2.INTER_LANCZOS4, "borderMode": cv2.BORDER_REFLECT}
    ground = np.array([cv2.warpAffine(x, warp, (size_px, size_px), **how) for x in softened])
    # Calm ground lies beside busy ground in a real scene.
    broad = smooth(ground, 12.0)
    calm = np.exp(rng.uniform(0, 0.6) * smooth_noise(rng, ground.shape[1:], size_px / 3))
    ground = broad + (ground - broad) * np.minimum(calm, 1)
    if rng.random() < POINTS_SHARE:
        ground += bright_points(ground, rng)
    return _painted(ground, rng) if rng.random() < PAINTED_SHARE else ground


def _painted(ground, rng):
    """Adds pools, tarpaulins and roofs: rectangles of any colour, up to seven input pixels long."""
    colours, cover = np.zeros_like(ground), np.zeros(ground.shape[1:], "float32")
    contrast = np.diff(block_mean(ground, 4)).std()
    for _ in range(rng.integers(5, 40)):
        centre_px, size_px = rng.uniform(0, len(cover), 2), rng.uniform(3, 28, 2)
        box = tuple(centre_px), tuple(size_px), rng.uniform(0, 180)
        corners = cv2.boxPoints(box).round().astype("int32")
        colour = ground.mean(axis=(1, 2)) + contrast * rng.normal(1, 3, len(ground))
        for plane, value in zip([*colours, cover], [*colour.clip(0.01), 1], strict=True):
            cv2.fillConvexPoly(plane, corners, float(value))
    return ground * (1 - smooth(cover, 0.6)) + smooth(colours, 0.6)


def _simulated(dates, scale, rng, is_composite=False):
    """Makes the product of the ground on some dates, (date, band, y, x)."""
    mix = _band_mix(dates.shape[1], rng)
    guide = _guide(dates[0], scale, rng) if rng.random() < GUIDED_SHARE else None
    dates = np.einsum("bk,dkyx->dbyx", mix, dates)
    camera = _Camera.random(dates.shape[1:], scale, rng)
    contrasts = np.diff(block_mean(dates[0], scale)).std(axis=(1, 2))
    frames = []
    for index, ground in enumerate(dates):
        shift_px = rng.normal(0, 0.3, 2) * (index > 0) * (not is_composite)
        frame = camera.record(ground, contrasts, shift_px, rng)
        if index and not is_composite:
            frame = weathered(frame, contrasts, rng)
        elif rng.random() < 0.1:
            frame[:, gaps(frame.shape[1:], rng)] = np.nan
        frames.append(frame)

    names = [f"band{index}" for index in range(len(mix))]
    grid = names, 20, np.array(frames)  # a size at which the engine expects the smear
    stack = _stack([grid], SENSORS[camera.lattice], reference=None if is_composite else 0)
    for name, mtf in zip(names, camera.mtfs, strict=True):
        stack[name].attrs |= {
            "mtf": mtf,
            "mtf_source": "given" if camera.is_stated else "published",
        }
    return Product(stack, scale, truths=dates[0], guide=guide)


def _band_mix(count, rng):
    """Returns (band, source): some of the sources, and bands that lie between them."""
    wanted = rng.choice(BAND_COUNTS, p=BAND_COUNT_SHARES)
    own = np.eye(count)[np.sort(rng.permutation(count)[:wanted])]
    if wanted == 2 and rng.random() < 0.5:
        own = own[[1, 1]]  # neighbours in the spectrum
    if wanted > 4 or (wanted > count and rng.random() < 0.3):
        own = np.vstack([own, rng.dirichlet(np.full(count, 0.5), wanted - count)])
    strays = rng.dirichlet(np.ones(count), len(own))
    shares = rng.uniform(0, 0.25, (len(own), 1)) * (wanted == 2 or rng.random() < 0.3)
    return (own + shares * (strays - own)).astype("float32")


def _guide(ground, scale, rng):
    """Returns some bands or a pan band at ×2, with a blur, a place and noise of their own."""
    if rng.random() < 0.5:
        pixels = ground[np.sort(rng.permutation(len(ground))[: rng.integers(1, 4)])]
    else:
        pixels = np.tensordot(rng.dirichlet(np.ones(len(ground))), ground, 1)[None]
    blur_px = rng.uniform(0.2, 0.55) + 0.45 * (scale > 2)
    pixels = block_mean(smooth(pixels, blur_px), scale // 2)
    pixels = interpolate(pixels, rng.normal(0, 0.1, (1, 2, 1, 1)))
    pixels += rng.normal(0, rng.uniform(0.03, 0.3) * np.diff(pixels).std(), pixels.shape)
    if rng.random() < 0.1:
        pixels[:, gaps(pixels.shape[1:], rng)] = np.nan
    return Guide([], pixels.astype("float32"), 2, (0, 0))


@dataclass(frozen=True)
class _Camera:
    """A push-broom sensor, which departs from the blur that is published for it."""

    lattice: str
    scale: int
    orbit: pushbroom.Orbit
    bend: np.ndarray
    mtfs: list
    is_stated: bool
    losses: np.ndarray  # (band, 2): −ln of the true transfer at the matched frequency
    exponent: float  # of the frequency in that; 2 is a Gaussian
    band_shifts_px: np.ndarray
    noisiness: float  # over a band's contrast

    @classmethod
    def random(cls, ground_shape, scale, rng):
        bands, shape = ground_shape[0], tuple(count // scale for count in ground_shape[1:])
        lattice = "landsat" if rng.random() < LANDSAT_SHARE else "sentinel-2"
        design, modules = pushbroom.DESIGNS[lattice], 1 + (rng.random() < 0.15)
        is_stated = rng.random() < STATED_SHARE
        mtfs = rng.uniform(0.22, 0.38) * (1 + rng.uniform(-0.16, 0.16, bands))
        share = 1 if is_stated else (1 - scale**-2) * RAW_BLUR_SHARES[lattice]
        losses = -share * np.log(mtfs[:, None]) * (2 * MATCHED_FREQUENCY) ** 2
        untidiness = 0.2 if is_stated else 1
        strays = rng.normal(0, 0.13) + rng.normal(0, 0.06, (bands, 1)) + rng.normal(0, 0.1, 2)
        shifts_px = rng.normal(0, rng.uniform(0.02, 0.1), (bands, 2))
        return cls(
            lattice=lattice,
            scale=scale,
            orbit=pushbroom.Orbit.random(design, shape, modules, rng),
            bend=rng.uniform(0, 0.25) * pushbroom.hills(shape, rng),
            mtfs=mtfs.tolist(),
            is_stated=is_stated,
            losses=losses * np.exp(untidiness * strays),
            exponent=2 + untidiness * rng.uniform(-0.3, 0.5),
            band_shifts_px=untidiness * (shifts_px - shifts_px.mean(axis=0)),
            noisiness=np.exp(rng.uniform(np.log(0.012), np.log(0.16))),
        )

    def record(self, ground, contrasts, shift_px, rng):
        """Returns one date's delivered pixels, (band, y, x)."""
        frame = []
        for band, lattice in enumerate(self.orbit.random_pass(len(ground), rng)):
            scan = pushbroom.Scan(lattice, self.orbit.shape, self.bend, self.orbit.design.kernel)
            spline = self._blurred_spline(ground[band], self.losses[band])
            seen_at = partial(self._seen_at, spline, shift_px + self.band_shifts_px[band])
            noise = self.noisiness * np.sqrt(contrasts[band] * np.median(contrasts))
            step = noise * rng.uniform(0.1, 1)
            frame.append(np.round(scan.product(seen_at, noise, rng) / step) * step)
        frame = np.array(frame, "float32")
        if rng.random() < MOSAIC_SHARE:
            left = rng.integers(frame.shape[-1] // 2, frame.shape[-1] - 8)
            wobble_px = np.full((1, 2, 1, 1), 0.5, "float32")
            frame[..., left:] = interpolate(interpolate(frame, wobble_px), -wobble_px)[..., left:]
        return frame

    def _blurred_spline(self, plane, losses):
        down, across = (np.arange(count) / (2 * count) for count in plane.shape)
        squares = np.add.outer(losses[0] * down**2, losses[1] * across**2) / losses.mean()
        radii = np.sqrt(squares) * self.scale / MATCHED_FREQUENCY
        spline = np.outer(*((2 + np.cos(2 * np.pi * axis)) / 3 for axis in (down, across)))
        transfer = np.exp(-losses.mean() * radii**self.exponent) / spline
        return fft.idctn(fft.dctn(plane) * transfer.astype("float32"))

    def _seen_at(self, spline, shift_px, places_px):
        fine_px = (places_px + shift_px[:, None] + 0.5) * self.scale - 0.5
        return ndimage.map_coordinates(spline, fine_px, mode="reflect", prefilter=False)
