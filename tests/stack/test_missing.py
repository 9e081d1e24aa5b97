"""What is not a measurement is missing, however it comes in."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal
from scipy import ndimage

import srstac
from srstac.catalog.missing import RUN_PX, in_runs
from srstac.stack.from_xarray import as_stack
from srstac.stack.model import StackMetadata
from testkit.builders import SENTINEL2, make_item, write_raster

VALUES = np.random.default_rng(0).integers(100, 140, (4, 40, 50))
ROWS, COLS = np.indices((40, 50))
COLLAR = (ROWS < 3 + COLS / 5) | (COLS > 45)
SPOTS = (ROWS % 9 == 4) & (COLS % 7 == 3)
RGB = [{"eo:common_name": name} for name in ("red", "green", "blue")]


def missing(item, band="red", **options):
    return np.isnan(srstac.load(item, band, **options)[band].values[0])


def multiband(folder, values, bands, properties=None, **profile):
    item = make_item(folder, "a", {"image": values[0]}, properties=properties or {})
    write_raster(item.assets["image"].href, values, **profile)
    item.assets["image"].extra_fields["bands"] = bands
    return item


@pytest.mark.parametrize(
    ("properties", "band", "dtype", "code"),
    [
        (SENTINEL2, "red", "uint16", 65535),
        (SENTINEL2 | {"s2:product_type": "S2MSI1C"}, "red", "uint16", 65535),
        ({"platform": "landsat-7", "landsat:correction": "L1TP"}, "red", "uint8", 255),
        ({"landsat:correction": "L2SP", "landsat:collection_number": "02"}, "red", "uint16", 65535),
        ({"mission": "hls-s30"}, "red", "int16", 12000),
        ({"instruments": ["misr"]}, "red", "uint16", 65523),
        ({"platform": "sentinel-1a"}, "vv", "float32", 0),
        ({}, "red", "int16", -9999),
        ({}, "red", "float32", np.finfo("float32").min),
    ],
)
def test_a_products_codes_beside_a_declared_nodata(tmp_path, properties, band, dtype, code):
    item = make_item(tmp_path, "a", {band: VALUES[0]}, properties=properties)
    write_raster(item.assets[band].href, np.where(SPOTS, code, VALUES[0]).astype(dtype), nodata=1)
    assert_array_equal(missing(item, band), SPOTS)


@pytest.mark.parametrize("listed", [RGB, [*RGB, {"name": "alpha"}]])
def test_transparent_pixels_even_without_a_mask(tmp_path, listed):
    values = np.uint8([*VALUES[:3], ~SPOTS * 255])
    item = multiband(tmp_path, values, listed, photometric="RGB", alpha="YES")
    assert_array_equal(missing(item, mask=False), SPOTS)


@pytest.mark.parametrize("listed", [RGB, [*RGB, {"eo:common_name": "nir"}]])
def test_near_infrared_that_is_tagged_as_alpha_stays_data(tmp_path, listed):
    values = np.uint8([*VALUES[:3], ~SPOTS * VALUES[3]])
    assert not missing(multiband(tmp_path, values, listed, photometric="RGB", alpha="YES")).any()


@pytest.mark.parametrize("is_internal", [True, False])
def test_gdals_own_mask_beside_a_nodata(tmp_path, is_internal):
    item = multiband(tmp_path, np.uint8(VALUES[:3] * ~COLLAR), RGB, nodata=0)
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=is_internal),
        rasterio.open(item.assets["image"].href, "r+") as file,
    ):
        file.write_mask(~SPOTS)
    assert_array_equal(missing(item, "green"), SPOTS | COLLAR)


def test_a_black_collar_but_no_dark_spot_and_no_pure_colour(tmp_path):
    values = np.uint8(VALUES[:3] * ~COLLAR * ~SPOTS)
    values[0, 25:35, 10:30] = 0
    item = multiband(tmp_path, values, RGB)
    stack = srstac.load(item, "red")
    found = missing(item)
    assert found[COLLAR].all()
    assert not found[~ndimage.binary_dilation(COLLAR)].any()
    assert_array_equal(np.isnan(stack.red[0, 2:5, 40:47]), found[2:5, 40:47])
    write_raster(item.assets["image"].href, values, nodata=255)
    assert not missing(item).any()


def test_a_collar_in_an_array_whatever_its_chunks():
    array = xr.DataArray(np.uint16(VALUES[0] * ~COLLAR), dims=("y", "x"), name="red")
    for data in (array, array.chunk(5)):
        assert_array_equal(np.isnan(as_stack(data).red[0]), COLLAR)


@given(arrays(bool, st.tuples(st.integers(1, 20), st.integers(1, 20)), fill=st.just(True)))
def test_runs_are_an_opening_by_a_line(flags):
    lines = np.ones((1, RUN_PX), bool), np.ones((RUN_PX, 1), bool)
    assert_array_equal(in_runs(flags), np.any([ndimage.binary_opening(flags, x) for x in lines], 0))


@pytest.mark.parametrize(
    ("codes", "is_hidden", "is_doubted"),
    [((1, 2, 5), (0, 1, 0), False), ((64, 66, 96), (0, 1, 0), False), ((0, 2, 4), (0, 1, 1), True)],
)
def test_the_values_tell_which_fmask_it_is(tmp_path, codes, is_hidden, is_doubted):
    bands = {"red": np.uint16(VALUES[0]), "fmask": np.uint8(codes)[COLS % 3]}
    item = make_item(tmp_path, "a", bands, properties={})
    array = xr.Dataset({name: (("y", "x"), values) for name, values in bands.items()})
    for stack in (srstac.load(item, "red"), as_stack(array)):
        assert_array_equal(np.isnan(stack.red[0]), np.array(is_hidden)[COLS % 3])
        assert ("fmask" in "".join(StackMetadata.of(stack).warnings)) == is_doubted


@pytest.mark.parametrize("field", ["bands", "eo:bands"])
def test_bands_that_only_the_item_lists(tmp_path, field):
    listed = [{"name": f"c{n}", "common_name": x} for n, x in enumerate(("nir", "blue", "red"))]
    item = multiband(tmp_path, np.uint16(VALUES[:3]), None, {field: listed})
    assert_array_equal(srstac.load(item, "red").red[0], VALUES[2])
    apart = make_item(
        tmp_path, "b", {f"c{n}": np.uint16(VALUES[n]) for n in range(3)}, properties={field: listed}
    )
    assert_array_equal(srstac.load(apart, "blue").blue[0], VALUES[1])
    write_raster(item.assets["image"].href, np.uint16(VALUES))
    with pytest.raises(srstac.ReadError, match="has 4 bands, and its item lists 3"):
        srstac.load(item, "red")


@pytest.mark.parametrize(
    ("west_edge", "bbox", "left"), [(0, "-9,40,8,50", -9), (-180, "171,40,-172,50", 171)]
)
def test_a_raster_in_degrees_is_read_whole_across_its_seam(tmp_path, west_edge, bbox, left):
    longitudes = np.tile(np.arange(west_edge, west_edge + 360, dtype="int16") % 360 + 1, (30, 1))
    write_raster(
        tmp_path / "in/red.tif", longitudes, gsd=1, corner=(west_edge, 60), crs="EPSG:4326"
    )
    items = srstac.import_files(tmp_path / "in", tmp_path / "catalog", datetime="2024")
    assert items[0].bbox == [-180, 30, 180, 60]
    stack = srstac.load(items, "red", bbox=bbox)
    assert_array_equal(stack.x, left + 0.5 + np.arange(17))
    assert_array_equal(stack.red[0, 0], (left + np.arange(17)) % 360 + 1)
    assert srstac.write(srstac.super_resolve(stack, "bicubic"), tmp_path / "out").bbox == [
        float(edge) for edge in bbox.split(",")
    ]
    assert_array_equal(srstac.load(items, "red").red[0], longitudes)
