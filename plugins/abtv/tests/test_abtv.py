from importlib import import_module

import jax
import numpy as np
import pytest

import srstac
from srstac.imaging import Psf
from srstac_abtv.options import AbtvOptions
from srstac_abtv.pseudo_pan import sfim
from testkit.shifted import (
    MTF,
    cubic,
    frames_of,
    gain_db,
    ground,
    pixels_of,
    record_of,
    rms,
    shoot,
    stack_of,
)

FINE = ground((96, 96), bands=3)
FRAMES = frames_of(FINE, 2)
HAS_GPU = any(device.platform == "gpu" for device in jax.devices())


def run(frames, scale=2, tile_size=None, device="auto", **options):
    stack = stack_of(frames, names=("red", "green", "blue"))
    return srstac.super_resolve(
        stack, "abtv", scale=scale, reference=0, options=options, tile_size=tile_size, device=device
    )


def gain_of(frames, scale=2, **options):
    return gain_db(pixels_of(run(frames, scale, **options)), cubic(frames[0], scale), FINE)


def test_more_dates_give_more_detail_and_fit_to_the_noise():
    assert gain_of(FRAMES) > gain_of(FRAMES[:1]) + 1.5 > 3.5
    assert record_of(run(FRAMES))["quality"]["bands"]["red"]["misfit"] < 0.001


@pytest.mark.parametrize("scale", [3, 4])
def test_larger_scales(scale):
    fine = ground((32 * scale, 32 * scale), bands=2)  # the contract's shape: one compilation
    frames = frames_of(fine, scale)[:4]
    assert gain_db(pixels_of(run(frames, scale)), cubic(frames[0], scale), fine) > 2


@pytest.mark.parametrize(
    "options", [{"norm": "l1", "prior": "tv"}, {"prior": "tikhonov", "descent": "adaptive"}]
)
def test_other_terms_and_descents(options):
    assert gain_of(FRAMES, **options) > 2


def test_the_papers_form_sharpens_and_aligns_the_shifted_bands_of_one_date():
    shifts = [(0, 0), (0.5, 0.1), (-0.4, 0.5)]
    frame = np.concatenate([shoot(FINE[[b]], 2, s) for b, s in enumerate(shifts)])
    result = run(frame[None], preset="paper")
    record = record_of(result)
    assert np.array([*record["frames"][0]["shift_px"].values()]) == pytest.approx(
        np.array(shifts), abs=0.06
    )
    assert gain_db(pixels_of(result), cubic(FRAMES[0], 2), FINE) > 1
    assert record["options"].items() >= {"strength": 0.015, "alpha": 0.2, "radius": 4}.items()


def test_an_option_overrides_its_preset():
    options = AbtvOptions(preset="paper", prior="tv", iterations=5)
    assert (options.prior, options.iterations, options.spectral) == ("tv", 5, "pan")


def test_sfim_restores_a_band_that_is_proportional_to_the_pan():
    band = shoot(0.4 * FINE[:1], 2).astype("float32")
    fused = sfim(band, FINE[:1], [Psf.gaussian(MTF)], 2)
    assert rms((fused - 0.4 * FINE[:1])[:, 8:-8, 8:-8]) < 2e-4


def test_tiles_and_runs_share_one_program(monkeypatch):
    # The held-out window would be larger than tiles this small.
    monkeypatch.setattr("srstac.engine.checks.held_out.HeldOutCheck.regions", lambda check: [])
    programs = import_module("srstac.imaging.inversion")._program
    run(FRAMES)
    before = programs.cache_info().misses
    run(frames_of(ground((96, 180), bands=3), 2), tile_size=48)
    assert programs.cache_info().misses == before


def test_an_object_in_another_frame_stays_out():
    frames = FRAMES.copy()
    frames[2, :, 20:23, 20:23] += 0.2
    assert np.abs(pixels_of(run(frames)) - pixels_of(run(FRAMES))).max() < 0.02


def test_a_flat_scene_stays_flat():
    np.testing.assert_allclose(pixels_of(run(np.full_like(FRAMES[:1], 0.2))), 0.2, atol=1e-4)


@pytest.mark.skipif(HAS_GPU, reason="needs a machine without a GPU")
def test_a_missing_gpu_is_named():
    with pytest.raises(srstac.UsageError, match=r"no GPU.*--device cpu"):
        run(FRAMES, device="gpu")
