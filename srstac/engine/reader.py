"""Reading a stack as a scene: its bands by grid, where its frames lie, and its tiles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from math import ceil

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from srstac.catalog.sentinel1 import POLARISATIONS
from srstac.errors import UsageError
from srstac.imaging import Floats, Motion, Psf, Radiometry, interpolate
from srstac.imaging.filters import fill_gaps
from srstac.imaging.observations import observe
from srstac.imaging.parallax import displaced_share
from srstac.imaging.radiometry import measure_radiometry
from srstac.imaging.registration import Estimator, Samples, register, whole_pixel_align
from srstac.parallel import map_on_cores
from srstac.plugin import Band, Guide, Tile
from srstac.stack.lazy import fetch_ahead
from srstac.stack.model import grid_of, read_window, refine
from srstac.windows import Window

WINDOW_PX = 128
TRIES_PER_REGION = 5
AT_ONCE_PX = 1536
PARALLAX_SAMPLES = 3  # of the frames, and of the windows
PARALLAX_SHARE = 0.12  # waves and traffic give real revisits up to 0.07


@dataclass(frozen=True, eq=False)
class BandGroup:
    """Bands that share a grid, for some of the stack's frames."""

    bands: Sequence[Band]
    variables: Sequence[xr.Variable]
    grid: GeoBox
    grid_offsets_px: Floats  # (frame of the stack, 2)
    frames: Sequence[int]  # indices into the stack

    @property
    def shape(self) -> tuple[int, int]:
        return self.grid.height, self.grid.width

    def only(self, frames: Sequence[int]) -> "BandGroup":
        return replace(self, frames=list(frames))

    def read(self, window: Window) -> Floats:
        """(frame, band, y, x), NaN beyond the scene."""
        self.fetch_ahead([window])
        return np.stack(
            [read_window(band[list(self.frames)], window) for band in self.variables], 1
        )

    def fetch_ahead(self, windows: Sequence[Window]) -> None:
        if len(windows) > 1 and max((hull := reduce(Window.hull, windows))[2:]) <= AT_ONCE_PX:
            windows = [hull]  # the tiles need it all, and neighbouring blocks share a request
        for window, band in product(windows, self.variables):
            fetch_ahead(band, self.frames, window)

    def at_corner_of(self, coarser: "BandGroup") -> "BandGroup":
        """Its inset, such as that of Landsat's pan, becomes an offset of all its frames."""
        ratio, inset = self.nesting_in(coarser)
        if not any(inset):
            return self
        grid = refine(coarser.grid, ratio)
        return replace(self, grid=grid, grid_offsets_px=self.grid_offsets_px + inset)

    def nesting_in(self, coarser: "BandGroup") -> tuple[int, tuple[float, float]]:
        """How many of these pixels span one of the other's, and their inset in own pixels."""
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
    """One group for each grid, the finest first."""
    groups = []
    for dims in dict.fromkeys(stack[name].dims for name in names):
        arrays = {name: stack[name] for name in names if stack[name].dims == dims}
        bands = [
            Band(name, array.attrs.get("common_name"), array.attrs.get("units"), psfs[name])
            for name, array in arrays.items()
        ]
        frames = range(stack.sizes["time"])
        offsets = [stack.coords.get(f"offset_{dim}", np.zeros(len(frames))) for dim in dims[1:]]
        variables = [array.variable for array in arrays.values()]
        grid = grid_of(stack[bands[0].name])
        groups.append(BandGroup(bands, variables, grid, np.column_stack(offsets), frames))
    return sorted(groups, key=lambda group: abs(group.grid.transform.a))


