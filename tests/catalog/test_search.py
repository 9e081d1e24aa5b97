"""The same filters and messages, whether the source is a file, a static site or an API."""

import json
from pathlib import Path

import pystac
import pytest
from click.testing import CliRunner

from srstac import NoFramesError, ReadError, UsageError, search
from srstac.cli import main
from testkit.builders import CORNER, bbox_of, make_item, reflectance, save_catalog

HERE = bbox_of(10, 10, 5, 5)


@pytest.fixture
def items(tmp_path):
    places = {"a": CORNER, "b": CORNER, "far": (600_000, 5_100_000), "late": CORNER}
    made = []
    for index, (name, corner) in enumerate(places.items()):
        item = make_item(tmp_path, name, {"red": reflectance()}, day=20 * index, corner=corner)
        item.properties["eo:cloud_cover"] = 10 + 20 * index
        item.collection_id = "second" if name == "b" else "first"
        made.append(item)
    return made


@pytest.fixture(params=["catalog", "item collection", "static site", "api", "api by GET"])
def source(request, tmp_path, items, server):
    if request.param.startswith("api"):
        server.items = [server.publish(item) for item in reversed(items)]
        server.search_method = "GET" if "GET" in request.param else "POST"
        return f"{server.url}/api"
    if request.param == "item collection":
        pystac.ItemCollection(items).save_object(str(tmp_path / "mes données.json"))
        return tmp_path / "mes données.json"
    save_catalog(tmp_path, items)
    return tmp_path if request.param == "catalog" else f"{server.url}/catalog.json"


def ids(source, **filters):
    return [item.id for item in search(source, **filters)]


def test_filters(source):
    assert ids(source) == ["a", "b", "far", "late"]
    assert ids(source, bbox=HERE) == ["a", "b", "late"]
    assert ids(source, datetime="2024-07") == ["far", "late"]
    assert ids(source, collections="second") == ["b"]
    assert ids(source, ids=["late", "a"]) == ["a", "late"]
    assert ids(source, max_cloud=30, datetime="2024-06-02/..") == ["b"]


def test_an_empty_search_names_the_likely_cause(source):
    causes = {
        "swapped": {"bbox": [HERE[1], HERE[0], HERE[3], HERE[2]]},
        "None touches the area": {"bbox": "1,1,2,2"},
        "from 2024-06-01 to 2024-07-31": {"datetime": "2019"},
        "one has 10%": {"max_cloud": 5},
        "Did you mean first": {"collections": ["frist"]},
        "Did you mean late": {"ids": ["lat"]},
    }
    for cause, filters in causes.items():
        with pytest.raises(NoFramesError, match=cause):
            search(source, **filters)


def test_the_command_prints_a_table_or_json_that_is_a_source_again(tmp_path, items):
    catalog = str(save_catalog(tmp_path, items))
    shown = CliRunner().invoke(main, ["search", catalog, "--ids", "a, b"])
    assert shown.stdout.splitlines()[2].split()[:4] == ["b", "2024-06-21", "10:00", "30%"]
    (tmp_path / "elsewhere").mkdir()
    found = tmp_path / "elsewhere/found.json"
    found.write_text(CliRunner().invoke(main, ["search", catalog, "--json"]).stdout, "utf-16")
    assert search(found)[0].assets["red"].href == str(tmp_path / "a/red.tif")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (" ", "is empty"),
        ("<html>", "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ('{"a": 1}', "not STAC"),
        ("1", "not STAC"),
        ('{"features": 1}', "no list of features"),
        ('{"type": "Feature", "id": "x", "properties": {}}', "no 'assets'"),
        ('{"type": "Feature", "id": "x", "properties": {}, "assets": {}}', "not valid STAC"),
        ('{"links": [{"rel": "item", "href": "absent.json"}]}', "absent.json"),
    ],
    ids=lambda value: value[:20],
)
def test_a_broken_source_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "source.json").write_text(content)
    with pytest.raises(ReadError, match=cause):
        search(tmp_path / "source.json")


