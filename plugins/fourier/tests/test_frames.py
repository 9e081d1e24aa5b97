"""Shifts, noise and the choice of frames."""

from dataclasses import replace

import numpy as np
import pytest

from srstac import super_resolve
from srstac.imaging import Psf
from srstac.imaging.steady import SteadyFrames
from srstac_fourier.model import SpectralModel, ground_colour
from srstac_fourier.noise import estimate_noise
from srstac_fourier.subset import choose_frames, distinct_phases
from testkit.shifted import MTF, SPREAD, frames_of, gain_db, ground, pixels_of, record_of, stack_of
from tests.pushbroom import product, town

QUARTERS = [[0, 0], [0, 0.5], [0.5, 0], [0.5, 0.5]]
TRUTH = ground((160, 160))


def model_of(sigmas):
    psfs = [Psf.gaussian(MTF)]
    colour = ground_colour(np.full((1, 1), 0.015**2), psfs, 2)
    return SpectralModel(2, psfs, colour, np.square(sigmas)[:, None])


def choose(offsets, sigmas, limit, first=0):
    return choose_frames(model_of(sigmas), np.array(offsets), np.ones(len(sigmas)), first, limit)


def test_new_phases_are_chosen_over_repeated_ones():
    offsets = [[0, 0], [0.02, 0], [0, 0.5], [1, 0.03], [0.5, 0], [0.01, 0.49], [0.5, 0.5]]
    chosen = choose(offsets, [1e-4] * 7, limit=4)
    assert distinct_phases(np.array(offsets)[chosen], 2) > 3.9


def test_of_two_frames_with_one_phase_the_quieter_is_chosen():
    assert choose([[0, 0], [0.5, 0.5], [0.5, 0.5]], [1e-3, 3e-3, 1e-3], limit=2) == [0, 2]


def test_a_frame_that_adds_nothing_is_left_out_unless_it_is_the_reference():
    sigmas = [1e-3, 1e-3, 1e-3, 1]
    assert choose(QUARTERS, sigmas, None) == [0, 1, 2]
    assert choose(QUARTERS, sigmas, None, first=3) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("offsets", "phases"), [([[0.2, 0.1], [1.2, -1.9]], 1), (QUARTERS[:2], 2), (QUARTERS, 4)]
)
def test_distinct_phases(offsets, phases):
    assert distinct_phases(np.array(offsets), 2) == pytest.approx(phases)


def test_each_frames_noise_is_found():
    rng, sigmas = np.random.default_rng(0), np.array([1, 1, 2, 1, 1, 3, 1, 1]) * 1e-3
    offsets = rng.uniform(-0.5, 0.5, (8, 2))
    values = frames_of(TRUTH, 2, offsets, noise=sigmas[:, None, None, None]).astype("float32")
    frames = SteadyFrames(values, np.ones_like(values), offsets[:, None], values[0])
    model = model_of([1e-3] * 8)
    for _ in range(3):
        model = replace(model, noise=estimate_noise([frames], model))
    assert np.sqrt(model.noise[:, 0]) == pytest.approx(sigmas, rel=0.15)


def test_the_item_and_the_support_count_only_the_subset():
    stack = stack_of(frames_of(TRUTH, 2))
    result = super_resolve(stack, "fourier", reference=0, options={"subset": 3})
    record = record_of(result)
    lending = [frame["id"] for frame in record["frames"] if frame["trusted_share"]]
    assert record["facts"]["fused_frames"] == lending
    assert len(lending) == result["support"].max() == 3
    assert 2.5 < record["facts"]["distinct_phases"] <= 3


def test_the_paper_preset_rounds_shifts_to_eighths():
    stack = stack_of(frames_of(TRUTH, 2))
    record = record_of(super_resolve(stack, "fourier", reference=0, options={"preset": "paper"}))
    shifts = [frame["shift_px"]["b0"] for frame in record["frames"]]
    assert shifts == (np.round(SPREAD * 8) / 8).tolist()


def test_on_raw_samples_bands_gain_from_being_solved_together():
    truth = town((64, 64), bands=2)
    stack = stack_of(product(truth).pixels[None])
    joint, separate = (
        super_resolve(stack, "fourier", mtf=MTF, options={"spectral": spectral})
        for spectral in ("joint", "separate")
    )
    assert "fused_frames" not in record_of(separate)["facts"]  # raw samples have no such fact
    assert gain_db(pixels_of(joint), pixels_of(separate), truth) > 0.1
