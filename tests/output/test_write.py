import hashlib
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jsonschema
import numpy as np
import odc.stac
import pystac
import pytest
import rasterio
import shapely
from PIL import Image
from pystac.validation import JsonSchemaSTACValidator, validate_dict

import srstac
from srstac.output.resume import CatalogEntry
from testkit.builders import CORNER, make_item, reflectance


def result_of(folder, bands=None, scale=2, **place):
    red = reflectance()
    red[5:9, 5:9] = np.nan
    item = make_item(folder / "in", "frame", bands or {"red": red}, **place)
    item.set_self_href(str(folder / "in/frame.json"))
    return srstac.super_resolve(srstac.load([item], list(item.assets)), "bicubic", scale=scale)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def read(asset):
    with rasterio.open(asset.href) as file:
        return file.read(1, masked=True).astype(float).filled(np.nan) * file.scales[0]


def test_files_and_item_hold_the_result(tmp_path):
    result = result_of(tmp_path)
    item = srstac.write(result, tmp_path / "out")
    np.testing.assert_allclose(read(item.assets["red"]), result["red"], atol=5.1e-5)
    assert np.nansum(read(item.assets["support"])) == 80 * 100 - 64
    with rasterio.open(item.assets["red"].href) as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert list(file.transform[:6]) == item.properties["proj:transform"]
        assert file.transform[:6] == (5, 0, CORNER[0], 0, -5, CORNER[1])
        assert file.scales[0] == item.assets["red"].extra_fields["raster:scale"]
    for asset in item.assets.values():
        digest = hashlib.sha256(Path(asset.href).read_bytes()).hexdigest()
        assert asset.extra_fields["file:checksum"] == f"1220{digest}"
    alpha = np.array(Image.open(item.assets["thumbnail"].href))[..., 3]
    assert ((alpha == 0) == np.isnan(result["red"])).all()
    assert item.get_single_link("derived_from").href == str(tmp_path / "in/frame.json")


def test_a_moved_catalog_opens_with_odc_stac(tmp_path):
    result = result_of(tmp_path)
    srstac.write(result, tmp_path / "out")
    moved = (tmp_path / "out").rename(tmp_path / "moved")
    (item,) = pystac.Catalog.from_file(moved / "catalog.json").get_items()
    item.make_asset_hrefs_absolute()
    loaded = odc.stac.load([item], ["red"])
    assert loaded.odc.geobox == result.odc.geobox
    assert loaded["red"][0, 40, 40] == round(float(result["red"][40, 40]) * 1e4)


def test_the_item_follows_our_schema(tmp_path):
    item = srstac.write(result_of(tmp_path), tmp_path)
    schema = json.loads(Path(item.get_single_link("describedby").absolute_href).read_text())
    document = json.loads(Path(item.self_href).read_text())
    jsonschema.validate(document, schema)
    del document["properties"]["srstac:quality"]
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(document, schema)


@pytest.mark.parametrize("crs", ["EPSG:32633", "+proj=laea +lat_0=50 +lon_0=9", None])
def test_the_item_is_valid_stac(tmp_path, data, crs):
    validator, schemas = JsonSchemaSTACValidator(allow_list=[]), data / "stac-schemas"
    for path in schemas.rglob("*.json"):
        validator.schema_cache[f"https://{path.relative_to(schemas)}"] = json.loads(
            path.read_text()
        )
    item = srstac.write(result_of(tmp_path, crs=crs), tmp_path)
    checked = validate_dict(json.loads(Path(item.self_href).read_text()), validator=validator)
    assert len(checked) == 1 + len(item.stac_extensions)


def test_values_beyond_sixteen_bits_are_not_clipped(tmp_path):
    result = result_of(tmp_path, {"red": reflectance() * 12})
    item = srstac.write(result, tmp_path)
    assert result["red"].max() > 3.3
    np.testing.assert_array_equal(read(item.assets["red"]), result["red"])