def test_a_wrong_source_points_to_the_right_one(tmp_path, items):
    with pytest.raises(UsageError, match="Did you mean earth-search"):
        search("earthsearch")
    with pytest.raises(UsageError, match="srstac import"):
        search(tmp_path / "a/red.tif")


@pytest.mark.parametrize("href", ["mon pr\u00e9.tif", "mon pre\u0301.tif", "mon%20pr%C3%A9.tif"])
def test_an_href_finds_its_file_however_it_is_spelled(tmp_path, items, href):
    (tmp_path / "mon pré.tif").touch()
    item = items[0].to_dict() | {"assets": {"red": {"href": href}}}
    (tmp_path / "item.json").write_text(json.dumps(item))
    assert Path(search(tmp_path / "item.json")[0].assets["red"].href).is_file()


def test_links_that_loop_are_followed_once(tmp_path, items):
    path = save_catalog(tmp_path, items)
    catalog = json.loads(path.read_text())
    catalog["links"].append({"rel": "child", "href": "./a/../catalog.json"})
    path.write_text(json.dumps(catalog))
    assert len(search(path)) == 4


def test_links_that_never_end_are_refused(server):
    deeper = json.dumps({"links": [{"rel": "child", "href": "more/catalog.json"}]}).encode()
    server.fault = lambda request: (200, {}, deeper)
    with pytest.raises(ReadError, match="may loop"):
        search(f"{server.url}/catalog.json")
    assert len(server.requests) < 40


def test_limits(source, monkeypatch):
    monkeypatch.setattr("srstac.io.limits.MAX_ITEMS", 3)
    with pytest.raises(UsageError, match="More than 3 items"):
        search(source)
    monkeypatch.setattr("srstac.io.limits.MAX_DOCUMENT_BYTES", 300)
    with pytest.raises(ReadError, match="the limit for one document"):
        search(source)


def test_a_remote_catalog_cannot_name_local_files(tmp_path, items, server):
    local = tmp_path / "a/red.tif"
    item = server.publish(items[0])
    item["assets"]["red"]["alternate"] = {"local": {"href": local.as_uri()}}
    item["assets"] |= {"uri": {"href": local.as_uri()}, "path": {"href": str(local)}}
    item["assets"] |= {"gdal": {"href": f'GTIFF_RAW:"{local}"'}, "zip": {"href": f"zip://{local}"}}
    (tmp_path / "item.json").write_text(json.dumps(item))
    links = [{"rel": "item", "href": href} for href in ("item.json", (tmp_path / "x").as_uri())]
    (tmp_path / "catalog.json").write_text(json.dumps({"links": links}))
    (found,) = search(f"{server.url}/catalog.json")
    assert all(asset.href.startswith(server.url) for asset in found.assets.values())
    assert found.assets["red"].extra_fields["alternate"] == {}


def saved(folder, document):
    (folder / "source.json").write_text(json.dumps(document))
    return folder / "source.json"


def test_a_bare_list_is_a_source_and_ids_that_it_lacks_are_named(tmp_path, items, caplog):
    source = saved(tmp_path, [item.to_dict() for item in items])
    assert ids(source, ids="a,absent") == ["a"]
    assert "match nothing: absent" in caplog.text


def test_a_source_without_items_or_collections_says_so(tmp_path, items):
    with pytest.raises(NoFramesError, match="It is empty"):
        search(saved(tmp_path, []))
    items[0].collection_id = None
    with pytest.raises(NoFramesError, match="belong to no collection"):
        search(saved(tmp_path, items[0].to_dict()), collections="first")


def test_an_item_takes_the_id_of_the_collection_that_links_to_it(tmp_path, items):
    items[0].collection_id = None
    (tmp_path / "item.json").write_text(json.dumps(items[0].to_dict()))
    collection = {"type": "Collection", "id": "c", "links": [{"rel": "item", "href": "item.json"}]}
    assert ids(saved(tmp_path, collection), collections="c") == ["a"]


def test_an_item_with_a_senseless_bbox_and_no_geometry_may_lie_anywhere(tmp_path, items):
    item = items[0].to_dict() | {"geometry": None, "bbox": [1, 4, 2, 3]}
    assert ids(saved(tmp_path, item), bbox="50,50,51,51") == ["a"]
