import numpy as np
import pytest
from scipy.special import ndtr

from srstac.quality.findings import findings
from testkit.shifted import shoot
from tests.measured import Shows, measured

SIZE_PX = 72


def blurred_squares(sigma_px, scale=1, degrees=20):
    """Draws a turned chessboard under an exact Gaussian blur, as (1, y, x)."""
    y, x = (np.indices((SIZE_PX * scale,) * 2) + 0.5) / scale
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    across = (cosine * x + sine * y + 0.3, cosine * y - sine * x + 0.6)
    first, second = (ndtr((np.abs(d % 28 - 14) - 7) / sigma_px) - 0.5 for d in across)
    return (0.2 + 0.2 * first * second)[None]


def frame(sigma_px, noise=0.002, **turn):
    image = blurred_squares(sigma_px, **turn)
    return (image + np.random.default_rng(0).normal(0, noise, image.shape))[None]


def width_px(sigma_px):
    """Gives the width for which exp(−2π²σ²f²) = 0.3 at f = 1 / (2 width)."""
    return np.pi * sigma_px / np.sqrt(2 * np.log(1 / 0.3))


@pytest.mark.parametrize(
    ("before_px", "after_px", "scale", "degrees"),
    [(0.4, 0.28, 2, 20), (0.5, 0.2, 3, 45), (0.6, 0.6, 2, 0), (0.8, 0.3, 4, 7)],
)
def test_edges_of_known_blur_are_measured_within_a_tenth(before_px, after_px, scale, degrees):
    method = Shows(blurred_squares(after_px, scale, degrees))
    record = measured(frame(before_px, degrees=degrees), method, "EPSG:32633", scale=scale)
    found = record.quality.bands["b0"].resolution
    metres = 10 * max(1 / width_px(before_px), 1)  # no input is finer than its pixels
    assert found.before.metres == pytest.approx(metres * width_px(before_px), rel=0.05)
    assert found.after.metres == pytest.approx(metres * width_px(after_px), rel=0.05)
    assert found.gain + 1 == pytest.approx(before_px / after_px, rel=0.07)
    mtf = np.exp(-2 * (np.pi * after_px * np.array(found.frequencies)) ** 2)
    assert found.after.mtf == pytest.approx(mtf, abs=0.03)


@pytest.mark.parametrize(("sigma_px", "scale"), [(0.4, 2), (0.5, 4), (0.8, 2)])
def test_bicubic_does_not_improve_it(sigma_px, scale):
    record = measured(frame(sigma_px), "bicubic", scale=scale)
    found = record.quality.bands["b0"].resolution
    assert found.gain <= 0.01
    assert found.after.metres is None  # there is no CRS
    assert "the grid is finer, the image is not" in findings(record)[1].sentence


def test_it_is_never_finer_than_the_output_pixel():
    record = measured(frame(0.5), Shows(blurred_squares(0.1, 2)))
    assert record.quality.bands["b0"].resolution.after.px == 0.5


def test_edges_that_are_sharper_than_a_pixel_allows_give_no_figure():
    assert measured(frame(0.1), "bicubic").quality.bands["b0"].resolution is None


def test_a_misfit_is_graded_by_the_share_that_is_shown():
    record = measured(frame(0.5), "bicubic")
    band = record.quality.bands["b0"]
    for share, verdict in ((0.2, "good"), (0.37, "fair"), (0.94, "poor")):
        band.noise = band.misfit = share * band.contrast
        assert (findings(record)[2].value[:3], findings(record)[2].verdict) == (
            f"{share:.0%}",
            verdict,
        )


def test_metres_follow_the_units_of_the_crs():
    found = measured(frame(0.5), "bicubic", "EPSG:2263").quality.bands["b0"].resolution
    assert found.before.metres == pytest.approx(10 * 0.3048 * found.before.px, rel=2e-3)


def clouds(slope):
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(384)] * 2)) + 2e-3
    noise = np.fft.fft2(np.random.default_rng(0).normal(size=frequency.shape))
    return shoot(np.fft.ifft2(noise / frequency**slope).real[None], 2)[None]


@pytest.mark.parametrize(
    "frames",
    [clouds(0), clouds(1), clouds(2), frame(0.5, noise=0.03), frame(1.5)],
    ids=["noise", "texture", "smooth", "drowned", "ramps"],
)
def test_without_clean_edges_it_is_not_measurable(frames):
    record = measured(frames, "bicubic")
    assert record.quality.bands["b0"].resolution is None
    assert findings(record)[1].value == "not measurable"
