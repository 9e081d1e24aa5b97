import dask
import numpy as np
import odc.stac
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose

from srstac import UsageError, load
from srstac.stack.from_xarray import as_stack
from srstac.stack.model import StackMetadata, grid_of
from testkit.builders import CLEAR, CLOUD, CORNER, make_item, reflectance, write_raster

pytestmark = pytest.mark.filterwarnings("ignore:::rioxarray")

RED = reflectance((6, 8))
RED[1, 2] = np.nan
STORED = np.nan_to_num(np.round(RED * 1e4 + 1000)).astype("uint16")
GRID = Affine(10, 0, CORNER[0], 0, -10, CORNER[1])


def assert_is_red(band, values=RED):
    assert (band.dims, band.dtype) == (("time", "y", "x"), np.float32)
    assert_allclose(band[0], values, atol=1e-6)
    assert grid_of(band).transform.almost_equals(GRID)
    assert grid_of(band).crs == "EPSG:32633"


@pytest.fixture
def path(tmp_path):
    path = write_raster(tmp_path / "image.tif", [STORED, STORED], nodata=0)
    with rasterio.open(path, "r+") as file:
        file.descriptions, file.scales, file.offsets = ("red", "nir"), (1e-4, 1e-4), (-0.1, 0)
    return path


@pytest.fixture
def stack(tmp_path):
    bands = {"red": RED, "swir16": (reflectance((3, 4)), 20)}
    items = [make_item(tmp_path, name, bands, day=day) for day, name in enumerate("ab")]
    return load(items, list(bands), reference="a")


@pytest.mark.parametrize(
    "options", [{}, {"chunks": 4}, {"masked": True}, {"band_as_variable": True}], ids=str
)
def test_from_rioxarray(path, options):
    adopted = as_stack(rioxarray.open_rasterio(path, **options))
    assert_is_red(adopted.red)
    assert_is_red(adopted.nir, RED + 0.1)
    assert adopted.nir.common_name == "nir"


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.isel(y=slice(None, None, -1)),
        lambda data: data.isel(x=slice(None, None, -1)),
        lambda data: data.transpose("x", "band", "y"),
        lambda data: data.expand_dims(shot=[7, 8]),
        lambda data: data.rename(y="lat", x="lon"),
        lambda data: data.sel(band=1),
        lambda data: data.sel(band=[2, 1]),
    ],
)
def test_any_order_and_orientation(path, change):
    assert_is_red(as_stack(change(rioxarray.open_rasterio(path))).red)


def test_from_odc_stac_with_its_cloud_mask_and_without_reading(tmp_path, stack):
    scl = np.full(RED.shape, CLEAR, "uint8")
    scl[4:] = CLOUD
    items = [make_item(tmp_path, n, {"red": RED, "SCL": scl}, day=d) for d, n in enumerate("cd")]
    loaded = odc.stac.load(items, geobox=grid_of(stack.red), chunks={}, nodata=0)
    with dask.config.set(scheduler=lambda *args, **options: pytest.fail("pixels were read")):
        adopted = as_stack(loaded)
    assert list(adopted) == ["red"]
    assert list(adopted.id) == ["2024-06-01T10:00:00", "2024-06-02T10:00:00"]
    assert_is_red(adopted.red, np.where((scl == CLOUD) | (STORED == 0), np.nan, STORED))


def test_a_plain_burst_keeps_its_rows_in_order():
    for coords in ({}, {"y": np.arange(6), "x": np.arange(8)}):
        adopted = as_stack(xr.DataArray([RED, RED], coords, ("frame", "y", "x"), "gray"))
        assert_allclose(adopted.gray[1], RED, atol=1e-6)
        assert grid_of(adopted.gray).crs is None
        assert list(adopted.id) == ["frame-0", "frame-1"]


def test_our_own_stacks_stay_as_they_are(stack, tmp_path):
    assert as_stack(stack) is stack
    stack.to_netcdf(tmp_path / "stack.nc")
    with xr.open_dataset(tmp_path / "stack.nc") as reopened:
        for part in (
            reopened,
            stack.isel(time=0),
            stack.isel(time=[0]),
            stack.transpose(),
            stack.sortby("y"),
        ):
            adopted = as_stack(part)
            assert list(adopted) == ["red", "swir16"]
            assert_is_red(adopted.red)
            assert adopted.id.values[0] == StackMetadata.of(adopted).reference == "a"
    assert_is_red(as_stack(stack.red * 1).red)


def test_a_reference_that_was_selected_away_is_forgotten(stack):
    assert StackMetadata.of(as_stack(stack.isel(time=[1]))).reference is None


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (RED, "not ndarray"),
        (xr.DataArray(RED), "no y and x"),
        (xr.DataArray(RED[None, None], dims=("a", "b", "y", "x")), "cannot all be time"),
        (xr.DataArray(RED, {"y": np.arange(6) ** 2, "x": np.arange(8)}, ("y", "x")), "unevenly"),
    ],
)
def test_what_is_no_image_is_refused(data, cause):
    with pytest.raises(UsageError, match=cause):
        as_stack(data)


