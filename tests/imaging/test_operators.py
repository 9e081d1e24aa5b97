import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from srstac.imaging import Psf, crop, fill_gaps, interpolate, pad, upsample
from srstac.imaging.operators import (
    blur,
    blur_adjoint,
    blur_taps,
    merge_phases,
    predict_frames,
    sample,
    sample_adjoint,
    sampling_taps,
)
from testkit.shifted import MTF, ground, rms, shoot

scales, seeds = st.integers(2, 4), st.integers(0, 1000)


def slanted_psf():
    y, x = np.mgrid[-12:13, -12:13] / 4
    values = np.exp(-((y + x) ** 2) / 1.6 - (y - x) ** 2 / 0.7)
    return Psf(values / values.sum(), 4)


@given(scales, seeds)
def test_blur_has_its_adjoint(scale, seed):
    rng = np.random.default_rng(seed)
    taps = rng.normal(size=(2, 2, 5, 3))
    image = rng.normal(size=(3, 3 * scale + 4, 4 * scale + 4))
    blurred = merge_phases(blur(image, taps, scale))
    other = rng.normal(size=blurred.shape)
    assert np.vdot(image, blur_adjoint(pad(other, 4), taps)) == pytest.approx(
        np.vdot(blurred, other)
    )


@given(scales, seeds, st.booleans())
def test_sampling_has_its_adjoint(scale, seed, per_pixel):
    rng = np.random.default_rng(seed)
    phases = [list(row) for row in rng.normal(size=(scale, scale, 2, 7, 8))]
    taps = sampling_taps(rng.uniform(-0.5, 0.5, (2, 2, *((5, 6) if per_pixel else (1, 1)))), scale)
    frame = rng.normal(size=(2, 5, 6))
    spread = sample_adjoint(pad(frame, 2), pad(taps, 2))
    assert np.vdot(phases, spread) == pytest.approx(np.vdot(sample(phases, taps), frame))


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("per_pixel", [False, True])
def test_prediction_matches_scipy(scale, per_pixel):
    fine = ground((24 * scale, 30 * scale), bands=2)
    shift = np.array([0.31, -0.5])[:, None, None]
    if per_pixel:
        shift = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 24, 30))
    predicted = predict_frames(fine, [Psf.gaussian(MTF)] * 2, shift[None, None], scale)[0]
    assert rms(crop(predicted - shoot(fine, scale, shift), 3)) < 0.005 * fine.std()


def test_a_blur_that_is_not_separable_keeps_its_slant():
    psf, fine = slanted_psf(), ground((96, 96))
    predicted = predict_frames(fine, [psf], np.full((1, 1, 2, 1, 1), 0.125), 4)[0, 0]
    expected = signal.convolve(fine[0], psf.values, "same")[2::4, 2::4]
    assert len(blur_taps([psf], 4)) > 1
    assert rms(crop(predicted - expected, 4)) < 0.01 * fine.std()


@pytest.mark.parametrize("mtf", [0.1, 0.3, 0.8])
def test_a_gaussian_has_the_mtf_it_was_made_with(mtf):
    assert Psf.gaussian(mtf).mtf == pytest.approx(mtf, abs=1e-4)


@pytest.mark.parametrize("scale", [2, 3, 5])
def test_upsampling_is_the_cubic_spline(scale):
    image = ground((30, 26))
    expected = ndimage.zoom(image, (1, scale, scale), mode="nearest", grid_mode=True)
    assert np.abs(upsample(image, scale) - expected).max() < 1e-4


@given(st.floats(-3, 3, width=32), st.sampled_from([1, 32]))
def test_interpolation_lands_where_it_is_aimed(offset, size):
    ramp = np.indices((32, 32), np.float32)[1:]
    moved = interpolate(ramp, np.full((1, 2, size, size), offset, np.float32))
    assert moved[0, 16, 16] == pytest.approx(16 + offset, abs=0.004 if size == 1 else 0.02)


def test_a_gap_is_filled_from_its_rim_and_the_rest_is_kept():
    image = np.indices((40, 40), np.float32)[:1]
    holed = image.copy()
    holed[0, 10:14, 10:30] = np.nan
    filled = fill_gaps(holed)
    assert (filled == holed)[np.isfinite(holed)].all()
    assert np.abs(filled - image).max() < 1.5
