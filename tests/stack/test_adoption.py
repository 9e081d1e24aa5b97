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
from srstac.stack.convert import as_stack
from srstac.stack.model import StackMetadata, grid_of
from tests.builders import CLEAR, CLOUD, CORNER, make_item, reflectance, write_raster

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
