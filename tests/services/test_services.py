import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_allclose

from srstac import NoFramesError, ReadError, load, search
from testkit.builders import CLEAR, bbox_of, make_item, reflectance, save_catalog

pytestmark = pytest.mark.services

RED = reflectance((600, 600))
HERE = bbox_of(100, 100, 50, 50)


@pytest.fixture
def items(tmp_path):
    """Three dates as COGs."""
    bands = {"red": RED, "scl": (np.full((300, 300), CLEAR, "uint8"), 20)}
    made = [make_item(tmp_path, f"day-{day}", bands, day=day) for day in range(3)]
    for path in list(tmp_path.glob("*/*.tif")):
        rasterio.shutil.copy(path, path.with_suffix(".cog"), driver="COG", blocksize=128)
        path.with_suffix(".cog").replace(path)
    return made


def upload(s3, folder, bucket, **extra):
    s3.create_bucket(Bucket=bucket)
    for path in folder.rglob("*.*"):
        s3.upload_file(str(path), bucket, path.relative_to(folder).as_posix(), extra)


def run(*arguments):
    command = [Path(sys.executable).with_name("srstac"), "run", "--method", "bicubic", "--json"]
    done = subprocess.run([*command, *arguments], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)["features"][0]


def test_filters_and_pages_of_a_real_api(stac_api, collection, server, items):
    item = server.publish(items[0])
    dated = [
        {"datetime": f"{2000 + n // 12}-{n % 12 + 1:02}-15T00:00:00Z", "eo:cloud_cover": n % 100}
        for n in range(240)
    ]
    del dated[0]["eo:cloud_cover"]
    name = collection(item | {"id": f"i{n}", "properties": p} for n, p in enumerate(dated))

    def found(**filters):
        return [item.id for item in search(stac_api, collections=name, **filters)]

    assert found(bbox=HERE) == [f"i{n}" for n in range(240)]
    assert found(datetime="2001-11/2002-01") == ["i22", "i23", "i24"]
    assert found(datetime="../2000-02") == ["i0", "i1"]
    assert found(max_cloud=9) == [f"i{n}" for n in range(240) if n % 100 <= 9]
    assert found(ids="i7,i200") == ["i7", "i200"]
    assert len(search(f"{stac_api}/collections/{name}", datetime="2019/..")) == 12
    assert len(search(f"{stac_api}/collections/{name}/items")) == 240
    with pytest.raises(NoFramesError, match="swapped"):
        found(bbox=[HERE[1], HERE[0], HERE[3], HERE[2]])
    with pytest.raises(NoFramesError, match=f"Did you mean {name}"):
        search(stac_api, collections=name[:-1])


def test_a_run_from_a_real_api_and_http_ranges(stac_api, collection, server, items, tmp_path):
    name = collection(map(server.publish, items))
    bbox = ",".join(map(str, HERE))
    item = run(stac_api, "-c", name, "--bbox", bbox, "--bands", "red", "--out", tmp_path / "out")
    with rasterio.open(item["assets"]["red"]["href"]) as file:
        mean = file.read(1).mean() * file.scales[0] + file.offsets[0]
    assert mean == pytest.approx(RED[100:150, 100:150].mean(), rel=0.01)
    (source,) = (link["href"] for link in item["links"] if link["rel"] == "derived_from")
    assert source.startswith(f"{stac_api}/collections/{name}/items/day-")
    assert all(r.headers["Range"] for r in server.requests if r.method == "GET")


def test_a_real_api_with_cogs_on_s3(stac_api, collection, s3, server, items, tmp_path):
    upload(s3, tmp_path, "cogs")
    documents = json.dumps(list(map(server.publish, items))).replace(server.url, "s3://cogs")
    found = search(stac_api, collections=collection(json.loads(documents)))
    assert_allclose(load(found).red, [RED] * 3, atol=1e-6)


def test_a_private_catalog_on_s3(s3, items, tmp_path, monkeypatch):
    save_catalog(tmp_path, items)
    upload(s3, tmp_path, "private")
    found = search("s3://private/catalog.json")
    assert_allclose(load(found[0]).red[0], RED, atol=1e-6)
    monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "YES")
    with pytest.raises(ReadError, match="AWS credentials"):
        search("s3://private/catalog.json")
    with pytest.raises(ReadError, match="AWS credentials"):
        load(found[1])


def test_an_open_bucket_needs_no_credentials(s3, items, tmp_path, monkeypatch):
    save_catalog(tmp_path, items)
    upload(s3, tmp_path, "open", ACL="public-read")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    item = run("s3://open/catalog.json", "--out", tmp_path / "out")
    assert item["properties"]["proj:shape"] == [1200, 1200]
