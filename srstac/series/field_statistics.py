"""`fields`: the mean of each polygon on each date."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from srstac.catalog.aoi import path_of
from srstac.cores import map_on_cores
from srstac.errors import UsageError
from srstac.progress import counted
from srstac.series.cover import SUMS, Cover, pixels_around
from srstac.series.dates import DatedResults, new_file
from srstac.series.polygons import Polygons
from srstac.series.tables import FieldTable, write_csv, write_geoparquet
from srstac.stack.lazy import CHUNK_PX
from srstac.stack.model import UNCERTAINTY
from srstac.windows import Tiling, Window

logger = logging.getLogger(__name__)

_WRITERS = {".csv": write_csv, ".parquet": write_geoparquet, ".geoparquet": write_geoparquet}
TILE_PX = CHUNK_PX  # so that a tile is one chunk of a cube
BATCH_PIXELS = 4 * TILE_PX**2  # in the boxes of the polygons that are measured at once: 64 MB


def fields(
    result: str | Path,
    polygons: Any,
    out: str | Path,
    *,
    bands: str | Sequence[str] | None = None,
    overwrite: bool = False,
) -> None:
    """Writes a table with each band's mean, spread and uncertainty, for each polygon and date.

    A pixel counts by the share of it that the polygon covers. Every polygon has a row for every
    date, with empty figures where it has no clear pixel.

    Args:
        result: What `run` wrote: an item, a single file, a series, a grid or a cube. A path or URL.
        polygons: A file, or anything else that `aoi` takes in `run`. Attributes become columns.
        out: The table, NAME.csv or, for GeoParquet, NAME.parquet. A path or a bucket's URL.
        bands: The bands to measure, as a list or with commas. By default, all.
        overwrite: Whether to replace an existing table.

    >>> (done,) = srstac.run(SAMPLE, "sharp", bands="swir16", method="bicubic")
    >>> srstac.fields("sharp", done.item.geometry, "fields.csv")
    >>> open("fields.csv").read().count("swir16_mean")
    1
    """
    write = _WRITERS.get(Path(out).suffix.lower())
    if not write:
        raise UsageError(f"The name {out} does not tell the format. End it in .csv or .parquet.")
    results = DatedResults.at(result)
    if results.grid.crs is None:
        raise UsageError(
            f"{result} has no CRS, so no polygon can be placed on it. Georeference its input."
        )
    names = list(dict.fromkeys(results.chosen_bands(bands)))
    source = path_of(polygons)
    inputs = [*results.files, str(source)] if source else results.files
    with new_file(out, inputs, overwrite) as draft:
        given = Polygons.read(polygons)
        shapes, notes = given.on(results.grid)
        figures = _figures(_sums(shapes, results, names), shapely.area(shapes), names)
        write(FieldTable(given, notes, [date.start for date in results.dates], figures), draft)
    if remarks := Counter(filter(None, notes)):
        listed = "; ".join(f"{count:,} {note}" for note, count in remarks.items())
        logger.warning("The table has notes on some polygons: %s.", listed)
    dates = counted(len(results.dates), "date")
    logger.info("Wrote %s on %s to %s", counted(len(notes), "polygon"), dates, out)


def _sums(shapes: np.ndarray, results: DatedResults, bands: Sequence[str]) -> np.ndarray:
    """Adds up (band, polygon, date, sum), a tile at a time. Shapes are in pixels, or None."""
    sums = np.zeros((len(bands), len(shapes), len(results.dates), len(SUMS)))

    def add(members: list[int], window: Window, cover: Cover, index: int) -> None:
        date = results.dates[index]
        is_filled = date.is_filled(window)
        for band, band_sums in zip(bands, sums, strict=True):
            values = date.read(band, window)
            values[is_filled] = np.nan  # they were not measured on this date
            uncertainty = date.read(band, window, UNCERTAINTY)
            band_sums[members, index] += cover.sums(values, uncertainty)

    for members, window in _batches(shapes, results.grid.shape.yx):
        cover = Cover.of(shapes[members], window)
        map_on_cores(partial(add, members, window, cover), range(len(results.dates)))
    return sums


def _batches(shapes: np.ndarray, grid_shape: tuple[int, int]) -> Iterator[tuple[list[int], Window]]:
    """Yields the polygons that meet each tile, and the part of the tile that holds them.

    Where many polygons overlap, they come in several batches.
    """
    tiling = Tiling(grid_shape, (TILE_PX, TILE_PX))
    whole = Window(0, 0, *grid_shape)
    boxes_by_tile = defaultdict(list)
    for index, shape in enumerate(shapes):
        if shape is not None:
            box = pixels_around(shape).overlap(whole)
            for tile in tiling.touching(box):
                boxes_by_tile[tile].append((index, box.overlap(tile)))
    for boxes in boxes_by_tile.values():
        members: list[int] = []
        pixel_count = 0
        for index, box in boxes:
            if not members:
                window = box
            members.append(index)
            window = window.hull(box)
            pixel_count += box.height * box.width
            if pixel_count >= BATCH_PIXELS:
                yield members, window
                members = []
                pixel_count = 0
        if members:
            yield members, window


def _figures(sums: np.ndarray, areas_px: np.ndarray, bands: Sequence[str]) -> dict[str, np.ndarray]:
    """Returns the table's figures by column, each (polygon, date).

    The mean of the pixels' uncertainties is the mean's own if their errors all go one way. No
    other correlation between them makes it larger.
    """
    least_clear_px = sums[..., SUMS.index("weight")].min(axis=0)
    clear_share = np.nan_to_num(least_clear_px / areas_px[:, None]).clip(max=1)
    figures = {"clear_share": clear_share.astype(np.float32)}
    for band, band_sums in zip(bands, sums, strict=True):
        with np.errstate(invalid="ignore"):  # where no pixel is clear
            _, mean, square, uncertainty = np.moveaxis(band_sums / band_sums[..., :1], -1, 0)
        spread = np.sqrt((square - mean**2).clip(0))
        for name, values in {"mean": mean, "std": spread, "uncertainty": uncertainty}.items():
            figures[f"{band}_{name}"] = values.astype(np.float32)
    return figures
