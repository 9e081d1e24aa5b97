"""Unattended runs: skipping, resuming, series and grids."""

import json
from pathlib import Path

import numpy as np
import pystac
import pytest
import shapely
from click.testing import CliRunner
from rasterio.warp import transform

import srstac
from srstac.catalog.area import Area
from srstac.cli import main
from srstac.output.reading import find_items, read_result
from srstac.plugin import Needs, Options
from testkit.builders import bbox_of, make_item, save_catalog, write_catalog, write_raster
from testkit.shifted import frames_of, ground
from tests.methods import Mean, install_method

FRAMES = frames_of(ground((96, 96)), 2)[:, 0]
TILES = 9


class Gain(Options):
    gain: float = 1


class Counted(Mean):
    """Notes its tiles, and is interrupted after `limit` of them."""

    options_model, needs = Gain, Needs(halo_px=4, tile_px=16)

    def reconstruct(self, tile, state):
        if len(self.tiles) >= self.limit:
            raise KeyboardInterrupt
        self.tiles.append(tile.origin)
        result = super().reconstruct(tile, state)
        result.pixels[:] *= self.options.gain
        return result


@pytest.fixture
def run(tmp_path, monkeypatch):
    install_method(monkeypatch, Counted)
    monkeypatch.setattr("srstac.engine.tile.GridPlan._held_out_checks", lambda job: {})
    monkeypatch.chdir(tmp_path)
    write_catalog(tmp_path / "in", [{"red": frame} for frame in FRAMES[:3]])

    def invoke(*more, limit=np.inf, out="out", code=0):
        Counted.tiles, Counted.limit = [], limit
        arguments = ["run", "in/catalog.json", "--method", "mean", "--json", "--out", out, *more]
        result = CliRunner().invoke(main, arguments)
        assert result.exit_code == (1 if limit < np.inf else code), result.stderr
        result.tiles = len(Counted.tiles)
        result.items = json.loads(result.stdout)["features"] if result.stdout else []
        return result

    return invoke


def pixels(out="out"):
    return [read_result(item)["red"].values for item in find_items(out)]


def test_a_finished_item_is_skipped_unless_it_is_to_be_overwritten(run):
    first = run()
    again = run()
    assert (first.tiles, again.tiles, again.items) == (TILES, 0, first.items)
    assert "Already there" in again.stderr
    (before,) = pixels()
    Path(first.items[0]["assets"]["red"]["href"]).write_text("spoilt")
    assert run("--overwrite").tiles == TILES
    np.testing.assert_array_equal(pixels(), [before])


def test_an_interrupted_run_resumes_by_tile_and_leaves_nothing_behind(run):
    done = run(limit=4).tiles
    assert not list(pystac.Catalog.from_file("out/catalog.json").get_items())
    resumed = run()
    assert resumed.tiles == TILES - done
    assert f"Kept {done} of {TILES} tiles" in resumed.stderr
    assert resumed.items[0]["id"] == run(out="fresh").items[0]["id"]
    np.testing.assert_array_equal(pixels(), pixels("fresh"))
    assert not list(Path("out").glob(".srstac-*"))


def test_an_interrupted_overwrite_keeps_the_old_item(run):
    run()
    before = pixels()
    run("--overwrite", limit=4)
    np.testing.assert_array_equal(pixels(), before)


@pytest.mark.parametrize(
    "change", ["-o gain=2", "--mtf 0.4", "--reference frame-1", "--radiometry 0.001", "--scale 3"]
)
def test_tiles_of_other_options_are_never_used(run, change):
    run(limit=4)
    assert run(*change.split()).tiles == TILES


def test_changed_input_files_make_another_item(run):
    first = run()
    write_raster("in/frame-1/red.tif", (FRAMES[3] * 1e4 + 1000).astype("uint16"))
    second = run()
    assert (second.tiles, len(pixels())) == (TILES, 2)
    assert second.items[0]["id"] != first.items[0]["id"]


def test_tiles_of_another_release_are_never_used(run, monkeypatch):
    run(limit=4)
    monkeypatch.setattr("srstac.engine.ids.version", lambda name: "99")
    assert run().tiles == TILES


def frames_in(item):
    return [frame["id"] for frame in item["properties"]["srstac:frames"]]


@pytest.fixture
def series(run, tmp_path):
    """1 and 2 June are a weekend, and nothing is clear in August."""
    days = {"a": 0, "b": 1, "c": 2, "d": 31, "e": 33}
    items = [
        make_item(tmp_path / "in", name, {"red": frame}, day=day)
        for (name, day), frame in zip(days.items(), FRAMES, strict=False)
    ]
    items.append(make_item(tmp_path / "in", "f", {"red": FRAMES[0] * np.nan}, day=70))
    save_catalog(tmp_path / "in", items)
    return lambda *more: run("--tile-size", "64", *more)


