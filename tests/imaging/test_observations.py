import numpy as np
import pytest

from srstac.imaging.observations import observe
from srstac.imaging.radiometry import estimate_noise, measure_radiometry, median
from testkit.shifted import frames_of, ground, rms

SHIFTS = np.array([[0, 0], [0.4, 0.1], [-0.2, 0.3]], np.float32)
OFFSETS = SHIFTS[:, None, :, None, None]
CLEAN = frames_of(ground((160, 160)), 2, SHIFTS).astype("float32")


def observed(raw, reference=0):
    radiometry = measure_radiometry([(raw, OFFSETS)], 0, reference is None)
    return observe(raw, OFFSETS, radiometry, reference), radiometry


def test_gain_and_haze_are_taken_out_and_the_phase_is_kept():
    raw = CLEAN.copy()
    raw[1] = 1.2 * raw[1] + 0.03 + 0.02 * np.sin(np.arange(80) / 25)
    frames, radiometry = observed(raw)
    assert radiometry.gain[:, 0] == pytest.approx([1, 1.2, 1], abs=0.02)
    assert rms(frames.values[1] - CLEAN[1]) < 0.0005
    assert (frames.values[0] == CLEAN[0]).all()
    assert np.median(frames.trust[1]) > 0.8


def test_change_and_gaps_are_not_trusted():
    raw = CLEAN.copy()
    raw[1, :, 20:24, 20:24] += 0.1
    raw[2, :, 50:, 50:] = np.nan
    frames, _ = observed(raw)
    assert frames.trust[1, :, 20:24, 20:24].max() < 0.01
    assert frames.trust[2, :, 50:, 50:].max() == 0
    assert frames.trust[0].min() == 1
    assert np.isfinite(frames.values).all()


def test_a_noisy_frame_counts_for_less():
    raw = CLEAN.copy()
    raw[2] += np.random.default_rng(0).normal(0, 0.01, raw[2].shape)
    reliability = observed(raw)[1].reliability[:, 0]
    assert reliability[2] < 0.2 * reliability[1]


def test_a_composite_takes_the_median_light():
    raw = CLEAN + np.float32([0.05, 0, -0.02])[:, None, None, None]
    frames, _ = observed(raw, reference=None)
    assert frames.values.mean(axis=(1, 2, 3)) == pytest.approx([CLEAN[1].mean()] * 3, abs=5e-4)


def test_noise_is_measured_on_a_slope():
    image = np.random.default_rng(0).normal(0, 0.01, (200, 200)) + np.arange(200) / 100
    assert estimate_noise(image) == pytest.approx(0.01, rel=0.1)


@pytest.mark.filterwarnings("ignore:All-NaN")
def test_the_median_is_numpys():
    values = np.random.default_rng(0).normal(size=(4, 30, 30))
    values[values > 0.2] = np.nan
    np.testing.assert_allclose(median(values), np.nanmedian(values, axis=0))


def test_a_strip_that_only_a_hazy_frame_saw_shows_no_step():
    raw = CLEAN.copy()
    raw[2] += 0.1 * np.exp(-(((np.arange(80) - 79) / 12) ** 2))[:, None]
    raw[:2, :, -1] = np.nan
    frames, _ = observed(raw, reference=None)
    assert abs((frames.anchor - CLEAN[0])[0, -1].mean()) < 0.01
