"""Every real item, with its hrefs replaced by small files of known pixels."""

import math

import numpy as np
import pytest
from rasterio.control import GroundControlPoint
from rasterio.warp import transform

from srstac import UsageError, load, search
from srstac.catalog.items import footprint
from srstac.io.access import Access, locate, provider_of
from srstac.stack.model import StackMetadata
from testkit.builders import write_raster
from tests.catalog.documents import calibration_xml, mtl_text, noise_xml

DN = 2000
SUN = math.sin(math.radians(30))
SCL, QA, HLS, DEA = (4, 9), (21824, 22280), (64, 66), (1, 2)  # clear and cloudy
# By the start of the file's name: red's asset, its value, the mask's asset and its values.
EXPECTED = {
    "cdse__sentinel-2-l2a": ("B04_10m", 0.1, "SCL_20m", SCL),
    "cmr__HLSL30": ("B04", 0.2, "Fmask", HLS),
    "dea__": ("nbart_red", 0.2, "oa_fmask", DEA),
    "deafrica__": ("B04", 0.2, None, None),
    "earthsearch-v0__": ("B04", 0.2, "SCL", SCL),
    "earthsearch__landsat-c2-l2": ("red", -0.145, "qa_pixel", QA),
    "earthsearch__sentinel-2-c1-l2a": ("red", 0.1, "scl", SCL),
    "earthsearch__sentinel-2-l1c": ("red", 0.1, None, None),
    "earthsearch__sentinel-2-l2a": ("red", 0.2, "scl", SCL),
    "pc__landsat-c2-l1": ("red", (DN * 2e-4 - 0.1) / SUN, "qa_pixel", QA),
    "pc__landsat-c2-l2": ("red", -0.145, "qa_pixel", QA),
    "pc__naip": ("image", DN, None, None),
    "pc__sentinel-2-l2a__1": ("B04", 0.2, "SCL", SCL),
    "pc__sentinel-2-l2a__2": ("B04", 0.2, "SCL", SCL),
    "pc__sentinel-2-l2a__3": ("B04", 0.1, "SCL", SCL),
    "usgs__landsat-c2l1__1": ("red", (DN * 4e-4 - 0.1) / SUN, "qa_pixel", QA),
    "usgs__landsat-c2l1__2": ("red", (DN * 3e-4 - 0.1) / SUN, "qa_pixel", QA),
    "usgs__landsat-c2l2-sr": ("red", -0.145, "qa_pixel", QA),
}
PROVIDERS = {
    "cdse": "copernicus", "cmr": "nasa-cmr", "dea": "digital-earth-australia",
    "deafrica": "digital-earth-africa", "earthsearch": "earth-search",
    "pc": "planetary-computer", "usgs": "landsatlook",
}  # fmt: skip


def real_items(data, pattern):
    paths = sorted((data / "stac-items").glob(pattern))
    assert paths
    return [(path.name, search(path)[0]) for path in paths]


class Stand:
    """Stands in for an item's files, so that nothing can reach the provider."""

    def __init__(self, item, folder):
        self.item = item
        self.folder = folder / item.id
        self.folder.mkdir(exist_ok=True)
        for asset in item.assets.values():
            asset.href = str(self.folder / "absent")
            asset.extra_fields.pop("alternate", None)
        point = footprint(item).representative_point()
        self.lon, self.lat = point.x, point.y
        self.bbox = [point.x - 0.002, point.y - 0.002, point.x + 0.002, point.y + 0.002]
        self.crs = f"EPSG:{32601 + int((point.x + 180) // 6)}"

    def raster(self, key, values, **profile):
        (x,), (y,) = transform("EPSG:4326", self.crs, [self.lon], [self.lat])
        place = {"gsd": 30, "corner": (x - 600, y + 600), "crs": self.crs} | profile
        self.item.assets[key].href = str(write_raster(self.folder / f"{key}.tif", values, **place))

    def text(self, key, text):
        (self.folder / key).write_text(text)
        self.item.assets[key].href = str(self.folder / key)


def test_optical_items(data, tmp_path):
    for name, item in real_items(data, "*__*.json"):
        if "sentinel-1" in name:
            continue
        (case,) = (case for start, case in EXPECTED.items() if name.startswith(start))
        red, value, mask, classes = case
        stand = Stand(item, tmp_path)
        band_count = 4 if red == "image" else 1
        stand.raster(red, np.full((band_count, 40, 40), DN, "uint16"))
        if mask:
            stand.raster(mask, np.tile(np.repeat(classes, 20), (40, 1)).astype("uint16"))
        for key in {"mtl.txt", "MTL.txt"} & item.assets.keys():
            stand.text(key, mtl_text())
        row = load(item, "RED", bbox=stand.bbox).RED[0, 3].values
        assert row[0] == pytest.approx(value, abs=1e-6), name
        assert np.isnan(row[-1]) == bool(mask), name


def test_radar_items(data, tmp_path):
    for name, item in real_items(data, "*sentinel-1*.json"):
        stand = Stand(item, tmp_path)
        polarisations = [pol.lower() for pol in item.properties["sar:polarizations"]]
        for pol in polarisations:
            if "rtc" in name:
                stand.raster(pol, np.full((40, 40), 0.15, "float32"))
                continue
            gcps = [
                GroundControlPoint(
                    20 + 20 * y, 20 + 20 * x, stand.lon + x / 100, stand.lat + y / 200
                )
                for x in (-1, 0, 1)
                for y in (-1, 0, 1)
            ]
            values = np.full((40, 40), 200, "uint16")
            stand.raster(pol, values, gcps=gcps, crs="EPSG:4326", transform=None)
            stand.text(f"schema-calibration-{pol}", calibration_xml(40, 40, 500, 500))
            stand.text(f"schema-noise-{pol}", noise_xml(40, 40, 2500))
        stack = load(item, bbox=stand.bbox)
        for pol in polarisations:
            np.testing.assert_allclose(stack[pol], 0.15, rtol=1e-5, err_msg=name)
            assert stack[pol].units == "linear power"
        assert ("not terrain corrected" in str(StackMetadata.of(stack).warnings)) == ("grd" in name)


def test_providers_are_recognised_in_saved_items(data):
    for name, item in real_items(data, "*__*.json"):
        if name != "earthsearch__sentinel-1-grd__3.json":  # trimmed of its links
            expected = PROVIDERS[name.split("__")[0].removesuffix("-v0")]
            assert provider_of(item).name == expected, name


def test_items_that_bill_the_reader_are_refused_until_the_user_agrees(data):
    billed = {"earthsearch__landsat*": "red", "earthsearch__sentinel-1-grd__[12]*": "hh"}
    for pattern, key in billed.items():
        for _, item in real_items(data, pattern):
            with pytest.raises(UsageError, match="--requester-pays"):
                locate(item, key, Access())
    for _, item in real_items(data, "usgs*"):
        assert locate(item, "red", Access()).href.startswith("https://")
        assert locate(item, "red", Access(requester_pays=True)).href.startswith("s3://")


def test_copernicus_is_read_over_https_only_with_a_token(data, monkeypatch):
    ((_, item),) = real_items(data, "cdse__sentinel-2*")
    assert locate(item, "B04_10m", Access()).href.startswith("s3://eodata/")
    monkeypatch.setenv("CDSE_TOKEN", "token")
    assert locate(item, "B04_10m", Access()).href.startswith("https://download.dataspace")


def test_a_footprint_across_the_antimeridian_counts_rather_than_its_short_bbox(data):
    path = data / "stac-items/usgs__landsat-c2l2-sr__3.json"
    assert len(search(path, bbox="-177,61,-176.9,61.1")) == 1
