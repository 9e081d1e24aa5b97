"""Small ONNX networks in the forms that published ones have. Shares no code with the product."""

import json
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

FLOAT = TensorProto.FLOAT


class Sketch:
    """Collects nodes. Each method returns the name of its result."""

    def __init__(self, seed=0):
        self.nodes, self.weights, self.rng = [], [], np.random.default_rng(seed)

    def op(self, kind, *inputs, **attributes):
        names = [x if isinstance(x, str) else self.constant(x) for x in inputs]
        self.nodes.append(helper.make_node(kind, names, [f"n{len(self.nodes)}"], **attributes))
        return self.nodes[-1].output[0]

    def constant(self, values):
        values = np.asarray(values)
        values = values.astype("float32" if values.dtype.kind == "f" else "int64")
        self.weights.append(numpy_helper.from_array(values, f"w{len(self.weights)}"))
        return self.weights[-1].name

    def conv(self, x, taken, given, gain=1.0, stride=1):
        """A random 3 × 3 convolution that gives 0 on flat ground."""
        kernels = self.rng.normal(0, gain / (3 * taken**0.5), (given, taken, 3, 3))
        kernels -= kernels.mean(axis=(2, 3), keepdims=True)
        return self.op("Conv", x, kernels, pads=[1] * 4, strides=[stride] * 2)

    def enlarged(self, x, scale):
        return self.op("Resize", x, "", [1.0, 1.0, scale, scale], mode="nearest")

    def sharpened(self, x, bands, scale, depth=2, halvings=0, attention=False, width=8):
        """The input enlarged, plus the detail of `depth` convolutions."""
        features = self.conv(x, bands, width)
        for _ in range(depth - 2):
            features = self.conv(self.op("Relu", features), width, width, 1.4)
        if halvings:
            small = features
            for _ in range(halvings):
                small = self.conv(small, width, width, stride=2)
            features = self.op("Add", features, self.enlarged(small, 2.0**halvings))
        if attention:  # every pixel then depends on the whole block
            level = self.op("ReduceMean", x, axes=[1, 2, 3])
            features = self.op("Mul", features, self.op("Mul", level, 5.0))
        detail = self.conv(self.op("Relu", features), width, bands * scale**2, 0.3)
        result = self.op(
            "Add", self.op("DepthToSpace", detail, blocksize=scale), self.enlarged(x, scale)
        )
        return self.op("Add", result, self.op("Mul", level, 0.1)) if attention else result

    def save(self, path, inputs, outputs, dtype=FLOAT, **external):
        """Writes the graph. `inputs` has shapes by name, and `outputs` results by name."""
        self.nodes += [helper.make_node("Identity", [x], [name]) for name, x in outputs.items()]
        graph = helper.make_graph(
            self.nodes,
            "network",
            [helper.make_tensor_value_info(name, dtype, shape) for name, shape in inputs.items()],
            [helper.make_tensor_value_info(name, dtype, None) for name in outputs],
            self.weights,
        )
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        onnx.save(model, path, save_as_external_data=bool(external), **external)
        return Path(path)


def network(path, bands=2, scale=2, sides=("y", "x"), axes="NCHW", crop=0, seed=0, **form):
    """Writes a network. Those of one seed, bands, scale and depth have the same weights.

    `form` may have `dtype`, `external` (a file's name), `output_gain`, `channels` (which to give)
    and the arguments of `Sketch.sharpened`.
    """
    sketch, x = Sketch(seed), "input"
    dtype, external = form.pop("dtype", FLOAT), form.pop("external", None)
    gain, channels = form.pop("output_gain", 1.0), form.pop("channels", range(bands))
    full = axes if "N" in axes else f"N{axes}"
    x = sketch.op("Cast", x, to=FLOAT)
    x = x if "N" in axes else sketch.op("Unsqueeze", x, [0])
    x = sketch.op("Transpose", x, perm=[full.index(axis) for axis in "NCHW"])
    x = sketch.op("Mul", sketch.sharpened(x, bands, scale, **form), gain)
    x = sketch.op("Gather", x, list(channels), axis=1)
    x = sketch.op("Slice", x, [crop] * 2, [-crop] * 2, [2, 3]) if crop else x
    x = sketch.op("Transpose", x, perm=["NCHW".index(axis) for axis in full])
    x = x if "N" in axes else sketch.op("Squeeze", x, [0])
    sizes = {"N": "batch", "C": bands, "H": sides[0], "W": sides[1]}
    stored = {"location": external, "size_threshold": 256} if external else {}
    outputs = {"output": sketch.op("Cast", x, to=dtype)}
    return sketch.save(path, {"input": [sizes[axis] for axis in axes]}, outputs, dtype, **stored)


def run_whole(path, *images):
    """Runs a graph with NCHW inputs on whole images (band, y, x), on one thread."""
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, settings, providers=["CPUExecutionProvider"])
    names = [port.name for port in session.get_inputs()]
    feed = {name: x[None].astype("float32") for name, x in zip(names, images, strict=True)}
    return session.run(None, feed)[0][0]


def mlm_item(path, bands, graph="model.onnx", properties=(), output=(), asset=(), **stated):
    """Writes a STAC item for a network of one input, whose further fields are `stated`."""
    order = ["batch", "channel", "height", "width"]
    array = {"shape": [-1, len(bands), -1, -1], "dim_order": order, "data_type": "float32"}
    array |= {key: stated.pop(key) for key in list(array) if key in stated}
    fields = {
        "mlm:name": "Example",
        "mlm:input": [{"name": "image", "bands": bands, "input": array, **stated}],
        "mlm:output": [{"name": "sharp", "tasks": ["super-resolution"], **dict(output)}],
        **dict(properties),
    }
    assets = {"model": {"href": graph, "roles": ["mlm:model"], **dict(asset)}}
    item = {"type": "Feature", "id": "example", "properties": fields, "assets": assets}
    Path(path).write_text(json.dumps(item))
    return Path(path)
