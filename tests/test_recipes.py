"""Every recipe runs as it is written, on small stand-ins for its providers and files."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from click.testing import CliRunner

import srstac
from srstac.cli import main
from srstac.io.access import providers
from srstac.output.reading import find_items
from srstac.plugin.profiles import CATALOGS
from testkit.builders import bbox_of, write_raster
from testkit.graphs import network
from testkit.shifted import ground, shoot
from tests.manual import ROOT, SIDE_PX, code_in, in_place_of, place_of, stand_in_items

pytestmark = pytest.mark.slow

POINT = (11.35, 46.5)
SMALLER = {"--size 5km": "--size 480m", "--truth orthophotos": "-osteps=0 --truth orthophotos"}
SMALLER["--reference 2024-07-14"] = "--reference landsat-c2-l2-11.35-40"
_, *_PARTS = re.split(r"^## (.*)", (ROOT / "docs/recipes.md").read_text("utf-8"), flags=re.M)
RECIPES = dict(zip(_PARTS[::2], _PARTS[1::2], strict=True))
COUNTS = (1e4 * ground((SIDE_PX,) * 2, bands=4)).astype("uint16")


@pytest.fixture
def follow(server, profile, tmp_path, monkeypatch):
    """Runs a recipe's commands and then its Python, and returns the names that this defines."""
    monkeypatch.chdir(tmp_path)
    profile(in_place_of(providers(), server))

    def run(title):
        text = RECIPES[title]
        for usual, smaller in SMALLER.items():
            text = text.replace(usual, smaller)
        for collection in set(",".join(re.findall(r" -c (\S+)", text)).split(",")) - {""}:
            server.items += map(server.publish, stand_in_items(tmp_path, collection, POINT))
        for line in "".join(code_in(text, "sh")).replace("\\\n", " ").splitlines():
            result = CliRunner().invoke(main, shlex.split(line)[1:], catch_exceptions=False)
            assert result.exit_code == 0, f"{line}\n{result.stderr}"
        exec("".join(code_in(text, "python")), names := {})
        return names

    return run


def made(out):
    (item,) = find_items(out)
    result = srstac.open(item)
    return result, result.sr.record, result.odc.geobox.resolution.x


def test_each_recipe_has_a_test():
    assert sorted(re.findall(r'follow\("(.*)"\)', Path(__file__).read_text())) == sorted(RECIPES)


def test_all_bands(follow):
    follow("All of Sentinel-2's bands")
    _, record, pixel_m = made("ten-bands")
    assert (len(record.quality.bands), pixel_m) == (10, 2.5)
    _, record, pixel_m = made("twelve-bands")
    assert (len(record.quality.bands), pixel_m) == (12, 5)
    assert record.facts["regress"][0]["bands"] == ["coastal", "nir09"]


