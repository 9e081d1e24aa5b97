"""What `fourier` and `rbf` both promise, through the engine."""

import array_api_strict
import numpy as np
import pytest
from scipy import ndimage

from srstac import super_resolve
from srstac.imaging.device import Device
from testkit.shifted import (
    SPREAD,
    cubic,
    frames_of,
    gain_db,
    ground,
    pixels_of,
    record_of,
    rms,
    stack_of,
)

pytestmark = pytest.mark.parametrize("method", ["fourier", "rbf"])

TRUTH = ground((132, 156), bands=2)
FRAMES = frames_of(TRUTH, 2)
VARIANTS = {"fourier": {"kernel": "footprint"}, "rbf": {"algorithm": "edrbf"}}


def fuse(method, frames=FRAMES, **settings):
    return pixels_of(super_resolve(stack_of(frames), method, **{"reference": 0} | settings))


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_more_frames_add_what_deblurring_one_cannot(method, scale):
    truth = ground((56 * scale, 60 * scale))
    frames = frames_of(truth, scale)
    one, many = (fuse(method, chosen, scale=scale) for chosen in (frames[:1], frames))
    assert gain_db(one, cubic(frames[0], scale), truth) > 1
    assert gain_db(many, one, truth) > 1.5


def test_the_paper_preset_beats_cubic(method):
    assert gain_db(fuse(method, options={"preset": "paper"}), cubic(FRAMES[0], 2), TRUTH) > 2


def test_coinciding_samples_are_averaged(method):
    frames = frames_of(TRUTH, 2, np.zeros((5, 2)), noise=0.004)
    assert gain_db(fuse(method, frames), fuse(method, frames[:1]), TRUTH) > 0.5


def test_cloud_and_change_in_other_frames_stay_out(method):
    frames = FRAMES.copy()
    frames[1:3, :, 10:30, 10:30] = np.nan
    frames[3, :, 35:55, 15:35] = frames[0, :, :20, -20:]
    frames[4, :, 20:40, 45:65] = 0.7
    result, alone = fuse(method, frames), fuse(method, frames[:1])
    for patch in (np.s_[:, 20:60, 20:60], np.s_[:, 70:110, 30:70], np.s_[:, 40:80, 90:130]):
        assert rms((result - TRUTH)[patch]) < rms((alone - TRUTH)[patch])


def test_borders_and_gaps_do_not_ring(method):
    frames = FRAMES.copy()
    frames[..., 20:35, 30:50] = np.nan
    error, plain = fuse(method, frames) - TRUTH, cubic(FRAMES[0], 2) - TRUTH
    hole = np.zeros(TRUTH.shape[1:], bool)
    hole[40:70, 60:100] = True
    assert (np.isnan(error) == hole).all()
    rim = ndimage.binary_dilation(hole, iterations=4) & ~hole
    border = ~ndimage.binary_erosion(np.ones_like(hole), iterations=4)
    assert rms(error[:, rim]) < rms(plain[:, rim])
    assert rms(error[:, border]) < rms(plain[:, border])


def test_motion_that_bends_is_followed_without_seams(method):
    truth = ground((256, 256))
    rows, cols = np.indices((128, 128)) / 128 - 0.5
    bent = [(dy + k * 0.15 * cols, dx - k * 0.1 * rows) for k, (dy, dx) in enumerate(SPREAD)]
    stack = stack_of(frames_of(truth, 2, bent))
    whole, tiled = (super_resolve(stack, method, reference=0, tile_size=n) for n in (128, 48))
    assert record_of(whole)["facts"]["window_px"] < 128
    assert gain_db(pixels_of(whole), fuse(method, frames_of(truth, 2)), truth) > -0.7
    assert rms(pixels_of(tiled) - pixels_of(whole)) < 0.02 * rms(pixels_of(whole) - truth)


def test_bands_are_fused_each_with_its_own_shift(method):
    apart = frames_of(TRUTH[1:], 2, SPREAD + np.array([0.4, -0.45]))
    stack = stack_of(np.concatenate([FRAMES[:, :1], apart], axis=1), ("red", "nir"))
    result = pixels_of(super_resolve(stack, method, reference=0))
    assert gain_db(result[1:], cubic(FRAMES[0, 1:], 2), TRUTH[1:]) > 5


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_bands_units_do_not_matter(method, unit):
    units = np.array([1, unit])[:, None, None]
    assert fuse(method, FRAMES * units) / units == pytest.approx(fuse(method), abs=2e-4)


@pytest.mark.parametrize("shape", [(3, 40), (20, 20)])
def test_a_flat_scene_of_any_size_stays_flat(method, shape):
    assert fuse(method, np.full((1, 2, *shape), 0.25)) == pytest.approx(0.25, abs=1e-5)


@pytest.mark.parametrize("varied", [False, True])
def test_a_second_device_gives_the_same(method, varied, monkeypatch):
    options = VARIANTS[method] if varied else {}
    expected = fuse(method, options=options)
    second = Device("array_api_strict", array_api_strict.Device("device1"))
    monkeypatch.setattr(Device, "find", lambda wanted: second)
    assert fuse(method, options=options) == pytest.approx(expected, abs=1e-5)
