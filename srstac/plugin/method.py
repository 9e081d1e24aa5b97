"""The interface of a super-resolution method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar, cast

from srstac.imaging import Floats, Observations
from srstac.plugin.algorithm import Algorithm, OptionsT
from srstac.plugin.inputs import Scene, Tile

if TYPE_CHECKING:
    from srstac.plugin.training import Trainer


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


StateT = TypeVar("StateT")


class Method(Algorithm[OptionsT], ABC, Generic[OptionsT, StateT]):
    """A way to super-resolve. The first line of its docstring is what `srstac methods` shows.

    A method never touches files, the network or Dask. It and its state must be picklable.
    """

    trainer: ClassVar["type[Trainer[Any]] | None"] = None  # for `srstac train`

    def prepare(self, scene: Scene) -> StateT:
        """Decides, once, all that tiles must agree on. Seams come from deciding it per tile."""
        return cast(StateT, None)

    @abstractmethod
    def reconstruct(self, tile: Tile, state: StateT) -> Reconstruction:
        """A pure function of its arguments, called from several threads at once."""

    def describe(self, state: StateT) -> Mapping[str, Any]:
        """Facts for the item, as JSON values."""
        return {}
