"""Every clear pixel is in a composite, every item is accounted for, and a series has one grid."""

import json
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage

import srstac
from srstac.imaging import block_repeat
from srstac.plugin import Needs, Reconstruction
from srstac.stack.partition import CLEAR_DATES, time_windows
from testkit.builders import CLEAR, CLOUD, CORNER, bbox_of, make_item, reflectance
from testkit.shifted import ground, pixels_of, record_of, shoot, stack_of
from tests import methods
from tests.stack.test_frames import tile_at

SIDE = 40
BOXES = st.tuples(*[st.integers(0, 24)] * 2, *[st.integers(6, 16)] * 2)
SHOTS = st.tuples(st.sampled_from([0, 0, 5, 35]), BOXES, BOXES, BOXES)  # day, file, fill and cloud


class Mean(methods.Mean):
    needs = Needs()


def marked(top, left, height, width):
    flags = np.zeros((SIDE, SIDE), bool)
    flags[top : top + height, left : left + width] = True
    return flags


@pytest.mark.slow
@settings(max_examples=10, phases=[Phase.generate])  # shrinking whole runs would take minutes
@given(st.lists(SHOTS, min_size=2, max_size=5), st.sampled_from([None, "month"]))
def test_random_footprints_gaps_and_dates(shots, every):
    """The ground is noise, so no frame can be registered, and none moves."""
    with tempfile.TemporaryDirectory() as folder:
        items, clear = [], {}
        for number, (day, (top, left, height, width), fill, _) in enumerate(shots):
            box = np.s_[top : top + 2 * height, left : left + 2 * width]
            cloud = marked(*shots[[shot[0] for shot in shots].index(day)][3])  # one for each pass
            red = np.where(marked(*fill), np.nan, 0.1)[box]
            scl = np.where(marked(*fill), 0, np.where(cloud, CLOUD, CLEAR)).astype("uint8")[box]
            corner = (CORNER[0] + 10 * left, CORNER[1] - 10 * top)
            items.append(
                make_item(folder, f"s{number}", {"red": red, "scl": scl}, day=day, corner=corner)
            )
            month = clear.setdefault(bool(every and day > 30), np.zeros((SIDE, SIDE), bool))
            month[box] |= scl == CLEAR
        wanted = {month: 4 * pixels.sum() for month, pixels in clear.items() if pixels.any()}
        if not wanted:
            return
        options = {"bbox": bbox_of(-2, -2, SIDE + 4, SIDE + 4), "every": every, "method": Mean()}
        results = srstac.run(items, Path(folder, "out"), **options)

        listed, found = set(), Counter()
        for done in results:  # an area that is larger than its files becomes a grid
            result = srstac.open(done.item)
            found[bool(every and "-202407" in done.item.id)] += int(np.isfinite(result.red).sum())
            listed |= {name for frame in result.sr.record.frames for name in frame.items}
            listed |= {frame.id for frame in result.sr.record.dropped}
        for path in Path(folder).glob("out/*/collection.json"):
            listed |= {x["id"] for x in json.loads(path.read_text()).get("srstac:dropped", [])}
        assert listed == {item.id for item in items}
        assert +found == wanted


def test_a_frame_that_cannot_be_registered_only_fills_gaps():
    frames = np.stack([shoot(ground((128, 128)), 2)] * 2 + [reflectance((1, 64, 64)) + 1])
    frames[:2, :, :10], frames[2, :, 30:] = np.nan, np.nan
    result = srstac.super_resolve(stack_of(frames), Mean())
    assert np.isfinite(pixels_of(result)).all()
    assert pixels_of(result)[0, :16].min() > 0.9 > pixels_of(result)[0, 24:].max()
    assert "only gaps are filled" in record_of(result)["warnings"][0]


def test_the_clearest_frames_give_way_to_one_that_sees_their_gap(tmp_path):
    red, is_west = reflectance(), np.arange(50) < 35
    sides = {"a": is_west, "b": is_west, "c": is_west, "east": ~is_west}
    items = [
        make_item(tmp_path, name, {"red": np.where(side, red, np.nan)}, day=day)
        for day, (name, side) in enumerate(sides.items())
    ]
    assert np.isfinite(srstac.load(items, max_frames=2).red).any("time").all()
    assert "east" not in srstac.load(items, max_frames=2, reference="a").id


@pytest.mark.parametrize("is_remote", [False, True])
def test_parts_of_one_tile_are_joined_by_their_pixels(server, tmp_path, monkeypatch, is_remote):
    monkeypatch.setattr("srstac.stack.coverage._WHOLE_PIXELS", 10)
    monkeypatch.setattr("srstac.stack.coverage._SAMPLE_PIXELS", 2)
    red, is_tip = reflectance(), np.add.outer(np.arange(40), np.arange(50)) < 3
    parts = {"copy": ~is_tip, "tip": is_tip, "whole": ~is_tip}
    items = [make_item(tmp_path, k, {"red": np.where(x, red, np.nan)}) for k, x in parts.items()]
    server.items = list(map(server.publish, items))
    stack = srstac.load(srstac.search(f"{server.url}/api") if is_remote else items)
    np.testing.assert_allclose(stack.red, [red], atol=1e-6)
    assert stack.sr.metadata.dropped == {"copy": "the same acquisition as whole"}


