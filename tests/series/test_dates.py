"""The dates of a series: solved together, laid on each other, and filled where that is asked."""

import json
import shutil
from collections import Counter
from functools import cache

import numpy as np
import pytest
import shapely
from scipy import ndimage

import srstac
from srstac.engine import lattices, tile
from srstac.engine.dates import control
from srstac.errors import ReadError, UsageError
from srstac.imaging import Motion, registration
from srstac.output.reading import find_items, read_record
from testkit.builders import CORNER, START, bbox_of, make_item, save_catalog
from testkit.devices import use_second_device
from testkit.shifted import MTF, gain_db, ground, rms, shoot
from tests.methods import Mean
from tests.pushbroom import product, town

BANDS = ["red", "nir"]
TRUTH = town((96, 96), bands=2)
SHIFTS_PX = [(0, 0), (0.3, -0.2), (-1.4, 0.6), (0.1, 2.2), (-0.3, -0.4)]
MEDIAN_PX = np.median(SHIFTS_PX, axis=0)
INNER = np.s_[..., 12:-12, 12:-12]


@cache
def date(number):
    return product(TRUTH, seed=number, shift_px=SHIFTS_PX[number]).pixels


def catalog_of(folder, frames, days=None):
    days = days or range(0, 10 * len(frames), 10)
    items = [
        make_item(folder, f"d{k}", dict(zip(BANDS, frame, strict=True)), day=day)
        for k, (frame, day) in enumerate(zip(frames, days, strict=True))
    ]
    return save_catalog(folder, items)


def series(source, out, method="rbf", **settings):
    settings = {"bands": BANDS, "every": "acquisition", "mtf": MTF} | settings
    return srstac.run(source, out, method=method, **settings)


def pixels(out):
    return srstac.open_series(out)[BANDS].to_array().transpose("time", ...).values


def plain_frames(shifts_px=SHIFTS_PX):
    return np.array([shoot(TRUTH, 2, shift_px) for shift_px in shifts_px])


def offset_px(image, truth):
    """Finds by least squares how far an image at ×2 shows the truth moved, in input pixels."""
    image, truth = (ndimage.gaussian_filter(np.nan_to_num(x[0]), 2) for x in (image, truth))
    slopes = np.array([x[INNER].ravel() for x in np.gradient((image + truth) / 2)])
    return np.linalg.lstsq(slopes.T, (image - truth)[INNER].ravel())[0] / 2


@pytest.fixture(scope="module")
def together(tmp_path_factory):
    folder = tmp_path_factory.mktemp("together")
    source = catalog_of(folder / "in", [date(k) for k in range(5)])
    return source, series(source, folder / "out"), pixels(folder / "out")


def test_every_date_gains_over_itself_alone_and_lies_on_the_others(together, tmp_path):
    source, done, images = together
    for number, image in enumerate(images):
        assert abs(offset_px(image, TRUTH) - MEDIAN_PX).max() < 0.05
        record = read_record(done[number].item)
        own = record.frames[number]
        assert own.shift_px["red"] == pytest.approx(SHIFTS_PX[number] - MEDIAN_PX, abs=0.05)
        assert sum(frame.lattice.share > 0.8 for frame in record.frames) >= 4
        assert record.quality.mean_support > 3.8
        assert len(record.aligned_to) == 5
    (alone,) = srstac.run(source, tmp_path, bands=BANDS, method="rbf", mtf=MTF, ids="d0")
    alone = srstac.open(alone.item)[BANDS].to_array().values
    assert gain_db(images[0], alone, TRUTH) > 0.5


def test_tiles_do_not_show(together, tmp_path):
    source, _, images = together
    series(source, tmp_path, tile_size=48)
    assert rms((pixels(tmp_path) - images)[INNER]) < 0.03 * rms(np.diff(TRUTH))


@pytest.mark.slow
def test_workers_give_what_threads_do(together, tmp_path):
    series(together[0], tmp_path, workers=2)
    np.testing.assert_allclose(pixels(tmp_path), together[2], atol=2e-4)


@pytest.mark.slow
def test_the_dates_are_solved_together_on_the_methods_device(together, tmp_path, monkeypatch):
    matrices = use_second_device(monkeypatch)
    series(together[0], tmp_path)
    assert matrices
    np.testing.assert_allclose(pixels(tmp_path), together[2], atol=2e-4)


