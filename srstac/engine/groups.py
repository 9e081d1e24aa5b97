"""A stack's bands by grid, and the windows of them that a run learns from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product
from math import ceil
from uuid import uuid4

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.cores import map_on_cores
from srstac.errors import ReadError, UsageError
from srstac.imaging import Floats, Psf, crop
from srstac.imaging.registration import Samples
from srstac.plugin import Band
from srstac.stack.band_files import BandFiles
from srstac.stack.model import grid_of, read_window, refine
from srstac.windows import Window

# No measurement of these is on record.
WINDOW_PX = 128  # about the side of a sample window
LARGE_SCENE_PX = 4096  # a longer side has 5 regions, and a shorter one 3
TRIES_PER_REGION = 5
CLEAR_ENOUGH = 0.5  # a window with more than this share of data ends the search in its region
AT_ONCE_PX = 1536  # windows that fit in such a square are downloaded as one
KEPT_MARGIN_PX = 3  # around a sample window; a frame that is further off has it read again


@dataclass(frozen=True, eq=False)
class BandGroup:
    """Bands that share a grid, for some of the stack's frames."""

    bands: Sequence[Band]
    variables: Sequence[xr.Variable]
    files: Sequence[BandFiles | None]  # by band, where they are known
    grid: GeoBox
    grid_offsets_px: Floats  # (frame of the stack, 2)
    frames: Sequence[int]  # indices into the stack
    kept: Mapping[Window, Mapping[int, Floats]] = field(default_factory=dict)  # by frame
    key: str = field(default_factory=lambda: uuid4().hex)  # tells these pixels from all others

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.height, self.grid.width

    @property
    def readable(self) -> Window:
        """The scene, and around a cell of a grid what can be read of its neighbours."""
        files = self.files[0]
        margin_px = files.reader.margin_px if files else 0
        return Window(0, 0, *self.shape).grown(margin_px)

    def only(self, frames: Sequence[int]) -> "BandGroup":
        """Returns the same bands with these frames of the stack."""
        return replace(self, frames=list(frames))

    def only_band(self, index: int) -> "BandGroup":
        """Returns the same frames with this one band."""
        bands, variables, files = self.bands[index], self.variables[index], self.files[index]
        return replace(self, bands=[bands], variables=[variables], files=[files], kept={})

    def read(self, window: Window) -> Floats:
        """Reads (frame, band, y, x). It is NaN beyond the scene, unless that is a grid's cell."""
        frames = list(self.frames)
        for around, pixels in self.kept.items():
            if around.overlap(window) == window:
                return np.stack([pixels[frame][:, *window.slices(around)] for frame in frames])
        self.fetch_ahead([window])
        bands = []
        for variable, files in zip(self.variables, self.files, strict=True):
            if files and files.reader.margin_px:  # a cell's stack, which no user has held
                bands.append(files.window(frames, window))
            else:
                bands.append(read_window(variable[frames], window))
        return np.stack(bands, 1)

    def read_unresampled(self, window: Window) -> Floats | None:
        """Reads the files' own samples and their y and x offsets, as (3, frame, band, y, x).

        They are as in `BandReader.unresampled`. Returns None unless every band has them.
        """
        bands = [files.unresampled(self.frames, window) for files in self.files if files]
        found = [band for band in bands if band is not None]
        if len(found) < len(self.files):
            return None
        return np.stack(found, 2)

    def matches_its_files(self, windows: Sequence[Window]) -> bool:
        """Tells whether the files can be read, and have the pixels that these windows show."""
        known = [files for files in self.files if files]
        if len(known) < len(self.files):
            return False
        for window in windows:
            shown = self.read(window)
            try:
                loaded = np.stack([files.window(self.frames, window) for files in known], 1)
            except ReadError:
                return False
            if not (np.isnan(shown) | (shown == loaded)).all():
                return False
        return True

    def fetch_ahead(self, windows: Sequence[Window]) -> None:
        """Starts to download what these windows need."""
        if len(windows) > 1:
            hull = reduce(Window.hull, windows)
            if max(hull.shape) <= AT_ONCE_PX:
                windows = [hull]  # the tiles need it all, and neighbouring blocks share a request
        for window, files in product(windows, filter(None, self.files)):
            files.fetch_ahead(self.frames, window)

    def at_corner_of(self, coarser: "BandGroup") -> "BandGroup":
        """Moves the grid to the corner of a coarser one.

        Its inset, such as that of Landsat's pan, becomes an offset of all its frames.
        """
        ratio, inset = self.nesting_in(coarser)
        if not any(inset):
            return self
        grid = refine(coarser.grid, ratio)
        return replace(self, grid=grid, grid_offsets_px=self.grid_offsets_px + inset)

    def nesting_in(self, coarser: "BandGroup") -> tuple[int, tuple[float, float]]:
        """Returns how many of these pixels span one of the other's, and their inset.

        The inset is (down, across), in these pixels.
        """
        relative = ~self.grid.transform @ coarser.grid.transform
        ratio = round(relative.a)
        if ratio < 1 or not np.allclose([relative.a, relative.e], ratio, rtol=1e-4):
            raise UsageError(
                f"The pixels of {self.bands[0].name!r} do not divide those of "
                f"{coarser.bands[0].name!r} evenly. Run these bands separately."
            )
        return ratio, (-round(relative.f, 4), -round(relative.c, 4))


