"""Opening a truth, and laying its bands on a result's grid, no blurrier and no sharper.

A pixel of the result stands for the mean of the ground that it covers. Where the truth's pixels
nest in the result's, that is a mean of whole pixels. Elsewhere it is a mean of interpolated
samples, spread so that with the truth's own pixel they are as wide as the result's.
"""

import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import urlsplit

import cv2
import numpy as np
import pystac
import shapely
import xarray as xr
from odc.geo.geobox import GeoBox
from scipy.interpolate import RectBivariateSpline

from srstac.catalog.area import transformer
from srstac.catalog.bands import common_name_of, find_band, labels, stored_bands
from srstac.catalog.items import footprint
from srstac.catalog.search import search
from srstac.catalog.sensors import sensor_of
from srstac.errors import NoFramesError, SrstacError, UsageError
from srstac.imaging import Floats, block_mean, block_repeat, fill_gaps
from srstac.importer.files import holds_images, is_image
from srstac.importer.images import Hints
from srstac.importer.items import image_items
from srstac.io.hrefs import absolute, is_remote, redact
from srstac.plugin import DECIBELS
from srstac.progress import quietly
from srstac.raster.file import mapped
from srstac.raster.grid import extent_of
from srstac.stack.load import load
from srstac.stack.model import StackMetadata, grid_of, read_window
from srstac.stack.results import band_names
from srstac.windows import Window, tiles_of

NOTES = "notes"  # the attribute with what the user should know about the truth
_LOCAL_FILE_ADVICE = "Give the truth (--truth) as a local image file instead."
_UNNAMED = {"gray", "channel1"}
_LOADING_FLAG = re.compile(r"\(--(header|requester-pays|no-mask)\b")

# No measurement of these is on record. Tests hold the resampling to 2% of the detail.
MAX_READ_PIXELS = 2048**2
_TOLERANCE_PX = 1e-3
_MAX_COMB = 4  # a truth with twice as many pixels to the result's is first averaged in blocks
_REACH_PX = 32  # of the interpolation, in the truth's pixels
_HALFWAY_TAPS = np.sinc(np.arange(-23.5, 24)) * np.kaiser(48, 6)  # a windowed sinc
_MAX_CROP = 12  # result pixels: a plain image may have been cut to whole input pixels


class BlankTruthError(UsageError):
    """A truth, or one image of it, has no pixel with data."""


def open_truth(
    place: str | os.PathLike[str],
    like: xr.Dataset,
    *,
    bands: Sequence[str] = (),
    radiometry: tuple[float, float] | None = None,
    nodata: float | None = None,
) -> xr.Dataset:
    """Opens the bands that a truth shares with `like`: lazily, by its names, on their own grids.

    Args:
        place: An image file, a folder of its bands, a STAC item or catalog, or a simulation.
        like: A result, or the stack that it will be made from.
        bands: The names of a file's bands, in order.
        radiometry: (scale, offset) in place of what the truth declares.
        nodata: The stored value of a file's missing pixels.
    """
    items = truth_items(place, Hints(bands=tuple(bands), nodata=nodata))
    items, area = _near(items, like[band_names(like)[0]])
    return open_items(items, like, area, radiometry)


def truth_items(place: str | os.PathLike[str], hints: Hints) -> list[pystac.Item]:
    """Lists the items of anything that `open_truth` takes."""
    with advising_instead(_LOCAL_FILE_ADVICE):
        return _items(os.fspath(place), hints)


def open_items(
    items: list[pystac.Item],
    like: xr.Dataset,
    area: list[float] | None,
    radiometry: tuple[float, float] | None,
) -> xr.Dataset:
    """Does the work of `open_truth` for one acquisition of these items, in a bbox or whole."""
    wanted = {name: like[name].attrs.get("common_name") for name in band_names(like)}
    decibels = any(like[name].attrs.get("units") == DECIBELS for name in wanted)
    with advising_instead(_LOCAL_FILE_ADVICE):
        own_names, notes = _own_names(items[-1], wanted)
        stack = _load(
            items, list(own_names.values()), bbox=area, radiometry=radiometry, decibels=decibels
        )
    notes += [f"On the truth: {_in_our_flags(text)}" for text in StackMetadata.of(stack).warnings]
    if len(items) > 1:
        notes.append(f"Of {len(items)} items, the truth is the acquisition {stack['id'].item()}.")
    return xr.Dataset({name: stack[own] for name, own in own_names.items()}, attrs={NOTES: notes})


