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

_PANEL_INCHES = 6
_FIGURE_HEIGHT_INCHES = 6.3  # a square panel and its title


@xr.register_dataset_accessor("sr")
class Accessor:
    """The attribute `sr`, on every `xarray.Dataset` once a function of srstac has been used.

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
        """Super-resolves this stack.

        Args:
            method: The name of an installed method, an instance of one, or "auto".
            **settings: The other arguments of `srstac.super_resolve`.

        Returns:
            The result, with a variable (y, x) for each band.
        """
        return srstac.super_resolve(self._data, method, **settings)

    def evaluate(self, truth: Any = None, *, finer_band: bool = False) -> Evaluation:
        """Says how good this result is, as `srstac.evaluate` does.

        Args:
            truth: A `Truth`, or just its source.
            finer_band: Also checks the method against a finer band of the frames.

        Returns:
            The result's quality, and the scores that were asked for.
        """
        return srstac.evaluate(self._data, truth, finer_band=finer_band)

    def write(self, out: str | Path, **options: Any) -> pystac.Item:
        """Writes this result as COGs and a STAC item.

        Args:
            out: A folder, an s3://, gs:// or az:// URL, or a name such as "sharp.tif".
            **options: The other arguments of `srstac.write`.

        Returns:
            The item, with absolute hrefs.
        """
        return srstac.write(self._data, out, **options)

    def plot(self) -> "Figure":
        """Plots the window of the input that a result carries, before and after, in one stretch."""
        from srstac.output.html.scenes import enlarged_input, shown_values, shown_window
        from srstac.output.picture import render

        try:
            from matplotlib import pyplot
        except ImportError:
            raise UsageError("Plots need matplotlib: pip install 'srstac[plot]'.") from None
        data = self._data
        bands = display_bands(data)
        if BEFORE not in data.coords:
            raise UsageError("Only a whole result carries its input. Plot its bands with `.plot`.")
        scale = round(grid_of(data[BEFORE]).transform.a / grid_of(data[bands[0]]).transform.a)
        window = shown_window(data, scale)
        before = enlarged_input(data, scale, window)
        panels = {"Before": before, "After": shown_values(read_bands(data, bands, window), data)}
        shown = {title: pixels for title, pixels in panels.items() if pixels is not None}
        size = _PANEL_INCHES * len(shown), _FIGURE_HEIGHT_INCHES
        figure = pyplot.figure(figsize=size, layout="constrained")
        for number, (title, pixels) in enumerate(shown.items(), 1):
            panel = figure.add_subplot(1, len(shown), number, title=title, xticks=[], yticks=[])
            panel.imshow(render(pixels, like=before))
        pyplot.close(figure)  # or a notebook would show it twice
        return figure
