"""Raw samples from end to end: what methods gain by them, and what must stay as it was."""

import logging
import pickle
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import pystac
import pytest
import shapely
import xarray as xr
from click.testing import CliRunner
from scipy import ndimage

import srstac
from srstac.cli import main
from srstac.engine import lattices
from srstac.imaging import Motion
from srstac.output.reading import find_items, read_record, read_result
from srstac.plugin import Needs
from srstac.plugin.profiles import CATALOGS
from srstac.plugin.registry import create_method
from srstac.quality.findings import raw_samples_line
from srstac.raster.spill import SpillingCache
from srstac.validation.scores import RealTruth
from testkit.builders import CRS, make_item, save_catalog, write_raster
from testkit.devices import use_second_device
from testkit.shifted import MTF, cubic, gain_db, pixels_of, record_of, rms, shoot, stack_of
from tests.methods import Enlarge
from tests.pushbroom import product, town


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


METHODS = ["abtv", "fourier", "rbf", "scsr"]
# What the core does for every method is quickly tested with one of them.
RBF_FIRST = ["rbf", slow("abtv"), slow("fourier"), slow("scsr")]
SERIES_METHODS = RBF_FIRST[:3]
SHAPE = (96, 96)
FINE = town(SHAPE, bands=4)
TRUTH = FINE[:2]
SHIFTS_PX = [(0, 0), (0.3, -0.2), (-1.4, 0.6), (0.1, 2.2)]


@cache
def date(number, sensor="sentinel-2"):
    return product(TRUTH, sensor, seed=number, shift_px=SHIFTS_PX[number])


def dates(count=4, sensor="sentinel-2"):
    return np.array([date(number, sensor).pixels for number in range(count)])


def sharpened(frames, method="rbf", **settings):
    return srstac.super_resolve(stack_of(frames), method, **{"mtf": MTF} | settings)


@cache
def alone(method, *, raw_samples=True):
    return pixels_of(sharpened(dates(1), method, raw_samples=raw_samples))


def uses_of(result):
    return [frame["lattice"] for frame in record_of(result)["frames"]]


class Watching(Enlarge):
    """Keeps the tiles that it is given."""

    def __init__(self):
        super().__init__()
        self.tiles = []

    def prepare(self, scene):
        self.scene = scene

    def reconstruct(self, tile, state):
        self.tiles.append(tile)
        return super().reconstruct(tile, state)


class Asking(Watching):
    needs = Needs(raw_samples=True)


def observations_of(frames, method, **settings):
    sharpened(frames, method, **settings)
    return method.scene.read(0, 0, *frames.shape[2:]).observations


def test_a_plugin_that_asks_gets_each_sample_with_the_ground_that_it_saw():
    frames = observations_of(dates(), Asking(), reference=0)
    values, offsets_px, worth = frames.samples
    assert np.abs(offsets_px).max() <= 0.5
    for frame, band in np.ndindex(4, 2):
        is_raw = np.pad(worth[frame, band, 8:-8, 8:-8] == 1, 8)
        assert is_raw[8:-8, 8:-8].mean() > 0.8
        places_px = (np.indices(SHAPE) + offsets_px[frame, band])[:, is_raw]
        error = values[frame, band][is_raw] - date(0).seen_at[band](places_px)
        assert rms(error) < 0.06 * dates().std()

        on_frame_px = places_px - np.reshape(SHIFTS_PX[frame], (2, 1))
        true_index = date(frame).index[band]
        index = np.array([ndimage.map_coordinates(x, on_frame_px, order=1) for x in true_index])
        assert rms(index - index.round()) < 0.05


def test_a_plugin_that_does_not_ask_sees_what_it_saw():
    method = Watching()
    result = sharpened(dates(2), method, reference=0)
    assert method.scene.sampling is None
    assert {(x.observations.samples, x.observations.helpers) for x in method.tiles} == {(None,) * 2}
    assert uses_of(result) == [{"share": 0, "reason": "enlarge takes the delivered pixels"}] * 2


