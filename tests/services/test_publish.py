import numpy as np
import odc.stac
import pystac_client
import pytest
import rasterio
from click.testing import CliRunner

from srstac.cli import main
from testkit.builders import CORNER, reflectance, write_catalog
from tests.services.test_services import upload

pytestmark = pytest.mark.services


def srstac(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == 0, result.stderr
    return result.stderr


def source(folder, **options):
    return write_catalog(folder, [{"red": reflectance(seed=n)} for n in range(2)], **options)


@pytest.mark.parametrize("name", ["served", "local"])
def test_a_published_item_is_found_and_loaded_again(stac_api, moto, s3, tmp_path, name):
    out = tmp_path / "my résults"
    srstac("run", source(tmp_path / "in"), "--method", "bicubic", "--out", out)
    upload(s3, out, name, ACL="public-read")
    base = ["--base-url", f"{moto}/{name}"] if name == "served" else []
    assert "1 new, 0 replaced" in srstac("publish", out, stac_api, "-c", name)
    assert "0 new, 1 replaced" in srstac("publish", out, stac_api, "-c", name, *base)

    found = pystac_client.Client.open(stac_api).search(collections=name, datetime="2024-06")
    (item,) = found.items()
    assert item.properties["srstac:method"] == "bicubic"
    assert item.assets["red"].href.startswith(moto if base else "file://")
    with rasterio.open(out / item.id / "red.tif") as file:
        assert np.array_equal(odc.stac.load([item], bands=["red"]).red[0], file.read(1))


def test_a_later_series_from_a_bucket_widens_the_collection(stac_api, s3, tmp_path):
    s3.create_bucket(Bucket="published")
    job = "method: bicubic\nevery: acquisition\nout: s3://published/east"
    s3.put_object(Bucket="published", Key="job.yaml", Body=job.encode())
    here, east = source(tmp_path / "a"), source(tmp_path / "b", corner=(6e5, CORNER[1]))
    srstac("run", here, "--method", "bicubic", "--ids", "frame-0", "--out", tmp_path / "out")
    srstac("run", east, "--job", "s3://published/job.yaml")
    srstac("publish", tmp_path / "out", stac_api, "-c", "growing")
    assert "Warning" not in srstac("publish", "s3://published/east", stac_api, "-c", "growing")

    collection = pystac_client.Client.open(stac_api).get_collection("growing")
    items = list(collection.get_items())
    schemes = sorted(item.assets["red"].href.partition(":")[0] for item in items)
    assert schemes == ["file", "s3", "s3"]
    boxes = np.array([item.bbox for item in items])
    assert collection.extent.spatial.bboxes == [[*boxes.min(0)[:2], *boxes.max(0)[2:]]]
    assert [time.day for time in collection.extent.temporal.intervals[0]] == [1, 6]


def test_the_apis_reason_for_a_refusal_is_shown(stac_api, tmp_path):
    srstac("run", source(tmp_path / "in"), "--method", "bicubic", "--out", tmp_path / "out")
    result = CliRunner().invoke(main, ["publish", str(tmp_path / "out"), stac_api, "-c", "a:b"])
    assert result.exit_code == 1
    assert "cannot contain" in result.stderr
