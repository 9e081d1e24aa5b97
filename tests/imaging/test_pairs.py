from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from srstac.imaging import Psf
from srstac.imaging.injection import GuidePair
from srstac.imaging.pairs import Camera, real_truths
from testkit.shifted import MTF, ground, rms, shoot

FINE = ground((128, 128)).astype("float32")
INNER = np.s_[..., 8:-8, 8:-8]
EXACT = Camera([Psf.gaussian(MTF)], 2, np.ones((1, 2)), 2, np.zeros((1, 2)), None, 0, 0)


def test_an_exact_camera_agrees_with_scipy():
    frame = EXACT.record(FINE, np.array([[0.3, -0.2]]), np.random.default_rng(0))
    np.testing.assert_allclose(frame[INNER], shoot(FINE, 2, (0.3, -0.2))[INNER], atol=3e-4)


@pytest.mark.parametrize("untidy", [{"exponent": 2.4}, {"resampling": -0.5}])
def test_another_shape_of_blur_has_the_stated_transfer_in_the_middle(untidy):
    waves = np.cos(2 * np.pi * 0.37 * np.arange(400) / 2) * np.ones((1, 40, 1))
    frame = replace(EXACT, **untidy).record(waves, np.zeros((1, 2)), np.random.default_rng(0))
    assert rms(frame[INNER]) / rms(waves) == pytest.approx(MTF ** (0.74**2), rel=0.1)


def test_a_band_finds_its_truth_in_its_own_place_and_light():
    moved = 2 * ndimage.shift(FINE, (0, 0.6, -0.4), order=5, mode="nearest") + 0.1
    coarse = np.concatenate([shoot(FINE, 2), shoot(ground((128, 128), 1), 2)]).astype("float32")
    guide = np.concatenate([ground((128, 128), 2), moved, ground((128, 128), 3)]).astype("float32")
    pair = GuidePair.of(coarse, guide, np.ones(coarse.shape, bool))
    truths, used = real_truths(pair, [Psf.gaussian(MTF)] * 2)
    assert used == [1]
    assert rms((truths[0] - FINE[0])[INNER]) < 0.06 * FINE.std()
    assert np.isnan(truths[1]).all()


def test_a_band_that_was_hardly_seen_has_no_truth():
    coarse = shoot(FINE, 2).astype("float32")
    seen = np.zeros(coarse.shape, bool)
    seen[:, 20:32, 20:32] = True
    truths, used = real_truths(GuidePair.of(coarse, FINE, seen), [Psf.gaussian(MTF)])
    assert used == []
    assert np.isnan(truths).all()