def regions(shape: tuple[int, int]) -> list[list[Window]]:
    """The scene in 3 × 3 regions, or 5 × 5 if large; each as its windows, the central first."""
    size = [n // max(1, round(n / WINDOW_PX)) for n in shape]
    parts = [
        np.array_split(np.arange(n // s) * s, min(n // s, 5 if n > 4096 else 3))
        for n, s in zip(shape, size, strict=True)
    ]

    def central_first(rows: np.ndarray, cols: np.ndarray) -> list[Window]:
        windows = [Window(int(top), int(left), *size) for top, left in product(rows, cols)]
        return sorted(windows, key=lambda w: np.hypot(w.top - rows.mean(), w.left - cols.mean()))

    return [central_first(rows, cols) for rows, cols in product(*parts)]


def clear_shares(group: BandGroup) -> Floats:
    """By frame, the share of pixels with data in the central windows."""
    group.fetch_ahead(windows := [region[0] for region in regions(group.shape)])
    return np.asarray(np.mean([_clear(group.read(w)) for w in windows], axis=0))


def clear_windows(group: BandGroup, frame: int) -> list[Window]:
    """A window in each region where this frame has data. Empty if it has none at all.

    The group's other frames start to download, as they will be read in the same places.
    """
    alone = group.only([frame])

    def best_of(windows: list[Window], enough: float) -> Window | None:
        best, best_share = None, 0.0
        for window in windows:
            if (share := _clear(alone.read(window))[0]) > best_share:
                best, best_share = window, share
            if share > enough:
                break
        return best

    candidates = regions(group.shape)
    group.fetch_ahead([region[0] for region in candidates])
    found = map_on_cores(lambda r: best_of(r[:: ceil(len(r) / TRIES_PER_REGION)], 0.5), candidates)
    windows = [window for window in found if window]
    # A river or a coast can slip between the tries.
    return windows or [window for region in candidates if (window := best_of(region, 0))]


def read_samples(group: BandGroup, windows: list[Window]) -> Samples:
    group.fetch_ahead(windows)
    pixels = np.stack(map_on_cores(group.read, windows))
    return Samples(pixels, [window[:2] for window in windows], group.shape)


def _clear(pixels: Floats) -> Floats:
    return np.asarray(np.isfinite(pixels).mean(axis=(1, 2, 3)))


@dataclass(frozen=True, eq=False)
class Alignment:
    frames: Sequence[int]  # indices into the stack
    base: int  # index into `frames`: the reference, or the frame that a composite starts from
    composite: bool
    motion: Motion  # nodes are (frame, band or 1, 2, rows, cols)
    unregistered: Sequence[int]  # frames of the stack that only their georeferencing placed
    fillers: Sequence[int]  # indices into `frames`: those that count only where no other saw
    has_parallax: bool

    @property
    def lead(self) -> int | None:
        """The frame that a composite follows, as a median of such views would be a smear."""
        return self.base if self.composite and self.has_parallax else None

    @property
    def reference(self) -> int | None:
        return None if self.composite else self.base

    def on_coarser(self, group: BandGroup, finest: BandGroup) -> "Alignment":
        """The same alignment for bands on a coarser grid, so that all bands agree."""
        ratio, _ = finest.nesting_in(group)
        own, other = (g.grid_offsets_px[self.frames, None, :, None, None] for g in (group, finest))
        nodes = self.motion.nodes_px
        nodes = nodes[:, [(red_band(finest) or 0) % nodes.shape[1]]]
        motion = Motion((nodes - other) / ratio + own, group.shape)
        return replace(self, motion=motion)


def red_band(group: BandGroup) -> int | None:
    names = [band.canonical_name for band in group.bands]
    return names.index("red") if "red" in names else None


def align(
    group: BandGroup, survey: Samples, base: int, composite: bool, estimator: Estimator
) -> tuple[Alignment, dict[int, str]]:
    """Registers the group's frames to its frame `base`. Also returns why any were dropped."""
    grid_offsets = group.grid_offsets_px[group.frames]
    clear = np.asarray(np.isfinite(survey.windows).any(axis=2))
    is_radar = all(band.canonical_name in POLARISATIONS for band in group.bands)
    motions, dropped, unregistered = {}, {}, []
    for frame, motion in enumerate(register(survey, base, red_band(group), estimator)):
        overlap = (clear[:, frame] & clear[:, base]).any()
        if motion is not None:
            motions[frame] = motion
        elif composite or (is_radar and overlap):  # its own georeferencing has to do
            nominal = grid_offsets[frame] - grid_offsets[base]
            motions[frame] = Motion.shift(nominal[None], group.shape)
            unregistered.append(group.frames[frame])
        elif overlap:
            dropped[group.frames[frame]] = "could not be registered: no texture in common"
        else:
            dropped[group.frames[frame]] = "no clear pixels where the reference has them"

    kept = list(motions)
    nodes = Motion.stack(list(motions.values())).nodes_px
    has_parallax = _has_parallax(survey, motions, base)
    if composite and not has_parallax:  # what the frames' own georeferencing gives in the median
        red = nodes[:, (red_band(group) or 0) % nodes.shape[1]]
        misplaced = red - grid_offsets[kept, :, None, None]
        is_placed = np.array([group.frames[frame] not in unregistered for frame in kept])
        nodes = nodes - np.median(misplaced[is_placed], axis=0)
    else:
        nodes = nodes + grid_offsets[base, :, None, None]
    alignment = Alignment(
        frames=[group.frames[frame] for frame in kept],
        base=kept.index(base),
        composite=composite,
        motion=Motion(nodes, group.shape),
        unregistered=unregistered,
        # Speckle hides a radar frame's texture, and its georeferencing is exact.
        fillers=[]
        if is_radar
        else [n for n, k in enumerate(kept) if group.frames[k] in unregistered],
        has_parallax=has_parallax,
    )
    return alignment, dropped


def _has_parallax(survey: Samples, motions: Mapping[int, Motion], base: int) -> bool:
    """Whether half of a few frames show the ground elsewhere than their motion has it."""
    others = [frame for frame in motions if frame != base]
    windows = range(0, len(survey.windows), ceil(len(survey.windows) / PARALLAX_SAMPLES))

    def share(frame: int) -> float:
        shares = []
        for window in windows:
            pair = survey.windows[window, [base, frame], :1]
            place = (*survey.origins[window], *pair.shape[-2:])
            shifts_px = (motions[k].over(*place)[:1] for k in (base, frame))
            fixed, moving = (
                np.where(np.isfinite(pixels), interpolate(fill_gaps(pixels), -shift), np.nan)[0]
                for pixels, shift in zip(pair, shifts_px, strict=True)
            )
            shares.append(displaced_share(fixed, moving))
        return float(np.mean([x for x in shares if x is not None] or [0]))

    shares = map_on_cores(share, others[:: ceil(len(others) / PARALLAX_SAMPLES) or 1])
    return bool(shares and np.median(shares) > PARALLAX_SHARE)


@dataclass(frozen=True, eq=False)
class TileReader:
    group: BandGroup
    alignment: Alignment
    radiometry: Radiometry
    scale: int
    guide: BandGroup | None
    auxiliary: BandGroup | None

    def __call__(self, top: int, left: int, height: int, width: int) -> Tile:
        window = Window(top, left, height, width)
        raw, offsets_px = _read_aligned(self.group, alignment := self.alignment, window)
        observations = observe(
            raw, offsets_px, self.radiometry, alignment.reference, alignment.lead
        )
        auxiliary = {}
        if self.auxiliary:
            pixels = self.auxiliary.read(window)
            auxiliary = {band.name: pixels[:, i] for i, band in enumerate(self.auxiliary.bands)}
        guide = self._read_guide(self.guide, window) if self.guide else None
        return Tile((top, left), self.scale, self.group.bands, observations, guide, auxiliary)

    def fetch_ahead(self, window: Window) -> None:
        self.group.fetch_ahead([window.grown(ceil(np.abs(self.alignment.motion.nodes_px).max()))])
        if self.auxiliary:
            self.auxiliary.fetch_ahead([window])
        if self.guide:
            self.guide.fetch_ahead([window.scaled(self.guide.nesting_in(self.group)[0])])

    def _read_guide(self, guide: BandGroup, window: Window) -> Guide:
        ratio, inset = guide.nesting_in(self.group)
        position = inset + guide.grid_offsets_px[guide.frames[0]]
        whole = np.ceil(position - 0.5).astype(int)
        top, left, height, width = window.scaled(ratio)
        pixels = guide.read(Window(top - int(whole[0]), left - int(whole[1]), height, width))[0]
        dy, dx = position - whole
        return Guide(guide.bands, pixels, ratio, (float(dy), float(dx)))


def calibrate(group: BandGroup, alignment: Alignment, windows: Sequence[Window]) -> Radiometry:
    group.fetch_ahead(windows)
    samples = map_on_cores(lambda w: _read_aligned(group, alignment, w), windows)
    return measure_radiometry(
        samples, alignment.base, alignment.composite and alignment.lead is None
    )


def _read_aligned(group: BandGroup, alignment: Alignment, window: Window) -> tuple[Floats, Floats]:
    shifts_px = alignment.motion.over(*window)
    margin_px = int(np.abs(shifts_px).max() + 0.501)
    raw, offsets_px = whole_pixel_align(group.read(window.grown(margin_px)), shifts_px, margin_px)
    if fillers := list(alignment.fillers):
        is_seen = np.isfinite(np.delete(raw, fillers, axis=0)).any(axis=0)
        raw[fillers] = np.where(is_seen, np.nan, raw[fillers])
    return raw, offsets_px
