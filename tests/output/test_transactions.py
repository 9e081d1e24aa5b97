import json

import pytest
from click.testing import CliRunner

from srstac.cli import main
from srstac.errors import ReadError
from testkit.builders import reflectance, write_catalog
from testkit.servers import failing

EXTENT = {
    "spatial": {"bbox": [[0, 0, -5, 1, 1, 90], [0, 0, 0.5, 0.5]]},
    "temporal": {"interval": [["2030-01-01T00:00:00Z", None]]},
}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """One item in the catalog itself, and a series of two in a collection."""
    folder = tmp_path_factory.mktemp("my results")
    source = write_catalog(folder / "in", [{"red": reflectance((16, 16))}] * 2)
    run = ["run", str(source), "--method", "bicubic", "--out", str(folder / "out")]
    for more in (["--scale", "3"], ["--every", "acquisition"]):
        assert CliRunner().invoke(main, [*run, *more]).exit_code == 0
    return folder / "out"


@pytest.fixture
def publish(server, stored, out):
    def invoke(*more, place=out, api=f"{server.url}/api/"):
        return CliRunner().invoke(main, ["publish", str(place), api.rstrip("/"), *more])

    return invoke


def items_of(stored):
    return [document for document in stored.values() if document["type"] == "Feature"]


def test_items_go_to_their_own_collections_and_are_replaced(publish, stored, out):
    first = publish()
    (series,) = (path.parent.name for path in out.glob("*/collection.json"))
    assert [item["collection"] for item in items_of(stored)] == ["srstac", series, series]
    extent = json.loads((out / series / "collection.json").read_text())["extent"]
    assert stored[f"/{series}"]["extent"] == extent
    assert "2 new, 0 replaced" in first.stderr
    assert "only this machine" in first.stderr
    item = items_of(stored)[0]
    assert item["assets"]["red"]["href"] == f"file://{out}/{item['id']}/red.tif"
    assert {link["rel"] for link in item["links"]} == {"describedby", "derived_from"}

    second = publish("--base-url", "https://example.com/data/")
    assert "0 new, 2 replaced" in second.stderr
    assert "Warning" not in second.stderr
    item = items_of(stored)[0]
    assert item["assets"]["red"]["href"] == f"https://example.com/data/{item['id']}/red.tif"
    assert len(stored) == 5


def test_only_the_extent_of_a_collection_changes_and_it_only_grows(publish, stored, server):
    own = {"type": "Collection", "id": "a b?", "title": "Mine", "links": [{"rel": "license"}]}
    stored["/a b?"] = own | {"extent": EXTENT, "links": [{"rel": "self"}, *own["links"]]}
    assert publish("-c", "a b?").exit_code == 0
    *_, east, north = items_of(stored)[0]["bbox"]
    assert stored["/a b?"].pop("extent") == {
        "spatial": {"bbox": [pytest.approx([0, 0, -5, east, north, 90]), [0, 0, 0.5, 0.5]]},
        "temporal": {"interval": [["2024-06-01T10:00:00Z", None]]},
    }
    assert stored["/a b?"] == own
    assert [request.method for request in server.requests].count("PUT") == 1
    assert "no valid extent" in publish("-c", "a b?").stderr


def test_a_collection_that_another_publisher_just_made_is_widened(publish, stored, server):
    stored["/c"] = {"type": "Collection", "id": "c", "extent": EXTENT}
    server.fault = failing(1, 404, "/collections/c")
    assert publish("-c", "c").exit_code == 0
    assert stored["/c"]["extent"]["temporal"]["interval"] == [["2024-06-01T10:00:00Z", None]]


def test_headers_are_sent_and_a_busy_api_is_tried_again(publish, stored, server, monkeypatch):
    monkeypatch.setenv("SRSTAC_HEADERS", "Authorization: Bearer secret")
    server.fault = failing(2, 503, "/items")
    assert (publish().exit_code, len(items_of(stored))) == (0, 3)
    assert {request.headers["Authorization"] for request in server.requests} == {"Bearer secret"}


@pytest.mark.parametrize(
    ("status", "body", "message"),
    [
        (401, {"description": "secret has expired"}, "*** has expired. Give a login"),
        (405, "<html>", "HTTP 405. Switch on"),
        (400, {"detail": [{"loc": ["id"], "msg": "too long"}]}, "['id']: too long"),
        (500, {}, "Try again later"),
    ],
)
def test_a_refusal_gives_the_servers_reason_and_the_fix(publish, server, status, body, message):
    answer = (status, {}, json.dumps(body).encode())
    server.fault = lambda request: request.method == "POST" and answer
    result = publish("--header", "Authorization: Bearer secret")
    assert (result.exit_code, result.stderr.count("Error:")) == (1, 1)
    assert message in result.stderr
    assert "secret" not in result.stderr


def test_wrong_use_writes_nothing(publish, stored, server, tmp_path):
    (tmp_path / "static.json").write_text('{"type": "Catalog"}')
    wrong = {
        "landing page": publish(api=f"{server.url}/static.json"),
        "no http": publish(api="somewhere"),
        "no result": publish(place=tmp_path),
        "cannot name": publish("-c", ".."),
        "without a token": publish("--base-url", "https://example.com?sig=1"),
    }
    for message, result in wrong.items():
        assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert not stored


def test_a_collection_that_cannot_be_read_is_not_taken_for_missing(publish, stored, server):
    server.fault = failing(99, 403, "/collections/c")
    result = publish("-c", "c")
    assert (result.exit_code, "HTTP 403" in result.stderr) == (1, True)
    assert not stored


def test_a_lost_connection_is_a_failure_to_write(publish, monkeypatch):
    def lost(*arguments, **keywords):
        raise ReadError("Cannot read the API.")

    monkeypatch.setattr("srstac.output.transactions.request", lost)
    assert "Cannot write to the API" in publish().stderr
