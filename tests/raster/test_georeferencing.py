"""Where a file's pixels lie, near the poles and across the seam of a file in degrees."""

import uuid

import numpy as np
import pytest
from rasterio.control import GroundControlPoint

from srstac import ReadError, load
from srstac.io.access import Location
from srstac.raster.file import Raster, stated_crs
from testkit.builders import make_item, write_raster


@pytest.mark.parametrize(
    ("lat", "crs"), [(86, "EPSG:3413"), (47, "EPSG:32633"), (-47, "EPSG:32733"), (-86, "EPSG:3031")]
)
def test_a_file_with_control_points_gets_a_local_crs(tmp_path, lat, crs):
    gcps = [
        GroundControlPoint(row, col, 15 + col / 100, lat - row / 100)
        for row in (0, 4)
        for col in (0, 4)
    ]
    values = np.ones((4, 4), "uint8")
    path = write_raster(tmp_path / "a.tif", values, gcps=gcps, crs="EPSG:4326", transform=None)
    assert Raster.open(Location(str(path)), uuid.uuid4().hex, {}).crs == crs


def test_an_unknown_crs_in_an_item_is_refused():
    with pytest.raises(ReadError, match="'EPSG:1' is unknown"):
        stated_crs({"proj:code": "EPSG:1"})


def test_a_mask_follows_its_band_across_the_seam_of_a_file_in_degrees(tmp_path):
    classes = np.full((10, 360), 4, "uint8")
    classes[:, 1] = 9  # a cloud from 179° to 178° west
    bands = {"red": np.full(classes.shape, 0.1), "SCL": classes}
    item = make_item(tmp_path, "a", bands, gsd=1, corner=(-180, 50), crs="EPSG:4326")
    red = load(item, bbox="171,40,-172,50").red[0, 0]
    assert red.x[red.isnull()].values.tolist() == [181.5]