@pytest.mark.parametrize("method", [slow("abtv"), *METHODS[1:]])
def test_one_date_gains(method):
    assert gain_db(alone(method), alone(method, raw_samples=False), TRUTH) > 0.35


@pytest.mark.parametrize("reference", [0, None])
@pytest.mark.parametrize("method", SERIES_METHODS)
def test_several_dates_gain(method, reference):
    frames = dates(3)
    result = sharpened(frames, method, reference=reference)
    plain = sharpened(frames, method, reference=reference, raw_samples=False)
    assert gain_db(pixels_of(result), pixels_of(plain), TRUTH) > 0.3
    assert min(use["share"] for use in uses_of(result)) > 0.8
    assert uses_of(plain) == [{"share": 0, "reason": "raw samples are turned off"}] * 3


@pytest.mark.slow
@pytest.mark.parametrize("reference", [0, None])
def test_landsat_gains_a_little(reference):
    found, plain = (
        pixels_of(sharpened(dates(4, "landsat"), reference=reference, raw_samples=is_on))
        for is_on in (True, False)
    )
    assert gain_db(found, plain, TRUTH) > 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "count", "reference"), [(4, 1, None), (3, 3, 0), (4, 3, None)])
@pytest.mark.parametrize("method", METHODS)
def test_finer_scales_gain_too(method, scale, count, reference):
    truth = ndimage.zoom(TRUTH, (1, scale / 2, scale / 2), mode="nearest", grid_mode=True)
    result = sharpened(dates(count), method, scale=scale, reference=reference)
    baseline = cubic(date(0).pixels, scale)
    own_gain_db = gain_db(pixels_of(result), baseline, truth, border=4 * scale)
    plain = alone(method, raw_samples=False)
    assert own_gain_db > gain_db(plain, cubic(date(0).pixels, 2), TRUTH) + 0.3


def test_a_bare_array_in_counts_needs_no_metadata():
    counts = xr.DataArray((1e4 * date(0).pixels).astype("uint16"), dims=("band", "y", "x"))
    result = srstac.super_resolve(counts, "rbf", mtf=MTF)
    assert rms(pixels_of(result) / 1e4 - alone("rbf")) < 0.01 * TRUTH.std()


@cache
def sample():
    return srstac.search(CATALOGS / "sample/catalog.json")


@pytest.mark.parametrize("method", RBF_FIRST)
def test_the_real_samples_20_m_bands_come_nearer_to_its_10_m_band(method):
    stack = srstac.load(sample(), ["rededge3", "nir08"])
    coarse = np.array([stack[name].values[0] for name in stack])
    truth = RealTruth.of(coarse, srstac.load(sample(), "nir").nir.values[0])
    gains_db = [
        truth.gain_db(pixels_of(srstac.super_resolve(stack, method, raw_samples=is_on)))
        for is_on in (False, True)
    ]
    assert gains_db[1] > gains_db[0] + 0.3


@pytest.mark.parametrize(
    ("method", "reference"),
    [("rbf", 0), slow("rbf", None), slow("fourier", None), slow("abtv", 0), slow("scsr", 0)],
)
def test_the_tile_size_leaves_no_trace(method, reference, monkeypatch):
    monkeypatch.setattr(lattices, "BLOCK_PX", 56)
    whole, tiled = (
        pixels_of(sharpened(dates(2), method, reference=reference, tile_size=size))
        for size in (96, 48)
    )
    # A sample on the very edge of a pixel may fall to either side, which shows in one spot.
    assert np.quantile(np.abs(whole - tiled), 0.999) < 0.03 * TRUTH.std()
    assert rms(whole - tiled) < 0.004 * TRUTH.std()


