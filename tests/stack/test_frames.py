"""Which acquisitions make a stack, and how tiles, zones and copies come together."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.warp import transform

from srstac import NoFramesError, ReadError, load
from srstac.stack.coverage import gap_fillers
from srstac.stack.model import StackMetadata, grid_of
from testkit.builders import CLEAR, CLOUD, CORNER, SENTINEL2, bbox_of, make_item, reflectance

RED = reflectance((40, 100))
SECOND = 1 / 86400


def cloudy(columns):
    scl = np.full((20, 50), CLEAR, "uint8")
    scl[:, columns] = CLOUD
    return {"red": RED, "scl": (scl, 20)}


def test_frames_are_ranked_by_cloud_inside_the_area(tmp_path):
    items = [
        make_item(tmp_path, "mostly-clear", cloudy(np.s_[:5])),
        make_item(tmp_path, "clear-here", cloudy(np.s_[15:]), day=1),
        make_item(tmp_path, "overcast", cloudy(np.s_[:]), day=2),
    ]
    west = bbox_of(1, 1, 30, 20)
    assert list(load(items, max_frames=1).id) == ["mostly-clear"]
    assert list(load(items, max_frames=1, bbox=west).id) == ["clear-here"]
    assert StackMetadata.of(load(items, max_cloud=20, bbox=west)).dropped == {
        "mostly-clear": "46% cloud, above the limit of 20%",
        "overcast": "no clear pixel in the area",
    }
    assert len(load(items, max_cloud=20, bbox=west, reference="mostly-clear").id) == 2
    assert len(load(items, mask=False).id) == 3
    with pytest.raises(NoFramesError, match=r"overcast.*no clear pixel"):
        load(items, reference="overcast")


def test_without_a_mask_the_scenes_own_cloud_cover_counts(tmp_path):
    items = [
        make_item(tmp_path, name, {"red": RED}, day=day, properties={"eo:cloud_cover": cloud})
        for day, (name, cloud) in enumerate({"a": 80, "b": 10}.items())
    ]
    stack = load(items)
    assert_allclose(stack.clear, [0.2, 0.9])
    assert "clouds stay in" in StackMetadata.of(stack).warnings[0]
    assert list(load(items, max_cloud=50).id) == ["b"]


def test_a_large_area_is_ranked_from_samples(tmp_path, monkeypatch):
    monkeypatch.setattr("srstac.stack.coverage._WHOLE_PIXELS", 10)
    monkeypatch.setattr("srstac.stack.coverage._SAMPLE_PIXELS", 2)
    assert load(make_item(tmp_path, "a", cloudy(np.s_[25:]))).clear == 0.5
    sliver = np.where(np.arange(100) < 3, RED, np.nan)
    assert 0 < load(make_item(tmp_path, "b", {"red": sliver})).clear < 0.03


def test_of_reprocessed_copies_the_newest_counts_unless_another_is_named(tmp_path):
    old = make_item(tmp_path, "S2A_0", {"red": RED}, properties=SENTINEL2)
    old.properties["s2:processing_baseline"] = "02.14"
    new = make_item(tmp_path, "S2A_1", {"red": RED}, day=3 * SECOND)
    twin = make_item(tmp_path, "S2B", {"red": RED}, properties={"platform": "sentinel-2b"})
    stack = load([old, new, new, twin])
    assert set(stack.id.values) == {"S2A_1", "S2B"}
    assert StackMetadata.of(stack).dropped == {"S2A_0": "the same acquisition as S2A_1"}
    assert list(load([old, new], reference="S2A_0").id) == ["S2A_0"]
    assert list(load([old, new], reference="2024-06-01").id) == ["S2A_1"]


@pytest.fixture
def tiles(tmp_path):
    """Makes overlapping tiles of one pass, which are stored in different ways."""
    stored = np.round(RED[:, 40:] * 1e4).astype("uint16")
    east = make_item(tmp_path, "east", {"red": stored}, corner=(CORNER[0] + 400, CORNER[1]))
    east.properties["s2:processing_baseline"] = "03.01"
    return [make_item(tmp_path, "west", {"red": RED[:, :60]}, day=4 * SECOND), east]


def test_tiles_of_one_pass_are_one_frame(tiles):
    stack = load(tiles, bbox=bbox_of(0, 0, 40, 100))
    assert_allclose(stack.red, RED[None], atol=1e-6)
    (source,) = StackMetadata.of(stack).frames.values()
    assert source.items == ["west", "east"]
    assert source.radiometry["red"]["other_items"]["east"]["offset"] == 0


def test_an_overlapping_tile_that_adds_nothing_is_not_opened(tiles, tmp_path):
    (tmp_path / "west/red.tif").unlink()
    stack = load(tiles, bbox=bbox_of(5, 45, 10, 30))
    assert StackMetadata.of(stack).dropped == {"west": "the same acquisition as east"}


def test_pictures_of_an_unknown_sensor_may_share_a_time(tmp_path):
    items = [make_item(tmp_path, name, {"red": RED}, properties={}) for name in "ab"]
    copy = items[0].clone()
    copy.id = "copy"
    assert len(load([*items, copy]).id) == 2


def test_frames_that_do_not_fit_are_dropped_with_the_reason(tmp_path):
    level1 = SENTINEL2 | {"s2:product_type": "S2MSI1C"}
    items = [
        make_item(tmp_path, "a", {"red": RED}),
        make_item(tmp_path, "coarse", {"red": RED}, day=1, gsd=30),
        make_item(tmp_path, "level1", {"red": RED}, day=2, properties=level1),
        make_item(tmp_path, "no-red", {"nir": RED}, day=3),
        make_item(tmp_path, "far", {"red": RED}, day=4, corner=(600_000, 5_100_000)),
    ]
    assert StackMetadata.of(load(items, "red", reference="a")).dropped == {
        "coarse": "its red pixels are 3 times as wide as a's",
        "level1": "it holds top-of-atmosphere reflectance, but a surface reflectance",
        "no-red": "it has no band red",
        "far": "outside the area",
    }


def ground(x, y, crs):
    """Samples a smooth pattern that is fixed to the Earth."""
    lon, lat = transform(crs, "EPSG:4326", *(axis.ravel() for axis in np.meshgrid(x, y)))
    waves = np.sin(np.mod(lon, 360) * 3000) * np.cos(np.multiply(lat, 4000))
    return 0.2 + 0.1 * waves.reshape(len(y), len(x))


def tile_at(folder, name, crs, lon, lat, day=0):
    (x,), (y,) = transform("EPSG:4326", crs, [lon], [lat])
    corner = round(x, -1) - 500, round(y, -1) + 500
    centres = np.arange(100) * 10 + 5
    values = ground(corner[0] + centres, corner[1] - centres, crs)
    return make_item(folder, name, {"red": values}, crs=crs, corner=corner, day=day)


@pytest.mark.parametrize(
    ("lon", "zones"), [(12, ("EPSG:32632", "EPSG:32633")), (180, ("EPSG:32660", "EPSG:32601"))]
)
def test_an_area_across_zones_and_the_antimeridian(tmp_path, lon, zones):
    def degrees(east):
        return (lon + east + 180) % 360 - 180

    items = [
        tile_at(tmp_path, "west", zones[0], degrees(-0.005), 47),
        tile_at(tmp_path, "east", zones[1], degrees(0.005), 47),
        tile_at(tmp_path, "later", zones[1], degrees(0), 47, day=5),
    ]
    bbox = [degrees(-0.005), 46.998, degrees(0.005), 47.002]
    stack = load(items, bbox=bbox, reference="west")
    assert grid_of(stack.red).crs == zones[0]
    assert stack.red.shape[0] == 2
    assert 75 < stack.red.shape[2] < 82
    truth = ground(stack.x, stack.y, zones[0])
    assert_allclose(stack.red, [truth, truth], atol=1e-3)  # 0.03 pixel on the steepest slope
    assert_array_equal(stack.red[:, 17:30, 33:], stack.red.values[:, 17:30, 33:])
    assert "2 of 2 frames" in StackMetadata.of(stack).warnings[0]


def test_southern_landsat_keeps_its_northern_zone_and_its_pixels(tmp_path):
    north = {"crs": "EPSG:32656", "corner": (310_785, -1_163_385), "gsd": 30}
    south = north | {"crs": "EPSG:32756", "corner": (310_785, 8_836_615)}
    items = [
        make_item(tmp_path, "a", {"red": RED}, **north),
        make_item(tmp_path, "b", {"red": RED}, day=1, **south),
    ]
    stack = load(items, reference="a", bbox=bbox_of(-1, -1, 50, 110, **north))
    assert grid_of(stack.red).transform[:6] == (30, 0, 310_785, 0, -30, -1_163_385)
    assert_allclose(stack.red, [RED, RED], atol=1e-6)
    assert not StackMetadata.of(stack).warnings


def test_a_native_name_never_mixes_two_colours(tmp_path):
    items = [
        make_item(tmp_path, name, {"B4": RED}, day=day, properties={"platform": name})
        for day, name in enumerate(("landsat-8", "landsat-7"))
    ]
    dropped = StackMetadata.of(load(items, "B4", reference="landsat-8")).dropped
    assert dropped == {"landsat-7": "its B4 is nir08, not red"}


def test_radar_frames_keep_to_one_track(tmp_path):
    items = [
        make_item(
            tmp_path, f"S1A_{day}", {"vv": RED}, day=day, properties={"sat:relative_orbit": track}
        )
        for day, track in ((0, 44), (5, 117), (12, 44))
    ]
    dropped = StackMetadata.of(load(items, reference="S1A_0")).dropped
    assert dropped == {"S1A_5": "its sat:relative_orbit is 117, not 44"}


def test_an_area_far_larger_than_the_data_gives_the_data(tmp_path):
    stack = load(make_item(tmp_path, "a", {"red": RED}), bbox="-180,-90,180,90")
    assert_allclose(stack.red[0], RED, atol=1e-6)


def test_a_plain_image_has_no_area(tmp_path):
    with pytest.raises(ReadError, match="no CRS"):
        load(make_item(tmp_path, "a", {"red": RED}, crs=None), bbox="1,1,2,2")


def test_of_too_many_acquisitions_only_the_clearest_scenes_are_measured(tmp_path, monkeypatch):
    monkeypatch.setattr("srstac.stack.frames._MAX_MEASURED", 1)
    items = [
        make_item(tmp_path, name, {"red": RED}, day=day, properties={"eo:cloud_cover": cloud})
        for day, (name, cloud) in enumerate({"a": 80, "b": 10}.items())
    ]
    dropped = StackMetadata.of(load(items, max_frames=1)).dropped
    assert dropped == {"a": "not among the 1 clearest scenes"}


def test_polygons_that_lie_between_the_samples_are_measured(tmp_path, monkeypatch):
    monkeypatch.setattr("srstac.stack.coverage._WHOLE_PIXELS", 10)
    monkeypatch.setattr("srstac.stack.coverage._SAMPLE_PIXELS", 2)
    x, y = CORNER
    fields = shapely.box(x, y - 20, x + 20, y) | shapely.box(x + 980, y - 400, x + 1000, y - 380)
    item = make_item(tmp_path, "a", cloudy(np.s_[25:]))
    assert 0 < load(item, aoi=f"SRID=32633;{fields.wkt}").clear < 1


def test_an_unreadable_tile_that_might_fill_a_gap_does_not_cost_its_frame(tiles, tmp_path):
    red = RED[:, 40:].copy()
    red[:, :10] = np.nan
    east = make_item(tmp_path, "east", {"red": red}, corner=(CORNER[0] + 400, CORNER[1]))
    (tmp_path / "west/red.tif").unlink()
    stack = load([tiles[0], east], bbox=bbox_of(5, 45, 10, 30))
    assert list(stack.id) == ["east"]
    assert "west/red.tif" in StackMetadata.of(stack).dropped["west"]


def test_no_frames_fill_gaps_that_the_clearest_fill_already():
    first, second, third = np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]], bool)
    assert gap_fillers(iter([first, second, third]), 2) == []
    assert gap_fillers(iter([first, first, third]), 2) == [2]
