"""One band of one file as physical values."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from srstac.catalog.conversion import Conversion, Pixels
from srstac.catalog.missing import RUN_PX, in_runs, is_coded
from srstac.catalog.sensors import MaskProfile, clearness
from srstac.raster.file import Raster
from srstac.windows import Window

# No measurement is on record for these.
_SAMPLE_PIXELS = 256  # the side of a window that is sampled
_ALPHA_SHARE = 0.9  # a true alpha band is fully opaque or transparent in more than this share
_SLIVER_PIXELS = 1e-3  # an overlap with a mask's pixel that is too thin to count
_REMEMBERED_WINDOWS = 512  # of masks: one for each frame and thread, as bands ask for them in turn


@dataclass(frozen=True)
class Plane:
    """One band of a file, as stored."""

    raster: Raster
    index: int
    nodata: tuple[float, ...] = ()
    codes: tuple[float, ...] = ()  # its product's, for saturation and defects
    alpha: int | None = None  # the band that holds its transparency
    may_have_collar: bool = False  # nothing says what is missing, so long runs of black are

    def read(self, rows: slice, cols: slice) -> tuple[NDArray[Any], Any]:
        """Returns the stored values (y, x) of a window, and where they are missing."""
        stored, hidden = self.raster.read(self.index, rows, cols)
        missing = is_coded(stored, (*self.nodata, *self.codes))
        window = Window.of(rows, cols)
        if self.alpha:
            missing |= self.raster.blocks.read(self.alpha, window) == 0
        if self.may_have_collar and not stored.all():
            around = window.grown(RUN_PX - 1).overlap(Window(0, 0, *self.raster.shape))
            bands = {self.index, *self.raster.blocks.together} - {self.raster.alpha}
            black = [self.raster.blocks.read(i, around) == 0 for i in bands or [self.index]]
            missing |= in_runs(np.logical_and.reduce(black))[window.slices(around)]
        return stored, missing | hidden

    def fetch_ahead(self, rows: slice, cols: slice) -> None:
        self.raster.blocks.fetch_ahead(self.index, Window.of(rows, cols))

    @property
    def data_type(self) -> str:
        return self.raster.bands[self.index - 1].dtype

    def within(self, focus: Window) -> "Plane":
        """Returns the same plane, for a reader who wants little else than this window."""
        blocks = replace(self.raster.blocks, focus=focus)
        return replace(self, raster=replace(self.raster, blocks=blocks))

    def sample(self) -> NDArray[Any]:
        """Returns the valid values from the first of a few windows that has some."""
        height, width = self.raster.shape
        for down, across in ((2, 2), (1, 1), (3, 3), (1, 3), (3, 1)):
            stored, missing = self.read(_around(height, down / 4), _around(width, across / 4))
            valid: NDArray[Any] = stored[~missing]
            if valid.size:
                break
        return valid


@dataclass(frozen=True, eq=False)
class MaskLayer:
    """A file's band of cloud and fill codes, with the profile that says what they mean."""

    plane: Plane
    mask: MaskProfile
    warning: str | None = None
    further: tuple["MaskLayer", ...] = ()  # local masks that hide pixels too

    def fetch_ahead(self, rows: slice, cols: slice) -> None:
        self.plane.fetch_ahead(rows, cols)

    def under(self, transform: Affine, rows: slice, cols: slice) -> tuple[slice, slice]:
        """Returns its rows and columns under a window of another file."""
        return _under(self, transform, range(rows.start, rows.stop), range(cols.start, cols.stop))

    def taps(self, transform: Affine, rows: range, cols: range) -> list[NDArray[np.intp]]:
        """Returns its rows and its columns, each as (tap, pixel), under another file's pixels."""
        to_mask = ~self.plane.raster.transform @ transform
        height, width = self.plane.raster.shape
        return [_taps(rows, to_mask.e, to_mask.f, height), _taps(cols, to_mask.a, to_mask.c, width)]

    def read(self, rows: slice, cols: slice) -> Pixels:
        """Returns 1 where the ground is clear, 0 where it is cloudy, and NaN where it is unseen."""
        return clearness(self.mask, self.plane.raster.read(self.plane.index, rows, cols)[0])

    def hides(self, raster: Raster, rows: slice, cols: slice) -> Any:
        """Flags the pixels in a window of another file that overlap anything but clear ground.

        If none does, it returns a plain False.
        """
        down, across = range(rows.start, rows.stop), range(cols.start, cols.stop)
        bits = _hidden_bits(self, raster.transform, down, across)
        hidden: Any = False
        if bits is not None:
            hidden = np.unpackbits(bits, axis=1, count=len(across)).view(bool)
        for mask in self.further:
            hidden = hidden | mask.hides(raster, rows, cols)
        return hidden