@pytest.mark.parametrize(
    ("every", "groups"), [("month", ["abc", "de"]), ("week", ["ab", "c", "de"])]
)
def test_a_series_has_a_composite_for_each_period(series, every, groups):
    result = series("--every", every)
    assert ["".join(frames_in(item)) for item in result.items] == groups
    assert "Leaving out 2024-" in result.stderr


def test_each_acquisition_is_shown_with_the_help_of_its_neighbours(series):
    items = series("--every", "acquisition", "--max-frames", "2").items
    assert [item["properties"]["srstac:reference"] for item in items] == list("abcde")
    assert ["".join(frames_in(item)) for item in items] == ["ab", "ab", "cd", "cd", "e"]


def test_a_longer_period_adds_to_the_same_collection(series):
    series("--every", "month", "--datetime", "2024-06")
    assert series("--every", "month").tiles == 1
    (collection,) = pystac.Catalog.from_file("out/catalog.json").get_children()
    assert [item.collection_id for item in collection.get_items()] == [collection.id] * 2
    assert collection.extent.to_dict()["temporal"]["interval"] == [
        ["2024-06-01T10:00:00Z", "2024-07-04T10:00:00Z"]
    ]
    collection.validate()


def test_an_unreadable_period_fails_the_run_but_not_the_others(series, run):
    for name in "abc":
        Path(f"in/{name}/red.tif").write_text("spoilt")
    assert "1 of 3 items failed" in run("--every", "month", code=1).stderr
    assert len(pixels()) == 1


def test_a_series_without_any_clear_frame_fails(run, tmp_path):
    cloudy = {"red": FRAMES[0] * np.nan}
    write_catalog(tmp_path / "cloudy", [cloudy] * 2)
    with pytest.raises(srstac.NoFramesError):
        srstac.run("cloudy", "out", method="bicubic", every="week")


def test_a_series_does_not_fit_into_one_file(series, run):
    assert "a file holds one" in run("--every", "month", out="all.tif", code=2).stderr


def test_workers_that_cannot_see_the_output_are_refused(run, monkeypatch):
    monkeypatch.setattr("srstac.parallel.Threads.run", lambda workers, function: None)
    assert "The workers cannot see" in run(code=2).stderr


def test_a_series_without_a_place_on_earth_gets_no_mosaic(run, tmp_path):
    write_catalog(tmp_path / "plain", [{"red": FRAMES[0]}] * 2, crs=None)
    assert len(srstac.run("plain", "out", method="bicubic", every="week")) == 2
    assert not list(Path("out").glob("*/mosaic.vrt"))


def test_a_dry_run_lists_the_items(series):
    arguments = ["run", "in/catalog.json", "--every", "month", "--dry-run"]
    assert "2024-07  2 items" in CliRunner().invoke(main, arguments).stdout


def test_a_large_area_becomes_a_grid_on_each_tiles_own_projection(run, tmp_path):
    """Tiles of 60 km overlap by 10 km, on both sides of the border of two UTM zones at 12° E."""
    corners = {"EPSG:32632": (650_000, 700_000), "EPSG:32633": (250_000, 300_000)}
    items = []
    for crs, lefts in corners.items():
        for left in lefts:
            centres = np.arange(500, 60_000, 1000)
            x, y = np.meshgrid(left - 5000 + centres, 5_205_000 - centres)
            longitudes = np.reshape(transform(crs, "EPSG:4326", x.ravel(), y.ravel())[0], x.shape)
            where = {"gsd": 1000, "crs": crs, "corner": (left - 5000, 5_205_000)}
            items.append(make_item(tmp_path / "in", f"t{left}", {"red": longitudes / 10}, **where))
    save_catalog(tmp_path / "in", items)
    result = run("--bbox", "11.2,46.55,12.8,46.85", "--tile-size", "64")

    assert "resampled" not in result.stderr
    zones = [item["properties"]["proj:code"][-2:] for item in result.items]
    assert zones == ["32", "32", "33", "33"]
    assert len({item["collection"] for item in result.items}) == 1
    covered = []
    for item in find_items("out"):
        red = read_result(item)["red"].load().stack(point=("y", "x")).dropna("point")
        lon, _ = transform(item.properties["proj:code"], "EPSG:4326", red.x.values, red.y.values)
        np.testing.assert_allclose(red * 10, lon, atol=0.01)
        covered.append(red.size * 500**2)
    asked = Area(shapely.box(11.2, 46.55, 12.8, 46.85)).to("EPSG:32633")
    assert sum(covered) == pytest.approx(asked.area, rel=0.01)


def test_a_small_area_across_two_tiles_stays_one_item(run, tmp_path):
    items = [
        make_item(tmp_path / "in", f"t{n}", {"red": FRAMES[0]}, corner=(500_025 + n, 5_200_035))
        for n in (0, 480)
    ]
    save_catalog(tmp_path / "in", items)
    (item,) = run("--bbox", ",".join(map(str, bbox_of(8, 30, 30, 36)))).items
    assert "collection" not in item
