"""Landsat's dates with Sentinel-2's as their guide, against the ground that both were made from."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import ndimage

import srstac
from srstac.cli import main
from srstac.imaging import block_mean
from srstac.io.access import Access
from srstac.output.reading import read_record
from srstac.source import Source
from testkit.builders import CLEAR, CLOUD, CORNER, make_item, save_catalog, write_raster
from testkit.shifted import ground

GROUND = ground((180, 180), bands=4)
NAMES = ("blue", "green", "red", "nir")
INSIDE = np.s_[21:-21, 21:-21]
PATCH = np.s_[60:120, 60:120]


def in_landsats_light(pixels):
    return 0.8 * pixels + 0.05


def landsat(folder, pixels=GROUND, day=10, misplaced_m=0):
    """Its pixels start 10 m into Sentinel-2's, whatever its files say."""
    seen = ndimage.gaussian_filter(in_landsats_light(pixels), (0, 1.1, 1.1))
    bands = dict(zip(NAMES, block_mean(seen[:, 1:-2, 1:-2], 3), strict=True))
    place = {"gsd": 30, "corner": (CORNER[0] + 10 + misplaced_m, CORNER[1] - 10)}
    properties = {"platform": "landsat-8"}
    return make_item(folder, f"landsat-{day}", bands, day=day, properties=properties, **place)


def sentinel(folder, day, cloud=np.s_[:0]):
    classes = np.full((180, 180), CLEAR, "uint8")
    classes[cloud] = CLOUD
    bands = dict(zip(NAMES, GROUND, strict=True))
    bands |= {"nir08": (block_mean(GROUND[3], 2), 20), "scl": classes}
    return make_item(folder, f"sentinel-{day}", bands, day=day)


def made(source, out, **settings):
    """Returns red on Sentinel-2's grid, and the run's item."""
    usual = {"bands": "red,nir", "reference": "landsat-10", "method": "regress"}
    (done,) = srstac.run(source, out, **usual | settings)
    return on_sentinels_grid(srstac.open(done.item).red), done.item


def on_sentinels_grid(band):
    centres = 10 * np.arange(180) + 5
    return band.reindex(x=CORNER[0] + centres, y=CORNER[1] - centres).values


def error(red, pixels=GROUND, window=INSIDE):
    return np.sqrt(np.mean((red - in_landsats_light(pixels[2]))[window] ** 2))


@pytest.mark.parametrize("misplaced_m", [0, 5, -40])
def test_a_date_gets_the_guides_grid_position_and_detail_in_its_own_light(tmp_path, misplaced_m):
    alone, _ = made([landsat(tmp_path / "a")], tmp_path / "alone", scale=3)
    items = [landsat(tmp_path, misplaced_m=misplaced_m), sentinel(tmp_path, 12)]
    red, item = made(items, tmp_path / "out")
    assert error(red) < 0.4 * error(alone)
    assert read_record(item).dropped == []


def test_changed_ground_is_as_without_a_guide(tmp_path):
    changed = GROUND.copy()
    changed[:, *PATCH] = ground((60, 60), bands=4, seed=7)
    alone, _ = made([landsat(tmp_path, changed)], tmp_path / "alone", scale=3)
    red, _ = made([landsat(tmp_path, changed), sentinel(tmp_path, 12)], tmp_path / "out")
    inner = np.s_[66:114, 66:114]  # in the two pixels at its rim, the guide fades out
    assert error(red, changed, inner) < 1.005 * error(alone, changed, inner)
    assert error(red, changed, np.s_[21:45, 21:-21]) < 0.4 * error(alone, changed, PATCH)


def test_the_nearest_clear_dates_guide_and_see_under_each_others_clouds(tmp_path):
    clouds = {9: np.s_[:170], 12: PATCH, 6: np.s_[:0], 40: np.s_[:0]}
    items = [landsat(tmp_path), *(sentinel(tmp_path, *each) for each in clouds.items())]
    red, item = made(items, tmp_path / "out")
    assert [frame.id for frame in read_record(item).guide_frames] == ["sentinel-12", "sentinel-6"]
    assert error(red, window=PATCH) < 1.3 * error(red)
    tiled, _ = made(items, tmp_path / "tiled", tile_size=32)
    assert np.abs(tiled - red)[INSIDE].max() < 0.05 * GROUND.std()


def test_two_catalogs_are_one_source_and_the_item_names_both(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_catalog(tmp_path / "a", [landsat(tmp_path / "a")])
    save_catalog(tmp_path / "b", [sentinel(tmp_path / "b", 12)])
    job = {"source": ["a", "b"], "reference": "landsat-10", "method": "regress", "out": "out"}
    (tmp_path / "job.json").write_text(json.dumps(job))
    result = CliRunner().invoke(main, ["run", "--job", "job.json", "--json"])
    assert result.exit_code == 0, result.stderr
    (item,) = json.loads(result.stdout)["features"]
    sources = [link["href"] for link in item["links"] if link["rel"] == "derived_from"]
    assert [href.rpartition("/")[2] for href in sources] == ["landsat-10.json", "sentinel-12.json"]
    words = ["run", "a", "b", "--reference", "landsat-10", "--dry-run"]
    assert "Guided by sentinel-12" in CliRunner().invoke(main, words).stdout


def test_files_of_both_sensors(tmp_path):
    seen = block_mean(ndimage.gaussian_filter(GROUND, (0, 1.1, 1.1)), 3)
    for name, pixels, gsd in (("LC08_20240610", seen, 30), ("S2A_20240612", GROUND, 10)):
        numbers = ("B2", "B3", "B4", "B5") if gsd == 30 else ("B02", "B03", "B04", "B08")
        for number, band in zip(numbers, pixels.astype("float32"), strict=True):
            write_raster(tmp_path / "files" / f"{name}_{number}.tif", band, gsd=gsd)
    red, item = made(tmp_path / "files", tmp_path / "out", reference="2024-06-10")
    assert len(read_record(item).guide_frames) == 1
    assert (red - GROUND[2])[INSIDE].std() < 0.1 * GROUND[2].std()


def test_headers_go_to_the_first_catalogs_host_alone():
    places = ["http://127.0.0.1:1/a", "http://127.0.0.1:2/b"]  # neither is asked
    first, second = Source(places, {"access": Access({"X-Key": "k"})})._members
    assert (first._access.headers, second._access.headers) == ({"X-Key": "k"}, {})


@pytest.mark.slow
def test_a_series_guides_each_landsat_date_from_beyond_its_window(tmp_path):
    items = [sentinel(tmp_path, 0), landsat(tmp_path), landsat(tmp_path, day=26)]
    items.append(sentinel(tmp_path, 30))
    settings = {"bands": "red", "method": "fourier", "every": "acquisition", "max_frames": 2}
    done = srstac.run(items, tmp_path / "out", **settings)
    guides = [[frame.id for frame in read_record(x.item).guide_frames] for x in done]
    assert guides == [[], ["sentinel-0", "sentinel-30"], ["sentinel-30", "sentinel-0"], []]
    red = block_mean(srstac.open(done[1].item).red.values, 2)
    alone, _ = made([landsat(tmp_path)], tmp_path / "alone", scale=3)
    assert error(red) < 0.5 * error(alone)