@contextmanager
def advising_instead(advice: str) -> Iterator[None]:
    """Replaces an error's advice to log in or to turn the mask off, where neither can be done."""
    try:
        yield
    except SrstacError as error:
        if flag := _LOADING_FLAG.search(str(error)):
            cause, _, _ = flag.string[: flag.start()].rpartition(". ")
            error.args = (f"{cause}. {advice}",)
        raise


def _load(items: list[pystac.Item], bands: list[str], **options: Any) -> xr.Dataset:
    """Loads one frame quietly.

    The loader's warnings would seem to be about the result, and so become notes.
    """
    try:
        with quietly():
            return load(items, bands, max_frames=1, **options).isel(time=0)
    except NoFramesError:
        raise BlankTruthError(
            "The truth has no pixels with data: all are nodata or masked. Give another."
        ) from None


def _in_our_flags(text: str) -> str:
    """Rewrites the flags in a loader's message as those that apply to a truth."""
    return re.sub(r"--(bands|radiometry)\b", r"--truth-\1", text)


def _items(place: str, hints: Hints) -> list[pystac.Item]:
    if is_remote(place) and is_image(Path(PurePosixPath(urlsplit(place).path).name)):
        raise UsageError(f"{redact(place)} is a remote image. Download it, or give its STAC item.")
    if holds_images(place):
        try:
            return image_items(place, hints)
        except UsageError as error:
            raise UsageError(_in_our_flags(str(error))) from None
    if hints != Hints():
        raise UsageError(
            "A truth's bands and nodata (--truth-bands and --truth-nodata) are for image files, "
            "not for items."
        )
    items = list(search(place))
    if items[0].properties.get("srstac:simulated"):  # its frames, which are never the truth
        return list(search(absolute("./truth.json", items[0].self_href)))
    return items


def _near(
    items: list[pystac.Item], band: xr.DataArray
) -> tuple[list[pystac.Item], list[float] | None]:
    """Picks the items that may show the band's ground, and its bbox if several need joining."""
    grid = grid_of(band)
    if grid.crs is None or any(footprint(item) is None for item in items):
        return items, None
    outline = extent_of(grid).lonlat
    near = [item for item in items if outline.intersects(footprint(item))]
    if not near:
        here, there = (_place(shape) for shape in (outline, footprint(items[0])))
        raise UsageError(
            f"The truth lies at {there} and the result at {here}, so they do not overlap. "
            "Give a truth of the same ground, or correct its CRS."
        )
    if len(near) == 1:
        return near, None
    return near, list(outline.bounds)


def _place(shape: shapely.Geometry) -> str:
    """Says where a shape in longitude and latitude lies, such as 45.100°N 15.007°E."""
    centre = shape.representative_point()
    north_or_south = "S" if centre.y < 0 else "N"
    east_or_west = "W" if centre.x < 0 else "E"
    return f"{abs(centre.y):.3f}°{north_or_south} {abs(centre.x):.3f}°{east_or_west}"


