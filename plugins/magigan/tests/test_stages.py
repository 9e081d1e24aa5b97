from itertools import product

import jax
import numpy as np
import pytest
from scipy import signal

from srstac.imaging import Psf, measure_radiometry, observe, pad, upsample
from srstac.imaging.operators import predict_frames
from srstac.imaging.registration import whole_pixel_align
from srstac_magigan import weights
from srstac_magigan.consistency import keep_to_frames
from srstac_magigan.denoising import class_limits, denoise
from srstac_magigan.fusion import Fusion
from srstac_magigan.layers import Conv, with_weights
from srstac_magigan.matching.descriptor import Descriptor
from srstac_magigan.matching.samples import nearest_samples, to_own_grid
from srstac_magigan.matching.seeds import find_seeds
from srstac_magigan.matching.segments import minimum_cut
from srstac_magigan.matching.shadows import shadow_light
from srstac_magigan.prior import PdePrior
from testkit.shifted import MTF, frames_of, ground, rms, shoot

GROUND = ground((128, 128)).astype("float32")
IMAGE = shoot(GROUND, 2)[0]


@pytest.fixture(scope="module")
def matching():
    return weights.load(weights.MATCHING, "matching").arrays


def still_frames(noise):
    raw = frames_of(GROUND, 2, np.zeros((6, 2)), noise).astype("float32")
    offsets_px = np.zeros((6, 1, 2, 1, 1), "float32")
    radiometry = measure_radiometry([(raw, offsets_px)], 0, composite=False)
    return observe(raw, offsets_px, radiometry, 0), radiometry


@pytest.mark.parametrize("seed", range(4))
def test_the_graph_cut_is_the_best_of_all_labellings(seed):
    rng = np.random.default_rng(seed)
    gains = rng.integers(-6, 7, (3, 3), "int32")
    down, across = (rng.integers(4, size=shape, dtype="int32") for shape in ((2, 3), (3, 2)))

    def worth(x):
        return (gains * x).sum() - (down * np.diff(x, axis=0)).sum() - (across * np.diff(x)).sum()

    every = (np.reshape(labels, (3, 3)) for labels in product([False, True], repeat=9))
    assert worth(minimum_cut(gains, down, across)) == max(map(worth, every))


def test_a_shadow_is_lifted_and_a_darker_field_is_not(matching):
    image = IMAGE.copy()
    image[10:22, 10:22] *= 0.4
    image[40:52, 40:52] = 0.4 * IMAGE[:12, 50:62]
    light = shadow_light(image, IMAGE, np.diff(IMAGE).std(), 0.0005, matching["svm"])
    assert light[13:19, 13:19] == pytest.approx(0.4, abs=0.05)
    assert light[30:] == pytest.approx(1)


def test_the_shipped_descriptor_finds_seeds_far_away(matching):
    descriptor = with_weights(
        Descriptor.untrained(np.random.default_rng(0)), "descriptor", matching
    )
    seeds = find_seeds(IMAGE, 0.7 * shoot(GROUND, 2, (8.4, -5.3))[0], descriptor)
    assert len(seeds) > 20
    assert np.mean(np.abs(seeds[:, 2:] - (8.4, -5.3)).max(axis=1) < 0.15) > 0.9


def test_samples_keep_their_values_and_places_between_grids():
    shifts_px = np.zeros((2, 40, 8), "float32")
    shifts_px[0] = np.linspace(-1.2, 1.2, 40)[:, None]
    rows = np.broadcast_to(np.arange(-2, 42, dtype="float32")[:, None], (1, 1, 44, 12))
    aligned, _ = whole_pixel_align(rows, shifts_px[None, None], 2)
    own, own_shifts_px = to_own_grid(aligned[0], shifts_px[None])
    assert np.nanmax(np.abs(own - rows[0, :, 2:-2, 2:-2])) == 0
    assert np.isnan(own).mean() < 0.1

    index, offsets_px, held = nearest_samples(own_shifts_px[0])
    places = index + shifts_px[:, *index]
    assert np.abs(places - np.indices((40, 8)) - offsets_px)[:, held].max() < 0.051
    assert held.mean() > 0.9


def test_the_priors_gradient_is_that_of_its_cost():
    rng, prior = np.random.default_rng(0), PdePrior(corner=0.5, bending=0.3)
    u, edges = rng.normal(0, 0.3, (2, 7, 8)), pad(rng.random((5, 6)), 2)
    wanted = jax.jit(jax.grad(lambda u: prior.cost(pad(u, 2), edges)))(u)
    assert prior.gradient(pad(u, 2), edges) == pytest.approx(np.asarray(wanted), abs=1e-5)


def test_denoising_averages_frames_that_agree():
    frames, radiometry = still_frames(noise=0.01)
    limits = class_limits(frames.anchor.reshape(1, -1))
    cleaned = denoise(frames, radiometry.noise, limits)
    assert rms(cleaned.values[0] - IMAGE) < 0.7 * rms(frames.values[0] - IMAGE)


def test_an_invented_field_is_taken_back_and_the_truth_is_left_alone():
    frames, radiometry = still_frames(noise=0.0005)
    fusion = Fusion([Psf.gaussian(MTF)], radiometry, 2)
    field = np.zeros((1, 64, 64), "float32")
    field[:, 20:30, 20:30] = 0.1
    kept = keep_to_frames(GROUND + upsample(field, 2), frames, fusion, 0, doubt_px=0)
    seen = predict_frames(kept, fusion.psfs, frames.offsets_px[:1], 2)[0, 0]
    assert np.abs(seen - IMAGE).max() < 0.02
    assert np.array_equal(kept[:, 90:120, 90:120], GROUND[:, 90:120, 90:120])


@pytest.mark.parametrize("height", [1, 4, 5, 11])
def test_numpy_convolves_as_scipy_does(height):
    rng = np.random.default_rng(0)
    layer, x = Conv.random(rng, 3, 2), rng.normal(size=(2, height, 7, 3)).astype("f4")
    taps = layer.kernel.reshape(1, 3, 3, 3, 2)
    padded = np.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)])
    wanted = [signal.correlate(padded, taps[..., i], "valid") for i in range(2)]
    np.testing.assert_allclose(layer(x), np.concatenate(wanted, axis=-1), atol=1e-4)
