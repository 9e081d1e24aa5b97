"""Writes the files of an item, each as a task of its own."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import gcd

import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

from srstac.publish.cog import choose_encoding, measure, write_cog
from srstac.publish.item import Json, file_asset, file_stem, raster_asset
from srstac.publish.picture import thumbnail
from srstac.record import Record
from srstac.stack.block_cache import limit_cache
from srstac.stack.model import ATTRIBUTE, PREVIEWS, UNCERTAINTY, grid_of
from srstac.storage import Folder

WRITE_CACHE_BYTES = 64 * 2**20


@dataclass(frozen=True, eq=False)
class AssetWriter:
    result: xr.Dataset
    folder: Folder

    @property
    def rasters(self) -> list[str]:
        previews = [name for name in PREVIEWS if name in self.result.coords]
        return [*map(str, self.result.data_vars), *previews]

    def __iter__(self) -> Iterator[str]:
        """The assets' keys."""
        yield from self.rasters
        yield "thumbnail_" if "thumbnail" in self.rasters else "thumbnail"

    def __call__(self, key: str) -> Json:
        limit_cache(WRITE_CACHE_BYTES)
        with self.folder.workbench() as bench:
            if key in self.rasters:
                (array, grid), path = self._raster(key), bench / f"{self._stem(key)}.tif"
                statistics = measure(array.variable)
                encoding = choose_encoding(array.variable, statistics)
                write_cog(array.variable, grid, encoding, path)
                asset = raster_asset(path, array, grid, encoding, statistics)
            else:
                path = bench / "thumbnail.png"
                thumbnail(self.result).save(path, compress_level=3)
                asset = file_asset(path, "image/png", "thumbnail")
            self.folder.take(path)
        return asset

    def _raster(self, key: str) -> tuple[xr.DataArray, GeoBox]:
        array = self.result[key]
        array = array.transpose(..., "y", "x") if "y" in array.dims else array
        grid = grid_of(array)
        if key != UNCERTAINTY:
            return array, grid
        # It has one value for each input pixel, so the output grid would only repeat them.
        scale = Record.model_validate_json(self.result.attrs[ATTRIBUTE]).scale
        step = gcd(scale, grid.height, grid.width)
        shape, transform = (
            (grid.height // step, grid.width // step),
            grid.transform @ Affine.scale(step),
        )
        return array[..., ::step, ::step], GeoBox(shape, transform, grid.crs)

    def _stem(self, key: str) -> str:
        stems = [file_stem(name).lower() for name in self.rasters]
        is_unique = len(set(stems)) == len(stems)
        return file_stem(key) if is_unique else f"{self.rasters.index(key)}-{file_stem(key)}"
