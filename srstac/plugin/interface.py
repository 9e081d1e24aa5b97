"""What a method or a trainer is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from math import ceil
from typing import Any, ClassVar, Generic, Literal, TypeVar, cast

import numpy as np
from pydantic import BaseModel, ConfigDict, model_validator

from srstac.imaging import (
    Floats,
    Mask,
    Motion,
    Observations,
    Psf,
    Radiometry,
    Sampling,
    WindowPair,
    block_mean,
    estimate_motion,
)
from srstac.imaging.injection import GuidePair, on_output_grid
from srstac.plugin.model_file import Model, StoredModel

StateT = TypeVar("StateT")


class Options(BaseModel):
    """A method's options, as pydantic fields. A field's docstring is its help text.

    With a field `preset`, the values in `presets[preset]` replace the defaults.
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )
    presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {}

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: Any) -> Any:
        """Puts the preset's values in for the options that were not given."""
        if not isinstance(given, Mapping):
            return given
        return {**cls.presets.get(str(given.get("preset")), {}), **given}

    def unused(self, names: Iterable[str], reason: str) -> list[str]:
        """Words the warnings for options that were changed but have no effect.

        Args:
            names: The options that have no effect in this run.
            reason: The words that follow "has no effect", such as "on raw samples".

        Returns:
            A sentence for `Scene.warnings` for each that differs from its preset or default.
        """
        usual = self.presets.get(getattr(self, "preset", ""), {})
        return [
            f"The option {name} has no effect {reason}. Leave it out."
            for name in names
            if getattr(self, name) != usual.get(name, type(self).model_fields[name].default)
        ]


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What the engine has to provide."""

    scales: tuple[int, ...] = (2, 3, 4)
    min_frames: int = 1
    single_frame: bool = False  # give it only the reference, or the clearest frame
    guide: Literal["no", "optional", "required"] = "no"
    halo_px: int = 16  # input pixels around a tile that still matter to its result
    tile_px: int = 256  # the tile size that suits it, unless the user gives one
    gpu: bool = False  # whether it can use one
    restraint: bool = True  # whether the engine is to take fringes and halos out of its result
    whole_blur: bool = False  # all of the sensor's, for a model that was trained to undo that
    guided_series: bool = False  # with a guide it takes all frames, despite `single_frame`
    file_samples: bool = False  # whether its tiles are to have them
    raw_samples: bool = False  # whether its observations are to have the sensor's own samples
    raw_halo_px: int | None = None  # in place of `halo_px`, in a scene that has them
    bands: tuple[str, ...] = ()  # those that it gives, unless the user names others
    inputs: tuple[str, ...] = ()  # bands that it reads through `Scene.inputs`, on whichever grids


OptionsT = TypeVar("OptionsT", bound=Options)


class Algorithm(Generic[OptionsT]):
    """The base of `Method` and `Trainer`: all that the engine asks before it has a scene."""

    name: str  # a trainer is given that of its method
    options_model: ClassVar[type[Options]] = Options
    revision: ClassVar[int] = 0  # raise it when results change, and older items are made again

    def __init__(self, options: OptionsT | None = None) -> None:
        self.options = cast(OptionsT, self.options_model()) if options is None else options

    @property
    def needs(self) -> Needs:
        """What the engine has to provide. It may depend on the options."""
        return Needs()

    def estimate_motion(self, pairs: Sequence[WindowPair], shape: tuple[int, int]) -> Motion | None:
        """Registers one frame against another.

        Args:
            pairs: The same windows of both frames, each (band, y, x) with NaN in gaps.
            shape: The scene's height and width, in input pixels.

        Returns:
            The motion of the moving frame, with nodes (2, rows, cols). None drops the frame.
        """
        return estimate_motion(pairs, shape)


LINEAR_POWER, DECIBELS = "linear power", "dB"  # the units of radar backscatter


def is_radar(units: str | None) -> bool:
    """Tells whether a band is radar backscatter.

    Args:
        units: The band's, which loading has set by its name and its values.

    Returns:
        Whether they are `LINEAR_POWER` or `DECIBELS`.
    """
    return units in (LINEAR_POWER, DECIBELS)


def is_thermal(name: str, units: str | None) -> bool:
    """Tells whether a band sees heat.

    Args:
        name: Its common name, or else its own.
        units: The band's.

    Returns:
        Whether it is in the long-wave infrared, or in kelvin.
    """
    return name.lower().startswith("lwir") or units == "K"


@dataclass(frozen=True)
class Band:
    """One band of a scene or of its guide."""

    name: str
    common_name: str | None
    units: str | None
    psf: Psf  # the blur to undo: what lies between the result and a frame
    sample_px: float = 1.0  # input pixels to one of the sensor's own samples, if those are wider

    @property
    def is_thermal(self) -> bool:
        """Whether it sees heat."""
        return is_thermal(self.canonical_name, self.units)

    @property
    def canonical_name(self) -> str:
        """The name to tell a band by: its common one, such as "red" or "vv", or else its own."""
        return (self.common_name or self.name).lower()


@dataclass(frozen=True)
class Frame:
    """One view of the scene."""

    id: str
    properties: Mapping[str, Any]  # of its STAC item: platform, view angles


@dataclass(frozen=True, eq=False)
class Guide:
    """Finer bands over the same ground as a tile: the reference's, or the frames' median."""

    bands: Sequence[Band]
    pixels: Floats  # (band, y × ratio, x × ratio), NaN in the gaps
    ratio: int  # guide pixels to an input pixel
    offset_px: tuple[float, float]  # guide pixel (y, x) lies at (y + dy, x + dx) of the nested grid

    @property
    def seen(self) -> Mask:
        """The input pixels (y, x) that all its bands saw whole."""
        return np.isfinite(block_mean(self.pixels.sum(axis=0), self.ratio))

    def paired(self, frames: Observations, scale: int) -> GuidePair:
        """Puts the guide on the output grid, without gaps, beside the frames' anchor.

        Args:
            frames: The observations of the guide's tile.
            scale: How many output pixels span an input pixel.

        Returns:
            The anchor (band, y, x) with the guide (guide band, y × scale, x × scale).
        """
        pixels = on_output_grid(self.pixels, self.ratio, self.offset_px, scale)
        return GuidePair.of(frames.anchor, pixels, frames.seen & self.seen)


@dataclass(frozen=True, eq=False)
class Tile:
    """A window of the scene, halo included. Beyond the scene's edge it is a gap like any other."""

    origin: tuple[int, int]  # its first row and column in the scene, in input pixels
    scale: int
    bands: Sequence[Band]
    observations: Observations
    guide: Guide | None
    auxiliary: Mapping[str, Floats]  # each (frame, y, x), such as "incidence_deg"
    # If a frame had to be resampled onto the grid: `raw` and `offsets_px` as its files hold them.
    # These offsets are (frame, band, 2, y, x), jump from pixel to pixel, and reach ±1.
    file_samples: tuple[Floats, Floats] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class InputGrid:
    """Those of `Needs.inputs` that share a grid, in the frame that the result shows."""

    names: Sequence[str]  # as the method asked for them
    bands: Sequence[Band]
    pixel_px: Fraction  # the side of its pixel, in the scene's; both grids have one corner
    # Any window of its own pixels (top, left, height, width), as (band, y, x) with NaN in gaps.
    read: Callable[[int, int, int, int], Floats]


