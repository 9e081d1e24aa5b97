"""`onnx` gives what the graph gives when it is run whole, whatever form the network has."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from onnx import TensorProto

import srstac
from srstac.plugin.registry import create_method
from srstac.testing import CHECKS
from srstac_onnx.blocks import BlockLayout, Geometry
from testkit.graphs import Sketch, mlm_item, network, run_whole
from testkit.shifted import ground, pixels_of, record_of, stack_of

IMAGE = ground((88, 104), bands=1).astype("float32") * np.float32([[[1]], [[1.5]]])
NAMES = ("red", "nir")
INNER = np.s_[:, 40:-40, 40:-40]  # the graph pads the scene's edge with zeros, and srstac does not


def sharpened(model, image=IMAGE, scale=2, tile_size=40, **options):
    stack = stack_of(image[None], NAMES, units="reflectance")
    options = {"model": model, **options}
    return srstac.super_resolve(stack, "onnx", options=options, scale=scale, tile_size=tile_size)


def assert_equal(result, expected, tolerance=2e-6):
    np.testing.assert_allclose(pixels_of(result)[INNER], expected[INNER], atol=tolerance)


@pytest.fixture
def model(tmp_path):
    return network(tmp_path / "model.onnx")


@pytest.mark.parametrize("check", CHECKS)
def test_the_contract(check, model):
    check(create_method("onnx", {"model": model, "bands": "red,nir"}))


@pytest.mark.parametrize(
    ("weights", "form"),
    [
        ({}, {}),
        ({"scale": 3, "depth": 7}, {}),
        ({}, {"sides": (32, 32)}),
        ({"depth": 5}, {"sides": (48, 30)}),
        ({}, {"sides": (32, "x")}),
        ({}, {"axes": "NHWC"}),
        ({}, {"axes": "NHWC", "sides": (32, 32)}),
        ({}, {"axes": "CHW"}),
        ({}, {"axes": "HWC"}),
        ({}, {"crop": 8}),
        ({}, {"crop": 3}),
        ({"scale": 4}, {"crop": 16, "sides": (32, 32)}),  # whose sizes are those of ×3
        ({"halvings": 2}, {}),
        ({"halvings": 2}, {"sides": (64, 64)}),
        ({}, {"external": "weights.bin"}),
        ({}, {"dtype": TensorProto.DOUBLE}),
        ({}, {"dtype": TensorProto.FLOAT16}),
    ],
    ids=str,
)
def test_tiles_equal_the_whole_graph(weights, form, tmp_path):
    expected = run_whole(network(tmp_path / "plain.onnx", **weights), IMAGE)
    model = network(tmp_path / "formed/model.onnx", **weights, **form)
    result = sharpened(model, scale=weights.get("scale", 2))
    assert_equal(result, expected, 5e-4 if form.get("dtype") == TensorProto.FLOAT16 else 2e-6)
    assert not record_of(result)["facts"]["blended"]


def test_the_receptive_field_is_measured(tmp_path):
    facts = record_of(sharpened(network(tmp_path / "deep.onnx", depth=6)))["facts"]
    assert (facts["reach_px"], facts["margin_px"], facts["block_px"]) == (6, 6, None)


def test_a_network_that_sees_its_whole_block_shows_no_seam(tmp_path):
    model = network(tmp_path / "model.onnx", attention=True, sides=(32, 32))
    ramp = np.broadcast_to(np.linspace(0.1, 0.5, 104, dtype="float32"), IMAGE.shape)
    result = sharpened(model, ramp)
    assert record_of(result)["facts"]["blended"]
    assert np.array_equal(pixels_of(result), pixels_of(sharpened(model, ramp, tile_size=256)))
    added = (pixels_of(result)[0, 88, ::2] - ramp[0, 0])[20:-20]
    between_blocks = 0.1 * 22 * 0.4 / 103  # a tenth of the ramp's rise over a stride
    assert np.abs(np.diff(added)).max() < 0.6 * between_blocks


@given(
    st.integers(-300, 300), st.integers(1, 700), st.integers(0, 40), st.sampled_from([1, 4, 7]),
    st.integers(24, 200), st.booleans(),
)  # fmt: skip
def test_blocks_cover_any_window(start, length, reach_px, step_px, side_px, is_free):
    geometry = Geometry((side_px, side_px), is_free, 1, 0, reach_px, step_px)
    layout = BlockLayout.of(geometry, None, 1)
    totals = np.zeros(4000)
    for span in layout.spans(0, start, length):
        totals[1000 + span.start + layout.margin_px :][: len(span.weights)] += span.weights
        assert len(span.weights) <= span.size - 2 * layout.margin_px
        assert span.start % layout.step_px == (span.size - side_px) % step_px == 0
    np.testing.assert_allclose(totals[1000 + start :][:length], 1, atol=1e-5)


def per_band(*values):
    return np.array(values)[:, None, None]


Z_SCORES = [{"type": "z-score", "mean": m, "stddev": s} for m, s in [(2000, 500), (2600, 900)]]
STATISTICS = [{"mean": 2000, "stddev": 500}, {"mean": 2600, "stddev": 900}]
OFFSET_BANDS = [{"name": name, "raster:scale": 0.0001, "raster:offset": -0.1} for name in NAMES]
STANDARD = 1e4 / per_band(500, 900), -per_band(2000 / 500, 2600 / 900)


@pytest.mark.parametrize(
    ("options", "item", "gain", "bias"),
    [
        ({"units": "counts"}, None, 1e4, 0),
        ({"units": "counts", "offset": "1000"}, None, 1e4, 1000),
        ({"mean": "0.2,0.3", "std": "0.1"}, None, 10, per_band(-2, -3)),
        ({}, {"value_scaling": Z_SCORES}, *STANDARD),
        ({}, {"norm_type": "z-score", "statistics": STATISTICS}, *STANDARD),
        ({}, {"value_scaling": [{"type": "scale", "value": 10000}]}, 1, 0),
        ({}, {"value_scaling": [{"type": "min-max", "minimum": 0.1, "maximum": 0.6}]}, 2, -0.2),
        ({}, {"properties": {"bands": OFFSET_BANDS}}, 1e4, 1000),
        ({}, {"properties": {"mlm:hyperparameters": {"units": "counts", "lr": 1}}}, 1e4, 0),
        ({"units": "counts", "std": 3000}, {"value_scaling": Z_SCORES}, 1e4 / 3000, 0),
    ],
)
def test_the_network_gets_its_units(options, item, gain, bias, tmp_path):
    sketch = Sketch()  # a bend that depends on the units
    bend = sketch.op(
        "Mul",
        sketch.op("Tanh", sketch.op("Mul", "x", 1 / (0.3 * np.mean(gain)))),
        0.01 * np.mean(gain),
    )
    outputs = {"y": sketch.enlarged(sketch.op("Add", "x", bend), 2)}
    model = sketch.save(tmp_path / "model.onnx", {"x": [1, 2, "h", "w"]}, outputs)
    if item:
        mlm_item(tmp_path / "mlm.json", NAMES, **item)
    expected = (run_whole(model, IMAGE * gain + bias) - bias) / gain
    assert_equal(sharpened(tmp_path, **options), expected)


def test_an_output_in_other_units_than_the_input_is_recognised(model, tmp_path):
    result = sharpened(network(tmp_path / "b.onnx", output_gain=1e-4), units="counts")
    assert_equal(result, run_whole(model, IMAGE))
    assert record_of(result)["facts"]["output_units"] == "reflectance"


def test_whole_counts_are_rounded(model, tmp_path):
    result = sharpened(network(tmp_path / "b.onnx", dtype=TensorProto.INT16), units="counts")
    assert_equal(result, run_whole(model, IMAGE), 2e-4)


def test_bands_go_in_and_come_out_by_name(model, tmp_path):
    expected = run_whole(model, IMAGE[::-1])[::-1]
    assert_equal(sharpened(model, bands="nir,red"), expected)
    swapping = network(tmp_path / "other/model.onnx", channels=[1, 0])
    definitions = {"eo:bands": [{"name": "first", "common_name": "nir"}]}
    mlm_item(
        swapping.with_name("item.json"), ["first", {"name": "red"}], asset=definitions,
        output={"bands": ["red", "first"]},
    )  # fmt: skip
    assert_equal(sharpened(swapping), expected)


def test_a_network_of_one_band_takes_each_in_turn(tmp_path):
    model = network(tmp_path / "model.onnx", bands=1)
    assert_equal(sharpened(model), np.concatenate([run_whole(model, x[None]) for x in IMAGE]))


def test_several_inputs_and_outputs(tmp_path):
    sketch = Sketch()
    both = sketch.op("Concat", "a", "b", axis=1)
    outputs = {"sharp": sketch.sharpened(both, 2, 2), "score": sketch.op("ReduceMean", "a")}
    inputs = {"a": [1, 1, "h", "w"], "b": [1, 1, "h", "w"]}
    model = sketch.save(tmp_path / "model.onnx", inputs, outputs)
    assert_equal(sharpened(model), run_whole(model, IMAGE[:1], IMAGE[1:]))


def test_a_gap_in_any_input_is_a_gap_in_the_result(model):
    image = IMAGE.copy()
    image[1, 30:50, 30:50] = np.nan
    gaps = np.isnan(pixels_of(sharpened(model, image)))
    assert (gaps[:, 60:100, 60:100].all(), gaps.sum()) == (True, 2 * 40 * 40)


def test_an_assumed_order_and_a_wrong_brightness_are_warned_of(model, tmp_path):
    def warnings(path, **options):
        return " ".join(record_of(sharpened(path, **options))["warnings"])

    assert "given red, nir, in this order" in warnings(model)
    assert "network" not in warnings(model, bands=NAMES)
    swapping = network(tmp_path / "swapping.onnx", channels=[1, 0])
    assert "Check the options units" in warnings(swapping, bands=NAMES)


@pytest.mark.parametrize(
    ("form", "item", "options", "says"),
    [
        ({"scale": 4}, None, {}, "cannot scale by 2. Choose from: 4"),
        ({"bands": 3}, None, {}, "takes 3 bands, and the run has 2"),
        ({}, None, {"bands": "red,green,nir"}, "3 bands are named .* takes 2"),
        ({}, None, {"bands": "red,green"}, "band 'green'"),
        ({"channels": [0]}, None, {}, "takes 2 bands and gives 1"),
        ({"bands": 1}, None, {"bands": "red"}, "does not give nir"),
        ({"crop": 8}, None, {"margin": 2}, "margin is 2, and the graph crops 4"),
        ({"sides": (32, 32)}, None, {"margin": 16}, "margin of 16 leaves nothing"),
        ({"sides": (32, 32)}, None, {"block": 64}, "block of 64"),
        ({"halvings": 2}, None, {"block": 30}, r"fails on \(1, 2, 30, 30\)"),
        ({}, None, {"outputs": "sharp"}, "no output 'sharp'"),
        ({}, None, {"mean": "0.1,0.2,0.3"}, "mean has 3 entries"),
        ({}, None, {"std": "255"}, "neither reflectance nor counts"),
        ({}, None, {"units": "reflectance", "offset": 1000}, "offset is for counts"),
        ({"output_gain": 0.0}, None, {}, "do not show its input"),
        ({"sides": (32, 32)}, {"shape": [1, 2, 64, 64]}, {}, "as the shape of 'input'"),
        ({}, {"dim_order": ["batch", "height", "width", "channel"]}, {}, "dim_order"),
        ({}, {"dim_order": ["batch", "channel", "width", "height"]}, {}, "dim_order"),
        ({}, {"data_type": "uint16"}, {}, "data_type"),
        ({}, {"shape": [1, 2, 32, 32], "output": {"result": {"shape": [1, 2, 128, 128]}}}, {},
         "shape of its result.*scale of 2"),
        ({}, {"pre_processing_function": {"format": "python", "expression": "a:b"}}, {},
         "pre_processing_function, and its code is never run"),
        ({}, {"value_scaling": [{"type": "processing"}]}, {}, "type 'processing'"),
        ({}, {"value_scaling": [{"type": "z-score", "mean": 1, "stddev": 0}]}, {}, "'z-score'"),
        ({}, {"value_scaling": "none"}, {}, "bad mlm:input.0.value_scaling"),
        ({}, {"asset": {"file:checksum": "1220" + "0" * 64}}, {}, "file:checksum"),
    ],
)  # fmt: skip
def test_a_mismatch_is_refused_by_name(form, item, options, says, tmp_path):
    model = network(tmp_path / "model.onnx", **form)
    if item:
        mlm_item(tmp_path / "mlm.json", NAMES, **item)
    with pytest.raises(srstac.UsageError, match=says):
        sharpened(model, **options)


def test_an_uneven_crop_is_refused(tmp_path):
    sketch = Sketch()
    result = sketch.op("Slice", sketch.enlarged("x", 2), [8, 8], [10**6] * 2, [2, 3])
    model = sketch.save(tmp_path / "model.onnx", {"x": [1, 2, "h", "w"]}, {"y": result})
    with pytest.raises(srstac.UsageError, match=r"crops unevenly.* by 2 input pixels"):
        sharpened(model)


def test_a_graph_that_works_at_one_size_though_it_declares_any(tmp_path):
    sketch = Sketch()
    result = sketch.enlarged(sketch.op("Reshape", "x", [1, 2, 64, 64]), 2)
    model = sketch.save(tmp_path / "model.onnx", {"x": [1, 2, "h", "w"]}, {"y": result})
    assert_equal(sharpened(model), IMAGE.repeat(2, axis=1).repeat(2, axis=2))


def test_counts_are_not_taken_for_reflectance(model):
    stack = stack_of(IMAGE[None] * 1e4, NAMES)
    with pytest.raises(srstac.UsageError, match="red is not loaded as reflectance"):
        srstac.super_resolve(stack, "onnx", options={"model": model, "units": "counts"})
