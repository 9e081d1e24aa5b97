"""The cases of `quality.methods`. Each yields trials: frames as a user has them, and a score."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import rasterio
import xarray as xr

import srstac
from benchmarks.imagery import DATA, middle, read
from benchmarks.quality import scenes as quality_scenes
from benchmarks.scsr import scenes as scsr_scenes
from benchmarks.scsr.scenes import SCRATCH
from benchmarks.training_set import BANDS_10M, reflectance
from srstac.imaging import ForwardModel, Psf, interpolate
from srstac.imaging.forward import BackProjection
from srstac.validation.scores import RealTruth
from testkit.builders import SENTINEL2, make_item
from testkit.shifted import MTF

LANDSAT = {"platform": "landsat-8"}
NEAR_INFRARED, GREEN_AND_RED = ("rededge3", "nir08"), ("green", "red")
WINDOW_PX, SERIES_DATES, SIMULATED_PX, BORDER_PX = 200, 12, 320, 8


@dataclass(frozen=True)
class Trial:
    stack: xr.Dataset
    score: Callable  # of a result: dB over the baseline, one for each of the case's columns
    settings: dict = field(default_factory=dict)  # for `super_resolve`
    truth: RealTruth | None = None  # where that is a finer band


def items_of(frames, names, gsd_m, properties, finer=None):
    """Writes the frames to files, so that the sensor's profile applies as it does for a user."""
    folder = tempfile.mkdtemp(dir=SCRATCH.name)
    finer = {name: (pixels, gsd_m / 2) for name, pixels in (finer or {}).items()}
    return [
        make_item(
            folder, f"frame-{k}", dict(zip(names, frame, strict=True)) | finer,
            day=5 * k, gsd=gsd_m, properties=properties,
        )
        for k, frame in enumerate(frames)
    ]  # fmt: skip


def loaded(frames, names, gsd_m, properties, reference="frame-0", finer=None):
    items = items_of(frames, names, gsd_m, properties, finer)
    return srstac.load(items, [*names, *(finer or ())], reference=reference)


def pixels_of(result, names):
    return np.array([result[name].values for name in names])


def against_finer_band(frames, fine, is_landsat, guide=None):
    """The score of `srstac evaluate --finer-band`, on all of the first frame."""
    names, *sensor = (GREEN_AND_RED, 30, LANDSAT) if is_landsat else (NEAR_INFRARED, 20, SENTINEL2)
    truth = RealTruth.of(frames[0], fine)
    stack = loaded(frames, names, *sensor, finer=guide)
    settings = {"guide": [*(guide or ())]}
    return Trial(stack, lambda x: [truth.gain_db(pixels_of(x, names))], settings, truth)


def last_band_under(coarse_path, fine_path, shape):
    """The finer file's last band over this shape of the coarser one, NaN where it is 0."""
    with rasterio.open(coarse_path) as coarse, rasterio.open(fine_path) as fine:
        left, top = map(round, ~fine.transform @ (coarse.transform.c, coarse.transform.f))
        window = rasterio.windows.Window(left, top, 2 * shape[1], 2 * shape[0])
        counts = fine.read(fine.count, window=window, boundless=True, fill_value=0)
    return np.where(counts > 0, counts / 1e4, np.nan)


def sentinel2_pairs(guided):
    for path in sorted(DATA.glob("sentinel2/*_20m.tif")):
        coarse = reflectance(path)[2:4, :WINDOW_PX, :WINDOW_PX]
        fine = reflectance(path.with_name(path.name.replace("20m", "10m")))
        *visible, truth = fine[:, : 2 * WINDOW_PX, : 2 * WINDOW_PX]
        guide = dict(zip(BANDS_10M[:3], visible, strict=True)) if guided else None
        yield against_finer_band([coarse], truth, False, guide)


def one_date():
    yield from sentinel2_pairs(guided=False)
    yield from landsat_pairs()


def landsat_pairs():
    for folder in sorted(DATA.glob("landsat/*")):
        counts = np.concatenate([read(folder / name) for name in ("B3.tif", "B4.tif")])
        coarse = counts[:, :WINDOW_PX, :WINDOW_PX] * 2e-5 - 0.1
        pan = last_band_under(folder / "B4.tif", folder / "B8.tif", coarse.shape[1:])
        yield against_finer_band([coarse], pan, True)