def test_lattices_that_do_not_fit_into_memory_are_found_once_and_come_back_whole(monkeypatch):
    monkeypatch.setattr(lattices, "BLOCK_PX", 56)
    frames = np.array([date(0).pixels, shoot(TRUTH, 2, SHIFTS_PX[1])])  # the second has none
    in_memory = pixels_of(sharpened(frames, reference=0, tile_size=48))
    tiny = SpillingCache(1, 1)
    monkeypatch.setattr(lattices, "_kept_lattices", lambda process: tiny)
    searches, find = Counter(), lattices.SampleReader._find

    def counting_find(reader, frame, block):
        searches[reader.group.key, frame, block] += 1
        return find(reader, frame, block)

    monkeypatch.setattr(lattices.SampleReader, "_find", counting_find)
    on_disk = pixels_of(sharpened(frames, reference=0, tile_size=48))
    np.testing.assert_array_equal(on_disk, in_memory)
    assert len(searches) >= 8
    assert set(searches.values()) == {1}


def test_blocks_leave_no_seam(monkeypatch):
    monkeypatch.setattr(lattices, "BLOCK_PX", 56)
    blocks = pixels_of(sharpened(dates(1)))
    assert gain_db(blocks, alone("rbf"), TRUTH) > -0.1
    middle = np.s_[..., 84:108]
    assert gain_db(blocks[middle], alone("rbf")[middle], TRUTH[middle]) > -0.15


@pytest.mark.parametrize("method", RBF_FIRST)
def test_without_a_lattice_the_pixels_are_exactly_those_without_raw_samples(method):
    frames = np.array([shoot(TRUTH, 2, shift_px) for shift_px in SHIFTS_PX[:3]])
    result, plain = (sharpened(frames, method, raw_samples=x) for x in (True, False))
    np.testing.assert_array_equal(pixels_of(result), pixels_of(plain))
    assert {use["reason"] for use in uses_of(result)} == {
        "no lattice is proven in a sample of the frames"
    }


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("share", [0.0002, 0.002])
def test_lone_points_on_flat_ground_prove_no_lattice(share, seed):
    rng = np.random.default_rng(seed)
    boats = (rng.random((1, 1, 128, 128)) < share) + rng.normal(0.1, 0.002, (128, 128))
    assert uses_of(sharpened(boats.astype("float32")))[0]["share"] == 0


@pytest.mark.parametrize("method", RBF_FIRST)
def test_half_a_mosaic_gains_where_it_has_a_lattice_and_loses_little_elsewhere(method):
    frames = dates(1)
    frames[..., 56:] = shoot(TRUTH, 2)[..., 56:]
    result = sharpened(frames, method)
    plain = pixels_of(sharpened(frames, method, raw_samples=False))
    gains_db = [
        gain_db(*(x[..., left : left + 32] for x in (pixels_of(result), plain, TRUTH)))
        for left in range(0, 161, 16)
    ]
    assert min(gains_db) > -0.6, np.round(gains_db, 2)  # beside the join
    assert gains_db[-1] > -0.3
    assert gain_db(pixels_of(result), plain, TRUTH) > 0.1
    assert gains_db[1] > 0.35
    assert uses_of(result)[0]["share"] == pytest.approx(56 / 96, abs=0.12)


FIELD = np.s_[..., 60:140, 60:140]


@cache
def troubled(trouble):
    """Gives the reference, and two dates that all have this trouble."""
    fine = TRUTH.copy()
    if trouble == "changed field":
        fine[FIELD] = 0.4
    elif trouble == "rebuilt":
        fine[FIELD] = fine[FIELD][:, ::-1].copy()
    elif trouble == "cloud":
        cover = ndimage.gaussian_filter(np.pad(np.ones((80, 80)), 56), 5)
        fine += cover * (0.8 - fine)
    elif trouble == "moved part":
        fine[..., 120:] = np.roll(fine, 3, axis=1)[..., 120:]
    others = [product(fine, seed=n, shift_px=SHIFTS_PX[n]).pixels for n in (1, 2)]
    return np.array([date(0).pixels, *others])


@pytest.mark.parametrize("trouble", ["changed field", "cloud", slow("rebuilt"), slow("moved part")])
@pytest.mark.parametrize("method", SERIES_METHODS)
def test_more_dates_never_hurt(method, trouble):
    found = pixels_of(sharpened(troubled(trouble), method, reference=0))
    assert gain_db(found, alone(method), TRUTH) > -0.1
    assert gain_db(found[FIELD], alone(method)[FIELD], TRUTH[FIELD], border=1) > -0.25


