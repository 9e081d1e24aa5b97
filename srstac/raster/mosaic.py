"""Reads a band of several frames. Each is a mosaic in which the first valid pixel counts."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from itertools import count
from typing import Any, TypeVar

import numpy as np
import pystac
from odc.geo.geobox import GeoBox

from srstac.catalog.conversion import Pixels
from srstac.errors import ReadError, of_frame
from srstac.io.hrefs import is_remote
from srstac.io.remote import stop_fetching
from srstac.raster.block_cache import grow_cache
from srstac.raster.grid import Aligned, Placed, Resampled, Slices, fetch_ahead
from srstac.raster.layers import BandLayer
from srstac.windows import Window

T = TypeVar("T")
Mosaics = Sequence[tuple[str, list[Placed]]]  # each frame's name and files

_reads, _GOLDEN = count(), 0.618
_PROJECTION = "https://stac-extensions.github.io/projection/v2.0.0/schema.json"


@dataclass(frozen=True, eq=False)
class BandReader:
    grid: GeoBox
    frames: Mosaics
    cache_bytes: int  # for a frame with all its bands, which are read in turn
    margin_px: int  # around the grid, which `window` reads too

    def window(self, frames: Sequence[int], window: Window) -> Pixels:
        """(frame, y, x), NaN in gaps and beyond the margin."""
        pixels = np.full((len(frames), *window[2:]), np.nan, np.float32)
        if all((inside := self._readable(window))[2:]):
            pixels[:, *inside.slices(window)] = self(frames, *inside.slices())
            pixels[np.isinf(pixels)] = np.nan
        return pixels

    def _readable(self, window: Window) -> Window:
        return window.overlap(Window(0, 0, *self.grid.shape.yx).grown(self.margin_px))

    def __call__(self, frames: Sequence[int], rows: slice, cols: slice) -> Pixels:
        self.fetch_ahead(frames, rows, cols)
        try:
            values = self._load([self.frames[index] for index in frames], Window.of(rows, cols))
        except KeyboardInterrupt:
            stop_fetching()
            raise
        return values[:, :: rows.step, :: cols.step]

    def unresampled(self, frames: Sequence[int], window: Window) -> Pixels | None:
        """(3, frame, y, x): the file's own sample in each pixel, and its offsets along y and x.

        NaN for a frame that lies on the grid, and None if all do.
        """
        found, inside = None, self._readable(window)
        for number, (name, files) in enumerate(self.frames[index] for index in frames):
            resampled = [placed for placed in files if isinstance(placed, Resampled)]
            for placed in resampled[::-1] if len(resampled) == len(files) else ():
                if found is None:
                    found = np.full((3, len(frames), *window[2:]), np.nan, np.float32)
                if all(inside[2:]):
                    samples = _read(name, placed.samples, inside)
                    part = found[:, number, *inside.slices(window)]
                    np.copyto(part, samples, where=np.isfinite(samples[0]))
        return found

    def fetch_ahead(self, frames: Sequence[int], rows: slice, cols: slice) -> None:
        for index in frames if self.is_remote else ():
            for placed in self.frames[index][1]:
                fetch_ahead(placed, rows, cols)

    @cached_property
    def is_remote(self) -> bool:
        planes = (x for layer in self.layers(range(len(self.frames))) for x in layer.planes)
        return any(is_remote(plane.raster.location.href) for plane in planes)

    def layers(self, frames: Iterable[int]) -> list[BandLayer]:
        found = (placed.layer for index in frames for placed in self.frames[index][1])
        return [layer for layer in found if isinstance(layer, BandLayer)]

    def _load(self, frames: Mosaics, window: Window) -> Pixels:
        grow_cache(self.cache_bytes * len(frames))
        present = [index for index, (_, files) in enumerate(frames) if files]
        if len(present) < len(frames):  # an auxiliary or extra variable that some frames lack
            values = np.full((len(frames), *window[2:]), np.nan, np.float32)
            values[present] = self._load([frames[index] for index in present], window)
            return values
        if not all(len(x) == 1 and isinstance(x[0], Aligned) for _, x in frames):
            return _through_odc(frames, self.grid, window)
        # Nothing to join or reproject, and odc's bookkeeping would double the time.
        values = np.full((len(frames), *window[2:]), np.nan, np.float32)
        # Threads that want the same blocks start at different frames, and share the decoding.
        for index in np.roll(range(len(frames)), int(next(_reads) * _GOLDEN * len(frames))):
            name, (placed,) = frames[index]
            where, pixels = _read(name, placed.read, window)
            values[index][where] = pixels
        return values


def _through_odc(frames: Mosaics, grid: GeoBox, window: Window) -> Pixels:
    """odc-stac chunks the window, and joins the files of each frame."""
    import odc.stac
    from odc.loader import RioDriver

    # It insists on a place on Earth. Our readers have the true grid, and ignore this one.
    box = GeoBox(window[2:], grid.transform.scale(1, -1), "EPSG:3857")
    fields = {
        "proj:code": "EPSG:3857",
        "proj:shape": window[2:],
        "proj:transform": box.transform[:6],
    }
    items: list[pystac.Item] = []
    readers = {}
    for index, (name, files) in enumerate(frames):
        for placed in files:
            key, when = f"/{len(items)}", datetime.fromtimestamp(index, UTC)
            readers[key] = _FileReader(name, placed, window)
            items.append(pystac.Item(key, None, None, when, {}, stac_extensions=[_PROJECTION]))
            items[-1].add_asset(
                "band", pystac.Asset(key, None, None, "image/tiff", ["data"], fields)
            )

    class Driver(RioDriver):
        """odc's own readers keep no block, know no mask, and log signed URLs."""

        @contextmanager
        def restore_env(self, env: dict[str, Any], load_state: Any) -> Iterator[Any]:
            yield None

        def open(self, src: Any, ctx: Any) -> Any:
            return readers[src.uri]

    loaded = odc.stac.load(
        items, geobox=box, dtype="float32", nodata=np.nan, preserve_original_order=True,
        driver=Driver(),
    )  # fmt: skip
    return np.asarray(loaded.variables["band"].data)


@dataclass(frozen=True)
class _FileReader:
    frame: str
    placed: Placed
    window: Window

    def read(self, cfg: Any, part: GeoBox, **options: Any) -> tuple[Slices, Pixels]:
        top, left = self.window.top - part.transform.f, self.window.left + part.transform.c
        return _read(self.frame, self.placed.read, Window(round(top), round(left), *part.shape.yx))


def _read(frame: str, read: Callable[[slice, slice], T], window: Window) -> T:
    try:
        return read(*window.slices())
    except ReadError as error:
        failure = of_frame(error, frame)
    raise failure  # unchained, so that it can come back from a worker
