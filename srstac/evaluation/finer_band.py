"""Scores a method against a finer band of the same item: B08 for B8A, pan for Landsat.

The method sharpens the coarser bands that see the same light, and is never shown the finer one.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pystac
import xarray as xr
from scipy import ndimage, optimize

from srstac.catalog import search
from srstac.engine.bands import group_bands
from srstac.engine.blur import STATED
from srstac.engine.execution import execute
from srstac.engine.request import Recipe
from srstac.engine.store import TaskStore
from srstac.engine.survey import clear_windows
from srstac.engine.tiles import Window
from srstac.errors import UsageError
from srstac.evaluation.models import FinerBandScore
from srstac.evaluation.overlay import Overlay
from srstac.evaluation.windows import band_names, read_bands
from srstac.imaging import (
    Floats,
    Psf,
    block_mean,
    block_repeat,
    fill_gaps,
    interpolate,
    smooth,
    upsample,
)
from srstac.imaging.pairs import MIN_COMPARED_PX, shift_onto
from srstac.progress import unreported
from srstac.publish.output import record_of
from srstac.sensors.bands import find_band, stored_bands
from srstac.sensors.profiles import sensor_of
from srstac.stack import load
from srstac.stack.grids import extent_of
from srstac.stack.model import UNCERTAINTY, Lineage, grid_of
from srstac.workers import Threads

WINDOW_PX = 200  # of the coarser bands
RIM_PX = 3  # left out beside gaps and edges
DETAIL_SIGMA_PX = 2.0  # anything smoother belongs to the finer band's own colour
BROAD_SIGMAS_PX = (1.5, 5.0)  # between them both bands pass nearly all, whatever their blur
COARSER_SIGMA_PX = 0.35  # about what the coarser band's optics add to a mean of finer pixels
MIN_LIKENESS = 0.5


@dataclass(frozen=True, eq=False)
class RealTruth:
    """A finer image from another band or camera, and the mix of bands that imitates it.

    The mix and the shift between the two are fitted on the input, so no result can sway them.
    """

    mix: Floats  # (band,)
    detail: Floats  # (y × scale, x × scale), NaN where it is not compared
    cubic: Floats  # the input, enlarged
    scale: int

    @classmethod
    def of(cls, coarse: Floats, fine: Floats) -> "RealTruth":
        """From (band, y, x) and (y × scale, x × scale), with NaN in their gaps."""
        scale = fine.shape[-1] // coarse.shape[-1]
        seen = np.isfinite(coarse.sum(axis=0) + block_mean(fine, scale))
        usable = ndimage.minimum_filter(seen, 2 * RIM_PX + 1, mode="constant")
        if usable.sum() < MIN_COMPARED_PX:
            raise UsageError("The finer band has too few clear pixels here. Enlarge the area.")
        coarse, fine = fill_gaps(coarse), fill_gaps(fine[None])

        def fitted(fine: Floats) -> tuple[Floats, Floats, float]:
            reduced = block_mean(smooth(fine[0], COARSER_SIGMA_PX * scale), scale)
            wanted = _broad(reduced)[usable]
            mix, missed = optimize.nnls(_broad(coarse)[:, usable].T, wanted)
            return mix, reduced, 1 - missed**2 / (wanted @ wanted + 1e-30)

        mix, reduced, _ = fitted(fine)
        moving, fixed = (
            _detail(smooth(x, 0.5), 1) for x in (reduced, np.tensordot(mix, coarse, 1))
        )
        fine = interpolate(fine, scale * shift_onto(moving, fixed, usable).reshape(1, 2, 1, 1))
        mix, _, likeness = fitted(fine)
        if not (mix.any() and likeness > MIN_LIKENESS):
            raise UsageError("The finer band is too unlike the others here. Choose other ground.")
        detail = np.where(block_repeat(usable, scale), _detail(fine[0], scale), np.nan)
        return cls(mix, detail, upsample(coarse, scale), scale)

    def errors(self, pixels: Floats) -> Floats:
        """Of a result's detail, as (y, x)."""
        return _detail(np.tensordot(self.mix, fill_gaps(pixels), 1), self.scale) - self.detail

    def gain_db(self, pixels: Floats) -> float:
        """Over cubic interpolation."""
        theirs, ours = (np.nanmean(self.errors(x) ** 2) for x in (self.cubic, pixels))
        return float(10 * np.log10(theirs / ours))

    def share_within(self, pixels: Floats, limits: Floats) -> float:
        """Bands that are alike err together, so their limits add up."""
        inside = np.abs(self.errors(pixels)) <= np.tensordot(self.mix, limits, 1)
        return float(inside[np.isfinite(self.detail)].mean())


