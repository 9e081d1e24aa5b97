"""Whatever an item holds, the outcome is a stack or one of our errors."""

import copy
import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from srstac import SrstacError, load, search
from testkit.builders import make_item, reflectance

ODD_VALUES = [None, "", "x", 0, -1.5, True, [], [None], ["x"], [{}], {}, {"x": 1}, float("nan")]
PROPERTIES = {
    "eo:cloud_cover": 5, "view:off_nadir": 1, "instruments": ["msi"], "proj:epsg": 32633,
    "start_datetime": "2024-06-01T10:00:00Z", "storage:schemes": {"a": {"region": "x"}},
}  # fmt: skip
ASSET = {
    "type": "image/tiff", "gsd": 10, "eo:bands": [{"name": "B04", "common_name": "red"}],
    "alternate": {"other": {"href": "red.tif"}}, "storage:refs": ["a"],
    "proj:transform": [10, 0, 500_025, 0, -10, 5_200_035],
}  # fmt: skip


def places(node, path=()):
    """Yields the path of keys to each value in a document, down to five levels."""
    children = node.items() if isinstance(node, dict) else enumerate(node)
    for key, child in children:
        yield (*path, key)
        if isinstance(child, dict | list) and len(path) < 4:
            yield from places(child, (*path, key))


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    item = make_item(folder, "a", {"red": reflectance((4, 4)), "scl": np.full((4, 4), 4, "uint8")})
    item.properties |= PROPERTIES
    item.assets["red"].extra_fields |= ASSET
    document = item.to_dict() | {"collection": "c", "links": [{"rel": "root", "href": "x.json"}]}
    return folder / "item.json", json.loads(json.dumps(document))


def spoil_and_load(sound, place, value):
    path, document = sound
    node = document = copy.deepcopy(document)
    for key in place[:-1]:
        node = node[key]
    node[place[-1]] = value
    path.write_text(json.dumps(document))
    with suppress(SrstacError):
        assert load(search(path, max_cloud=50), "B04").B04.values.shape == (1, 4, 4)


@settings(max_examples=60)
@given(st.data(), st.sampled_from(ODD_VALUES))
def test_an_odd_value_anywhere_causes_no_crash(sound, draws, value):
    spoil_and_load(sound, draws.draw(st.sampled_from(list(places(sound[1])))), value)
