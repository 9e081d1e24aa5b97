"""Thermal and 60 m bands, against the ground that they were made from."""

import numpy as np
import pystac
import pytest
from scipy import ndimage

import srstac
import srstac.testing
from srstac.imaging import block_mean, upsample
from srstac.output.reading import read_record
from srstac_regress import Regress
from testkit.builders import make_item, write_raster
from testkit.shifted import ground

GROUND = ground((144, 144), bands=4)
LIGHT = dict(zip(("blue", "green", "red", "nir"), GROUND, strict=True))
_MIX = GROUND[2] - 0.5 * GROUND[3]
HEAT = ndimage.gaussian_filter(295 + 3 * (_MIX - _MIX.mean()) / _MIX.std(), 0.9)
INSIDE = np.s_[..., 12:-12, 12:-12]


def rms(errors):
    return np.sqrt(np.nanmean(errors[INSIDE] ** 2))


def recorded(heat, footprint_m=100):
    return ndimage.gaussian_filter(heat, footprint_m / 30 / 2.355)


def landsat(folder, heat, light=LIGHT, key="lwir11", **properties):
    item = make_item(folder, "a", light, gsd=30, properties={"platform": "landsat-8"} | properties)
    path = write_raster(folder / "heat.tif", heat.astype("float32"), gsd=30)
    fields = {"raster:bands": [{"unit": "kelvin"}]}
    item.add_asset(key, pystac.Asset(str(path), roles=["data"], extra_fields=fields))
    return item


def made(item, out, **settings):
    (done,) = srstac.run(item, out, **{"bands": "lwir11", "scale": 1} | settings)
    return srstac.open(done.item), read_record(done.item)


@pytest.mark.parametrize("check", srstac.testing.CHECKS)
def test_the_contract(check):
    check(Regress())


@pytest.mark.parametrize(
    ("platform", "key", "footprint_m"),
    [("landsat-8", "lwir11", 100), ("landsat-7", "lwir", 60), ("landsat-5", "lwir", 120)],
)
def test_heat_is_restored_and_gives_back_its_input(tmp_path, platform, key, footprint_m):
    seen = recorded(HEAT, footprint_m)
    result, record = made(landsat(tmp_path, seen, key=key, platform=platform), tmp_path / "out")
    assert (record.method, record.guide, result.lwir11.units) == ("regress", [*LIGHT], "K")
    assert rms(result.lwir11.values - HEAT) < 0.3 * rms(seen - HEAT)
    assert rms(recorded(result.lwir11.values, footprint_m) - seen) < 0.1


def test_a_named_guide_replaces_the_usual_one_and_night_has_none(tmp_path):
    seen = recorded(HEAT)
    assert made(landsat(tmp_path, seen), tmp_path / "named", guide="red")[1].guide == ["red"]
    night = landsat(tmp_path, seen, **{"view:sun_elevation": -20})
    result, record = made(night, tmp_path / "night")
    assert record.guide == []
    assert rms(result.lwir11.values - HEAT) < 0.9 * rms(seen - HEAT)


def test_a_shadow_without_a_temperature_and_a_gap_print_no_heat(tmp_path):
    heat = HEAT.copy()
    heat[30:110, 30:110] = 290
    seen = recorded(heat)
    seen[85:95, 85:95] = np.nan
    light = GROUND.copy()
    light[:, 30:110, 30:110] = 0.2
    light[:, 50:70, 50:70] = 0.02
    item = landsat(tmp_path, seen, dict(zip(LIGHT, light, strict=True)))
    result = made(item, tmp_path / "out")[0].lwir11.values
    assert np.nanmax(np.abs(result[44:98, 44:98] - 290)) < 0.1
    assert (np.isnan(result) == np.isnan(seen)).all()


def test_tiles_leave_no_seam(tmp_path):
    item = landsat(tmp_path, recorded(HEAT))
    whole, tiled = (made(item, tmp_path / str(n), tile_size=n)[0].lwir11 for n in (144, 72))
    assert np.abs(whole - tiled).max() < 0.03


def test_other_bands_keep_their_method(tmp_path):
    item = landsat(tmp_path, recorded(HEAT))
    settings = {"method": "scsr", "scale": 2}
    both, record = made(item, tmp_path / "both", bands="lwir11,red", **settings)
    np.testing.assert_allclose(both.red, made(item, tmp_path / "a", bands="red", **settings)[0].red)
    assert rms(block_mean(both.lwir11.values, 2) - HEAT) < 0.3 * rms(recorded(HEAT) - HEAT)
    assert record.facts["regress"][0]["guide"] == [*LIGHT]


def test_a_method_that_takes_pixels_for_samples_says_so(tmp_path):
    item = landsat(tmp_path, recorded(HEAT))
    _, record = made(item, tmp_path / "out", method="bicubic", scale=2)
    assert any("thermal samples are wider" in warning for warning in record.warnings)


@pytest.mark.parametrize("dates", [1, 2])
def test_the_surface_set_guides_60_m_bands_by_both_finer_grids(tmp_path, dates):
    def reduced(band, factor):
        return block_mean(ndimage.gaussian_filter(band, 0.35 * factor), factor), 10 * factor

    vapour = ground((144, 144), seed=5)[0]  # which only a 20 m band shows
    bands = LIGHT | {"nir08": reduced(vapour, 2), "nir09": reduced(vapour, 6)}
    bands["coastal"] = reduced(GROUND[0], 6)
    items = [make_item(tmp_path, f"day-{day}", bands, day=day) for day in range(dates)]
    result, _ = made(items, tmp_path / "out", bands="surface", scale=2, method="scsr")
    for name, truth, share in (("coastal", GROUND[0], 0.3), ("nir09", vapour, 0.7)):
        cubic = upsample(bands[name][0], 6)
        assert rms(block_mean(result[name].values, 2) - truth) < share * rms(cubic - truth)
    assert "coastal" not in srstac.run(items, bands="all", dry_run=True)["bands"]


def test_a_set_that_the_sensor_lacks_is_refused(tmp_path):
    with pytest.raises(srstac.UsageError, match="no set of bands called 'surface'"):
        srstac.run(landsat(tmp_path, HEAT), bands="surface", dry_run=True)