def stackstac_like(values=RED, centre=0):
    coords = {
        "band": ["B04"], "common_name": ("band", ["red"]), "epsg": 32633,
        "y": CORNER[1] - 10 * (np.arange(6) + centre),
        "x": CORNER[0] + 10 * (np.arange(8) + centre),
    }  # fmt: skip
    attrs = {"crs": "epsg:32633", "transform": GRID}
    return xr.DataArray([values], coords, ("band", "y", "x"), "stackstac-0a1b", attrs)


@pytest.mark.parametrize("centre", [0, 0.5])
def test_from_stackstac_with_corners_or_centres(centre):
    array = stackstac_like(centre=centre)
    assert_is_red(as_stack(array).B04)
    assert as_stack(array).B04.common_name == "red"
    assert as_stack(array[:, 2:, 3:]).x[0] == CORNER[0] + 35
    assert "xy_coords" in StackMetadata.of(as_stack(array[:, ::2, ::2])).warnings[0]


def test_from_stackstac_without_its_attributes():
    array = stackstac_like().drop_attrs().assign_coords(x=np.arange(8) * 10, y=-np.arange(6) * 10)
    grid = grid_of(as_stack(array).B04)
    assert (grid.crs, grid.transform[:6]) == ("EPSG:32633", (10, 0, 0, 0, -10, 0))


def test_attributes_that_arithmetic_has_outdated_are_not_applied_again():
    counts = np.round(reflectance((20, 30)) * 1e4 + 1000)
    counts[:, :4] = 0
    attrs = {"scale_factor": 1e-4, "add_offset": -0.1, "nodata": 0}
    right = np.where(counts, counts * 1e-4 - 0.1, np.nan)
    for values, is_doubted in ((counts, False), (counts * 1e-4 - 0.1, True)):
        stack = as_stack(xr.DataArray(values, dims=("y", "x"), name="red", attrs=attrs))
        assert_allclose(stack.red[0], right, atol=1e-6)
        assert ("red" in "".join(StackMetadata.of(stack).warnings)) == is_doubted
    median = xr.DataArray(counts[:, 4:] + 0.5, dims=("y", "x"), name="red", attrs=attrs)
    assert_allclose(as_stack(median).red[0], right[:, 4:], atol=1e-4)


@pytest.mark.parametrize("scl", [4e-4, 4.5, 22280, 1, True])
def test_a_mask_that_is_not_what_its_name_says_is_refused(scl):
    data = xr.Dataset({"red": (("y", "x"), RED), "SCL": (("y", "x"), np.full(RED.shape, scl))})
    with pytest.raises(UsageError, match="values of SCL"):
        as_stack(data)


def test_the_sensor_tells_a_band_its_codes_and_its_mask():
    fmask = np.where(STORED > 3000, 4, 0).astype("uint8")
    stored = np.where(STORED, STORED, 12000).astype("int16")
    data = xr.Dataset({"B04": (("y", "x"), stored), "Fmask": (("y", "x"), fmask)})
    stack = as_stack(data.assign_coords(id="HLS.S30.T33TWN"))
    assert stack.B04.common_name == "red"
    assert_allclose(stack.B04[0], np.where(stored > 3000, np.nan, stored))
    assert not StackMetadata.of(stack).warnings


@pytest.mark.parametrize(
    ("values", "stated", "units"),
    [
        (np.float32([0.1, 0.2]), {}, "linear power"),
        (np.float32([-10, -7]), {}, "dB"),
        (np.float32([1, 3]), {"units": "decibel"}, "dB"),
        (np.float32([0.1, 0.2]), {"units": "m2/m2"}, "linear power"),
        (np.uint16([100, 200]), {}, None),  # amplitudes that are not calibrated
    ],
)
def test_a_polarisations_name_makes_an_array_radar(values, stated, units):
    array = xr.DataArray(np.tile(values, (8, 4)), dims=("y", "x"), attrs=stated)
    assert as_stack(xr.Dataset({"VV": array}))["VV"].attrs.get("units") == units


def test_datacubes_flags_tell_that_an_fmask_holds_classes():
    clear_and_snow = np.where(STORED > 3000, 4, 1).astype("uint8")
    fmask = xr.DataArray(clear_and_snow, dims=("y", "x"), attrs={"flags_definition": {"fmask": {}}})
    stack = as_stack(xr.Dataset({"red": (("y", "x"), RED), "fmask": fmask}))
    assert_allclose(stack.red[0], RED, atol=1e-6)
    assert not StackMetadata.of(stack).warnings