def test_sharpened_bands_guide_the_coarser_ones_of_each_date(tmp_path):
    coarse = [
        product(TRUTH[1:], scale=4, seed=k, shift_px=np.divide(SHIFTS_PX[k], 2)) for k in range(3)
    ]
    items = [
        make_item(tmp_path, f"d{k}", {"nir": date(k)[1], "nir08": (x.pixels[0], 20)}, day=k)
        for k, x in enumerate(coarse)
    ]
    done = series(items, tmp_path / "out", "magigan", bands="nir,nir08", guide="nir", mtf=None)
    cube = srstac.open_series(tmp_path / "out")
    assert [x.misfit["nir08"] is None for x in read_record(done[0].item).frames] == [
        False,
        True,
        True,
    ]
    assert rms((cube.nir08 - cube.nir).values[INNER]) < 0.2 * TRUTH.std()


def test_each_frame_is_searched_and_registered_once(together, tmp_path, monkeypatch):
    searched, registered = Counter(), []
    find, register = lattices.SampleReader._find, registration.register

    def counting_find(reader, frame, block):
        searched[frame] += 1
        return find(reader, frame, block)

    def counting_register(survey, *others):
        registered.append(survey.windows.shape[1])
        return register(survey, *others)

    monkeypatch.setattr(lattices.SampleReader, "_find", counting_find)
    monkeypatch.setattr("srstac.engine.alignment.register", counting_register)
    monkeypatch.setattr("srstac.engine.dates.control_choice.CONTROL_FRAMES", 2)
    series(together[0], tmp_path, helper_bands=False)
    assert searched == dict.fromkeys(range(5), 1)
    assert registered == [2, 5]  # the control frames, and then all


def test_a_change_stays_on_its_dates_and_clouds_stay_gaps(together, tmp_path):
    changed = TRUTH.copy()
    changed[:, 60:64, 60:66] += 0.3
    frames = [date(k).copy() for k in range(3)]
    frames += [product(changed, seed=k, shift_px=SHIFTS_PX[k]).pixels for k in (3, 4)]
    frames[0][:, 60:80, 60:80] = np.nan
    series(catalog_of(tmp_path / "in", frames), tmp_path / "out")
    images = pixels(tmp_path / "out")
    shown = (images - together[2])[..., 60:64, 60:66].mean(axis=(1, 2, 3)) / 0.3
    assert abs(shown[:3]).max() < 0.02
    assert shown[3:].min() > 0.75
    assert np.isnan(images[0, :, 122:158, 122:158]).all()
    assert np.isfinite(images[1:][INNER]).all()


@pytest.mark.slow
def test_a_killed_series_resumes_with_its_tiles(together, tmp_path, monkeypatch):
    made = []
    make = tile.GridPlan._tile

    def failing(plan, *arguments):
        if len(made) == 12 and not hasattr(failing, "has_failed"):
            failing.has_failed = True
            raise KeyboardInterrupt
        made.append(1)
        return make(plan, *arguments)

    monkeypatch.setattr(tile.GridPlan, "_tile", failing)
    with pytest.raises(KeyboardInterrupt):
        series(together[0], tmp_path, tile_size=48)
    series(together[0], tmp_path, tile_size=48)
    assert len(made) == 5 * 4
    assert [x.seconds for x in series(together[0], tmp_path, tile_size=48)] == [None] * 5
    assert not list(tmp_path.glob("*/.srstac-*"))


def test_a_frame_that_breaks_fails_only_its_own_date(together, tmp_path):
    shutil.copytree(together[0].parent, tmp_path / "in")
    broken = tmp_path / "in/d2/nir.tif"
    broken.write_bytes(broken.read_bytes()[:9000])
    with pytest.raises(ReadError, match="1 of 5 items failed"):
        series(tmp_path / "in/catalog.json", tmp_path / "out")
    for item in find_items(tmp_path / "out"):
        record = read_record(item)
        assert [frame.id for frame in record.frames] == ["d0", "d1", "d3", "d4"]
        assert [(x.id, x.failed) for x in record.dropped] == [("d2", True)]


