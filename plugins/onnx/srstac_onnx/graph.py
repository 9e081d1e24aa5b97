"""An ONNX graph, checked and with all its weights in it, and ONNX Runtime's sessions of it."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import onnx
import onnxruntime
from google.protobuf.message import DecodeError, Message

from srstac.plugin import SrstacError, UsageError

BUILT_IN_DOMAINS = {"", "ai.onnx", "ai.onnx.ml", "com.microsoft"}  # compiled into ONNX Runtime
LOADS_CODE = "EPContext"  # the built-in operator that holds, or names, a compiled binary
MAX_BYTES = 2**31 - 1  # of a protobuf message
CPU, CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"
_FATAL_ONLY = 4  # ONNX Runtime's log level; what fails is raised too

_opening = threading.Lock()


class GraphError(SrstacError):
    """ONNX Runtime could not run the graph on this input."""


class Port(NamedTuple):
    """An input or an output of the graph."""

    name: str
    shape: tuple[int | None, ...]  # None where it is free
    dtype: str


@dataclass(frozen=True, eq=False)
class OnnxGraph:
    """Plain data, so that it travels to workers that cannot see the model's files."""

    data: bytes = field(repr=False)
    inputs: Sequence[Port]
    output_names: Sequence[str]
    metadata: Mapping[str, str]

    @classmethod
    def parse(cls, name: str, data: bytes, read_beside: Callable[[str], bytes]) -> "OnnxGraph":
        """Checks a file's graph, and puts in its external data, which `read_beside` gives."""
        try:
            model = onnx.ModelProto.FromString(data)
        except DecodeError:
            model = onnx.ModelProto()
        if not model.graph.output:
            raise UsageError(
                f"{name} is no ONNX model. If Git LFS holds it, pull it. If it is a checkpoint, "
                "export it to ONNX."
            )
        parts = list(_parts(model))
        _refuse_custom_operators(model, [x for x in parts if isinstance(x, onnx.NodeProto)])
        size = len(data)
        for tensor in (x for x in parts if isinstance(x, onnx.TensorProto)):
            if tensor.data_location == onnx.TensorProto.EXTERNAL:
                size += _inline(tensor, read_beside)
            if size > MAX_BYTES:
                raise UsageError(f"{name} has over 2 GB of weights. Choose a smaller model.")
        metadata = {entry.key.lower(): entry.value for entry in model.metadata_props}
        del model.metadata_props[:]  # ONNX Runtime can take its settings from there
        weights = {tensor.name for tensor in model.graph.initializer}
        inputs = [_port(value) for value in model.graph.input if value.name not in weights]
        return cls(
            model.SerializeToString(), inputs, [x.name for x in model.graph.output], metadata
        )

    def run(self, names: Sequence[str], feed: Mapping[str, np.ndarray], device: str) -> list[Any]:
        """Returns the named outputs for these inputs, computed on "cpu" or "gpu"."""
        with _opening:
            session = _session(self.data, device)
        try:
            return list(session.run(list(names), dict(feed)))
        except Exception as error:  # ONNX Runtime's have no common base
            shapes = " and ".join(str(array.shape) for array in feed.values())
            raise GraphError(f"The network fails on {shapes}: {_gist(error)}") from error

    def device_for(self, asked: str) -> str:
        """Returns "gpu" if one is allowed and works, and otherwise "cpu"."""
        if asked != "cpu" and CUDA in onnxruntime.get_available_providers():
            with _opening:
                if CUDA in _session(self.data, "gpu").get_providers():
                    return "gpu"
        if asked == "gpu":
            raise UsageError(
                "ONNX Runtime finds no GPU. Set the device to 'auto' or 'cpu', or uninstall "
                "onnxruntime and run: pip install 'srstac[onnx-gpu]'"
            )
        return "cpu"


@lru_cache(maxsize=2)
def _session(data: bytes, device: str) -> Any:
    onnxruntime.disable_telemetry_events()
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1  # the engine has a thread for each core already
    settings.log_severity_level = _FATAL_ONLY
    settings.use_deterministic_compute = True
    settings.add_session_config_entry("session.load_model_format", "ONNX")
    providers: list[Any] = [CPU]
    if device == "gpu":
        onnxruntime.preload_dlls()  # CUDA's libraries, if they came as wheels
        providers.insert(0, (CUDA, {"use_tf32": 0}))  # TF32 keeps only three digits
    try:
        return onnxruntime.InferenceSession(data, settings, providers=providers)
    except Exception as error:  # ONNX Runtime's have no common base
        raise UsageError(
            f"ONNX Runtime cannot load the model: {_gist(error)} Upgrade onnxruntime, or export "
            "the model again."
        ) from error


def _parts(message: Message) -> Iterator[Message]:
    """Yields all that a message holds, so also what subgraphs, functions and attributes hide."""
    yield message
    if isinstance(message, onnx.TensorProto):
        return
    for descriptor, value in message.ListFields():
        if descriptor.message_type:
            for child in [value] if isinstance(value, Message) else value:
                yield from _parts(child)


def _refuse_custom_operators(model: onnx.ModelProto, nodes: Sequence[onnx.NodeProto]) -> None:
    defined = {(function.domain, function.name) for function in model.functions}
    for node in nodes:
        is_known = node.domain in BUILT_IN_DOMAINS or (node.domain, node.op_type) in defined
        if not is_known or node.op_type == LOADS_CODE:
            raise UsageError(
                f"The model uses the custom operator {node.op_type!r} of {node.domain!r}, and none "
                "is loaded. Export it with ONNX's standard operators."
            )


def _inline(tensor: onnx.TensorProto, read_beside: Callable[[str], bytes]) -> int:
    """Moves a tensor's external data into it, and returns how many bytes that was."""
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    data = read_beside(location)
    offset, length = entries.get("offset", "0"), entries.get("length", "0")
    if not (offset.isdecimal() and length.isdecimal()) or int(offset) + int(length) > len(data):
        raise UsageError(f"The model's file {location!r} is cut short. Download it again.")
    part = data[int(offset) : int(offset) + (int(length) or len(data))]
    tensor.raw_data = part
    tensor.data_location = onnx.TensorProto.DEFAULT
    del tensor.external_data[:]
    return len(part)


def _port(value: onnx.ValueInfoProto) -> Port:
    tensor = value.type.tensor_type
    shape = tuple(dim.dim_value if dim.dim_value > 0 else None for dim in tensor.shape.dim)
    dtype = onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type) if tensor.elem_type else object
    return Port(value.name, shape, np.dtype(dtype).name)


def _gist(error: Exception) -> str:
    """Returns the cause in ONNX Runtime's message, without the places in its source."""
    cause = str(error).rpartition("Status Message:")[2].rpartition(" was false.")[2]
    return f"{' '.join(cause.split()).rstrip('.')}."
