"""20 m bands that an export repeated onto the 10 m grid are taken at their own size."""

from itertools import product

import numpy as np
import pytest
import rioxarray
import xarray as xr
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

import srstac
from srstac.engine.settings import Settings
from srstac.errors import TransientError
from srstac.raster.layers import Plane
from srstac.stack.band_files import BandFiles
from srstac.stack.load import load_frames
from srstac.stack.model import grid_of
from srstac.stack.repeats import RepeatEvidence, planes_at_own_size
from srstac.windows import Window
from testkit.builders import CLEAR, CLOUD, CORNER, make_item, reflectance, write_raster
from tests.methods import job_of

NATIVE = reflectance((30, 36))
CUTS = list(product((0, 1), repeat=2))


def repeated(values=NATIVE):
    return np.kron(values, np.ones((2, 2)))


def export(folder, name="a", cut=(0, 0), day=0, **bands):
    """Makes an item at 10 m that lacks the first `cut` rows and columns, and the last column."""
    top, left = cut
    bands = {"red": reflectance((60, 72), 1), "swir16": repeated()} | bands
    cropped = {key: values[top:, left:-1] for key, values in bands.items()}
    corner = CORNER[0] + 10 * left, CORNER[1] - 10 * top
    return make_item(folder, name, cropped, corner=corner, day=day)


def start_in(image):
    evidence = RepeatEvidence()
    evidence.examine(lambda window: image[window.slices()], image.shape)
    return evidence.start


@given(st.integers(22, 300), st.integers(22, 300), st.sampled_from(CUTS), st.floats(0, 0.3))
def test_repeats_are_found_at_any_size_and_alignment_despite_gaps(height, width, cut, missing):
    random = np.random.default_rng(0)
    native = random.random((height, width))
    exported = repeated(native)[cut[0] :, cut[1] :][:height, :width]
    gaps = np.where(random.random((height, width)) < missing, np.nan, 0)
    assert start_in(exported + gaps) == cut
    assert start_in(native + gaps) is None


def test_texture_in_one_corner_is_found_and_flat_ground_proves_nothing():
    image = np.zeros((600, 600))
    assert start_in(image) is None
    image[10:50, 20:90] = 1
    assert start_in(image) is None
    image[:60, -72:] = repeated()
    assert start_in(image) == (0, 0)
    image[300, 300] = 1
    assert start_in(image) is None
    assert start_in(NATIVE.repeat(2, axis=0)) is None


def assert_native(stack, red):
    """Asserts that the stack holds what the bands' own files would have given."""
    assert grid_of(stack.swir16).transform[:6] == (20, 0, CORNER[0], 0, -20, CORNER[1])
    assert grid_of(stack.red).transform[:6] == (10, 0, CORNER[0], 0, -10, CORNER[1])
    assert stack.swir16.values[0] == pytest.approx(NATIVE, abs=1e-6)
    np.testing.assert_allclose(stack.red.values[0, :, :71], red, atol=1e-6)


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize("bands", [["red", "swir16"], ["swir16", "red"]])
def test_files_and_arrays_get_the_native_grid_back(tmp_path, cut, bands):
    item = export(tmp_path, cut=cut)
    red = reflectance((60, 72), 1)[:, :71]
    red[: cut[0]] = red[:, : cut[1]] = np.nan
    assert_native(job_of(item, "bicubic", bands=bands).stack, red)

    loaded = srstac.load(item, bands)
    assert loaded.swir16.dims == loaded.red.dims
    plain = xr.Dataset({x: (("y", "x"), loaded[x].values[0]) for x in bands})
    plain = plain.assign_coords(y=loaded.y.values, x=loaded.x.values)
    for stack in (srstac.load(item, bands), plain, plain.chunk(25)):
        job = Settings(method="bicubic").job(stack)
        assert_native(job.stack, red)
        assert "swir16 are 20 m ones" in job.metadata.warnings[-1]


def test_the_result_is_that_of_the_native_band_and_one_message_says_so(tmp_path, caplog):
    exported = export(tmp_path, cut=(1, 1))
    native = make_item(tmp_path, "b", {"B11": NATIVE}, gsd=20)
    results = [
        srstac.open(srstac.run(item, tmp_path / "out", bands="swir16", method="bicubic")[0].item)
        for item in (exported, native)
    ]
    results.append(srstac.super_resolve(srstac.load(exported, "swir16"), "bicubic"))
    for result in results:
        assert grid_of(result.swir16) == grid_of(results[1].swir16)
        np.testing.assert_allclose(result.swir16, results[1].swir16, atol=1e-4)
    assert caplog.text.count("a scale of 2 gives 10 m pixels, and 4 gives 5 m") == 2


