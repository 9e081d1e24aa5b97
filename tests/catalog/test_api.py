"""Searching servers that are slow, busy, limited or wrong."""

import json
import logging
import time

import pytest

from srstac import NoFramesError, ReadError, UsageError, search
from srstac.io.access import Access
from testkit.builders import make_item, reflectance
from testkit.servers import failing, serving

SEARCH = "https://api.stacspec.org/v1.0.0/item-search"
CQL2 = [f"{SEARCH}#filter", "http://www.opengis.net/spec/cql2/1.0/conf/cql2-json"]


@pytest.fixture
def api(server, tmp_path):
    item = server.publish(make_item(tmp_path, "a", {"red": reflectance()}))
    server.items = [item | {"id": f"item-{n:03}", "collection": "tiles"} for n in range(130)]
    return f"{server.url}/api"


def test_pages_are_followed_and_repeats_count_once(server, api):
    server.items += server.items[:20]
    assert len(search(api)) == 130
    assert len(server.searches()) == 2


@pytest.mark.parametrize("status", [429, 500, 503])
def test_a_busy_server_is_asked_again(server, api, status):
    server.fault = failing(2, status, "search")
    assert len(search(api)) == 130
    server.fault = lambda request: status
    with pytest.raises(ReadError, match=f"HTTP {status}.*Try later"):
        search(api)


def test_waits_grow_and_retry_after_is_obeyed(server, api, monkeypatch):
    waits = []
    monkeypatch.setattr("srstac.io.http.BACKOFF_SECONDS", (1, 2, 4))
    monkeypatch.setattr("srstac.io.http.time.sleep", waits.append)
    answers = iter([503, (429, {"Retry-After": "7"}, b""), 503])
    server.fault = lambda request: next(answers, None)
    search(api)
    assert waits == [1, 7, 4]


def test_pages_shrink_after_a_502(server, api):
    server.fault = lambda request: int(request.query.get("limit", 0)) > 30 and 502
    assert len(search(api)) == 130
    assert [int(query["limit"]) for query in server.searches()[:3]] == [100, 25, 25]


def test_a_silent_server_times_out(server, api, monkeypatch):
    monkeypatch.setattr("srstac.io.response.TIMEOUT_SECONDS", (1, 0.02))
    server.fault = lambda request: time.sleep(1)
    with pytest.raises(ReadError, match="did not answer in time"):
        search(api)


def test_pages_that_loop_end_the_search(server, api, caplog):
    page = {"features": server.items[:2], "links": [{"rel": "next", "href": f"{api}/search"}]}
    server.fault = lambda r: "search" in r.path and (200, {}, json.dumps(page).encode())
    assert len(search(api)) == 2
    assert "loop" in caplog.text


@pytest.mark.parametrize(
    ("classes", "sent"), [([], set()), ([f"{SEARCH}#query"], {"query"}), (CQL2, {"filter"})]
)
def test_the_cloud_filter_fits_the_server(server, api, classes, sent):
    server.conforms_to = classes
    search(api, max_cloud=20)
    assert {"query", "filter"} & server.searches()[0].keys() == sent


def test_a_refused_filter_is_left_to_the_client(server, api):
    server.conforms_to = CQL2
    server.fault = lambda request: "filter" in request.query and 400
    assert len(search(api, max_cloud=20)) == 130


def test_each_side_of_the_antimeridian_is_asked_for(server, api):
    server.items = [server.items[0] | {"geometry": None, "bbox": [179.5, 10, -179.5, 11]}]
    assert len(search(api, bbox="179.9,10,-179.9,11")) == 1
    boxes = [[round(edge, 6) for edge in query["bbox"]] for query in server.searches()]
    assert boxes == [[-180, 10, -179.9, 11], [179.9, 10, 180, 11]]


def test_a_user_adds_a_provider(server, api, profile):
    profile(f'[providers.ours]\nurl = "{api}"\npage_size = 70')
    assert len(search("ours", collections="tiles")) == 130
    assert server.searches()[0]["limit"] == 70
    with pytest.raises(UsageError, match=r"\(-c, or collections=\), such as: tiles"):
        search("ours")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[providers.x]\nurl = "u"\npagesize = 1', "providers.x.pagesize"),
        ("[provider.x]", "'provider' is none of"),
        ("format_version = 2", "newer srstac"),
        ("[", "cannot be read"),
    ],
)
def test_a_wrong_profile_names_its_fault(profile, text, cause):
    profile(text)
    with pytest.raises(UsageError, match=cause):
        search("x")


