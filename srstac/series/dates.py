"""Any result as dates on one grid, and the one file that is made of them."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import reduce
from operator import or_
from pathlib import Path

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.catalog.items import period_of
from srstac.errors import UsageError
from srstac.imaging import Floats, Mask
from srstac.io import file_at
from srstac.output.reading import find_items, read_result
from srstac.stack.model import FILLED, grid_of, read_window
from srstac.stack.results import band_names
from srstac.windows import Window

_ONE_PASS = timedelta(minutes=30)  # a third of a low orbit, so cells of one pass are one date


@dataclass(frozen=True)
class Piece:
    """One result with bands (y, x), and where it lies on the common grid."""

    result: xr.Dataset
    window: Window


@dataclass
class Date:
    """What one date shows: a result, or the cells of a grid. Times are in UTC."""

    start: datetime
    end: datetime
    pieces: list[Piece]

    def read(self, band: str, window: Window, layer: str | None = None) -> Floats:
        """Reads a window (y, x) of a band, or of its plane in a layer, with NaN in gaps."""
        pixels = np.full(window.shape, np.nan, np.float32)
        for piece in self.pieces:
            shared = window.overlap(piece.window)
            plane = None if shared.is_empty else _plane(piece.result, band, layer)
            if plane is not None:
                own = Window.of(*shared.slices(piece.window))
                pixels[shared.slices(window)] = read_window(plane, own)
        return pixels

    def is_filled(self, window: Window) -> Mask:
        """Marks the pixels (y, x) of a window that other dates have filled."""
        pieces = [
            x for x in self.pieces if FILLED in x.result and FILLED not in band_names(x.result)
        ]
        return Date(self.start, self.end, pieces).read(FILLED, window) > 0

    def overlaps(self, window: Window) -> bool:
        return any(not window.overlap(piece.window).is_empty for piece in self.pieces)


def _plane(result: xr.Dataset, band: str, layer: str | None) -> xr.Variable | None:
    if layer is None:
        return result[band].variable
    if layer not in result or band not in result.indexes["band"]:
        return None
    return result[layer].variable.isel(band=result.indexes["band"].get_loc(band))


@dataclass(frozen=True)
class DatedResults:
    """Results in the order of time. Their pixels are read on demand."""

    grid: GeoBox
    dates: list[Date]
    files: list[str]  # the files and folders that they are read from

    @classmethod
    def at(cls, place: str | Path) -> "DatedResults":
        """Opens an item, a single file, a series, a grid of cells or a cube."""
        items = sorted(find_items(place), key=lambda item: period_of(item).start)
        results = [read_result(item) for item in items]
        grids = [_grid(result) for result in results]
        if len({frozenset(band_names(result)) for result in results}) > 1:
            raise _not_one_series(place, "differ in their bands")
        try:
            whole = reduce(or_, grids)
        except ValueError:
            raise _not_one_series(place, "differ in their CRS or pixels") from None
        dates: list[Date] = []
        for item, result, grid in zip(items, results, grids, strict=True):
            period = period_of(item)
            start, end = (x.replace(tzinfo=None) for x in (period.start, period.end))
            left, top = ~whole.transform @ (grid.transform.c, grid.transform.f)
            piece = Piece(result, Window(round(top), round(left), *grid.shape.yx))
            last = dates[-1] if dates else None
            if last and start <= last.end + _ONE_PASS and not last.overlaps(piece.window):
                last.pieces.append(piece)
                last.end = max(last.end, end)
            elif last and start == last.start:
                raise _not_one_series(place, "show the same ground at the same time")
            else:
                dates.append(Date(start, end, [piece]))
        files = [asset.href for item in items for asset in item.assets.values()]
        return cls(whole, dates, files)

    @property
    def first(self) -> xr.Dataset:
        """A result whose bands, and their attributes, stand for those of all."""
        return self.dates[0].pieces[0].result

    def chosen_bands(self, bands: str | Sequence[str] | None) -> list[str]:
        """Checks the names of bands that a user gave. Without any, it lists all."""
        known = band_names(self.first)
        given = bands.split(",") if isinstance(bands, str) else bands or ()
        names = [name.strip() for name in given if name.strip()]
        if missing := [name for name in names if name not in known]:
            raise UsageError(f"The result has no band {missing[0]!r}. It has: {', '.join(known)}.")
        return names or known


def _grid(result: xr.Dataset) -> GeoBox:
    return grid_of(result[band_names(result)[0]])


def _not_one_series(place: str | Path, cause: str) -> UsageError:
    return UsageError(
        f"The results in {place} {cause}, so they are not one series. "
        "Name the folder of one collection or item."
    )


@contextmanager
def new_file(out: str | Path, inputs: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """Gives a local path to write to. The file then appears at `out`, whole or not at all."""
    folder, name = file_at(out)
    href = folder.href(name)
    if any(_is_within(href, source) for source in inputs):
        raise UsageError(f"{out} is an input, or part of one. Choose another name.")

    def check_is_free() -> None:
        if not overwrite and folder.read(name, slice(0, 1)) is not None:
            raise UsageError(f"{out} exists. Choose another name, or overwrite it (--overwrite).")

    check_is_free()
    with folder.temporary_dir() as scratch_dir:
        yield scratch_dir / name
        check_is_free()  # the work may have taken long
        folder.move_in(scratch_dir / name)


def _is_within(href: str, source: str) -> bool:
    """Tells whether an href is a source, under any of its names, or lies in that folder."""
    if href == source or href.startswith((f"{source}/", f"{source}{os.sep}")):
        return True
    with suppress(OSError):
        return Path(href).samefile(source)
    return False
