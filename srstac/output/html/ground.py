"""Where a window of a result lies on Earth, for the page's coordinates, scale bar and north."""

from math import atan2, degrees

import numpy as np
from odc.geo.geobox import GeoBox
from pyproj import Geod, Transformer

from srstac.schema import Json
from srstac.windows import Window

MESH_CELLS = 8  # across the window; the script interpolates within each
DEGREE_DECIMALS = 6  # about 0.1 m
NORTHWARD_DEG = 1e-4  # a step that is short beside any bend of a meridian


def ground_of(grid: GeoBox, window: Window) -> Json | None:
    """Describes a window's place for viewer.js, or returns None if it has none on Earth.

    The scale is measured on the ellipsoid, as a projection's metres may be far from true.
    """
    if grid.crs is None or not (grid.crs.geographic or grid.crs.projected):
        return None
    to_lonlat = Transformer.from_crs(grid.crs.wkt, "EPSG:4326", always_xy=True)
    affine = grid.transform @ grid.transform.translation(window.left, window.top)
    shares = np.linspace(0, 1, MESH_CELLS + 1)
    cols, rows = np.meshgrid(shares * window.width, shares * window.height)
    xs = affine.a * cols + affine.b * rows + affine.c
    ys = affine.d * cols + affine.e * rows + affine.f
    lons, lats = to_lonlat.transform(xs, ys)
    if not np.isfinite([lons, lats]).all():
        return None
    middle = MESH_CELLS // 2, MESH_CELLS // 2
    lon, lat, col, row = (float(values[middle]) for values in (lons, lats, cols, rows))
    lons = lon + (lons - lon + 180) % 360 - 180  # without a jump at the antimeridian
    beside = to_lonlat.transform(*affine @ (col + 1, row))
    north = to_lonlat.transform(lon, min(lat + NORTHWARD_DEG, 90), direction="INVERSE")
    north_col, north_row = ~affine @ north
    return {
        "lons": lons.round(DEGREE_DECIMALS).tolist(),
        "lats": lats.round(DEGREE_DECIMALS).tolist(),
        "pixelM": Geod(ellps="WGS84").inv(lon, lat, *beside)[2],
        "northDeg": round(degrees(atan2(north_col - col, row - north_row)), 1),  # clockwise
    }
