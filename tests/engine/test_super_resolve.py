import gc

import numpy as np
import odc.stac
import pytest
import rioxarray
import xarray as xr
from affine import Affine

import srstac
from srstac.engine.groups import BandGroup
from srstac.plugin import Layer, Reconstruction
from srstac.plugin.profiles import CATALOGS
from testkit.builders import CORNER, make_item, write_catalog
from testkit.shifted import SPREAD, cubic, frames_of, ground, pixels_of, record_of, rms, stack_of
from tests.methods import Mean, install_method

FINE = ground((150, 182))
FRAMES = frames_of(FINE, 2)


@pytest.fixture(autouse=True)
def _mean(monkeypatch):
    install_method(monkeypatch, Mean)


def shifts_of(result, band="b0"):
    return np.array([frame["shift_px"][band] for frame in record_of(result)["frames"]])


def test_the_result_lies_on_the_refined_grid_of_the_reference():
    result = srstac.super_resolve(stack_of(FRAMES), "mean", reference=4)
    assert result.rio.transform() == Affine(5, 0, 0, 0, -5, 0)
    assert shifts_of(result) == pytest.approx(SPREAD - SPREAD[4], abs=0.02)
    assert rms((pixels_of(result) - cubic(FRAMES[4], 2))[:, 6:-6, 6:-6]) < 0.002
    assert np.median(result["support"]) == 6
    np.testing.assert_allclose(result["twice"], 2 * result["b0"])


def test_a_composite_has_the_median_geometry_and_fills_gaps():
    frames = FRAMES.copy()
    frames[0, :, 20:40, 20:40] = np.nan
    result = srstac.super_resolve(stack_of(frames), "mean")
    assert shifts_of(result) == pytest.approx(SPREAD - np.median(SPREAD, axis=0), abs=0.02)
    assert record_of(result)["reference"] is None
    assert np.isfinite(pixels_of(result)).all()
    assert np.median(result["support"][44:76, 44:76]) == 5


def test_a_composite_keeps_a_frame_that_shows_other_ground():
    frames = frames_of(FINE, 2, np.zeros((2, 2)))
    frames[0, :, :, 50:] = frames[1, :, :, :50] = np.nan
    result = srstac.super_resolve(stack_of(frames), "mean")
    assert rms(pixels_of(result) - FINE) < 1.1 * rms(cubic(FRAMES[0], 2) - FINE)
    assert record_of(result)["quality"]["valid_share"] == 1
    assert "georeferencing is taken as it is" in record_of(result)["warnings"][0]


def test_what_the_reference_did_not_see_is_nodata_and_tiles_do_not_show():
    frames = FRAMES.copy()
    frames[0, :, 16:48, 16:48] = np.nan  # holds a whole small tile
    whole, tiled = (
        srstac.super_resolve(stack_of(frames), "mean", reference=0, tile_size=size)
        for size in (128, 16)
    )
    hole = np.isnan(frames[0, 0]).repeat(2, axis=0).repeat(2, axis=1)
    for name in ("b0", "twice"):
        assert (np.isnan(tiled[name]) == hole).all()
        assert np.nanmax(np.abs(tiled[name] - whole[name])) < 1e-4
    assert ((tiled["support"] == 0) == hole).all()
    quality = [record_of(result)["quality"]["bands"]["b0"]["misfit"] for result in (whole, tiled)]
    assert quality[0] == pytest.approx(quality[1], rel=0.01)


def test_no_read_is_larger_than_a_tile_or_a_sample(monkeypatch):
    sizes, read = [], BandGroup.read
    monkeypatch.setattr(BandGroup, "read", lambda g, w: sizes.append(max(w.shape)) or read(g, w))
    srstac.super_resolve(stack_of(ground((640, 640))[None]), "bicubic", tile_size=128)
    assert max(sizes) == 128 + 2 * 8


def test_frames_that_cannot_be_used_are_dropped_with_the_reason():
    frames = FRAMES.copy()
    frames[1], frames[2] = np.nan, frames_of(ground(FINE.shape[1:], seed=7), 2)[0]
    stack = stack_of(frames).assign_coords(id=("time", list("abcdef")))
    dropped = record_of(srstac.super_resolve(stack, "mean", reference="a"))["dropped"]
    assert [(d["id"], d["reason"][:12]) for d in dropped] == [
        ("b", "no clear pix"),
        ("c", "could not be"),
    ]
    with pytest.raises(srstac.NoFramesError, match=r"(?s)at least 2 usable.*b: no clear"):
        srstac.super_resolve(stack.isel(time=[0, 1]), "mean", reference="a")


def test_a_single_frame_method_takes_the_clearest():
    frames = FRAMES.copy()
    frames[[0, 1, 3, 4, 5], :, :10] = np.nan
    result = srstac.super_resolve(stack_of(frames), "bicubic")
    np.testing.assert_allclose(pixels_of(result), cubic(FRAMES[2], 2), atol=0.004)


def test_the_misfit_is_measured_against_the_frames():
    class Brighter(Mean):
        def reconstruct(self, tile, state):
            return Reconstruction(tile.observations.anchor.repeat(2, 1).repeat(2, 2) + 0.5)

    with pytest.MonkeyPatch.context() as patch:
        install_method(patch, Brighter)
        record = record_of(srstac.super_resolve(stack_of(FRAMES), "mean", reference=0))
    assert record["quality"]["bands"]["b0"]["misfit"] == pytest.approx(0.5, abs=0.002)


