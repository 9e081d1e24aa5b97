import json
import shutil
from pathlib import Path

import numpy as np
import pystac
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import srstac
from srstac.output.catalog import widened
from srstac.output.cog import choose_encoding
from srstac.output.reading import find_items, read_record, read_result
from srstac.quality.findings import findings
from testkit.builders import write_catalog
from testkit.shifted import SPREAD, frames_of, ground
from tests.pages import edit_item


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder, fine = tmp_path_factory.mktemp("made"), ground((96, 96))
    frames = [
        {"red": frames_of(fine, 2, [s])[0, 0], "swir16": (frames_of(fine, 4, [s / 2])[0, 0], 20)}
        for s in SPREAD[:3]
    ]
    frames[0]["red"][4:9, 4:9] = np.nan
    stack = srstac.load(srstac.search(write_catalog(folder, frames)), ["swir16", "red"])
    result = srstac.super_resolve(stack, "rbf", reference=0, tile_size=32)
    return frames, result, srstac.write(result, folder / "out")


def test_a_result_carries_its_input(made):
    frames, result, _ = made
    np.testing.assert_allclose(result["before"].sel(band="red"), frames[0]["red"], atol=1e-4)
    np.testing.assert_allclose(result["frames"][1], frames[1]["red"], atol=1e-4)
    np.testing.assert_allclose(result["x_before"], result["x"].coarsen(x=2).mean())


def test_a_written_result_reads_as_it_was(made):
    _, result, item = made
    again = read_result(item)
    assert (again.odc.geobox, list(again)) == (result.odc.geobox, list(result))
    for name in [*result, "before", "frames"]:
        np.testing.assert_allclose(again[name], result[name], atol=1e-4)
        assert (again[name].dims, again[name].dtype) == (result[name].dims, result[name].dtype)
    assert again["red"].attrs == result["red"].attrs


def test_items_are_found_from_any_part_of_an_output(made):
    path = Path(made[2].self_href)
    for place in (path, path.parent, path.parents[1], path.parents[1] / "catalog.json"):
        assert [item.id for item in find_items(place)] == [made[2].id]
    with pytest.raises(srstac.UsageError, match="no result of srstac"):
        find_items(path.parents[2])
    with pytest.raises(srstac.UsageError, match="no result at"):
        find_items(path.parent / "absent")


def test_a_later_format_is_refused(made, tmp_path):
    document = json.loads(Path(made[2].self_href).read_text())
    document["properties"]["srstac:format_version"] = 2
    (tmp_path / "item.json").write_text(json.dumps(document))
    with pytest.raises(srstac.ReadError, match="Upgrade"):
        read_result(*find_items(tmp_path / "item.json"))


@given(st.lists(st.tuples(st.integers(-180, 179), st.integers(1, 40)), min_size=1, max_size=5))
def test_an_extent_holds_every_item_on_both_sides_of_the_antimeridian(spans):
    extent = None
    for west, width in spans:
        east = west + width
        if east > 180:
            east -= 360
        bbox = [west, 0, east, 1]
        extent = widened(extent, {"bbox": bbox, "properties": {"datetime": "2024-01-01T00:00:00Z"}})
    west, _, east, _ = extent["spatial"]["bbox"][0]
    if east < west:
        east += 360
    for longitude in (start + step + 0.5 for start, width in spans for step in range(width)):
        assert (longitude - west) % 360 < east - west


def test_an_extent_takes_the_short_way_across_the_antimeridian():
    one, other = (
        {"bbox": [west, 0, west + 1, 1], "properties": {"datetime": "2024-01-01T00:00:00Z"}}
        for west in (178, -179)
    )
    assert widened(widened(None, one), other)["spatial"]["bbox"] == [[178, 0, -178, 1]]


def test_what_an_older_item_said_in_words_becomes_fields():
    (path,) = (Path(__file__).parents[1] / "formats/output-1").glob("rbf-*/rbf-*.json")
    item = pystac.Item.from_file(path)
    assert read_record(item).edited_bands == []
    item.properties["srstac:warnings"].append(
        "The pixels of red, nir were edited, cut or added. "
        "The quality and the uncertainty describe the result as it was before."
    )
    stored = {"scale": 0.01, "offset": 0, "data_type": "int16", "why": "declared in the item"}
    converted = stored | {"why": "declared in the item; then from dB to linear power"}
    item.properties["srstac:frames"][0]["radiometry"] = {"vv": converted, "vh": stored}
    record = read_record(item)
    assert record.edited_bands == ["red", "nir"]
    assert {finding.value for finding in findings(record)} == {"outdated"}
    band = xr.Variable(("y", "x"), [[0.5]])
    types = [choose_encoding(band, None, x).dtype for x in record.frames[0].radiometry.values()]
    assert types == ["float32", "int16"]


@pytest.fixture
def copied(made, tmp_path):
    """The item of a copy of the output, which a test may spoil."""
    shutil.copytree(Path(made[2].self_href).parents[1], tmp_path / "out")
    return find_items(tmp_path / "out")[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda item: item["properties"].pop("srstac:scale"), "damaged at srstac:scale"),
        (lambda item: item.pop("assets"), "not a whole item"),
        (lambda item: item.update(links=3), "is not STAC"),
    ],
)
def test_a_damaged_item_is_refused(copied, tmp_path, change, message):
    edit_item(copied, change)
    with pytest.raises(srstac.ReadError, match=message):
        srstac.open(tmp_path / "out")


def test_a_missing_item_is_named(copied, tmp_path):
    Path(copied.self_href).unlink()
    with pytest.raises(srstac.ReadError, match=f"{copied.id}.json is missing"):
        srstac.open(tmp_path / "out")


def test_a_link_in_a_circle_is_followed_once(copied):
    circle = {"rel": "item", "href": f"./{copied.id}.json"}
    edit_item(copied, lambda item: item["links"].append(circle))
    assert [item.id for item in find_items(copied.self_href)] == [copied.id]
