"""What cannot become a stack is refused or dropped, with its cause."""

import numpy as np
import pytest
import xarray as xr

from srstac import NoFramesError, ReadError, UsageError, load
from srstac.errors import TransientError
from srstac.progress import unreported
from srstac.raster.mosaic import BandReader
from srstac.source import Source
from srstac.stack.from_xarray import as_stack
from srstac.stack.model import StackMetadata, output_bands
from srstac.stack.results import record_of
from srstac.stack.unreadable import without_unreadable_frames
from testkit.builders import CLEAR, bbox_of, make_item, reflectance, write_raster

RED = reflectance((8, 10))
STORED = np.uint16(RED * 1e4)
IMAGE = xr.DataArray(RED, dims=("y", "x"))


@pytest.fixture
def items(tmp_path):
    return [make_item(tmp_path, name, {"red": RED}, day=day) for day, name in enumerate("ab")]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (xr.Dataset({"SCL": IMAGE.copy(data=np.full(RED.shape, CLEAR))}), "only a cloud mask"),
        (xr.Dataset({"red": ("x", RED[0])}), "holds no image"),
        (xr.Dataset({"red": IMAGE, "nir": (("lat", "lon"), RED[1:])}), "differ in shape"),
        (IMAGE.expand_dims(band=["red", "red"]), "share a name"),
        (IMAGE.assign_coords(epsg=32633), "a CRS but no x and y"),
        (IMAGE[:1].assign_coords(y=[0], x=np.arange(10)), "two or more pixels"),
    ],
)
def test_an_array_that_is_no_stack(data, cause):
    with pytest.raises(UsageError, match=cause):
        as_stack(data)


def test_a_stack_with_nothing_to_sharpen(items):
    stack = load(items)
    with pytest.raises(UsageError, match="no guide band 'pan'"):
        output_bands(stack, ["pan"])
    with pytest.raises(UsageError, match="Every band is a guide"):
        output_bands(stack, ["red"])
    with pytest.raises(UsageError, match="'support' is kept"):
        output_bands(stack.rename(red="support"), [])
    with pytest.raises(NoFramesError, match="stack is empty"):
        output_bands(stack.isel(time=[]), [])
    with pytest.raises(UsageError, match="not a result"):
        record_of(stack)


def test_a_loaded_stack_takes_a_reference_that_names_one_frame(items):
    stack = load(items)
    for reference in ("b", "2024-06-02", 1, -1):
        assert StackMetadata.of(Source(stack, {"reference": reference}).load()).reference == "b"
    for reference, cause in (("2024", "several frames"), ("c", "not in"), (2, "not in")):
        with pytest.raises(UsageError, match=f"{cause}.*such as: a, b"):
            Source(stack, {"reference": reference}).load()


def test_wrong_arguments(items):
    with pytest.raises(NoFramesError, match="no items"):
        load([], "red")
    with pytest.raises(UsageError, match="not dict"):
        load([items[0].to_dict()], "red")
    with pytest.raises(UsageError, match=r"Ask for it as clear\.1"):
        load(items, "clear")
    with pytest.raises(UsageError, match="a scale other than 0"):
        load(items, radiometry=(0, 1))
    with pytest.raises(UsageError, match="01-02-2024"):
        load(items, reference="01-02-2024")


def test_items_without_the_band(items):
    items[0].assets.clear()
    with pytest.raises(NoFramesError, match="no image asset"):
        load(items[0])
    with pytest.raises(NoFramesError, match="reference a is unusable: it has no band red"):
        load(items, "red", reference="a")


def test_an_area_that_the_items_miss(items):
    west, south, east, north = items[0].bbox
    with pytest.raises(NoFramesError, match="probably swapped"):
        load(items, bbox=[south, west, north, east])
    with pytest.raises(NoFramesError, match=r"No item touches the area\. Check it"):
        load(items, bbox=bbox_of(500, 500, 5, 5))


def test_a_file_that_lies_elsewhere_than_its_item_says(items, server):
    write_raster(items[0].assets["red"].href, STORED, corner=(600_000, 5_100_000))
    with pytest.raises(NoFramesError, match=r"no clear pixel.*mask=False"):
        load(items[0], bbox=items[0].bbox)
    items[0].assets["red"].href = f"{server.url}/a/red.tif"  # it is ranked by its footprint
    with pytest.raises(NoFramesError, match="No file covers the area"):
        load(items[0], bbox=items[0].bbox)


def test_files_of_one_item_that_differ_in_crs(tmp_path):
    scl = np.full(RED.shape, CLEAR, "uint8")
    item = make_item(tmp_path, "a", {"red": RED, "nir": RED, "scl": scl})
    write_raster(item.assets["nir"].href, STORED, crs="EPSG:32632")
    with pytest.raises(ReadError, match=r"mask and its nir differ in CRS.*--no-mask"):
        load(item, "nir")
    with pytest.raises(ReadError, match="bands of a differ in CRS"):
        load(item, ["red", "nir"], mask=False)


def test_a_file_without_the_band_or_with_complex_values(items):
    items[0].assets["red"].extra_fields = {"bands": [{"name": "red"}, {"name": "nir"}]}
    with pytest.raises(ReadError, match="has no band 2"):
        load(items[0], "nir")
    write_raster(items[1].assets["red"].href, RED.astype("complex64"))
    with pytest.raises(ReadError, match="complex values"):
        load(items[1])


def test_a_frame_in_other_units_is_dropped(tmp_path):
    items = [
        make_item(tmp_path, name, {"red": RED}, day=day, properties={})
        for day, name in enumerate("ab")
    ]
    for item, units in zip(items, ("K", "W"), strict=True):
        item.assets["red"].extra_fields["raster:bands"][0]["unit"] = units
    dropped = StackMetadata.of(load(items, reference="a")).dropped
    assert dropped == {"b": "the units of its red are W, not K"}


def test_an_outage_loses_a_frame_for_now_but_never_the_reference_or_all(items, monkeypatch):
    read = BandReader._load

    def failing(self, frames, window):
        if frames[0][0] == "b":
            raise TransientError("The server went away.", "b")
        return read(self, frames, window)

    monkeypatch.setattr(BandReader, "_load", failing)
    assert StackMetadata.of(without_unreadable_frames(load(items), unreported)).transient == ["b"]
    for stack in (load(items, reference="b"), load(items[1])):
        with pytest.raises(TransientError, match="went away"):
            without_unreadable_frames(stack, unreported)
