"""How images go into a graph and come out of it: axes, types, and inputs of coarser pixels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from srstac.imaging import Floats, block_mean
from srstac.plugin import UsageError
from srstac_onnx.graph import GraphError, OnnxGraph, Port
from srstac_onnx.mlm import MlmArray, MlmInput, MlmItem

Sides = tuple[int | None, int | None]  # height and width; None where it is free

_ROWS, _COLUMNS = ("height", "y", "h"), ("width", "x", "w")  # as a dim_order may call them
_NUMBERS = ("float16", "float32", "float64", "uint8", "uint16", "int16", "int32", "int64")


@dataclass(frozen=True)
class ImageInput:
    """An input of the graph that takes an image."""

    port: Port
    is_channels_last: bool
    channels: int | None
    sides: Sides  # as the graph or the item fixes them
    ratio: int = 1  # the finest input's pixels to one of its own

    @classmethod
    def of(cls, port: Port, stated: MlmInput) -> "ImageInput":
        """Reads an input's axes from the graph, and refuses an item that says otherwise."""
        array = stated.input
        shape = _merged_shape(port, array)
        if len(shape) not in (2, 3, 4) or port.dtype not in _NUMBERS:
            raise UsageError(
                f"The graph's input {port.name!r} is {port.dtype} with {len(shape)} axes, and not "
                "one image. Export the model with images as its only inputs, of one date."
            )
        if array.data_type and ("float" in array.data_type) != ("float" in port.dtype):
            raise _mismatch("data_type", array.data_type, port.name, port.dtype)
        first, *middle, last = (1, *shape)[-3:]
        is_last = len(shape) > 2 and _is_channels_last(port, (first, *middle, last), array)
        channels, height, width = (last, first, *middle) if is_last else (first, *middle, last)
        if stated.bands:
            if channels not in (None, len(stated.bands)):
                raise _mismatch("count of bands", len(stated.bands), port.name, channels)
            channels = len(stated.bands)
        return cls(port._replace(shape=shape), is_last, channels, (height, width))

    def tensor(self, image: Floats) -> np.ndarray:
        """Turns its channels on the finest grid, (channel, y, x), into what the graph takes."""
        image = block_mean(image, self.ratio)
        if "int" in self.port.dtype:
            limits = np.iinfo(self.port.dtype)
            image = np.clip(np.round(image), limits.min, limits.max)
        if self.is_channels_last:
            image = np.moveaxis(image, 0, -1)
        shape = self.port.shape
        if len(shape) == 2:
            image = image[0]
        if len(shape) == 4:  # a fixed batch is filled with copies
            image = np.broadcast_to(image, (shape[0] or 1, *image.shape))
        return np.ascontiguousarray(image, self.port.dtype)


@dataclass(frozen=True, eq=False)
class ImageGraph:
    """A graph as a function from one image to another."""

    graph: OnnxGraph
    inputs: Sequence[ImageInput]
    outputs: Sequence[str]

    @property
    def counts(self) -> list[int]:
        """The channels of each input."""
        return [each.channels or 1 for each in self.inputs]

    def with_ratios(self, ratios: Sequence[int]) -> "ImageGraph":
        pairs = zip(self.inputs, ratios, strict=True)
        return replace(self, inputs=[replace(each, ratio=ratio) for each, ratio in pairs])

    def tensors(self, image: Floats, device: str) -> list[np.ndarray]:
        """Returns the outputs as the graph gives them, for all inputs' channels (channel, y, x)."""
        parts = np.split(image, np.cumsum(self.counts)[:-1])
        feed = {x.port.name: x.tensor(part) for x, part in zip(self.inputs, parts, strict=True)}
        return [np.asarray(output) for output in self.graph.run(self.outputs, feed, device)]

    def __call__(self, image: Floats, device: str = "cpu") -> Floats:
        """Returns all outputs' channels (channel, y, x) for those of all inputs."""
        outputs = list(map(_as_image, self.tensors(image, device)))
        if len({output.shape[1:] for output in outputs}) > 1:
            raise GraphError(
                f"The outputs {', '.join(self.outputs)} differ in size. Name fewer as the option "
                "outputs."
            )
        return np.concatenate(outputs, dtype=np.float32)