@dataclass(frozen=True, eq=False)
class Scene:
    """The frames that a run uses, registered, with windows of them to learn from."""

    shape: tuple[int, int]  # in input pixels
    scale: int
    bands: Sequence[Band]
    frames: Sequence[Frame]
    reference: int | None  # the index of the frame to show; None for a composite
    motion: Motion  # nodes are (frame, band or 1, 2, rows, cols)
    radiometry: Radiometry
    device: str  # "auto", "cpu" or "gpu"
    sample_windows: Sequence[tuple[int, int, int, int]]  # clear ones; the same for any tile size
    read: Callable[[int, int, int, int], Tile]  # any window: top, left, height, width
    warnings: list[str] = field(default_factory=list)  # add to it, for the user and the item
    has_parallax: bool = False  # beyond what `motion` follows; the anchor is then one frame
    sampling: Sampling | None = None  # if the method asks for raw samples, and there is a lattice
    lead: int | None = None  # the frame that a composite of views with parallax follows
    inputs: Sequence[InputGrid] = ()  # if the method names any

    def samples(self, limit: int | None = None) -> list[Tile]:
        """Reads the sample windows, which are clear and the same for any tile size.

        Args:
            limit: The most windows to read, spread over the scene. The default is all.

        Returns:
            A tile for each window.
        """
        step = ceil(len(self.sample_windows) / limit) if limit else 1
        return [self.read(*window) for window in self.sample_windows[::step]]


