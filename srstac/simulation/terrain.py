"""The heights under a multi-angle simulation."""

from pathlib import Path

import numpy as np
import pyproj
import rasterio
from odc.geo.geobox import GeoBox
from rasterio.errors import RasterioError
from rasterio.warp import Resampling, reproject
from scipy import ndimage

from srstac.errors import ReadError, UsageError
from srstac.imaging import Floats
from srstac.simulation.optics import patches

HILL_HEIGHT_PX, HILL_WIDTH_PX = 0.2, 12  # in coarse pixels: as 300 m of relief is to MISR
MAX_VOID_SHARE = 0.2


def heights_px(dem: Path | None, grid: GeoBox, scale: int, rng: np.random.Generator) -> Floats:
    """Above their mean, in pixels of `grid`. Without a DEM, made-up hills."""
    if dem is None:
        return HILL_HEIGHT_PX * scale * patches(grid.shape.yx, HILL_WIDTH_PX * scale, rng)
    metres = _read(dem, grid)
    voids = np.isnan(metres)
    if voids.mean() > MAX_VOID_SHARE:
        raise UsageError(
            f"{dem} has heights for {1 - voids.mean():.0%} of the image. Give a DEM that covers "
            "it, or leave --dem out for made-up hills."
        )
    nearest = ndimage.distance_transform_edt(voids, return_distances=False, return_indices=True)
    metres = metres[*nearest]
    return np.asarray((metres - metres.mean()) / _row_height_m(grid))


def _read(dem: Path, grid: GeoBox) -> Floats:
    metres = np.full(grid.shape.yx, np.nan, np.float32)
    try:
        with rasterio.open(dem) as file:
            if not (file.crs and grid.crs):
                raise UsageError(
                    f"{'The image' if file.crs else dem} has no CRS, so the DEM cannot be laid "
                    "under the image. Georeference it, or leave --dem out for made-up hills."
                )
            reproject(
                rasterio.band(file, 1), metres, dst_transform=grid.transform, dst_crs=grid.crs.wkt,
                dst_nodata=np.nan, resampling=Resampling.cubic,
            )  # fmt: skip
            return metres * np.float32(file.scales[0])
    except RasterioError as error:
        raise ReadError(f"Cannot read the DEM {dem}: {error} Give a GeoTIFF of metres.") from None


def _row_height_m(grid: GeoBox) -> float:
    row, column = grid.height // 2, grid.width // 2
    above, below = (grid[r, column].extent.centroid.to_crs(4326).coords[0] for r in (row - 1, row))
    return float(pyproj.Geod(ellps="WGS84").inv(*above, *below)[2])