def nearest_dates(dates):
    """Yields the indices of the date at each quartile of the clearest, and then of its nearest."""
    missing = np.isnan(dates).sum(axis=(1, 2, 3))
    clearest = np.flatnonzero(missing == missing.min())
    for shown in sorted({clearest[len(clearest) * quarter // 4] for quarter in (1, 2, 3)}):
        yield np.argsort(np.abs(np.arange(len(dates)) - shown), kind="stable")[:SERIES_DATES]


def series(sensor=""):
    for folder in sorted(DATA.glob(f"series/{sensor}*")):
        is_landsat = folder.name.startswith("landsat")
        coarse, fine, bands = ("30m", "15m", [1, 2]) if is_landsat else ("20m", "10m", [2, 3])
        paths = sorted(folder.glob(f"*_{coarse}.tif"))
        dates = np.array([reflectance(path)[bands] for path in paths])
        for order in nearest_dates(dates):
            shown = paths[order[0]]
            finer = shown.with_name(shown.name.replace(coarse, fine))
            truth = last_band_under(shown, finer, dates.shape[2:])
            yield against_finer_band(dates[order], truth, is_landsat)


def aerial():
    """Each band against the orthophoto's, and then blue and red less green."""

    def planes(bands):
        return [*bands, bands[0] - bands[1], bands[2] - bands[1]]

    def score(truths, result):
        made = planes(pixels_of(result, BANDS_10M))
        gains = [truth.gain_db(x[None]) for truth, x in zip(truths, made, strict=True)]
        return [np.mean(gains[:4]), np.mean(gains[4:])]

    for path in sorted(DATA.glob("aerial/*_10m.tif")):
        coarse = read(path) / 1e4
        fine = read(path.with_name(path.name.replace("10m", "truth"))) / 1e4
        pairs = zip(planes(coarse), planes(fine), strict=True)
        truths = [RealTruth.of(own[None], other, least_likeness=0) for own, other in pairs]
        stack = loaded([coarse], BANDS_10M, 10, SENTINEL2)
        yield Trial(stack, partial(score, truths), {"scale": 4})


def band_scores(result, truth):
    names = list(result.sr.record.quality.bands)
    exact = result[names].copy(data=dict(zip(names, truth, strict=True)))
    return srstac.evaluate(result, srstac.Truth(exact, register=False)).truth.bands.values()


def probav(folder=DATA):
    def score(case, result):
        (band,) = band_scores(result, case.truth)
        # ESA's peak is 65535 counts, and the frames are scaled by 16383.
        return [band.cpsnr_db + 20 * np.log10(65535 / 16383 / band.peak) - case.esa_cpsnr]

    for case in quality_scenes.probav(folder):
        stack = loaded(case.frames, ["red"], 300, {"platform": "proba-v"}, reference=None)
        yield Trial(stack, partial(score, case), {"scale": 3})


def over_baseline(truth, candidates):
    """In PSNR, over whichever of the candidates is best in each band."""
    inner = np.full_like(truth, np.nan)
    keep = np.s_[:, BORDER_PX:-BORDER_PX, BORDER_PX:-BORDER_PX]
    inner[keep] = truth[keep]
    least = np.sqrt(np.nanmean((np.array(candidates) - inner) ** 2, axis=(2, 3))).min(axis=0)
    return lambda x: [np.mean(20 * np.log10(least / [b.rmse for b in band_scores(x, inner)]))]


def deblurred(frame, scale, shifts_px=None):
    """Wiener filters of several strengths, given the true blur and the bands' true shifts."""
    sensor, bands = ForwardModel([Psf.gaussian(MTF)] * len(frame), scale), np.eye(len(frame))
    for noise in 2.0 ** np.arange(-6, 1):
        fine = BackProjection(sensor, bands, np.full(len(frame), noise), slope=2)(frame)
        yield fine if shifts_px is None else interpolate(fine, -scale * shifts_px[..., None, None])


def simulated(bands=BANDS_10M, scale=2, **settings):
    """By `srstac simulate`, from the middle of each Sentinel-2 scene."""
    for path in sorted(DATA.glob("sentinel2/*_10m.tif")):
        image = middle(read(path) / 1e4, SIMULATED_PX)[[BANDS_10M.index(name) for name in bands]]
        source, out = loaded([image], bands, 10, SENTINEL2), tempfile.mkdtemp(dir=SCRATCH.name)
        made = srstac.simulate(source, out, scale=scale, mtf=MTF, **settings)
        stack = srstac.load(srstac.search(made.catalog), bands, reference=made.reference)
        first = pixels_of(stack.isel(time=list(stack["id"].values).index(made.reference)), bands)
        shifts_px = np.array([made.record.frames[0].shift_px[name] for name in bands])
        score = over_baseline(image, list(deblurred(first, scale, shifts_px)))
        yield Trial(stack, score, {"scale": scale, "mtf": MTF})


def revisits():
    for case in quality_scenes.revisits(DATA):
        score = over_baseline(case.truth, list(deblurred(case.frames[0], 2)))
        yield Trial(loaded(case.frames, BANDS_10M, 20, SENTINEL2), score, {"mtf": MTF})


def reduced_with_guide(make, places):
    from benchmarks.scsr.pansharpening import mtf_glp

    for case in map(make, places):
        bands = np.concatenate([case.stack[name] for name in case.bands])
        sensor = ForwardModel([Psf.gaussian(case.stack[x].attrs["mtf"]) for x in case.bands], 2)
        injected = mtf_glp(case)
        missed = bands - sensor.observe(injected)
        fitted = [injected + BackProjection.uniform(sensor, x)(missed) for x in (0.01, 0.1)]
        yield Trial(case.stack, over_baseline(case.truth, fitted), {"guide": case.guide})


REAL = {
    ("One date",): one_date,
    ("Series",): series,
    ("Guided",): partial(sentinel2_pairs, guided=True),
    ("Aerial", "Colour"): aerial,
    ("PROBA-V",): probav,
}
SIMULATED = {
    ("Revisits",): revisits,
    ("Dates",): simulated,
    ("Regridded",): partial(simulated, regrid=True),
    ("Angles",): partial(simulated, ["red"], 4, kind="angles"),
    ("Single",): partial(simulated, frames=1),
    ("Bands",): partial(simulated, kind="bands", max_shift_px=0.5),
    ("Red edge",): partial(reduced_with_guide, scsr_scenes.red_edge, ["sweden", "virginia"]),
    ("Pan",): partial(reduced_with_guide, scsr_scenes.landsat, ["liverpool", "momotombo"]),
}