def test_a_footprint_is_cut_at_the_antimeridian(tmp_path):
    result = result_of(tmp_path, crs="EPSG:32660", corner=(833_800, 10_000))
    item = srstac.write(result, tmp_path)
    assert 179.9 < item.bbox[0] < 180
    assert -180 < item.bbox[2] < -179.9
    assert shapely.geometry.shape(item.geometry).area == pytest.approx(1.6e-5, rel=0.1)


def test_a_band_name_cannot_steer_a_path(tmp_path):
    result = result_of(tmp_path)
    result = result.assign({"../../x": result["red"], "..\\..\\x": 2 * result["red"]})
    item = srstac.write(result, tmp_path / "out")
    assert {Path(a.href).parent for a in item.assets.values()} == {Path(item.self_href).parent}
    assert len({asset.href for asset in item.assets.values()}) == len(item.assets)


def test_later_runs_add_and_never_replace(tmp_path):
    result, out = result_of(tmp_path), tmp_path / "out"
    first = srstac.write(result, out)
    before = snapshot(Path(first.self_href).parent)
    assert srstac.write(result, out).id == first.id
    others = [
        result.assign(red=result["red"] + 0.1),
        *(result_of(tmp_path, scale=s) for s in (3, 4)),
    ]
    with ThreadPoolExecutor() as pool:
        list(pool.map(srstac.write, others, [out] * 3))
    assert len(list(pystac.Catalog.from_file(out / "catalog.json").get_items())) == 4
    assert snapshot(Path(first.self_href).parent) == before


@pytest.mark.parametrize(
    "step", ["output.item.write_cog", "output.item.thumbnail", "io.folder._flush"]
)
def test_a_failed_write_leaves_the_catalog_as_it_was(tmp_path, monkeypatch, step):
    def fail(*args):
        raise OSError(28, "No space left on device")

    out = tmp_path / "out"
    srstac.write(result_of(tmp_path), out)
    before = snapshot(out)
    monkeypatch.setattr(f"srstac.{step}", fail)
    with pytest.raises(srstac.WriteError, match="No space left"):
        srstac.write(result_of(tmp_path, scale=3), out)
    assert snapshot(out) == before


def test_a_foreign_catalog_json_is_not_overwritten(tmp_path):
    (tmp_path / "catalog.json").write_text("[1, 2]")
    with pytest.raises(srstac.WriteError, match="not a STAC catalog"):
        srstac.write(result_of(tmp_path), tmp_path)
    assert (tmp_path / "catalog.json").read_text() == "[1, 2]"


def test_a_write_that_fails_after_its_twin_has_finished_gives_that_item(tmp_path, monkeypatch):
    write = CatalogEntry.write

    def overtaken(*arguments):
        write(*arguments)
        raise srstac.ReadError("The tiles are gone.")

    result = result_of(tmp_path)
    monkeypatch.setattr(CatalogEntry, "write", overtaken)
    item = srstac.write(result, tmp_path / "out")
    np.testing.assert_allclose(read(item.assets["red"]), result["red"], atol=5.1e-5)


def test_a_kept_data_type_clips_with_a_warning(tmp_path, caplog):
    result = result_of(tmp_path)
    item = srstac.write(result.assign(red=result["red"] + 7), tmp_path, keep_dtype=True)
    assert np.nanmin(srstac.open(item)["red"]) == pytest.approx(65535 * 1e-4 - 0.1)
    assert "that uint16 holds" in caplog.text


def test_one_file_takes_floats_if_any_band_needs_them(tmp_path):
    result = result_of(tmp_path, {"red": reflectance(), "nir": reflectance() * 12})
    opened = srstac.open(srstac.write(result, tmp_path / "sharp.tif"))
    for name in ("red", "nir"):
        np.testing.assert_array_equal(opened[name], result[name])


def test_an_image_of_eight_bits_is_not_stretched(tmp_path):
    result = result_of(tmp_path, {"grey": np.full((40, 50), 100, "uint8")}, properties={})
    item = srstac.write(result, tmp_path)
    assert (read(item.assets["visual"]) == 100).all()
