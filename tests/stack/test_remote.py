"""Reading pixels over HTTP and S3 from a server that counts, refuses and breaks off."""

import json
import logging
import pickle
from datetime import UTC, datetime, timedelta

import numpy as np
import pystac
import pytest
import rasterio
import rasterio.shutil

from srstac import ReadError, UsageError, load, search
from srstac.io.access import Access, locate
from srstac.io.tokens import signed
from srstac.stack.model import StackMetadata
from testkit.builders import CLEAR, bbox_of, make_item, reflectance, write_raster
from testkit.servers import failing, serving

pytestmark = pytest.mark.filterwarnings("ignore:::planetary_computer")

RED = reflectance((600, 600))


@pytest.fixture
def items(server, tmp_path):
    """Publishes two frames in files of several blocks, and finds them through the server's API."""
    for day, name in enumerate("ab"):
        bands = {"red": RED, "scl": (np.full((300, 300), CLEAR, "uint8"), 20)}
        item = make_item(tmp_path, name, bands, day=day)
        server.items.append(server.publish(item))
    return search(f"{server.url}/api")


def assert_reads(stack, window=np.s_[:, :]):
    np.testing.assert_allclose(stack.red[0][window], RED[window], atol=1e-6)


def moved(items, old, new, **fields):
    for asset in (asset for item in items for asset in item.assets.values()):
        asset.href = asset.href.replace(old, new)
        asset.extra_fields |= fields
    return items