def _own_names(
    item: pystac.Item, wanted: dict[str, str | None]
) -> tuple[dict[str, str], list[str]]:
    """Returns the truth's name for each of the result's bands that it has, and notes.

    `wanted` has the common name of each of the result's bands.
    """
    stored, sensor = stored_bands(item), sensor_of(item)
    offered = labels(stored)

    def own_name(name: str, common_name: str | None) -> str | None:
        if common_name and find_band(stored, sensor, common_name):
            return common_name
        band = find_band(stored, sensor, name)
        if not band:
            return None
        if common_name and common_name_of(band, sensor) not in (None, common_name):
            return None  # B5 is red edge for one sensor and near infrared for another
        return name

    own_names = {name: own_name(name, common) for name, common in wanted.items()}
    found = {name: own for name, own in own_names.items() if own}
    if not found and len(wanted) == len(offered) == 1 and offered[0] in _UNNAMED:
        return dict.fromkeys(wanted, offered[0]), []
    if not found:
        raise UsageError(
            f"The result has {', '.join(wanted)} and the truth has {', '.join(offered)}. "
            "Give a truth with the same bands, or name a file's bands in order (--truth-bands)."
        )
    missing = ", ".join(name for name in wanted if name not in found)
    if missing:
        return found, [f"The truth has no {missing}, so the scores leave that out."]
    return found, []


