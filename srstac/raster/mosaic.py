"""Reads a band of several frames. Each is a mosaic in which the first valid pixel counts."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count
from typing import TypeVar

import numpy as np
from odc.geo.geobox import GeoBox

from srstac.catalog.conversion import Pixels
from srstac.errors import ReadError, of_frame
from srstac.io.hrefs import is_remote
from srstac.io.remote import stop_fetching
from srstac.raster.block_cache import grow_cache
from srstac.raster.grid import Aligned, Placed, Resampled, fetch_ahead
from srstac.raster.layers import BandLayer
from srstac.raster.odc_driver import join_files
from srstac.windows import Window

T = TypeVar("T")
Mosaics = Sequence[tuple[str, list[Placed]]]  # each frame's name and files

_GOLDEN = 0.618  # the golden ratio less 1, whose multiples spread evenly round a circle

_reads = count()


@dataclass(frozen=True, eq=False)
class BandReader:
    """One band of all frames, read from their files onto a grid."""

    grid: GeoBox
    frames: Mosaics
    cache_bytes: int  # for a frame with all its bands, which are read in turn
    margin_px: int  # around the grid, which `window` reads too

    def __deepcopy__(self, memo: object) -> "BandReader":
        return self  # it never changes

    def window(self, frames: Sequence[int], window: Window) -> Pixels:
        """Reads a window as (frame, y, x), with NaN in gaps and beyond the margin."""
        pixels = np.full((len(frames), *window.shape), np.nan, np.float32)
        inside = self._readable(window)
        if not inside.is_empty:
            pixels[:, *inside.slices(window)] = self(frames, *inside.slices())
            pixels[np.isinf(pixels)] = np.nan
        return pixels

    def _readable(self, window: Window) -> Window:
        return window.overlap(Window(0, 0, *self.grid.shape.yx).grown(self.margin_px))

    def __call__(self, frames: Sequence[int], rows: slice, cols: slice) -> Pixels:
        """Reads these rows and columns, which may have steps, as (frame, y, x)."""
        self.fetch_ahead(frames, rows, cols)
        try:
            values = self._load([self.frames[index] for index in frames], Window.of(rows, cols))
        except KeyboardInterrupt:
            stop_fetching()
            raise
        return values[:, :: rows.step, :: cols.step]

    def unresampled(self, frames: Sequence[int], window: Window) -> Pixels | None:
        """Returns the file's own sample in each pixel, and its offsets along y and x.

        The shape is (3, frame, y, x). It is NaN for a frame that lies on the grid, and None if all
        do.
        """
        found = None
        inside = self._readable(window)
        for number, (name, files) in enumerate(self.frames[index] for index in frames):
            resampled = [placed for placed in files if isinstance(placed, Resampled)]
            if len(resampled) < len(files):
                continue
            for placed in reversed(resampled):  # so that the first file's samples end up on top
                if found is None:
                    found = np.full((3, len(frames), *window.shape), np.nan, np.float32)
                if not inside.is_empty:
                    samples = _read(name, placed.samples, inside)
                    part = found[:, number, *inside.slices(window)]
                    np.copyto(part, samples, where=np.isfinite(samples[0]))
        return found

    def fetch_ahead(self, frames: Sequence[int], rows: slice, cols: slice) -> None:
        if not self.is_remote:
            return
        for index in frames:
            _, files = self.frames[index]
            for placed in files:
                fetch_ahead(placed, rows, cols)

    @cached_property
    def is_remote(self) -> bool:
        planes = (x for layer in self.layers(range(len(self.frames))) for x in layer.planes)
        return any(is_remote(plane.raster.location.href) for plane in planes)

    @property
    def resamples(self) -> bool:
        """Whether any of its files lies off the grid."""
        return any(isinstance(placed, Resampled) for _, files in self.frames for placed in files)

    def layers(self, frames: Iterable[int]) -> list[BandLayer]:
        found = (placed.layer for index in frames for placed in self.frames[index][1])
        return [layer for layer in found if isinstance(layer, BandLayer)]

    def _load(self, frames: Mosaics, window: Window) -> Pixels:
        grow_cache(self.cache_bytes * len(frames))
        present = [index for index, (_, files) in enumerate(frames) if files]
        if len(present) < len(frames):  # an auxiliary or extra variable that some frames lack
            values = np.full((len(frames), *window.shape), np.nan, np.float32)
            values[present] = self._load([frames[index] for index in present], window)
            return values
        if not all(len(files) == 1 and isinstance(files[0], Aligned) for _, files in frames):
            reads = [[partial(_read, name, x.read) for x in files] for name, files in frames]
            return join_files(reads, self.grid, window)
        # Nothing to join or reproject, and odc's bookkeeping would double the time.
        values = np.full((len(frames), *window.shape), np.nan, np.float32)
        # Threads that want the same blocks start at different frames, and share the decoding.
        shift = int(next(_reads) * _GOLDEN * len(frames))
        for index in np.roll(range(len(frames)), shift):
            name, (placed,) = frames[index]
            where, pixels = _read(name, placed.read, window)
            values[index][where] = pixels
        return values


def _read(frame: str, read: Callable[[slice, slice], T], window: Window) -> T:
    """Reads a window of one file, and names the frame in any error."""
    try:
        return read(*window.slices())
    except ReadError as error:
        failure = of_frame(error, frame)
    raise failure  # unchained, so that it can come back from a worker