@pytest.mark.parametrize("bbox", [None, [11.998, 46.998, 12.002, 47.002]])
def test_a_series_keeps_to_the_zone_that_its_files_are_in(tmp_path, bbox):
    items = []
    for month, zones in enumerate([(32, 33), (33, 32), (33,), (32,), (32,)]):
        for order, zone in enumerate(zones):
            item = tile_at(tmp_path, f"{month}-{zone}", f"EPSG:326{zone}", 12, 47, day=31 * month)
            item.properties |= {"created": str(order), "proj:code": f"EPSG:326{65 - zone}"}
            items.append(item)
    results = srstac.run(items, tmp_path / "out", method=Mean(), every="month", bbox=bbox)
    fields = [done.item.properties for done in results]
    assert len({str([x["proj:transform"], x["proj:shape"]]) for x in fields}) == 1
    assert {x["proj:code"] for x in fields} == {"EPSG:32632"}
    assert ["resampled" in str(x["srstac:warnings"]) for x in fields] == [0, 0, 1, 0, 0]


def test_items_that_no_output_takes_are_listed_in_the_collection(tmp_path):
    red = reflectance()
    items = [
        make_item(tmp_path, "a", {"red": red}),
        make_item(tmp_path, "b", {"red": red}, day=1),
        make_item(tmp_path, "no-red", {"nir": red}, day=40),
    ]
    (done,) = srstac.run(items, tmp_path / "out", bands="red", method="bicubic", every="month")
    assert done.item.properties["srstac:dropped"][0]["reason"] == "bicubic uses one frame"
    (path,) = tmp_path.glob("out/*/collection.json")
    (dropped,) = json.loads(path.read_text())["srstac:dropped"]
    assert dropped["id"] == "no-red"
    assert dropped["reason"].startswith("2024-07 is left out: No item has a band 'red'")


@given(st.lists(st.floats(0, 1), min_size=1, max_size=90), st.integers(1, 40))
def test_windows_in_time_make_each_date_once_and_later_dates_change_only_the_last(shares, limit):
    dates = range(len(shares))
    windows = list(time_windows(shares, limit))
    assert [date for own, _ in windows for date in dates[own]] == list(dates)
    for own, used in windows:
        assert set(dates[own]) <= set(dates[used])
        assert len(dates[used]) <= limit
        is_full = len(dates[used]) == min(limit, len(shares))
        assert is_full or sum(shares[used]) > CLEAR_DATES - 1e-9
    assert list(time_windows([*shares, 1.0], limit))[: len(windows) - 1] == windows[:-1]


@pytest.fixture(scope="module")
def views():
    """Three views of hills, with up to 7 pixels of parallax."""
    hills = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 14, mode="wrap")
    hills, fine = 7 * hills / np.abs(hills).max(), ground((192, 192))
    return np.array([shoot(fine, 2, (lean * hills, 0)) for lean in (-1, 0, 1)])


@pytest.mark.parametrize("method", ["auto", "fourier"])
def test_a_composite_of_views_with_parallax_is_as_sharp_as_one_view(views, method):
    result = srstac.super_resolve(stack_of(views), method)
    coarse = pixels_of(result)[0].reshape(96, 2, 96, 2).mean(axis=(1, 3))
    assert np.abs(np.diff(coarse, axis=0)).mean() > np.abs(np.diff(views[0, 0], axis=0)).mean()
    assert "parallax" in str(record_of(result)["warnings"])
    assert record_of(result)["facts"].get("dense_motion", True)


@pytest.fixture(scope="module")
def views_of_a_hill():
    """Three views of a plain with one small hill, which shifts the outer ones by 5 pixels."""
    rows, cols = np.indices((160, 288))
    hill = ndimage.gaussian_filter(5.0 * (np.hypot(rows - 40, cols - 256) < 22), 3)
    fine = ground((320, 576))
    return np.array([shoot(fine, 2, (lean * hill, 0)) for lean in (-1, 0, 1)])


def test_a_composite_follows_one_view_only_around_its_parallax(views_of_a_hill):
    class Anchor(Mean):
        def reconstruct(self, tile, state):
            return Reconstruction(block_repeat(tile.observations.anchor, tile.scale))

    views, hill, plain = views_of_a_hill, np.s_[0, 28:52, 244:268], np.s_[0, 8:-8, 8:160]
    views[0][plain][60:64, 60:64] += 0.2  # a boat
    result = srstac.super_resolve(stack_of(views), Anchor(), tile_size=64)
    assert "parallax" not in str(record_of(result)["warnings"])
    anchor = pixels_of(result)[:, ::2, ::2]
    assert np.corrcoef(anchor[hill].ravel(), views[0][hill].ravel())[0, 1] > 0.99
    assert np.abs(anchor - views[1])[plain].max() < 0.03
    whole = srstac.super_resolve(stack_of(views), Anchor())
    assert pixels_of(result) == pytest.approx(pixels_of(whole), abs=1e-4)


def test_a_result_that_is_smoother_than_its_input_says_so(views):
    class Smooth(Mean):
        def reconstruct(self, tile, state):
            result = super().reconstruct(tile, state)
            result.pixels[:] = ndimage.gaussian_filter(result.pixels, (0, 3, 3))
            return result

    result = srstac.super_resolve(stack_of(views[:1]), Smooth())
    assert "smoother than its input" in str(record_of(result)["warnings"])
    assert result.sr.findings[1].verdict == "poor"
    plain = srstac.super_resolve(stack_of(views[:1]), "bicubic").sr.record
    assert plain.quality.bands["b0"].detail_kept == pytest.approx(1, abs=0.01)
