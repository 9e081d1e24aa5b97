"""A truth of many images, such as a country's orthophotos, read onto any grid.

The images may differ in CRS, pixel size and date, so each is laid on the grid by itself.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pystac
import shapely
import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.catalog.items import footprint
from srstac.errors import UsageError
from srstac.imaging import Floats
from srstac.importer.images import Hints
from srstac.validation.coregistration import Shift, check_fineness
from srstac.validation.truth import BlankTruthError, Overlay, open_items, truth_items
from srstac.windows import Window

NEAR_DEG = 0.001  # about 100 m; an image so near may reach into a window's margin


@dataclass(frozen=True, eq=False)
class Mosaic:
    """The images of a truth, and where they lie."""

    items: Sequence[pystac.Item]
    outlines: shapely.STRtree  # of the items, in degrees
    radiometry: tuple[float, float] | None
    _opened: dict[tuple[int, tuple[str, ...]], xr.Dataset] = field(default_factory=dict)

    @classmethod
    def of(
        cls, place: str | os.PathLike[str], hints: Hints, radiometry: tuple[float, float] | None
    ) -> "Mosaic":
        """Lists the images in a file, a folder or a catalog, and reads none of their pixels."""
        items = sorted(truth_items(place, hints), key=lambda item: item.id)
        outlines = [footprint(item) for item in items]
        if unplaced := [x.id for x, shape in zip(items, outlines, strict=True) if shape is None]:
            raise UsageError(
                f"The truth's {unplaced[0]} has no CRS, so its scene cannot be found. "
                "Georeference it, or take it out."
            )
        return cls(items, shapely.STRtree(outlines), radiometry)

    def covers(self, outlines: Sequence[shapely.Geometry]) -> np.ndarray:
        """Returns the indices of those outlines, in degrees, that any image reaches into."""
        return np.unique(self.outlines.query(outlines, "intersects")[0])

    def over(
        self, outline: shapely.Geometry, like: xr.Dataset, time: np.datetime64, grid: GeoBox
    ) -> "Layers":
        """Opens the images near an outline, with those nearest in time on top.

        Args:
            outline: The ground to be read, in degrees.
            like: A stack, by whose names the bands are opened.
            time: When its frame was taken.
            grid: The grid to read on.
        """

        def apart_s(index: int) -> float:
            item = self.items[index]
            taken = item.datetime or item.common_metadata.start_datetime
            assert taken is not None
            return abs(taken.timestamp() - int(time.astype("datetime64[s]").astype(int)))

        near = sorted(self.outlines.query(outline.buffer(NEAR_DEG)).tolist())
        layers = []
        for index in sorted(near, key=apart_s):
            image = self._open(index, like)
            overlays = {str(name): Overlay.of(band, grid) for name, band in image.items()}
            for name, overlay in overlays.items():
                check_fineness(name, overlay)
            layers.append(overlays)
        return Layers([str(name) for name in like], layers)

    def _open(self, index: int, like: xr.Dataset) -> xr.Dataset:
        """Opens an image's bands lazily, and once. One without any data has none."""
        key = index, tuple(map(str, like))
        if key not in self._opened:
            try:
                self._opened[key] = open_items([self.items[index]], like, None, self.radiometry)
            except BlankTruthError:
                self._opened[key] = xr.Dataset()
        return self._opened[key]


@dataclass(frozen=True, eq=False)
class Layers:
    """Images on one grid, of which the first that has a pixel shows."""

    bands: Sequence[str]
    images: Sequence[dict[str, Overlay]]  # each by band

    def read(self, window: Window, shift_px: Shift = (0.0, 0.0)) -> Floats:
        """Reads (band, y, x), NaN where no image has data. Pixel p gets the truth at p + shift."""
        pixels = np.full((len(self.bands), *window.shape), np.nan, np.float32)
        for image in self.images:
            for name, plane in zip(self.bands, pixels, strict=True):
                gaps = np.isnan(plane)
                if name in image and gaps.any():
                    plane[gaps] = replace(image[name], shift_px=shift_px).read(window)[gaps]
        return pixels
