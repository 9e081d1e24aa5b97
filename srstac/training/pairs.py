"""Pairs scenes with a truth of many images, plot by plot, and holds some places out.

A plot is a small square of a scene. Each is aligned and matched by itself, as the shift and the
light of orthophotos change from one flight to the next.
"""

import logging
import random
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, product
from typing import Any

import numpy as np
import shapely
import xarray as xr
from odc.geo.geobox import GeoBox
from scipy.optimize import linear_sum_assignment

from srstac.catalog.area import transformer
from srstac.engine.scenes import prepare_scenes
from srstac.engine.settings import Job, Settings
from srstac.errors import NoFramesError, UsageError
from srstac.imaging import Floats, ForwardModel, crop
from srstac.plugin import Guide, Scene, Tile
from srstac.progress import counted
from srstac.raster.file import mapped
from srstac.stack.model import grid_of, read_window, refine
from srstac.training import matching
from srstac.validation.mosaic import Layers, Mosaic
from srstac.windows import Window

logger = logging.getLogger(__name__)

# No measurement is on record for these.
PLOT_PX = 64  # about; a scene is divided evenly
MARGIN_PX = 8  # around a plot, in which it is matched too
MAX_PLOTS = 400  # their truths are held in memory: 1 MB each for four bands at ×4
MIN_KEPT_SHARE = 0.3  # of a plot's pixels
DATING_PLOTS = 5  # in which the date that is most like the truth is chosen
HELD_OUT_SHARE = 0.2
MIN_PLACES = 5  # of fewer scenes, single plots are held out
OVERLAP_SHARE = 0.01  # of a plot; less is the rounding of a shared border
SWAP_MARGIN = 0.005  # by which another order of the bands has to correlate better, on average

NO_TRUTH = "hardly any clear pixel has a truth"
UNMATCHED = "they are flat, or the truth shows other ground"
CHANGED = "most of the ground has changed"

# A scene's reference date alone and, if it has other dates, with those.
Views = tuple[tuple[Job, Scene], ...]


@dataclass(frozen=True, eq=False)
class Plot:
    """A square of a scene, with the truth that its reference date would have shown."""

    views: Views  # which all plots of a scene share
    window: Window
    outline: shapely.Geometry  # in degrees
    bands: Sequence[int]  # those of the scene that have a truth
    truth: Floats  # (band, y × scale, x × scale), NaN where it is missing or has changed
    shift_px: float  # by which the truth lay off
    changed_share: float

    def scenes(self) -> Iterator[Scene]:
        """Yields the plot as a scene of its own for each view, with the truth as its guide."""
        for _, scene in self.views:
            whole = Window(0, 0, *self.window.shape)
            reader = _PlotReader(self, scene)
            yield replace(scene, shape=whole.shape, sample_windows=[whole], read=reader)


@dataclass(frozen=True, eq=False)
class _PlotReader:
    """A plot's `read`. Its frames go on beyond its edges, but its truth does not."""

    plot: Plot
    scene: Scene

    def __call__(self, top: int, left: int, height: int, width: int) -> Tile:
        plot, scene = self.plot, self.scene
        window = Window(top, left, height, width)
        tile = scene.read(*window.moved(*plot.window.origin))
        pixels = read_window(xr.Variable(("band", "y", "x"), plot.truth), window.scaled(tile.scale))
        bands = [scene.bands[index] for index in plot.bands]
        return replace(tile, origin=window.origin, guide=Guide(bands, pixels, tile.scale, (0, 0)))