@pytest.mark.parametrize(
    ("method", "every"), [("bicubic", "acquisition"), (Mean(), "acquisition"), ("bicubic", "week")]
)
def test_any_method_gives_dates_that_lie_on_each_other(tmp_path, method, every):
    series(catalog_of(tmp_path / "in", plain_frames()), tmp_path / "out", method, every=every)
    for image in pixels(tmp_path / "out"):
        assert abs(offset_px(image, TRUTH) - MEDIAN_PX).max() < 0.05


def test_a_flag_keeps_each_dates_own_position(tmp_path):
    shifts_px = [(0, 0), (0.4, -0.3), (-0.3, 0.2)]
    source = catalog_of(tmp_path / "in", plain_frames(shifts_px))
    done = series(source, tmp_path / "out", "bicubic", align=False)
    found_px = [offset_px(image, TRUTH) for image in pixels(tmp_path / "out")]
    np.testing.assert_allclose(found_px, shifts_px, atol=0.05)
    assert read_record(done[0].item).aligned_to == []


@pytest.mark.parametrize("out", ["out", "out.zarr"])
def test_a_later_run_over_another_period_joins_the_stored_dates(tmp_path, out):
    shifts_px = [(0, 0), (0.1, 0), (0, -0.1), (1.2, 0.7), (1.3, 0.6)]
    source = catalog_of(tmp_path / "in", plain_frames(shifts_px))
    series(source, tmp_path / out, "bicubic", datetime="2024-06")
    later = series(source, tmp_path / out, "bicubic", datetime="2024-07")
    assert {frame.id for frame in read_record(later[0].item).aligned_to} == {"d0", "d1", "d2"}
    assert abs(np.array([offset_px(x, TRUTH) for x in pixels(tmp_path / out)])).max() < 0.05


def test_a_later_run_says_if_the_control_frames_are_gone(tmp_path, caplog):
    first, second = srstac.search(catalog_of(tmp_path / "in", plain_frames()[:2]))
    series([first], tmp_path / "out", "bicubic")
    series([second], tmp_path / "out", "bicubic")
    assert "The stored dates lie on d0, which the source no longer has" in caplog.text


def test_a_date_that_matches_no_other_keeps_its_place_and_says_so(tmp_path):
    frames = plain_frames()[:3]
    frames[2] = shoot(ground(TRUTH.shape[1:], 7, 2), 2)
    done = series(catalog_of(tmp_path / "in", frames), tmp_path / "out", "bicubic")
    record = read_record(done[2].item)
    assert (record.frames[0].shift_px["red"], record.aligned_to) == ((0, 0), [])
    assert "keeps its own position" in " ".join(record.warnings)


def test_a_first_date_full_of_unmasked_cloud_does_not_part_the_others(tmp_path):
    frames = [date(k) for k in range(5)]
    frames[0] = shoot(ground(TRUTH.shape[1:], 7, 2), 2)
    for frame in range(1, 5):
        frames[frame] = np.pad(
            frames[frame][:, 2:], [(0, 0), (2, 0), (0, 0)], constant_values=np.nan
        )
    done = series(catalog_of(tmp_path / "in", frames), tmp_path / "out")
    record = read_record(done[1].item)
    assert {frame.id for frame in record.aligned_to} == {"d1", "d2", "d3", "d4"}
    assert [frame.misfit["red"] is None for frame in record.frames] == [False, True, True, True]