def test_a_gap_keeps_its_block_and_a_cloud_hides_it(tmp_path):
    values = repeated()
    scl = np.full((60, 72), CLEAR, "uint8")
    values[0, 0] = values[2:4, 2:4] = np.nan
    scl[5, 5] = CLOUD
    stack = job_of(export(tmp_path, swir16=values, SCL=scl), "bicubic", bands="swir16").stack
    expected = NATIVE.copy()
    expected[1, 1] = expected[2, 2] = np.nan
    np.testing.assert_allclose(stack.swir16[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("other", "size_m"),
    [(repeated(), 20), (np.full((60, 72), 0.1), 20), (reflectance((60, 72)), 10)],
)
def test_all_frames_stay_and_have_one_size(tmp_path, other, size_m):
    items = [export(tmp_path), export(tmp_path, "b", (1, 0), day=1, swir16=other)]
    job = job_of(items, "bicubic", bands="swir16", reference="a")
    assert (job.ids, grid_of(job.stack.swir16).transform.a) == (["a", "b"], size_m)
    assert not job.stack.offset_y.any()
    step = size_m // 10
    assert job.stack.swir16.values[1, 1:, :9] == pytest.approx(
        other[::step, ::step][1:, :9], abs=1e-6
    )


def test_a_band_of_its_native_size_is_left_alone_and_costs_no_request(server, tmp_path):
    wide = repeated(reflectance((150, 150)))
    server.items.append(server.publish(make_item(tmp_path, "a", {"red": wide, "B11": (wide, 20)})))
    items = srstac.search(f"{server.url}/api")
    bands = ["red", "swir16"]
    server.sent.clear()
    loaded = srstac.load(items, bands)
    sent = dict(server.sent)
    server.sent.clear()
    assert job_of(items, "bicubic", bands=bands).stack.sizes == loaded.sizes
    assert server.sent == sent
    assert Settings().job(loaded[["red"]]).stack.red.shape == loaded.red.shape


def test_helpers_are_taken_at_their_own_size_too(tmp_path):
    item = export(tmp_path, cut=(1, 1), B8A=repeated(NATIVE[::-1]), B12=reflectance((60, 72)))
    job = job_of(item, bands="swir16")
    assert job.helpers == ["nir08"]
    assert job.stack.nir08.values[0] == pytest.approx(NATIVE[::-1], abs=1e-6)


def test_an_unnamed_array_and_a_zarr_store_are_recognised(tmp_path):
    path = write_raster(tmp_path / "scene.tif", repeated().astype("float32"))
    array = rioxarray.open_rasterio(path)
    assert srstac.super_resolve(array, "bicubic").image.shape == (60, 72)

    band = array.squeeze(drop=True)
    xr.Dataset({"red": band, "swir16": band}).to_zarr(tmp_path / "a.zarr", consolidated=False)
    stack = job_of(tmp_path / "a.zarr", "bicubic", bands=["red", "swir16"]).stack
    assert (stack.red.shape, stack.swir16.shape) == ((1, 60, 72), (1, 30, 36))


def test_an_unreadable_file_proves_nothing_but_an_outage_may_not_decide(tmp_path, monkeypatch):
    loaded = load_frames([export(tmp_path), export(tmp_path, "b", day=1)], "swir16")
    lost, sound = (granule.plane("swir16") for granule in loaded.granules)
    read = Plane.read

    def fail_with(error):
        def failing(plane, rows, cols):
            if plane is lost:
                raise error
            return read(plane, rows, cols)

        monkeypatch.setattr(Plane, "read", failing)

    fail_with(srstac.ReadError("It is cut short."))
    assert planes_at_own_size([lost]) is None
    fail_with(TransientError("The server went away."))
    assert [plane.start for plane in planes_at_own_size([lost, sound])] == [(0, 0), (0, 0)]
    with pytest.raises(TransientError):
        planes_at_own_size([lost])


def test_a_rotated_file_is_left_as_it_is(tmp_path):
    item = export(tmp_path)
    rotated = Affine(10, 0, CORNER[0], 0, -10, CORNER[1]) @ Affine.rotation(1)
    write_raster(item.assets["swir16"].href, np.uint16(repeated() * 1e4), transform=rotated)
    assert planes_at_own_size([load_frames(item, "swir16").lead.plane("swir16")]) is None


def test_a_remote_band_is_fetched_ahead_and_taken_at_its_own_size(server, tmp_path):
    server.items.append(server.publish(export(tmp_path)))
    band = job_of(f"{server.url}/api", "bicubic", bands="swir16").stack.swir16
    BandFiles.of(band).fetch_ahead([0], Window(0, 0, *NATIVE.shape))
    assert band.values[0] == pytest.approx(NATIVE, abs=1e-6)