def test_headers_stay_with_their_host_and_out_of_logs(server, api, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    with serving(tmp_path) as other:
        other.items = server.items[:1]
        moved = (307, {"Location": f"{other.url}/api/search"}, b"")
        server.fault = lambda request: "search" in request.path and moved
        assert len(search(api, access=Access({"X-Key": "s3cret"}))) == 1
    assert {request.headers["X-Key"] for request in server.requests} == {"s3cret"}
    assert {request.headers["X-Key"] for request in other.requests} == {None}
    assert "s3cret" not in caplog.text


def test_a_token_in_the_source_stays_out_of_errors_and_logs(server, api, caplog):
    caplog.set_level(logging.DEBUG)
    server.fault = lambda request: 403
    with pytest.raises(ReadError, match=r"403.*--header") as failure:
        search(f"{api}?token=s3cret")
    assert "s3cret" not in f"{failure.value} {caplog.text}"


def test_an_item_collection_with_next_links_is_read_whole(api):
    assert len(search(f"{api}/search?limit=50")) == 130


def test_too_many_matches_are_refused_after_one_page(server, api):
    page = json.dumps({"features": server.items[:5], "numberMatched": 2_000_000}).encode()
    server.fault = lambda request: "search" in request.path and (200, {}, page)
    with pytest.raises(UsageError, match="More than 10,000 items"):
        search(api)


def test_an_invalid_item_of_an_api_is_skipped_aloud(server, api, caplog):
    server.items[3] = server.items[3] | {"properties": {}}
    assert len(search(api)) == 129
    assert "Skipping an item" in caplog.text


def test_a_collection_that_the_server_knows_by_another_name(server, tmp_path):
    item = server.publish(make_item(tmp_path, "a", {"red": reflectance()}))
    server.items = [item | {"collection": "HLSL30_2.0"}]
    assert len(search(f"{server.url}/api", collections="HLSL30.v2.0")) == 1
    server.fault = lambda r: (
        r.path == "/api/collections" and (200, {}, b'{"collections": [{"id": "x"}]}')
    )
    with pytest.raises(NoFramesError, match=r"HLSL30_2\.0"):
        search(f"{server.url}/api", collections="C2021957657")


def test_a_login_page_in_place_of_a_catalog_gets_advice(server, profile):
    profile(f'[providers.p]\nurl = "{server.url}/api"\nlogin = "Set P_TOKEN."')
    server.fault = lambda request: (200, {}, b"<html><form>")
    with pytest.raises(ReadError, match=r"login page\. Set P_TOKEN"):
        search("p")


def test_a_collection_of_an_api_is_searched_through_its_root(server, api, tmp_path):
    server.items[0]["collection"] = "few"
    links = [{"rel": "root", "href": api}, {"rel": "items", "href": "items"}]
    (tmp_path / "few").write_text(json.dumps({"type": "Collection", "id": "few", "links": links}))
    assert [item.id for item in search(f"{server.url}/few")] == ["item-000"]


@pytest.mark.parametrize(
    ("answer", "cause"), [(404, "HTTP 404"), ((200, {}, b"{}"), "no list of items")]
)
def test_a_search_that_gets_no_page_names_the_cause(server, api, answer, cause):
    server.fault = lambda request: "search" in request.path and answer
    with pytest.raises(ReadError, match=cause):
        search(api)


def test_an_empty_search_is_explained_without_the_servers_collections(server, api):
    server.fault = lambda request: "collections" in request.path and 404
    with pytest.raises(NoFramesError, match="Did you mean tiles"):
        search(api, collections="tile")


@pytest.mark.parametrize(
    ("path", "cause"), [("", "ignores the filters"), ("/search?limit=50", "lists over 60 items")]
)
def test_paging_has_a_limit(api, monkeypatch, path, cause):
    monkeypatch.setattr("srstac.io.limits.MAX_LINKS", 60)
    with pytest.raises(ReadError, match=cause):
        search(api + path)
