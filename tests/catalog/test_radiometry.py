"""Which scale and offset apply, and why."""

import json

import numpy as np
import pystac
import pytest
import rasterio

from srstac import ReadError, load
from srstac.catalog.calibration import parse_mtl
from srstac.stack.model import StackMetadata
from testkit.builders import make_item, write_raster
from tests.catalog.documents import mtl_text

DECLARED = {"raster:bands": [{"scale": 1e-4, "offset": -0.1}]}
S2 = {"constellation": "Sentinel 2"}
NEW = S2 | {"s2:processing_baseline": "05.09"}
FLAG = "earthsearch:boa_offset_applied"
LEVEL1 = {"platform": "landsat-7", "landsat:correction": "L1TP"}


def item_of(folder, properties, fields=None, dn=2000, key="red", dtype="uint16", name="a"):
    item = make_item(folder, name, {key: np.full((4, 4), dn, dtype)}, properties=properties)
    item.assets[key].extra_fields = fields or {}
    return item


def read(item, band="red", **options):
    """Returns a band's mean, and the recorded reason for its scale and offset."""
    stack = load(item, band, **options)
    radiometry = StackMetadata.of(stack).frames[item.id].radiometry[band]
    return float(stack[band].mean()), radiometry["why"]


@pytest.mark.parametrize(
    ("properties", "fields", "dn", "value", "why"),
    [
        ({}, None, 2000, 2000, "as stored"),
        ({}, DECLARED, 2000, 0.1, "declared in the item"),
        (S2, None, 2000, 0.2, "baseline is unknown"),
        (NEW, None, 2000, 0.1, "baseline 05.09"),
        (S2 | {"processing:version": "03.01"}, None, 2000, 0.2, "baseline 03.01"),
        (S2 | {"s2:product_uri": "S2A_2020_N0500_R1"}, None, 2000, 0.1, "baseline 05.00"),
        (NEW, {"raster:scale": 1e-4}, 2000, 0.2, "declared in the item"),
        (NEW | {FLAG: True}, DECLARED, 2000, 0.2, "already took off"),
        (NEW | {FLAG: False}, DECLARED, 2000, 0.1, "left the offset on"),
        (NEW | {FLAG: False}, DECLARED, 300, 0.03, "already off"),
        (LEVEL1, DECLARED, 2000, 0.1, "declared in the item"),
        (LEVEL1, None, 2000, 2000, "no MTL"),
        (LEVEL1 | {"platform": "landsat-9", "view:sun_elevation": 30}, None, 10000, 0.2, "fixed"),
    ],
)
def test_the_choice_and_its_record(tmp_path, properties, fields, dn, value, why):
    item = item_of(tmp_path, properties, fields, dn)
    found, reason = read(item)
    assert found == pytest.approx(value, abs=1e-6)
    assert why in reason
    assert read(item, radiometry=(2, 1)) == (2 * dn + 1, "set by the user")


def test_earth_searchs_jpeg_2000_keeps_its_offset(tmp_path):
    item = item_of(tmp_path, NEW | {FLAG: True}, DECLARED, key="red-jp2")
    assert read(item, "red-jp2")[0] == pytest.approx(0.1, abs=1e-6)


def test_the_files_scale_counts_where_the_item_has_none(tmp_path):
    item = item_of(tmp_path, NEW)
    with rasterio.open(item.assets["red"].href, "r+") as file:
        file.scales = [0.001]
    assert read(item) == (pytest.approx(2), "declared in the file")


@pytest.mark.parametrize(
    ("stored", "value", "units"),
    [(0.25, 0.25, "reflectance"), (2000, 0.1, "reflectance"), (87.5, 87.5, None)],
)
def test_floats_may_be_reflectance_counts_or_neither(tmp_path, stored, value, units):
    item = item_of(tmp_path, NEW)
    write_raster(item.assets["red"].href, np.float32([[stored]]))
    red = load(item).red
    assert (red.item(), red.attrs.get("units")) == (pytest.approx(value, abs=1e-6), units)


def test_what_is_no_reflectance_is_not_called_so(tmp_path):
    assert read(item_of(tmp_path, NEW, key="WVP"), "WVP")[0] == 2000
    assert "units" not in load(item_of(tmp_path, NEW), radiometry=(1, 0)).red.attrs
    radiance = item_of(tmp_path, {"instruments": ["misr"]}, {"raster:scale": 0.047})
    assert "units" not in load(radiance).red.attrs


