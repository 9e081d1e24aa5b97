"""Networks that take bands of two grids, and runs that follow the model's bands and scale."""

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

import srstac
from srstac.cli import main
from srstac.comparison import method_choices
from srstac.output.reading import find_items
from srstac.plugin.profiles import CATALOGS
from testkit.graphs import Sketch, mlm_item, network, run_whole
from testkit.shifted import pixels_of

SAMPLE = str(CATALOGS / "sample/catalog.json")
BBOX = (-75.665, 37.722, -75.648, 37.737)


def loaded(*bands):
    """Reads 10 m bands and one 20 m band, cut to the same ground."""
    stack = srstac.load(srstac.search(SAMPLE), bands, bbox=BBOX).isel(time=0)
    stack = stack.isel(y=slice(128), x=slice(128), y_20m=slice(64), x_20m=slice(64))
    return [stack[band].values for band in bands]


def cubic(plane):
    size = (2 * plane.shape[1], 2 * plane.shape[0])
    return np.asarray(Image.fromarray(plane).resize(size, Image.Resampling.BICUBIC))


def run(out, *flags):
    command = ["run", SAMPLE, "--bbox", ",".join(map(str, BBOX)), "--method", "onnx"]
    command += ["--tile-size", "48", "--out", str(out), *map(str, flags)]
    done = CliRunner().invoke(main, command, catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    (item,) = find_items(out)
    return srstac.open(item)


def assert_equal(found, expected):
    """Leaves out the rim, and what the engine raises to 0."""
    found = found[: expected.shape[0], : expected.shape[1]]
    is_compared = np.isfinite(found) & (expected > 0)
    is_compared &= np.pad(np.ones(np.subtract(found.shape, 48), bool), 24)
    assert is_compared.sum() > 1000
    np.testing.assert_allclose(found[is_compared], expected[is_compared], atol=1e-4)


def test_coarse_bands_go_in_on_the_fine_grid_and_the_model_sets_bands_and_scale(tmp_path):
    model = network(tmp_path / "net/model.onnx", bands=3, scale=3)
    mlm_item(tmp_path / "net/mlm.json", ["B04", "B8A", "B2"])
    red, nir08, blue = loaded("red", "nir08", "blue")
    expected = run_whole(model, np.array([red, cubic(nir08), blue]))
    result = run(tmp_path / "all", "-o", f"model={model}")
    for name, plane in zip(("red", "nir08", "blue"), expected, strict=True):
        assert_equal(result[name].values, plane)
    alone = run(tmp_path / "one", "-o", f"model={model}", "--bands", "B02")
    assert len(pixels_of(alone)) == 1
    assert_equal(alone.B02.values, expected[2])


@pytest.mark.parametrize("sides", [("h", "w", "y", "x"), (32, 32, 16, 16)])
def test_inputs_of_two_sizes_give_the_coarse_band(sides, tmp_path):
    def graph(name, sides):
        sketch = Sketch()
        result = sketch.op("Add", sketch.enlarged("coarse", 2), sketch.conv("fine", 1, 1, 0.1))
        inputs = {"fine": [1, 1, *sides[:2]], "coarse": [1, 1, *sides[2:]]}
        return sketch.save(tmp_path / name, inputs, {"sharp": result})

    nir, swir = loaded("nir", "swir16")
    (expected,) = run_whole(graph("free.onnx", "hwyx"), nir[None], swir[None])
    options = [f"model={graph('model.onnx', sides)}", "bands=B08,B11", "output_bands=B11"]
    result = run(tmp_path / "out", *(word for option in options for word in ("-o", option)))
    assert "nir" not in result
    assert_equal(result.swir16.values, expected)


def test_compare_takes_the_models_scale_and_by_default_leaves_onnx_out(tmp_path):
    options = {"model": network(tmp_path / "model.onnx", bands=1, scale=4)}
    srstac.compare(SAMPLE, "onnx,bicubic", tmp_path / "out", bands="swir16", options=options)
    assert [item.properties["srstac:scale"] for item in find_items(tmp_path / "out")] == [4, 4]
    assert "onnx" not in [choice.label for choice in method_choices([], {})]