@dataclass(frozen=True, eq=False)
class FinerBandCheck:
    band: str
    covered: list[str]
    stack: xr.Dataset  # a clear window of the covered bands and any guide, in every frame
    reference: int
    truth: RealTruth

    @classmethod
    def of(cls, stack: xr.Dataset, band: str, covered: Sequence[str]) -> "FinerBandCheck":
        """The stack's other bands may guide. It is checked on its reference or its clearest."""
        ids, named = stack["id"].values.tolist(), Lineage.of(stack).reference
        reference = ids.index(named) if named else int(np.asarray(stack.get("clear", 0)).argmax())
        sizes = [abs(grid_of(stack[name]).transform.a) for name in (covered[0], band)]
        if (scale := round(sizes[0] / sizes[1])) < 2:
            raise UsageError(f"{band} is no finer than {covered[0]} here. Give native pixels.")
        stack = _clear_part(stack, covered[0], reference).load()
        shown, grid = stack.isel(time=reference), grid_of(stack[covered[0]])
        grid = grid.zoom_to((grid.height * scale, grid.width * scale))
        fine = Overlay.of(shown[band], grid).read(Window(0, 0, *grid.shape.yx))
        truth = RealTruth.of(np.stack([shown[name].values for name in covered]), fine)
        return cls(band, list(covered), stack.drop_vars(band), reference, truth)

    @classmethod
    def loaded(
        cls, item: pystac.Item, guide: Sequence[str], load: Callable[[list[str]], xr.Dataset]
    ) -> "FinerBandCheck":
        """`load` gives the stack of some bands, from items like this one."""
        if (pair := finer_band_of(item)) is None:
            raise UsageError(
                f"{item.id} has no band that is a finer truth for another, as Sentinel-2's B08 is "
                "for B8A and Landsat's pan for green and red. Give --truth instead."
            )
        band, covered = pair
        others = [name for name in guide if sensor_of(item).common_name(name) != band]
        with _quietly():
            return cls.of(load([*dict.fromkeys([*covered, band, *others])]), band, covered)

    def run(self, recipe: Recipe) -> xr.Dataset:
        """At the finer band's scale, and without it as a guide."""
        guide = [name for name in recipe.guide if name in self.stack and name not in self.covered]
        recipe = replace(recipe, scale=self.truth.scale, guide=guide)
        request = recipe.request(self.stack[[*self.covered, *guide]], self.reference)
        with _quietly():
            return execute(request, TaskStore.temporary(None), Threads(), unreported)

    def score(self, recipe: Recipe) -> FinerBandScore:
        result = self.run(recipe)
        record, window = record_of(result), Window(0, 0, *self.truth.detail.shape)
        pixels = read_bands(result, self.covered, window)
        return FinerBandScore(
            band=self.band,
            bands=self.covered,
            guide=record.guide,
            frame=self.stack["id"].values[self.reference],
            frames=len(record.frames),
            scale=record.scale,
            pixels=np.isfinite(self.truth.detail).sum(),
            gain_db=self.truth.gain_db(pixels),
            within_twice_uncertainty=self.truth.share_within(
                pixels, 2 * result[UNCERTAINTY].values
            ),
        )


def finer_band_of(item: pystac.Item) -> tuple[str, list[str]] | None:
    """The name of a band that the item has, and those of its coarser ones that it covers."""
    sensor = sensor_of(item)
    has = partial(find_band, stored_bands(item), sensor)
    pairs = ((name, [*filter(has, band.covers)]) for name, band in sensor.bands.items())
    return next(((name, covered) for name, covered in pairs if covered and has(name)), None)


def score_method_of(result: xr.Dataset) -> FinerBandScore:
    """Reads the result's frames again, and runs its method on them as it was run."""
    record = record_of(result)
    if not (hrefs := dict.fromkeys(href for frame in record.frames for href in frame.hrefs)):
        raise UsageError("The result does not say where its frames are. Use `srstac compare`.")
    items = [item for href in hrefs for item in search(href)]
    grid = grid_of(result[band_names(result)[0]])
    bbox = extent_of(grid).lonlat.bounds if grid.crs else None
    frames = partial(
        load, items, bbox=bbox, reference=record.reference, max_frames=len(record.frames)
    )
    recipe = Recipe(
        method=record.method,
        options=record.options,
        guide=record.guide,
        mtf=next((blur.mtf for blur in record.blur.values() if blur.source in STATED), None),
        sharpness=record.sharpness,
    )
    return FinerBandCheck.loaded(items[-1], record.guide, frames).score(recipe)


def _clear_part(stack: xr.Dataset, band: str, frame: int) -> xr.Dataset:
    """Of all grids, around a window in which the frame has data."""
    (group,) = group_bands(stack, [band], {band: Psf.gaussian(0.3)})
    windows = clear_windows(group, frame) or [Window(0, 0, *group.shape)]
    middle, sizes = windows[len(windows) // 2], np.minimum(group.shape, WINDOW_PX)
    corner = np.clip(middle[:2] + (middle[2:] - sizes) // 2, 0, group.shape - sizes)
    edges = [group.grid.transform @ tuple(point[::-1]) for point in (corner, corner + sizes)]
    (left, top), (right, bottom) = edges
    ys, xs = ({array.dims[axis] for array in stack.data_vars.values()} for axis in (-2, -1))
    return stack.sel(dict.fromkeys(ys, slice(top, bottom)) | dict.fromkeys(xs, slice(left, right)))


def _detail(image: Floats, scale: int) -> Floats:
    return image - smooth(image, DETAIL_SIGMA_PX * scale)


def _broad(images: Floats) -> Floats:
    passed = smooth(images, BROAD_SIGMAS_PX[0])
    return passed - smooth(passed, BROAD_SIGMAS_PX[1])


@contextmanager
def _quietly() -> Iterator[None]:
    """What the check's own run has to say would seem to be about the user's result."""
    logger = logging.getLogger("srstac")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
