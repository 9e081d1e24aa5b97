"""The loops over scattered samples against SciPy, and the solvers against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, ndimage

from srstac.imaging import Observations, Psf, Radiometry, spline_loops
from srstac.imaging.device import to_host
from srstac.imaging.scattered import ScatteredFit, chebyshev, from_waves, predict_samples, to_waves
from srstac.imaging.splines import LoopSamples, MatrixSamples, read_splines
from testkit.devices import SECOND
from testkit.shifted import MTF, ground, rms, shoot

quick = settings(max_examples=60, deadline=None, derandomize=True)
SHAPES = st.tuples(st.integers(4, 20), st.integers(4, 20))
SCALES = st.integers(1, 4)
GUARD = 4096  # values on both sides of an image, which a loop must not touch


def drawn(shape, scale, reach_px=1.0):
    """Draws a fine image, and the values and offsets of one frame of samples."""
    rng = np.random.default_rng([*shape, scale])
    image = rng.normal(size=(1, shape[0] * scale, shape[1] * scale))
    offsets_px = rng.uniform(-reach_px, reach_px, (1, 1, 2, *shape))
    return [x.astype("float32") for x in (image, rng.normal(size=(1, 1, *shape)), offsets_px)]


def fine_places(offsets_px, scale):
    return (np.indices(offsets_px.shape[1:]) + offsets_px + 0.5) * scale - 0.5


def spline_at(image, places):
    return ndimage.map_coordinates(image, places, order=2, prefilter=False, mode="nearest")


@quick
@given(SHAPES, SCALES)
def test_reading_is_scipys_quadratic_spline(shape, scale):
    image, _, offsets_px = drawn(shape, scale)
    places = fine_places(offsets_px[0, 0], scale)
    last = np.reshape(image.shape[1:], (2, 1, 1)) - 1
    is_inside = ((places >= 1) & (places <= last - 2)).all(axis=0)
    error = read_splines(image, offsets_px, scale)[0, 0] - spline_at(image[0], places)
    assert np.abs(error[is_inside]).max(initial=0) < 1e-4


@quick
@given(SHAPES, SCALES)
def test_misfits_are_spread_by_the_adjoint_of_reading(shape, scale):
    image, values, offsets_px = drawn(shape, scale)
    samples, weights, probe = LoopSamples(offsets_px, scale), np.abs(values[..., ::-1]), image**2
    misfits = weights * (values - samples.read(image))
    spread = samples.spread_misfits(image, values, weights)
    assert np.vdot(spread, probe) == pytest.approx(np.vdot(samples.read(probe), misfits), abs=1e-2)
    assert spread.sum() == pytest.approx(misfits.sum(), abs=1e-3)


@quick
@given(SHAPES, SCALES, st.sampled_from([0.5, 50]))
def test_the_matrix_does_what_the_loops_do(shape, scale, reach_px):
    image, values, offsets_px = drawn(shape, scale, reach_px)
    loops = LoopSamples(offsets_px, scale)
    matrix = MatrixSamples.of(offsets_px, scale, image.shape[1:])
    np.testing.assert_allclose(matrix.read(image), loops.read(image), atol=1e-4)
    spread = [x.spread_misfits(image, values, np.abs(values)) for x in (matrix, loops)]
    np.testing.assert_allclose(*spread, atol=1e-3)


@quick
@given(SHAPES)
def test_another_device_packs_its_waves_as_opencv_does(shape):
    image = drawn(shape, 2)[0]
    waves = to_waves(SECOND.put(image))
    np.testing.assert_allclose(to_host(waves), to_waves(image.copy()), atol=1e-3)
    np.testing.assert_allclose(to_host(from_waves(waves)), image, atol=1e-5)


def assert_stays_inside(shape, scale, reach_px):
    """Runs both loops on an image that lies between guards of NaN, and then of zeros."""
    image, values, offsets_px = drawn(shape, scale, reach_px)
    memory = np.full(image.size + 2 * GUARD, np.nan, "float32")
    guarded = memory[GUARD:-GUARD].reshape(image.shape)
    guarded[:] = image
    assert np.isfinite(read_splines(guarded, offsets_px, scale)).all()
    memory[:] = 0
    faulty = values[0, 0] * np.nan
    spline_loops.spread_misfit(image[0], faulty, faulty, offsets_px[0, 0], scale, guarded[0])
    assert not memory[:GUARD].any()
    assert not memory[-GUARD:].any()


@quick
@given(SHAPES, SCALES, st.sampled_from([1, 50, 1e30]))
def test_no_offset_leads_out_of_the_image(shape, scale, reach_px):
    assert_stays_inside(shape, scale, reach_px)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1)])
@pytest.mark.parametrize("scale", [2, 3])
def test_an_image_one_pixel_wide_is_refused_or_not_left(shape, scale):
    refusal = None
    try:
        assert_stays_inside(shape, scale, 0.5)
    except ValueError as error:
        refusal = str(error)
    assert refusal != ""


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_predicted_samples_are_the_blurred_ground_at_their_places(scale):
    fine = ground((24 * scale, 30 * scale)).astype("float32")
    offsets_px = drawn((24, 30), scale, 0.5)[2]
    found = predict_samples(fine, [Psf.gaussian(MTF)], offsets_px)[0]
    expected = shoot(fine, scale, offsets_px[0, 0])
    assert rms((found - expected)[:, 3:-3, 3:-3]) < 0.01 * expected.std()


@pytest.mark.parametrize("shape", [(1, 1), (10, 13)])
def test_offsets_that_do_not_cover_the_image_are_refused(shape):
    fine = np.zeros((1, 20, 20), "float32")
    with pytest.raises(ValueError, match="do not cover the image"):
        predict_samples(fine, [Psf.gaussian(MTF)], np.zeros((1, 1, 2, *shape), "float32"))


def test_offsets_of_another_shape_than_the_samples_are_refused():
    image, values, offsets_px = drawn((6, 8), 2)
    with pytest.raises(ValueError, match=r"Give \(1, 1, 2, 6, 8\)"):
        LoopSamples(offsets_px[..., :-1], 2).spread_misfits(image, values, values)


@pytest.mark.parametrize("steps", [5, 10, 30])
def test_chebyshev_nears_a_dense_solution_sixteenfold_in_every_direction(steps):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(40, 40)))[0]
    matrix, wanted = axes * np.linspace(12 / steps**2, 4, 40) @ axes.T, rng.normal(size=40)
    exact = np.linalg.solve(matrix, wanted)
    found = chebyshev(lambda x: wanted - matrix @ x, np.zeros(40), steps)
    assert np.abs(axes.T @ (found - exact) / (axes.T @ exact)).max() < 1 / 15


def power(radii):
    return np.hypot(radii, 0.2) ** -3


def dense_fit(frames, covariance, noise):
    """Solves for the mean of the Gaussian posterior at ×2, in the space of the samples."""
    bands, size, _ = frames.anchor.shape
    axis = np.arange(2 * size) / (2 * size)
    radii = np.hypot(axis[:, None], axis)
    units = np.eye(radii.size).reshape(-1, *radii.shape)
    cosines = fft.idctn(units, axes=(1, 2), norm="ortho")
    passed = (MTF ** (4 * radii**2) / np.outer(*[np.sinc(axis / 2) ** 3] * 2)).ravel()
    reading = np.zeros((bands, size**2, bands, radii.size))
    for band in range(bands):
        places = fine_places(frames.offsets_px[0, band], 2)
        reading[band, :, band] = np.transpose([spline_at(x, places).ravel() for x in cosines])
    reading = (reading * passed).reshape(bands * size**2, -1)
    prior = np.kron(covariance, np.diag(4 * power(radii).ravel()))
    variances = noise**2 / np.maximum(frames.weights.ravel(), 1e-9)
    seen = reading @ prior @ reading.T + np.diag(variances)
    spectra = prior @ reading.T @ np.linalg.solve(seen, frames.values.ravel())
    return np.tensordot(spectra.reshape(bands, -1), cosines, 1)


def test_the_fit_is_that_of_a_dense_solve():
    rng, size, noise = np.random.default_rng(0), 16, 0.25
    offsets_px = rng.uniform(-0.5, 0.5, (1, 2, 2, size, size)).astype("float32")
    fine = ndimage.gaussian_filter(rng.normal(0, 8, (1, 2 * size, 2 * size)), 0.7)
    values = np.array([[shoot(fine, 2, offsets)[0] for offsets in offsets_px[0]]], "float32")
    weights = (rng.random(values.shape) > 0.1).astype("float32")
    anchor = np.zeros_like(values[0])
    frames = Observations(values, values, offsets_px, weights, weights, anchor, anchor == 0)
    covariance, ones = np.array([[0.1, 0.08], [0.08, 0.1]]), np.ones((1, 2), "float32")
    light = Radiometry(ones, 0 * ones, ones, ones, noise * ones[0], covariance)

    found = ScatteredFit(light, covariance, power, [Psf.gaussian(MTF)] * 2, 2)(frames)
    expected = dense_fit(frames, covariance, noise)
    assert rms((found - expected)[:, 6:-6, 6:-6]) < 0.08 * expected.std()