def group_bands(
    stack: xr.Dataset, names: Sequence[str], psfs: Mapping[str, Psf]
) -> list[BandGroup]:
    """Returns one group for each grid of these bands, the finest first.

    Bands that are taken as wide samples have a group of their own, after the others of their grid.
    """
    kinds = {name: (stack[name].dims, stack[name].attrs.get("sample_px", 0)) for name in names}
    groups = []
    for dims, sample_px in sorted(dict.fromkeys(kinds.values()), key=lambda kind: kind[1]):
        arrays = {name: stack[name] for name in names if kinds[name] == (dims, sample_px)}
        bands = [
            Band(name, x.attrs.get("common_name"), x.attrs.get("units"), psfs[name], sample_px or 1)
            for name, x in arrays.items()
        ]
        frames = range(stack.sizes["time"])
        offsets = [stack.coords.get(f"offset_{dim}", np.zeros(len(frames))) for dim in dims[1:]]
        variables = [array.variable for array in arrays.values()]
        grid = grid_of(stack[bands[0].name])
        files = [BandFiles.of(array) for array in arrays.values()]
        groups.append(BandGroup(bands, variables, files, grid, np.column_stack(offsets), frames))
    return sorted(groups, key=lambda group: abs(group.grid.transform.a))


def regions(shape: tuple[int, int]) -> list[list[Window]]:
    """Cuts the scene into 3 × 3 regions, or 5 × 5 if it is large.

    Each region is a list of its windows, the central first.
    """
    size = [n // max(1, round(n / WINDOW_PX)) for n in shape]
    parts = []
    for scene_px, window_px in zip(shape, size, strict=True):
        starts = np.arange(scene_px // window_px) * window_px
        count = 5 if scene_px > LARGE_SCENE_PX else 3
        parts.append(np.array_split(starts, min(len(starts), count)))

    def central_first(rows: np.ndarray, cols: np.ndarray) -> list[Window]:
        windows = [Window(int(top), int(left), *size) for top, left in product(rows, cols)]
        return sorted(windows, key=lambda w: np.hypot(w.top - rows.mean(), w.left - cols.mean()))

    return [central_first(rows, cols) for rows, cols in product(*parts)]


def clear_shares(group: BandGroup) -> Floats:
    """Returns for each frame the share of pixels with data in the central windows."""
    windows = [region[0] for region in regions(group.shape)]
    group.fetch_ahead(windows)
    return np.asarray(np.mean([_clear(group.read(w)) for w in windows], axis=0))


def clear_windows(group: BandGroup, frame: int) -> list[Window]:
    """Finds a window in each region where this frame has data, or none if it has none at all.

    The group's other frames start to download, as they will be read in the same places.
    """
    alone = group.only([frame])

    def best_of(windows: list[Window], enough: float) -> Window | None:
        best, best_share = None, 0.0
        for window in windows:
            share = _clear(alone.read(window))[0]
            if share > best_share:
                best, best_share = window, share
            if share > enough:
                break
        return best

    candidates = regions(group.shape)
    group.fetch_ahead([region[0] for region in candidates])
    tries = [region[:: ceil(len(region) / TRIES_PER_REGION)] for region in candidates]
    found = map_on_cores(lambda windows: best_of(windows, CLEAR_ENOUGH), tries)
    if not any(found):  # a river or a coast can slip between the tries
        found = [best_of(region, 0) for region in candidates]
    return [window for window in found if window]


def read_samples(group: BandGroup, windows: list[Window]) -> tuple[Samples, BandGroup]:
    """Reads sample windows. Also returns the group, which now reads in them from memory."""
    grown = [window.grown(KEPT_MARGIN_PX) for window in windows]
    group.fetch_ahead(grown)
    pixels = np.stack(map_on_cores(group.read, grown))
    by_frame = (dict(zip(group.frames, frames, strict=True)) for frames in pixels)
    samples = Samples(crop(pixels, KEPT_MARGIN_PX), [w.origin for w in windows], group.shape)
    return samples, replace(group, kept=dict(zip(grown, by_frame, strict=True)))


def _clear(pixels: Floats) -> Floats:
    """Returns each frame's share of pixels with data."""
    return np.asarray(np.isfinite(pixels).mean(axis=(1, 2, 3)))


def red_band(group: BandGroup) -> int | None:
    names = [band.canonical_name for band in group.bands]
    return names.index("red") if "red" in names else None


def red_motion_index(group: BandGroup, nodes_px: Floats) -> int:
    """Returns red's index in nodes (frame, band or 1, ...), or 0 without red or a band axis."""
    return int((red_band(group) or 0) % nodes_px.shape[1])
