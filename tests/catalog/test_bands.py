"""Band names, masks and views."""

import numpy as np
import pystac
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from srstac import UsageError, load
from srstac.catalog.sensors import sensor_of, split_views
from srstac.stack.model import StackMetadata
from testkit.builders import make_item, reflectance, write_raster

RED, NIR = reflectance((4, 8)), reflectance((4, 8), 1)
LANDSAT8, LANDSAT7 = {"platform": "LANDSAT_8"}, {"platform": "landsat-7"}
MISR = {"platform": "terra", "instruments": ["misr"]}


@pytest.mark.parametrize("key", ["red", "B04", "B4", "B04_10m", "nbart_red"])
@pytest.mark.parametrize("name", ["Red", "b04", "B4"])
def test_any_name_finds_any_key(tmp_path, key, name):
    stack = load(make_item(tmp_path, "a", {"B08": NIR, "B04_20m": (NIR, 20), key: RED}), name)
    assert_allclose(stack[name][0], RED, atol=1e-6)
    assert (stack[name].common_name, stack[name].mtf) == ("red", 0.233)


@pytest.mark.parametrize(("platform", "common"), [(LANDSAT8, "red"), (LANDSAT7, "nir08")])
def test_a_native_name_depends_on_the_sensor(tmp_path, platform, common):
    item = make_item(tmp_path, "a", {"red": RED, "nir08": NIR}, properties=platform)
    stack = load(item, ["SR_B4", "nir"])
    assert (stack.SR_B4.common_name, stack.SR_B4.mtf_source) == (common, "assumed")
    assert_allclose(stack.nir[0], NIR, atol=1e-6)


@pytest.mark.parametrize(
    "fields",
    [
        {
            "eo:bands": [{"name": "one"}, {"name": "two", "common_name": "nir"}],
            "raster:bands": [{"scale": 9}, {"scale": 2, "offset": 1, "nodata": 7}],
        },
        {
            "bands": [{"raster:scale": 9}, {"name": "two", "eo:common_name": "nir"}],
            "raster:scale": 2,
            "raster:offset": 1,
            "nodata": 7,
        },
    ],
    ids=["1.0", "1.1"],
)
def test_several_bands_in_one_asset(tmp_path, fields):
    item = make_item(tmp_path, "a", {"image": np.uint8([[[1, 2]], [[3, 7]]])}, properties={})
    with pytest.raises(UsageError, match=r"image\.1 to image\.2"):
        load(item)
    assert_array_equal(load(item, "image.2")["image.2"], [[[3, 7]]])
    item.assets["image"].extra_fields = fields
    for band in load(item, ["NIR", "Two", "image.2"]).values():
        assert_array_equal(band, [[[7, np.nan]]])


def test_a_name_that_fits_several_bands_is_refused(tmp_path):
    item = make_item(tmp_path, "a", {"B05": RED, "B06": NIR})
    for asset in item.assets.values():
        asset.extra_fields["eo:bands"] = [{"common_name": "rededge"}]
    with pytest.raises(UsageError, match="B05, B06"):
        load(item, "rededge")


def test_without_bands_a_generic_item_gives_its_data(tmp_path):
    bands = {"uv": RED, "thumbnail": RED, "SCL": np.full(RED.shape, 4, "uint8")}
    item = make_item(tmp_path, "a", bands, properties={})
    item.add_asset("notes", pystac.Asset("notes.xml"))
    assert list(load(item)) == ["uv"]


@pytest.mark.parametrize(
    ("key", "clear", "masked"),
    [
        ("SCL", [2, 4, 5, 6, 7, 11], [0, 1, 3, 8, 9, 10]),
        ("QA_PIXEL", [21824, 21952, 30048, 5440], [1, 21826, 54596, 22280, 23888]),
        ("Fmask", [0, 64, 96, 208], [66, 68, 72, 255]),
        ("oa_fmask", [1, 4, 5], [0, 2, 3]),
    ],
)
def test_masks_and_their_switch(tmp_path, key, clear, masked):
    codes = np.uint16([clear + masked])
    item = make_item(tmp_path, "a", {"red": np.full(codes.shape, 0.1), key: codes})
    assert_array_equal(load(item).red[0].isnull(), np.isin(codes, masked))
    assert load(item, mask=False).red.notnull().all()


def test_a_files_own_mask_band_counts(tmp_path):
    item = make_item(tmp_path, "a", {"red": RED})
    with rasterio.open(item.assets["red"].href, "r+") as file:
        file.write_mask(RED > 0.2)
    assert_array_equal(load(item).red[0].notnull(), RED > 0.2)


def test_cameras_seconds_apart_stay_separate_frames(tmp_path):
    items = [
        make_item(
            tmp_path, f"view-{n}", {"red": RED}, day=45 * n / 86400,
            properties=MISR | {"view:off_nadir": angle},
        )
        for n, angle in enumerate((45.6, 26.1, 0))
    ]  # fmt: skip
    assert load(items).red.shape[0] == 3
    assert list(load(items, max_frames=1).id) == ["view-2"]


@pytest.mark.parametrize("keys", [("An_red", "Af_red"), ("red-an", "red-af"), ("AN", "AF")])
def test_one_asset_per_camera(tmp_path, keys):
    item = make_item(tmp_path, "a", dict(zip(keys, (RED, NIR), strict=True)), properties=MISR)
    stack = load(item)
    (band,) = stack.values()
    assert_allclose(band.swap_dims(time="id").sel(id=["a_an", "a_af"]), [RED, NIR], atol=1e-6)
    assert StackMetadata.of(stack).frames["a_af"].properties["view:off_nadir"] == 26.1
    assert StackMetadata.of(load(item, reference="a")).reference == "a_an"


def test_one_asset_per_view_of_an_unknown_instrument(tmp_path):
    item = make_item(tmp_path, "a", {"fore": RED, "aft": NIR}, properties={})
    for azimuth, asset in zip((0, 180), item.assets.values(), strict=True):
        view = {"view:off_nadir": 20, "view:azimuth": azimuth}
        asset.extra_fields |= view | {"eo:bands": [{"common_name": "red"}]}
    assert load(item).red.shape[0] == 2


def test_a_user_adds_a_sensor(tmp_path, profile):
    profile("""
        [sensors.ours]
        match = [{ platform = "cube-[0-9]" }]
        bands.red = { aliases = ["ch2"], mtf = 0.12, mtf_source = "fitted" }
        [products.ours]
        match = [{ platform = "cube-[0-9]" }]
        scale = 0.5
        overrides_item = true
    """)
    item = make_item(tmp_path, "a", {"ch2": RED}, properties={"platform": "Cube-7"})
    write_raster(item.assets["ch2"].href, np.uint16([[4]]))
    red = load(item).red
    assert (red.item(), red.mtf, red.mtf_source) == (2, 0.12, "fitted")


def test_a_view_has_the_time_that_its_asset_states(tmp_path):
    item = make_item(tmp_path, "a", {"AN": RED, "AF": NIR}, properties=MISR)
    item.assets["AF"].extra_fields["datetime"] = "2024-06-01T09:59:15Z"
    views = split_views(item, sensor_of(item))
    assert views["a_af"].datetime.isoformat() == "2024-06-01T09:59:15+00:00"
    assert views["a_an"].datetime == item.datetime