@dataclass(frozen=True)
class BandLayer:
    """A file's band in physical values, which are NaN where they are missing or masked."""

    plane: Plane
    conversion: Conversion
    mask: MaskLayer | None = None

    @property
    def planes(self) -> list[Plane]:
        return [self.plane, self.mask.plane] if self.mask else [self.plane]

    def fetch_ahead(self, rows: slice, cols: slice) -> None:
        self.plane.fetch_ahead(rows, cols)
        if self.mask is not None:
            self.mask.fetch_ahead(*self.mask.under(self.plane.raster.transform, rows, cols))

    def read(self, rows: slice, cols: slice) -> Pixels:
        stored, missing = self.plane.read(rows, cols)
        if self.mask is not None:
            missing = missing | self.mask.hides(self.plane.raster, rows, cols)
        with np.errstate(over="ignore", invalid="ignore"):  # nodata may not fit float32
            values = self.conversion(stored, rows, cols)
        np.copyto(values, np.nan, where=missing)
        return values


FileLayer = BandLayer | MaskLayer


@lru_cache(maxsize=_REMEMBERED_WINDOWS)
def _under(layer: MaskLayer, transform: Affine, rows: range, cols: range) -> tuple[slice, slice]:
    taps = layer.taps(transform, rows, cols)
    down, across = (slice(int(axis.min()), int(axis.max()) + 1) for axis in taps)
    return down, across


@lru_cache(maxsize=_REMEMBERED_WINDOWS)
def _hidden_bits(
    layer: MaskLayer, transform: Affine, rows: range, cols: range
) -> NDArray[np.uint8] | None:
    """Returns the flags of `MaskLayer.hides`, packed along each row, or None if none is set."""
    taps_y, taps_x = layer.taps(transform, rows, cols)
    top, left = int(taps_y.min()), int(taps_x.min())
    hidden = layer.read(slice(top, int(taps_y.max()) + 1), slice(left, int(taps_x.max()) + 1)) != 1
    if not hidden.any():
        return None
    hidden = np.logical_or.reduce([hidden.take(taps - left, 1) for taps in taps_x])
    return np.packbits(np.logical_or.reduce([hidden.take(taps - top, 0) for taps in taps_y]), 1)


def looks_like_alpha(raster: Raster) -> bool:
    """Tells whether the band tagged as alpha is transparency. In a GeoTIFF it may be data."""
    assert raster.alpha is not None
    if raster.blocks.driver != "GTiff":
        return True
    values = Plane(raster, raster.alpha).sample()
    return bool(np.isin(values, (0, values.max(initial=0))).mean() > _ALPHA_SHARE)


def _taps(window: range, step: float, start: float, size: int) -> NDArray[np.intp]:
    """Returns the mask pixels that each pixel overlaps along one axis, as (tap, pixel)."""
    edges = np.arange(window.start, window.stop + 1) * step + start
    first = np.floor(np.minimum(edges[:-1], edges[1:]) + _SLIVER_PIXELS).astype(np.intp)
    last = np.ceil(np.maximum(edges[:-1], edges[1:]) - _SLIVER_PIXELS).astype(np.intp) - 1
    taps: NDArray[np.intp] = first + np.arange(max((last - first).max(), 0) + 1)[:, None]
    return np.minimum(taps, last).clip(0, size - 1)


def _around(size: int, share: float) -> slice:
    """Returns the span to sample around a point that lies at this share of an axis."""
    start = max(int(size * share) - _SAMPLE_PIXELS // 2, 0)
    return slice(start, min(start + _SAMPLE_PIXELS, size))
