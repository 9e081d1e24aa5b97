"""Landsat's temperature over Flathead Lake, reduced from 90 m to 270 m and restored, in kelvin.

This is a simulation, as no finer truth is at hand. Settings were chosen on the northern half, so
the southern one judges. The real scene then shows how well a result gives back its input.
"""

import logging
import tempfile
from datetime import UTC, datetime

import numpy as np
import pystac
from scipy import ndimage

import srstac
from benchmarks.imagery import DATA
from benchmarks.tables import print_table
from srstac.imaging import block_mean, block_repeat, fill_gaps, smooth, upsample
from testkit.builders import write_raster

SCENE = DATA / "training/landsat/flathead"
REFLECTIVE = ["blue", "green", "red", "nir", "swir16", "swir22"]
SIDE_PX = 621  # whole samples of 270 m
FOOTPRINT_SIGMA_PX = 100 / 30 / 2.355  # of a Gaussian that is 100 m wide at half its height


def clear_bands(folder):
    """Returns the scene's temperature (y, x) and reflectance (band, y, x), NaN where masked."""
    srstac.import_files(SCENE, folder)
    stack = srstac.load(srstac.search(folder), ["lwir11", *REFLECTIVE])
    heat, *light = (band.values[0, :SIDE_PX, :SIDE_PX] for band in stack.values())
    return heat, np.array(light)


def result_of(source, **settings):
    with tempfile.TemporaryDirectory() as out:
        srstac.run(source, out, bands="lwir11", **settings)
        return srstac.open(out).lwir11.values


def restored(heat, heat_m, light, light_m):
    """Runs on an item with these bands and pixel sizes, and returns the guide's grid."""
    item = pystac.Item("a", None, None, datetime(2015, 6, 4, tzinfo=UTC), {"platform": "landsat-8"})
    bands = {"lwir11": (heat, heat_m, "kelvin")}
    bands |= {name: (x, light_m, "1") for name, x in zip(REFLECTIVE, light, strict=True)}
    with tempfile.TemporaryDirectory() as folder:
        for name, (pixels, gsd, unit) in bands.items():
            path = write_raster(f"{folder}/{name}.tif", pixels, gsd=gsd, nodata=np.nan)
            fields = {"raster:bands": [{"unit": unit}]}
            item.add_asset(name, pystac.Asset(str(path), roles=["data"], extra_fields=fields))
        return result_of(item, scale=heat_m // light_m)


def rms(errors):
    return float(np.sqrt(np.nanmean(errors**2)))


def simulated_rows(heat, light):
    truth, guide = block_mean(heat, 3), block_mean(light, 3)
    coarse = block_mean(truth, 3)
    is_clear = block_repeat(np.isfinite(coarse), 3)
    cubic = np.where(is_clear, upsample(fill_gaps(coarse), 3), np.nan)
    results = {
        "Cubic": cubic,
        "`regress`, from 270 m pixels": restored(coarse, 270, guide, 90),
        # All sizes are a third, so that the samples are about as wide as the profile has them.
        "`regress`, from those resampled to the guide's grid": restored(cubic, 30, guide, 30),
    }
    halves = np.s_[: len(truth) // 2], np.s_[len(truth) // 2 :]
    for name, result in results.items():
        errors = [(rms((result - truth)[x]), rms((cubic - truth)[x])) for x in halves]
        yield name, *(f"{own:.2f} ({own / usual - 1:+.0%})" for own, usual in errors)


def misfit_k(heat):
    """Returns the RMS by which the real scene's result, seen 100 m wide, misses its input."""
    result = result_of(SCENE, scale=1)[:SIDE_PX, :SIDE_PX]
    is_inside = ndimage.minimum_filter(np.isfinite(heat), 7)
    return rms((smooth(fill_gaps(result), FOOTPRINT_SIGMA_PX) - heat)[is_inside])


def main():
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        heat, light = clear_bands(folder)
    print_table(("RMS error in K", "North (chosen on)", "South"), simulated_rows(heat, light))
    print(f"\nThe real scene's result gives back its input within {misfit_k(heat):.3f} K RMS.")


if __name__ == "__main__":
    main()
