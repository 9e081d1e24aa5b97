"""Joins the files of each frame through odc-stac, which is given stand-in items and our readers.

It reprojects nothing: each file has been put on the grid already, as `Aligned` or `Resampled`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pystac
from odc.geo.geobox import GeoBox

from srstac.catalog.conversion import Pixels
from srstac.raster.grid import Slices
from srstac.windows import Window

Read = Callable[[Window], tuple[Slices, Pixels]]  # one file's part of a window, and where it lies

_PROJECTION = "https://stac-extensions.github.io/projection/v2.0.0/schema.json"


def join_files(frames: Sequence[Sequence[Read]], grid: GeoBox, window: Window) -> Pixels:
    """Returns a window (frame, y, x), in which the first valid pixel of a frame's files counts."""
    import odc.stac
    from odc.loader import RioDriver

    # It insists on a place on Earth. Our readers have the true grid, and ignore this one.
    box = GeoBox(window.shape, grid.transform.scale(1, -1), "EPSG:3857")
    fields = {
        "proj:code": "EPSG:3857",
        "proj:shape": window.shape,
        "proj:transform": box.transform[:6],
    }
    items: list[pystac.Item] = []
    readers = {}
    for index, files in enumerate(frames):
        for read in files:
            key = f"/{len(items)}"
            readers[key] = _FileReader(read, window)
            when = datetime.fromtimestamp(index, UTC)  # odc joins the items that share a time
            item = pystac.Item(key, None, None, when, {}, stac_extensions=[_PROJECTION])
            item.add_asset("band", pystac.Asset(key, None, None, "image/tiff", ["data"], fields))
            items.append(item)

    class Driver(RioDriver):
        """A driver that gives our readers. odc's keep no block, know no mask, log signed URLs."""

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
    """One file as odc reads it: by parts of the stand-in grid, whose corner is the window's."""

    read_window: Read
    window: Window

    def read(self, cfg: Any, part: GeoBox, **options: Any) -> tuple[Slices, Pixels]:
        top = self.window.top - part.transform.f
        left = self.window.left + part.transform.c
        return self.read_window(Window(round(top), round(left), *part.shape.yx))