def test_hls_nodata_and_temperature(tmp_path):
    stored = np.int16([[-9999, 0, 2000]])
    bands = {"B04": stored, "B10": stored}
    stack = load(make_item(tmp_path, "HLS.L30.T1", bands, properties={}), ["red", "lwir11"])
    np.testing.assert_allclose(stack.red[0, 0], [np.nan, 0, 0.2])
    np.testing.assert_allclose(stack.lwir11[0, 0], [np.nan, 273.15, 293.15])


def test_landsat_level_1_follows_its_mtl_band_by_band(tmp_path):
    item = item_of(tmp_path, LEVEL1, dn=250, key="nir08", dtype="uint8")
    item.add_asset("MTL.txt", pystac.Asset(str(tmp_path / "MTL.txt")))
    with pytest.raises(ReadError, match=r"MTL\.txt"):
        load(item)
    (tmp_path / "MTL.txt").write_text(mtl_text().replace("4.0E-04", "2.0E-03"))
    assert read(item, "nir")[0] == pytest.approx((250 * 2e-3 - 0.1) / 0.5)


def test_the_three_forms_of_an_mtl():
    forms = ['SUN_ELEVATION = 30.5\n ID = "a"', "<R><SUN_ELEVATION>30.5</SUN_ELEVATION></R>"]
    for text in (*forms, json.dumps({"IMAGE": {"SUN_ELEVATION": "30.5"}})):
        assert parse_mtl(text)["SUN_ELEVATION"] == "30.5"


@pytest.mark.parametrize("fields", [{"raster:scale": 0}, {"raster:scale": "x"}, {"nodata": "x"}])
def test_a_senseless_declaration_is_refused(tmp_path, fields):
    with pytest.raises(ReadError, match=r"Its (scale|nodata) is"):
        load(item_of(tmp_path, {}, fields))


def test_the_items_scale_wins_over_the_files_with_a_warning(tmp_path):
    item = item_of(tmp_path, {}, DECLARED)
    with rasterio.open(item.assets["red"].href, "r+") as file:
        file.scales = [0.001]
    assert read(item)[0] == pytest.approx(0.1, abs=1e-6)
    assert "different scales" in str(StackMetadata.of(load(item)).warnings)


def test_sentinel_2_in_8_bits_is_a_picture_and_stays_as_stored(tmp_path):
    assert read(item_of(tmp_path, NEW, dn=200, dtype="uint8"))[0] == 200


def with_mtl(item, folder, text):
    (folder / "MTL.txt").write_text(text)
    item.add_asset("MTL.txt", pystac.Asset(str(folder / "MTL.txt")))
    return item


def test_oli_does_without_an_mtl_that_cannot_be_read(tmp_path):
    properties = LEVEL1 | {"platform": "landsat-9", "view:sun_elevation": 30}
    item = item_of(tmp_path, properties, dn=10000)
    item.add_asset("MTL.txt", pystac.Asset(str(tmp_path / "absent.txt")))
    assert read(item)[0] == pytest.approx(0.2, abs=1e-6)


@pytest.mark.parametrize("band", ["6", "6_VCID_1"])
def test_a_thermal_band_of_level_1_becomes_kelvin_by_its_constants(tmp_path, band):
    item = item_of(tmp_path, LEVEL1, dn=100, key="B6", dtype="uint8")
    text = f"RADIANCE_MULT_BAND_{band} = 0.05\nRADIANCE_ADD_BAND_{band} = 1.5"
    assert read(with_mtl(item, tmp_path, text), "B6")[0] == pytest.approx(6.5)
    text += f"\nK1_CONSTANT_BAND_{band} = 607.76\nK2_CONSTANT_BAND_{band} = 1260.56"
    assert read(with_mtl(item, tmp_path, text), "B6")[0] == pytest.approx(277.13, abs=0.01)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("SUN_ELEVATION = 30", "lacks a number"), (mtl_text().replace("30.0", "-5.0"), "at night")],
    ids=["no gain", "night"],
)
def test_an_mtl_that_gives_no_reflectance_is_refused(tmp_path, text, cause):
    with pytest.raises(ReadError, match=f"{cause}.*--radiometry"):
        load(with_mtl(item_of(tmp_path, LEVEL1), tmp_path, text))