def test_season(follow, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    for day in (1, 2):
        for band, values in (("red", COUNTS[0]), ("nir", COUNTS[0] * (day + 1))):
            write_raster(f"dates/2024060{day}_{band}.tif", values)
    parcel = shapely.box(*bbox_of(10, 10, 20, 20))
    Path("parcels.geojson").write_text(shapely.to_geojson(parcel))
    field = follow("A field's season")["field"]
    assert list(field.ndvi_mean) == pytest.approx([1 / 3, 1 / 2], abs=0.01)
    assert Path("season.png").exists()


def test_summer(follow):
    follow("A cloud-free summer")
    (_, composite, _), (_, one_day, _) = made("summer"), made("one-day")
    assert (composite.reference, len(composite.frames), len(one_day.frames)) == (None, 4, 4)
    assert one_day.reference


def test_ndvi(follow):
    assert follow("A monthly NDVI series")["ndvi"].sizes["time"] == 2
    with rasterio.open("ndvi.tif") as file:
        assert file.count == 2
        assert np.nanmax(np.abs(file.read())) < 1


def test_landsat(follow):
    follow("Landsat with its pan band")
    _, record, pixel_m = made("landsat")
    assert (record.method, record.guide, pixel_m) == ("magigan", ["pan"], 15)


def test_temperature(follow):
    follow("Landsat's temperature")
    _, record, pixel_m = made("heat")
    assert (record.method, record.guide, pixel_m) == (
        "regress",
        ["blue", "green", "red", "nir"],
        30,
    )


def test_two_sensors(follow):
    follow("Landsat with Sentinel-2")
    _, record, pixel_m = made("landsat-10m")
    assert (record.frames[0].id[:7], pixel_m) == ("landsat", 10)


def test_radar(follow):
    follow("Radar")
    result, record, _ = made("radar")
    assert (record.method, result.vv.units) == ("fourier", "dB")


def test_a_download(follow, tmp_path):
    name = re.search(r"S2\w+", RECIPES["A downloaded file"])[0]
    root = tmp_path / f"unpacked/{name}.SAFE"
    for band, values in zip(("B02", "B03", "B04", "B08"), COUNTS, strict=True):
        path = root / f"GRANULE/L2A_T32TPS/IMG_DATA/R10m/T32TPS_20240615T101559_{band}_10m.tif"
        write_raster(path, values + 1000, **place_of(*POINT))
    (root / "MTD_MSIL2A.xml").write_text("<a><PROCESSING_BASELINE>05.10</PROCESSING_BASELINE></a>")
    shutil.make_archive(tmp_path / name, "zip", root.parent)
    follow("A downloaded file")
    with rasterio.open("sharp.tif") as file:
        assert file.descriptions == ("blue", "green", "red", "nir")
        assert file.read().mean() * file.scales[0] == pytest.approx(COUNTS.mean() / 1e4, abs=0.01)


def test_earth_engine(follow):
    for day in (10, 15):
        values = np.concatenate([COUNTS, np.full_like(COUNTS[:1], 4)])
        path = write_raster(f"exports/202406{day}T101559_202406{day}T102000_T32TPS.tif", values)
        with rasterio.open(path, "r+") as file:
            file.descriptions = ("B2", "B3", "B4", "B8", "SCL")
    follow("An Earth Engine export")
    result, record, _ = made("sharp")
    assert [frame.acquired.day for frame in record.frames] == [10, 15]
    assert float(result.red.mean()) == pytest.approx(COUNTS[2].mean() / 1e4, abs=0.002)


def test_the_notebook(follow, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    shutil.copytree(CATALOGS / "sample", "demo/sample")
    recipe = follow("A notebook with odc-stac")["result"]
    cells = json.loads((ROOT / "docs/odc-stac.ipynb").read_text("utf-8"))["cells"]
    exec("\n".join("".join(x["source"]) for x in cells if x["cell_type"] == "code"), names := {})
    for result in (recipe, names["result"]):
        assert result.odc.geobox.resolution.x == 5
        assert 0.02 < float(result.red.median()) < 0.2
    assert -1 < float(names["ndvi"].min()) < float(names["ndvi"].max()) < 1


def test_a_region(follow, server, tmp_path):
    beside = stand_in_items(tmp_path, "sentinel-2-c1-l2a", np.add(POINT, (0.007, 0)), [5])
    server.items += map(server.publish, beside)
    Path("region.geojson").write_text(
        shapely.to_geojson(shapely.box(11.347, 46.499, 11.36, 46.501))
    )
    follow("A region on a cluster")
    assert len(find_items("region")) > 1
    assert len(list(Path("region").glob("*/mosaic.vrt"))) == 1


def test_a_published_network(follow):
    network("model.onnx", bands=4, scale=4, sides=(64, 64))
    follow("Someone else's network")
    _, record, pixel_m = made("network")
    assert (record.facts["bands"], pixel_m) == (["red", "green", "blue", "nir"], 2.5)


def test_training(follow):
    fine = ground((256, 512), bands=4)
    red, _, _, nir = shoot(fine, 4).astype("float32")
    write_raster("scenes/red.tif", red)
    write_raster("scenes/nir.tif", nir)
    write_raster("orthophotos/sheet.tif", (400 * fine**0.5).astype("uint8"), gsd=2.5)
    follow("Training on your own pairs")
    assert made("sharper")[1].facts["weights"] == "mine.safetensors"
