"""Runs on remote files: what they download, and what becomes of frames lost to an outage."""

import json
import logging

import pytest
from click.testing import CliRunner

import srstac
from srstac.cli import main
from srstac.output.reading import find_items
from testkit.builders import make_item
from testkit.shifted import frames_of, ground

FRAMES = frames_of(ground((320, 320)), 2)[:4, 0]


@pytest.fixture
def run(server, tmp_path):
    for day, frame in enumerate(FRAMES):
        server.items.append(server.publish(make_item(tmp_path, f"d{day}", {"red": frame}, day=day)))

    def run(**options):
        server.sent.clear()
        return srstac.run(f"{server.url}/api", tmp_path / "out", method="fourier", **options)

    return run


def outage(server, name, answer=403, *, after_header=False):
    def fault(request):
        is_spared = after_header and request.headers.get("Range", "").startswith("bytes=0-")
        return request.path.startswith(f"/{name}/") and not is_spared and answer

    server.fault = fault


def current(tmp_path):
    """Returns the number of frames in each item that is not deprecated."""
    items = find_items(tmp_path / "out", superseded=True)
    return [len(x.properties["srstac:frames"]) for x in items if "deprecated" not in x.properties]


@pytest.mark.parametrize("every", [None, "month"])
@pytest.mark.parametrize("after_header", [False, True])
@pytest.mark.slow
def test_the_same_run_completes_an_item_and_never_spoils_it(
    run, server, tmp_path, every, after_header
):
    outage(server, "d1", after_header=after_header)
    fields = run(every=every)[0].item.properties
    assert fields["srstac:incomplete"]
    (lost,) = fields["srstac:dropped"]
    assert (lost["id"], lost["transient"], "HTTP 403" in lost["reason"]) == ("d1", True, True)
    assert run(every=every)[0].seconds is None  # nothing is gained while it lasts

    outage(server, "none")
    (done,) = run(every=every)
    assert not done.item.properties["srstac:incomplete"]
    assert current(tmp_path) == [4]
    assert srstac.open(tmp_path / "out").sr.record.digest == done.item.id[-12:]

    outage(server, "d2", 503, after_header=after_header)
    for overwrite in (False, True):
        assert run(every=every, overwrite=overwrite)[0].item.id == done.item.id
        assert current(tmp_path) == [4]


def test_a_file_that_is_gone_leaves_an_item_complete(run, server):
    outage(server, "d1", 404)
    assert not run()[0].item.properties["srstac:incomplete"]


def test_a_period_has_one_current_item_as_acquisitions_arrive(run, tmp_path):
    (early,) = run(every="month", datetime="../2024-06-02")
    (late,) = run(every="month")
    assert current(tmp_path) == [4]
    (old,) = find_items(early.item.self_href)
    assert old.get_single_link("successor-version").get_absolute_href() == late.item.self_href
    assert list(srstac.open_series(tmp_path / "out").id) == [late.item.id]
    assert run(every="month", datetime="../2024-06-02")[0].item.to_dict() == early.item.to_dict()
    assert current(tmp_path) == [2]


def test_an_item_whose_link_states_no_subject_gives_way_too(run, tmp_path):
    run(every="month", datetime="../2024-06-02")
    (path,) = tmp_path.glob("out/*/collection.json")
    collection = json.loads(path.read_text())
    del collection["links"][-1]["srstac:subject"]
    path.write_text(json.dumps(collection))
    run(every="month")
    assert current(tmp_path) == [4]


@pytest.mark.parametrize("every", [None, "month", "acquisition"])
@pytest.mark.slow
def test_a_run_downloads_each_byte_once_as_its_dry_run_says(run, server, tmp_path, caplog, every):
    caplog.set_level(logging.INFO, "srstac")
    size = sum(path.stat().st_size for path in tmp_path.glob("d?/red.tif"))
    expected = run(every=every, dry_run=True)["bytes_to_download"]
    run(every=every, tile_size=64)
    assert sum(count for path, count in server.sent.items() if ".tif" in path) == size
    assert expected == pytest.approx(size, rel=0.05)
    assert any(getattr(r, "progress", {}).get("downloaded_bytes") for r in caplog.records)


def test_no_token_is_shown_anywhere(run, server, tmp_path):
    queries = ["?SECRET", "?name*=UTF-8''a b&sig=SECRET", "#SECRET", ""]
    for item, query in zip(server.items, queries, strict=True):
        item["assets"]["red"]["href"] += query
        item["properties"]["description"] = f"From {server.url}/x?SECRET."
    server.fault = lambda request: request.path[:3] in ("/d0", "/d1", "/d2") and 403
    source, out = f"{server.url}/api?SECRET".replace("//", "//me:SECRET@"), str(tmp_path / "out")
    commands = [
        ["search", source, "--json"], ["run", source, "--dry-run", "--json"],
        ["run", source, "--method", "bicubic", "--out", out, "--json"], ["report", out],
    ]  # fmt: skip
    results = [CliRunner().invoke(main, command) for command in commands]
    assert [result.exit_code for result in results] == [0] * 4
    written = [p.read_text() for p in tmp_path.glob("out/**/*") if p.suffix in (".json", ".html")]
    assert "HTTP 403" in results[2].stderr
    assert "SECRET" not in "".join([*written, *(result.output for result in results)])
