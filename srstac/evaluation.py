"""`evaluate`, and the check of a method against a finer band: B08 for B8A, pan for Landsat.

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

from srstac.catalog.bands import find_band, stored_bands
from srstac.catalog.search import search
from srstac.catalog.sensors import sensor_of
from srstac.engine.blur import STATED
from srstac.engine.execute import execute
from srstac.engine.reader import clear_windows, group_bands
from srstac.engine.settings import Settings
from srstac.engine.store import TileStore
from srstac.errors import UsageError
from srstac.imaging import Psf, block_mean, fill_gaps
from srstac.parallel import Threads
from srstac.progress import unreported
from srstac.quality.alignment import AlignedTruth
from srstac.quality.findings import findings
from srstac.quality.perceptual import grey_picture, perceptual_scores
from srstac.quality.resolution import artefact_sums, fringes, halo
from srstac.quality.scores import (
    RealTruth,
    _record,
    baseline_of,
    score_against,
    window_of,
    with_its_input,
)
from srstac.quality.truth import Overlay
from srstac.schema import Appearance, Evaluation, FinerBandScore, Record, record_of
from srstac.stack.grid import extent_of
from srstac.stack.load import load
from srstac.stack.model import (
    UNCERTAINTY,
    StackMetadata,
    band_names,
    display_bands,
    grid_of,
    read_bands,
)
from srstac.windows import Window

WINDOW_PX = 200  # of the coarser bands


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
        ids, named = stack["id"].values.tolist(), StackMetadata.of(stack).reference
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

    def run(self, recipe: Settings) -> xr.Dataset:
        """At the finer band's scale, and without it as a guide."""
        guide = [name for name in recipe.guide if name in self.stack and name not in self.covered]
        recipe = replace(recipe, scale=self.truth.scale, guide=guide)
        request = recipe.request(self.stack[[*self.covered, *guide]], self.reference)
        with _quietly():
            return execute(request, TileStore.temporary(None), Threads(), unreported)

    def score(self, recipe: Settings) -> FinerBandScore:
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
    recipe = Settings(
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


def evaluate(result: xr.Dataset, truth: xr.Dataset | AlignedTruth | None = None) -> Evaluation:
    """`truth` is from `open_truth`, or from `truth_on` for a choice of how it is aligned."""
    record, first = _with_artefacts(result), band_names(result)[0]
    scores = None if truth is None else score_against(result, truth)
    window = window_of(result, first, record.scale)
    part = None if window == Window(0, 0, *result[first].shape) else window
    said = {finding.sentence for finding in findings(record)}
    notes = [warning for warning in record.warnings if warning not in said]
    if part:
        notes.append(
            f"The comparisons with bicubic cover a window of {part.width} × {part.height} pixels, "
            f"{part.width * part.height / result[first].size:.0%} of the result."
        )
    return Evaluation(
        method=record.method,
        scale=record.scale,
        findings=findings(record),
        quality=record.quality,
        window_px=part,
        appearance=_appearance(result, record.scale),
        truth=scores,
        notes=notes + (scores.notes if scores else []),
    )


def _appearance(result: xr.Dataset, scale: int) -> Appearance | None:
    if (baseline := baseline_of(result, display_bands(result[band_names(result)]), scale)) is None:
        return None
    ours, theirs = (grey_picture(x, baseline.bicubic) for x in (baseline.result, baseline.bicubic))
    return Appearance(result=perceptual_scores(ours), bicubic=perceptual_scores(theirs))


def _with_artefacts(result: xr.Dataset) -> Record:
    """The record, with halos and fringes measured now if it dates from before that measure."""
    record = _record(result)
    names = [name for name in band_names(result) if name in record.quality.bands]
    if (
        names
        and "before" in result.coords
        and all(b.halo is None for b in record.quality.bands.values())
    ):
        coarse, fine = with_its_input(result, names, record.scale)
        seen = np.isfinite(coarse + block_mean(fine, record.scale))
        sums = artefact_sums(fill_gaps(coarse), fill_gaps(fine), seen)
        record.quality.fringes = fringes(sums)
        for index, name in enumerate(names):
            record.quality.bands[name].halo = halo(sums, index)
    return record
