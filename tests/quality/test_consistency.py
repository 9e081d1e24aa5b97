import numpy as np
import pytest
import sewar
from scipy import ndimage

from srstac.quality import metrics
from srstac.quality.findings import findings
from testkit.shifted import cubic, frames_of, ground, shoot
from tests.measured import Shows, measured

TRUTH = ground((128, 128), bands=3)
FRAME = shoot(TRUTH, 2)


def last(image):
    return np.moveaxis(image, 0, -1)


def test_sam_and_ergas_agree_with_sewar():
    image = TRUTH + np.random.default_rng(0).normal(0, 0.01, TRUTH.shape)
    pair = last(TRUTH), last(image)
    angle_deg = metrics.spectral_angles_deg(image, TRUTH).mean()
    assert angle_deg == pytest.approx(np.degrees(sewar.sam(*pair)))
    squared, means = ((image - TRUTH) ** 2).mean(axis=(1, 2)), TRUTH.mean(axis=(1, 2), dtype=float)
    assert metrics.ergas_of(squared, means, 4) == pytest.approx(sewar.ergas(*pair, r=1 / 4))


def test_rase_and_the_gradient_have_their_derived_values_beside_a_gap():
    squared, means = np.square([0.1, 0.7]), np.array([1, 3])
    ramp = np.tensordot([3.0, 4.0], np.indices((5, 5)), 1)[None]
    ramp[0, 2, 2] = np.nan
    assert metrics.rase_of(squared, means) == pytest.approx(100 * 0.5 / 2)
    assert np.nanmean(metrics.gradients(ramp)) == pytest.approx(5 / np.sqrt(2))
    assert metrics.rase_of(squared, -means) is metrics.ergas_of(squared, -means, 2) is None


@pytest.mark.parametrize("halo_px", [3, 16])
def test_a_run_measures_what_an_independent_sensor_would_see(halo_px):
    wrong = TRUTH * np.array([0.9, 1, 1.05])[:, None, None] + 0.004
    quality = measured(FRAME[None], Shows(wrong, halo_px), tile_size=24).quality
    seen, found = shoot(wrong, 2), quality.consistency
    pair = last(FRAME), last(seen)

    def close(value):
        return pytest.approx(value, rel=0.02)

    assert found.reflectance_error == close(np.abs(seen - FRAME).mean())
    assert found.sam_deg == close(np.degrees(sewar.sam(*pair)))
    assert found.ergas == close(sewar.ergas(*pair, r=1 / 2))
    assert found.rase == close(100 * sewar.rmse(*pair) / FRAME.mean())
    band = quality.bands["b0"]
    assert band.div == close(1 - 0.9**2)
    assert band.bias == close(0.004 - 0.1 * FRAME[0].mean())
    assert band.gradient_after == close(metrics.gradients(wrong[0]).mean())
    assert band.gradient_before == close(metrics.gradients(cubic(FRAME, 2)[0]).mean())


@pytest.mark.parametrize(
    ("shift_px", "verdict"), [((0, 0), "good"), ((0.06, -0.08), "fair"), ((0, 0.25), "poor")]
)
def test_a_misplaced_result_has_that_position_error(shift_px, verdict):
    moved = ndimage.shift(TRUTH, (0, *np.multiply(shift_px, 2)), mode="nearest")
    record = measured(FRAME[None], Shows(moved), crs="EPSG:32633")
    found = record.quality.consistency
    assert found.position_error_px == pytest.approx(np.hypot(*shift_px), rel=0.1, abs=0.003)
    assert found.position_error_m == pytest.approx(10 * found.position_error_px, rel=1e-3)
    assert {f.key: f.verdict for f in findings(record)}["position"] == verdict


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("level", [0, 0.2])
def test_a_flat_scene_gets_no_figures_that_need_texture(level):
    record = measured(np.full((1, 1, 40, 40), level), "bicubic")
    found, band = record.quality.consistency, record.quality.bands["b0"]
    assert found.position_error_px is found.sam_deg is band.div is band.resolution is None
    assert [f.key for f in findings(record) if f.verdict != "unknown"] == [
        "consistency",
        "uncertainty",
    ]


@pytest.mark.parametrize("reference", [0, None])
def test_sampled_measures_do_not_depend_on_the_tiles(reference, monkeypatch):
    monkeypatch.setattr("srstac.quality.consistency.SAMPLE_PX", 1000)
    truth = ground((400, 96))
    frames = frames_of(truth, 2)[:3]
    whole, tiled = (
        measured(frames, Shows(truth), reference=reference, tile_size=size).quality
        for size in (256, 56)
    )
    assert whole.bands["b0"].resolution == tiled.bands["b0"].resolution is not None
    assert whole.held_out == tiled.held_out is not None
    for part in (lambda q: q.consistency, lambda q: q.bands["b0"]):
        first, second = (
            part(q).model_dump(exclude={"resolution"}, exclude_none=True) for q in (whole, tiled)
        )
        assert first == pytest.approx(second, rel=2e-3, abs=1e-7)


def test_data_that_no_strip_meets_leaves_the_sampled_figures_null(monkeypatch):
    monkeypatch.setattr("srstac.quality.consistency.SAMPLE_PX", 1000)
    frame = shoot(ground((400, 96)), 2)
    frame[:, 30:] = np.nan  # every second strip of 32 rows is sampled, and not the first
    quality = measured(frame[None], "bicubic").quality
    band = quality.bands["b0"]
    assert quality.consistency is quality.fringes is None
    assert band.bias is band.resolution is band.halo is band.gradient_after is None
    assert band.misfit > 0
