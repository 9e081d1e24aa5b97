"""What reading promises, seen in the output of `srstac run`."""

import json

import numpy as np
import pytest
import rasterio
import shapely
from click.testing import CliRunner
from scipy.ndimage import gaussian_filter

from srstac.cli import main
from testkit.builders import CLEAR, CORNER, make_item, reflectance, save_catalog

RED = gaussian_filter(reflectance((200, 200)), 1)
BANDS = {"red": RED, "scl": (np.full((100, 100), CLEAR, "uint8"), 20)}


@pytest.fixture
def run(tmp_path):
    def invoke(source, *options):
        arguments = ["run", source, "--json", "--out", tmp_path / "deep/out", "--method", "bicubic"]
        result = CliRunner().invoke(main, list(map(str, [*arguments, *options])))
        assert result.exit_code == 0, result.exception
        return json.loads(result.stdout)["features"][0], result.stderr

    return invoke


def test_the_output_is_masked_to_the_aoi(tmp_path, run):
    x, y = CORNER
    triangle = shapely.Polygon([(x, y), (x + 1000, y), (x, y - 1000)])
    (tmp_path / "mon pré.wkt").write_text(f"SRID=32633;{triangle.wkt}", "utf-16")
    catalog = save_catalog(tmp_path, [make_item(tmp_path, "a", BANDS)])
    item, _ = run(catalog, "--aoi", tmp_path / "mon pré.wkt")
    with rasterio.open(item["assets"]["red"]["href"]) as file:
        valid = file.read_masks(1) > 0
    diagonal = np.indices(valid.shape).sum(0) - 199
    assert valid[diagonal < 0].all()
    assert not valid[diagonal > 1].any()


def test_a_truncated_frame_is_dropped_aloud_and_no_token_is_stored(tmp_path, run, server):
    for day, name in enumerate(("cut", "whole")):
        item = server.publish(make_item(tmp_path, name, BANDS, day=day))
        item["properties"]["eo:cloud_cover"] = 0
        item["links"] = [{"rel": "self", "href": f"{server.url}/{name}.json?token=s3cret"}]
        item["assets"]["red"]["href"] += "?token=s3cret"
        server.items.append(item)
    path = tmp_path / "cut/red.tif"
    path.write_bytes(path.read_bytes()[:30_000])
    source = f"{server.url}/api?token=s3cret"
    item, messages = run(source, "--header", "X-Key: s3cret")
    assert "cut/red.tif" in messages
    assert [frame["id"] for frame in item["properties"]["srstac:frames"]] == ["whole"]
    assert {request.headers["X-Key"] for request in server.requests} == {"s3cret"}
    stored = b"".join(
        path.read_bytes() for path in (tmp_path / "deep").rglob("*.*") if path.is_file()
    )
    assert b"s3cret" not in stored + messages.encode()


def test_ids_and_asset_keys_steer_no_path(tmp_path, run):
    item = make_item(tmp_path, "a", {"red": RED}, properties={})
    item.id, item.assets = "../../id", {"../../key": item.assets["red"]}
    (tmp_path / "item.json").write_text(json.dumps(item.to_dict()))
    before = set(tmp_path.rglob("*"))
    written, _ = run(tmp_path / "item.json")
    assert "../../key" in written["assets"]
    new = set(tmp_path.rglob("*")) - before - {tmp_path / "deep"}
    assert all(path.is_relative_to(tmp_path / "deep/out") for path in new)
