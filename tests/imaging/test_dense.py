import numpy as np
import pytest
from scipy import ndimage

from srstac.imaging.dense import match_densely, misfit_explained, motion_breaks, mutual_matches
from testkit.shifted import ground, rms, shoot

GROUND = ground((160, 160))
FIXED = shoot(GROUND, 2)[0].astype("float32")
INNER = np.s_[..., 8:-8, 8:-8]


def seen_with(shifts_px):
    return shoot(GROUND, 2, shifts_px)[0].astype("float32")


def hills(height_px):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=FIXED.shape), 7)
    return np.array([height_px * field / np.abs(field).max(), np.full_like(field, 0.3)])


def test_parallax_is_followed_in_other_light():
    truth = hills(2.0)
    found = match_densely(FIXED, 0.8 * seen_with(truth) + 0.05)
    assert rms(np.hypot(*(found.shifts_px - truth))[INNER]) < 0.1
    assert found.matched[INNER].mean() > 0.97


def test_other_ground_and_gaps_stay_unmatched():
    moving = seen_with((0.4, -0.2))
    moving[20:45, 20:45] = np.random.default_rng(0).normal(0.2, 0.04, (25, 25))
    moving[60:, 60:] = np.nan
    found = match_densely(FIXED, moving)
    assert not found.matched[24:41, 24:41].any()
    assert not found.matched[60:, 60:].any()
    assert found.matched[5:50, 55:75].mean() > 0.97
    assert np.isfinite(found.shifts_px).all()


def test_one_seed_grows_over_a_motion_too_large_to_guess():
    moving = seen_with((11.3, 0))
    alone, seeded = (match_densely(FIXED, moving, s) for s in (None, np.array([[30, 40, 11, 0]])))
    right = [np.mean(np.abs(f.shifts_px[0, 4:60, 4:-4] - 11.3) < 0.2) for f in (alone, seeded)]
    assert right[0] < 0.5
    assert right[1] > 0.9


def test_mutual_refinement_keeps_true_seeds_only():
    seeds = np.array([[30, 40, 2, -1], [50, 20, 3, 0], [40, 40, -9, 12]])
    kept = mutual_matches(FIXED, seen_with((2.4, -0.7)), seeds)
    assert kept[:, :2].tolist() == [[30, 40], [50, 20]]
    assert kept[:, 2:] == pytest.approx(np.array([[2.4, -0.7]] * 2), abs=0.08)


@pytest.mark.parametrize("value", [0.2, 0, np.nan])
def test_images_without_texture_keep_the_guess(value):
    flat, guess = np.full((21, 33), value, "float32"), np.reshape([0.25, -1.0], (2, 1, 1))
    found = match_densely(flat, flat, guess_px=guess)
    assert not found.matched.any()
    assert np.abs(found.shifts_px - guess).max() < 1e-4


def test_motion_is_told_from_noise():
    noisy = FIXED + np.random.default_rng(0).normal(0, 0.005, FIXED.shape).astype("float32")
    assert misfit_explained(FIXED, noisy) < 0.1
    assert misfit_explained(FIXED, seen_with(hills(0.7))) > 0.5


def test_a_jump_is_a_break_and_a_slope_is_not():
    field = np.zeros((2, 10, 20))
    field[0] = 0.2 * np.arange(20) + 3 * (np.arange(20) >= 10)
    assert np.flatnonzero(motion_breaks(field)[5] > 0.5).tolist() == [9, 10]


@pytest.mark.parametrize("place", range(40, 44))
def test_a_lone_clear_pixel_in_a_cloud_counts_for_nothing(place):
    moving = seen_with((0.3, 0.1))
    clouded = np.where(np.arange(80)[:, None] < 20, moving, np.nan)
    expected = misfit_explained(FIXED, clouded)
    clouded[place, place] = moving[place, place]
    assert misfit_explained(FIXED, clouded) == pytest.approx(expected, abs=0.01)


def test_a_single_row_shows_no_motion():
    assert misfit_explained(FIXED[:1], seen_with((0, 0.5))[:1]) == 0
