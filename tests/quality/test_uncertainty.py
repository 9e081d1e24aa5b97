import numpy as np
import pytest
import rasterio

import srstac
from srstac.output.reading import read_result
from srstac.stack.results import record_of
from testkit.builders import reflectance, write_catalog
from testkit.shifted import frames_of, ground, pixels_of, rms, stack_of

TRUTH = ground((128, 128), bands=2)
FRAMES = frames_of(TRUTH, 2, noise=0.001)


def run(method, frames=FRAMES):
    return srstac.super_resolve(stack_of(frames), method, reference=0)


def test_it_follows_the_error_of_each_method_and_each_place():
    sizes = []
    for method in ("bicubic", "fourier"):
        result = run(method)
        errors, expected = np.abs(pixels_of(result) - TRUTH), result["uncertainty"].values
        assert 0.9 < np.mean(errors < 2 * expected) < 0.99
        doubtful = expected > np.median(expected)
        assert rms(errors[doubtful]) > 1.3 * rms(errors[~doubtful])
        sizes.append(record_of(result).quality.bands["b1"].uncertainty)
        assert sizes[-1] == pytest.approx(rms(expected[1]), rel=1e-3)
    assert sizes[0] > 1.5 * sizes[1]


def test_it_is_in_the_bands_units_and_larger_where_frames_are_missing():
    clouded = FRAMES.copy()
    clouded[1:, :, :32] = np.nan
    clear, cloudy = (run("fourier", x)["uncertainty"].values for x in (FRAMES, clouded * 1000))
    assert rms(cloudy[:, 80:]) / rms(clear[:, 80:]) == pytest.approx(1000, rel=0.1)
    assert rms(cloudy[:, :56]) / rms(clear[:, :56]) > 1100


@pytest.mark.parametrize(("cut", "shape"), [(0, (40, 50)), (1, (119, 150))])
def test_its_file_is_on_the_input_grid_and_reads_back_on_the_output_grid(tmp_path, cut, shape):
    red = reflectance()
    red[:5, :7] = np.nan
    source = write_catalog(tmp_path, [{"red": red, "swir16": (reflectance((20, 25)), 20)}])
    stack = srstac.load(srstac.search(source), bands=["swir16", "red"])
    result = srstac.super_resolve(stack, "bicubic", scale=3).isel(y=slice(cut, None))
    item = srstac.write(result, tmp_path / "out")

    asset = item.assets["uncertainty"]
    assert [band["name"] for band in asset.to_dict()["bands"]] == ["swir16", "red"]
    with rasterio.open(asset.href) as file, rasterio.open(item.assets["red"].href) as band:
        assert (file.shape, file.units) == (shape, ("reflectance",) * 2)
        assert file.bounds == pytest.approx(band.bounds)
    expected = result["uncertainty"]
    np.testing.assert_allclose(read_result(item)["uncertainty"], expected, atol=5.1e-5)
    np.testing.assert_array_equal(np.isnan(expected), np.isnan(pixels_of(result)))
