"""Small synthetic items and catalogs over known pixels."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pystac
import rasterio
import shapely
from affine import Affine
from rasterio.transform import array_bounds
from rasterio.warp import transform_bounds

CRS = "EPSG:32633"
CORNER = (500_025.0, 5_200_035.0)  # off the multiples of a pixel, as in Landsat
START = datetime(2024, 6, 1, 10, tzinfo=UTC)
SENTINEL2 = {"platform": "sentinel-2a", "s2:processing_baseline": "05.10"}
SCALE, OFFSET = 1e-4, -0.1
CLEAR, CLOUD = 4, 9  # SCL classes


def write_raster(path, values, *, gsd=10, corner=CORNER, crs=CRS, **profile):
    """`values` as they are, (y, x) or (band, y, x). `profile` goes to rasterio."""
    values = np.asarray(values).reshape(-1, *np.shape(values)[-2:])
    count, height, width = values.shape
    defaults = {"driver": "GTiff", "transform": Affine(gsd, 0, corner[0], 0, -gsd, corner[1])}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        path, "w", count=count, height=height, width=width, dtype=values.dtype, crs=crs,
        **defaults | profile,
    ) as file:  # fmt: skip
        file.write(values)
    return Path(path)


def make_item(folder, name, bands, *, day=0, gsd=10, corner=CORNER, crs=CRS, properties=SENTINEL2):
    """An item whose files lie in `folder/name`, taken `day` days after START.

    A band is an array, or (array, gsd), or (array, gsd, corner). Floats are reflectance, stored as
    uint16 with a declared scale and offset and NaN as nodata; integers are stored as they are.
    """
    item = pystac.Item(name, None, None, START + timedelta(days=day), dict(properties))
    for key, band in bands.items():
        band = band if isinstance(band, tuple) else (band,)
        values, band_gsd, band_corner = (*band, *(gsd, corner)[len(band) - 1 :])
        fields = {}
        if values.dtype.kind == "f":
            stored = np.clip(np.round((values - OFFSET) / SCALE), 1, 65535)
            values = np.nan_to_num(stored).astype("uint16")
            fields["raster:bands"] = [{"nodata": 0, "scale": SCALE, "offset": OFFSET}]
        path = Path(folder, name, f"{key}.tif")
        write_raster(path, values, gsd=band_gsd, corner=band_corner, crs=crs)
        item.add_asset(key, pystac.Asset(str(path), roles=["data"], extra_fields=fields))
        if item.bbox is None and crs is not None:
            item.bbox = bbox_of(0, 0, *values.shape[-2:], gsd=band_gsd, corner=band_corner, crs=crs)
            west, south, east, north = item.bbox
            ring = [(west, south), (east, south), (east, north), (west, north)]
            item.geometry = shapely.geometry.mapping(shapely.Polygon(ring))
    return item


def bbox_of(top, left, height, width, *, gsd=10, corner=CORNER, crs=CRS):
    """The bbox in degrees around a window of pixels."""
    transform = Affine(gsd, 0, corner[0] + left * gsd, 0, -gsd, corner[1] - top * gsd)
    return list(transform_bounds(crs, "EPSG:4326", *array_bounds(height, width, transform)))


def save_catalog(folder, items):
    """A self-contained static catalog. Returns the path of its catalog.json."""
    catalog = pystac.Catalog("synthetic", "Synthetic frames")
    catalog.add_items([item.clone() for item in items])
    catalog.normalize_hrefs(str(folder))
    catalog.make_all_asset_hrefs_relative()
    catalog.save(pystac.CatalogType.SELF_CONTAINED)
    return Path(folder, "catalog.json")


def write_catalog(folder, frames, **options):
    """A catalog of frame-0, frame-1, ... five days apart. A frame is `make_item`'s `bands`."""
    items = [
        make_item(folder, f"frame-{index}", bands, day=5 * index, **options)
        for index, bands in enumerate(frames)
    ]
    return save_catalog(folder, items)


def reflectance(shape=(40, 50), seed=0):
    """Random values that survive being stored."""
    return np.random.default_rng(seed).integers(200, 4000, shape) / 1e4
