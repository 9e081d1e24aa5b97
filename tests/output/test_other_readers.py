"""What viewers, GIS and other libraries make of outputs and imported catalogs."""

import json
import os
import subprocess
import sys

import numpy as np
import odc.stac
import pystac
import pytest
import rasterio
import stackstac
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp
from rio_tiler.io import STACReader

import srstac
from testkit.builders import CRS, START, make_item, reflectance, write_raster

pytestmark = pytest.mark.filterwarnings("ignore:::stackstac", "ignore:::rio_tiler")

CORNER = (500_000, 5_200_000)
BANDS = {name: reflectance((20, 30), n) for n, name in enumerate(("blue", "green", "red", "nir"))}
BANDS["red"][:3] = np.nan


@pytest.fixture
def source(tmp_path):
    return make_item(tmp_path / "in", "a", BANDS, corner=CORNER)


@pytest.fixture(params=["output", "import"])
def written(request, source, tmp_path):
    """An item's path, and the reflectance of its red band."""
    if request.param == "output":
        (done,) = srstac.run(source, tmp_path / "out", method="bicubic")
        return done.item.self_href, "red", srstac.open(done.item).red.values
    stored = np.nan_to_num(BANDS["red"] * 1e4 + 1000).round().astype("uint16")
    name = "S2A_MSIL2A_20240601T100000_N0510_R022_T33TWL/T33TWL_20240601T100000_B04.tif"
    write_raster(tmp_path / "files" / name, stored, corner=CORNER, nodata=0)
    srstac.import_files(tmp_path / "files", tmp_path / "out")
    return str(next(tmp_path.glob("out/items/*.json"))), "B04", BANDS["red"]


def as_written(path):
    """Reads an item without migrating it, as pystac would then take proj:epsg out."""
    with open(path) as file:  # noqa: PTH123
        item = pystac.Item.from_dict(json.load(file), path, migrate=False)
    return item.make_asset_hrefs_absolute()


def test_stackstac(written):
    path, key, right = written
    array = stackstac.stack([as_written(path)], assets=[key])
    assert_allclose(array.sel(band=key)[0], right, atol=1e-6)
    assert (array.epsg, array.x[0], array.time) == (
        32633,
        CORNER[0],
        np.datetime64("2024-06-01T10"),
    )
    assert_allclose(srstac.super_resolve(array, "bicubic").x[0], CORNER[0] + array.resolution / 4)


def test_odc_stac(written):
    path, key, right = written
    item = pystac.Item.from_file(path)
    data = odc.stac.load([item], [key])
    facts = item.assets[key].extra_fields["raster:bands"][0]
    values = data[key].where(data[key] != data[key].nodata) * facts["scale"] + facts["offset"]
    assert_allclose(values[0], right, atol=1e-6)
    assert (data.odc.crs, data.time) == (CRS, np.datetime64("2024-06-01T10"))


def test_rio_tiler(written):
    path, key, right = written
    with STACReader(path) as reader:
        image = reader.preview(assets=[key])
        facts = reader.item.assets[key].extra_fields["raster:bands"][0]
        assert (image.crs, reader.item.datetime) == (CRS, START)
    assert_allclose(
        image.array[0].astype(float).filled(np.nan) * facts["scale"] + facts["offset"],
        right,
        atol=1e-6,
    )


def test_a_viewer_draws_the_result_in_colour(tmp_path):
    bands = {
        name: np.full((300, 40), level)
        for name, level in (("red", 0.3), ("green", 0.1), ("blue", 0.0))
    }
    bands["red"][:10] = bands["green"][:10] = bands["blue"][:10] = np.nan
    item = srstac.run(make_item(tmp_path, "a", bands), tmp_path / "out", method="bicubic")[0].item
    assert not item.get_assets(role="overview")
    assert item.properties["renders"]["visual"]["assets"] == list(item.get_assets(role="visual"))
    with rasterio.open(item.assets["visual"].href) as file:
        assert file.colorinterp == (ColorInterp.red, ColorInterp.green, ColorInterp.blue)
        assert (file.shape, file.overviews(1), file.dtypes[0]) == ((600, 80), [2], "uint8")
        assert_allclose(file.read()[:, 100, 9], [211, 135, 20], atol=3)
        assert_array_equal(file.dataset_mask()[:, 0] > 0, np.arange(600) >= 20)


