import numpy as np
import pytest
from scipy import ndimage

from srstac.imaging import Psf, measure_radiometry, observe
from srstac_magigan.fusion import Fusion
from srstac_magigan.learning.truths import fit_preference, nearest_frame
from srstac_magigan.preference import TRAITS, Preference, measure_brightness, measure_traits
from testkit.shifted import MTF, frames_of, ground, rms

TRUTH = ground((96, 96)).astype("float32")
HAZE = 0.003 * np.sin(np.arange(96) / 6, dtype="float32")


def observed(change=lambda frames: None):
    """Returns five frames on one grid, after `change` has altered them, and their fusion."""
    raw = frames_of(TRUTH, 2, np.zeros((5, 2))).astype("float32")
    change(raw)
    offsets_px = np.zeros((5, 1, 2, 1, 1), "float32")
    light = measure_radiometry([(raw, offsets_px)], 0, True)
    return observe(raw, offsets_px, light, None), Fusion([Psf.gaussian(MTF)], light, 2)


def hazy(raw):
    raw[3] += HAZE.reshape(-1, 2).mean(axis=1)


def test_each_trait_singles_out_its_frame():
    def change(raw):
        raw[0] = ndimage.gaussian_filter(raw[0], (0, 0.6, 0))
        raw[1] = ndimage.gaussian_filter(raw[1], (0, 0, 0.6))
        raw[2] -= 0.02
        raw[3] += 10 * HAZE[::2]
        raw[4, :, :9] = np.nan

    traits = measure_traits([observed(change)[0]])
    assert list((traits * [-1, -1, 1, 1, 1]).argmax(axis=0)) == [0, 1, 2, 3, 4]
    assert traits[2, TRAITS.index("dark")] == pytest.approx(0.02 / TRUTH.mean(), rel=0.15)


def test_a_frame_that_the_windows_do_not_show_gets_no_undue_share():
    frames, _ = observed(lambda raw: raw[1].fill(np.nan))
    shares = Preference.of([frames], np.array([0, 10, -50, -1, -4])).shares
    assert shares.sum() == pytest.approx(1)
    assert shares.argmin() == 1


def test_the_preferred_frame_lends_its_light_but_not_its_faults_or_brightness():
    def change(raw):
        hazy(raw)
        raw[3] += 0.05
        raw[3, 0, 20, 20] = 4

    frames, fusion = observed(change)
    preference = Preference(
        np.float32([0.02, 0.02, 0.02, 0.92, 0.02]), measure_brightness([frames])
    )
    light = preference.light(TRUTH, frames, fusion)
    assert rms((light - HAZE)[:, 60:-8, 8:-8]) < 0.3 * rms(HAZE)
    assert np.abs(light[:, 8:-8, 8:-8]).max() < 2 * HAZE.max()


def test_preferring_moves_weight_and_adds_none():
    frames, fusion = observed()
    shares = np.float32([0.1, 0.6, 0.1, 0.1, 0.1])
    weights = Preference(shares, None).weighted(frames, fusion)[0].weights
    assert weights.sum() == pytest.approx(frames.weights.sum(), rel=0.01)
    assert weights[1].sum() > 1.5 * weights[0].sum()


def test_the_frame_of_the_truths_day_is_found():
    frames, fusion = observed(hazy)
    assert nearest_frame([(frames, TRUTH + HAZE)], fusion) == 3


def test_the_fit_finds_the_weights_that_made_the_choices():
    rng = np.random.default_rng(0)
    traits, wanted = rng.normal(0, 0.3, (120, 8, len(TRAITS))), np.array([0, 5, 0, 0, -3])
    nearest = (traits @ wanted + rng.gumbel(size=(120, 8))).argmax(axis=1)
    assert fit_preference(traits, nearest) == pytest.approx(wanted, abs=1.2)