@pytest.mark.parametrize("method", SERIES_METHODS)
def test_a_field_that_is_smooth_in_the_reference_gets_no_hatching(method):
    frames = troubled("changed field")[[1, 0]]
    frames = np.concatenate([frames, dates()[2:]])
    found = pixels_of(sharpened(frames, method, reference=0))[..., 72:128, 72:128]
    single = pixels_of(sharpened(frames[:1], method))[..., 72:128, 72:128]
    assert found.std() < 1.5 * single.std()


@pytest.mark.parametrize("method", SERIES_METHODS)
def test_dates_that_are_registered_wrongly_lend_nothing(method, monkeypatch):
    kind = type(create_method(method, {}))
    wrong = Motion.shift(np.array([7.0, 3.0]), SHAPE)
    monkeypatch.setattr(kind, "estimate_motion", lambda self, pairs, shape: wrong)
    monkeypatch.setattr("srstac.engine.scenes.has_registered_bands", lambda *_: True)
    result = sharpened(dates(3), method, reference=0)
    assert gain_db(pixels_of(result), alone(method), TRUTH) > -0.1
    own, *others = uses_of(result)
    assert own["share"] > 0.8
    assert ["lends nothing" in use["reason"] for use in others] == [True, True]


def test_the_item_tells_frames_with_a_lattice_from_those_without():
    frames = dates(3)
    frames[1] = shoot(TRUTH, 2, SHIFTS_PX[1])
    frames[2, :, :30] = np.nan
    result = sharpened(frames, reference=0)
    first, plain, cut = uses_of(result)
    assert plain == {"share": 0, "reason": "no lattice is proven in its pixels"}
    assert 0.85 < first["share"] <= 1
    assert 0.8 < cut["share"] <= 1


@pytest.mark.parametrize("fault", [np.inf, 2.0])
def test_a_faulty_pixel_stays_local(fault):
    frames = dates(1)
    frames[..., 70, 70] = fault
    found, far = pixels_of(sharpened(frames)), np.s_[..., :110]
    assert gain_db(found[far], alone("rbf")[far], TRUTH[far]) > -0.2


@pytest.mark.parametrize("level", [0.3, slow(0), slow(np.nan)])
def test_a_band_without_detail_stays_so_beside_one_with_a_lattice(level):
    frames = dates(3)
    frames[:, 1] = level
    frames[1:, 1] = np.nan_to_num(level)
    found = pixels_of(sharpened(frames, reference=0))
    np.testing.assert_allclose(found[1], level, atol=1e-3)
    assert gain_db(found[0], alone("rbf", raw_samples=False)[0], TRUTH[0]) > -0.5


NAMES = ["red", "green", "blue", "nir"]


@cache
def four_bands(**geometry):
    return product(FINE, seed=5, **geometry)


def item_of(folder, known=None, name="a", **more):
    bands = dict(zip(NAMES, (known or four_bands()).pixels, strict=True))
    return make_item(folder, name, bands, **more)


def run(source, out, **settings):
    """Gives the pixels of red, and the record."""
    (done,) = srstac.run(source, out, **{"bands": "red", "method": "rbf", "mtf": MTF} | settings)
    return read_result(done.item)["red"].values, read_record(done.item)


@pytest.mark.parametrize("method", RBF_FIRST)
def test_bands_that_were_not_asked_for_help(tmp_path, method, caplog):
    caplog.set_level(logging.INFO, "srstac")
    item = item_of(tmp_path)
    helped, record = run(item, tmp_path / "out", method=method)
    unhelped, own = run(item, tmp_path / "out", method=method, helper_bands=False)
    assert gain_db(helped, unhelped, FINE[0]) > 0.5
    assert (sorted(record.helper_bands), own.helper_bands) == (["blue", "green", "nir"], [])
    share = record.frames[0].lattice.share
    line = f"Raw samples: from the frame, over {share:.0%} of the clear pixels; helped by the bands"
    assert line in caplog.text