def test_a_series_of_unknown_units_is_stretched_alike(tmp_path):
    values = np.uint16(BANDS["nir"] * 1e4)
    items = [
        make_item(tmp_path, f"d{k}", {"counts": values * k}, day=40 * k, properties={})
        for k in (1, 2)
    ]
    means = []
    for done in srstac.run(items, tmp_path / "out", method="bicubic", every="month"):
        with rasterio.open(done.item.assets["visual"].href) as file:
            means.append(file.read().mean())
    assert means[1] > means[0] + 40


@pytest.mark.parametrize("through", ["run", "write"])
def test_one_file(source, tmp_path, through):
    result = srstac.super_resolve(srstac.load(source), "bicubic")
    path = tmp_path / "sharp.tif"
    if through == "run":
        srstac.run(source, path, method="bicubic", compress="deflate")
    else:
        srstac.write(result, path, compress="deflate")
    assert {each.name for each in tmp_path.iterdir()} == {"in", "sharp.tif", "sharp.json"}
    with rasterio.open(path) as file:
        assert (file.descriptions, file.compression.name) == (tuple(BANDS), "deflate")
        assert [x.name for x in file.colorinterp] == ["blue", "green", "red", "undefined"]
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        red = file.read(3, masked=True).astype(float).filled(np.nan) * file.scales[2]
    assert_allclose([red, srstac.open(path).red], [result.red] * 2, atol=6e-5)
    assert srstac.report(path) == str(tmp_path / "report.html")
    with pytest.raises(srstac.UsageError, match="--overwrite"):
        srstac.run(source, path, method="bicubic", scale=3)
    srstac.run(source, path, method="bicubic", scale=3, overwrite=True)
    assert srstac.open(path).nir.shape == (60, 90)


def test_a_folder_named_like_a_file_stays_a_catalog(source, tmp_path):
    (tmp_path / "old.tif").mkdir()
    srstac.run(source, tmp_path / "old.tif", method="bicubic")
    assert (tmp_path / "old.tif/catalog.json").is_file()
    assert "red" in srstac.open(tmp_path / "old.tif")


@pytest.mark.parametrize("out", ["out", "out.tif"])
def test_the_inputs_data_type_can_be_kept(source, tmp_path, out):
    (usual,) = srstac.run(source, tmp_path / "usual", method="bicubic")
    (kept,) = srstac.run(source, tmp_path / out, method="bicubic", keep_dtype=True)
    with rasterio.open(next(iter(kept.item.assets.values())).href) as file:
        assert (file.dtypes[0], file.nodata, file.offsets[0]) == ("uint16", 0, -0.1)
    assert_allclose(srstac.open(kept.item).red, srstac.open(usual.item).red, atol=1.1e-4)


# Windows refuses to rename or remove a file that is open, and gives a pipe an old code page.
AS_ON_WINDOWS = """
import os, sys
def watch(event, arguments):
    if event in ("os.rename", "os.remove", "shutil.rmtree"):
        path = os.path.realpath(arguments[0])
        held = [os.path.realpath(f"/proc/self/fd/{n}") for n in os.listdir("/proc/self/fd")]
        files = [x for x in held if os.path.isfile(x) and not x.endswith(".lock")]
        busy.extend(x for x in files if f"{x}/".startswith(f"{path}/"))
busy = []
sys.addaudithook(watch)
from srstac.cli import main
for command in sys.argv[1:]:
    main(command.split(), standalone_mode=False)
sys.exit(f"Open: {busy}" if busy else 0)
"""


@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="it looks into /proc")
@pytest.mark.slow
def test_commands_as_on_windows(tmp_path):
    write_raster(tmp_path / "scène_red.tif", reflectance((96, 96)).astype("float32"))
    run = "run sim --method bicubic --out"
    commands = ["methods", "simulate scène_red.tif --out sim", f"{run} a", f"{run} a --overwrite"]
    commands += [f"{run} a.tif", f"{run} a.tif --overwrite", "evaluate a", "report a"]
    done = subprocess.run(
        [sys.executable, "-c", AS_ON_WINDOWS, *commands], cwd=tmp_path, capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
