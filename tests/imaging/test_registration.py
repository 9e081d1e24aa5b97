import weakref

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st

from srstac.imaging import WindowPair, estimate_motion, fit_motion
from srstac.imaging.blocks import frozen, once_if_frozen, quadratic_peak
from srstac.imaging.parallax import displaced
from srstac.imaging.registration import match_bands, whole_pixel_align
from srstac.plugin.profiles import CATALOGS
from testkit.shifted import ground, rms, shoot

FINE = ground((256, 256))
SHAPE = (128, 128)


def motion_of(moving):
    fixed = shoot(FINE, 2).astype("float32")
    return estimate_motion([WindowPair(fixed, moving.astype("float32"), (0, 0))], SHAPE)


@pytest.mark.parametrize("shift", [(0.25, -0.4), (-1.5, 0.1), (17.3, -9.75)])
def test_a_shift_is_found_to_a_hundredth_of_a_pixel(shift):
    motion = motion_of(shoot(FINE, 2, shift))
    assert motion.nodes_px.shape == (2, 1, 1)
    assert motion.mean_px == pytest.approx(shift, abs=0.01)


def test_cloud_change_and_haze_do_not_mislead():
    changed = FINE.copy()
    changed[:, 150:, 150:] = ground((106, 106), seed=5)
    moving = 0.8 * shoot(changed, 2, (0.3, -0.7)) + np.linspace(0, 0.1, 128)
    moving[:, :50, :60] = np.nan
    moving[:, 10:40, 80:120] = 0.9  # a cloud that the mask missed
    assert motion_of(moving).mean_px == pytest.approx((0.3, -0.7), abs=0.03)


def test_an_inverted_contrast_matches():
    assert motion_of(0.5 - shoot(FINE, 2, (0.4, 1.2))).mean_px == pytest.approx(
        (0.4, 1.2), abs=0.02
    )


@pytest.mark.parametrize(
    "moving", [shoot(ground((256, 256), seed=9), 2), np.full((1, *SHAPE), 0.3)]
)
def test_other_ground_or_none_is_no_match(moving):
    assert motion_of(moving) is None


def test_rotation_and_a_smooth_bend_are_followed():
    y, x = np.indices(SHAPE) / 128 - 0.5
    field = np.array([1.5 * x + 0.25 * np.sin(6 * x), -1.5 * y + 0.25 * np.cos(5 * y)])
    found = motion_of(shoot(FINE, 2, field)).over(0, 0, *SHAPE)
    assert rms((found - field)[:, 12:-12, 12:-12]) < 0.04


def test_ransac_ignores_a_third_of_false_matches():
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 127, (45, 2))
    shifts = 0.01 * points[:, ::-1] + rng.normal(0, 0.01, points.shape)
    shifts[:15] = rng.uniform(2, 6, (15, 2))
    found = fit_motion(points, shifts, np.full(45, 0.01), SHAPE).over(0, 0, *SHAPE)
    assert rms(found - 0.01 * np.indices(SHAPE)[::-1]) < 0.01


@pytest.mark.parametrize("spread_px", [0, 0.6])
def test_real_bands_are_aligned_only_if_they_are_apart(spread_px):
    shifts = spread_px * np.array([[0, 0], [0.8, -0.3], [-0.5, 1], [0.4, 0.6]])
    bands = []
    for name, shift in zip(("red", "green", "blue", "nir"), shifts, strict=True):
        with rasterio.open(CATALOGS / f"sample/virginia/{name}.tif") as file:
            bands.append(shoot(file.read().astype("float32"), 2, shift)[0])
    motions = match_bands(np.array([bands]), [(0, 0)], 0, (192, 192))
    if spread_px:
        errors_px = np.abs([m.mean_px for m in motions] - shifts).max(axis=1)
        assert (errors_px < [1e-9, 0.06, 0.06, 0.2]).all()  # the last has tree shadows against it
    else:
        assert motions is None


@given(st.integers(0, 1000), st.sampled_from([1, 6]))
def test_whole_pixel_alignment_keeps_each_sample_with_its_place(seed, size):
    shifts = np.random.default_rng(seed).uniform(-3, 3, (1, 1, 2, size, size)).astype("float32")
    places = np.indices((12, 12), np.float32) - 3  # two bands: each sample's own row and column
    aligned, offsets = whole_pixel_align(places[None], shifts, 3)
    assert np.abs(offsets).max() <= 0.5
    assert aligned[0] + shifts[0, 0] == pytest.approx(np.indices((6, 6)) + offsets[0, 0], abs=1e-5)


def test_one_faulty_pixel_does_not_hide_the_ground():
    moving = shoot(FINE, 2, (0.3, -0.7))
    moving[0, 60, 60] = 1e9
    assert motion_of(moving).mean_px == pytest.approx((0.3, -0.7), abs=0.02)


def test_work_on_a_frozen_image_is_done_once_and_goes_with_it():
    calls = []
    double = once_if_frozen(lambda images: calls.append(1) or 2 * images)
    changing, fixed = np.ones(3), frozen(np.ones(3))
    result = weakref.ref(double(fixed))
    assert double(fixed) is result()
    double(changing)
    changing += 1
    assert (double(changing).tolist(), len(calls)) == ([4, 4, 4], 3)
    del fixed
    assert result() is None


def test_a_paraboloid_has_its_peak_and_a_ridge_has_none():
    y, x = np.indices((5, 5))
    assert quadratic_peak(-((y - 2.3) ** 2) - 2 * (x - 1.8) ** 2) == pytest.approx((2.3, 1.8))
    assert quadratic_peak(np.array([[0.9, 0.8, 0], [0.8, 1, 0.8], [0, 0.8, 0.9]])) is None


def test_a_band_with_too_few_cells_to_confirm_its_shift_is_not_moved():
    bands = np.array([shoot(FINE, 2)[0], shoot(FINE, 2, (0.6, -0.6))[0]], "float32")
    assert match_bands(bands[None, :, :48, :48], [(0, 0)], 0, (48, 48)) is not None
    assert match_bands(bands[None, :, :24, :24], [(0, 0)], 0, (24, 24)) is None


def test_no_parallax_is_found_in_a_narrow_strip_or_without_shared_pixels():
    fixed, moving = (shoot(FINE, 2, shift)[0].astype("float32") for shift in ((0, 0), (0, 2)))
    assert displaced(fixed, moving).mean() > 0.5
    assert not displaced(fixed[:20], moving[:20]).any()
    assert not displaced(fixed, np.full_like(moving, np.nan)).any()