@pytest.mark.slow
def test_the_flags_turn_helpers_and_raw_samples_off(tmp_path):
    catalog = save_catalog(tmp_path, [item_of(tmp_path)])
    command = ["run", str(catalog), "--bands", "red", "--method", "rbf", "--out", f"{tmp_path}/out"]
    unhelped, plain = (
        CliRunner().invoke(main, [*command, flag]).stderr
        for flag in ("--no-helper-bands", "--no-raw-samples")
    )
    assert "of the clear pixels\n" in unhelped
    assert "Raw samples: not used, as raw samples are turned off" in plain


@pytest.mark.parametrize(
    "fault", ["cut", *map(slow, ["lacking", "garbage", "empty", "half", "noise"])]
)
def test_a_helper_that_the_reference_cannot_give_does_no_harm(tmp_path, fault):
    red, green = four_bands().pixels[:2].copy()
    if fault == "empty":
        green[:] = np.nan
    elif fault == "half":
        green[:, 48:] = np.nan
    elif fault == "noise":
        green = np.random.default_rng(0).normal(0.2, 0.03, SHAPE)
    items = [make_item(tmp_path, "a", {"red": red, "green": green})]
    items.append(item_of(tmp_path, product(FINE, seed=6), "b", day=5))
    path = tmp_path / "a/green.tif"
    if fault == "lacking":
        del items[0].assets["green"]
    elif fault == "garbage":
        path.write_text("no image")
    elif fault == "cut":
        path.write_bytes(path.read_bytes()[:9000])
    helped, record = run(items, tmp_path / "out", reference="a")
    unhelped, _ = run(items, tmp_path / "out", reference="a", helper_bands=False)
    assert gain_db(helped, unhelped, FINE[0]) > -0.1
    assert gain_db(helped[:, 96:], unhelped[:, 96:], FINE[0, :, 96:]) > -0.1
    assert record.helper_bands == (["green"] if fault in ("half", "noise") else [])


def test_a_detector_mask_of_the_download_is_used(tmp_path):
    known = four_bands(modules=3)
    item = make_item(tmp_path, "a", {"red": known.pixels[0]})
    numbers = known.modules[0].astype("uint8") + 3
    lossless = {"driver": "JP2OpenJPEG", "reversible": "YES", "quality": 100}
    path = write_raster(tmp_path / "a/MSK_DETFOO_B04.jp2", numbers, **lossless)
    item.add_asset("footprints", pystac.Asset(str(path), roles=["metadata"]))
    method = Asking()
    run(item, tmp_path / "out", method=method)
    assert places_error(method, known.index[0]) < 0.06


def places_error(method, true_index):
    """Gives how far the samples of the last scene are from the lattice, as RMS in samples."""
    shape = method.scene.shape
    _, offsets_px, worth = method.scene.read(0, 0, *shape).observations.samples
    is_raw = worth[0, 0] == 1
    assert is_raw.mean() > 0.7
    vectors = np.median([np.gradient(plane) for plane in true_index], axis=(2, 3))
    index = (true_index + np.tensordot(vectors, offsets_px[0, 0], 1))[:, is_raw]
    return rms(index - index.round())