def image_inputs(graph: OnnxGraph, item: MlmItem, band_count: int) -> list[ImageInput]:
    """Describes the graph's inputs, in the item's order. `band_count` is 0 if none are named."""
    ports = list(graph.inputs)
    if not ports or (item.inputs and len(item.inputs) != len(ports)):
        raise UsageError(
            f"The model's item has {len(item.inputs)} of mlm:input, and the graph has "
            f"{len(ports)} inputs. Give the item that belongs to this graph."
        )
    order = [stated.name for stated in item.inputs]
    if sorted(order) == sorted(port.name for port in ports):
        ports.sort(key=lambda port: order.index(port.name))
    inputs = list(map(ImageInput.of, ports, item.inputs or [MlmInput()] * len(ports)))
    if len(inputs) == 1 and inputs[0].channels is None and band_count:
        inputs = [replace(inputs[0], channels=band_count)]
    if free := [each.port.name for each in inputs if each.channels is None]:
        raise UsageError(
            f"The graph does not say how many bands its input {free[0]!r} takes. Name them as the "
            "option bands, or for several inputs in a STAC item."
        )
    taken = sum(each.channels or 0 for each in inputs)
    if band_count not in (0, taken):
        raise UsageError(
            f"{band_count} bands are named for the network, and its graph takes {taken}. Mend the "
            "option bands."
        )
    return inputs


def _merged_shape(port: Port, stated: MlmArray) -> tuple[int | None, ...]:
    """Returns the graph's shape, with what the item fixes where the graph is free."""
    sizes = [size if size > 0 else None for size in stated.shape]
    if not sizes or not port.shape:
        return port.shape or tuple(sizes)
    if {len(sizes), len(port.shape)} == {3, 4}:  # one of them leaves the batch out
        sizes = [None, *sizes][-len(port.shape) :]
    pairs = list(zip(port.shape, sizes, strict=False))
    if len(sizes) != len(port.shape) or any(a and b and a != b for a, b in pairs[-3:]):
        raise _mismatch("shape", stated.shape, port.name, [size or -1 for size in port.shape])
    return (*port.shape[:-3], *(own or size for own, size in pairs[-3:]))


def _is_channels_last(port: Port, sizes: Sequence[int | None], stated: MlmArray) -> bool:
    """Tells where the channels are among the last three axes: the side with the fewest."""
    first, middle, last = sizes
    shown = None
    if first and last:
        shown = last < first
    elif first:
        shown = first == middle
    elif last:
        shown = last != middle
    order = [name.lower() for name in stated.dim_order]
    rows = next((index for index, name in enumerate(order) if name in _ROWS), None)
    if rows is None:
        return bool(shown)
    is_last = rows == len(order) - 3
    has_columns_next = any(name in _COLUMNS for name in order[rows + 1 : rows + 2])
    if not has_columns_next or shown not in (None, is_last):
        raise _mismatch("dim_order", order, port.name, [size or -1 for size in port.shape])
    return is_last


def _as_image(output: np.ndarray) -> np.ndarray:
    """Returns an output as (channel, y, x). Its channels are fewer than its pixels across."""
    if output.ndim == 4:
        output = output[0]
    if output.ndim == 2:
        output = output[None]
    if output.ndim != 3:
        raise GraphError(
            f"The network gives {output.shape}, which is no image. Name another output as the "
            "option outputs."
        )
    return np.moveaxis(output, -1, 0) if output.shape[-1] < output.shape[0] else output


def _mismatch(what: str, stated: object, name: str, shown: object) -> UsageError:
    return UsageError(
        f"The model's item gives {stated} as the {what} of {name!r}, and the graph has {shown}. "
        "Mend the item, or give the one that belongs to this graph."
    )