@dataclass(frozen=True, eq=False)
class Overlay:
    """One band of a truth, read from its `own` grid `onto` the result's."""

    band: xr.Variable
    own: GeoBox
    onto: GeoBox
    shift_px: tuple[float, float] = (0.0, 0.0)  # pixel p of `onto` gets the truth at p + shift

    @classmethod
    def of(cls, band: xr.DataArray, onto: GeoBox) -> "Overlay":
        own = grid_of(band)
        if not (own.crs and onto.crs):
            own = _laid_on(own, onto)
        return cls(band.variable, own, onto)

    @cached_property
    def steps_px(self) -> Floats:
        """How many of the truth's pixels span one of the result's, down and across."""
        rows, cols = self._positions(*(np.array([0.0, 1]) + n // 2 for n in self.onto.shape.yx))
        down, across = ([axis[at] - axis[0, 0] for axis in (rows, cols)] for at in ((1, 0), (0, 1)))
        return np.array([np.hypot(*down), np.hypot(*across)])

    @cached_property
    def nesting(self) -> tuple[int, int, int] | None:
        """The truth's row and column at the result's corner, and the ratio of their pixels."""
        if not np.isfinite(self.steps_px).all():
            return None
        edges = [np.linspace(0, size, 3) for size in self.onto.shape.yx]
        rows, cols = self._positions(*edges)
        top, left = round(rows[0, 0]), round(cols[0, 0])
        step = round(self.steps_px[0])
        errors = rows - top - step * edges[0][:, None], cols - left - step * edges[1]
        if np.abs(errors).max() < _TOLERANCE_PX:
            return top, left, step
        return None

    def read(self, window: Window) -> Floats:
        """Reads a (y, x) window of the result's grid, NaN where the truth has a gap or ends."""
        side = max(math.isqrt(int(MAX_READ_PIXELS / self.steps_px.prod())), 1)
        plane = np.empty(window.shape, np.float32)
        for part in tiles_of(window, side):
            plane[part.slices()] = self._averaged(part.moved(*window.origin))
        return plane

    def _averaged(self, window: Window) -> Floats:
        """Returns the truth's mean in each pixel of a window."""
        top, left, height, width = window
        if self.nesting is None:
            return self._resampled(window)
        row, col, step = self.nesting
        fine = Window(row + top * step, col + left * step, height * step, width * step)
        blocks = read_window(self.band, fine).reshape(height, step, width, step)
        return np.asarray(blocks.mean(axis=(1, 3)))

    def _resampled(self, window: Window) -> Floats:
        """Returns those means where the pixels do not nest, from interpolated samples."""
        rows, cols = np.arange(window.height) + 0.5, np.arange(window.width) + 0.5
        nodes = np.linspace(-1, window.height + 1, 5), np.linspace(-1, window.width + 1, 5)
        exact = self._positions(nodes[0] + window.top, nodes[1] + window.left)
        total = np.zeros(window.shape, np.float32)
        if not np.isfinite(exact).all():  # beyond the reach of the truth's projection
            return total + np.nan
        block = max(int(self.steps_px.min() // _MAX_COMB), 1)
        exact /= block
        top, left = (math.floor(axis.min()) - _REACH_PX for axis in exact)
        bottom, right = (math.ceil(axis.max()) + _REACH_PX for axis in exact)
        needed = Window(top, left, bottom - top, right - left).scaled(block)
        if needed.overlap(Window(0, 0, *self.band.shape)).is_empty:
            return total + np.nan
        source = block_mean(read_window(self.band, needed), block)
        zoom = 1
        if self.steps_px.min() < 2:  # a finer truth has nothing up there to lose
            zoom = 2
            source = _doubled(source)
        row_at, col_at = (
            RectBivariateSpline(*nodes, zoom * (axis - start - 0.5))
            for axis, start in zip(exact, (top, left), strict=True)
        )
        samples = list(product(*map(_comb, self.steps_px / block)))
        for dy, dx in samples:
            x, y = (at(rows + dy, cols + dx).astype(np.float32) for at in (col_at, row_at))
            total += cv2.remap(source, x, y, cv2.INTER_LANCZOS4)
        return total / len(samples)

    def _positions(self, rows: Floats, cols: Floats) -> Floats:
        """Returns where points of the result lie in the truth, from its outer corner.

        The shape is (2, row, column).
        """
        dy, dx = self.shift_px
        x, y = mapped(self.onto.transform, *np.meshgrid(cols + dx, rows + dy))
        if self.own.crs != self.onto.crs:
            x, y = transformer(str(self.onto.crs), str(self.own.crs)).transform(x, y)
        with np.errstate(invalid="ignore"):
            return np.stack(mapped(~self.own.transform, x, y)[::-1])


def _doubled(plane: Floats) -> Floats:
    """Puts a sample halfway between each two, since Lanczos alone would dim the finest detail."""
    gaps = cv2.dilate(np.isnan(plane).view(np.uint8), np.ones((5, 5), np.uint8))
    doubled = fill_gaps(plane)
    taps = _HALFWAY_TAPS[None] / _HALFWAY_TAPS.sum()
    for _ in range(2):
        halfway = cv2.sepFilter2D(doubled, -1, taps, np.ones(1), anchor=(taps.size // 2 - 1, 0))
        doubled = np.stack([doubled, halfway], axis=2).reshape(len(doubled), -1).T.copy()
    return np.where(block_repeat(gaps, 2), np.nan, doubled)


def _comb(step_px: float) -> Floats:
    """Returns places within a result pixel, of variance (1 − 1 / step²) / 12.

    The truth's own pixel adds the rest.
    """
    count = math.ceil(step_px - _TOLERANCE_PX)
    if count <= 1:
        return np.zeros(1)
    spacing = math.sqrt((1 - step_px**-2) / (count**2 - 1))
    return (np.arange(count) - (count - 1) / 2) * spacing


def _laid_on(own: GeoBox, onto: GeoBox) -> GeoBox:
    """Returns the grid of a truth that no shared CRS ties to the result."""
    is_placed = own.transform.c != 0 or own.transform.f != 0  # by a world file, say
    as_it_says = GeoBox(own.shape, own.transform, onto.crs)
    if is_placed and as_it_says.extent.intersects(onto.extent):
        return as_it_says
    sizes, result_sizes = np.array(own.shape.yx), np.array(onto.shape.yx)
    ratios = sizes / result_sizes
    spare = sizes / max(int(ratios.min()), 1) - result_sizes
    if ratios.min() >= 1 and spare.max() < _MAX_CROP:
        ratios[:] = int(ratios.min())
    elif abs(ratios[0] / ratios[1] - 1) * result_sizes.min() > 1:
        raise UsageError(
            f"Without a CRS for both, the truth has to show exactly the result's ground, but it is "
            f"{own.width} × {own.height} pixels and the result {onto.width} × {onto.height}. "
            "Cut it to match, or georeference both."
        )
    return GeoBox(own.shape, onto.transform @ onto.transform.scale(*1 / ratios[::-1]), onto.crs)
