"""What a method and a trainer share: options, needs, and how their frames are registered."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, TypeVar, cast

from pydantic import BaseModel, ConfigDict, model_validator

from srstac.imaging import Motion, WindowPair, estimate_motion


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
        if not isinstance(given, Mapping):
            return given
        return {**cls.presets.get(str(given.get("preset")), {}), **given}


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


OptionsT = TypeVar("OptionsT", bound=Options)


class Algorithm(Generic[OptionsT]):
    """The base of `Method` and `Trainer`: all that the engine asks before it has a scene."""

    name: str  # a trainer is given that of its method
    options_model: ClassVar[type[Options]] = Options

    def __init__(self, options: OptionsT | None = None) -> None:
        self.options = cast(OptionsT, self.options_model()) if options is None else options

    @property
    def needs(self) -> Needs:
        return Needs()

    def estimate_motion(self, pairs: Sequence[WindowPair], shape: tuple[int, int]) -> Motion | None:
        """Registers one frame against another. None drops the frame."""
        return estimate_motion(pairs, shape)
