"""`dataset.sr`: srstac's functions and facts on a stack or a result."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pystac
import xarray as xr

import srstac
from srstac.errors import UsageError
from srstac.schema import Evaluation, Finding, Record
from srstac.stack.model import BEFORE, StackMetadata, grid_of
from srstac.stack.results import checked_record, display_bands, read_bands

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Accessor"]


@xr.register_dataset_accessor("sr")
class Accessor:
    """On every `xarray.Dataset`, once a function of srstac has been used.

    >>> result = srstac.load(srstac.search(SAMPLE), "swir16").sr.super_resolve("fourier")
    >>> result.sr.record.quality.valid_share
    1.0
    >>> [panel.get_title() for panel in result.sr.plot().axes]
    ['Before', 'After']
    """

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    @property
    def metadata(self) -> StackMetadata:
        """Where a stack's frames came from, and which items were dropped."""
        return StackMetadata.of(self._data)

    @property
    def record(self) -> Record:
        """How a result was made and how good it is. It reads every pixel, and warns of edits."""
        return checked_record(self._data)

    @property
    def findings(self) -> list[Finding]:
        """The record's quality in plain words."""
        from srstac.quality.findings import findings

        return findings(self.record)

    def super_resolve(self, method: Any = "auto", **settings: Any) -> xr.Dataset:
        return srstac.super_resolve(self._data, method, **settings)

    def evaluate(self, truth: Any = None, *, finer_band: bool = False) -> Evaluation:
        return srstac.evaluate(self._data, truth, finer_band=finer_band)

    def write(self, out: str | Path, **options: Any) -> pystac.Item:
        return srstac.write(self._data, out, **options)

    def plot(self) -> "Figure":
        """The window of the input that a result carries, before and after, under one stretch."""
        from srstac.output.html.scenes import enlarged_input, shown_values, shown_window
        from srstac.output.picture import render

        try:
            from matplotlib import pyplot
        except ImportError:
            raise UsageError("Plots need matplotlib: pip install 'srstac[plot]'.") from None
        data, bands = self._data, display_bands(self._data)
        if BEFORE not in data.coords:
            raise UsageError("Only a whole result carries its input. Plot its bands with `.plot`.")
        scale = round(grid_of(data[BEFORE]).transform.a / grid_of(data[bands[0]]).transform.a)
        window = shown_window(data, scale)
        before = enlarged_input(data, scale, window)
        panels = {"Before": before, "After": shown_values(read_bands(data, bands, window), data)}
        shown = {title: pixels for title, pixels in panels.items() if pixels is not None}
        figure = pyplot.figure(figsize=(6 * len(shown), 6.3), layout="constrained")
        for number, (title, pixels) in enumerate(shown.items(), 1):
            panel = figure.add_subplot(1, len(shown), number, title=title, xticks=[], yticks=[])
            panel.imshow(render(pixels, like=before))
        pyplot.close(figure)  # or a notebook would show it twice
        return figure
