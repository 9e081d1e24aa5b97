"""A model with all that is stated or measured about it, ready to run on any window."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from srstac.imaging import Floats, map_on_cores
from srstac.plugin import SrstacError, UsageError
from srstac_onnx.blocks import BlockLayout, Box, Geometry, Span
from srstac_onnx.encoding import BandEncoding
from srstac_onnx.mlm import MlmItem
from srstac_onnx.options import OnnxOptions
from srstac_onnx.package import ModelPackage, open_package
from srstac_onnx.ports import ImageGraph, image_inputs
from srstac_onnx.probe import Probe

MAX_BRIGHTNESS_ERROR = 0.25  # beyond it, the units are wrong; not measured
KEPT_NETWORKS = 4

_networks: dict[str, "OnnxNetwork"] = {}  # a run builds its method many times, and probing is slow


@dataclass(frozen=True, eq=False)
class OnnxNetwork:
    name: str
    checksum: str
    digests: dict[str, str]
    options: OnnxOptions  # the user's, and the item's where the user gave none
    graph: ImageGraph
    encoding: BandEncoding
    layout: BlockLayout
    # By output channel that is used: the input channel that holds the same band.
    sources: dict[int, int]
    output_units: str

    @property
    def scale(self) -> int:
        return self.layout.geometry.scale

    @property
    def ratios(self) -> list[int]:
        """For each input channel, the finest input's pixels to one of its own."""
        pairs = zip(self.graph.inputs, self.graph.counts, strict=True)
        return [each.ratio for each, count in pairs for _ in range(count)]

    def run(
        self, read: Callable[[Box], Floats], box: Box, channels: Sequence[int], device: str
    ) -> Floats:
        """Runs the network over a window of its input grid, block by block.

        Args:
            read: Gives all input channels (channel, y, x) in a block, without gaps.
            box: The window.
            channels: The output channels to return.
            device: "cpu" or "gpu".

        Returns:
            The pixels (channel, y × scale, x × scale), in the units in which they were read.
        """
        top, left, height, width = box
        scale, margin_px = self.scale, self.layout.margin_px
        rows, cols = self.layout.spans(0, top, height), self.layout.spans(1, left, width)
        around = self.layout.around(box)
        corner, shape = around[:2], around[2:]

        def run_block(block: tuple[Span, Span]) -> Floats:
            row, col = block
            numbers = self.encoding.encode(read((row.start, col.start, row.size, col.size)))
            result = self._checked(numbers, device)
            rim = margin_px * scale - self.layout.geometry.crop_fine_px
            weights = np.outer(row.weights, col.weights)
            kept = result[channels, rim : rim + weights.shape[0], rim : rim + weights.shape[1]]
            return np.concatenate([kept * weights, weights[None]])

        sums = np.zeros((len(channels) + 1, shape[0] * scale, shape[1] * scale), np.float32)
        blocks = list(product(rows, cols))
        for (row, col), part in zip(blocks, map_on_cores(run_block, blocks), strict=True):
            y = (row.start + margin_px - corner[0]) * scale
            x = (col.start + margin_px - corner[1]) * scale
            sums[:, y : y + part.shape[1], x : x + part.shape[2]] += part
        y, x = (top - corner[0]) * scale, (left - corner[1]) * scale
        sums = sums[:, y : y + height * scale, x : x + width * scale]
        sources = [self.sources[channel] for channel in channels]
        return self.encoding.decode(sums[:-1] / sums[-1], sources, self.output_units)

    def facts(self) -> dict[str, Any]:
        geometry = self.layout.geometry
        is_free = geometry.is_free and self.layout.is_exact
        return {
            "model": self.name,
            "checksum": self.checksum,
            "files": self.digests,
            "license": self.options.license or "unknown",
            "units": self.encoding.units or "loaded",
            "output_units": self.output_units,
            "scale": self.scale,
            "block_px": None if is_free else list(geometry.shape),
            "margin_px": self.layout.margin_px,
            "reach_px": geometry.reach_px,
            "blended": not self.layout.is_exact,
        }

    def _checked(self, numbers: Floats, device: str) -> Floats:
        """Runs one block, and refuses a result whose pixels would land in the wrong place."""
        result = self.graph(numbers, device)
        expected = self.layout.geometry.fine_shape(numbers.shape[1:])
        if result.shape[1:] != expected:
            raise SrstacError(
                f"The network turns {numbers.shape[1:]} pixels into {result.shape[1:]}, and not "
                f"{expected}. Give the size that it was made for as the option block."
            )
        return result


