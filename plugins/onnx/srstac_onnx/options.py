"""The options of `onnx`. One that is left out comes from the model's STAC item, or its graph."""

import os
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PositiveFloat

from srstac.plugin import Options

Units = Literal["reflectance", "counts", "loaded"]
Resampling = Literal["cubic", "linear", "nearest", "lanczos"]


def _as_text(value: Any) -> Any:
    """Takes a path for its text."""
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_list(value: Any) -> Any:
    """Takes one number, or text with commas, for a list."""
    if isinstance(value, str):
        return [part.strip(" '\"") for part in value.strip("[]() ").split(",") if part.strip()]
    return [value] if isinstance(value, int | float) else value


Place = Annotated[str | None, BeforeValidator(_as_text)]
Names = Annotated[tuple[str, ...], BeforeValidator(_as_list)]


class OnnxOptions(Options):
    model: Place = None
    """An ONNX file, its STAC item, their folder, or hf://OWNER/NAME@COMMIT[/PATH]."""
    item: Place = None
    """A file with the model's STAC item, if that does not lie beside the model."""
    checksum: str | None = None
    """The ONNX file's SHA-256, or the checksum in an earlier item. Another model is refused."""
    license: str | None = None
    """The licence to record, if the model states none."""
    bands: Names = ()
    """The bands that the network takes, in its order, input by input. By default the run's."""
    output_bands: Names = ()
    """The bands that it gives, in its order. By default those that it takes."""
    outputs: Names = ()
    """The outputs of the graph that hold those, if it has several images."""
    units: Units | None = None
    """What it takes: reflectance, counts (reflectance × 10000 + offset) or loaded (as they are)."""
    offset: float | None = None
    """The counts at a reflectance of 0, such as 1000. By default 0."""
    mean: Annotated[tuple[float, ...], BeforeValidator(_as_list)] = ()
    """What is taken off the input, in its units: one number, or one for each band."""
    std: Annotated[tuple[PositiveFloat, ...], BeforeValidator(_as_list)] = ()
    """What the input is then divided by: one number, or one for each band."""
    output_units: Literal["normalised", "reflectance", "counts"] | None = None
    """What it gives: normalised (as its input), reflectance or counts. By default measured."""
    margin: int | None = Field(None, ge=0)
    """Input pixels along each side of a block whose result is dropped. By default measured."""
    block: int | None = Field(None, ge=8, le=2048)
    """The one side, in input pixels, at which the network is run. By default it chooses."""
    resampling: Resampling | None = None
    """How coarser bands are put on the network's grid: cubic, linear, nearest or lanczos."""