@dataclass(eq=False)
class TruthPairing:
    """Gathers the plots of one scene after another, and counts what it leaves out."""

    mosaic: Mosaic
    settings: Settings  # of a run with the shipped model, so that a trainer sees what a run does
    scene_count: int  # which share MAX_PLOTS
    seed: int
    aligns: bool
    are_bands_named: bool  # by the user
    plots: list[Plot] = field(default_factory=list)
    left_out: Counter[str] = field(default_factory=Counter)  # plots, by the reason
    _likeness: dict[tuple[str, ...], list[Floats]] = field(default_factory=dict)  # by the bands

    def add(self, stack: xr.Dataset) -> None:
        """Pairs the plots of one scene that the truth covers, or a random choice of them."""
        job = self.settings.job(stack)
        grid = _grid(job)
        windows = _squares(grid.shape.yx)
        outlines = _outlines(grid, windows)
        covered = self.mosaic.covers(outlines).tolist()
        random.Random(self.seed).shuffle(covered)
        covered = covered[: -(-MAX_PLOTS // self.scene_count)]
        if not covered:
            return

        def layers(index: int, frame: int) -> Layers:
            like, time = job.stack[list(job.bands)], job.stack["time"].values[frame]
            return self.mosaic.over(outlines[index], like, time, refine(grid, job.scale))

        reference = job.reference
        if reference is None:
            samples = [(windows[index], layers(index, -1)) for index in covered[:DATING_PLOTS]]
            reference = _most_alike(job, samples)
        views = self._views(job, reference)
        for index in sorted(covered):
            found = self._plot(views, windows[index], outlines[index], layers(index, reference))
            if isinstance(found, Plot):
                self.plots.append(found)
            else:
                self.left_out[found] += 1

    def _views(self, job: Job, reference: int) -> Views:
        """Prepares the reference alone, and with any other dates, as a model has to serve both."""
        jobs = [self.settings.job(job.stack.isel(time=[reference]), 0, is_at_own_size=True)]
        if len(job.ids) > 1 and not job.takes_one_frame:
            jobs.append(replace(job, reference=reference))
        return tuple((each, prepare_scenes(each, {}, [job.scale])[0]) for each in jobs)

    def _plot(
        self,
        views: Views,
        window: Window,
        outline: shapely.Geometry,
        layers: Layers,
    ) -> Plot | str:
        """Returns a plot with its truth, or the reason why it has none."""
        _, scene = views[0]
        scale = scene.scale
        around = window.grown(MARGIN_PX)
        fine = layers.read(around.scaled(scale))
        bands = _with_data(fine)
        frames = scene.read(*around).observations
        coarse, fine = np.where(frames.seen, frames.anchor, np.nan)[bands], fine[bands]
        if not bands or crop(matching.shared(coarse, fine), MARGIN_PX).mean() < MIN_KEPT_SHARE:
            return NO_TRUTH
        sensor = ForwardModel([scene.bands[index].psf for index in bands], scale)
        names = tuple(scene.bands[index].name for index in bands)
        self._likeness.setdefault(names, []).append(matching.likeness(coarse, fine, sensor))

        shift_px = matching.measure_shift(coarse, fine, sensor) if self.aligns else np.zeros(2)
        if shift_px is None:
            return UNMATCHED
        down, across = (scale * shift_px).tolist()
        fine = layers.read(around.scaled(scale), (down, across))[bands]
        truth = crop(matching.as_truth(coarse, fine, sensor), MARGIN_PX * scale).copy()
        kept = np.isfinite(truth).mean()
        if kept < MIN_KEPT_SHARE:
            return CHANGED
        changed_share = float(1 - kept / crop(matching.shared(coarse, fine), MARGIN_PX).mean())
        off_px = float(np.hypot(*shift_px))
        return Plot(views, window, outline, bands, truth, off_px, changed_share)

    def check_band_order(self) -> None:
        """Refuses a truth whose bands seem swapped, or only warns if the user has named them."""
        for names, correlations in self._likeness.items():
            likeness = np.mean(correlations, axis=0)
            own, best = linear_sum_assignment(likeness, maximize=True)
            if np.mean(likeness[own, best] - likeness.diagonal()) < SWAP_MARGIN:
                continue
            band = int(np.argmax(own != best))
            problem = (
                f"The truth's {names[best[band]]} looks more like the scenes' {names[band]}. "
                "Name the bands of its files in their order (--truth-bands)."
            )
            if not self.are_bands_named:
                raise UsageError(problem)
            logger.warning("%s", problem)

    def summary(self, scene_count: int) -> dict[str, Any]:
        """Says what was paired and what was left out, to the user and for the model's file.

        `scene_count` includes the scenes that lie too far from the truth to be loaded.
        """
        reasons = "".join(
            f"\n  {counted(count, 'plot')} left out, as {why}."
            for why, count in sorted(self.left_out.items())
        )
        if not self.plots:
            raise NoFramesError(
                "No scene could be paired with the truth. Give a truth of the same ground and a "
                f"near date, and check its CRS and its bands.{reasons}"
            )
        paired = len({plot.views for plot in self.plots})
        names = (x.views[0][1].bands[index].name for x in self.plots for index in x.bands)
        bands = list(dict.fromkeys(names))
        shift_px = float(np.median([plot.shift_px for plot in self.plots]))
        changed_share = float(np.mean([plot.changed_share for plot in self.plots]))
        logger.info(
            "%s",
            f"Paired {paired} of {counted(scene_count, 'scene')} with the truth, in "
            f"{counted(len(self.plots), 'plot')} of {', '.join(bands)}.\n  It typically lay "
            f"{shift_px:.2f} input pixels off, and {changed_share:.0%} of its pixels are left out "
            f"as changed.{reasons}",
        )
        return {
            "scenes": paired,
            "plots": len(self.plots),
            "bands": bands,
            "shift_px": round(shift_px, 2),
            "changed_share": round(changed_share, 2),
        }


def by_scene(plots: Sequence[Plot]) -> list[list[Plot]]:
    """Groups plots by the scene that they are cut from."""
    groups: dict[Views, list[Plot]] = {}
    for plot in plots:
        groups.setdefault(plot.views, []).append(plot)
    return list(groups.values())


def hold_out(plots: Sequence[Plot], seed: int) -> tuple[list[Plot], list[Plot]]:
    """Divides plots into those to learn from and those to score on, which share no ground.

    Whole scenes are held out if there are enough, since neighbouring plots share a day's light.
    """
    places = by_scene(plots)
    if len(places) < MIN_PLACES:
        places = [[plot] for plot in plots]
    chosen = random.Random(seed).sample(places, max(round(HELD_OUT_SHARE * len(places)), 1))
    held_out = [plot for place in chosen for plot in place]
    ground = shapely.union_all([plot.outline for plot in held_out])
    others = [x for x in plots if (x.outline & ground).area < OVERLAP_SHARE * x.outline.area]
    if not others:
        raise NoFramesError(
            "The scenes and the truth share too little ground to hold a part of it out. Give at "
            f"least two places of {PLOT_PX} × {PLOT_PX} input pixels; tens of them are better."
        )
    return others, held_out


def _grid(job: Job) -> GeoBox:
    """Returns the one grid of a job's bands, which has to have a CRS."""
    first, *others = (job.stack[name] for name in job.bands)
    if other := next((band.name for band in others if band.dims != first.dims), None):
        raise UsageError(
            f"{first.name} and {other} differ in resolution, and a model is for one scale. "
            "Name bands of one resolution (--bands)."
        )
    if grid_of(first).crs is None:
        raise UsageError(
            f"The scene {job.ids[0]} has no CRS, so its truth cannot be found. Georeference it."
        )
    return grid_of(first)


def _squares(shape: Sequence[int]) -> list[Window]:
    """Divides a grid evenly into windows of about PLOT_PX."""
    edges = (np.linspace(0, size, max(round(size / PLOT_PX), 1) + 1, dtype=int) for size in shape)
    rows, cols = ([slice(*ends) for ends in pairwise(axis.tolist())] for axis in edges)
    return [Window.of(*spans) for spans in product(rows, cols)]


def _outlines(grid: GeoBox, windows: Sequence[Window]) -> Sequence[shapely.Geometry]:
    """Returns the windows' outlines in degrees. One on the antimeridian is left empty."""
    top, left, height, width = np.array(windows).T[..., None]
    corners = mapped(grid.transform, left + width * [0, 1, 1, 0], top + height * [0, 0, 1, 1])
    longitudes, latitudes = transformer(str(grid.crs), "EPSG:4326").transform(*corners)
    outlines = shapely.polygons(np.stack([longitudes, latitudes], axis=-1))
    outlines[np.ptp(longitudes, axis=1) > 180] = shapely.Polygon()
    return list(outlines)


def _with_data(planes: Floats) -> list[int]:
    return [index for index, plane in enumerate(planes) if np.isfinite(plane).any()]


def _most_alike(job: Job, samples: Sequence[tuple[Window, Layers]]) -> int:
    """Returns the frame that shows most of what the truth shows in these windows."""
    if len(job.ids) == 1:
        return 0
    scores = np.zeros(len(job.ids))
    for window, layers in samples:
        fine = layers.read(window.scaled(job.scale))
        bands = _with_data(fine)
        names = [job.bands[index] for index in bands]
        if not names:
            continue
        sensor = ForwardModel([job.psfs[name] for name in names], job.scale)
        frames = np.stack([read_window(job.stack[name].variable, window) for name in names], axis=1)
        for frame, coarse in enumerate(frames):
            likeness = matching.likeness(coarse, fine[bands], sensor).trace()
            scores[frame] += likeness * matching.shared(coarse, fine[bands]).mean()
    return int(scores.argmax())
