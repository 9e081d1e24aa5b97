from dataclasses import replace

import numpy as np
import pytest

import srstac
from srstac.engine.checks.held_out import HeldOutCheck
from srstac.imaging import observe, upsample
from srstac.quality.findings import findings
from srstac.quality.uncertainty import phase_coverage
from testkit.shifted import frames_of, ground, stack_of
from tests.measured import Shows, measured
from tests.methods import Mean

TRUTH = ground((128, 128))
FRAMES = frames_of(TRUTH, 2)


@pytest.mark.parametrize("reference", [0, None])
def test_shifted_frames_show_a_gain_that_their_mean_lacks(reference):
    record = measured(FRAMES, "fourier", reference=reference)
    check = record.quality.held_out
    assert min(check.gain_db, check.gain_over_mean_db) > 2
    ratio = check.single_frame_error["b0"] / check.error["b0"]
    assert check.gain_db == pytest.approx(20 * np.log10(ratio), abs=0.01)
    assert (findings(record)[0].verdict, record.warnings) == ("good", [])

    averaged = measured(FRAMES, Mean(), reference=reference).quality.held_out
    assert averaged.gain_over_mean_db < 0.1
    assert averaged.frames == check.frames


def test_the_truth_misses_a_held_out_frame_by_its_noise():
    check = measured(frames_of(TRUTH, 2, noise=0.003), Shows(TRUTH), reference=0).quality.held_out
    assert check.error["b0"] == pytest.approx(0.003, rel=0.1)


@pytest.mark.parametrize(("noise", "reference"), [(0, 0), (0.001, None), (0.005, 0)])
def test_copies_of_one_frame_show_no_gain_and_the_run_says_so(noise, reference, caplog):
    frames = frames_of(TRUTH, 2, [(0, 0)] * 5 + [(1, -2)], noise=noise)
    record = measured(frames, "fourier", reference=reference)
    assert record.quality.held_out.gain_db < 0.1
    assert record.quality.phases.supported_scale == pytest.approx(1, abs=0.02)
    for words in ("no measurable gain", "support a scale of about 1.0, and 2 was asked for"):
        assert words in " ".join(record.warnings)
        assert words in caplog.text


@pytest.mark.parametrize("reference", [0, None])
def test_nothing_that_a_method_is_given_depends_on_the_hidden_pixels(reference):
    scenes, given = [], []

    class Spy(Mean):
        def prepare(self, scene):
            scenes.append(scene)

    def reconstruct(tile):
        given.append(tile.observations)
        return upsample(tile.observations.anchor, 2)

    def tampered(*window):
        tile = scene.read(*window)
        raw = tile.observations.raw + np.float32(0.01) * np.isnan(given[0].raw)
        frames = observe(raw, tile.observations.offsets_px, scene.radiometry, reference)
        return replace(tile, observations=frames)

    srstac.super_resolve(stack_of(FRAMES), Spy(), reference=reference)
    (scene,) = scenes
    for read in (scene.read, tampered):
        check = HeldOutCheck(replace(scene, read=read), reconstruct, (80, 72), 8)
        assert check(*check.regions())
    assert given[0].raw.shape == (6, 1, 96, 88)  # a tile's, so nothing is compiled again
    assert np.isnan(given[0].raw[..., 12:68, 12:68]).sum(axis=0).min() == 1
    np.testing.assert_equal(vars(given[0]), vars(given[1]))


def test_it_moves_on_from_a_window_that_only_the_reference_saw():
    frames = frames_of(ground((96, 768)), 2)[:4]
    frames[1:, ..., 120:264] = np.nan
    assert measured(frames, Mean(), reference=0).quality.held_out.pixels > 3000


def test_it_says_why_it_could_not_check():
    assert "takes three frames" in findings(measured(FRAMES[:2], Mean()))[0].sentence
    apart = FRAMES[:3].copy()
    apart[1, ..., 21:] = apart[2, ..., :42] = np.nan
    record = measured(apart, Mean(), reference=0)
    assert len(record.frames) == 3
    assert "too little clear ground" in findings(record)[0].sentence


@pytest.mark.parametrize(
    ("shifts_px", "shares", "scale", "coverage"),
    [
        ([(0, 0), (0, 0.5), (0.5, 0), (-0.5, 2.5)], 1, 2, 1),
        ([(0, 0), (0, 0.5), (0.5, 0), (0.5, 0.5)], [1, 1, 0.5, 0], 2, 2.5 / 4),
        ([(0, 0), (0, 1 / 3), (0, 2 / 3), (1, 0)], 1, 3, 3 / 9),
        ([(0, 0), (0, 0.25)], 1, 2, (2 - np.sqrt(0.5)) / 4),  # eigenvalues 1 ± cos(π/4)
        ([(0.2, 0.2)] * 9, 1, 3, 1 / 9),
    ],
)
def test_phase_coverage_has_its_derived_value(shifts_px, shares, scale, coverage):
    shares = np.ones(len(shifts_px)) * shares
    assert phase_coverage(np.array(shifts_px), shares, scale) == pytest.approx(coverage)
