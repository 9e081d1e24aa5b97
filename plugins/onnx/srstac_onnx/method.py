"""The method `onnx`: what it asks of the engine, and a tile's way through the network."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from srstac.imaging import block_mean
from srstac.plugin import Method, Needs, Reconstruction, Scene, Tile, UsageError
from srstac_onnx.encoding import MAX_REFLECTANCE
from srstac_onnx.feed import Feed, feeds_for
from srstac_onnx.options import OnnxOptions

if TYPE_CHECKING:
    from srstac_onnx.network import OnnxNetwork

EXTRA = ("onnx", "onnxruntime", "huggingface_hub", "google")  # the last is protobuf
GRID_RATIOS = (1, 2, 3, 6)  # of a band's pixel to the network's finest, in Sentinel-2 and Landsat
# No measurement of these is on record.
HALO_PX = 4  # only for the engine's misfit: blocks read their own margins
TILE_PX = 256
BLENDED_TILE_PX = 384  # two tiles both run the blocks between them, so fewer tiles waste less
CHECKED_PX = 32  # the side of the window in which the brightness is checked
MAX_BRIGHTNESS_ERROR = 0.1  # of the mean band


@dataclass(frozen=True)
class OnnxState:
    feeds: Sequence[Feed]
    device: str


class Onnx(Method[OnnxOptions, OnnxState]):
    """Someone else's network for one date, from an ONNX file, a folder or Hugging Face."""

    name = "onnx"
    options_model = OnnxOptions

    def __init__(self, options: OnnxOptions | None = None) -> None:
        super().__init__(options)
        self._network = _load(self.options) if self.options.model else None
        if self._network:  # among the options, the model's bytes count in the item's id
            self.options = self.options.model_copy(update={"checksum": self._network.checksum})

    @property
    def network(self) -> "OnnxNetwork":
        return self._network or _load(self.options)

    @property
    def needs(self) -> Needs:
        network = self.network
        names = network.options.bands
        given = [names[source] for source in network.sources.values()] if names else []
        scales = [network.scale]
        if network.scale == 1 or len(given) < len(names):  # what it gives may be the coarser bands
            scales = [network.scale * ratio for ratio in GRID_RATIOS]
        return Needs(
            scales=tuple(scale for scale in scales if scale > 1),
            single_frame=True,
            halo_px=HALO_PX,
            tile_px=TILE_PX if network.layout.is_exact else BLENDED_TILE_PX,
            gpu=True,
            restraint=False,
            bands=tuple(given),
            inputs=names,
        )

    def prepare(self, scene: Scene) -> OnnxState:
        network = self.network
        state = OnnxState(feeds_for(network, scene), network.graph.graph.device_for(scene.device))
        if not network.options.bands and len(network.ratios) > 1:
            scene.warnings.append(
                "The model does not name its bands, so it is given "
                f"{', '.join(band.name for band in scene.bands)}, in this order. To state the "
                "order, give the option bands."
            )
        top, left, height, width = scene.sample_windows[len(scene.sample_windows) // 2]
        sample = scene.read(top, left, height, width)
        self._check_units(sample)
        clear = np.argwhere(sample.observations.seen.all(axis=0))
        if len(clear):
            y, x = (clear[len(clear) // 2] + (top, left) - CHECKED_PX // 2).tolist()
            scene.warnings.extend(self._doubts(scene.read(y, x, CHECKED_PX, CHECKED_PX), state))
        return state

    def reconstruct(self, tile: Tile, state: OnnxState) -> Reconstruction:
        frames = tile.observations
        bands, height, width = frames.anchor.shape
        pixels = np.empty((bands, height * tile.scale, width * tile.scale), np.float32)
        seen = frames.seen.copy()
        box = (*tile.origin, height, width)
        for feed in state.feeds:
            own = list(feed.outputs)
            pixels[own], clear = feed.sharpen(box, tile.scale, state.device)
            seen[own] &= clear
        return Reconstruction(pixels, observations=replace(frames, seen=seen))

    def describe(self, state: OnnxState) -> Mapping[str, Any]:
        bands = [channel.band.name for feed in state.feeds for channel in feed.channels]
        return self.network.facts() | {"bands": bands, "device": state.device}

    def _check_units(self, sample: Tile) -> None:
        """Refuses to take for reflectance what is none."""
        units = self.network.encoding.units
        if units not in ("reflectance", "counts"):
            return
        levels = np.median(sample.observations.anchor, axis=(1, 2))
        for band, level in zip(sample.bands, levels, strict=True):
            if band.units != "reflectance" and abs(level) > MAX_REFLECTANCE:
                raise UsageError(
                    f"The network takes {units}, and {band.name} is not loaded as reflectance: its "
                    f"values are about {level:.4g}. Give its radiometry, or set the option "
                    "units=loaded."
                )

    def _doubts(self, sample: Tile, state: OnnxState) -> Iterator[str]:
        """Warns if the result lacks the input's brightness, as with wrong units or bands."""
        result = self.reconstruct(sample, state)
        seen = (result.observations or sample.observations).seen.all(axis=0)
        if not seen.any():
            return
        given = sample.observations.anchor[:, seen].mean(axis=1)
        found = block_mean(result.pixels, sample.scale)[:, seen].mean(axis=1)
        worst = np.abs(found - given).argmax()
        if abs(found - given)[worst] > MAX_BRIGHTNESS_ERROR * np.abs(given).mean():
            yield (
                f"The network turns a mean of {given[worst]:.3g} in {sample.bands[worst].name} "
                f"into {found[worst]:.3g}. Check the options units, mean, std, bands and "
                "output_bands."
            )


def _load(options: OnnxOptions) -> "OnnxNetwork":
    """Loads the model. Only now are the extra's packages needed."""
    try:
        from srstac_onnx.network import load_network
    except ImportError as error:
        if (error.name or "").partition(".")[0] not in EXTRA:
            raise
        raise UsageError(
            "The method onnx needs ONNX Runtime and its helpers. Run: pip install 'srstac[onnx]'"
        ) from error
    if not options.model:
        raise UsageError(
            "The method onnx needs a network. As its option model, give an ONNX file, a folder, or "
            "hf://OWNER/NAME@COMMIT."
        )
    return load_network(options, options.model)