def test_neighbouring_cells_have_the_same_lattice_along_their_border(tmp_path):
    known, west, north = product(town((100, 200))), 500_000, 5_002_000
    halves = np.hsplit(known.pixels[0], 2)
    items = [
        make_item(tmp_path, f"t{n}", {"red": half}, corner=(west + 1000 * n, north))
        for n, half in enumerate(halves)
    ]
    scenes = []

    class Keeping(Asking):
        def prepare(self, scene):
            scenes.append(scene)

    ring = shapely.box(west, north - 1000, west + 2000, north)
    aoi = f"SRID={CRS[5:]};{ring.wkt}"
    srstac.run(items, tmp_path / "out", aoi=aoi, bands="red", method=Keeping())
    first, second = scenes
    left = first.read(0, first.shape[1] - 6, 100, 12).observations.samples
    right = second.read(0, -6, 100, 12).observations.samples
    is_shared = (left.worth == 1) & (right.worth == 1)
    assert is_shared.mean() > 0.7
    apart_px = np.abs(left.offsets_px - right.offsets_px)[0, 0][:, is_shared[0, 0]].max(axis=0)
    assert np.median(apart_px) < 0.03  # a sample on the very edge of a pixel may go either way


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "settings"),
    [(m, {"bands": "all"}) for m in METHODS] + [("scsr", {"bands": "nir08", "guide": "nir"})],
)
def test_two_grids_and_a_guide_lose_nothing(tmp_path, method, settings):
    coarse = product(FINE[3:], scale=4, seed=7).pixels[0]
    red, *_, nir = four_bands().pixels
    item = make_item(tmp_path, "a", {"red": red, "nir": nir, "nir08": (coarse, 20)})
    runs = (
        srstac.run(item, tmp_path / "out", method=method, raw_samples=is_on, **settings)
        for is_on in (True, False)
    )
    results = [read_result(done.item) for (done,) in runs]
    found, plain = (result["nir08"].values for result in results)
    truth = FINE[3]
    if found.shape == SHAPE:
        truth = shoot(FINE[3:], 2)[0]
    assert gain_db(found, plain, truth) > -0.05
    if "red" in results[0]:
        assert gain_db(*(result["red"].values for result in results), FINE[0]) > 0.3


@pytest.mark.parametrize("method", ["rbf", slow("fourier"), slow("scsr")])
def test_a_lazy_result_is_the_same_after_pickling(method):
    settings = {"reference": 0, "tile_size": 48}
    lazy = sharpened(dates(2), method, lazy=True, **settings)
    eager = sharpened(dates(2), method, **settings)
    copy = pickle.loads(pickle.dumps(lazy["b0"].data))
    np.testing.assert_allclose(copy.compute(), eager["b0"].values, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["abtv", "fourier"])
def test_workers_give_the_same_pixels(tmp_path, method):
    items = [item_of(tmp_path), item_of(tmp_path, product(FINE, seed=6), "b", day=5)]
    settings = {"method": method, "reference": "a", "tile_size": 48}
    here, record = run(items, tmp_path / "here", **settings)
    there, other = run(items, tmp_path / "there", workers=2, **settings)
    np.testing.assert_allclose(there, here, atol=1e-4)
    assert [x.lattice for x in other.frames] == [x.lattice for x in record.frames]


@pytest.mark.parametrize(
    ("method", "count", "reference", "scale"),
    [
        ("fourier", 1, None, 3),
        ("magigan", 3, 0, 2),
        *(slow(method, 3, 0, 2) for method in ("abtv", "fourier", "rbf")),
        *(slow(method, 3, None, 4) for method in ("fourier", "magigan")),
    ],
)
def test_raw_samples_are_solved_on_the_methods_device(monkeypatch, method, count, reference, scale):
    settings = {"reference": reference, "scale": scale}
    expected = pixels_of(sharpened(dates(count), method, **settings))
    matrices = use_second_device(monkeypatch)
    monkeypatch.setattr("srstac_magigan.refiner.IS_NUMPY_FASTER", False)
    found = pixels_of(sharpened(dates(count), method, **settings))
    assert matrices
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("method", ["fourier", "magigan"])
@pytest.mark.slow
def test_a_small_job_gives_what_compiled_loops_give(monkeypatch, method):
    results = []
    for limit in (0, 10**9):
        monkeypatch.setattr("srstac.imaging.compiling.FEW_SAMPLES", limit)
        results.append(pixels_of(sharpened(dates(3), method, reference=0)))
    assert 0 < np.nanquantile(np.abs(results[0] - results[1]), 0.99) < 2e-5


def test_an_item_of_the_first_format_says_nothing_of_lattices():
    (item,) = find_items(Path(__file__).parents[1] / "formats/output-1")
    record = read_record(item)
    assert {frame.lattice for frame in record.frames} == {None}
    assert record.helper_bands == []
    assert "the item does not say" in raw_samples_line(record)
