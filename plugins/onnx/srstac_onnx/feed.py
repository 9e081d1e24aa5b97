"""Puts a scene's bands, from whichever grids they lie on, into a network's channels."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from math import ceil
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from PIL import Image

from srstac.imaging import Floats, Mask, block_mean, block_repeat, fill_gaps
from srstac.plugin import Band, InputGrid, Scene, Tile, UsageError
from srstac_onnx.blocks import Box

if TYPE_CHECKING:
    from srstac_onnx.network import OnnxNetwork

FILTERS = {
    "cubic": Image.Resampling.BICUBIC,  # Keys's kernel with a = −0.5, as in GDAL
    "linear": Image.Resampling.BILINEAR,
    "nearest": Image.Resampling.NEAREST,
    "lanczos": Image.Resampling.LANCZOS,
}
FILTER_REACH_PX = 3  # of the widest of them


class Channel(NamedTuple):
    """Where one input channel comes from."""

    grid: int  # among the feed's
    plane: int  # among that grid's bands
    band: Band


@dataclass(frozen=True, eq=False)
class Feed:
    """One run of the network: its input channels, and which outputs are which of the scene's."""

    network: "OnnxNetwork"
    grids: Sequence[InputGrid]
    channels: Sequence[Channel]
    outputs: dict[int, int]  # by band of the scene: the output channel

    @property
    def pixel_px(self) -> Fraction:
        """The side of the network's finest input pixel, in the scene's."""
        return min(self.grids[channel.grid].pixel_px for channel in self.channels)

    def sharpen(self, box: Box, scale: int, device: str) -> tuple[Floats, Mask]:
        """Runs the network on a window of the scene.

        Returns:
            The bands of `outputs` (band, y × scale, x × scale), and where all inputs were seen.
        """
        per_pixel = int(1 / self.pixel_px)
        top, left, height, width = (value * per_pixel for value in box)
        own = top, left, height, width
        around = self.network.layout.around(own)
        loaded = {}
        for number in {channel.grid for channel in self.channels}:
            window = _coarsened(around, self._size(number))
            loaded[number] = window, self.grids[number].read(*window)

        def planes(box: Box) -> Iterator[tuple[Floats, int, tuple[slice, slice]]]:
            """Yields each channel's own pixels, their size, and where the box lies among them."""
            for channel in self.channels:
                size = self._size(channel.grid)
                window = _coarsened(box, size)
                whole, bands = loaded[channel.grid]
                plane = bands[channel.plane][_within(window, whole[0], whole[1])]
                yield plane, size, _within(box, window[0] * size, window[1] * size)

        def read(block: Box) -> Floats:
            """Fills the gaps from the block alone, so that it is the same in every tile."""
            pairs = zip(planes(block), self.network.ratios, strict=True)
            return np.stack([
                self._enlarged(fill_gaps(plane), size, ratio)[part]
                for (plane, size, part), ratio in pairs
            ])  # fmt: skip

        pixels = self.network.run(read, own, list(self.outputs.values()), device)
        pixels = block_mean(pixels, self.network.scale * per_pixel // scale)
        clear = [block_repeat(np.isfinite(plane), size)[part] for plane, size, part in planes(own)]
        return pixels, block_mean(np.all(clear, axis=0).astype(np.float32), per_pixel) > 0

    def _size(self, grid: int) -> int:
        """Returns the side of a grid's pixel, in the network's."""
        return int(self.grids[grid].pixel_px / self.pixel_px)

    def _enlarged(self, plane: Floats, size: int, ratio: int) -> Floats:
        """Interpolates a band as far as its input's pixels, and repeats it from there on."""
        repeats = ratio if size % ratio == 0 else 1
        height, width = (side * size // repeats for side in plane.shape)
        resampling = FILTERS[self.network.options.resampling or "cubic"]
        enlarged = Image.fromarray(plane).resize((width, height), resampling)
        return block_repeat(np.asarray(enlarged), repeats)


def feeds_for(network: "OnnxNetwork", scene: Scene) -> list[Feed]:
    """Returns the runs of the network that together give all of a scene's bands."""
    names = network.options.bands
    own = InputGrid(
        names=[band.canonical_name for band in scene.bands],
        bands=scene.bands,
        pixel_px=Fraction(1),
        read=partial(_read_anchor, scene.read),
    )
    grids = list(scene.inputs) or [own]
    found = [
        (name, Channel(number, index, band))
        for number, grid in enumerate(grids)
        for index, (name, band) in enumerate(zip(grid.names, grid.bands, strict=True))
    ]
    if names:
        groups = [[_find(name, found, names) for name in names]]
    elif len(network.ratios) == 1:
        groups = [[channel] for _, channel in found]
    elif len(network.ratios) == len(found):
        groups = [[channel for _, channel in found]]
    else:
        raise UsageError(
            f"The network takes {len(network.ratios)} bands, and the run has {len(found)} on one "
            f"grid: {_listed(scene.bands)}. Name the network's, in its order, as the option bands."
        )
    feeds = [Feed(network, grids, group, _outputs(network, group, scene)) for group in groups]
    given = {index for feed in feeds for index in feed.outputs}
    if lacking := [band for index, band in enumerate(scene.bands) if index not in given]:
        raise UsageError(
            f"The network does not give {_listed(lacking)}. Among the run's bands, name only "
            f"these: {', '.join(network.options.output_bands or names)}."
        )
    finest_scale = network.scale / feeds[0].pixel_px
    if finest_scale % scene.scale:
        raise UsageError(
            f"The network enlarges {_listed(scene.bands)} by {finest_scale}, and not by "
            f"{scene.scale}. Set the scale to {finest_scale}."
        )
    return feeds


def _find(name: str, found: Sequence[tuple[str, Channel]], names: Sequence[str]) -> Channel:
    for asked, channel in found:
        if name.lower() in (asked.lower(), channel.band.name.lower()):
            return channel
    raise UsageError(
        f"The network takes the band {name!r}, which the run lacks. Load {', '.join(names)}, or "
        "name others as the option bands."
    )


def _outputs(network: "OnnxNetwork", channels: Sequence[Channel], scene: Scene) -> dict[int, int]:
    """Maps the scene's bands that these channels give to the output channel of each."""
    given = {channels[source].band.name: output for output, source in network.sources.items()}
    return {index: given[x.name] for index, x in enumerate(scene.bands) if x.name in given}


def _coarsened(box: Box, size: int) -> Box:
    """Returns the pixels of this size that interpolation needs for a window."""
    top, left, height, width = box
    rim = FILTER_REACH_PX if size > 1 else 0
    y, x = top // size - rim, left // size - rim
    return y, x, ceil((top + height) / size) + rim - y, ceil((left + width) / size) + rim - x


def _within(box: Box, y: int, x: int) -> tuple[slice, slice]:
    """Returns a window's rows and columns in an array that starts at (y, x)."""
    top, left, height, width = box
    return slice(top - y, top - y + height), slice(left - x, left - x + width)


def _read_anchor(read: Callable[[int, int, int, int], Tile], *box: int) -> Floats:
    frames = read(*box).observations
    return np.where(frames.seen, frames.anchor, np.nan)


def _listed(bands: Sequence[Band]) -> str:
    return ", ".join(band.name for band in bands)