def load_network(options: OnnxOptions, address: str) -> OnnxNetwork:
    """Reads the model at an address, and probes it unless these very bytes were probed before."""
    package = open_package(address, options.item)
    sums = (package.checksum, next(iter(package.digests.values())))
    if options.checksum and options.checksum.lower().removeprefix("sha256:") not in sums:
        raise UsageError(
            f"The model's checksum is {package.checksum}, and not {options.checksum}. Restore its "
            "files, or leave out the option checksum."
        )
    stated = options.model_dump_json(exclude={"checksum"})
    key = f"{package.checksum} {package.license} {stated}"
    network = _networks.get(key) or _probed(package, options)
    if len(_networks) >= KEPT_NETWORKS:
        _networks.clear()
    _networks[key] = network
    return network


def _probed(package: ModelPackage, given: OnnxOptions) -> OnnxNetwork:
    item = package.item
    options = item.as_options().model_copy(update=given.model_dump(exclude_defaults=True))
    options = options.model_copy(update={"license": options.license or package.license})
    inputs = image_inputs(package.graph, item, len(options.bands))
    graph = ImageGraph(package.graph, inputs, _named_outputs(package, options))
    encoding = BandEncoding.of(options, item, graph.counts)
    probe = Probe.of(graph, encoding, options.block)
    sources = _sources(options, sum(graph.counts), len(probe.result))
    geometry = probe.geometry()
    probe.check_centred(geometry, *next(iter(sources.items())))
    _check_result_shape(item, probe, geometry)
    return OnnxNetwork(
        name=package.name,
        checksum=package.checksum,
        digests=dict(package.digests),
        options=options,
        graph=probe.network,
        encoding=encoding,
        layout=BlockLayout.of(geometry, options.margin, probe.lattice_px),
        sources=sources,
        output_units=options.output_units or _output_units(probe, sources),
    )


def _named_outputs(package: ModelPackage, options: OnnxOptions) -> list[str]:
    """Returns the outputs that the options name, or else the item, if it uses the graph's names."""
    known = package.graph.output_names
    if unknown := [name for name in options.outputs if name not in known]:
        raise UsageError(
            f"The graph has no output {unknown[0]!r}. For the option outputs, choose from: "
            f"{', '.join(known)}."
        )
    return list(options.outputs) or [x.name for x in package.item.images if x.name in known]


def _sources(options: OnnxOptions, taken: int, given: int) -> dict[int, int]:
    """Maps each output channel that holds one of the input's bands to that band's channel."""
    if options.output_bands and not options.bands:
        raise UsageError(
            "The network's output bands are named. Name its input's too: option bands."
        )
    if given != (len(options.output_bands) or taken):
        raise UsageError(
            f"The network takes {taken} bands and gives {given}. Name those that it gives as the "
            f"option output_bands, which has {len(options.output_bands)} now."
        )
    if not options.output_bands:
        return {channel: channel for channel in range(taken)}
    inputs = [name.lower() for name in options.bands]
    outputs = [name.lower() for name in options.output_bands]
    sources = {index: inputs.index(name) for index, name in enumerate(outputs) if name in inputs}
    if not sources:
        raise UsageError(
            f"The network gives none of the bands that it takes, {', '.join(options.bands)}. "
            "Spell the options bands and output_bands alike."
        )
    return sources


def _check_result_shape(item: MlmItem, probe: Probe, geometry: Geometry) -> None:
    """Refuses an item whose one result has other sizes than the graph gives."""
    if len(item.images) != 1 or len(probe.network.outputs) != 1:
        return
    stated = item.images[0].result.shape
    found = list(probe.result.shape[:1] if probe.may_resize else probe.result.shape)
    fixed = [size for size in stated[-3:] if size > 0]
    is_comparable = not probe.may_resize or len(fixed) == 1
    if is_comparable and any(size not in (1, *found) for size in fixed):
        raise UsageError(
            f"The model's item gives {stated} as the shape of its result. The graph gives "
            f"{probe.result.shape} for {geometry.shape} pixels, a scale of {geometry.scale}. "
            "Mend the item, or give the one that belongs to this graph."
        )


def _output_units(probe: Probe, sources: dict[int, int]) -> str:
    """Returns the units in which the result has the pattern's brightness, or else the input's."""
    channels = list(sources.values())
    levels = np.median(probe.result[list(sources)], axis=(1, 2), keepdims=True)
    errors = {}
    for units in ("normalised", "reflectance", "counts"):
        decoded = probe.encoding.decode(levels, channels, units)
        errors[units] = np.abs(decoded / probe.pattern.mean() - 1).mean()
    best = min(errors, key=errors.__getitem__)
    return best if errors[best] < MAX_BRIGHTNESS_ERROR else "normalised"
