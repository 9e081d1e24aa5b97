import numpy as np
import pytest
from scipy import ndimage

from srstac.imaging import WindowPair
from srstac.imaging.young import young_motion
from testkit.shifted import ground, shoot

GROUND = ground((256, 256), bands=2)
SHIFTS = [(0.25, -0.1), (-0.5, 0.5), (3.37, -1.81), (-11.06, 17.7)]


def measure(moving, fixed=None):
    fixed = shoot(GROUND, 2) if fixed is None else fixed
    pair = WindowPair(fixed.astype("float32"), moving.astype("float32"), (0, 0))
    return young_motion([pair], fixed.shape[1:])


@pytest.mark.parametrize("shift", SHIFTS)
def test_clean_pairs_are_within_a_hundredth_of_a_pixel(shift):
    motion = measure(shoot(GROUND, 2, shift))
    assert motion.nodes_px.shape == (2, 1, 1)
    assert np.hypot(*(motion.mean_px - shift)) < 0.01


@pytest.mark.parametrize("shift", SHIFTS)
@pytest.mark.parametrize("cloud", [np.nan, 0.8], ids=["masked", "unmasked"])
def test_cloud_haze_and_change_cost_less_than_a_twentieth(shift, cloud):
    rng = np.random.default_rng(0)
    changed = GROUND.copy()
    changed[:, 40:140, 120:220] = ground((100, 100), seed=5, bands=2)
    weather = ndimage.gaussian_filter(rng.normal(size=(128, 128)), 9)
    moving = 1.2 * shoot(changed, 2, shift) + 0.3 * weather + rng.normal(0, 0.002, weather.shape)
    motion = measure(np.where(weather > np.quantile(weather, 0.7), cloud, moving))
    assert np.hypot(*(motion.nodes_px - np.reshape(shift, (2, 1, 1)))).max() < 0.05


def test_a_shift_that_varies_is_followed():
    rows, cols = np.indices((128, 128)) / 128
    field = np.array([0.8 * cols - 0.2, 0.3 - 0.6 * rows])
    error = measure(shoot(GROUND, 2, field)).over(0, 0, 128, 128) - field
    assert np.abs(error).max() < 0.03


@pytest.mark.parametrize("seed", range(1, 6))
def test_other_ground_is_no_match(seed):
    assert measure(shoot(ground((256, 256), seed=seed, bands=2), 2)) is None


@pytest.mark.parametrize("value", [0, 0.3, np.nan])
def test_an_empty_image_is_no_match(value):
    assert measure(np.full((2, 128, 128), value)) is None


def test_an_image_smaller_than_a_block():
    small = GROUND[:, :50, :62]
    motion = measure(shoot(small, 2, (0.3, -0.2)), shoot(small, 2))
    assert motion.mean_px == pytest.approx([0.3, -0.2], abs=0.05)