def test_a_2_km_area_of_a_full_tile_reads_under_5_percent_of_each_file(server, tmp_path):
    item = make_item(tmp_path, "tile", {"red": RED, "scl": RED})
    block = np.random.default_rng(0).integers(0, 2, (1098, 1098), "uint8")
    # Blocks as large as Earth Search's, and an area on the corner of four of them.
    for key, values, gsd, size in (
        ("red", block + np.uint16(2000), 10, 1024),
        ("scl", block + 4, 20, 512),
    ):
        write_raster(
            item.assets[key].href, np.tile(values, (100 // gsd,) * 2), gsd=gsd,
            tiled=True, blockxsize=size, blockysize=size, compress="zstd", zstd_level=1,
        )  # fmt: skip
    item.geometry = item.bbox = None
    server.items = [server.publish(item)]
    stack = load(search(f"{server.url}/api"), "red", bbox=bbox_of(5020, 5020, 200, 200))
    assert float(stack.red.mean()) == pytest.approx(0.10005, abs=1e-5)
    for name in ("/tile/red.tif", "/tile/scl.tif"):
        assert 0 < server.sent[name] < 0.05 * (tmp_path / name[1:]).stat().st_size


def test_loading_reads_no_pixels_and_neighbouring_windows_read_none_twice(server, items):
    stack = load(items, "red")
    assert server.sent["/a/red.tif"] <= 2**14
    assert_reads(stack, np.s_[100:300, :300])
    sent = server.sent.total()
    assert_reads(stack, np.s_[100:300, 300:])
    assert server.sent.total() == sent
    assert server.sent["/b/red.tif"] <= 2**14


@pytest.mark.parametrize("status", [429, 502, 503])
def test_passing_failures_are_ridden_out(server, items, status):
    server.fault = failing(3, status, "a/red")
    stack = load(items, "red")
    server.fault = failing(6, status, "a/red")
    assert_reads(stack)
    assert stack.sizes["time"] == 2


def test_a_transfer_that_breaks_off_is_repeated(server, items):
    stack = load(items, "red")
    once = iter([True])

    def cut(request):
        if request.method == "GET" and "red" in request.path and next(once, False):
            status, headers, body = server.answer(request)
            return status, headers | {"Content-Length": len(body)}, body[: len(body) // 2]
        return None

    server.fault = cut
    assert_reads(stack)
    assert not next(once, False)


def test_a_missing_file_drops_its_frame_and_says_so(items, tmp_path, caplog):
    (tmp_path / "b/red.tif").unlink()
    stack = load(items, "red")
    assert list(stack.id) == ["a"]
    assert "404" in StackMetadata.of(stack).dropped["b"]
    assert "Dropping b" in caplog.text
    with pytest.raises(ReadError, match=r"b/red\.tif") as failure:
        load(items, "red", reference="b")
    assert failure.value.frame_id == "b"


def test_a_truncated_file_fails_with_its_frame_and_never_with_wrong_pixels(items, tmp_path):
    path = tmp_path / "b/red.tif"
    path.write_bytes(path.read_bytes()[:300_000])
    stack = load(items, "red")
    with pytest.raises(ReadError, match=r"b/red\.tif.*is whole") as failure:
        stack.red.load()
    assert pickle.loads(pickle.dumps(failure.value)).frame_id == "b"
    assert_reads(stack)


def test_reads_outlive_a_token_which_reaches_no_message(
    server, items, profile, monkeypatch, caplog
):
    caplog.set_level(logging.DEBUG)
    profile(f'[providers.ours]\nurl = "{server.url}/api"\nsigner = "planetary-computer"')
    valid = ["s3cret-1"]
    monkeypatch.setattr("planetary_computer.sign_url", lambda url: f"{url}?sig={valid[0]}")
    server.fault = lambda request: request.query.get("sig") != valid[0] and 403
    stack = load(moved(items, ".tif", ".tif?sig=s3cret-0"), "red")
    assert_reads(stack, np.s_[:50, :])
    valid[0] = "s3cret-2"
    assert_reads(stack, np.s_[500:, :])
    server.fault = lambda request: 503
    with pytest.raises(ReadError) as failure:
        stack.red[1].load()
    assert "s3cret" not in f"{failure.value} {caplog.text} {stack.attrs}"


def test_planetary_computer_signs_again_when_a_token_is_about_to_expire(server, monkeypatch):
    from planetary_computer.settings import Settings

    monkeypatch.setattr(Settings.get(), "sas_url", f"{server.url}/token")
    lifetimes = iter([30, 3000])

    def token(request):
        seconds = next(lifetimes)
        expiry = (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()
        return 200, {}, json.dumps({"msft:expiry": expiry, "token": f"sig={seconds}"}).encode()

    server.fault = token
    href = "https://account.blob.core.windows.net/container/red.tif"  # only signed, never opened
    item = pystac.Item("a", None, None, datetime.now(UTC), {})
    item.add_link(pystac.Link("root", "https://planetarycomputer.microsoft.com/api/stac/v1"))
    item.add_asset("red", pystac.Asset(f"{href}?se=2020&sig=old"))
    location = locate(item, "red", Access())
    assert [signed(location)[0] for _ in range(3)] == [f"{href}?sig={n}" for n in (30, 3000, 3000)]


def test_headers_go_only_to_the_hosts_named(server, items, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    server.fault = lambda request: request.headers["Authorization"] != "Bearer s3cret" and 401
    with pytest.raises(ReadError, match="--header"):
        load(items, "red")
    with serving(tmp_path) as other:
        moved(items[1:], server.url, other.url)
        stack = load(items, "red", access=Access({"Authorization": "Bearer s3cret"}, [server.url]))
        assert_reads(stack.load())
    assert {request.headers["Authorization"] for request in other.requests} == {None}
    assert "s3cret" not in caplog.text


def test_a_providers_token_comes_from_the_environment(server, items, profile, monkeypatch):
    profile(f'[providers.ours]\nurl = "{server.url}/api"\ntoken_variable = "OUR_TOKEN"')
    monkeypatch.setenv("OUR_TOKEN", "s3cret")
    server.fault = lambda request: request.headers["Authorization"] != "Bearer s3cret" and 401
    assert_reads(load(items, "red"))


def test_jpeg_2000_with_a_space_in_its_name(items, tmp_path):
    options = {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}
    rasterio.shutil.copy(tmp_path / "a/red.tif", tmp_path / "a/pré 1.jp2", **options)
    assert_reads(load(moved(items[:1], "red.tif", "pré 1.jp2"), "red"))


def test_a_remote_file_cannot_stand_for_a_local_one(items, tmp_path):
    rasterio.shutil.copy(tmp_path / "b/red.tif", tmp_path / "local.vrt", driver="VRT")
    text = (tmp_path / "local.vrt").read_text().replace('"1">b/', f'"0">{tmp_path}/b/')
    (tmp_path / "a/red.tif").write_text(text)
    with rasterio.open(tmp_path / "a/red.tif") as file:
        assert file.read().any()
    with pytest.raises(ReadError, match="not recognized"):
        load(items[0], "red")


class TestS3:
    @pytest.fixture(autouse=True)
    def endpoint(self, server, monkeypatch):
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.url)
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "dummy")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "s3cret")

    def header_values(self, server, name):
        return {request.headers[name] for request in server.requests if ".tif" in request.path}

    def test_requester_pays_only_when_asked_for(self, server, items, caplog):
        caplog.set_level(logging.DEBUG)
        moved(items, f"{server.url}/", "s3://", **{"storage:requester_pays": True})
        with pytest.raises(UsageError, match="--requester-pays"):
            load(items, "red")
        assert not self.header_values(server, "Host")
        assert_reads(load(items, "red", access=Access(requester_pays=True)))
        assert self.header_values(server, "x-amz-request-payer") == {"requester"}
        assert "s3cret" not in caplog.text

    def test_consent_to_pay_does_not_outlast_its_load(self, server, items):
        moved(items, f"{server.url}/", "s3://")
        for _ in range(10):  # so that it passes through every reading thread
            load(items[0], "red", access=Access(requester_pays=True))
        server.requests.clear()
        assert_reads(load(items[1], "red"))
        assert self.header_values(server, "x-amz-request-payer") == {None}

    def test_the_paid_alternate_is_taken_only_when_asked_for(self, server, items):
        for asset in items[0].assets.values():
            paid = {"href": asset.href.replace(f"{server.url}/", "s3://")}
            asset.extra_fields["alternate"] = {"s3": paid | {"storage:requester_pays": True}}
        assert locate(items[0], "red", Access()).href.startswith("http")
        assert locate(items[0], "red", Access(requester_pays=True)).href == "s3://a/red.tif"

    def test_open_buckets_are_read_unsigned(self, server, items, profile):
        profile(f'[providers.ours]\nurl = "{server.url}/api"\ns3_unsigned = true')
        assert_reads(load(moved(items, f"{server.url}/", "s3://"), "red"))
        assert self.header_values(server, "Authorization") == {None}