def test_a_grid_offset_is_part_of_the_shift(tmp_path):
    corners = [CORNER, (CORNER[0] + 3, CORNER[1] - 24)]
    frames = frames_of(FINE, 2, [[0, 0], [2.4, 0.3]])
    items = [
        make_item(tmp_path, f"f{k}", {"red": frames[k, 0]}, day=k, corner=corners[k])
        for k in (0, 1)
    ]
    result = srstac.super_resolve(srstac.load(items, ["red"], reference="f0"), "mean")
    assert shifts_of(result, "red")[1] == pytest.approx([0.4, 0.3], abs=0.02)
    assert rms((result["red"].values - cubic(frames[0], 2)[0])[8:-8, 8:-8]) < 0.002


def test_coarser_bands_end_on_the_finest_grid(tmp_path):
    fine = ground((192, 192))
    bands = [
        {"red": frames_of(fine, 2, [s])[0, 0], "swir16": (frames_of(fine, 4, [s / 2])[0, 0], 20)}
        for s in SPREAD[:3]
    ]
    stack = srstac.load(srstac.search(write_catalog(tmp_path, bands)), ["swir16", "red"])
    result = srstac.super_resolve(stack, "mean", scale=3, reference=0)
    assert result["swir16"].shape == result["red"].shape == (288, 288)
    assert shifts_of(result, "swir16") == pytest.approx(SPREAD[:3] / 2, abs=0.02)
    expected = cubic(bands[0]["swir16"][0][None], 6)[0]
    assert rms((result["swir16"].values - expected)[12:-12, 12:-12]) < 0.002


def test_stacks_from_odc_stac_and_rioxarray_give_the_same_pixels(tmp_path):
    items = srstac.search(CATALOGS / "sample/catalog.json")
    ours = srstac.super_resolve(srstac.load(items, ["swir16"]), "bicubic")
    by_odc = odc.stac.load(items, ["swir16"], chunks={})
    by_rio = rioxarray.open_rasterio(CATALOGS / "sample/virginia/swir16.tif")
    for theirs in (by_odc, by_rio):
        result = srstac.super_resolve(theirs, "bicubic")
        assert (result.rio.transform(), result.rio.crs) == (ours.rio.transform(), ours.rio.crs)
        np.testing.assert_allclose(pixels_of(result) / 1e4, pixels_of(ours), atol=1e-5)
        assert srstac.write(result, tmp_path).properties["proj:code"] == "EPSG:32618"


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (17, 5)])
@pytest.mark.parametrize("value", [0.0, 0.25])
def test_tiny_flat_images_stay_flat(shape, value):
    image = xr.DataArray(np.full(shape, value), dims=("y", "x"), name="red")
    result = srstac.super_resolve(image, "bicubic", scale=3)
    np.testing.assert_allclose(result["red"], np.full(np.multiply(shape, 3), value), atol=1e-6)


def test_tiles_on_disk_live_as_long_as_a_copy_of_the_result(tmp_path):
    copy = srstac.super_resolve(stack_of(FRAMES), "bicubic", scratch=tmp_path).copy(deep=True)
    gc.collect()
    assert np.isfinite(pixels_of(copy[["b0"]].isel(y=slice(9)))).all()
    del copy
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("pixels", "fault"), [(np.zeros((1, 4, 4)), "shape"), (np.nan, "not finite")]
)
def test_a_faulty_method_is_named(monkeypatch, pixels, fault):
    class Faulty(Mean):
        def reconstruct(self, tile, state):
            good = super().reconstruct(tile, state).pixels
            return Reconstruction(pixels if np.ndim(pixels) else good * pixels)

    install_method(monkeypatch, Faulty)
    with pytest.raises(srstac.SrstacError, match=f"mean returned .*{fault}"):
        srstac.super_resolve(stack_of(FRAMES), "mean")


def test_warnings_of_the_method_and_of_an_empty_band_reach_the_record(monkeypatch, caplog):
    class Wary(Mean):
        def prepare(self, scene):
            scene.warnings.append("Mind the gap.")

    install_method(monkeypatch, Wary)
    frames = np.concatenate([FRAMES, np.nan * FRAMES], axis=1)
    warnings = record_of(srstac.super_resolve(stack_of(frames), "mean"))["warnings"]
    assert warnings == caplog.messages == ["Mind the gap.", "The band 'b1' has no clear pixel."]


def test_a_layer_may_not_take_a_bands_name():
    class Clashing(Mean):
        def reconstruct(self, tile, state):
            pixels = super().reconstruct(tile, state).pixels
            return Reconstruction(pixels, {"b0": Layer(values=pixels[0], title="Mine")})

    with pytest.raises(srstac.SrstacError, match="a layer whose name is taken"):
        srstac.super_resolve(stack_of(FRAMES), Clashing())


def test_a_tile_that_no_frame_saw_never_reaches_the_method():
    class Picky(Mean):
        def reconstruct(self, tile, state):
            assert tile.observations.seen.any()
            return super().reconstruct(tile, state)

    frames = FRAMES[:2].copy()
    frames[..., 45:] = np.nan
    pixels = pixels_of(srstac.super_resolve(stack_of(frames), Picky(), tile_size=24, reference=0))
    assert np.isfinite(pixels[..., :90]).all()
    assert np.isnan(pixels[..., 90:]).all()


@pytest.mark.parametrize(("reference", "message"), [(None, "No frame has"), (1, "The reference")])
def test_frames_without_a_clear_pixel_are_refused(reference, message):
    with pytest.raises(srstac.NoFramesError, match=f"{message} .*clear pixel"):
        srstac.super_resolve(stack_of(np.nan * FRAMES), "mean", reference=reference)