@dataclass(frozen=True, eq=False, kw_only=True)
class Layer:
    """An extra output on the fine grid, written as an asset of its own."""

    values: Floats  # (y, x); NaN is nodata
    title: str
    units: str | None = None


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """A tile's result, halo included. The engine trims it and masks what no frame saw."""

    pixels: Floats  # (band, y × scale, x × scale)
    layers: Mapping[str, Layer] = field(default_factory=dict)
    observations: Observations | None = None  # as it used them, if it moved or left out any


class Method(Algorithm[OptionsT], ABC, Generic[OptionsT, StateT]):
    """A way to super-resolve. The first line of its docstring is what `srstac methods` shows.

    A method never touches files, the network or Dask. It and its state must be picklable.
    """

    trainer: ClassVar["type[Trainer[Any]] | None"] = None  # for `srstac train`

    def prepare(self, scene: Scene) -> StateT:
        """Decides, once, all that tiles must agree on. Seams come from deciding it per tile.

        Args:
            scene: The registered frames of one grid of bands, with windows to learn from.

        Returns:
            The state that `reconstruct` and `describe` are given. The default is None.
        """
        return cast(StateT, None)

    @abstractmethod
    def reconstruct(self, tile: Tile, state: StateT) -> Reconstruction:
        """Super-resolves one tile.

        It has to be a pure function of its arguments, and is called from several threads at once.

        Args:
            tile: The frames over one window, halo included, (frame, band, y, x).
            state: What `prepare` returned.

        Returns:
            Finite pixels in band units, (band, y × scale, x × scale), and any extra layers.
        """

    def describe(self, state: StateT) -> Mapping[str, Any]:
        """Gives facts about the run for the item.

        Args:
            state: What `prepare` returned.

        Returns:
            Plain JSON values by name. The default is none.
        """
        return {}


@dataclass(frozen=True, eq=False, kw_only=True)
class Training:
    """What a trainer is given."""

    scenes: Sequence[Scene]  # one for each place and grid, or for each date with `single_frame`
    scale: int
    seed: int  # the source of all its randomness
    start: Model | None  # a finished model to fine-tune
    checkpoint: Model | None  # the last one saved by an interrupted training of the same inputs
    save_checkpoint: Callable[[Model], None]
    report: Callable[[str, int, int], None]  # progress: what is being done, steps done, in all
    # Whether each scene's guide is the user's truth of the bands of the same names: on the output
    # grid, in the reference's place and light, and NaN where the ground has changed.
    has_truths: bool = False


class Trainer(Algorithm[OptionsT], ABC):
    """Learns a method's model. The core reads the scenes and writes the file.

    Its `needs` say how the scenes are prepared. A guide can serve as the finer truth.
    """

    fine_tunes: ClassVar[bool] = False  # whether it takes `Training.start`
    # The method's option that takes the model's file. A trainer that names it can be given truths.
    model_option: ClassVar[str | None] = None

    def adapt(self, scenes: Sequence[Scene], start: StoredModel | None) -> StoredModel | None:
        """Gets ready to learn from the user's truths. It may replace `self.options`.

        Args:
            scenes: Those of the training, prepared as the method's default options need them.
            start: The model that the user gave to fine-tune.

        Returns:
            The model to fine-tune, such as a shipped one. The default is `start`.
        """
        return start

    @abstractmethod
    def train(self, training: Training) -> Model:
        """Learns a model. The same inputs and seed give the same one, interrupted or not.

        Args:
            training: The scenes, the seed, a model to go on from, and ways to save and to report.

        Returns:
            The learned arrays, and the facts that the method needs to use them.
        """
