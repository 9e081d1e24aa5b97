"""The way back from a stack's band to the files that it was loaded from.

Pixels always come from the band, which may have been edited. The files serve to download ahead, to
read around a cell of a grid, and for the samples that resampling would lose.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from srstac.catalog.conversion import Pixels
from srstac.raster.mosaic import BandReader
from srstac.stack.lazy import LazyArray
from srstac.stack.model import grid_of
from srstac.windows import Window

# In a band's `encoding`, which xarray keeps through indexing, chunking and computing, drops in
# arithmetic, and never writes to a file.
READER = "srstac_reader"
GRID_TOLERANCE_PX = 1e-4  # for the rounding of coordinates; not measured


def band_read_by(
    reader: BandReader, dims: Any, attributes: Mapping[Any, Any], encoding: Mapping[Any, Any]
) -> xr.Variable:
    """Makes the lazy variable (time, y, x) of a reader."""
    shape = len(reader.frames), *reader.grid.shape.yx
    array = LazyArray(reader, shape, np.dtype(np.float32))
    return xr.Variable(dims, array.lazily(), attributes, {**encoding, READER: reader})


def reader_of(band: xr.DataArray) -> BandReader:
    """Returns the reader of a band that is just as loading made it."""
    reader: BandReader = band.encoding[READER]
    return reader


def may_be_on_disk(band: xr.DataArray) -> bool:
    """Tells whether a band came from files or from Dask, so that all of it may be dear to get."""
    return band.chunks is not None or bool(band.encoding.keys() & {READER, "source"})


@dataclass(frozen=True, eq=False)
class BandFiles:
    """A reader, addressed by the frames and pixels of a band that may be a part of its own."""

    reader: BandReader
    frames: Sequence[int]  # the reader's, by frame of the band
    origin: tuple[int, int]  # of the band, on the reader's grid

    @classmethod
    def of(cls, band: xr.DataArray) -> "BandFiles | None":
        """Returns a band's files, unless it has lost them or has other frames or pixels by now."""
        if READER not in band.encoding or "id" not in band.coords:
            return None
        reader = reader_of(band)
        numbers = {name: number for number, (name, _) in enumerate(reader.frames)}
        ids = [str(name) for name in band["id"].values]
        relative = ~reader.grid.transform @ grid_of(band).transform
        top, left = round(relative.f), round(relative.c)
        whole_shift = (1, 0, left, 0, 1, top)
        is_on_grid = np.allclose(relative[:6], whole_shift, rtol=0, atol=GRID_TOLERANCE_PX)
        if not (is_on_grid and numbers.keys() >= set(ids)):
            return None
        return cls(reader, [numbers[name] for name in ids], (top, left))

    def window(self, frames: Sequence[int], window: Window) -> Pixels:
        """Reads as `BandReader.window` does."""
        return self.reader.window(*self._translated(frames, window))

    def unresampled(self, frames: Sequence[int], window: Window) -> Pixels | None:
        """Reads as `BandReader.unresampled` does."""
        return self.reader.unresampled(*self._translated(frames, window))

    def fetch_ahead(self, frames: Sequence[int], window: Window) -> None:
        """Starts to download a window of these frames, if their files are remote."""
        frames, window = self._translated(frames, window)
        inside = window.overlap(Window(0, 0, *self.reader.grid.shape.yx))
        if not inside.is_empty:
            self.reader.fetch_ahead(frames, *inside.slices())

    def _translated(self, frames: Sequence[int], window: Window) -> tuple[list[int], Window]:
        """Returns the band's frames and window as the reader numbers them."""
        return [self.frames[frame] for frame in frames], window.moved(*self.origin)