@pytest.mark.parametrize("side_px", [500, 2000])
def test_a_result_is_tilted_only_in_a_large_scene_and_never_bent(side_px):
    rows, cols = np.indices((9, 9)) - 4.0
    plane = np.array([0.3 + 0.05 * cols, -0.02 * rows])
    bump = np.where((rows == 0) & (cols == 0), 0.81, 0)
    kept = control.without_bends(Motion(plane + bump, (side_px, side_px))).nodes_px
    expected = plane if side_px == 2000 else plane.mean(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(kept, expected + 0.01, atol=1e-9)


@pytest.fixture
def two_sensors(tmp_path):
    """Landsat's grid starts 15 m off, and its georeferencing is wrong by 0.3 of its pixel."""
    fine = ground((576, 576))
    coarse = shoot(fine, 6, (0.5 + 0.3, 0.5))[0, :-2, :-2]
    landsat = {"gsd": 30, "corner": (CORNER[0] + 15, CORNER[1] - 15)}
    items = [
        make_item(tmp_path, "l", {"red": coarse}, properties={"platform": "landsat-8"}, **landsat),
        make_item(tmp_path, "s", {"red": shoot(fine, 2)[0]}, day=3),
    ]
    return fine, items


@pytest.mark.parametrize("area", [{}, {"bbox": bbox_of(31, 17, 200, 230)}])
def test_two_sensors_share_the_finer_ones_grid(two_sensors, tmp_path, area):
    _, items = two_sensors
    done = srstac.run(items, tmp_path / "out.zarr", method="bicubic", every="acquisition", **area)
    cube = srstac.open_series(tmp_path / "out.zarr")
    assert float(cube.x[1] - cube.x[0]) == 5
    assert [read_record(x.item).scale for x in done] == [6, 2]
    landsat, sentinel = cube.red.values[:, None, 24:-24, 24:-24]
    sentinel = ndimage.gaussian_filter(sentinel, (0, 2.8, 2.8))
    assert abs(offset_px(landsat, sentinel)).max() < 0.3  # a tenth of Landsat's pixel


@pytest.mark.parametrize(("method", "has_lattice"), [("bicubic", False), ("rbf", True)])
def test_clouds_are_filled_in_time_and_marked(tmp_path, method, has_lattice):
    frames = np.array([date(k) for k in range(3)]) if has_lattice else plain_frames()[:3]
    frames += np.array([0, 0.01, 0.04])[:, None, None, None]  # a steady rise over 0, 10 and 40 days
    clear = catalog_of(tmp_path / "clear", frames, [0, 10, 40])
    frames[1, :, 30:60, 30:60] = np.nan
    cloudy = catalog_of(tmp_path / "cloudy", frames, [0, 10, 40])
    series(clear, tmp_path / "seen", method)
    done = series(cloudy, tmp_path / "out", method, fill_clouds=True)

    cloud = np.s_[..., 66:114, 66:114]
    missed = (pixels(tmp_path / "out") - pixels(tmp_path / "seen"))[1][cloud]
    assert abs(missed.mean()) < 0.001
    assert rms(missed) < 0.25 * TRUTH.std()
    result = srstac.open(done[1].item)
    assert (result.filled.values[cloud] == 10).all()
    assert (result.filled.values[12:50, 12:-12] == 0).all()
    assert (result.support.values[cloud] == 0).all()
    assert np.isnan(result.uncertainty.values[cloud]).all()
    assert result.sr.record.filled_share == pytest.approx(900 / 96**2, abs=0.025)
    assert [frame.id for frame in result.sr.record.frames] == ["d0", "d1", "d2"]

    field = shapely.geometry.mapping(shapely.box(*bbox_of(40, 40, 10, 10)))
    (tmp_path / "field.geojson").write_text(json.dumps(field))
    srstac.fields(tmp_path / "out", tmp_path / "field.geojson", tmp_path / "fields.csv")
    table = np.genfromtxt(tmp_path / "fields.csv", delimiter=",", names=True, encoding="utf-8-sig")
    assert table["clear_share"].tolist() == [1, 0, 1]


def test_a_band_of_a_coarser_grid_is_marked_where_only_it_is_filled(tmp_path):
    red, swir = plain_frames()[0, 0], shoot(TRUTH, 4)[1]
    holed = swir.copy()
    holed[20:24, 20:24] = np.nan
    items = [
        make_item(tmp_path, name, {"red": red, "swir16": (band, 20)}, day=day)
        for name, band, day in (("a", holed, 0), ("b", swir, 4))
    ]
    settings = {"bands": "red,swir16", "method": "bicubic", "fill_clouds": True}
    (done,) = srstac.run(items, tmp_path / "out", reference=START.date(), **settings)
    result = srstac.open(done.item)
    assert np.isfinite(result.swir16).all()
    assert (result.filled.values[80:96, 80:96] == 4).all()
    assert int((result.filled > 0).sum()) == 16**2
    with pytest.raises(UsageError, match="A composite has no clouds"):
        srstac.run(items, tmp_path / "out", **settings)
